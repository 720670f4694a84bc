//! The catalog in the hands of the one master that may write it.

use super::catalog::{Catalog, Edits, Follower, Rows, WriteError};
use crate::model::state::Space;
use crate::term::step_down;
use dmuss_daemon::Tasks;
use dmuss_proto::{Result, timing::Timing};
use std::sync::Arc;
use tokio::{sync::Mutex, time::sleep};

#[derive(Clone)]
pub struct Lease(Arc<Mutex<Catalog>>);

impl Lease {
    /// Waits for the catalog. If it is later lost to another master, `tasks` are stopped.
    pub async fn acquire(
        mut catalog: Catalog,
        tasks: &Tasks,
        timing: Timing,
        follower: Option<Follower<'_>>,
    ) -> Result<Self> {
        let shared = catalog.is_shared();
        catalog.acquire_following(timing.lease, follower).await?;
        let lease = Self(Arc::new(Mutex::new(catalog)));
        if shared {
            // Loading the catalog, or sending a large row, can take a connection for longer than
            // the lease lasts. So a second one does nothing but renew it. The first renews too,
            // which keeps it from being dropped as idle, and shows soon if it has broken.
            let spare = lease.0.lock().await.connect_again(tasks).await?;
            for connection in [lease.clone(), Self(Arc::new(Mutex::new(spare)))] {
                tasks.spawn(connection.keep(tasks.clone(), timing));
            }
        }
        Ok(lease)
    }

    pub async fn rows(&self) -> Result<Rows> {
        self.0.lock().await.rows().await
    }

    pub async fn write(&self, edits: Edits, space: Space) -> Result<(), WriteError> {
        self.0.lock().await.write(edits, space).await
    }

    /// Spares the next master the wait. The caller must step down, and write nothing more.
    pub async fn release(&self) {
        self.0.lock().await.release().await;
    }

    async fn keep(self, tasks: Tasks, timing: Timing) {
        loop {
            sleep(timing.lease_renewal()).await;
            if let Err(error) = self.write(Vec::new(), Space::Reserve).await {
                return step_down(&tasks, &dmuss_proto::Error::from(error));
            }
        }
    }
}
