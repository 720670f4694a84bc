//! Giving each reader its own part of the records.

use crate::records::Records;
use dmuss_proto::format::{heads::Tree, records::Commit};
use dmuss_proto::{lock, v1};
use std::sync::{Arc, Mutex};

/// The tree of the last commit that a reader has asked for. A write does not wait for it.
#[derive(Default)]
pub struct Excerpts(Mutex<Option<(Arc<Commit>, Tree)>>);

impl Excerpts {
    /// False if [`Self::of`] would have to hash every user's part, or wait for that.
    pub fn is_quick(&self, records: &Records) -> bool {
        let known = self.0.try_lock();
        known.is_ok_and(|known| {
            known
                .as_ref()
                .is_some_and(|(_, tree)| Arc::ptr_eq(tree.roster(), &records.roster))
        })
    }

    pub fn of(&self, records: &Records, user: &str) -> Option<v1::Excerpt> {
        let Records { commit, roster } = records;
        commit.heads.as_ref()?;
        let mut known = lock(&self.0);
        let tree = match known
            .take()
            .filter(|(_, tree)| Arc::ptr_eq(tree.roster(), roster))
        {
            Some((last, tree)) if Arc::ptr_eq(&last, commit) => tree,
            Some((last, mut tree)) => {
                tree.follow(&last.placements, &commit.placements);
                tree
            }
            None => Tree::new(roster.clone(), &commit.placements),
        };
        known.insert((commit.clone(), tree)).1.excerpt(commit, user)
    }
}
