//! The state of a master for one epoch. All of it is dropped when the master steps down.

use crate::catalog::Catalog;
use crate::cluster::Rules;
use crate::names::{Names, Receipts};
use crate::placed::Placed;
use crate::sync::Health;
use dmuss_daemon::Tasks;
use dmuss_fetch::Nodes;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::signing::Signer;
use dmuss_proto::{Error, Result, lock, timing::Timing};
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use tokio::sync::{self, Notify};
use tokio::time::Instant;

/// One commit and all that follows from it.
pub struct State {
    pub commit: Commit,
    pub roster: Arc<Roster>,
    pub rules: Arc<Rules>,
    pub placements: Vec<Arc<Placed>>,
}

pub struct Active {
    pub epoch: u64,
    pub tasks: Tasks,
    pub timing: Timing,
    pub signer: Arc<Signer>,
    pub nodes: Arc<Nodes>,
    pub catalog: Arc<sync::Mutex<Catalog>>,
    /// The newest state that the catalog holds.
    pub state: sync::watch::Sender<Arc<State>>,
    pub names: Mutex<Names>,
    /// Whoever holds this may commit, and sees `state` and `names` stand still.
    pub turn: sync::Mutex<Turn>,
    pub health: Mutex<Health>,
    pub work: Work,
}

pub struct Turn {
    pub receipts: Receipts,
    /// The secret being destroyed, which must get no new entry meanwhile.
    pub destroying: Option<(String, String)>,
    /// When everything was last rewritten, in seconds since 1970.
    pub refreshed_at: u64,
}

/// What is being done to placements, so that two jobs never meet on one.
#[derive(Default)]
pub struct Work {
    /// Placements being staged, and the rules that they were checked under.
    pub staging: Mutex<HashMap<PlacementId, Arc<Rules>>>,
    /// Replaced placements, and when they may be erased.
    pub lingering: Mutex<HashMap<PlacementId, Instant>>,
    claimed: Mutex<HashSet<PlacementId>>,
    /// Background jobs hold this shared; an admin's job takes it to wait them out.
    background: sync::RwLock<()>,
    /// Whether an admin's job is waiting for the background ones.
    contended: sync::watch::Sender<bool>,
    /// An admin's jobs run one at a time.
    pub foreground: sync::Mutex<()>,
    pub applying: sync::Mutex<()>,
    pub repair_needed: Notify,
    pub writes: Mutex<crate::write::Queue>,
    pub write_queued: Notify,
}

/// The right to repair or replace some live placements.
pub struct Claim<'a> {
    pub placements: Vec<Arc<Placed>>,
    work: &'a Work,
    background: Option<sync::RwLockReadGuard<'a, ()>>,
}

impl Claim<'_> {
    /// Completes when this is a background job's claim, and an admin's job is waiting for it.
    pub async fn preempted(&self) {
        if self.background.is_none() {
            std::future::pending::<()>().await;
        }
        self.work
            .contended
            .subscribe()
            .wait_for(|&contended| contended)
            .await
            .ok();
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut claimed = lock(&self.work.claimed);
        self.placements
            .iter()
            .for_each(|placed| _ = claimed.remove(&placed.id()));
    }
}

impl Active {
    pub fn state(&self) -> Arc<State> {
        self.state.borrow().clone()
    }

    /// Runs a job to its end even if its caller leaves, since half a commit must not be dropped.
    pub async fn detached<T: Send + 'static>(
        &self,
        job: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = sync::oneshot::channel();
        self.tasks.spawn(async move { done.send(job.await).ok() });
        outcome.await.unwrap_or_else(|_| Err(stepped_down()))
    }

    /// Ends this epoch. The master then starts afresh from the catalog, or stands by.
    pub fn step_down(&self, cause: &Error) {
        if !self.tasks.is_stopped() {
            tracing::warn!("no longer the active master: {cause}");
            self.tasks.stop();
        }
    }

    /// For a background job: claims what `choose` picks from the placements that nobody has claimed.
    pub fn try_claim(
        &self,
        choose: impl FnOnce(Vec<Arc<Placed>>) -> Vec<Arc<Placed>>,
    ) -> Option<Claim<'_>> {
        let background = self.work.background.try_read().ok()?;
        Some(self.claim_from_free(choose, Some(background)))
            .filter(|claim| !claim.placements.is_empty())
    }

    /// For the holder of `foreground`: waits for background jobs, then claims all that are `wanted`.
    pub async fn claim(
        &self,
        _foreground: &sync::MutexGuard<'_, ()>,
        wanted: impl Fn(&Placed) -> bool,
    ) -> Claim<'_> {
        self.work.contended.send_replace(true);
        let _alone = self.work.background.write().await;
        self.work.contended.send_replace(false);
        self.claim_from_free(
            |all| all.into_iter().filter(|placed| wanted(placed)).collect(),
            None,
        )
    }

    fn claim_from_free<'a>(
        &'a self,
        choose: impl FnOnce(Vec<Arc<Placed>>) -> Vec<Arc<Placed>>,
        background: Option<sync::RwLockReadGuard<'a, ()>>,
    ) -> Claim<'a> {
        let mut claimed = lock(&self.work.claimed);
        let free = self
            .state()
            .placements
            .iter()
            .filter(|placed| !claimed.contains(&placed.id()))
            .cloned()
            .collect();
        let placements = choose(free);
        claimed.extend(placements.iter().map(|placed| placed.id()));
        Claim {
            placements,
            work: &self.work,
            background,
        }
    }
}

pub fn stepped_down() -> Error {
    Error::no_master("the master stopped being active")
}

/// A request that carries the ids of the calls that caused it.
pub fn traced<T>(message: T, request_ids: &str) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    if let (false, Ok(ids)) = (request_ids.is_empty(), request_ids.parse()) {
        request
            .metadata_mut()
            .insert(dmuss_proto::channel::REQUEST_ID, ids);
    }
    request
}

/// Bounds a call to a node. Whatever the node says of itself, to the master it is one bad node.
pub async fn within<T>(
    time: std::time::Duration,
    call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
) -> Result<T> {
    match tokio::time::timeout(time, call).await {
        Ok(reply) => Ok(reply?.into_inner()),
        Err(_) => Err(Error::no_master("did not answer in time")),
    }
}
