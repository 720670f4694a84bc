//! Writes secrets to a dmuss cluster, manages it, and issues its identities.
//!
//! ```no_run
//! # async fn run() -> Result<(), dmuss_admin_client::Error> {
//! let admin = dmuss_admin_client::Client::open("cluster/admin")?;
//! let receipt = admin.put("alice", "db/password", "correct horse").await?;
//! println!("stored version {}", receipt.version);
//! # Ok(())
//! # }
//! ```
//!
//! A call finds the active master by itself. It is repeated after a lost reply or a failover, and
//! a repeated write is stored once. Cancelling a call does not withdraw it.
//!
//! # Errors
//!
//! | [`ErrorKind`] | When | Was anything changed? |
//! |---|---|---|
//! | `BadInput` | an invalid name, an unknown user, a topology that cannot be private | no |
//! | `NotFound` | removing or destroying what does not exist | no |
//! | `Conflict` | a check-and-set found another version | no |
//! | `Denied` | the identity may not do this, or is expired or revoked | no |
//! | `TooFewNodes` | too many nodes are down or full; the message names them | no |
//! | `Io` | a local file failed, or the master's disk is full | no |
//! | `NoMaster` | no active master answered in time | perhaps: read to find out |

mod batch;
mod certificates;
mod change;
mod compare;
mod headline;
mod link;
mod manage;
mod masters;
pub mod provision;
mod report;
mod revoked;
mod source;
mod upload;
mod verbs;

pub use batch::Batch;
pub use certificates::{CertificateStatus, Certificates, RevokeOptions};
pub use change::{Preview, TopologyChange};
pub use compare::{WriteOptions, Written};
pub use dmuss_input::environment::{Format, ImportOptions};
pub use dmuss_proto::{Error, ErrorKind};
pub use manage::{ApplyOptions, RepairOptions};
pub use report::{
    Audit, Exposure, HistoryStatus, JobStatus, NodeStatus, Outcome, Progress, Reading, Receipt,
    SiteStatus, Status, UserStatus,
};
pub use source::Source;
pub use verbs::{Affected, SecretInfo};

use dmuss_proto::{Result, certificate::Role, identity::Identity, timing::Timing};
use masters::Masters;
use std::{fmt, path::Path, sync::Arc};

/// An admin's or a writer's way to the master. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    masters: Arc<Masters>,
    on_progress: Arc<dyn Fn(&Progress) + Send + Sync>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("identity", &self.masters.identity.principal)
            .finish_non_exhaustive()
    }
}

impl Client {
    /// Opens an admin's or a writer's identity folder. The connection is made on first use.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(folder.as_ref(), Timing::default())
    }

    #[doc(hidden)]
    pub fn open_with(folder: &Path, timing: Timing) -> Result<Self> {
        let masters = Masters::new(
            Identity::open(folder, &[Role::Admin, Role::Writer])?,
            timing,
        )?;
        Ok(Self {
            masters: masters.into(),
            on_progress: Arc::new(|_| {}),
        })
    }

    /// Calls `report` now and then during uploads and the master's long jobs.
    #[must_use]
    pub fn on_progress(mut self, report: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        self.on_progress = Arc::new(report);
        self
    }

    /// What is amiss with this identity's folder, such as a certificate that expires soon.
    pub fn warnings(&self) -> Vec<String> {
        let expiry = self
            .masters
            .identity
            .credentials()
            .certificate
            .expiry_warning();
        expiry
            .into_iter()
            .chain(self.masters.revoked.warning())
            .collect()
    }

    /// Whether its identity is an admin's, and not a writer's.
    #[doc(hidden)]
    pub fn may_manage(&self) -> bool {
        self.masters.identity.principal.role == Role::Admin
    }

    /// Stores a new version of a secret.
    pub async fn put(&self, user: &str, name: &str, value: impl AsRef<[u8]>) -> Result<Receipt> {
        self.write(Batch::new().put(user, name, value)?).await
    }

    /// Hides a secret from its user. Its versions stay, and [`Self::undelete`] brings them back.
    pub async fn delete(&self, user: &str, name: &str) -> Result<Receipt> {
        self.write(Batch::new().delete(user, name)?).await
    }

    /// Undoes [`Self::delete`].
    pub async fn undelete(&self, user: &str, name: &str) -> Result<Receipt> {
        self.write(Batch::new().undelete(user, name)?).await
    }
}
