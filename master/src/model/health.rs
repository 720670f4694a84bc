//! What the master knows of each node.

use super::fault::{Failures, Fault};
use super::placed::Placed;
use dmuss_proto::format::PlacementId;
use dmuss_proto::v1::Stamp;
use std::collections::{BTreeMap, HashMap};

#[derive(Default)]
pub struct Health {
    nodes: BTreeMap<String, NodeHealth>,
    /// The secrets of each placement that cannot be rebuilt, as USER/NAME.
    pub lost: HashMap<PlacementId, Vec<String>>,
    last_tick: Tick,
}

/// Orders what the master asks and learns, so that a slow answer never replaces a newer one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(u64);

#[derive(Clone, Default)]
pub struct NodeHealth {
    /// Why it did not answer, or failed.
    pub down: Option<Fault>,
    /// Why its last repair failed.
    pub unrepaired: Option<String>,
    pub stock: Stock,
    roster: Option<Stamp>,
    /// When `stock` was asked for.
    seen_at: Tick,
}

/// What a node was found to hold.
#[derive(Clone, Debug, Default)]
pub struct Stock {
    pub stored_bytes: u64,
    /// The live placements of which it has no sound share.
    pub missing: HashMap<PlacementId, Lack>,
    /// Shares that the master does not know, and keeps.
    pub unknown: u64,
    pub certificate_expires_at: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    Gone,
    /// A file is left, and most of its chunks may be good.
    Damaged,
}

impl Health {
    pub fn tick(&mut self) -> Tick {
        self.last_tick.0 += 1;
        self.last_tick
    }

    pub fn get(&self, node: &str) -> Option<&NodeHealth> {
        self.nodes.get(node)
    }

    fn node(&mut self, name: &str) -> &mut NodeHealth {
        self.nodes.entry(name.into()).or_default()
    }

    pub fn is_down(&self, node: &str) -> bool {
        self.get(node).is_some_and(|node| node.down.is_some())
    }

    pub fn unknown_shares(&self, node: &str) -> u64 {
        self.get(node).map_or(0, |node| node.stock.unknown)
    }

    pub fn lack(&self, node: &str, id: PlacementId) -> Option<Lack> {
        self.get(node)?.stock.missing.get(&id).copied()
    }

    /// The nodes that are up and lack their share of a placement, as positions in its layout.
    pub fn lacking(&self, placed: &Placed) -> Vec<usize> {
        let lacks = |node: &str| !self.is_down(node) && self.lack(node, placed.id()).is_some();
        let nodes = &placed.layout.nodes;
        (0..nodes.len()).filter(|&at| lacks(&nodes[at])).collect()
    }

    pub fn roster_of(&self, node: &str) -> Option<Stamp> {
        self.get(node)?.roster
    }

    /// Why no share may go to this node now. One with an old roster might serve the wrong user.
    pub fn obstacle(&self, node: &str, roster: Stamp) -> Option<Fault> {
        let down = self.get(node).and_then(|node| node.down.clone());
        let behind = self.roster_of(node) < Some(roster);
        down.or_else(|| behind.then(|| Fault::unwell("has not caught up yet")))
    }

    pub fn note_roster(&mut self, node: &str, roster: Stamp) {
        let node = self.node(node);
        node.roster = node.roster.max(Some(roster));
    }

    pub fn note_rebuilt(&mut self, node: &str, id: PlacementId) {
        let now = self.tick();
        let node = self.node(node);
        node.stock.missing.remove(&id);
        // A probe that is under way may not have seen it yet.
        node.seen_at = now;
    }

    /// Replaces the verdict on one placement.
    pub fn note_lost(&mut self, id: PlacementId, names: Vec<String>) {
        let count = names.len();
        if count == 0 {
            self.lost.remove(&id);
        } else if self.lost.insert(id, names).is_none() {
            tracing::error!("{count} secrets cannot be rebuilt; `dmuss status` names them");
        }
    }

    pub fn note_unrepaired(&mut self, node: &str, cause: String) {
        self.node(node).unrepaired = Some(cause);
    }

    /// Later writes skip these nodes until a probe finds them well. A full one may take a delete.
    pub fn note_failures(&mut self, failures: &Failures) {
        for (name, fault) in failures {
            if !matches!(fault, Fault::Disk(_)) {
                self.note_down(name, fault);
            }
        }
    }

    pub fn note_down(&mut self, name: &str, fault: &Fault) {
        let node = self.node(name);
        // It may come back from an old copy of its disk.
        node.roster = None;
        if node.down.replace(fault.clone()).is_none() {
            tracing::warn!("node {name} is down: {fault}");
        }
    }

    pub fn note_stock(&mut self, name: &str, asked_at: Tick, stock: Stock) {
        let node = self.node(name);
        if node.down.take().is_some() {
            tracing::info!("node {name} is up");
        }
        if asked_at > node.seen_at {
            node.unrepaired.take_if(|_| stock.missing.is_empty());
            (node.seen_at, node.stock) = (asked_at, stock);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::stamp;
    use super::*;

    #[test]
    fn a_slow_probe_does_not_undo_a_repair() {
        let (mut health, id) = (Health::default(), PlacementId::fresh(1));
        let lacking = || Stock {
            missing: [(id, Lack::Gone)].into(),
            ..Stock::default()
        };
        let (first, second) = (health.tick(), health.tick());
        health.note_stock("n1", first, lacking());
        assert_eq!(health.lack("n1", id), Some(Lack::Gone));
        health.note_rebuilt("n1", id);
        health.note_stock("n1", second, lacking());
        assert_eq!(health.lack("n1", id), None);
    }

    #[test]
    fn a_node_takes_shares_only_while_it_is_up_with_the_roster_in_force() {
        let (mut health, roster) = (Health::default(), stamp(1, 5));
        health.note_roster("n1", stamp(1, 4));
        assert!(health.obstacle("n1", roster).is_some());
        health.note_roster("n1", roster);
        health.note_failures(&[("n1".into(), Fault::Disk("is full".into()))].into());
        assert!(health.obstacle("n1", roster).is_none());
        health.note_failures(&[("n1".into(), Fault::timeout())].into());
        let asked_at = health.tick();
        health.note_stock("n1", asked_at, Stock::default());
        assert!(
            health.obstacle("n1", roster).is_some(),
            "it may be an old copy"
        );
    }
}
