//! What the master knows of each node.

use super::clock;
use super::fault::{Failures, Fault};
use super::history::{History, Report, Reports, Scope};
use super::placed::Placed;
use super::stand_ins::StandIns;
use super::state::State;
use dmuss_proto::certificate::Lifetime;
use dmuss_proto::format::PlacementId;
use dmuss_proto::v1::Stamp;
use std::collections::{BTreeMap, HashMap};
use std::fmt;

#[derive(Default)]
pub struct Health {
    nodes: BTreeMap<String, NodeHealth>,
    /// The secrets of each placement that cannot be rebuilt, as USER/NAME.
    pub lost: HashMap<PlacementId, Vec<String>>,
    /// Counts the times that a node or a share came back, after which repairs are tried again.
    pub returns: u64,
    /// The node whose changes have ended this epoch.
    pub news_from: Option<String>,
    pub stand_ins: StandIns,
    last_tick: Tick,
}

/// Orders what the master asks and learns, so that a slow answer never replaces a newer one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(u64);

#[derive(Clone, Default)]
pub struct NodeHealth {
    /// Why it did not answer, failed, or is held.
    pub down: Option<Fault>,
    /// Why its last repair failed.
    pub unrepaired: Option<String>,
    pub stock: Stock,
    pub certificate: Option<Lifetime>,
    /// It knows of key changes, and of more revocations than serial numbers.
    pub follows_keys: bool,
    /// The newest format version of a share that it has said it knows.
    pub share_format: Option<u32>,
    /// Its commit is signed with a retired key, so it reports none.
    pub has_retired_commit: bool,
    /// How far its clock is ahead of the master's, in milliseconds.
    pub clock_offset: Option<i64>,
    /// Whether it has shown a commit of an earlier master, once it has answered at all.
    pub came_with_history: Option<bool>,
    hold: Option<Hold>,
    /// What it showed when it was last held.
    held_history: Option<History>,
    /// Its last answer, unless it has been silent since.
    answer: Option<Answer>,
    /// The roster that it has, once it has been admitted and until it fails.
    roster: Option<Stamp>,
    /// It has shown another folder since `stock` was taken.
    is_exchanged: bool,
    /// When `stock` was asked for.
    seen_at: Tick,
}

#[derive(Clone)]
struct Answer {
    report: Report,
    asked_at: Tick,
    /// When it first showed this commit.
    since: Tick,
}

/// Why a node that answers is left as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hold {
    /// It has changes that the master's history does not know.
    Rival(Scope),
    /// It has an older state, which may be the only whole one.
    Older(Scope),
    /// Too few of this user's nodes have answered since the catalog was lost.
    Unsure(String),
    /// It is from before the signing key was replaced, and the others cannot stand in for it.
    Retired,
}

/// What a node was found to hold.
#[derive(Clone, Debug, Default)]
pub struct Stock {
    pub stored_bytes: u64,
    /// The live placements of which it has no sound share.
    pub missing: HashMap<PlacementId, Lack>,
    /// Shares that are set aside, or that the master does not know.
    pub unknown: u64,
    /// Old shares that may not be erased yet.
    pub spared: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    Gone,
    /// The node was down or refused it when the placement was made, so no disk has held this share.
    NeverSent,
    /// A file is left, and most of its chunks may be good.
    Damaged,
}

impl NodeHealth {
    /// It may be held all the same.
    pub fn answers(&self) -> bool {
        matches!(self.down, None | Some(Fault::Held(_)))
    }
}

impl fmt::Display for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let choose = "`dmuss status` shows both sides, and `dmuss keep-history` chooses";
        match self {
            Self::Rival(_) => write!(f, "holds another history than the master; {choose}"),
            Self::Older(_) => write!(
                f,
                "holds an older history, and too few nodes bear out the newer; start them, or else {choose}"
            ),
            Self::Retired => f.write_str(
                "holds data from before the signing key was replaced, and too few nodes have the newer; start them, \
                 or else read its folder with `dmuss recover --master-key OLD` and give it an empty one",
            ),
            Self::Unsure(user) => write!(
                f,
                "is left as it is, as the catalog was lost and {user}'s other nodes may know more; start them (an empty data folder will do)"
            ),
        }
    }
}

/// What is known.
impl Health {
    /// As an epoch begins.
    pub fn new(state: &State) -> Self {
        Self {
            stand_ins: state.commit.provenance.stand_ins.clone(),
            ..Self::default()
        }
    }

