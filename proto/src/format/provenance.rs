//! What a commit says of its own past, so that two commits can be compared without their histories.

use super::listing::Listing;
use crate::v1::{self, Stamp};
use dmuss_input::limits::MAX_LISTED_CHANGES;
use std::collections::{BTreeMap, BTreeSet};

/// `records.proto` explains the fields.
#[derive(Clone, Debug, Default)]
pub struct Provenance {
    pub users: BTreeMap<String, Stamp>,
    pub other_users: Option<Stamp>,
    pub topology: Option<Stamp>,
    pub heard: BTreeMap<String, Stamp>,
    pub aside: Vec<Aside>,
    pub refreshed_at: Option<u64>,
    pub unsure: Vec<String>,
    pub stand_ins: BTreeSet<String>,
}

/// What one history held for some users when an admin chose another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Aside {
    pub stamp: Stamp,
    pub users: Vec<String>,
    pub placements: Vec<Listing>,
    pub topology: Option<Stamp>,
    pub roster: Option<v1::Signed>,
}

impl Provenance {
    /// As much as the stamps of a commit tell, for one that the first release has signed.
    pub(super) fn inferred(stamp: Stamp, roster: Stamp, lineage: &[Stamp]) -> Self {
        // Each epoch begins with a commit that changes nothing, one past the end of the last.
        let ends: Vec<_> = lineage.iter().chain([&stamp]).copied().collect();
        let before = |at: usize| at.checked_sub(1).map_or(0, |at| ends[at].sequence);
        let changed =
            (0..ends.len()).rfind(|&at| ends[at].sequence.checked_sub(1) != Some(before(at)));
        Self {
            other_users: changed.map(|at| ends[at]),
            topology: (roster.sequence > 1).then_some(roster),
            ..Self::default()
        }
    }

    /// The last commit that changed a user's placements, if any has.
    pub fn changed(&self, user: &str) -> Option<Stamp> {
        self.users.get(user).copied().or(self.other_users)
    }

    /// Keeps the list of users short in a large cluster. A change that every one of the `node_count`
    /// nodes has heard of is then taken to have happened as late as the last such change.
    ///
    /// That can only make another history seem not to know it, and so leave to an admin what would have
    /// been settled alone. It takes a commit of this `epoch`, as only that descends from all the rest.
    pub fn shorten(&mut self, epoch: u64, node_count: usize) {
        let all_heard = self
            .heard
            .values()
            .min()
            .copied()
            .filter(|least| least.epoch == epoch);
        let is_due = self.users.len() > MAX_LISTED_CHANGES && self.heard.len() == node_count;
        let Some(heard) = all_heard.filter(|_| is_due) else {
            return;
        };
        let settled = self.users.extract_if(.., |_, changed| *changed <= heard);
        if let Some(last) = settled
            .map(|(_, changed)| changed)
            .chain(self.other_users)
            .max()
        {
            self.other_users = Some(if last.epoch == epoch { last } else { heard });
        }
    }

    pub fn is_aside(&self, id: super::PlacementId) -> bool {
        let mut listings = self.aside.iter().flat_map(|aside| &aside.placements);
        listings.any(|listing| listing.id == id)
    }

    pub(super) fn encode(&self) -> v1::Provenance {
        let named = |stamps: &BTreeMap<String, Stamp>| {
            let named = stamps.iter().map(|(name, &stamp)| v1::NamedStamp {
                name: name.clone(),
                stamp: Some(stamp),
            });
            named.collect()
        };
        let aside = self.aside.iter().map(|aside| v1::Aside {
            stamp: Some(aside.stamp),
            users: aside.users.clone(),
            placements: Listing::encode_all(&aside.placements),
            roster: aside.roster.clone(),
            topology: aside.topology,
        });
        v1::Provenance {
            users: named(&self.users),
            other_users: self.other_users,
            topology: self.topology,
            heard: named(&self.heard),
            aside: aside.collect(),
            refreshed_at: self.refreshed_at,
            unsure: self.unsure.clone(),
            stand_ins: self.stand_ins.iter().cloned().collect(),
        }
    }

    pub(super) fn decode(body: v1::Provenance) -> Option<Self> {
        let named = |stamps: Vec<v1::NamedStamp>| {
            let pairs = stamps
                .into_iter()
                .map(|named| Some((named.name, named.stamp?)));
            pairs.collect::<Option<_>>()
        };
        let aside = body.aside.into_iter().map(|aside| {
            Some(Aside {
                stamp: aside.stamp?,
                users: aside.users,
                placements: Listing::decode_all(aside.placements)?,
                roster: aside.roster,
                topology: aside.topology,
            })
        });
        Some(Self {
            users: named(body.users)?,
            other_users: body.other_users,
            topology: body.topology,
            heard: named(body.heard)?,
            aside: aside.collect::<Option<_>>()?,
            refreshed_at: body.refreshed_at,
            unsure: body.unsure,
            stand_ins: body.stand_ins.into_iter().collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_changes_that_every_node_has_heard_of_leave_a_long_list() {
        let stamp = |epoch, sequence| Stamp { epoch, sequence };
        let shortened = |count, heard: &[Stamp]| {
            let mut provenance = Provenance::default();
            provenance
                .users
                .extend((0..count).map(|user| (format!("u{user}"), stamp(1, 3))));
            provenance.users.insert("late".into(), stamp(2, 9));
            provenance.heard.extend(
                ["n1", "n2"]
                    .map(String::from)
                    .into_iter()
                    .zip(heard.iter().copied()),
            );
            provenance.shorten(2, 2);
            assert_eq!(provenance.changed("late"), Some(stamp(2, 9)));
            (provenance.users.len(), provenance.changed("u0").unwrap())
        };
        assert_eq!(
            shortened(300, &[stamp(2, 9), stamp(2, 8)]),
            (1, stamp(2, 8))
        );
        assert_eq!(
            shortened(300, &[stamp(2, 9), stamp(1, 8)]),
            (301, stamp(1, 3))
        );
        assert_eq!(shortened(300, &[stamp(2, 9)]), (301, stamp(1, 3)));
        assert_eq!(
            shortened(30, &[stamp(2, 9), stamp(2, 8)]),
            (31, stamp(1, 3))
        );
    }

    #[test]
    fn the_last_change_is_found_behind_epochs_that_changed_nothing() {
        let stamp = |(epoch, sequence)| Stamp { epoch, sequence };
        for (ends, changed) in [
            (&[(1, 1)][..], None),
            (&[(1, 1), (2, 2), (3, 3)], None),
            (&[(1, 4)], Some((1, 4))),
            (&[(1, 4), (2, 5), (3, 6)], Some((1, 4))),
            (&[(1, 4), (2, 6), (3, 7)], Some((2, 6))),
        ] {
            let mut lineage: Vec<_> = ends.iter().copied().map(stamp).collect();
            let last = lineage.pop().unwrap();
            let inferred = Provenance::inferred(last, stamp((1, 1)), &lineage);
            assert_eq!(inferred.changed("alice"), changed.map(stamp), "{ends:?}");
        }
    }
}
