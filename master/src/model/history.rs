//! Histories, and what to make of one that a node holds beside the master's own.
//!
//! Two histories part when a master starts without hearing of every commit: its catalog was lost
//! while nodes were away, or volumes were missing, or restored. Each user's secrets are a matter of
//! their own, so the sides are compared user by user. Where only one side has changed a user's
//! placements, and the shares bear it out, that side is right. Everything else needs an admin.

use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::signing::{Kind, Verifier};
use dmuss_proto::v1::Signed;
use dmuss_proto::{Error, Result};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

/// A commit with its roster.
#[derive(Clone, Debug)]
pub struct History {
    pub commit: Arc<Commit>,
    pub roster: Arc<Roster>,
}

/// What one node holds.
#[derive(Clone, Default)]
pub struct Report {
    pub history: Option<History>,
    /// Its finished share files, sound or not.
    pub shares: Arc<HashSet<PlacementId>>,
}

/// Of the nodes that answer.
pub type Reports = BTreeMap<String, Report>;

/// The part of a history that is in question.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Users(BTreeSet<String>),
    /// The topology too. A placement is private only under its own, so nothing can be mixed.
    Whole,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It holds no change that ours does not know.
    Covered,
    /// This much of it is newer than ours.
    Adopt(Scope),
    /// An admin must choose. Whatever the choice, the `safe` users are newer there.
    Dispute {
        contested: Scope,
        safe: BTreeSet<String>,
    },
}

impl Verdict {
    /// Whether there is anything to take from it without an admin's choice.
    pub fn has_news(&self) -> bool {
        match self {
            Self::Covered => false,
            Self::Adopt(_) => true,
            Self::Dispute { safe, .. } => !safe.is_empty(),
        }
    }
}

impl Scope {
    pub fn includes(&self, other: &Self) -> bool {
        match other {
            Self::Users(users) => users.iter().all(|user| self.has(user)),
            Self::Whole => *self == Self::Whole,
        }
    }
    pub fn has(&self, user: &str) -> bool {
        match self {
            Self::Users(users) => users.contains(user),
            Self::Whole => true,
        }
    }

    pub fn join(self, other: &Self) -> Self {
        match (self, other) {
            (Self::Users(users), Self::Users(more)) => Self::Users(&users | more),
            _ => Self::Whole,
        }
    }
}

impl History {
    pub fn verify(verifier: &Verifier, commit: &Signed, roster: &Signed) -> Result<Self> {
        Self::verify_after(verifier, commit, roster, None)
    }

    /// What it has in common with an `earlier` one is shared, as a large roster takes megabytes.
    pub fn verify_after(
        verifier: &Verifier,
        commit: &Signed,
        roster: &Signed,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        // The roster comes first, as it tells of new signing keys.
        let roster = match earlier.filter(|earlier| earlier.roster.signed == *roster) {
            Some(earlier) => verifier
                .verify(Kind::Roster, &roster.body, &roster.signature)
                .map(|()| earlier.roster.clone())?,
            None => Roster::verify(verifier, roster)?.into(),
        };
        let commit =
            Commit::verify_after(verifier, commit, earlier.map(|earlier| &*earlier.commit))?;
        if commit.roster != roster.stamp() {
            return Err(Error::format("a commit came with the wrong roster"));
        }
        Ok(Self {
            commit: commit.into(),
            roster,
        })
    }

    pub fn nodes_of(&self, user: &str) -> &[String] {
        self.roster.grant(user).map_or(&[], |grant| &grant.nodes)
    }

