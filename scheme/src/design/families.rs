//! Families of access sets that tend to plan well. Each function gives one set per user.

use std::collections::HashSet;
use std::ops::ControlFlow;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use crate::Access;
use crate::limits::MAX_COLUMNS;
use crate::subsets::for_each_choice;

pub(super) type Sets = Vec<Vec<usize>>;

/// Everyone shares `core` nodes, and the others are dealt out. Nodes that colluding nodes could
/// see anyway lose nothing by being shared.
pub(super) fn sunflower(node_count: usize, user_count: usize, core: usize) -> Sets {
    let set = |user| {
        (0..core)
            .chain((core + user..node_count).step_by(user_count))
            .take(MAX_COLUMNS)
            .collect()
    };
    (0..user_count).map(set).collect()
}

/// Distinct sets of `size` nodes, as many as exist, taken with all their rotations so that the
/// nodes are used evenly.
pub(super) fn rotations(node_count: usize, user_count: usize, size: usize) -> Sets {
    let mut seen = HashSet::new();
    let mut sets = Vec::new();
    let _ = for_each_choice(node_count, size, |base| {
        for shift in 0..node_count {
            let mut set: Vec<usize> = base
                .iter()
                .map(|node| (node + shift) % node_count)
                .collect();
            set.sort_unstable();
            if !seen.insert(set.clone()) {
                break;
            }
            sets.push(set);
        }
        if sets.len() < user_count {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
    sets.truncate(user_count);
    sets
}

/// The work of one sweep of [`spread`], in table updates.
pub(super) fn sweep_cost(node_count: usize, user_count: usize, size: usize) -> usize {
    user_count * (size * (node_count + user_count * size * size / node_count) + user_count / 8)
}

/// Sets of `size` nodes for `user_count` further users of `base`, evenly over its sites. They overlap
/// each other and the present sets as little as a local search can make them.
pub(super) fn spread(
    base: &Access,
    user_count: usize,
    size: usize,
    sweeps: usize,
    rng: &mut Xoshiro256PlusPlus,
) -> Sets {
    let present = base.users().len();
    let mut search = Spread {
        base,
        per_site: (1..=size)
            .find(|&most| room(base, most) >= size)
            .unwrap_or(size),
        sets: (0..present).map(|user| base.set(user).to_vec()).collect(),
        readers: (0..base.nodes().len())
            .map(|node| base.watchers(node).to_vec())
            .collect(),
        penalties: (0..=size as i32)
            .map(|overlap| OVERLAP_BASE.powi(overlap))
            .collect(),
    };
    search.sets.resize(present + user_count, Vec::new());
    let users = present..present + user_count;
    let mut penalty: f64 = (users.clone())
        .map(|user| search.choose(user, Vec::new(), size, rng))
        .sum();
    let mut best = (penalty, search.sets.clone());
    for _ in 1..sweeps {
        for user in users.clone() {
            let old = search.leave(user);
            let before = search.choose(user, old.clone(), size, rng);
            let mut kept = search.leave(user);
            kept.shuffle(rng);
            kept.truncate(rng.random_range(0..size));
            let after = search.choose(user, kept, size, rng);
            // An occasional step uphill gets out of local minima.
            if after <= before || rng.random_ratio(1, 8) {
                penalty += after - before;
            } else {
                search.leave(user);
                search.choose(user, old, size, rng);
            }
        }
        if penalty < best.0 {
            best = (penalty, search.sets.clone());
        }
    }
    best.1.split_off(present)
}

/// The largest set with at most `most` nodes in any site.
fn room(base: &Access, most: usize) -> usize {
    let surplus = base
        .sites()
        .iter()
        .map(|site| site.1.len().saturating_sub(most));
    base.nodes().len() - surplus.sum::<usize>()
}

/// A pair of users costs this to the power of their overlap, so the largest overlaps go first.
const OVERLAP_BASE: f64 = 6.0;

struct Spread<'a> {
    base: &'a Access,
    per_site: usize,
    sets: Sets,
    readers: Vec<Vec<usize>>,
    penalties: Vec<f64>,
}

impl Spread<'_> {
    fn leave(&mut self, user: usize) -> Vec<usize> {
        let set = std::mem::take(&mut self.sets[user]);
        set.iter()
            .for_each(|&node| self.readers[node].retain(|&reader| reader != user));
        set
    }

    /// Gives `user` the nodes in `set` and then the cheapest others. Returns the penalty added.
    fn choose(
        &mut self,
        user: usize,
        mut set: Vec<usize>,
        size: usize,
        rng: &mut Xoshiro256PlusPlus,
    ) -> f64 {
        let node_count = self.readers.len();
        let mut overlaps = vec![0; self.sets.len()];
        let mut prices: Vec<f64> = self
            .readers
            .iter()
            .map(|readers| readers.len() as f64)
            .collect();
        let mut penalty = 0.0;
        for index in 0..size {
            if index == set.len() {
                let start = rng.random_range(0..node_count);
                set.extend(
                    (start..node_count)
                        .chain(0..start)
                        .min_by(|&a, &b| prices[a].total_cmp(&prices[b])),
                );
            }
            let node = set[index];
            penalty += std::mem::replace(&mut prices[node], f64::INFINITY);
            if let Some(site) = self.base.site_of(node) {
                let mates = set[..=index]
                    .iter()
                    .filter(|&&mate| self.base.site_of(mate) == Some(site));
                if mates.count() == self.per_site {
                    (self.base.site_nodes(site).iter())
                        .for_each(|&node| prices[node] = f64::INFINITY);
                }
            }
            for &other in &self.readers[node] {
                let rise = self.penalties[overlaps[other] + 1] - self.penalties[overlaps[other]];
                overlaps[other] += 1;
                self.sets[other]
                    .iter()
                    .for_each(|&shared| prices[shared] += rise);
            }
        }
        set.iter().for_each(|&node| self.readers[node].push(user));
        self.sets[user] = set;
        penalty
    }
}
