//! Data folders that may only stand in for volumes that are not mounted.
//!
//! The master cannot tell such a folder from a new disk, and fills both. If more of them come at one
//! time than may be lost, all that is written to them can vanish when the volumes return. They are
//! then *suspects*, and no old share is erased on their strength.

use super::health::Tick;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct StandIns {
    /// Since when each node has not answered.
    away: BTreeMap<String, Tick>,
    /// The folders that came empty, and when each was full again.
    refilled: BTreeMap<String, Option<Tick>>,
    suspects: BTreeSet<String>,
}

impl StandIns {
    /// With the suspects that a commit names.
    pub fn new(suspects: BTreeSet<String>) -> Self {
        Self {
            suspects,
            ..Self::default()
        }
    }

    pub fn suspects(&self) -> &BTreeSet<String> {
        &self.suspects
    }

    pub fn note_away(&mut self, node: &str, now: Tick) {
        self.away.entry(node.into()).or_insert(now);
    }

    /// It answers, and has all its shares.
    pub fn note_full(&mut self, node: &str, now: Tick) {
        self.away.remove(node);
        if let Some(full_at) = self.refilled.get_mut(node) {
            full_at.get_or_insert(now);
        }
    }

    /// It has an older folder again, so its volume is back.
    pub fn note_mounted(&mut self, node: &str) {
        self.refilled.remove(node);
        self.suspects.remove(node);
    }

    /// `empty` are the nodes that lack their shares now, and `members` all that are in the cluster.
    pub fn judge(
        &mut self,
        empty: &[&str],
        members: &BTreeSet<&str>,
        lost_nodes: usize,
        now: Tick,
    ) {
        self.refilled
            .retain(|node, _| members.contains(node.as_str()));
        self.suspects.retain(|node| members.contains(node.as_str()));
        self.refilled
            .extend(empty.iter().map(|&node| (node.into(), None)));
        let left_at = |node: &&str| self.away.get(*node).copied().unwrap_or(now);
        if let Some(since) = empty.iter().map(left_at).min() {
            let overlapping = (self.refilled.iter())
                .filter(|(_, full_at)| full_at.is_none_or(|full_at| full_at > since));
            self.suspects
                .extend(overlapping.map(|(node, _)| node.clone()));
        }
        if self.suspects.len() <= lost_nodes {
            self.suspects.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::health::Health;
    use super::*;

    /// After events such as "away n1", "empty n1" and "full n1", where one node may be lost.
    fn suspects(events: &str) -> String {
        let (mut clock, mut stand_ins) = (Health::default(), StandIns::default());
        let members = ["n1", "n2", "n3"].into();
        for (event, node) in events
            .split(", ")
            .map(|event| event.split_once(' ').unwrap())
        {
            match event {
                "away" => stand_ins.note_away(node, clock.tick()),
                "full" => stand_ins.note_full(node, clock.tick()),
                "mounted" => stand_ins.note_mounted(node),
                _ => stand_ins.judge(&[node], &members, 1, clock.tick()),
            }
            stand_ins.judge(&[], &members, 1, clock.tick());
        }
        Vec::from_iter(stand_ins.suspects).join(" ")
    }

    #[test]
    fn folders_are_suspect_only_if_too_many_were_missing_at_one_time() {
        for (events, expected) in [
            ("empty n1, empty n2, full n1, full n2", "n1 n2"),
            ("away n2, empty n1, full n1, empty n2", "n1 n2"),
            ("empty n1, full n1, away n2, empty n2", ""),
            ("away n3, empty n1, full n1, empty n2", ""),
            ("away n2, full n2, empty n1, full n1, empty n2", ""),
            ("empty n1, empty n2, full n1, full n2, empty n3", "n1 n2 n3"),
            ("empty n1, empty n2, mounted n1", ""),
        ] {
            assert_eq!(suspects(events), expected, "{events}");
        }
    }
}
