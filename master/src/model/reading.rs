//! Whether each user can read, and would still after one more fault.

use super::health::Health;
use super::placed::Placed;
use super::sites;
use super::state::State;
use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    Safe,
    /// One more node, or site if the policy survives sites, would stop it.
    AtRisk,
    Unable,
}

impl Reading {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Safe => "safe",
            Self::AtRisk => "at_risk",
            Self::Unable => "unable",
        }
    }
}

/// As far as the master can tell: a node that it cannot use may still answer its readers.
pub fn of_users<'a>(state: &'a State, health: &Health) -> HashMap<&'a str, Reading> {
    let mut placements = HashMap::<&str, Vec<&Placed>>::new();
    for placed in &state.placements {
        placed
            .users()
            .for_each(|user| placements.entry(user).or_default().push(placed));
    }
    let site_of = match state.rules.planner.policy().down_sites {
        0 => HashMap::new(),
        _ => sites::of_nodes(&state.rules),
    };
    let grants = state.roster.users.iter();
    let judged = grants.map(|grant| {
        let (user, nodes) = (grant.user.as_str(), || {
            grant.nodes.iter().map(String::as_str)
        });
        let allows = |is_bad: &dyn Fn(&str) -> bool| {
            state
                .roster
                .tolerance()
                .allows(nodes().filter(|node| is_bad(node)))
        };
        let reads_without = |failing: &dyn Fn(&str) -> bool| {
            let is_away = |node: &str| failing(node) || health.is_down(node);
            let is_readable = |placed: &&Placed| {
                let is_bad = |node: &str| is_away(node) || health.lack(node, placed.id()).is_some();
                // Every code was checked against what the tolerance allows.
                allows(&is_bad)
                    || placed
                        .is_readable(user, |node| nodes().any(|own| own == node) && !is_bad(node))
            };
            allows(&is_away)
                && !nodes().all(is_away)
                && placements.get(user).into_iter().flatten().all(is_readable)
        };
        let survives = |next: &str| {
            reads_without(&|node| node == next)
                && site_of
                    .get(next)
                    .is_none_or(|site| reads_without(&|node| site_of.get(node) == Some(site)))
        };
        let reading = if grant.moving || !reads_without(&|_| false) {
            Reading::Unable
        } else if nodes().all(survives) {
            Reading::Safe
        } else {
            Reading::AtRisk
        };
        (user, reading)
    });
    judged.collect()
}

#[cfg(test)]
mod tests {
    use super::super::fault::Fault;
    use super::super::health::Lack;
    use super::super::sample::{self, APART, SPREAD};
    use super::Reading::*;
    use super::*;

    #[test]
    fn a_user_is_judged_by_its_own_nodes_and_shares() {
        let state = sample::stored(&sample::state(APART), "alice");
        let judge = |down: &[&str], lacking: &[&str]| {
            let mut health = Health::default();
            down.iter()
                .for_each(|node| health.note_down(node, &Fault::timeout()));
            lacking
                .iter()
                .for_each(|node| health.note_missed(node, state.placements[0].id(), Lack::Gone));
            let all = of_users(&state, &health);
            [all["alice"], all["bob"]]
        };
        assert_eq!(judge(&[], &[]), [Safe, Safe]);
        assert_eq!(judge(&["n1"], &[]), [AtRisk, Safe]);
        assert_eq!(judge(&[], &["n1"]), [AtRisk, Safe]);
        assert_eq!(judge(&["n1", "n5"], &["n1"]), [AtRisk, AtRisk]);
        assert_eq!(judge(&["n1"], &["n2"]), [Unable, Safe]);
        assert_eq!(judge(&["n5", "n6"], &[]), [Safe, Unable]);
    }

    #[test]
    fn a_site_is_one_fault() {
        let (state, mut health) = (
            sample::stored(&sample::state(SPREAD), "alice"),
            Health::default(),
        );
        assert_eq!(of_users(&state, &health)["alice"], Safe);
        for (node, expected) in [("a1", AtRisk), ("a2", AtRisk), ("b1", Unable)] {
            health.note_down(node, &Fault::timeout());
            assert_eq!(of_users(&state, &health)["alice"], expected, "{node}");
        }
    }
}
