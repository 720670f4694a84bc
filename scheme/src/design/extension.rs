//! Access sets for new users beside those that exist.

use std::collections::HashSet;
use std::ops::ControlFlow;

use super::families::Sets;
use super::{DesignError, Search, least_that_works};
use crate::limits::{MAX_COLUMNS, MAX_DESIGN_NODES, MAX_DESIGN_USERS};
use crate::outage::Outage;
use crate::subsets::for_each_choice;
use crate::{Access, Planner, Policy};

/// The most sets that are listed, smallest first. That is all of them on up to 16 nodes.
const MOST_SETS: usize = 1 << 16;

/// The effort, in comparisons of two sets, after which backtracking gives up.
const BACKTRACKING_STEPS: usize = 20_000_000;

/// Adds users of these `names` to a topology, and changes no present access set.
///
/// Only if a bounded search finds no sets for them on the present nodes does it add nodes, as few
/// as it can. Those come last, are named `n` and a number, and join the smallest sites.
pub fn extend(access: &Access, policy: &Policy, names: &[String]) -> Result<Planner, DesignError> {
    let node_count = access.nodes().len();
    if node_count > MAX_DESIGN_NODES || !(1..=MAX_DESIGN_USERS).contains(&names.len()) {
        return Err(DesignError::OutOfRange);
    }
    Planner::new(access.clone(), *policy)?;
    access.with_users(names, vec![Vec::new(); names.len()])?;
    let search = |node_count| Search {
        base: grown(access, node_count),
        names,
        policy: *policy,
    };
    let fitting = |search: &Search| search.candidates().next().or_else(|| search.backtrack());
    let best = |search: Search| search.best().or_else(|| search.backtrack());
    let with_more_nodes = || {
        let needed = least_that_works(node_count, |count| fitting(&search(count)).is_some())?;
        best(search(needed))
    };
    let user_count = access.users().len() + names.len();
    best(search(node_count))
        .or_else(with_more_nodes)
        .ok_or(DesignError::PolicyTooStrong { user_count })
}

fn grown(access: &Access, node_count: usize) -> Access {
    let taken: HashSet<String> = access
        .nodes()
        .iter()
        .map(|name| name.to_lowercase())
        .collect();
    let names = (access.nodes().len() + 1..).map(|number| format!("n{number}"));
    let names = names.filter(|name| !taken.contains(name));
    let mut grown = access.clone();
    for name in names.take(node_count - access.nodes().len()) {
        let sites = grown.sites();
        let smallest = (0..sites.len()).min_by_key(|&site| sites[site].1.len());
        grown.add_node(name, smallest);
    }
    grown
}

impl Search<'_> {
    /// Any sets at all that meet the policy, for where good families find none.
    pub(super) fn backtrack(&self) -> Option<Planner> {
        let (base, node_count) = (&self.base, self.base.nodes().len());
        let mut tree = Backtracking {
            search: self,
            down: Outage::down(base, &self.policy),
            chosen: Vec::new(),
            steps: 0,
        };
        let (mut pool, mut listed) = (Vec::new(), 0);
        let _ = (1..=node_count.min(MAX_COLUMNS)).try_for_each(|size| {
            for_each_choice(node_count, size, |set| {
                let mut others = (0..base.users().len()).map(|user| base.set(user));
                if tree.outlasts_sites_and_nodes(set) && others.all(|other| tree.agree(set, other))
                {
                    pool.push(set.to_vec());
                }
                listed += 1;
                match listed < MOST_SETS && tree.steps < BACKTRACKING_STEPS {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                }
            })
        });
        tree.choose(&pool.iter().collect::<Vec<_>>())
    }
}

struct Backtracking<'a> {
    search: &'a Search<'a>,
    down: Outage<'a>,
    chosen: Sets,
    steps: usize,
}

impl Backtracking<'_> {
    /// Completes the chosen sets from `pool`, whose sets agree with all of those.
    fn choose(&mut self, pool: &[&Vec<usize>]) -> Option<Planner> {
        let missing = self.search.names.len() - self.chosen.len();
        // Pairs of sets say nothing of coalitions or of lost nodes.
        let needs_check = missing == 0 || self.search.policy.colluding_users > 1;
        if needs_check && !self.chosen.is_empty() {
            self.steps += 500 * (self.search.base.users().len() + self.chosen.len());
            let planner = self.search.planner(self.chosen.clone())?;
            if missing == 0 {
                return Some(planner);
            }
        }
        for (index, &set) in pool.iter().enumerate() {
            if pool.len() - index < missing || self.steps > BACKTRACKING_STEPS {
                break;
            }
            let mut rest = pool[index + 1..].to_vec();
            rest.retain(|other| missing > 1 && self.agree(set, other));
            self.chosen.push(set.clone());
            if let Some(planner) = self.choose(&rest) {
                return Some(planner);
            }
            self.chosen.pop();
        }
        None
    }

    /// Whether neither user sees all that an outage leaves of the other's nodes.
    fn agree(&mut self, one: &[usize], other: &[usize]) -> bool {
        self.steps += if self.down.sites > 0 { 4 } else { 1 };
        [(one, other), (other, one)].into_iter().all(|(own, seen)| {
            let hidden = own.iter().filter(|node| seen.binary_search(node).is_err());
            !self.down.allows(&hidden.copied().collect::<Vec<_>>())
        })
    }

    /// Whether an outage leaves more than colluding nodes, or colluding sites, could see.
    fn outlasts_sites_and_nodes(&self, set: &[usize]) -> bool {
        let policy = &self.search.policy;
        let mut observed = self.down;
        (observed.nodes, observed.sites) = (policy.colluding_nodes, policy.colluding_sites);
        !observed.allows(&self.down.fewest_left(set))
    }
}
