//! The placements that the master knows to have been replaced or abandoned.

use dmuss_input::limits::MAX_RETIRED_PLACEMENTS;
use dmuss_proto::format::{PlacementId, records::Commit};
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

#[derive(Clone)]
pub enum Fate {
    /// This master began it, and never committed it.
    Abandoned,
    /// This commit listed it, and the current one descends from that. Only the listings of its
    /// users are kept.
    Replaced(Arc<Commit>),
}

#[derive(Default)]
pub struct Retired {
    fates: HashMap<PlacementId, Fate>,
    /// Oldest first.
    order: VecDeque<PlacementId>,
}

impl Retired {
    pub fn fate(&self, id: PlacementId) -> Option<&Fate> {
        self.fates.get(&id)
    }

    /// Notes all that `old` lists and `new`, which covers it, does not.
    pub fn note_replaced(&mut self, old: &Commit, new: &Commit) {
        let live: HashSet<_> = new.placements.iter().map(|listing| listing.id).collect();
        let gone = Vec::from_iter(
            old.placements
                .iter()
                .filter(|listing| !live.contains(&listing.id)),
        );
        let users: foldhash::HashSet<_> = gone.iter().flat_map(|listing| &listing.users).collect();
        let theirs = old
            .placements
            .iter()
            .filter(|listing| listing.users.iter().any(|user| users.contains(user)));
        let part = Arc::new(Commit::part(
            old.stamp,
            old.roster,
            theirs.cloned().collect(),
        ));
        for listing in gone {
            self.note(listing.id, Fate::Replaced(part.clone()));
        }
    }

    /// The first word on a placement stands.
    pub fn note(&mut self, id: PlacementId, fate: Fate) {
        if self.fates.contains_key(&id) {
            return;
        }
        if self.order.len() >= MAX_RETIRED_PLACEMENTS
            && let Some(oldest) = self.order.pop_front()
        {
            self.fates.remove(&oldest);
        }
        self.order.push_back(id);
        self.fates.insert(id, fate);
    }
}
