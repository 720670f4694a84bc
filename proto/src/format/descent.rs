//! Comparing two commits. A higher stamp proves nothing: what counts is whether the master that
//! signed one knew of every change in the other.

use super::PlacementId;
use super::records::Commit;
use crate::v1::Stamp;
use dmuss_input::limits::MIN_LINEAGE;
use std::collections::{BTreeMap, BTreeSet};

impl Commit {
    /// The last commit of each epoch that this one has seen, its own epoch included.
    pub fn ends(&self) -> impl Iterator<Item = Stamp> {
        self.lineage.iter().chain([&self.stamp]).copied()
    }

    /// Whether the master that signed this commit had seen the commit `earlier`.
    pub fn descends_from(&self, earlier: Stamp) -> bool {
        (self.ends()).any(|end| end.epoch == earlier.epoch && end.sequence >= earlier.sequence)
    }

    pub fn knows_epoch(&self, epoch: u64) -> bool {
        self.ends().any(|end| end.epoch == epoch)
    }

    /// Whether the two go back to one founding of the cluster, as far as they remember.
    pub fn is_related_to(&self, other: &Self) -> bool {
        other.ends().any(|end| self.knows_epoch(end.epoch))
    }

    /// Whether this commit can take the place of `other` with no change forgotten.
    pub fn covers(&self, other: &Self) -> bool {
        self.descends_from(other.stamp)
            || self.outweighs_empty(other)
            || self.covers_topology(other)
                && (self.differing_users(other).iter()).all(|user| self.covers_user(other, user))
    }

    /// A cluster that was founded by mistake, and holds nothing, never stands against real data.
    pub fn outweighs_empty(&self, other: &Self) -> bool {
        let remembers_founding = other.lineage.len() < MIN_LINEAGE;
        other.placements.is_empty()
            && other.provenance.aside.is_empty()
            && !self.placements.is_empty()
            && remembers_founding
            && !self.is_related_to(other)
    }

    /// Whether this commit knows the last change that `other` has for a user.
    pub fn covers_user(&self, other: &Self, user: &str) -> bool {
        self.knows(
            self.provenance.changed(user),
            other.provenance.changed(user),
        )
    }

    pub fn covers_topology(&self, other: &Self) -> bool {
        self.knows(self.provenance.topology, other.provenance.topology)
    }

    /// A change may be older than the lineage reaches, but then it is the same on both sides.
    fn knows(&self, ours: Option<Stamp>, theirs: Option<Stamp>) -> bool {
        ours == theirs || theirs.is_none_or(|change| self.descends_from(change))
    }

    /// The users for which the two commits list different placements.
    pub fn differing_users(&self, other: &Self) -> BTreeSet<String> {
        let mut sides = BTreeMap::<(&str, PlacementId), u8>::new();
        for listing in self.placements.iter().chain(&other.placements) {
            for user in &listing.users {
                *sides.entry((user, listing.id)).or_default() += 1;
            }
        }
        let one_sided = sides.into_iter().filter(|&(_, count)| count == 1);
        one_sided.map(|((user, _), _)| user.into()).collect()
    }
}
