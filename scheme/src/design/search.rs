//! Draws candidates from the families of access sets, and picks the one that plans best.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::families::{self, Sets};
use super::words;
use crate::limits::MAX_COLUMNS;
use crate::outage::Outage;
use crate::planner::Effort;
use crate::subsets::choices;
use crate::{Access, Planner, Policy, Privacy};

/// The size that every user is given when candidates are compared. It has many small divisors.
const TRIAL_BYTES: u64 = 720_720_000;

/// The sizes of access set to try. Above a dozen, neighbouring sizes plan alike.
const SET_SIZES: [usize; 18] = [
    1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 20, 24, 32, 48,
];

/// The table updates for each size of set: what more sweeps may use, and what the first may.
const SPREAD_STEPS: usize = 10_000_000;
const MAX_SWEEP_STEPS: usize = 1_000_000_000;

/// With more users, sets of half of each site take too long to check.
const MOST_USERS_OF_HALVES: usize = 256;

/// With sites, the weight of the average node beside the fullest one when candidates are compared.
const AVERAGE_WEIGHT: f64 = 0.05;

/// Larger access sets mean more connections per read, so they must save this fraction.
const WORTHWHILE: f64 = 5e-4;

/// A search for the access sets of new users.
pub(super) struct Search<'a> {
    /// The nodes, the sites, and the users whose sets stay as they are.
    pub base: Access,
    pub names: &'a [String],
    pub policy: Policy,
}

