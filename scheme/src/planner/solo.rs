//! The stripe of one user alone, whose existence makes any sizes fit.
//!
//! It is a Reed-Solomon code on some of the user's nodes if one exists. Failing that it borrows
//! other nodes for parity, and failing that too it is a sum of copied pieces.

use std::cmp::Reverse;

use super::error::PlanError;
use super::{MOST_DRAWS, pieces, refusal};
use crate::construction::{Shape, wide_parity};
use crate::limits::MAX_COLUMNS;
use crate::observer::distinct_views;
use crate::outage::Outage;
use crate::subsets::Mask;
use crate::{Access, Policy, Region};

/// Up to this many nodes, every subset of an access set is tried.
const FEW_NODES: usize = 12;

pub(super) fn shape(region: &Region, user: usize) -> Result<Shape, PlanError> {
    let Region { access, policy, .. } = region;
    if whole_set(region, user).is_none() && !refusal::is_possible(access, policy, user) {
        return Err(refusal::explain(region, user));
    }
    let subsets = Subsets::new(access, policy, user, Outage::lost(access, policy))?;
    if let Some(shape) = subsets.best() {
        return Ok(shape);
    }
    // Only the master uses the parity for lost nodes, so it may lie where the user cannot read.
    let readable = Subsets::new(access, policy, user, Outage::down(access, policy))?.best();
    let whole = on_whole_set(region, user, Outage::down(access, policy));
    let borrowing = whole
        .iter()
        .chain(&readable)
        .filter_map(|own| borrowing(access, policy, own));
    borrowing
        .min_by_key(|shape| (Reverse(shape.rates[0].1), shape.columns.len()))
        .or_else(|| pieces::shape(access, policy, user))
        .ok_or_else(|| PlanError::TooIntricate {
            user: access.user_name(user),
        })
}

/// Ordinary secret sharing over the user's whole access set, if that meets the policy.
pub(super) fn whole_set(region: &Region, user: usize) -> Option<Shape> {
    on_whole_set(region, user, Outage::lost(&region.access, &region.policy))
}

fn on_whole_set(region: &Region, user: usize, outage: Outage) -> Option<Shape> {
    let set = region.access.set(user);
    let parity = outage.most_columns(set);
    let rate = region.single(user).limit.saturating_sub(parity);
    (rate > 0).then(|| Shape::new(set.to_vec(), vec![(user, rate)]))
}

/// Reed-Solomon codes on subsets of one user's nodes, which are known by position.
struct Subsets<'a> {
    access: &'a Access,
    user: usize,
    outage: Outage<'a>,
    /// What the observers see, those who see most first.
    views: Vec<Mask>,
}

impl<'a> Subsets<'a> {
    fn new(
        access: &'a Access,
        policy: &Policy,
        user: usize,
        outage: Outage<'a>,
    ) -> Result<Self, PlanError> {
        let views = distinct_views(access, policy, access.set(user), &[user])?;
        let mut views: Vec<Mask> = views.iter().map(|view| view.visible).collect();
        views.sort_by_key(|view| Reverse(view.len()));
        Ok(Self {
            access,
            user,
            outage,
            views,
        })
    }

    /// The subset of the highest rate, which fills its nodes least, and then of the fewest nodes.
    fn best(&self) -> Option<Shape> {
        let set = self.access.set(self.user);
        let size = set.len();
        let all: Mask = (0..size).collect();
        // Nodes that few users read are the least likely to fill up. Among equals, each node
        // favours another of its readers, so that they do not all pick the same one.
        let crowding = |kept: Mask| {
            let (mut readers, mut turns) = (0, 0);
            for node in kept.iter().map(|position| set[position]) {
                let watchers = self.access.watchers(node);
                let rank = watchers.partition_point(|&other| other < self.user);
                (readers, turns) = (
                    readers + watchers.len(),
                    turns + (rank + node) % watchers.len(),
                );
            }
            Reverse((readers, turns))
        };
        let mut best = (self.rate(all), Reverse(size), all);
        let mut offer = |kept: Mask| {
            // No subset can do without its parity.
            let most = kept.len().saturating_sub(self.outage.nodes) as isize;
            if (most, Reverse(kept.len())) >= (best.0, best.1) {
                let worth = (self.rate(kept), Reverse(kept.len()));
                let order = worth.cmp(&(best.0, best.1));
                if order
                    .then_with(|| crowding(kept).cmp(&crowding(best.2)))
                    .is_gt()
                {
                    best = (worth.0, worth.1, kept);
                }
            }
        };
        if size <= FEW_NODES {
            (1..1 << size).for_each(|bits| offer(Mask::from_bits(bits)));
        } else {
            let mut kept = all;
            while let Some(position) = self.least_useful(kept) {
                kept = kept.without(position);
                offer(kept);
            }
        }
        let (rate, _, kept) = best;
        (rate > 0).then(|| Shape::new(self.nodes(kept), vec![(self.user, rate as usize)]))
    }