    pub fn get(&self, node: &str) -> Option<&NodeHealth> {
        self.nodes.get(node)
    }

    pub fn is_down(&self, node: &str) -> bool {
        self.get(node).is_some_and(|node| node.down.is_some())
    }

    /// Whether more than half of these nodes say that another master has replaced this one.
    pub fn is_fenced_by_most<'a>(&self, nodes: impl Iterator<Item = &'a str>) -> bool {
        let says_so = |node: &&str| {
            self.get(node)
                .is_some_and(|node| matches!(node.down, Some(Fault::Fenced(_))))
        };
        let (fencing, others): (Vec<_>, Vec<_>) = nodes.partition(says_so);
        fencing.len() > others.len()
    }

    /// Whether it has the master's history, and has not failed since.
    pub fn is_admitted(&self, node: &str) -> bool {
        self.roster_of(node).is_some()
    }

    /// Whether it has been admitted at any time in this epoch.
    pub fn was_admitted(&self, node: &str) -> bool {
        self.get(node)
            .is_some_and(|node| node.seen_at > Tick::default())
    }

    pub fn hold(&self, node: &str) -> Option<&Hold> {
        self.get(node)?.hold.as_ref()
    }

    /// The history for which a node is held, even if it has fallen silent since.
    pub fn held_history(&self, node: &str) -> Option<&History> {
        self.get(node)?.held_history.as_ref()
    }

    pub fn report(&self, node: &str) -> Option<&Report> {
        Some(&self.get(node)?.answer.as_ref()?.report)
    }

    /// A node's report, if it was asked for no sooner than `other` first showed its commit.
    pub fn report_since(&self, node: &str, other: &str) -> Option<&Report> {
        let (answer, since) = (
            self.get(node)?.answer.as_ref()?,
            self.get(other)?.answer.as_ref()?.since,
        );
        (answer.asked_at >= since).then_some(&answer.report)
    }

    pub fn reports(&self) -> Reports {
        let report = |node: &String| Some((node.clone(), self.report(node)?.clone()));
        self.nodes.keys().filter_map(report).collect()
    }

    pub fn history_of(&self, node: &str) -> Option<&History> {
        self.report(node)?.history.as_ref()
    }

    pub fn unknown_shares(&self, node: &str) -> u64 {
        self.get(node).map_or(0, |node| node.stock.unknown)
    }

    pub fn spared_shares(&self, node: &str) -> u64 {
        self.get(node).map_or(0, |node| node.stock.spared)
    }

    pub fn lack(&self, node: &str, id: PlacementId) -> Option<Lack> {
        self.get(node)?.stock.missing.get(&id).copied()
    }

    pub fn lacks_wholly(&self, node: &str, id: PlacementId) -> bool {
        matches!(self.lack(node, id), Some(Lack::Gone | Lack::NeverSent))
    }

    /// Whether a node answers, and has shown a file of this placement.
    pub fn shows(&self, node: &str, id: PlacementId) -> bool {
        self.report(node)
            .is_some_and(|report| report.shares.contains(&id))
    }

    /// Whether a node of a live placement is known to serve a sound share of it.
    pub fn has_share(&self, node: &str, id: PlacementId) -> bool {
        let is_as_known = self
            .get(node)
            .is_some_and(|node| node.down.is_none() && !node.is_exchanged);
        is_as_known && self.was_admitted(node) && self.lack(node, id).is_none()
    }

    /// Whether a node is known to serve all its shares.
    pub fn is_whole(&self, node: &str) -> bool {
        let is_whole = |node: &NodeHealth| {
            node.down.is_none() && !node.is_exchanged && node.stock.missing.is_empty()
        };
        self.was_admitted(node) && self.get(node).is_some_and(is_whole)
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

    /// What to add to the master's clock, unless no node has told its own.
    pub fn clock_correction(&self) -> Option<i64> {
        let mut offsets = self
            .nodes
            .values()
            .filter_map(|node| node.clock_offset)
            .peekable();
        offsets.peek().is_some().then(|| clock::correction(offsets))
    }
}

/// What is learnt.
impl Health {
    pub fn tick(&mut self) -> Tick {
        self.last_tick.0 += 1;
        self.last_tick
    }

