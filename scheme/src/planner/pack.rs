//! Builds a plan one stripe at a time, for topologies too large for linear programming alone.
//!
//! Each stripe serves the neediest users until one of them is done. As in Euclid's algorithm the
//! remainders shrink geometrically, so each user ends up in only a few stripes.

use std::collections::BTreeSet;

use super::fit::Fit;
use super::layout::Layout;
use super::{PlanError, Planner};
use crate::construction::Shape;
use crate::limits::MAX_JOINT_NODES;
use crate::outage::Outage;
use crate::{Access, CheckedCode, Policy};

/// The effort, in steps of roughly 30 ns, after which what remains is shared separately.
const STEPS: u64 = 500_000_000;

/// The users that are tried for each stripe.
const CANDIDATES: usize = 256;

/// The neediest users among whom overlapping access sets are sought.
const NEIGHBOURS: usize = 1024;

/// No stripe is narrower than this fraction of the bound; smaller remainders are rounded up.
const GRAIN: f64 = 5e-4;

/// When stripes cannot span all nodes, none is wider than this fraction of the bound, so that the
/// nodes left out can catch up.
const WIDEST: f64 = 0.06;

pub(super) fn pack(
    planner: &Planner,
    sizes: &[u64],
    bound_bytes: f64,
) -> Result<Layout, PlanError> {
    let access = planner.access();
    let rate = |user| {
        let parity = Outage::down(access, planner.policy()).most_columns(access.set(user));
        (planner.region().single(user).limit.saturating_sub(parity)).max(1) as u64
    };
    let mut packer = Packer {
        planner,
        remaining: sizes.to_vec(),
        rates: (0..sizes.len()).map(rate).collect(),
        queue: (0..sizes.len())
            .filter(|&user| sizes[user] > 0 && access.set(user).len() <= MAX_JOINT_NODES)
            .collect(),
        load: vec![0; access.nodes().len()],
        grain: (bound_bytes * GRAIN).ceil() as u64,
        widest: if access.nodes().len() > MAX_JOINT_NODES {
            (bound_bytes * WIDEST) as u64
        } else {
            u64::MAX
        },
        steps: 0,
    };
    let mut layout = Layout::default();
    while packer.steps < STEPS && !packer.queue.is_empty() {
        packer.sort_queue();
        let (shape, code) = match packer.next_stripe() {
            Some(stripe) => stripe,
            None => (
                planner.solo_shape(packer.queue[0])?,
                planner.solo(packer.queue[0])?,
            ),
        };
        let width = packer.serve(&shape);
        layout.add(shape, code, width);
    }
    layout.add_separately(planner, &packer.remaining)?;
    layout.fit_to(sizes);
    Ok(layout)
}

fn has_own_parity(access: &Access, policy: &Policy) -> bool {
    policy.down_nodes > 0 || access.has_failing_sites(policy)
}

struct Packer<'a> {
    planner: &'a Planner,
    remaining: Vec<u64>,
    /// About each user's highest rate.
    rates: Vec<u64>,
    /// The users with bytes remaining.
    queue: Vec<usize>,
    load: Vec<u64>,
    grain: u64,
    widest: u64,
    steps: u64,
}

