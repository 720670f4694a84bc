//! Putting one history together out of the parts of several.

use super::grants;
use super::history::{History, Scope};
use dmuss_input::limits::{MAX_LINEAGE, MIN_LINEAGE};
use dmuss_proto::format::provenance::{Aside, Provenance};
use dmuss_proto::format::records::{Commit, Listing, Roster};
use dmuss_proto::format::{heads::Tree, signing::Signer};
use dmuss_proto::revocation;
use dmuss_proto::v1::{self, Stamp};
use std::{collections::BTreeMap, sync::Arc};

#[derive(Default)]
pub struct Joined {
    roster: v1::Roster,
    placements: Vec<Listing>,
    pub provenance: Provenance,
    /// For each epoch, the last commit that is known.
    ends: BTreeMap<u64, u64>,
}

impl Joined {
    /// A cluster with no past.
    pub fn founding(roster: v1::Roster) -> Self {
        Self {
            roster,
            ..Self::default()
        }
    }

    pub fn new(history: &History) -> Self {
        let mut joined = Self::default();
        joined.take(history, &Scope::Whole);
        joined.absorb(history);
        joined
            .provenance
            .aside
            .clone_from(&history.commit.provenance.aside);
        joined
            .provenance
            .unsure
            .clone_from(&history.commit.provenance.unsure);
        joined
    }

    pub fn last_sequence(&self) -> u64 {
        self.ends.values().copied().max().unwrap_or(0)
    }

    /// Replaces a part by what `other` has there.
    pub fn take(&mut self, other: &History, scope: &Scope) {
        self.replace(&other.commit.placements, scope);
        let (ours, theirs) = (&mut self.provenance, &other.commit.provenance);
        ours.stand_ins.extend(theirs.stand_ins.iter().cloned());
        match scope {
            Scope::Users(users) => {
                let changes = users
                    .iter()
                    .filter_map(|user| Some((user.clone(), theirs.changed(user)?)));
                ours.users.extend(changes);
            }
            Scope::Whole => {
                ours.users.clone_from(&theirs.users);
                (ours.other_users, ours.refreshed_at) = (theirs.other_users, theirs.refreshed_at);
                self.set_roster(&other.roster, theirs.topology);
            }
        }
    }

    /// `topology` is the commit that last changed it.
    pub fn set_roster(&mut self, roster: &Roster, topology: Option<Stamp>) {
        (self.roster, self.provenance.topology) = (v1::Roster::clone(roster), topology);
    }

    /// Gives the users in `scope` these placements in place of their own.
    pub fn replace(&mut self, placements: &[Listing], scope: &Scope) {
        replace(&mut self.placements, placements, scope);
    }

    /// Declares `other` to be known. Whatever was not taken from it counts as replaced.
    pub fn absorb(&mut self, other: &History) {
        let stamp = other.commit.stamp;
        if self
            .ends
            .get(&stamp.epoch)
            .is_some_and(|&known| known >= stamp.sequence)
        {
            return;
        }
        for end in other.commit.ends() {
            let known = self.ends.entry(end.epoch).or_default();
            *known = end.sequence.max(*known);
        }
        for (node, &stamp) in &other.commit.provenance.heard {
            let heard = self.provenance.heard.entry(node.clone()).or_default();
            *heard = stamp.max(*heard);
        }
    }

    /// Keeps the shares of what `other` has in `scope`, unless all of that is in use.
    pub fn set_aside(&mut self, other: &History, scope: &Scope) {
        let placements = narrowed(&other.commit.placements, scope);
        let in_use = |theirs: &Listing| {
            let mut ours = self.placements.iter();
            ours.any(|ours| ours.id == theirs.id && theirs.users.iter().all(|user| ours.has(user)))
        };
        if !placements.iter().all(in_use) {
            let users = other.roster.users.iter().map(|grant| grant.user.clone());
            self.add_aside(Aside {
                stamp: other.commit.stamp,
                users: users.filter(|user| scope.has(user)).collect(),
                placements,
                topology: other.commit.provenance.topology,
                roster: (*scope == Scope::Whole).then(|| other.roster.signed.clone()),
            });
        }
    }

    /// One history may be set aside for some users now, and for others later.
    pub fn add_aside(&mut self, aside: Aside) {
        let Some(known) = self
            .provenance
            .aside
            .iter_mut()
            .find(|known| known.stamp == aside.stamp)
        else {
            return self.provenance.aside.push(aside);
        };
        let scope = Scope::Users(aside.users.iter().cloned().collect());
        replace(&mut known.placements, &aside.placements, &scope);
        known.users.retain(|user| !scope.has(user));
        known.users.extend(aside.users);
        known.roster = known.roster.take().or(aside.roster);
    }

    /// Takes from a roster of any history what must outlast it, as of the commit `stamp`.
    pub fn remember(&mut self, other: &Roster, stamp: Stamp) {
        // A revocation holds in every history, so that no restore brings a stolen certificate back.
        revocation::add(&mut self.roster, revocation::listed(other));
        if other.stamp() > self.roster.stamp.unwrap_or_default()
            || !self.ends.contains_key(&other.stamp().epoch)
        {
            grants::keep_grants_in_mind(&mut self.roster, other, stamp);
        }
    }

    /// The roster is signed anew, so that it is newer than any which a user may have kept.
    pub fn sign(&self, stamp: Stamp, signer: &Signer) -> History {
        let mut provenance = self.provenance.clone();
        provenance
            .heard
            .retain(|name, _| self.roster.nodes.iter().any(|node| node.name == *name));
        let ends = self
            .ends
            .iter()
            .map(|(&epoch, &sequence)| Stamp { epoch, sequence });
        let mut lineage: Vec<_> = ends.filter(|end| end.epoch != stamp.epoch).collect();
        // A node that is away must find its own commit in the lineage when it returns.
        let oldest = provenance
            .heard
            .values()
            .min()
            .map_or(u64::MAX, |heard| heard.epoch);
        let needed = lineage.iter().filter(|end| end.epoch >= oldest).count();
        lineage.drain(
            ..lineage
                .len()
                .saturating_sub(needed.clamp(MIN_LINEAGE, MAX_LINEAGE)),
        );
        let roster = Arc::new(Roster::sign(signer, stamp, self.roster.clone()));
        let tree = Tree::new(roster.clone(), &self.placements);
        let commit = Commit::sign_with(
            signer,
            stamp,
            &tree,
            self.placements.clone(),
            lineage,
            provenance,
        );
        History {
            commit: commit.into(),
            roster,
        }
    }
}

/// The placements of the users in `scope`, each listed for those users alone.
fn narrowed(placements: &[Listing], scope: &Scope) -> Vec<Listing> {
    let mut placements = placements.to_vec();
    placements.retain_mut(|listing| {
        listing.users.retain(|user| scope.has(user));
        !listing.users.is_empty()
    });
    placements
}

fn replace(ours: &mut Vec<Listing>, placements: &[Listing], scope: &Scope) {
    for listing in ours.iter_mut() {
        listing.users.retain(|user| !scope.has(user));
    }
    for taken in narrowed(placements, scope) {
        match ours.iter_mut().find(|listing| listing.id == taken.id) {
            Some(listing) => listing.users.extend_from_slice(&taken.users),
            None => ours.push(taken),
        }
    }
    ours.retain(|listing| !listing.users.is_empty());
}
