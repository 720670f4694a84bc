//! One lock for each user, so that work for one never waits for another's nodes.

use dmuss_proto::lock;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, Weak};
use tokio::sync::{self, OwnedMutexGuard};

#[derive(Default)]
pub struct Holds(Mutex<HashMap<String, Weak<sync::Mutex<()>>>>);

/// The locks of some users.
pub struct Held {
    _guards: Vec<OwnedMutexGuard<()>>,
}

impl Holds {
    /// Takes them in the order of their names. Safe to cancel.
    pub async fn hold(&self, users: &[&str]) -> Held {
        let mut guards = Vec::new();
        for user in BTreeSet::from_iter(users) {
            guards.push(self.lock_of(user).lock_owned().await);
        }
        Held { _guards: guards }
    }

    fn lock_of(&self, user: &str) -> Arc<sync::Mutex<()>> {
        let mut locks = lock(&self.0);
        locks.get(user).and_then(Weak::upgrade).unwrap_or_else(|| {
            if locks.len() == locks.capacity() {
                locks.retain(|_, lock| lock.strong_count() > 0);
                let count = locks.len();
                locks.reserve(count);
            }
            let fresh = Arc::default();
            locks.insert(user.into(), Arc::downgrade(&fresh));
            fresh
        })
    }
}
