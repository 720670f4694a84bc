//! Waking the watchers of the users that a new commit concerns, and no others.

use crate::records::Records;
use dmuss_proto::format::records::Listing;
use dmuss_proto::lock;
use std::collections::{HashMap, HashSet};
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

/// The users that have a placement in just one of two commits.
fn concerned<'a>(old: &'a [Listing], new: &'a [Listing]) -> HashSet<&'a str> {
    let mut gone: HashMap<_, _> = old.iter().map(|listing| (listing.id, listing)).collect();
    let users_of = |listing: &'a Listing| listing.users.iter().map(String::as_str);
    let mut users = HashSet::new();
    for listing in new {
        match gone.remove(&listing.id) {
            None => users.extend(users_of(listing)),
            Some(before) if before.users == listing.users => {}
            Some(before) => {
                let [before, now] =
                    [before, listing].map(|one| HashSet::<_>::from_iter(users_of(one)));
                users.extend(before.symmetric_difference(&now));
            }
        }
    }
    users.extend(gone.into_values().flat_map(users_of));
    users
}

#[cfg(test)]
mod tests {
    use super::*;
    use dmuss_proto::format::PlacementId;

    #[test]
    fn a_commit_concerns_the_users_that_gain_or_lose_a_placement() {
        let listing = |id: u8, users: &str| Listing {
            id: PlacementId::parse(&[id; 16]).unwrap(),
            layout_digest: [0; 32],
            users: users.split(' ').map(String::from).collect(),
            nodes: Vec::new(),
        };
        let old = [
            listing(1, "kept"),
            listing(2, "dropped"),
            listing(3, "stays leaves"),
        ];
        let new = [listing(1, "kept"), listing(3, "stays"), listing(4, "added")];
        assert_eq!(concerned(&old, &new), ["dropped", "leaves", "added"].into());
        assert_eq!(concerned(&old, &old), [].into());
    }
}
