//! The cluster in figures. `dmuss status` and the metrics are both made from these.

use super::health::{Health, Lack, NodeHealth};
use super::names::Names;
use super::placed::Index;
use super::state::State;
use super::{choice, clock, stand_ins};
use dmuss_proto::v1::{Phase, UserStatus};
use std::collections::{HashMap, HashSet};

/// What each user has stored. It takes a walk over every secret.
pub fn usage(state: &State, names: &Names) -> Vec<UserStatus> {
    let mut bytes = HashMap::<&str, u64>::new();
    for (_, user, entries) in state.placements.iter().flat_map(|placed| placed.tenants()) {
        let live = entries.iter().filter(|entry| names.is_live(user, entry));
        *bytes.entry(user).or_default() += live.map(|entry| entry.size).sum::<u64>();
    }
    let status = |user: &String| UserStatus {
        name: user.clone(),
        reading: String::new(),
        secrets: names.heads(user).filter(|head| !head.deleted).count() as u64,
        bytes: bytes.get(user.as_str()).copied().unwrap_or(0),
    };
    state
        .rules
        .planner
        .access()
        .users()
        .iter()
        .map(status)
        .collect()
}

/// The least that the fullest node could hold for this usage.
pub fn bound_bytes(state: &State, usage: &[UserStatus]) -> f64 {
    let sizes: Vec<_> = usage.iter().map(|user| user.bytes).collect();
    state.rules.planner.quick_bound(&sizes)
}

/// The same for a scheme that also survives the policy's faults, and why. `None` if nothing is stored.
pub fn fault_bound(state: &State, usage: &[UserStatus]) -> Option<(f64, String)> {
    let planner = &state.rules.planner;
    let bound = planner.fault_bound(&Vec::from_iter(usage.iter().map(|user| user.bytes)))?;
    Some((bound.bytes(), dmuss_report::bound_in_words(planner, &bound)))
}

#[derive(Default)]
pub struct Summary {
    /// In the order of the roster.
    pub nodes: Vec<NodeSummary>,
    pub placements: u64,
    /// Those with a share that is missing or out of reach, or with an index that is lost.
    pub degraded_placements: u64,
    /// The secrets that cannot be rebuilt, as USER/NAME.
    pub lost: Vec<String>,
    pub applying: bool,
    /// A write under way goes without a node, which may have come back since.
    pub is_writing_thin: bool,
}

pub struct NodeSummary {
    pub name: String,
    pub address: String,
    pub health: NodeHealth,
    /// Shares that it should serve and does not.
    pub missing_shares: u64,
}

impl Summary {
    pub fn new(state: &State, health: &Health) -> Self {
        let unindexed = state
            .placements
            .iter()
            .filter(|placed| placed.has(&Index::Unknown));
        let mut degraded: HashSet<_> = unindexed.map(|placed| placed.id()).collect();
        degraded.extend(state.unread().map(|listing| listing.id));
        let mut nodes = Vec::new();
        for (name, address) in state.roster.addresses() {
            let held = state
                .placements
                .iter()
                .filter(|placed| placed.layout.node(name).is_some());
            let missing: Vec<_> = (held.map(|placed| placed.id()))
                .filter(|&id| health.is_down(name) || health.lack(name, id).is_some())
                .collect();
            nodes.push(NodeSummary {
                name: name.into(),
                address: address.into(),
                health: health.get(name).cloned().unwrap_or_default(),
                missing_shares: missing.len() as u64,
            });
            degraded.extend(missing);
        }
        let lost = degraded.iter().filter_map(|id| health.lost.get(id));
        Self {
            nodes,
            placements: state.commit.placements.len() as u64,
            degraded_placements: degraded.len() as u64,
            lost: lost.flatten().cloned().collect(),
            applying: state.rules.phase != Phase::Settled,
            is_writing_thin: state
                .roster
                .addresses()
                .filter_map(|(node, _)| health.get(node))
                .any(|node| {
                    (node.stock.missing.iter())
                        .any(|(&id, &lack)| lack == Lack::NeverSent && !state.commit.lists(id))
                }),
        }
    }

    pub fn repair_backlog(&self) -> u64 {
        self.nodes.iter().map(|node| node.missing_shares).sum()
    }

