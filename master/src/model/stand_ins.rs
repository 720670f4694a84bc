//! Data folders that may only stand in for volumes that are not mounted.
//!
//! The master cannot tell such a folder from a new disk or a restored one, and fills them all. If more
//! of them come at one time than may be lost, all that is written to them can vanish when the volumes
//! return. No old share is then erased on their strength, until an admin says that they will stay.

use super::health::Health;
use super::state::{Space, State, Step};
use dmuss_proto::v1::Grant;
use std::collections::BTreeSet;

/// The nodes that have shown an empty or an older folder since the cluster was last whole.
pub type StandIns = BTreeSet<String>;

/// Whether a user could lose what is written now, were all these folders discarded. It could not if
/// they are no more than may be lost, or if it reads without them, as it does without a site.
pub fn endanger(stand_ins: &StandIns, state: &State, grant: &Grant) -> bool {
    let own = grant.nodes.iter().filter(|node| stand_ins.contains(*node));
    stand_ins.len() > state.rules.planner.policy().lost_nodes
        && !state.roster.tolerance().allows(own.map(String::as_str))
}

pub fn endanger_anyone(stand_ins: &StandIns, state: &State) -> bool {
    !stand_ins.is_empty()
        && state
            .roster
            .users
            .iter()
            .any(|grant| endanger(stand_ins, state, grant))
}

/// Once the cluster is whole, folders that endanger nobody count as disks that were replaced. Gives
/// the step that records the rest for later masters, unless `state` already does.
pub fn review(health: &mut Health, state: &State) -> Option<Step> {
    let nodes = || state.roster.addresses().map(|(node, _)| node);
    health
        .stand_ins
        .retain(|known| nodes().any(|node| node == known));
    if !health.stand_ins.is_empty()
        && nodes().all(|node| health.is_whole(node))
        && !endanger_anyone(&health.stand_ins, state)
    {
        health.stand_ins.clear();
    }
    (health.stand_ins != state.commit.provenance.stand_ins).then(|| Step {
        stand_ins: Some(health.stand_ins.clone()),
        space: Space::Reserve,
        ..Step::default()
    })
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, ALL, APART};
    use super::super::{fault::Fault, health::Stock};
    use super::*;

    /// After events such as "away n1", "new n1" for another folder, "full n1" and "restart master".
    fn is_dangerous(events: &str) -> bool {
        let mut state = sample::stored(&sample::state(APART), "alice");
        let mut health = sample::health(&[], &[(ALL, &state)]);
        for (event, node) in events
            .split(", ")
            .map(|event| event.split_once(' ').unwrap())
        {
            let now = health.tick();
            match event {
                "away" => health.note_down(node, &Fault::timeout()),
                "new" => health.note_gone_back(node),
                "full" => {
                    health.note_roster(node, state.roster.stamp());
                    health.note_stock(node, now, Stock::default());
                }
                _ => health.stand_ins = Health::new(&sample::restarted(&state, 2)).stand_ins,
            }
            if let Some(step) = review(&mut health, &state) {
                state = sample::after(&state, &step);
            }
        }
        endanger_anyone(&health.stand_ins, &state)
    }

    #[test]
    fn folders_count_together_until_the_cluster_has_been_whole() {
        for (events, expected) in [
            ("new n1, new n2, full n1, full n2", true),
            (
                "away n2, new n1, full n1, restart master, new n2, full n2",
                true,
            ),
            ("new n1, new n2, full n1, full n2, new n1, full n1", true),
            ("new n1, full n1, away n2, new n2", false),
            ("away n1, away n2, full n1, full n2", false),
            ("new n1, new n5, full n1, full n5, new n2", false),
        ] {
            assert_eq!(is_dangerous(events), expected, "{events}");
        }
    }

    #[test]
    fn the_folders_of_one_site_endanger_nobody() {
        let state = sample::state(sample::SPREAD);
        for (empty, expected) in [("a1 a2", false), ("a1 b1", true), ("a1 a2 b1", true)] {
            let empty = empty.split(' ').map(Into::into).collect();
            assert_eq!(endanger_anyone(&empty, &state), expected, "{empty:?}");
        }
    }
}