impl Search<'_> {
    pub fn best(&self) -> Option<Planner> {
        let mut candidates = self.candidates().peekable();
        // With sites, the first is often a code that nothing can beat.
        let is_ideal = |first: &Planner| {
            !self.base.sites().is_empty() && cost(first) <= self.floor() * (1.0 + WORTHWHILE)
        };
        if let Some(first) = candidates.next_if(is_ideal) {
            return Some(first);
        }
        let mut candidates: Vec<(f64, Planner)> = candidates
            .map(|planner| (estimate(&planner), planner))
            .collect();
        // Planning is the costly judge, so the more users, the fewer candidates it sees.
        let mut estimates: Vec<f64> = candidates.iter().map(|candidate| candidate.0).collect();
        estimates.sort_by(f64::total_cmp);
        let finalist_count = (600 / self.user_count()).max(1);
        if let Some(&cutoff) = estimates.get(finalist_count - 1) {
            candidates.retain(|candidate| candidate.0 <= cutoff * (1.0 + WORTHWHILE));
        }
        let mut best: Option<(f64, Planner)> = None;
        for (_, planner) in candidates.into_iter().take(finalist_count) {
            let cost = cost(&planner);
            if cost <= self.floor() * (1.0 + WORTHWHILE) {
                return Some(planner);
            }
            if best
                .as_ref()
                .is_none_or(|best| cost < best.0 * (1.0 - WORTHWHILE))
            {
                best = Some((cost, planner));
            }
        }
        best.map(|(cost, planner)| self.refine(cost, planner))
    }

    /// The families that meet the policy, those with small sets first.
    pub fn candidates(&self) -> impl Iterator<Item = Planner> {
        let (node_count, new_count) = (self.base.nodes().len(), self.names.len());
        let is_enough = move |&size: &usize| choices(node_count, size) >= new_count as u64;
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
        let spreads = self
            .set_sizes()
            .into_iter()
            .filter(is_enough)
            .filter_map(move |size| {
                let cost = families::sweep_cost(node_count, self.user_count(), size);
                let cost = (cost / self.user_count() * new_count).max(1);
                let sweeps = (SPREAD_STEPS / cost).clamp(1, 500);
                (cost <= MAX_SWEEP_STEPS)
                    .then(|| families::spread(&self.base, new_count, size, sweeps, &mut rng))
            });
        (self.patterns().into_iter().chain(spreads)).filter_map(|sets| self.planner(sets))
    }

    /// The families that follow from a formula, which has no room for present users.
    fn patterns(&self) -> Vec<Sets> {
        if !self.base.users().is_empty() {
            return Vec::new();
        }
        let (node_count, user_count) = (self.base.nodes().len(), self.names.len());
        let sites: Vec<&[usize]> = self.base.sites().iter().map(|site| &site.1[..]).collect();
        let mut patterns = Vec::new();
        if !sites.is_empty() {
            patterns.extend(words::reed_solomon(&sites, user_count));
            patterns.extend(words::check_digit(&sites, user_count, false));
        }
        let cores = 0..=self.policy.colluding_nodes.min(node_count).min(MAX_COLUMNS);
        patterns.extend(cores.map(|core| families::sunflower(node_count, user_count, core)));
        let is_enough = |&size: &usize| choices(node_count, size) >= user_count as u64;
        let smallest = SET_SIZES.into_iter().find(is_enough);
        patterns.extend(smallest.map(|size| families::rotations(node_count, user_count, size)));
        let is_crowded = |site: &&[usize]| (4..=user_count).contains(&site.len());
        if sites.first().is_some_and(is_crowded) && user_count <= MOST_USERS_OF_HALVES {
            patterns.extend(words::check_digit(&sites, user_count, true));
        }
        patterns
    }

    /// Beyond one node in each site, a set should have as many in one site as in another.
    fn set_sizes(&self) -> Vec<usize> {
        let (node_count, site_count) = (self.base.nodes().len(), self.base.sites().len());
        let even = |size: usize| match (1..size).contains(&site_count) {
            true => size.next_multiple_of(site_count),
            false => size,
        };
        let mut sizes = SET_SIZES.map(even).to_vec();
        sizes.retain(|&size| size <= (node_count / 2 + 1).max(site_count));
        let present = (0..self.base.users().len()).map(|user| self.base.set(user).len());
        sizes.extend(present.max().into_iter().chain([site_count]));
        sizes.retain(|size| (1..=node_count.min(MAX_COLUMNS)).contains(size));
        sizes.sort_unstable();
        sizes.dedup();
        sizes
    }

    /// `None` unless every user can store under the policy when the first new users get `sets`.
    pub fn planner(&self, sets: Sets) -> Option<Planner> {
        Planner::if_possible(self.base.with_users(self.names, sets).ok()?, self.policy)
    }

    fn user_count(&self) -> usize {
        self.base.users().len() + self.names.len()
    }

    /// No [`cost`] is lower: all data must fit outside the sites that observe or are down.
    fn floor(&self) -> f64 {
        let all: Vec<usize> = (0..self.base.nodes().len()).collect();
        let mut useless = Outage::down(&self.base, &self.policy);
        if self.policy.privacy == Privacy::Perfect {
            useless.sites += self.policy.colluding_sites;
        }
        self.user_count() as f64 / (all.len() - useless.fullest_sites(&all).1) as f64
    }

    /// Adds, drops and moves single nodes at random, keeping whatever plans no worse. This finds
    /// the uneven sets that often win when users are few.
    fn refine(&self, mut least: f64, mut best: Planner) -> Planner {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(0);
        let (node_count, user_count) = (self.base.nodes().len(), self.user_count());
        let sets_of = |planner: &Planner| -> Sets {
            (self.base.users().len()..user_count)
                .map(|user| planner.access().set(user).to_vec())
                .collect()
        };
        let mut current = sets_of(&best);
        for _ in 0..(1_000_000 / (user_count.pow(3) * node_count)).min(1000) {
            if least <= self.floor() * (1.0 + WORTHWHILE) {
                break;
            }
            let mut sets = current.clone();
            let set = &mut sets[rng.random_range(0..self.names.len())];
            for _ in 0..rng.random_range(1..=2) {
                let node = rng.random_range(0..node_count);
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
}

/// The fullest node of a quick plan, per byte of each user. With sites, which leave less to gain
/// on the fullest node, the total counts a little too.
fn cost(planner: &Planner) -> f64 {
    let access = planner.access();
    let plan = planner.plan_with(&vec![TRIAL_BYTES; access.users().len()], Effort::QUICK);
    plan.map_or(f64::INFINITY, |plan| {
        let total: f64 = plan.node_bytes().iter().map(|&bytes| bytes as f64).sum();
        let weight = if access.sites().is_empty() {
            0.0
        } else {
            AVERAGE_WEIGHT
        };
        let average = total / access.nodes().len() as f64;
        ((1.0 - weight) * plan.fullest_node_bytes() as f64 + weight * average) / TRIAL_BYTES as f64
    })
}

/// A guess at [`cost`] without planning: every user at its highest rate, on all usable nodes.
fn estimate(planner: &Planner) -> f64 {
    let (access, policy) = (planner.access(), planner.policy());
    let (mut slowest, mut rows, mut largest_set) = (0.0f64, 0.0, 0);
    for user in 0..access.users().len() {
        let hidden = planner.region().single(user).limit as f64;
        let parity = Outage::down(access, policy).most_columns(access.set(user));
        let rate = (hidden - parity as f64).max(0.5);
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
