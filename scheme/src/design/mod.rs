//! Searches for access sets that store equal sizes cheaply.

mod families;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::families::Sets;
use crate::limits::{MAX_COLUMNS, MAX_DESIGN_NODES, MAX_DESIGN_USERS};
use crate::observer::count_coalitions;
use crate::planner::{Effort, check_policy};
use crate::subsets::choices;
use crate::{Access, PlanError, Planner, Policy, Privacy};

/// The size that every user is given when candidates are compared. It has many small divisors.
const TRIAL_BYTES: u64 = 720_720_000;

/// The sizes of access set to try. Above a dozen, neighbouring sizes plan alike.
const SET_SIZES: [usize; 18] = [
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 20, 24, 32, 48,
];

/// The table updates for each size of set: what more sweeps may use, and what the first may.
const SPREAD_STEPS: usize = 10_000_000;
const MAX_SWEEP_STEPS: usize = 1_000_000_000;

/// Larger access sets mean more connections per read, so they must save this fraction.
const WORTHWHILE: f64 = 5e-4;

/// The best access sets that a bounded search finds for equal sizes under `policy`.
///
/// Nodes are named `n1`, `n2`, … and users `u1`, `u2`, …. The search is seeded, so its result
/// repeats. The planner that it returns holds the sets and can show what they cost.
pub fn design(
    node_count: usize,
    user_count: usize,
    policy: &Policy,
) -> Result<Planner, DesignError> {
    if !(1..=MAX_DESIGN_NODES).contains(&node_count)
        || !(1..=MAX_DESIGN_USERS).contains(&user_count)
    {
        return Err(DesignError::OutOfRange);
    }
    check_policy(policy)?;
    count_coalitions(policy, user_count, node_count).map_err(PlanError::from)?;
    let search = Search {
        node_count,
        user_count,
        policy: *policy,
    };
    let mut candidates: Vec<(f64, Planner)> = search
        .candidates()
        .map(|planner| (estimate(&planner), planner))
        .collect();
    // Planning is the costly judge, so the more users, the fewer candidates it sees.
    let mut estimates: Vec<f64> = candidates.iter().map(|candidate| candidate.0).collect();
    estimates.sort_by(f64::total_cmp);
    let finalist_count = (600 / user_count).max(1);
    if let Some(&cutoff) = estimates.get(finalist_count - 1) {
        candidates.retain(|candidate| candidate.0 <= cutoff * (1.0 + WORTHWHILE));
    }
    let finalists = candidates
        .into_iter()
        .take(finalist_count)
        .map(|(_, planner)| (cost(&planner), planner));
    match finalists.reduce(|best, next| {
        if next.0 < best.0 * (1.0 - WORTHWHILE) {
            next
        } else {
            best
        }
    }) {
        Some((cost, planner)) => Ok(search.refine(cost, planner)),
        None => Err(search.why_none()),
    }
}

/// Why no access sets were found.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum DesignError {
    #[error(
        "a design needs from 1 to {MAX_DESIGN_NODES} nodes and from 1 to {MAX_DESIGN_USERS} users"
    )]
    OutOfRange,
    #[error(transparent)]
    Policy(#[from] PlanError),
    #[error(
        "found no access sets on {node_count} nodes that meet this policy for {user_count} users; use {needed} nodes, or a weaker policy"
    )]
    TooFewNodes {
        node_count: usize,
        user_count: usize,
        needed: usize,
    },
    #[error(
        "found no access sets on up to {MAX_DESIGN_NODES} nodes that meet this policy for {user_count} users; use a weaker policy"
    )]
    PolicyTooStrong { user_count: usize },
}

#[derive(Clone, Copy)]
struct Search {
    node_count: usize,
    user_count: usize,
    policy: Policy,
}

impl Search {
    /// The families that meet the policy, those with small sets first.
    fn candidates(self) -> impl Iterator<Item = Planner> {
        let Self {
            node_count,
            user_count,
            policy,
        } = self;
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
        let cores = 0..=policy.colluding_nodes.min(node_count).min(MAX_COLUMNS);
        let sunflowers = cores.map(move |core| families::sunflower(node_count, user_count, core));
        let is_enough = move |&size: &usize| choices(node_count, size) >= user_count as u64;
        let smallest = SET_SIZES.into_iter().find(is_enough);
        let rotations = smallest
            .into_iter()
            .map(move |size| families::rotations(node_count, user_count, size));
        let spreads = SET_SIZES
            .into_iter()
            .filter(is_enough)
            .filter_map(move |size| {
                let cost = families::sweep_cost(node_count, user_count, size);
                let sweeps = (SPREAD_STEPS / cost).clamp(1, 500);
                (size <= node_count / 2 + 1 && cost <= MAX_SWEEP_STEPS)
                    .then(|| families::spread(node_count, user_count, size, sweeps, &mut rng))
            });
        sunflowers
            .chain(rotations)
            .chain(spreads)
            .filter_map(move |sets| self.planner(sets))
    }

