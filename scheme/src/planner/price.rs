//! Looks for the rates that are worth most at the linear programme's prices.

use super::fit::Fit;
use super::partial;
use super::window::Window;
use crate::construction::Shape;

/// What a byte of each user earns, and what a byte on each node costs, by position in the [`Fit`].
pub(super) struct Prices {
    pub users: Vec<f64>,
    pub nodes: Vec<f64>,
}

/// Gains below this are the solver's rounding.
pub(super) const LEAST_GAIN: f64 = 1e-4;

impl Prices {
    pub fn dearest_users(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.users.len()).collect();
        order.sort_by(|&a, &b| self.users[b].total_cmp(&self.users[a]));
        order
    }

    pub fn cost(&self, window: Window) -> f64 {
        window.columns().map(|node| self.nodes[node]).sum()
    }

    /// As if `users`, who come dearest first, could take `room` rows for free.
    pub fn most_to_earn(&self, fit: &Fit, users: &[usize], mut room: usize) -> f64 {
        let share = |&user: &usize| {
            let rate = fit.caps[user].min(room);
            (room > 0).then(|| {
                room -= rate;
                self.users[user] * f64::from(rate as u32)
            })
        };
        users.iter().map_while(share).sum()
    }
}

/// The effort of a quick search for a gainful stripe, and of a thorough one when that fails.
const QUICK_STEPS: u64 = 20_000;
const THOROUGH_STEPS: u64 = 4_000_000;

/// On up to this many nodes, a search through all windows is quick.
const FEW_NODES: usize = 12;

/// Shares the effort between stripes on whole access sets and partial ones.
pub(super) struct Pricer {
    /// What is left for partial stripes.
    partial_steps: u64,
    /// Where they are cheap to find, they make most stripes on whole sets a waste of time.
    partial_first: bool,
}

impl Pricer {
    pub fn new(fit: &Fit, partial_steps: u64) -> Self {
        Self {
            partial_steps,
            partial_first: fit.nodes.len() <= FEW_NODES,
        }
    }

    pub fn gainful_shape(&mut self, fit: &mut Fit, prices: &Prices) -> Option<Shape> {
        if self.partial_first {
            let shape = self.partial(fit, prices);
            // A search that was not cut short has tried the whole sets too.
            if shape.is_some() || self.partial_steps > 0 {
                return shape;
            }
        }
        whole_shape(fit, prices, QUICK_STEPS)
            .or_else(|| whole_shape(fit, prices, THOROUGH_STEPS))
            .or_else(|| self.partial(fit, prices))
    }

    fn partial(&mut self, fit: &mut Fit, prices: &Prices) -> Option<Shape> {
        let (before, steps) = (fit.steps, self.partial_steps);
        let shape = (steps > 0).then(|| partial::gainful_shape(fit, prices, steps));
        self.partial_steps = steps.saturating_sub(fit.steps - before);
        shape.flatten()
    }
}

/// The most gainful stripe on whole access sets that it finds within `steps` steps.
///
/// The first stripe it meets is the greedy one, which is the best for `pairwise` without parity
/// unless a stripe on fewer nodes beats it.
fn whole_shape(fit: &mut Fit, prices: &Prices, steps: u64) -> Option<Shape> {
    let mut search = Search {
        last_step: fit.steps + steps,
        fit,
        prices,
        best: LEAST_GAIN,
        found: None,
    };
    search.extend(&prices.dearest_users(), 0, 0.0);
    let (_, occupied, rates) = search.found?;
    Some(fit.shape_of(&rates, occupied))
}

/// The stripe in the fit's window that earns most, whatever its columns cost, if that is more than
/// `least`: its earnings, its columns and its rates.
pub(super) fn richest_stripe(
    fit: &mut Fit,
    prices: &Prices,
    dearest_users: &[usize],
    least: f64,
    last_step: u64,
) -> Option<(f64, Window, Vec<usize>)> {
    fit.prepare();
    let mut search = Search {
        last_step,
        fit,
        prices,
        best: least,
        found: None,
    };
    search.extend(dearest_users, u128::MAX, 0.0);
    search.found
}

/// Branch and bound over rates, dearest user and highest rate first.
struct Search<'a> {
    fit: &'a mut Fit,
    prices: &'a Prices,
    last_step: u64,
    best: f64,
    found: Option<(f64, Window, Vec<usize>)>,
}

impl Search<'_> {
    /// Tries the rates of the `undecided` users, given a stripe that gains `gain` after it has
    /// `paid` for some nodes. False if they are not worth trying.
    fn extend(&mut self, undecided: &[usize], paid: u128, gain: f64) -> bool {
        self.fit.steps += 1 + undecided.len() as u64 / 8;
        let most = self
            .prices
            .most_to_earn(self.fit, undecided, self.fit.room());
        if self.fit.steps > self.last_step || gain + most <= self.best {
            return false;
        }
        let Some((&user, rest)) = undecided.split_first() else {
            if self.fit.holds() {
                self.best = gain + LEAST_GAIN;
                self.found = Some((gain, self.fit.occupied(), self.fit.rates.clone()));
            }
            return true;
        };
        let support = self.fit.supports[user];
        let cost = match support & !paid {
            0 => 0.0,
            unpaid => self.prices.cost(self.fit.window.cut(!unpaid, 0)),
        };
        while self.fit.room() > 0 && self.fit.raise(user) {}
        for rate in (1..=self.fit.rates[user]).rev() {
            let earnings = self.prices.users[user] * rate as f64;
            // A lower rate only leaves its room to cheaper users.
            if !self.extend(rest, paid | support, gain + earnings - cost) || rate == 1 {
                break;
            }
            self.fit.lower(user);
        }
        self.fit.dismiss(user);
        self.extend(rest, paid, gain);
        true
    }
}
