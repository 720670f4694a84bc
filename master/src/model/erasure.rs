//! Which of a node's shares may be erased, and which of the live ones it lacks.
//!
//! That no commit lists a share is no reason to erase it. It goes only with proof that it was
//! replaced or abandoned, and only while what replaced it can be read.

use super::health::{Health, Lack, Stock};
use super::retired::{Fate, Retired};
use super::{stand_ins, state::State};
use dmuss_proto::Result;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::{Commit, Listing};
use dmuss_proto::v1::{Grant, ShareFile, ShareState};
use std::collections::{HashMap, HashSet};

/// On whose word shares are erased.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Warrant {
    /// Nobody's: the master works in the background.
    #[default]
    None,
    /// An admin waits for the old shares to be gone, whether or not every node answers.
    Sweep,
    /// An admin has also given up the shares that were set aside or are unknown, and the volumes
    /// for which empty folders may stand in.
    EraseUnknown,
}

/// One node's share files.
#[derive(Default)]
pub struct Shelf(Vec<(PlacementId, ShareState, u64)>);

impl Shelf {
    pub fn new(shares: &[ShareFile]) -> Result<Self> {
        let parse = |share: &ShareFile| {
            Ok((
                PlacementId::parse(&share.placement)?,
                share.state(),
                share.bytes,
            ))
        };
        shares.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    pub fn finished(&self) -> HashSet<PlacementId> {
        let finished = self.0.iter().filter(|share| share.1 != ShareState::Staging);
        let mut ids = HashSet::with_capacity(self.0.len());
        ids.extend(finished.map(|share| share.0));
        ids
    }
}

/// The master's side of a comparison with one node that has been admitted.
pub struct Review<'a> {
    pub node: &'a str,
    /// The state before the node was asked. It must hold the shares of this one.
    pub before: &'a State,
    pub now: &'a State,
    /// Placements that are being staged, or that were replaced only a moment ago.
    pub busy: &'a HashSet<PlacementId>,
    pub retired: &'a Retired,
    pub health: &'a Health,
    pub warrant: Warrant,
}

#[derive(Default)]
pub struct Finding {
    /// What the node has once the rest is erased.
    pub stock: Stock,
    pub garbage: Vec<PlacementId>,
    /// The node is also to erase the files that it has set aside.
    pub erase_unknown: bool,
}

