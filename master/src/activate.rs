//! Becoming the active master: take the catalog, find the newest commit anywhere, start an epoch.

use crate::active::{Active, State, Turn, within};
use crate::catalog::{Catalog, Edits, Location, Rows};
use crate::cluster::Rules;
use crate::commit::{COMMIT_ROW, REFRESHED_ROW, ROSTER_ROW};
use crate::names::{Names, Receipts};
use crate::placed::Placed;
use crate::quorum::{self, Failures};
use dmuss_daemon::{Gate, Tasks};
use dmuss_fetch::{Nodes, Reader};
use dmuss_input::{Topology, limits::MAX_LINEAGE};
use dmuss_proto::format::records::{Commit, Listing, Roster};
use dmuss_proto::format::signing::Signer;
use dmuss_proto::v1::{self, HeadRequest, Signed, Stamp};
use dmuss_proto::{
    Error, ErrorKind, Result, blocking, folder::DataFolder, identity::Identity, lock,
    timing::Timing,
};
use prost::Message;
use std::sync::{Arc, Mutex};
use tokio::time::sleep;
use tonic_health::{ServingStatus, server::HealthReporter};

/// The daemon, whether active or not.
pub struct Master {
    pub identity: Arc<Identity>,
    signer: Arc<Signer>,
    timing: Timing,
    location: Location,
    _data: Arc<DataFolder>,
    /// The epoch in progress, or why there is none.
    active: Mutex<Result<Arc<Active>>>,
}

/// A commit with its roster.
struct Found(Commit, Roster);

impl Master {
    pub fn new(
        identity: Arc<Identity>,
        signer: Signer,
        timing: Timing,
        location: Location,
        data: Arc<DataFolder>,
    ) -> Self {
        let active = Mutex::new(Err(Error::no_master("the master is starting")));
        Self {
            identity,
            signer: signer.into(),
            timing,
            location,
            _data: data,
            active,
        }
    }

    pub fn active(&self) -> Result<Arc<Active>> {
        let active = lock(&self.active).clone()?;
        if active.tasks.is_stopped() {
            Err(crate::active::stepped_down())
        } else {
            Ok(active)
        }
    }

    fn wait_because(&self, reason: &dyn std::fmt::Display) {
        let reason = Error::no_master(reason);
        let before = std::mem::replace(&mut *lock(&self.active), Err(reason.clone()));
        if before
            .err()
            .is_none_or(|before| before.to_string() != reason.to_string())
        {
            tracing::info!("{reason}");
        }
    }

    pub async fn run(self: Arc<Self>, daemon: Tasks, reporter: HealthReporter) {
        loop {
            reporter
                .set_service_status(Self::SERVICE, ServingStatus::NotServing)
                .await;
            let tasks = daemon.child();
            let activated = tokio::select! {
                activated = self.activate(&tasks) => activated,
                () = tasks.stopped() => Err(crate::active::stepped_down()),
            };
            match activated {
                Ok(active) => {
                    tracing::info!("active, in epoch {}", active.epoch);
                    *lock(&self.active) = Ok(active);
                    reporter
                        .set_service_status(Self::SERVICE, ServingStatus::Serving)
                        .await;
                    tasks.stopped().await;
                    self.wait_because(&crate::active::stepped_down());
                }
                Err(error) => {
                    self.wait_because(&error);
                    tasks.stop();
                }
            }
            sleep(self.timing.probe).await;
        }
    }

