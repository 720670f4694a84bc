//! The life of a daemon's tasks: running, draining, stopped.

use dmuss_input::limits::DRAIN_TIME;
use dmuss_proto::folder::DataFolder;
use std::net::SocketAddr;
use std::sync::Arc;
use tokio::sync::Notify;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// Spawns tasks that end with their daemon.
#[derive(Clone, Debug, Default)]
pub struct Tasks {
    all: TaskTracker,
    stopped: CancellationToken,
    pub(crate) connections: TaskTracker,
    pub(crate) draining: CancellationToken,
    pub(crate) reload: Arc<Notify>,
}

impl Tasks {
    pub fn spawn(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.all
            .spawn(self.stopped.clone().run_until_cancelled_owned(async move {
                task.await;
            }));
    }

    /// Runs disk work off the async threads. The daemon has not stopped until it is done.
    pub fn blocking<T, F>(&self, work: F) -> impl Future<Output = T> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let running = self.all.token();
        dmuss_proto::blocking(move || {
            let _running = running;
            work()
        })
    }

    /// The daemon has not stopped while anything, on whatever thread, still holds this folder.
    pub fn track(&self, folder: DataFolder) -> DataFolder {
        folder.keeping(self.all.token())
    }

    /// Tasks that can be stopped alone, and stop with these too.
    pub fn child(&self) -> Self {
        Self {
            stopped: self.stopped.child_token(),
            ..self.clone()
        }
    }

    pub fn stop(&self) {
        self.stopped.cancel();
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.is_cancelled()
    }

    pub async fn stopped(&self) {
        self.stopped.cancelled().await;
    }
}

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        self.spawn(task);
    }
}

/// A running master or node. Dropping it stops it at once.
#[derive(Debug)]
pub struct Daemon {
    tasks: Tasks,
    address: SocketAddr,
}

impl Daemon {
    #[doc(hidden)]
    pub fn new(tasks: Tasks, address: SocketAddr) -> Self {
        Self { tasks, address }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Has it reopen its audit log and read its certificates again, as SIGHUP does.
    pub fn reload(&self) {
        self.tasks.reload.notify_one();
    }

    /// Refuses new calls, gives those in flight some seconds to finish, and stops.
    pub async fn shutdown(self) {
        self.tasks.draining.cancel();
        self.tasks.connections.close();
        tokio::time::timeout(DRAIN_TIME, self.tasks.connections.wait())
            .await
            .ok();
        self.abort().await;
    }

    /// Stops in mid-call, as a crash would. Returns once the port and the data folder are free.
    pub async fn abort(self) {
        self.tasks.stop();
        self.tasks.all.close();
        self.tasks.all.wait().await;
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.tasks.stop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemon_has_not_stopped_until_its_folder_is_free() {
        let (home, tasks) = (tempfile::tempdir().unwrap(), Tasks::default());
        let folder = tasks.track(DataFolder::open(home.path(), "master").unwrap());
        let mut stopping = std::pin::pin!(Daemon::new(tasks, ([127, 0, 0, 1], 0).into()).abort());
        let mut context = std::task::Context::from_waker(std::task::Waker::noop());
        assert!(stopping.as_mut().poll(&mut context).is_pending());
        drop(folder);
        assert!(stopping.poll(&mut context).is_ready());
    }
}