    pub fn node(&mut self, name: &str) -> &mut NodeHealth {
        self.nodes.entry(name.into()).or_default()
    }

    /// The node shows an older commit than it has stored, or none. It may have restarted on another
    /// folder between two probes, and then nothing that is known of it still holds.
    pub fn note_gone_back(&mut self, node: &str) {
        self.stand_ins.insert(node.into());
        let node = self.node(node);
        (node.roster, node.is_exchanged) = (None, true);
    }

    /// `epoch` is the master's own.
    pub fn note_report(&mut self, name: &str, asked_at: Tick, report: Report, epoch: u64) {
        let stamp = |report: &Report| report.history.as_ref().map(|history| history.commit.stamp);
        let node = self.node(name);
        *node.came_with_history.get_or_insert(false) |=
            stamp(&report).is_some_and(|stamp| stamp.epoch != epoch);
        let since = match &node.answer {
            Some(last) if last.asked_at > asked_at => return,
            Some(last) if stamp(&last.report) == stamp(&report) => last.since,
            _ => asked_at,
        };
        node.answer = Some(Answer {
            report,
            asked_at,
            since,
        });
    }

    pub fn note_hold(&mut self, name: &str, hold: Hold) -> Fault {
        let (node, fault) = (self.node(name), Fault::Held(hold.to_string()));
        if node.hold.as_ref() != Some(&hold) {
            tracing::warn!("node {name} {hold}");
        }
        node.held_history = node
            .answer
            .as_ref()
            .and_then(|answer| answer.report.history.clone());
        (node.down, node.roster, node.hold) = (Some(fault.clone()), None, Some(hold));
        fault
    }

    pub fn note_roster(&mut self, node: &str, roster: Stamp) {
        let node = self.node(node);
        node.roster = node.roster.max(Some(roster));
    }

    pub fn note_missed(&mut self, node: &str, id: PlacementId, lack: Lack) {
        self.node(node).stock.missing.insert(id, lack);
    }

    /// A node that is down is not asked what it lacks, so nothing else would shorten its list.
    pub fn forget_lacks(&mut self, is_gone: impl Fn(PlacementId) -> bool) {
        for node in self.nodes.values_mut().filter(|node| node.down.is_some()) {
            node.stock.missing.retain(|&id, _| !is_gone(id));
        }
    }

    pub fn note_rebuilt(&mut self, name: &str, id: PlacementId) {
        let now = self.tick();
        let node = self.node(name);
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

    /// Later writes skip these nodes until a probe finds them well. A full one may take a delete.
    pub fn note_failures(&mut self, failures: &Failures) {
        for (name, fault) in failures {
            if !matches!(fault, Fault::Disk(_)) && !self.is_down(name) {
                self.note_down(name, fault);
            }
        }
    }

    /// A hold outlasts the silence, as its reason does.
    pub fn note_down(&mut self, name: &str, fault: &Fault) {
        let node = self.node(name);
        // It may come back from an old copy of its disk.
        (node.roster, node.answer) = (None, None);
        if node.down.replace(fault.clone()).is_none() {
            tracing::warn!("node {name} is down: {fault}");
        }
    }

    /// Ends the comparison with a node that was admitted.
    pub fn note_stock(&mut self, name: &str, asked_at: Tick, mut stock: Stock) {
        let node = self.nodes.entry(name.into()).or_default();
        // Another call has failed since this one admitted it.
        if node.roster.is_none() {
            return;
        }
        node.hold = None;
        if node.down.take().is_some() {
            tracing::info!("node {name} is up");
            self.returns += 1;
        }
        if asked_at >= node.seen_at {
            let files = node.answer.as_ref().map(|answer| &answer.report.shares);
            for (id, &lack) in &node.stock.missing {
                let has_reappeared =
                    lack != Lack::Damaged && files.is_some_and(|files| files.contains(id));
                if lack == Lack::NeverSent
                    && let Some(now @ Lack::Gone) = stock.missing.get_mut(id)
                {
                    *now = lack;
                }
                if has_reappeared || !stock.missing.contains_key(id) {
                    self.returns += u64::from(self.lost.remove(id).is_some() && has_reappeared);
                }
            }
            node.unrepaired.take_if(|_| stock.missing.is_empty());
            (node.seen_at, node.stock, node.is_exchanged) = (asked_at, stock, false);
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
        health.note_roster("n1", stamp(1, 1));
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