    /// `None` unless every user can store under the policy.
    fn planner(self, sets: Sets) -> Option<Planner> {
        if sets.iter().any(Vec::is_empty) {
            return None;
        }
        let nodes = (1..=self.node_count)
            .map(|number| format!("n{number}"))
            .collect();
        let users = (1..).map(|number| format!("u{number}")).zip(sets).collect();
        Planner::new(Access::new(nodes, users).ok()?, self.policy).ok()
    }

    /// Adds, drops and moves single nodes at random, keeping whatever plans no worse. This finds
    /// the uneven sets that often win when users are few.
    fn refine(self, mut least: f64, mut best: Planner) -> Planner {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(0);
        let sets_of = |planner: &Planner| -> Sets {
            (0..self.user_count)
                .map(|user| planner.access().set(user).to_vec())
                .collect()
        };
        let mut current = sets_of(&best);
        let floor = self.user_count as f64 / self.node_count as f64;
        for _ in 0..(1_000_000 / (self.user_count.pow(3) * self.node_count)).min(1000) {
            if least <= floor * (1.0 + WORTHWHILE) {
                break;
            }
            let mut sets = current.clone();
            let set = &mut sets[rng.random_range(0..self.user_count)];
            for _ in 0..rng.random_range(1..=2) {
                let node = rng.random_range(0..self.node_count);
                match set.iter().position(|&member| member == node) {
                    Some(position) => _ = set.remove(position),
                    None => set.push(node),
                }
            }
            let Some(planner) = self.planner(sets) else {
                continue;
            };
            let cost = cost(&planner);
            if cost <= least * (1.0 + WORTHWHILE) {
                current = sets_of(&planner);
            }
            if cost < least * (1.0 - WORTHWHILE) {
                (least, best) = (cost, planner);
            }
        }
        best
    }

    /// Finds a number of nodes that works while one fewer does not, by doubling and bisection.
    fn why_none(self) -> DesignError {
        let Self {
            node_count,
            user_count,
            ..
        } = self;
        let works = |node_count| Self { node_count, ..self }.candidates().next().is_some();
        let (mut failing, mut needed) = (node_count, node_count + 1);
        while !works(needed) {
            if needed >= MAX_DESIGN_NODES {
                return DesignError::PolicyTooStrong { user_count };
            }
            (failing, needed) = (needed, (2 * needed - node_count).min(MAX_DESIGN_NODES));
        }
        while needed - failing > 1 {
            let middle = failing.midpoint(needed);
            *(if works(middle) {
                &mut needed
            } else {
                &mut failing
            }) = middle;
        }
        DesignError::TooFewNodes {
            node_count,
            user_count,
            needed,
        }
    }
}

/// The fullest node of a quick plan, per byte of each user.
fn cost(planner: &Planner) -> f64 {
    let plan = planner.plan_with(
        &vec![TRIAL_BYTES; planner.access().users().len()],
        Effort::QUICK,
    );
    plan.map_or(f64::INFINITY, |plan| {
        plan.fullest_node_bytes() as f64 / TRIAL_BYTES as f64
    })
}

/// A guess at [`cost`] without planning: every user at its highest rate, on all usable nodes.
fn estimate(planner: &Planner) -> f64 {
    let (access, policy) = (planner.access(), planner.policy());
    let (mut slowest, mut rows, mut largest_set) = (0.0f64, 0.0, 0);
    for user in 0..access.users().len() {
        let hidden = planner.region().single(user).limit as f64;
        let rate = hidden - policy.down_nodes as f64;
        slowest = slowest.max(1.0 / rate);
        rows += hidden / rate;
        largest_set = largest_set.max(access.set(user).len());
    }
    let seen = if policy.privacy == Privacy::Perfect {
        largest_set * policy.colluding_users
    } else {
        0
    };
    slowest.max(rows / access.nodes().len().saturating_sub(seen).max(1) as f64)
}
