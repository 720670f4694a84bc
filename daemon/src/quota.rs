//! Sharing a daemon fairly between identities.

use dmuss_input::limits;
use dmuss_proto::certificate::{Principal, Role};
use dmuss_proto::lock;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// What all connections of one identity share.
pub(crate) struct Quota {
    pub connections: Semaphore,
    waiting: Semaphore,
    calls: Arc<Semaphore>,
    watches: Arc<Semaphore>,
}

impl Quota {
    /// Waits until the identity may make another call, unless too many wait already.
    pub async fn turn(&self) -> Result<OwnedSemaphorePermit, String> {
        let too_many = || format!("more than {} calls waiting", limits::MAX_WAITING_CALLS);
        let _waiting = self.waiting.try_acquire().map_err(|_| too_many())?;
        self.calls
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| too_many())
    }

    /// A watch would hold a turn for good, and so is counted apart.
    pub fn watch(&self) -> Result<OwnedSemaphorePermit, String> {
        let permit = self.watches.clone().try_acquire_owned();
        permit.map_err(|_| format!("more than {} watches open", limits::MAX_USER_WATCHES))
    }
}

#[derive(Default)]
pub(crate) struct Quotas(Mutex<HashMap<Principal, Weak<Quota>>>);

impl Quotas {
    pub fn of(&self, who: &Principal) -> Arc<Quota> {
        let mut quotas = lock(&self.0);
        if let Some(quota) = quotas.get(who).and_then(Weak::upgrade) {
            return quota;
        }
        let calls = match who.role {
            Role::User | Role::Node => limits::MAX_USER_CALLS,
            Role::Master | Role::Admin | Role::Writer => limits::MAX_WRITER_CALLS,
        };
        let quota = Arc::new(Quota {
            connections: Semaphore::new(limits::MAX_IDENTITY_CONNECTIONS),
            waiting: Semaphore::new(limits::MAX_WAITING_CALLS),
            calls: Arc::new(Semaphore::new(calls)),
            watches: Arc::new(Semaphore::new(limits::MAX_USER_WATCHES)),
        });
        quotas.insert(who.clone(), Arc::downgrade(&quota));
        quota
    }
}