impl Packer<'_> {
    /// The width that the rest of `user`'s bytes would take at its highest rate.
    fn need(&self, user: usize) -> u64 {
        self.remaining[user] / self.rates[user]
    }

    fn sort_queue(&mut self) {
        let mut queue = std::mem::take(&mut self.queue);
        queue.sort_by_cached_key(|&user| std::cmp::Reverse(self.need(user)));
        self.steps += queue.len() as u64 * 4;
        self.queue = queue;
    }

    fn next_stripe(&mut self) -> Option<(Shape, CheckedCode)> {
        let (access, policy) = (self.planner.access(), self.planner.policy());
        let window = self.window();
        let mut inside = vec![false; self.load.len()];
        window.iter().for_each(|&node| inside[node] = true);
        // Part of an access set serves as well as all of it, unless each user pays for parity.
        let eligible = |&user: &usize| {
            let set = access.set(user);
            let least = if has_own_parity(access, policy) {
                set.len()
            } else {
                set.len().min(2)
            };
            set.iter().filter(|&&node| inside[node]).count() >= least
        };
        let users: Vec<usize> = self
            .queue
            .iter()
            .copied()
            .filter(eligible)
            .take(CANDIDATES)
            .collect();
        // Parts of sets allow very uneven rates, and the highest would make the stripe narrow for
        // all. So there, rates follow what remains.
        let is_partial = |&user: &usize| access.set(user).iter().any(|&node| !inside[node]);
        let least_width = match users.get(window.len()) {
            Some(&user) if users.iter().any(is_partial) => self.remaining[user],
            _ => 1,
        };
        let mut fit = Fit::new(self.planner, users, window, 1)?;
        let mut raised = Vec::new();
        for user in 0..fit.users.len() {
            let remaining = self.remaining[fit.users[user]];
            let wanted = remaining
                .div_ceil(self.grain)
                .min(remaining / least_width)
                .max(1);
            while (fit.rates[user] as u64) < wanted && fit.raise(user) {
                raised.push(user);
            }
        }
        let stripe = self.settle(&mut fit, raised);
        self.steps += 2 * fit.steps;
        stripe
    }

    /// Takes back the latest raises until a code passes the check.
    fn settle(&mut self, fit: &mut Fit, mut raised: Vec<usize>) -> Option<(Shape, CheckedCode)> {
        let mut retreat = 1;
        while !raised.is_empty() {
            let mut surplus = 1;
            if fit.holds() {
                let shape = fit.shape();
                if let Some(code) = self.planner.joint(&shape) {
                    return Some((shape, code));
                }
                // All the draws failed, which is costly, so retreat further each time.
                fit.steps += 4 * (shape.columns.len() as u64).pow(3);
                (surplus, retreat) = (retreat, retreat * 4);
            }
            raised
                .drain(raised.len().saturating_sub(surplus)..)
                .for_each(|user| fit.lower(user));
        }
        None
    }

    /// Chooses the stripe's width and accounts for it.
    fn serve(&mut self, shape: &Shape) -> u64 {
        let needs = || {
            shape
                .rates
                .iter()
                .map(|&(user, rate)| self.remaining[user].div_ceil(rate as u64))
        };
        let (least, most) = (needs().min().unwrap_or(0), needs().max().unwrap_or(0));
        let width = least
            .min(self.patience(shape))
            .min(self.widest)
            .max(self.grain)
            .min(most);
        for &(user, rate) in &shape.rates {
            self.remaining[user] = self.remaining[user].saturating_sub(width * rate as u64);
        }
        shape
            .columns
            .iter()
            .for_each(|&node| self.load[node] += width);
        self.queue.retain(|&user| self.remaining[user] > 0);
        self.steps += (shape.columns.len() as u64).pow(3) / 8;
        width
    }

    /// How wide `shape` may be before a user who is left out could no longer finish together with
    /// the others, and would leave the last stripes half empty.
    fn patience(&self, shape: &Shape) -> u64 {
        let total: u64 = self.queue.iter().map(|&user| self.remaining[user]).sum();
        let finish = total / shape.rates.iter().map(|rate| rate.1 as u64).sum::<u64>();
        let left_out = self
            .queue
            .iter()
            .find(|&&user| shape.rates.iter().all(|rate| rate.0 != user));
        let slack = left_out.and_then(|&user| finish.checked_sub(self.need(user)));
        slack
            .filter(|&slack| slack > self.grain)
            .unwrap_or(u64::MAX)
    }

    /// The nodes for the next stripe, in increasing order: all that matter if they are few enough.
    fn window(&self) -> Vec<usize> {
        let access = self.planner.access();
        let mut wanted = vec![false; self.load.len()];
        self.queue
            .iter()
            .flat_map(|&user| access.set(user))
            .for_each(|&node| wanted[node] = true);
        let mut nodes: Vec<usize> = (0..wanted.len()).filter(|&node| wanted[node]).collect();
        if nodes.len() <= MAX_JOINT_NODES {
            return nodes;
        }
        let mut window: BTreeSet<usize> = access.set(self.queue[0]).iter().copied().collect();
        if has_own_parity(access, self.planner.policy()) {
            self.add_overlapping_sets(&mut window);
        } else {
            nodes.retain(|node| !window.contains(node));
            // Ties are broken differently for each stripe, so that new sets of nodes meet.
            nodes.sort_by_key(|&node| {
                (
                    self.load[node],
                    (node as u64 ^ self.steps).wrapping_mul(0x9E37_79B9_7F4A_7C15),
                )
            });
            window.extend(&nodes[..MAX_JOINT_NODES - window.len()]);
        }
        window.into_iter().collect()
    }

    /// Adds whole access sets of needy users, each time the one whose new nodes are fewest and
    /// emptiest.
    fn add_overlapping_sets(&self, window: &mut BTreeSet<usize>) {
        let access = self.planner.access();
        let fullest = self.load.iter().copied().max().unwrap_or(0).max(1) as f64;
        let mut prices: Vec<f64> = self
            .load
            .iter()
            .map(|&load| (4.0 * load as f64 / fullest).exp())
            .collect();
        window.iter().for_each(|&node| prices[node] = 0.0);
        loop {
            let offers = self.queue.iter().take(NEIGHBOURS).filter_map(|&user| {
                let set = access.set(user);
                let new = set.iter().filter(|&&node| prices[node] > 0.0).count();
                let price = set.iter().map(|&node| prices[node]).sum::<f64>() / set.len() as f64;
                (new > 0 && window.len() + new <= MAX_JOINT_NODES).then_some((set, price))
            });
            let Some((set, _)) = offers.min_by(|a, b| a.1.total_cmp(&b.1)) else {
                return;
            };
            set.iter().for_each(|&node| prices[node] = 0.0);
            window.extend(set);
        }
    }
}
