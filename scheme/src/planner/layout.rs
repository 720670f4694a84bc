//! A candidate plan, and how candidates compare.

use super::{PlanError, Planner, Stripe, solo};
use crate::construction::Shape;
use crate::{Access, CheckedCode};

/// The weight of the average node beside the fullest one: enough to prefer fewer bytes in total
/// among equal plans, and too little to cost the fullest node more than this fraction.
pub(super) const AVERAGE_WEIGHT: f64 = 2e-4;

#[derive(Clone, Debug)]
struct Entry {
    shape: Shape,
    /// `None` for a user's solo stripe, which always exists and so is drawn only if it is used.
    code: Option<CheckedCode>,
    width: u64,
}

/// Stripes with whole widths.
#[derive(Clone, Debug, Default)]
pub(super) struct Layout(Vec<Entry>);

impl Layout {
    pub fn add(&mut self, shape: Shape, code: CheckedCode, width: u64) {
        match self.0.iter_mut().find(|entry| entry.shape == shape) {
            Some(entry) => entry.width += width,
            None => self.0.push(Entry {
                shape,
                code: Some(code),
                width,
            }),
        }
    }

    /// Adds a user's solo stripe, which it does not have yet.
    pub fn add_solo(&mut self, shape: Shape, width: u64) {
        self.0.push(Entry {
            shape,
            code: None,
            width,
        });
    }

    /// Adds a solo stripe for each user with a positive size.
    pub fn add_separately(&mut self, planner: &Planner, sizes: &[u64]) -> Result<(), PlanError> {
        for (user, &size) in sizes.iter().enumerate().filter(|&(_, &size)| size > 0) {
            let shape = planner.solo_shape(user)?;
            let width = size.div_ceil(shape.rates[0].1 as u64);
            self.add_solo(shape, width);
        }
        Ok(())
    }

    /// The bytes on each node under ordinary secret sharing: each user by itself, on its whole
    /// access set where that meets the policy.
    pub fn separate_bytes(planner: &Planner, sizes: &[u64]) -> Result<Vec<u64>, PlanError> {
        let mut bytes = vec![0; planner.access().nodes().len()];
        for (user, &size) in sizes.iter().enumerate().filter(|&(_, &size)| size > 0) {
            let shape = solo::whole_set(planner.region(), user);
            let shape = shape.map_or_else(|| planner.solo_shape(user), Ok)?;
            let width = size.div_ceil(shape.rates[0].1 as u64);
            shape.columns.iter().for_each(|&node| bytes[node] += width);
        }
        Ok(bytes)
    }

    pub fn shapes(&self) -> impl Iterator<Item = &Shape> {
        self.0.iter().map(|entry| &entry.shape)
    }

    /// Widens stripes until every size is covered, then narrows those that nobody needs in full.
    /// Fails if some user is in no stripe.
    pub fn fit_to(&mut self, sizes: &[u64]) -> Option<()> {
        let mut spare: Vec<i64> = sizes.iter().map(|&size| -(size as i64)).collect();
        let credit = |spare: &mut [i64], shape: &Shape, width: i64| {
            shape
                .rates
                .iter()
                .for_each(|&(user, rate)| spare[user] += width * rate as i64);
        };
        self.0
            .iter()
            .for_each(|entry| credit(&mut spare, &entry.shape, entry.width as i64));
        for user in 0..sizes.len() {
            if spare[user] < 0 {
                let offers = self.0.iter_mut().filter_map(|entry| {
                    let &(_, rate) = entry.shape.rates.iter().find(|rate| rate.0 == user)?;
                    Some((entry, rate))
                });
                let (entry, rate) = offers.max_by_key(|(entry, rate)| (entry.width > 0, *rate))?;
                let more = spare[user].unsigned_abs().div_ceil(rate as u64);
                entry.width += more;
                credit(&mut spare, &entry.shape, more as i64);
            }
        }
        for entry in self.0.iter_mut().rev() {
            let unneeded = entry
                .shape
                .rates
                .iter()
                .map(|&(user, rate)| spare[user] / rate as i64);
            let less = unneeded.fold(entry.width as i64, i64::min);
            entry.width -= less as u64;
            credit(&mut spare, &entry.shape, -less);
        }
        self.0.retain(|entry| entry.width > 0);
        Some(())
    }

    pub fn node_bytes(&self, access: &Access) -> Vec<u64> {
        let mut bytes = vec![0; access.nodes().len()];
        for Entry { shape, width, .. } in &self.0 {
            shape.columns.iter().for_each(|&node| bytes[node] += width);
        }
        bytes
    }

    pub fn fullest_node_bytes(&self, access: &Access) -> u64 {
        self.node_bytes(access).into_iter().max().unwrap_or(0)
    }

    /// Becomes `other` if that costs less by more than the fraction `margin`.
    pub fn keep_better(&mut self, other: Self, access: &Access, margin: f64) {
        let cost = |layout: &Self| {
            let total: f64 = layout
                .node_bytes(access)
                .into_iter()
                .map(|bytes| bytes as f64)
                .sum();
            layout.fullest_node_bytes(access) as f64
                + AVERAGE_WEIGHT * total / access.nodes().len() as f64
        };
        if cost(&other) < cost(self) * (1.0 - margin) {
            *self = other;
        }
    }

    /// The stripes, widest first.
    pub fn into_stripes(mut self, planner: &Planner) -> Result<Vec<Stripe>, PlanError> {
        self.0.sort_by_key(|entry| std::cmp::Reverse(entry.width));
        let stripe = |Entry { shape, code, width }| {
            Ok(Stripe {
                code: code.map_or_else(|| planner.solo(shape.rates[0].0), Ok)?,
                width,
            })
        };
        self.0.into_iter().map(stripe).collect()
    }
}