impl Review<'_> {
    pub fn of(&self, shelf: &Shelf) -> Finding {
        let commit = &self.now.commit;
        let live: foldhash::HashSet<_> =
            commit.placements.iter().map(|listing| listing.id).collect();
        let (missing, mut found) = (self.missing(shelf, &live), Finding::default());
        let has_share = |node: &str, id| match node == self.node {
            true => !missing.contains_key(&id),
            false => self.health.has_share(node, id),
        };
        let finished = std::cell::LazyCell::new(|| shelf.finished());
        let orphans_may_go = std::cell::LazyCell::new(|| self.orphans_may_go(has_share));
        // A node of the first release does not take a share that it has set aside back into use.
        let needs_unknown = (shelf.0.iter())
            .any(|share| share.1 == ShareState::Unknown && missing.contains_key(&share.0));
        found.erase_unknown = self.warrant == Warrant::EraseUnknown && !needs_unknown;

        for &(id, state, bytes) in &shelf.0 {
            let fate = (!live.contains(&id))
                .then(|| self.retired.fate(id))
                .flatten();
            let is_foreign = fate.is_none() && !commit.knows_epoch(id.epoch());
            let (goes, count) = match state {
                ShareState::Unknown if found.erase_unknown => continue,
                ShareState::Unknown => (false, &mut found.stock.unknown),
                _ if live.contains(&id) || self.busy.contains(&id) => (false, &mut 0),
                // An erasure takes every file of a placement, so a whole one decides for both.
                ShareState::Staging => (!finished.contains(&id), &mut 0),
                _ if is_foreign || commit.provenance.is_aside(id) => {
                    (found.erase_unknown, &mut found.stock.unknown)
                }
                _ => {
                    let goes = match fate {
                        Some(Fate::Abandoned) => true,
                        Some(Fate::Replaced(old)) => self.is_replaced(id, old, has_share),
                        None => *orphans_may_go,
                    };
                    match goes && self.may_be_succeeded_aside(id, fate) {
                        true => (found.erase_unknown, &mut found.stock.unknown),
                        false => (goes, &mut found.stock.spared),
                    }
                }
            };
            if goes {
                found.garbage.push(id);
            } else {
                *count += 1;
                found.stock.stored_bytes = found.stock.stored_bytes.saturating_add(bytes);
            }
        }
        found.stock.missing = missing;
        found
    }

    /// Whether what is new for this user may vanish with folders that only stand in for volumes.
    fn is_endangered(&self, grant: &Grant) -> bool {
        self.warrant != Warrant::EraseUnknown
            && stand_ins::endanger(&self.health.stand_ins, self.now, grant)
    }

    fn missing(
        &self,
        shelf: &Shelf,
        live: &foldhash::HashSet<PlacementId>,
    ) -> HashMap<PlacementId, Lack> {
        let of_state = |wanted| {
            let shares = shelf
                .0
                .iter()
                .filter(|share| share.1 == wanted && live.contains(&share.0));
            shares
                .map(|share| (share.0, share.2))
                .collect::<foldhash::HashMap<_, _>>()
        };
        let (whole, damaged) = (of_state(ShareState::Whole), of_state(ShareState::Damaged));
        let known = self.before.placements.iter().filter(|placed| {
            let (layout, bytes) = (&placed.layout, whole.get(&placed.id()));
            layout
                .node(self.node)
                .is_some_and(|at| bytes != Some(&layout.file_bytes(at)))
        });
        // Until its layout is read, nobody knows how long a share must be.
        let unread = self
            .before
            .unread()
            .filter(|listing| listing.may_be_on(self.node))
            .map(|listing| listing.id)
            .filter(|id| !whole.contains_key(id));
        let missing = known
            .map(|placed| placed.id())
            .chain(unread)
            .filter(|id| live.contains(id));
        let lack = |id| match damaged.contains_key(&id) || whole.contains_key(&id) {
            true => Lack::Damaged,
            false => Lack::Gone,
        };
        // The node's answer says nothing yet of a placement that was unfinished when it was asked.
        let is_newer = |id: &PlacementId| {
            let is_staging = self.busy.contains(id) && self.retired.fate(*id).is_none();
            !self.before.commit.lists(*id) && (is_staging || live.contains(id))
        };
        let known = self
            .health
            .get(self.node)
            .into_iter()
            .flat_map(|node| node.stock.missing.clone());
        missing
            .map(|id| (id, lack(id)))
            .chain(known.filter(|(id, _)| is_newer(id)))
            .collect()
    }

    /// Whether all that may have taken the place of `id`, since `old` listed it, can be read now.
    fn is_replaced(
        &self,
        id: PlacementId,
        old: &Commit,
        has_share: impl Fn(&str, PlacementId) -> bool + Copy,
    ) -> bool {
        let replaced = old.placements.iter().filter(|listing| listing.id == id);
        // Every user of every placement is looked up in it.
        let users: foldhash::HashSet<_> = replaced.flat_map(|listing| &listing.users).collect();
        let mut grants = users.iter().filter_map(|user| self.now.roster.grant(user));
        let mut newer = self
            .now
            .commit
            .placements
            .iter()
            .filter(|listing| listing.users.iter().any(|user| users.contains(user)));
        !grants.any(|grant| self.is_endangered(grant))
            && newer.all(|listing| {
                let theirs = listing.users.iter().filter(|user| users.contains(user));
                old.lists(listing.id)
                    || self
                        .now
                        .all_read(listing.id, theirs.map(String::as_str), has_share)
            })
    }

    /// Whether what replaced `id` may have been set aside since. Nobody checks that that can be read.
    fn may_be_succeeded_aside(&self, id: PlacementId, fate: Option<&Fate>) -> bool {
        let mut asides = self.now.commit.provenance.aside.iter();
        asides.any(|aside| match fate {
            Some(Fate::Abandoned) => false,
            Some(Fate::Replaced(old)) => {
                let had = |user: &String| old.placements_of(user).any(|listing| listing.id == id);
                let mut newer = aside
                    .placements
                    .iter()
                    .filter(|listing| !old.lists(listing.id));
                old.stamp < aside.stamp && newer.any(|listing| listing.users.iter().any(had))
            }
            None => id.epoch() <= aside.stamp.epoch,
        })
    }

    /// An orphan is a share that an earlier master placed, and that no known commit lists. It was
    /// replaced or abandoned, unless a node that has not been heard holds a commit that lists it.
    fn orphans_may_go(&self, has_share: impl Fn(&str, PlacementId) -> bool + Copy) -> bool {
        let (roster, health) = (&self.now.roster, self.health);
        let came = |node: &str| health.get(node).and_then(|node| node.came_with_history);
        let mut others = roster
            .addresses()
            .map(|(node, _)| node)
            .filter(|node| *node != self.node);
        let all_agree = others.all(|node| {
            health.hold(node).is_none()
                && (self.warrant >= Warrant::Sweep || health.was_admitted(node))
        });
        let is_reader = |grant: &Grant| grant.nodes.iter().any(|node| node == self.node);
        // An empty folder may stand in for a volume that is not mounted.
        let is_heard = |grant: &Grant| {
            let nodes = grant.nodes.iter().map(String::as_str);
            let unheard = nodes.filter(|node| came(node) != Some(true));
            self.warrant == Warrant::EraseUnknown || roster.tolerance().allows(unheard)
        };
        let is_read = |listing: &Listing| {
            let users = listing.users.iter().map(String::as_str);
            let readers = users.filter(|user| roster.grant(user).is_some_and(is_reader));
            self.now.all_read(listing.id, readers, has_share)
        };
        // It may be of a user that has since moved away from this node.
        all_agree
            && !roster.users.iter().any(|grant| self.is_endangered(grant))
            && roster
                .users
                .iter()
                .filter(|grant| is_reader(grant))
                .all(is_heard)
            && self.now.commit.placements.iter().all(is_read)
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::super::state::Step;
    use super::*;
    use std::sync::Arc;

    const OTHERS: &str = "n2 n3 n4 n5 n6 n7 n8";

    /// Whether n1, which holds its live shares and `extra`, erases that, while `up` nodes answer.
    fn erases(
        state: &State,
        extra: PlacementId,
        retired: &Retired,
        up: &str,
        warrant: Warrant,
    ) -> bool {
        let shares = state
            .placements
            .iter()
            .map(|placed| (placed.id(), placed.layout.file_bytes(0)));
        let shelf = shares
            .chain([(extra, 1)])
            .map(|(id, bytes)| (id, ShareState::Whole, bytes));
        let mut health = sample::health(&[("n1", state)], &[(up, state)]);
        health.stand_ins = Health::new(state).stand_ins;
        let health = &health;
        let review = Review {
            node: "n1",
            before: state,
            now: state,
            busy: &HashSet::new(),
            retired,
            health,
            warrant,
        };
        let found = review.of(&Shelf(shelf.collect()));
        assert_eq!(
            found.stock.spared + found.stock.unknown + found.garbage.len() as u64,
            1
        );
        found.garbage == [extra]
    }

    #[test]
    fn a_replaced_share_goes_only_while_its_successor_can_be_read() {
        let old = sample::stored(&sample::state(APART), "alice");
        let (new, mut retired) = (sample::compacted(&old), Retired::default());
        retired.note_replaced(&old.commit, &new.commit);
        for (up, goes) in [("n2 n3", true), ("n2 n5 n6 n7 n8", false)] {
            for warrant in [Warrant::None, Warrant::EraseUnknown] {
                assert_eq!(
                    erases(&new, old.placements[0].id(), &retired, up, warrant),
                    goes,
                    "{up}"
                );
            }
        }
    }

    #[test]
    fn a_replaced_share_stays_until_each_user_is_known_to_read_its_successor() {
        let apart = sample::stored(&sample::stored(&sample::state(APART), "alice"), "bob");
        let users = apart.placements.iter().flat_map(|placed| placed.tenants());
        let joint = sample::placed(
            &apart,
            users
                .map(|(_, user, entries)| (user, entries.to_vec()))
                .collect(),
        );
        let step = Step {
            add: vec![(joint.clone(), apart.rules.clone())],
            remove: apart.placements.iter().map(|placed| placed.id()).collect(),
            ..Step::default()
        };
        let old = sample::after(&apart, &step);
        let (new, mut retired) = (sample::compacted(&old), Retired::default());
        retired.note_replaced(&old.commit, &new.commit);
        let unread = Arc::new(State::new(new.history(), new.rules.clone(), |_| None));
        for (state, up, goes) in [
            (&new, "n2 n3 n5 n6 n7", true),
            (&new, "n2 n3 n4 n5 n6", false),
            (&new, "n2 n5 n6 n7 n8", false),
            (&unread, OTHERS, false),
        ] {
            assert_eq!(
                erases(state, joint.id(), &retired, up, Warrant::Sweep),
                goes,
                "{up}"
            );
        }
    }

    #[test]
    fn a_share_whose_successor_was_set_aside_waits_for_an_admin() {
        use super::super::{choice, health::Hold, history::Scope};
        let empty = sample::state(APART);
        let old = sample::stored(&empty, "alice");
        let new = sample::compacted(&old);
        let mut health = sample::health(&[("n2", &empty)], &[]);
        health.note_hold("n2", Hold::Older(Scope::Users(["alice".into()].into())));
        let signer = dmuss_proto::format::signing::Signer::for_tests();
        let kept = choice::keep(&new, &health, &empty.commit.stamp.to_string(), &signer).unwrap();
        let (state, mut retired) = (
            State::new(kept, new.rules.clone(), |_| None),
            Retired::default(),
        );
        retired.note_replaced(&old.commit, &state.commit);
        // A master that has restarted no longer knows what became of the share.
        for retired in [&retired, &Retired::default()] {
            for (warrant, goes) in [(Warrant::Sweep, false), (Warrant::EraseUnknown, true)] {
                assert_eq!(
                    erases(&state, old.placements[0].id(), retired, OTHERS, warrant),
                    goes
                );
            }
        }
    }

    #[test]
    fn an_orphan_stays_while_empty_folders_may_hide_its_commit() {
        let (state, orphan) = (
            sample::restarted(&sample::state(APART), 2),
            PlacementId::fresh(1),
        );
        let mut health = sample::health(&[("n1", &state)], &[(OTHERS, &state)]);
        for node in ["n2", "n3"] {
            health.node(node).came_with_history = Some(false);
        }
        let (busy, retired, health) = (&HashSet::new(), &Retired::default(), &health);
        let review = Review {
            node: "n1",
            before: &state,
            now: &state,
            busy,
            retired,
            health,
            warrant: Warrant::Sweep,
        };
        assert!(
            review
                .of(&Shelf(vec![(orphan, ShareState::Whole, 1)]))
                .garbage
                .is_empty()
        );
    }

    #[test]
    fn a_share_that_no_commit_explains_waits_for_every_node_or_for_an_admin() {
        let state = sample::restarted(&sample::stored(&sample::state(APART), "alice"), 2);
        let (orphan, foreign) = (PlacementId::fresh(1), PlacementId::fresh(77));
        for (id, up, warrant, goes) in [
            (orphan, OTHERS, Warrant::None, true),
            (orphan, "n2 n3 n4 n5 n6 n7", Warrant::None, false),
            (orphan, "n2 n3", Warrant::Sweep, true),
            (orphan, "n2", Warrant::Sweep, false),
            (foreign, OTHERS, Warrant::Sweep, false),
            (foreign, OTHERS, Warrant::EraseUnknown, true),
        ] {
            assert_eq!(
                erases(&state, id, &Retired::default(), up, warrant),
                goes,
                "{id} {up} {warrant:?}"
            );
        }
    }

    #[test]
    fn a_replaced_share_stays_while_its_successor_depends_on_too_many_empty_folders() {
        let old = sample::stored(&sample::state(APART), "alice");
        let (new, id) = (sample::compacted(&old), old.placements[0].id());
        let mut retired = Retired::default();
        retired.note_replaced(&old.commit, &new.commit);
        for (empty, warrant, goes) in [
            ("n2", Warrant::None, true),
            ("n2 n3", Warrant::None, false),
            ("n2 n3", Warrant::Sweep, false),
            ("n2 n3", Warrant::EraseUnknown, true),
        ] {
            let stand_ins = Some(empty.split(' ').map(Into::into).collect());
            let state = sample::after(
                &new,
                &Step {
                    stand_ins,
                    ..Step::default()
                },
            );
            assert_eq!(
                erases(&state, id, &retired, OTHERS, warrant),
                goes,
                "{empty} {warrant:?}"
            );
        }
    }

    #[test]
    fn an_orphan_stays_while_anyone_depends_on_too_many_empty_folders() {
        for (empty, goes) in [("n5", true), ("n5 n6", false)] {
            let stand_ins = Some(empty.split(' ').map(Into::into).collect());
            let state = sample::after(
                &sample::state(APART),
                &Step {
                    stand_ins,
                    ..Step::default()
                },
            );
            let (state, orphan) = (sample::restarted(&state, 2), PlacementId::fresh(1));
            assert_eq!(
                erases(&state, orphan, &Retired::default(), OTHERS, Warrant::Sweep),
                goes
            );
        }
    }

    #[test]
    fn a_node_lacks_no_share_of_an_unread_placement_that_leaves_it_out() {
        let known = sample::stored(&sample::state(sample::LOPSIDED), "alice");
        let state = &State::new(known.history(), known.rules.clone(), |_| None);
        for (node, _) in state.roster.addresses() {
            let review = Review {
                node,
                before: state,
                now: state,
                busy: &HashSet::new(),
                retired: &Retired::default(),
                health: &Health::default(),
                warrant: Warrant::None,
            };
            let lacks = !review.of(&Shelf::default()).stock.missing.is_empty();
            assert_eq!(
                lacks,
                known.placements[0].layout.node(node).is_some(),
                "{node}"
            );
        }
    }
}
