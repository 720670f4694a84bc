//! Whether a node may be given the master's commit, which overwrites its own and lets its old
//! shares be erased. One that may not is *held*: it counts as down, and nothing on it changes.

use super::health::{Health, Hold};
use super::history::{History, Scope, Verdict};
use super::state::State;
use dmuss_proto::format::PlacementId;
use dmuss_proto::{revocation, v1::Stamp};
use std::collections::BTreeSet;

#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    Admit,
    Hold(Hold),
    /// It knows something that this epoch began without. A new one takes that in.
    TakeOverAgain,
}

pub struct Admission<'a> {
    pub state: &'a State,
    /// It has the node's report.
    pub health: &'a Health,

    pub node: &'a str,
    /// The newest commit that the node was known to have stored when it was asked.
    pub heard: Option<Stamp>,
}

impl Admission<'_> {
    pub fn decide(&self) -> Decision {
        let ours = self.state.history();
        if let Some(theirs) = self.health.history_of(self.node) {
            match ours.judge(theirs, &self.health.reports()) {
                verdict if verdict.has_news() => return Decision::TakeOverAgain,
                _ if revocation::lacks(&ours.roster, &theirs.roster) => {
                    return Decision::TakeOverAgain;
                }
                Verdict::Dispute { contested, .. } => {
                    return Decision::Hold(Hold::Rival(contested));
                }
                Verdict::Covered | Verdict::Adopt(_) => {}
            }
            if let Some(scope) = self.rolled_back(&ours, theirs) {
                return Decision::Hold(Hold::Older(scope));
            }
        }
        if self.may_be_last_of_a_retired_key(&ours) {
            return Decision::Hold(Hold::Retired);
        }
        match self.unsure_user(&ours) {
            Some(user) => Decision::Hold(Hold::Unsure(user.into())),
            None => Decision::Admit,
        }
    }

    /// Nothing that a retired key has signed is believed. But unless the others can serve this
    /// node's users, its folder may be part of a backup, and all that is left.
    fn may_be_last_of_a_retired_key(&self, ours: &History) -> bool {
        let others_have = |node: &str, id| {
            node != self.node
                && self.health.report_since(node, self.node).is_some()
                && self.health.has_share(node, id)
        };
        let mut users = ours
            .roster
            .users
            .iter()
            .filter(|grant| grant.nodes.iter().any(|node| node == self.node));
        self.health
            .get(self.node)
            .is_some_and(|node| node.has_retired_commit)
            && users.any(|grant| {
                let mut placements = ours.commit.placements_of(&grant.user);
                placements.any(|listing| !self.state.reads(listing.id, &grant.user, others_have))
            })
    }

    /// One node with an old copy of its folder is a fault like any other. But if most of a user's
    /// nodes are old, they may have been restored on purpose, and may hold the only readable copy.
    fn rolled_back(&self, ours: &History, theirs: &History) -> Option<Scope> {
        let has_gone_back = self
            .heard
            .is_some_and(|heard| !theirs.commit.descends_from(heard));
        let is_here = |user: &str| {
            [ours, theirs]
                .iter()
                .any(|side| side.nodes_of(user).iter().any(|node| node == self.node))
        };
        let mut users: BTreeSet<_> = ours.commit.differing_users(&theirs.commit);
        users.retain(|user| {
            is_here(user)
                && match has_gone_back {
                    true => !self.is_confirmed(user, ours, theirs),
                    false => self.only_the_old_is_readable(user, ours, theirs),
                }
        });
        match users.is_empty() {
            true => None,
            false if ours.has_topology_of(theirs) => Some(Scope::Users(users)),
            false => Some(Scope::Whole),
        }
    }

    /// Whether nodes asked since this one was found to be old show the user's present state intact.
    fn is_confirmed(&self, user: &str, ours: &History, theirs: &History) -> bool {
        let report = |node: &str| self.health.report_since(node, self.node);
        let agrees = |node: &&str| {
            let history = report(node).and_then(|report| report.history.as_ref());
            history.is_some_and(|history| {
                let same = || {
                    ours.beyond(history, user)
                        .chain(history.beyond(ours, user))
                        .next()
                        .is_none()
                };
                self.health.is_admitted(node) || same()
            })
        };
        let side = if ours.roster.grant(user).is_some() {
            ours
        } else {
            theirs
        };
        let witnesses = side.nodes_of(user).iter().map(String::as_str);
        let has_share = |node: &str, id| {
            report(node).is_some_and(|report| {
                report.shares.contains(&id) || self.health.has_share(node, id)
            })
        };
        !side
            .roster
            .tolerance()
            .allows(witnesses.filter(|node| *node != self.node).filter(agrees))
            && self.state.is_readable(user, &theirs.commit, has_share)
    }

    /// The master learns late what a node has stored, so a restore may look like a missed commit.
    fn only_the_old_is_readable(&self, user: &str, ours: &History, theirs: &History) -> bool {
        let holds =
            |node: &str, id: PlacementId| Some(self.health.report(node)?.shares.contains(&id));
        let is_whole = |id| theirs.has_enough(id, user, |node| holds(node, id) == Some(true));
        let may_hold =
            |node: &str, id| holds(node, id) != Some(false) || self.health.has_share(node, id);
        (theirs.beyond(ours, user)).any(|id| !ours.commit.provenance.is_aside(id) && is_whole(id))
            && !(ours.beyond(theirs, user)).all(|id| self.state.may_be_readable(id, user, may_hold))
    }

    /// A reader follows the highest stamp. If the master's commit reached this node while others
    /// hide a newer write, their return would make that reader stale.
    fn unsure_user<'a>(&self, ours: &'a History) -> Option<&'a str> {
        let answered = |node: &str| {
            self.health
                .get(node)
                .is_some_and(|node| node.came_with_history.is_some())
        };
        let has_history = |node: &str| {
            self.health
                .get(node)
                .is_some_and(|node| node.came_with_history == Some(true))
        };
        let mut unsure = ours.commit.provenance.unsure.iter().map(String::as_str);
        unsure.find(|user| {
            ours.nodes_of(user).iter().any(|node| node == self.node)
                && !ours.is_sure_without_catalog(user, answered, has_history)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::joined::Joined;
    use super::super::sample::{self, APART};
    use super::*;
    use dmuss_proto::format::signing::Signer;

    /// The decision on n1, when the `old` nodes hold one state and the `new` ones the master's.
    fn decide(old: (&str, &State), new: (&str, &State), heard: &State) -> Decision {
        let health = sample::health(&[old], &[new]);
        let heard = Some(heard.commit.stamp);
        Admission {
            state: new.1,
            health: &health,
            node: "n1",
            heard,
        }
        .decide()
    }

    fn older() -> Decision {
        Decision::Hold(Hold::Older(Scope::Users(["alice".into()].into())))
    }

    #[test]
    fn a_restored_node_goes_forward_only_as_a_minority_that_the_others_confirm() {
        let backup = sample::stored(&sample::state(APART), "alice");
        for now in [
            sample::destroyed(&backup, "alice"),
            sample::compacted(&backup),
        ] {
            for (old, new, expected) in [
                ("n1", "n2 n3 n4", Decision::Admit),
                ("n1", "n2", older()),
                ("n1 n2 n3", "n4", older()),
                ("n1 n2 n3 n4", "n8", older()),
            ] {
                assert_eq!(
                    decide((old, &backup), (new, &now), &now),
                    expected,
                    "{old}, {new}"
                );
            }
        }
    }

    #[test]
    fn a_node_that_only_missed_commits_goes_forward_unless_it_holds_the_only_copy() {
        let before = sample::stored(&sample::state(APART), "alice");
        let now = sample::compacted(&before);
        let decide = |old, new| decide((old, &before), (new, &now), &before);
        assert_eq!(decide("n1", "n8"), Decision::Admit);
        assert_eq!(decide("n1 n2 n3", "n4"), older());
    }

    #[test]
    fn without_its_catalog_the_master_leaves_an_unsure_users_nodes_alone() {
        let before = sample::state(APART);
        let mut joined = Joined::new(&before.history());
        joined.provenance.unsure = vec!["alice".into()];
        let unsure = State::new(
            joined.sign(sample::stamp(2, 2), &Signer::for_tests()),
            before.rules.clone(),
            |_| None,
        );
        let decide = |old, now: &State| decide((old, &before), ("n8", now), &before);
        assert_eq!(
            decide("n1", &unsure),
            Decision::Hold(Hold::Unsure("alice".into()))
        );
        assert_eq!(decide("n1 n2", &unsure), Decision::Admit);
        assert_eq!(
            decide("n1", &sample::restarted(&before, 2)),
            Decision::Admit
        );
    }

    #[test]
    fn a_late_node_cannot_undo_a_restore_by_itself() {
        let backup = sample::stored(&sample::state(APART), "alice");
        let (accident, restored) = (
            sample::destroyed(&backup, "alice"),
            sample::restarted(&backup, 2),
        );
        let decide = |old, new| decide((old, &accident), (new, &restored), &backup);
        assert!(matches!(
            decide("n1", "n2 n3 n4"),
            Decision::Hold(Hold::Rival(_))
        ));
        assert_eq!(decide("n1 n2 n3", "n4"), Decision::TakeOverAgain);
    }

    #[test]
    fn folders_that_go_back_together_do_not_vouch_for_each_other() {
        let old = sample::stored(&sample::state(APART), "alice");
        let state = sample::compacted(&old);
        // They restarted between two probes, so none was ever seen to be down.
        let mut health = sample::health(&[], &[("n1 n2 n3 n4", &state)]);
        let now = health.tick();
        for (node, report) in sample::reports(&[("n1 n2", &state), ("n3 n4", &old)]) {
            if node.as_str() >= "n3" {
                health.note_gone_back(&node);
            }
            health.note_report(&node, now, report, 1);
        }
        let admission = Admission {
            state: &state,
            health: &health,
            node: "n3",
            heard: Some(state.commit.stamp),
        };
        assert!(matches!(admission.decide(), Decision::Hold(Hold::Older(_))));
    }

    #[test]
    fn a_placement_that_leaves_nodes_out_is_whole_without_them() {
        let empty = sample::state(sample::LOPSIDED);
        let before = sample::stored(&empty, "alice");
        let holders = &before.placements[0].layout.nodes;
        assert_eq!(holders.len(), 3);
        let decide = |old, new: (&str, &State), heard: &State| {
            let health = sample::health(&[old], &[new]);
            let (state, heard) = (new.1, Some(heard.commit.stamp));
            Admission {
                state,
                health: &health,
                node: "c1",
                heard,
            }
            .decide()
        };
        // It holds the only copy, as nothing is left of the rewrite.
        let (all, compacted) = ("a1 a2 a3 b1 b2 b3 c1", sample::compacted(&before));
        assert_eq!(decide((all, &before), ("", &compacted), &before), older());
        // Its write is real, although the master has not heard of it.
        let forgetful = sample::restarted(&empty, 2);
        assert_eq!(
            decide((all, &before), ("", &forgetful), &empty),
            Decision::TakeOverAgain
        );
    }

    #[test]
    fn a_restored_site_goes_forward_once_two_others_confirm() {
        let backup = sample::stored(&sample::state(sample::SPREAD), "alice");
        let state = sample::destroyed(&backup, "alice");
        for (others, expected) in [("b1 b2 c1 c2", Decision::Admit), ("b1 b2", older())] {
            let health = &sample::health(&[("a1 a2", &backup)], &[(others, &state)]);
            let (state, heard) = (&*state, Some(state.commit.stamp));
            assert_eq!(
                Admission {
                    state,
                    health,
                    node: "a1",
                    heard
                }
                .decide(),
                expected
            );
        }
    }
}