    pub fn is_healthy(&self) -> bool {
        self.degraded_placements == 0
            && !self.applying
            && !self.is_writing_thin
            && self.nodes.iter().all(|node| node.health.down.is_none())
    }
}

/// One line for each host whose clock is off.
pub fn clock_warnings(state: &State, health: &Health) -> Vec<String> {
    let correction = health.clock_correction().unwrap_or(0);
    let node = |(name, _): (&str, _)| {
        clock::warning(
            &format_args!("node {name}"),
            health.get(name)?.clock_offset?,
            correction,
        )
    };
    let master = clock::warning(&"the master", 0, correction);
    master
        .into_iter()
        .chain(state.roster.addresses().filter_map(node))
        .collect()
}

/// What each side holds, if there is more than one history.
pub fn history_warnings(state: &State, health: &Health) -> Vec<String> {
    let histories = choice::histories(state, health);
    let advice = match choice::is_disputed(state, health) {
        true => {
            "the nodes hold histories that disagree, and nothing of them is erased; `dmuss keep-history ID` chooses one"
        }
        false => {
            "a history was set aside; `dmuss keep-history ID` brings it back, and `dmuss repair --erase-unknown` erases it"
        }
    };
    let sides = histories.iter().map(|side| {
        let place = match &side.nodes[..] {
            [] if side.id != choice::CURRENT => "is set aside".into(),
            [] => "is on no node that answers".into(),
            nodes => format!("is on {}", nodes.join(", ")),
        };
        let users = if side.users.is_empty() {
            "any user".into()
        } else {
            side.users.join(", ")
        };
        format!(
            "history {} {place}, and has {} placements for {users}",
            side.id, side.placements
        )
    });
    (!histories.is_empty())
        .then(|| advice.into())
        .into_iter()
        .chain(sides)
        .collect()
}

/// A warning if placements were made without nodes that are still down.
pub fn thin_warning(state: &State, health: &Health) -> Option<String> {
    let missed = |node: &&str| {
        // A placement that went around the node has no share for it, and is whole.
        let mut held =
            (state.placements.iter()).filter(|placed| placed.layout.node(node).is_some());
        health.is_down(node) && held.any(|placed| health.lacks_wholly(node, placed.id()))
    };
    let nodes: Vec<_> = state
        .roster
        .addresses()
        .map(|(node, _)| node)
        .filter(missed)
        .collect();
    (!nodes.is_empty()).then(|| {
        format!("what was rewritten has no share on {}, and survives fewer lost disks until that is repaired", nodes.join(", "))
    })
}

/// Why old shares stay, if that is for the sake of volumes that may return.
pub fn stand_in_warning(state: &State, health: &Health) -> Option<String> {
    stand_ins::endanger_anyone(&health.stand_ins, state).then(|| {
        format!(
            "{} came with empty or older data folders, so old shares are kept in case other volumes return; \
             once each has the folder that it will keep, run `dmuss repair --erase-unknown`",
            Vec::from_iter(health.stand_ins.iter().map(String::as_str)).join(", ")
        )
    })
}

/// One line for each node that keeps shares which the master does not know.
pub fn unknown_share_warnings(state: &State, health: &Health) -> Vec<String> {
    let warning = |(node, _)| {
        let count = health.unknown_shares(node);
        (count > 0).then(|| {
            format!(
                "node {node} keeps {count} shares that the catalog does not know; `dmuss repair --erase-unknown` erases them"
            )
        })
    };
    state.roster.addresses().filter_map(warning).collect()
}

#[cfg(test)]
mod tests {
    use super::super::fault::Fault;
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn a_node_that_is_down_degrades_only_its_own_placements() {
        let mut state = sample::state(APART);
        for user in ["alice", "alice", "bob"] {
            state = sample::after(&state, &sample::put(&state, user, "a"));
        }
        let mut health = Health::default();
        assert!(Summary::new(&state, &health).is_healthy());
        health.note_down("n1", &Fault::timeout());
        let summary = Summary::new(&state, &health);
        assert!(!summary.is_healthy());
        assert_eq!(
            (summary.degraded_placements, summary.repair_backlog()),
            (2, 2)
        );
        let alice = &usage(&state, &Names::of(&state))[0];
        assert_eq!((alice.secrets, alice.bytes), (1, 20));
    }
}
