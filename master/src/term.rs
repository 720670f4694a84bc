//! The lifetime of one epoch, which everything that works in it shares.

use dmuss_daemon::Tasks;
use dmuss_proto::format::claim::Claim;
use dmuss_proto::{Error, Result, timing::Timing};
use std::sync::atomic::{AtomicI64, Ordering};
use std::{fmt::Display, sync::Arc, time::Duration};
use tokio::sync::oneshot;

#[derive(Clone)]
pub struct Term {
    pub epoch: u64,
    /// What the nodes were fenced with.
    pub claim: Claim,
    /// They all end when the master steps down.
    pub tasks: Tasks,
    pub timing: Timing,
    /// What to add to this host's clock, in milliseconds.
    correction: Arc<AtomicI64>,
}

impl Term {
    pub fn new(claim: Claim, tasks: Tasks, timing: Timing) -> Self {
        Self {
            epoch: claim.epoch,
            claim,
            tasks,
            timing,
            correction: Arc::default(),
        }
    }

    /// The time since 1970 on which most of the daemons [agree](crate::model::clock).
    pub fn now(&self) -> Duration {
        Duration::from_millis(
            self.timing
                .clock()
                .saturating_add_signed(self.correction.load(Ordering::Relaxed)),
        )
    }

    pub fn correct_clock(&self, milliseconds: i64) {
        self.correction.store(milliseconds, Ordering::Relaxed);
    }
    /// Runs a job to its end even if its caller leaves, since half a commit must not be dropped.
    pub fn detach<T, F>(&self, job: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (done, outcome) = oneshot::channel();
        self.tasks.spawn(async move { done.send(job.await).ok() });
        async move { outcome.await.unwrap_or_else(|_| Err(stepped_down())) }
    }

    /// Ends this epoch. The master then starts afresh from the catalog, or stands by.
    pub fn step_down(&self, cause: &dyn Display) {
        step_down(&self.tasks, cause);
    }
}

pub fn step_down(tasks: &Tasks, cause: &dyn Display) {
    if !tasks.is_stopped() {
        tracing::warn!("no longer the active master: {cause}");
        tasks.stop();
    }
}

pub fn stepped_down() -> Error {
    Error::no_master("the master stopped being active")
}
