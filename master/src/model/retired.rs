//! The placements that the master knows to have been replaced or abandoned.

use dmuss_input::limits::MAX_RETIRED_PLACEMENTS;
use dmuss_proto::format::{PlacementId, records::Commit};
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

#[derive(Clone)]
pub enum Fate {
    /// This master began it, and never committed it.
    Abandoned,
    /// This commit listed it, and the current one descends from that.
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
    pub fn note_replaced(&mut self, old: &Arc<Commit>, new: &Commit) {
        for listing in old
            .placements
            .iter()
            .filter(|listing| !new.lists(listing.id))
        {
            self.note(listing.id, Fate::Replaced(old.clone()));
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
