//! Looks for the stripe that is worth most at the linear programme's prices.

use super::fit::Fit;
use crate::construction::Shape;
use crate::subsets::members;

/// What a byte of each user earns, and what a byte on each node costs, by position in the [`Fit`].
pub(super) struct Prices {
    pub users: Vec<f64>,
    pub nodes: Vec<f64>,
}

/// Gains below this are the solver's rounding.
const LEAST_GAIN: f64 = 1e-4;

/// Branch and bound over rates, dearest user and highest rate first, for at most `steps` steps.
///
/// The first stripe it meets is the greedy one, which is the best for `pairwise` without parity
/// unless a stripe on fewer nodes beats it. Returns gainful stripes, the best last.
pub(super) fn gainful_shapes(fit: &mut Fit, prices: &Prices, steps: u64) -> Vec<Shape> {
    let mut order: Vec<usize> = (0..fit.users.len()).collect();
    order.sort_by(|&a, &b| prices.users[b].total_cmp(&prices.users[a]));
    let mut search = Search {
        last_step: fit.steps + steps,
        fit,
        prices,
        best: LEAST_GAIN,
        found: Vec::new(),
    };
    search.extend(&order, 0, 0.0);
    search.found
}

struct Search<'a> {
    fit: &'a mut Fit,
    prices: &'a Prices,
    last_step: u64,
    best: f64,
    found: Vec<Shape>,
}

impl Search<'_> {
    /// Tries the rates of the `undecided` users, given a stripe on `occupied` that gains `gain`.
    fn extend(&mut self, undecided: &[usize], occupied: u128, gain: f64) {
        self.fit.steps += 1 + undecided.len() as u64 / 8;
        if self.fit.steps > self.last_step || gain + self.most_to_earn(undecided) <= self.best {
            return;
        }
        let Some((&user, rest)) = undecided.split_first() else {
            if self.fit.holds() {
                self.best = gain + LEAST_GAIN;
                self.found.push(self.fit.shape());
            }
            return;
        };
        let support = self.fit.supports[user];
        let cost: f64 = members(support & !occupied)
            .map(|node| self.prices.nodes[node])
            .sum();
        while self.fit.raise(user) {}
        for rate in (1..=self.fit.rates[user]).rev() {
            self.extend(
                rest,
                occupied | support,
                gain + self.earnings(user, rate) - cost,
            );
            self.fit.lower(user);
        }
        self.extend(rest, occupied, gain);
    }

    /// Per byte on each of the stripe's nodes.
    fn earnings(&self, user: usize, rate: usize) -> f64 {
        self.prices.users[user] * rate as f64 / self.fit.per_node as f64
    }

    /// As if the dearest users could take all the remaining columns for free.
    fn most_to_earn(&self, users: &[usize]) -> f64 {
        let mut room = self.fit.room();
        let share = |&user: &usize| {
            let rate = self.fit.caps[user].min(room);
            (room > 0).then(|| {
                room -= rate;
                self.earnings(user, rate)
            })
        };
        users.iter().map_while(share).sum()
    }
}
