//! The one interface of the jobs that run in the background.

use super::progress::Progress;
use crate::term::Term;
use dmuss_proto::{Result, lock, v1};
use std::sync::{Arc, Mutex, Weak};
use tokio::sync::watch;

pub trait Worker: Send + 'static {
    /// How `dmuss status` calls it.
    fn name(&self) -> &'static str;

    /// Completes when there may be something to do.
    fn wait(&mut self) -> impl Future<Output = ()> + Send;

    /// Does what there is to do. An error is shown until a later round ends without one.
    fn work(&mut self, progress: &Progress) -> impl Future<Output = Result<()>> + Send;
}

/// The workers of one epoch.
pub struct Workers {
    term: Term,
    running: Vec<Arc<Running>>,
    /// The jobs that admins have started, for as long as each is held.
    ordered: Mutex<Vec<Weak<Running>>>,
}

pub struct Running {
    name: &'static str,
    pub progress: Progress,
    last_error: watch::Sender<String>,
}

impl Running {
    fn new(name: &'static str) -> Arc<Self> {
        Arc::new(Self {
            name,
            progress: Progress::default(),
            last_error: watch::Sender::default(),
        })
    }
}

impl Workers {
    pub fn new(term: Term) -> Self {
        Self {
            term,
            running: Vec::new(),
            ordered: Mutex::default(),
        }
    }

    /// Runs a worker until the epoch ends.
    pub fn spawn(&mut self, mut worker: impl Worker) {
        let running = Running::new(worker.name());
        self.running.push(running.clone());
        self.term.tasks.spawn(async move {
            loop {
                worker.wait().await;
                let outcome = worker.work(&running.progress).await;
                running.progress.begin("", 0);
                let error = outcome
                    .err()
                    .map(|error| error.to_string())
                    .unwrap_or_default();
                if running.last_error.send_replace(error.clone()) != error && !error.is_empty() {
                    tracing::info!("{} is held up: {error}", running.name);
                }
            }
        });
    }

    /// Has a job of an admin's reported too, until this is dropped.
    pub fn enlist(&self, name: &'static str) -> Arc<Running> {
        let (running, mut ordered) = (Running::new(name), lock(&self.ordered));
        running.progress.begin("begun, or waiting for its turn", 0);
        ordered.retain(|job| job.strong_count() > 0);
        ordered.push(Arc::downgrade(&running));
        running
    }

    pub fn report(&self) -> Vec<v1::JobStatus> {
        let report = |running: &Arc<Running>| v1::JobStatus {
            name: running.name.into(),
            progress: Some(running.progress.now()),
            last_error: running.last_error.borrow().clone(),
        };
        let ordered = Vec::from_iter(lock(&self.ordered).iter().filter_map(Weak::upgrade));
        self.running.iter().chain(&ordered).map(report).collect()
    }
}