    /// Each node that an observer sees, or that may be missing, takes one off the rate.
    fn rate(&self, kept: Mask) -> isize {
        let (mut seen, size) = (0, kept.len());
        for &view in &self.views {
            if seen == size || view.len() <= seen {
                break;
            }
            seen = seen.max((view & kept).len());
        }
        let missing = match self.outage.sites {
            0 => self.outage.nodes.min(kept.len()),
            _ => self.outage.most_columns(&self.nodes(kept)),
        };
        kept.len() as isize - (seen + missing) as isize
    }

    /// The node that is in most of the widest views and in the fullest site. Dropping those one
    /// after another lowers the peaks that limit the rate.
    fn least_useful(&self, kept: Mask) -> Option<usize> {
        let set = self.access.set(self.user);
        let widths = || self.views.iter().map(|&view| (view & kept).len());
        let widest = widths().max().unwrap_or(0);
        let mut counts = vec![0; set.len()];
        for (&view, _) in (self.views.iter().zip(widths())).filter(|view| view.1 == widest) {
            (view & kept)
                .iter()
                .for_each(|position| counts[position] += 1);
        }
        let (fullest, _) = self.outage.fullest_sites(&self.nodes(kept));
        kept.iter().max_by_key(|&position| {
            let site = self.access.site_of(set[position]);
            (
                site.is_some_and(|site| fullest.contains(&site)),
                counts[position],
            )
        })
    }

    fn nodes(&self, kept: Mask) -> Vec<usize> {
        let set = self.access.set(self.user);
        kept.iter().map(|position| set[position]).collect()
    }
}

/// The stripe `own`, which its user can read, with other nodes that make it survive the losses.
fn borrowing(access: &Access, policy: &Policy, own: &Shape) -> Option<Shape> {
    let (user, most) = own.rates[0];
    (1..=most).rev().find_map(|rate| {
        let shape = Shape::new(widened(access, policy, own, rate)?, vec![(user, rate)]);
        // Unlike a Reed-Solomon code, this one can fail in every draw.
        let passes = shape.realize(access, policy, MOST_DRAWS).is_ok();
        passes.then_some(shape)
    })
}

/// Adds nodes until the columns that any observer misses are as many as the rows.
fn widened(access: &Access, policy: &Policy, own: &Shape, rate: usize) -> Option<Vec<usize>> {
    let user = own.rates[0].0;
    let own_rows = Outage::down(access, policy).most_columns(&own.columns);
    let mut nodes = own.columns.clone();
    while nodes.len() <= MAX_COLUMNS {
        let needed = rate + own_rows + wide_parity(access, policy, &nodes, &own.columns);
        let views = distinct_views(access, policy, &nodes, &[user]).ok()?;
        let worst = views.iter().max_by_key(|view| view.visible.len());
        if nodes.len() - worst.map_or(0, |view| view.visible.len()) >= needed {
            return Some(nodes);
        }
        let seen = worst.map_or_else(Vec::new, |view| view.observer.nodes(access));
        let spare = (access.lenders(user).into_iter())
            .find(|node| !nodes.contains(node) && !seen.contains(node))?;
        nodes.insert(nodes.partition_point(|&node| node < spare), spare);
    }
    None
}
