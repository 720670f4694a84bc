//! Looks for a gainful stripe that leaves some of its users' nodes out.
//!
//! It is a branch and bound over windows. Fewer columns never allow higher rates for the same
//! parity, so what one window can earn bounds what any window inside it can.

use super::fit::Fit;
use super::price::{LEAST_GAIN, Prices, richest_stripe};
use super::window::Window;
use crate::construction::Shape;

/// Once it has a gainful stripe, the search looks for a better one for only this many steps.
const PATIENCE: u64 = 5_000;

/// The most gainful stripe that it finds within `steps` steps.
pub(super) fn gainful_shape(fit: &mut Fit, prices: &Prices, steps: u64) -> Option<Shape> {
    let mut nodes: Vec<usize> = (0..fit.nodes.len()).collect();
    nodes.sort_by(|&a, &b| prices.nodes[b].total_cmp(&prices.nodes[a]));
    let whole = fit.whole();
    fit.forget_narrow_sights();
    let mut search = Search {
        last_step: fit.steps + steps,
        users: prices.dearest_users(),
        fit,
        prices,
        best: LEAST_GAIN,
        found: None,
    };
    search.branch(whole, &nodes);
    let found = search.found;
    fit.widen();
    found
}

struct Search<'a> {
    fit: &'a mut Fit,
    prices: &'a Prices,
    /// Dearest first.
    users: Vec<usize>,
    last_step: u64,
    best: f64,
    found: Option<Shape>,
}

impl Search<'_> {
    /// Tries `window`, and every window that has fewer columns on some `undecided` nodes, which
    /// come dearest first.
    fn branch(&mut self, window: Window, undecided: &[usize]) {
        if self.fit.steps > self.last_step {
            return;
        }
        let floor = window.cut(undecided.iter().fold(0, |all, node| all | 1 << node), 0);
        let is_exact = self.fit.narrow(window, floor);
        let Some(least_cost) = self.least_cost(window, floor, undecided) else {
            return;
        };
        let Some((earnings, occupied)) = self.richest(least_cost, is_exact) else {
            return;
        };
        if !is_exact {
            self.fit.narrow(window, window);
            self.richest(self.prices.cost(occupied), true);
        }
        let mut kept_cost = self.prices.cost(floor);
        for (index, &node) in undecided.iter().enumerate() {
            for count in 0..window.at(node) {
                if earnings - kept_cost - count as f64 * self.prices.nodes[node] > self.best {
                    self.branch(window.cut(1 << node, count), &undecided[index + 1..]);
                }
            }
            kept_cost += window.at(node) as f64 * self.prices.nodes[node];
        }
    }

    /// The most that the fit's window earns, if that is more than the best gain and `cost`, and
    /// the columns that it takes. If the fit `is_exact`, the stripe is a candidate.
    fn richest(&mut self, cost: f64, is_exact: bool) -> Option<(f64, Window)> {
        let least = self.best + cost;
        let (earnings, occupied, rates) =
            richest_stripe(self.fit, self.prices, &self.users, least, self.last_step)?;
        let gain = earnings - self.prices.cost(occupied);
        if is_exact && gain > self.best {
            let shape = self.fit.shape_of(&rates, occupied);
            (self.best, self.found) = (gain + LEAST_GAIN, Some(shape));
            self.last_step = self.last_step.min(self.fit.steps + PATIENCE);
        }
        Some((earnings, occupied))
    }

    /// What a window between `floor` and `window` costs at least, if it has enough columns for
    /// rows that earn more than the best gain.
    fn least_cost(&self, window: Window, floor: Window, undecided: &[usize]) -> Option<f64> {
        let (mut columns, mut cost) = (floor.count(u128::MAX), self.prices.cost(floor));
        let mut cheapest = (undecided.iter().rev())
            .flat_map(|&node| std::iter::repeat_n(self.prices.nodes[node], window.at(node)));
        let overhead = self.fit.least_overhead();
        loop {
            let room = columns.saturating_sub(overhead);
            if self.prices.most_to_earn(self.fit, &self.users, room) - cost > self.best {
                return Some(cost);
            }
            (columns, cost) = (columns + 1, cost + cheapest.next()?);
        }
    }
}
