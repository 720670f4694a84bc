//! What is lost of a placement. That is only what no node's return could bring back.

use super::health::{Health, Lack};
use super::history::History;
use super::names::Names;
use super::placed::Placed;
use dmuss_proto::format::index::Entry;
use dmuss_proto::format::{PlacementId, records::Listing};
use dmuss_proto::v1::Section;
use std::collections::HashSet;

/// The verdict on one placement, at one moment.
#[derive(Debug, Default)]
pub struct Loss {
    /// Each value's user, as a position in the layout, and its offset.
    pub values: HashSet<(usize, u64)>,
    /// The users whose index is lost, and with it the names of their secrets.
    pub indexes: HashSet<usize>,
    /// For an admin, as USER/NAME.
    pub names: Vec<String>,
}

impl Loss {
    pub fn add_index(&mut self, tenant: usize, user: &str) {
        self.indexes.insert(tenant);
        self.names.push(nameless(user));
    }

    pub fn add_value(&mut self, tenant: usize, user: &str, entry: &Entry, names: &Names) {
        self.values.insert((tenant, entry.offset));
        self.names.push(match names.head(user, &entry.name) {
            Some(head) if head.version == entry.version => format!("{user}/{}", entry.name),
            _ => format!("{user}/{} (version {})", entry.name, entry.version),
        });
    }
}

/// What the nodes show of one placement. A verdict on it holds only while this stays the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    id: PlacementId,
    /// Each node, whether it shows a file if it answers, and whether that is damaged.
    nodes: Vec<(String, Option<bool>, bool)>,
}

impl Sighting {
    pub fn new<'a>(
        id: PlacementId,
        nodes: impl IntoIterator<Item = &'a str>,
        health: &Health,
    ) -> Self {
        let sight = |node: &str| {
            let shows = health
                .report(node)
                .map(|report| report.shares.contains(&id));
            (
                node.into(),
                shows,
                health.lack(node, id) == Some(Lack::Damaged),
            )
        };
        Self {
            id,
            nodes: nodes.into_iter().map(sight).collect(),
        }
    }

    pub fn still_holds(&self, health: &Health) -> bool {
        *self
            == Self::new(
                self.id,
                self.nodes.iter().map(|node| node.0.as_str()),
                health,
            )
    }
}

fn nameless(user: &str) -> String {
    format!("{user}/* (some secrets, whose names are lost too)")
}

/// The nodes that may have a share of a placement whose layout is not known.
pub fn may_hold<'a>(listing: &'a Listing, history: &'a History) -> Vec<&'a str> {
    let nodes = match listing.nodes.is_empty() {
        true => Vec::from_iter(listing.users.iter().flat_map(|user| history.nodes_of(user))),
        false => Vec::from_iter(&listing.nodes),
    };
    nodes.into_iter().map(String::as_str).collect()
}

/// What is lost with a placement whose layout no node gives. Nothing is, while a node that may
/// hold it is out of reach.
pub fn of_unread(listing: &Listing, may_hold: &[&str], health: &Health) -> Vec<String> {
    match may_hold.iter().all(|node| health.is_admitted(node)) {
        true => listing.users.iter().map(|user| nameless(user)).collect(),
        false => Vec::new(),
    }
}

/// Whether a node may yet supply its share. What a node lacked before it went away says nothing
/// of what it returns with.
pub fn may_supply(health: &Health, node: &str, id: PlacementId) -> bool {
    !health.is_admitted(node) || !health.lacks_wholly(node, id)
}

/// Splits a user's values into those that these nodes cannot determine, and the rest.
pub fn undecodable(
    placed: &Placed,
    tenant: usize,
    values: Vec<Entry>,
    has_share: impl Fn(&str) -> bool,
) -> (Vec<Entry>, Vec<Entry>) {
    // The key is in the index.
    if placed.layout.enciphered
        && !placed
            .undecodable(tenant, Section::Index, &has_share)
            .is_empty()
    {
        return (values, Vec::new());
    }
    let holes = placed.undecodable(tenant, Section::Payload, has_share);
    let in_hole = |entry: &Entry| {
        holes
            .iter()
            .any(|hole| hole.start < entry.range().end && entry.offset < hole.end)
    };
    values.into_iter().partition(in_hole)
}

#[cfg(test)]
mod tests {
    use super::super::fault::Fault;
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn a_verdict_lapses_when_a_node_shows_a_share_without_ever_going_down() {
        let empty = sample::state(APART);
        let state = sample::stored(&empty, "alice");
        let mut health = sample::health(&[], &[("n1", &empty), ("n2 n3 n4", &state)]);
        let sighting = Sighting::new(state.placements[0].id(), ["n1", "n2"], &health);
        assert!(sighting.still_holds(&health));
        let (now, mounted) = (
            health.tick(),
            sample::reports(&[("n1", &state)]).remove("n1").unwrap(),
        );
        health.note_report("n1", now, mounted, 1);
        assert!(!sighting.still_holds(&health));
    }

    #[test]
    fn nothing_is_lost_that_a_silent_node_could_bring_back() {
        let empty = sample::state(APART);
        let state = sample::stored(&empty, "alice");
        let (placed, listing) = (&state.placements[0], &state.commit.placements[0]);
        let mut health = sample::health(&[], &[("n1 n2 n3 n4", &state)]);
        let lost = |health: &Health| {
            let values = placed
                .tenants()
                .flat_map(|tenant| tenant.2.to_vec())
                .collect();
            let values = undecodable(placed, 0, values, |node| {
                may_supply(health, node, placed.id())
            })
            .0;
            (
                values.len(),
                of_unread(listing, &["n1", "n2"], health).len(),
            )
        };
        for node in ["n1", "n2"] {
            sample::note_gone(&mut health, node, placed.id());
        }
        assert_eq!(lost(&health), (1, 1));
        health.note_down("n2", &Fault::timeout());
        assert_eq!(lost(&health), (0, 0));
    }

    #[test]
    fn an_unread_placement_is_awaited_from_just_the_nodes_that_were_given_it() {
        let partial = sample::LOPSIDED;
        let borrowing = "alice: n1 n2 n3, bob: n4 n5 n6; lost_nodes = 2";
        for (sketch, count) in [(partial, 3), (borrowing, 4)] {
            let state = sample::stored(&sample::state(sketch), "alice");
            let history = state.history();
            let awaited = may_hold(&state.commit.placements[0], &history);
            assert_eq!(awaited, state.placements[0].layout.nodes);
            assert_eq!(awaited.len(), count);
        }
    }
}
