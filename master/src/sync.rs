//! Comparing each node with the catalog: bring it the newest commit, erase what no commit lists,
//! and note what it lacks.

use crate::active::{Active, within};
use crate::quorum::Failures;
use dmuss_fetch::Link;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::Commit;
use dmuss_proto::v1::{EraseRequest, HeadRequest, InventoryRequest, ShareState, Stamp};
use dmuss_proto::{Error, ErrorKind, Result, lock};
use futures_util::future::join_all;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

#[derive(Default)]
pub struct Health {
    pub nodes: BTreeMap<String, NodeHealth>,
    /// The secrets of each placement that cannot be rebuilt, as USER/NAME.
    pub lost: HashMap<PlacementId, Vec<String>>,
}

#[derive(Clone, Default)]
pub struct NodeHealth {
    /// Why it did not answer, or failed.
    pub down: Option<Error>,
    /// Why its last repair failed.
    pub unrepaired: Option<Error>,
    roster: Option<Stamp>,
    /// When the facts below were asked for.
    seen_at: Option<Instant>,
    pub stored_bytes: u64,
    /// Live placements whose share it lacks, and whether a damaged file is left.
    pub missing: HashMap<PlacementId, bool>,
    pub unknown: u64,
    pub certificate_expires_at: i64,
}

impl Health {
    pub fn node(&mut self, name: &str) -> &mut NodeHealth {
        self.nodes.entry(name.into()).or_default()
    }

    pub fn is_down(&self, node: &str) -> bool {
        self.nodes.get(node).is_some_and(|node| node.down.is_some())
    }

    pub fn roster_of(&self, node: &str) -> Option<Stamp> {
        self.nodes.get(node)?.roster
    }

    pub fn note_roster(&mut self, node: &str, roster: Stamp) {
        let node = self.node(node);
        node.roster = node.roster.max(Some(roster));
    }

    pub fn note_rebuilt(&mut self, node: &str, id: PlacementId) {
        let node = self.node(node);
        node.missing.remove(&id);
        // A probe that is under way may not have seen it yet.
        node.seen_at = Some(Instant::now());
    }

    /// Later writes skip these nodes until a probe finds them well.
    pub fn note_failures(&mut self, failures: &Failures) {
        for (name, error) in failures
            .iter()
            .filter(|(_, error)| error.kind() != ErrorKind::Io)
        {
            self.note_down(name, error);
        }
    }

    fn note_down(&mut self, name: &str, error: &Error) {
        let node = self.node(name);
        // It may come back from an old copy of its disk.
        node.roster = None;
        if node.down.replace(error.clone()).is_none() {
            tracing::warn!("node {name} is down: {error}");
        }
    }

    /// Why no share may go to this node now. One with an old roster might serve the wrong user.
    pub fn obstacle(&self, node: &str, roster: Stamp) -> Option<Error> {
        let down = self.nodes.get(node).and_then(|node| node.down.clone());
        down.or_else(|| {
            (self.roster_of(node) < Some(roster)).then(|| Error::no_master("has not caught up yet"))
        })
    }
}

#[derive(Clone, Copy, Default)]
pub struct Probe {
    pub scrub: bool,
    pub erase_unknown: bool,
}

impl Active {
    /// Probes every node, forever. A hung node delays only its own next probe.
    pub async fn watch_nodes(self: Arc<Self>) {
        let mut running = HashMap::<String, AbortOnDropHandle<_>>::new();
        loop {
            running.retain(|_, probe| !probe.is_finished());
            for link in self.nodes.all() {
                let active = self.clone();
                running.entry(link.name.clone()).or_insert_with(|| {
                    AbortOnDropHandle::new(tokio::spawn(async move {
                        active
                            .probe(&link, Probe::default(), active.timing.stall)
                            .await
                    }))
                });
            }
            sleep(self.timing.probe).await;
        }
    }

    /// Probes these nodes now, and gives those that failed.
    pub async fn probe_all(
        &self,
        links: &[Arc<Link>],
        probe: Probe,
        patience: Duration,
    ) -> Failures {
        let mut probes = Vec::new();
        for link in links {
            probes.push(async move {
                Some((
                    link.name.clone(),
                    self.probe(link, probe, patience).await.err()?,
                ))
            });
        }
        join_all(probes).await.into_iter().flatten().collect()
    }

