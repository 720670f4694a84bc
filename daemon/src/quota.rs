//! Sharing a daemon fairly between identities.

use dmuss_input::limits;
use dmuss_proto::certificate::{Principal, Role};
use dmuss_proto::lock;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// What all connections of one identity share.
pub(crate) struct Quota {
    pub connections: Semaphore,
    waiting: Semaphore,
    calls: Arc<Semaphore>,
    watches: Arc<Semaphore>,
    /// Only a reader has one: the others' calls have no deadline.
    pace: Option<Mutex<Pace>>,
}

/// How long the last call that was far back in the present queue has waited, for each place in it.
#[derive(Default)]
struct Pace(Duration);

impl Pace {
    fn note(&mut self, ahead: usize, waited: Duration) {
        if ahead >= limits::PATIENT_CALLS {
            self.0 = waited / (ahead as u32 + 1);
        }
    }

    fn is_hopeless(&self, ahead: usize) -> bool {
        ahead >= limits::PATIENT_CALLS && self.0 * ahead as u32 > limits::CALL_TIME
    }
}

impl Quota {
    /// Waits until the identity may make another call, unless too many wait already.
    pub async fn turn(&self) -> Result<OwnedSemaphorePermit, String> {
        if let Ok(permit) = self.calls.clone().try_acquire_owned() {
            self.pace
                .as_ref()
                .inspect(|pace| *lock(pace) = Pace::default());
            return Ok(permit);
        }
        let too_many = || format!("more than {} calls waiting", limits::MAX_WAITING_CALLS);
        let (ahead, began) = (
            limits::MAX_WAITING_CALLS - self.waiting.available_permits(),
            Instant::now(),
        );
        if self
            .pace
            .as_ref()
            .is_some_and(|pace| lock(pace).is_hopeless(ahead))
        {
            return Err(
                "more calls waiting than this node can answer in time; make fewer at once".into(),
            );
        }
        let _waiting = self.waiting.try_acquire().map_err(|_| too_many())?;
        let permit = self
            .calls
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| too_many());
        self.pace
            .as_ref()
            .inspect(|pace| lock(pace).note(ahead, began.elapsed()));
        permit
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
            pace: (who.role == Role::User).then(Mutex::default),
        });
        quotas.insert(who.clone(), Arc::downgrade(&quota));
        quota
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_shed_only_if_a_long_queue_moves_too_slowly() {
        let mut pace = Pace::default();
        assert!(!pace.is_hopeless(8000));
        pace.note(99, Duration::from_secs(1));
        assert_eq!(
            [700, 900].map(|ahead| pace.is_hopeless(ahead)),
            [false, true]
        );
        pace.note(0, Duration::from_secs(5));
        assert!(!pace.is_hopeless(700));
        pace.note(99, Duration::from_secs(500));
        assert_eq!(
            [10, 100].map(|ahead| pace.is_hopeless(ahead)),
            [false, true]
        );
    }
}