    async fn activate(&self, tasks: &Tasks) -> Result<Arc<Active>> {
        let mut catalog = Catalog::open(&self.location, tasks).await?;
        let shared = catalog.is_shared();
        if shared {
            self.wait_because(&"this master stands by");
        }
        catalog.acquire(self.timing.lease).await?;
        let catalog = Arc::new(tokio::sync::Mutex::new(catalog));
        if shared {
            tasks.spawn(keep_lease(catalog.clone(), tasks.clone(), self.timing));
        }
        let mut rows = catalog.lock().await.rows().await?;
        let nodes = Nodes::new(self.identity.clone(), self.timing);
        let (found, rules) = self.newest(&rows, &nodes, shared).await?;

        let mut edits = Edits::new();
        let mut placements = Vec::new();
        for listing in found.iter().flat_map(|found| &found.0.placements) {
            let key = Placed::row_key(listing.id);
            let stored = rows
                .remove(&key)
                .and_then(|row| Placed::from_row(&self.identity.verifier, listing, &row).ok());
            placements.push(Arc::new(
                match stored.filter(|placed| placed.entries.iter().all(Option::is_some)) {
                    Some(placed) => placed,
                    None => {
                        let placed = recover(&nodes, listing).await?;
                        edits.push((key, Some(placed.to_row(&self.signer))));
                        placed
                    }
                },
            ));
        }
        let state = self.first_state(found, rules, placements);
        edits.push((COMMIT_ROW.into(), Some(state.commit.signed.encode_to_vec())));
        edits.push((ROSTER_ROW.into(), Some(state.roster.signed.encode_to_vec())));
        let turn = read_turn(rows, &mut edits);
        catalog.lock().await.write(edits, true).await?;

        let mut names = Names::default();
        state
            .placements
            .iter()
            .for_each(|placed| names.learn(placed));
        names.keep_users(|user| state.rules.user(user).is_some());
        let active = Arc::new(Active {
            epoch: state.commit.stamp.epoch,
            tasks: tasks.clone(),
            timing: self.timing,
            signer: self.signer.clone(),
            nodes,
            catalog,
            state: tokio::sync::watch::Sender::new(state.into()),
            names: names.into(),
            turn: turn.into(),
            health: Mutex::default(),
            work: Default::default(),
        });
        // This fences the previous master, and finishes a commit that it left half announced.
        active
            .probe_all(
                &active.nodes.all(),
                Default::default(),
                self.timing.straggler,
            )
            .await;
        tasks.spawn(active.clone().watch_nodes());
        tasks.spawn(active.clone().commit_writes());
        tasks.spawn(active.clone().repair_forever());
        tasks.spawn(active.clone().resume_apply());
        active.spawn_compaction();
        Ok(active)
    }

    /// The newest commit in the catalog or on any node, once enough nodes have answered to be sure
    /// of it. A catalog restored from a backup cannot tell by itself that it is behind.
    async fn newest(
        &self,
        rows: &Rows,
        nodes: &Nodes,
        shared: bool,
    ) -> Result<(Option<Found>, Rules)> {
        let signed = |key| Signed::decode(&rows.get(key)?[..]).ok();
        let stored = signed(COMMIT_ROW)
            .zip(signed(ROSTER_ROW))
            .map(|(commit, roster)| self.verify(&commit, &roster));
        let mut found = match stored.transpose() {
            Err(error) if shared => {
                return Err(error.context("the catalog is another cluster's, or damaged"));
            }
            stored => stored.ok().flatten(),
        };
        loop {
            let body = found.as_ref().map(|found| v1::Roster::clone(&found.1));
            let path = self.identity.folder.join("topology.toml");
            let (rules, roster) = blocking(move || {
                let rules = body
                    .as_ref()
                    .map_or_else(|| Rules::settled(Topology::read(&path)?), Rules::of)?;
                let roster =
                    body.unwrap_or_else(|| rules.roster(&Default::default(), Stamp::default()));
                Ok::<_, Error>((rules, roster))
            })
            .await?;
            self.identity.set_revoked(&roster.revoked);
            nodes.set(
                roster
                    .nodes
                    .iter()
                    .map(|node| (node.name.as_str(), node.address.as_str())),
            );
            // Nodes may still be starting, and there is no call to work out the rules again.
            loop {
                let (failures, enough) = self.ask_nodes(nodes, &rules, &mut found).await;
                if found
                    .as_ref()
                    .is_some_and(|found| found.1.stamp != roster.stamp)
                {
                    break;
                } else if enough {
                    return Ok((found, rules));
                }
                self.wait_because(&format_args!(
                    "the master waits for more nodes{}",
                    quorum::describe(&failures)
                ));
                sleep(self.timing.probe / 5).await;
            }
        }
    }

    async fn ask_nodes(
        &self,
        nodes: &Nodes,
        rules: &Rules,
        found: &mut Option<Found>,
    ) -> (Failures, bool) {
        let known = found.as_ref().map(|found| found.0.stamp);
        let best = Mutex::new(found);
        let mut calls = Vec::new();
        for link in nodes.all() {
            let best = &best;
            calls.push((link.name.clone(), async move {
                let request = HeadRequest {
                    commit: known,
                    roster: None,
                };
                let head = within(self.timing.call, link.channel.node().head(request)).await?;
                if let Some(commit) = head.commit {
                    let theirs = self.verify(&commit, &head.roster.unwrap_or_default())?;
                    let mut best = lock(best);
                    if best
                        .as_ref()
                        .is_none_or(|best| best.0.stamp < theirs.0.stamp)
                    {
                        **best = Some(theirs);
                    }
                }
                Ok(())
            }));
        }
        let (policy, access) = (rules.planner.policy(), rules.planner.access());
        let enough = |failures: &Failures| {
            let is_new = lock(&best).is_none();
            // The sets that commits go to now: a user that is being removed has no say.
            (0..access.users().len()).all(|user| {
                let set = access.set(user);
                let answered = rules
                    .nodes_of(user)
                    .filter(|node| !failures.contains_key(*node))
                    .count();
                // Wiped nodes look like those of a new cluster, so that takes more of them to believe.
                let for_new = if is_new {
                    set.len().saturating_sub(policy.down_nodes)
                } else {
                    0
                };
                answered >= (policy.lost_nodes + 1).min(set.len()).max(for_new)
            })
        };
        let mut failures = Failures::new();
        quorum::gather(
            calls,
            &mut failures,
            enough,
            |_| true,
            self.timing.straggler,
        )
        .await;
        let enough = enough(&failures);
        (failures, enough)
    }