    /// Erases every replaced share now, and gives the nodes that still owe that.
    pub async fn sweep(&self) -> Failures {
        lock(&self.work.lingering).clear();
        self.probe_all(&self.nodes.all(), Probe::default(), self.timing.call)
            .await
    }

    async fn probe(&self, link: &Link, probe: Probe, patience: Duration) -> Result<()> {
        let Err(error) = self.compare(link, probe, patience).await else {
            return Ok(());
        };
        if self.tasks.is_stopped() {
            return Err(error);
        }
        lock(&self.health).note_down(&link.name, &error);
        if error.kind() == ErrorKind::Conflict {
            // Only a signed commit can depose this master, not a node's word.
            let head = within(patience, link.channel.node().head(HeadRequest::default())).await?;
            if Commit::verify(
                &self.nodes.identity.verifier,
                &head.commit.unwrap_or_default(),
            )?
            .stamp
            .epoch
                > self.epoch
            {
                self.step_down(&error);
            }
        }
        Err(error)
    }

    async fn compare(&self, link: &Link, probe: Probe, patience: Duration) -> Result<()> {
        let (asked_at, before) = (Instant::now(), self.state());
        let request = InventoryRequest {
            epoch: self.epoch,
            scrub: probe.scrub,
        };
        let inventory = within(patience, link.channel.node().inventory(request)).await?;

        // In this order: a placement leaves `staging` only after it has entered the state.
        let mut spared: HashSet<_> = lock(&self.work.staging).keys().copied().collect();
        let state = self.state();
        spared.extend(state.placements.iter().map(|placed| placed.id()));
        {
            let mut lingering = lock(&self.work.lingering);
            lingering.retain(|_, until| *until > asked_at);
            spared.extend(lingering.keys());
        }
        if inventory.commit == Some(state.commit.stamp) {
            lock(&self.health).note_roster(&link.name, state.roster.stamp());
        } else {
            self.tell(link, &state, "").await?;
        }

        let mut found = NodeHealth {
            seen_at: Some(asked_at),
            certificate_expires_at: inventory.certificate_expires_at,
            ..Default::default()
        };
        let (mut garbage, mut whole, mut damaged) = (Vec::new(), HashMap::new(), HashSet::new());
        for share in inventory.shares {
            let id = PlacementId::parse(&share.placement)?;
            match share.state() {
                ShareState::Unknown if probe.erase_unknown => continue,
                ShareState::Unknown => found.unknown += 1,
                _ if !spared.contains(&id) => {
                    garbage.push(share.placement);
                    continue;
                }
                ShareState::Whole => _ = whole.insert(id, share.bytes),
                ShareState::Damaged => _ = damaged.insert(id),
                ShareState::Staging => {}
            }
            found.stored_bytes = found.stored_bytes.saturating_add(share.bytes);
        }
        // An epoch that has ended may not know what the catalog holds.
        if self.tasks.is_stopped() {
            return Err(crate::active::stepped_down());
        }
        if !garbage.is_empty() || probe.erase_unknown {
            let request = EraseRequest {
                epoch: self.epoch,
                placements: garbage,
                unknown: probe.erase_unknown,
            };
            within(self.timing.stall, link.channel.node().erase(request)).await?;
        }
        for placed in before
            .placements
            .iter()
            .filter(|placed| state.commit.lists(placed.id()))
        {
            let (id, layout) = (placed.id(), &placed.layout);
            if layout
                .node(&link.name)
                .is_some_and(|node| whole.get(&id) != Some(&layout.file_bytes(node)))
            {
                found.missing.insert(id, damaged.contains(&id));
            }
        }
        self.note_found(&link.name, found);
        Ok(())
    }

    fn note_found(&self, name: &str, found: NodeHealth) {
        let mut health = lock(&self.health);
        let node = health.node(name);
        if node.down.take().is_some() {
            tracing::info!("node {name} is up");
        }
        if !found.missing.is_empty() {
            self.work.repair_needed.notify_one();
        }
        if found.seen_at > node.seen_at {
            let unrepaired = node.unrepaired.take().filter(|_| !found.missing.is_empty());
            *node = NodeHealth {
                roster: node.roster,
                unrepaired,
                ..found
            };
        }
    }
}
