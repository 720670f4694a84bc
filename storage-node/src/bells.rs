//! Waking the watchers of the users that a new commit concerns, and no others.

use crate::records::Records;
use dmuss_proto::format::records::concerned;
use dmuss_proto::lock;
use std::collections::HashMap;
use std::sync::Mutex;
use tokio::sync::watch;

/// One for each user that has watched.
#[derive(Default)]
pub struct Bells(Mutex<HashMap<String, watch::Sender<()>>>);

impl Bells {
    pub fn listen(&self, user: &str) -> watch::Receiver<()> {
        lock(&self.0).entry(user.into()).or_default().subscribe()
    }

    /// Tells of records that are in force already.
    pub fn ring(&self, old: Option<&Records>, new: &Records) {
        let mut bells = lock(&self.0);
        match old.filter(|old| old.commit.roster == new.commit.roster) {
            _ if bells.is_empty() => {}
            Some(old) => {
                for user in concerned(&old.commit.placements, &new.commit.placements) {
                    bells.get(user).inspect(|bell| bell.send_replace(()));
                }
            }
            None => bells.retain(|_, bell| bell.send(()).is_ok()),
        }
    }
}