    pub fn has_topology_of(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.commit, &other.commit);
        ours.is_related_to(theirs)
            && ours.provenance.topology == theirs.provenance.topology
            && self.roster.topology == other.roster.topology
    }

    /// The placements of a user that this history lists and `other` does not.
    pub fn beyond<'a>(
        &'a self,
        other: &'a Self,
        user: &'a str,
    ) -> impl Iterator<Item = PlacementId> {
        let ids = self.commit.placements_of(user).map(|listing| listing.id);
        ids.filter(move |&id| {
            !other
                .commit
                .placements_of(user)
                .any(|listing| listing.id == id)
        })
    }

    /// Whether a user could read a placement if just these of its nodes had a share. The nodes that
    /// the placement leaves out lack nothing.
    pub fn has_enough(
        &self,
        id: PlacementId,
        user: &str,
        has_share: impl Fn(&str) -> bool,
    ) -> bool {
        let listing = self
            .commit
            .placements
            .iter()
            .find(|listing| listing.id == id);
        let nodes = self.nodes_of(user).iter().map(String::as_str);
        let due = nodes.filter(|node| listing.is_none_or(|listing| listing.may_be_on(node)));
        self.roster
            .tolerance()
            .allows(due.filter(|node| !has_share(node)))
    }

    /// Whether every acknowledged write for a user has reached one of the nodes that are `heard`.
    pub fn is_sure_of(&self, user: &str, heard: impl Fn(&str) -> bool) -> bool {
        let set = self.nodes_of(user);
        set.is_empty() || !self.roster.tolerance().is_write_quorum(set, heard)
    }

    /// As [`Self::is_sure_of`], for a master that has only the nodes to go by. One that was wiped
    /// may have forgotten a write, but once all have answered there is nobody left to ask.
    pub fn is_sure_without_catalog(
        &self,
        user: &str,
        answered: impl Fn(&str) -> bool,
        has_history: impl Fn(&str) -> bool,
    ) -> bool {
        self.is_sure_of(user, has_history) || self.nodes_of(user).iter().all(|node| answered(node))
    }

    /// What to make of `theirs`, which a node holds.
    pub fn judge(&self, theirs: &Self, reports: &Reports) -> Verdict {
        let (ours, other) = (&self.commit, &theirs.commit);
        if ours.covers(other) {
            return Verdict::Covered;
        } else if other.descends_from(ours.stamp) || other.outweighs_empty(ours) {
            return Verdict::Adopt(Scope::Whole);
        }
        let changed = ours
            .differing_users(other)
            .into_iter()
            .filter(|user| !ours.covers_user(other, user));
        let (safe, contested): (BTreeSet<_>, BTreeSet<_>) = changed.partition(|user| {
            other.covers_user(ours, user) && self.bears_out(theirs, user, reports)
        });
        match (self.has_topology_of(theirs), contested.is_empty()) {
            (true, true) => Verdict::Adopt(Scope::Users(safe)),
            (true, false) => Verdict::Dispute {
                contested: Scope::Users(contested),
                safe,
            },
            (false, true) if other.covers(ours) => Verdict::Adopt(Scope::Whole),
            (false, _) => Verdict::Dispute {
                contested: Scope::Whole,
                safe: BTreeSet::new(),
            },
        }
    }

    /// Whether the nodes show that a user's newer state in `theirs` is real. Its new placements
    /// must be readable. And if what it has dropped is still there, as after a restore from a
    /// backup, the user's own nodes must have heard of that.
    fn bears_out(&self, theirs: &Self, user: &str, reports: &Reports) -> bool {
        let holds = |node: &str, id| reports.get(node).map(|report| report.shares.contains(&id));
        let knows = |node: &&str| {
            let history = reports
                .get(*node)
                .and_then(|report| report.history.as_ref());
            history.is_some_and(|history| history.commit.covers_user(&theirs.commit, user))
        };
        let witnesses = theirs
            .nodes_of(user)
            .iter()
            .map(String::as_str)
            .filter(knows);
        let is_witnessed = !theirs.roster.tolerance().allows(witnesses);
        (theirs.beyond(self, user))
            .all(|id| theirs.has_enough(id, user, |node| holds(node, id) == Some(true)))
            && (is_witnessed
                || !(self.beyond(theirs, user))
                    .any(|id| self.has_enough(id, user, |node| holds(node, id) != Some(false))))
    }

    /// Whether this history, which a catalog holds, has a change that a later master looked for and
    /// that no node has. It was never acknowledged, and that master may have erased its shares.
    pub fn is_refuted(&self, reports: &Reports) -> bool {
        let held = || {
            reports
                .values()
                .filter_map(|report| report.history.as_ref())
        };
        let is_dead = |later: &Self, user: &String| {
            self.commit.provenance.changed(user).is_some_and(|change| {
                later.commit.stamp.epoch > change.epoch
                    && later.commit.knows_epoch(change.epoch)
                    && !held().any(|history| history.commit.covers_user(&self.commit, user))
                    && self.is_sure_of(user, |node| reports.contains_key(node))
            })
        };
        held().any(|later| {
            (self.commit.differing_users(&later.commit).iter()).any(|user| is_dead(later, user))
        })
    }
}