    fn verify(&self, commit: &Signed, roster: &Signed) -> Result<Found> {
        let verifier = &self.identity.verifier;
        let found = Found(
            Commit::verify(verifier, commit)?,
            Roster::verify(verifier, roster)?,
        );
        if found.0.roster != found.1.stamp() {
            return Err(Error::format("a commit came with the wrong roster"));
        }
        Ok(found)
    }

    fn first_state(
        &self,
        found: Option<Found>,
        rules: Rules,
        placements: Vec<Arc<Placed>>,
    ) -> State {
        let last = found
            .as_ref()
            .map(|found| found.0.stamp)
            .unwrap_or_default();
        // The clock keeps an epoch from being used twice when every record of it is out of reach.
        let epoch = (last.epoch + 1).max(dmuss_proto::timing::now().as_millis() as u64);
        let stamp = Stamp {
            epoch,
            sequence: last.sequence + 1,
        };
        let (roster, mut lineage) = match found {
            Some(Found(commit, roster)) => (roster, [commit.lineage, vec![last]].concat()),
            None => (
                Roster::sign(
                    &self.signer,
                    stamp,
                    rules.roster(&Default::default(), stamp),
                ),
                Vec::new(),
            ),
        };
        lineage.drain(..lineage.len().saturating_sub(MAX_LINEAGE));
        let listings = placements
            .iter()
            .map(|placed| placed.layout.listing())
            .collect();
        let commit = Commit::sign(&self.signer, stamp, roster.stamp(), listings, lineage);
        State {
            commit,
            roster: roster.into(),
            rules: rules.into(),
            placements,
        }
    }
}

/// Reads the remaining rows, and deletes those of placements that are no longer live.
fn read_turn(rows: Rows, edits: &mut Edits) -> Turn {
    let stored = rows
        .get(REFRESHED_ROW)
        .and_then(|row| row[..].try_into().ok())
        .map(u64::from_le_bytes);
    let refreshed_at = stored.unwrap_or(dmuss_proto::timing::now().as_secs());
    edits.push((
        REFRESHED_ROW.into(),
        Some(refreshed_at.to_le_bytes().into()),
    ));
    let mut receipts = Receipts::default();
    for (key, row) in rows {
        if key.starts_with(Receipts::ROW_PREFIX) {
            receipts.learn(key, &row);
        } else if key.starts_with(Placed::ROW_PREFIX) {
            edits.push((key, None));
        }
    }
    Turn {
        receipts,
        destroying: None,
        refreshed_at,
    }
}

/// Rebuilds a placement's catalog row from its indexes on the nodes.
async fn recover(nodes: &Arc<Nodes>, listing: &Listing) -> Result<Placed> {
    tracing::info!("reading placement {} back from the nodes", listing.id);
    let waiting = |error: Error| error.context("the master is rebuilding its catalog");
    let layout = Arc::new(
        Reader::new(nodes)
            .layout(listing, &nodes.all())
            .await
            .map_err(waiting)?,
    );
    let mut entries = Vec::new();
    for user in 0..layout.users.len() {
        let reader = Reader::new(nodes);
        entries.push(match reader.entries(&layout, user).await {
            Ok(entries) => Some(entries),
            Err(error) if error.kind() != ErrorKind::TooFewNodes || reader.met_silence() => {
                return Err(waiting(error));
            }
            Err(_) => None,
        });
    }
    Ok(Placed { layout, entries })
}

async fn keep_lease(catalog: Arc<tokio::sync::Mutex<Catalog>>, tasks: Tasks, timing: Timing) {
    loop {
        sleep(timing.lease / 5).await;
        if let Err(error) = catalog.lock().await.write(Vec::new(), true).await {
            tracing::warn!("no longer the active master: {error}");
            return tasks.stop();
        }
    }
}
