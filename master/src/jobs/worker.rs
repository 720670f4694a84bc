//! The one interface of the jobs that run in the background.

use super::progress::Progress;
use crate::term::Term;
use dmuss_proto::{Result, v1};
use std::sync::Arc;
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
}

struct Running {
    name: &'static str,
    progress: Progress,
    last_error: watch::Sender<String>,
}

impl Workers {
    pub fn new(term: Term) -> Self {
        Self {
            term,
            running: Vec::new(),
        }
    }

    /// Runs a worker until the epoch ends.
    pub fn spawn(&mut self, mut worker: impl Worker) {
        let running = Arc::new(Running {
            name: worker.name(),
            progress: Progress::default(),
            last_error: watch::Sender::default(),
        });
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

    pub fn report(&self) -> Vec<v1::JobStatus> {
        let report = |running: &Arc<Running>| v1::JobStatus {
            name: running.name.into(),
            progress: Some(running.progress.now()),
            last_error: running.last_error.borrow().clone(),
        };
        self.running.iter().map(report).collect()
    }
}
