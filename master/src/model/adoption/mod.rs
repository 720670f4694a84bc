//! Which history a new master adopts, and when it has heard enough to begin.

use super::health::Health;
use super::history::{History, Reports, Scope, Verdict};
use super::joined::Joined;
use dmuss_proto::format::signing::Signer;
use dmuss_proto::tolerance::Tolerance;
use dmuss_proto::v1::{self, Stamp};
use std::collections::BTreeMap;

/// All that a new master has to go by. The nodes were fenced before they reported.
pub struct Evidence<'a> {
    pub catalog: Option<&'a History>,
    /// The copy in the master's identity folder. It is written seldom, and so is never adopted.
    pub last_known: Option<&'a History>,
    pub reports: &'a Reports,
    /// When the refresh schedule begins, if no commit says so, in seconds since 1970.
    pub refreshed_at: u64,
}

/// What an epoch saw when it ended to take in a node's changes. Should the nodes be slower or tell
/// less when they are asked again, the next epoch still begins with those changes.
#[derive(Default)]
pub struct Handover {
    reports: Reports,
    news_from: String,
}

impl Handover {
    pub fn of(health: &Health) -> Self {
        let handover = |node: &String| Self {
            reports: health.reports(),
            news_from: node.clone(),
        };
        health.news_from.as_ref().map(handover).unwrap_or_default()
    }

    pub fn added_to(&self, fresh: &Reports) -> Reports {
        let mut reports = self.reports.clone();
        reports.extend(fresh.clone());
        if let Some(news) = self.reports.get(&self.news_from) {
            let both = reports[&self.news_from]
                .history
                .as_ref()
                .zip(news.history.as_ref());
            if !both.is_some_and(|(fresh, news)| fresh.commit.descends_from(news.commit.stamp)) {
                reports.insert(self.news_from.clone(), news.clone());
            }
        }
        reports
    }
}

pub struct Adopted {
    /// With the first commit of the new epoch.
    pub history: History,

    /// The catalog's receipts hold up to this sequence number. Later ones are for undone writes.
    pub receipts_until: u64,
}

/// Why a cluster that shows no history is not founded.
#[derive(Debug, PartialEq, Eq)]
pub enum Unfounded {
    /// Nodes that are silent may hold one.
    TooFewNodes,
    /// The master remembers that it held secrets.
    Vanished,
}

/// How many of the users a master can vouch for.
#[derive(Debug, PartialEq, Eq)]
pub enum Coverage {
    None,
    Some,
    All,
}

/// The clock keeps an epoch from being used twice when every record of it is out of reach. If the
/// clock is behind, `random` keeps two masters from picking the same one.
pub fn next_epoch(highest_seen: u64, now_ms: u64, random: u8) -> u64 {
    if now_ms > highest_seen {
        now_ms
    } else {
        highest_seen + 1 + u64::from(random)
    }
}

/// Whether a master that has had the epoch `own` must leave the cluster to a later one. Each node
/// gives its highest epoch, and whether it has lately heard from a master.
pub fn must_stand_by(own: Option<u64>, nodes: &[(u64, bool)]) -> bool {
    let served = nodes
        .iter()
        .filter(|&&(epoch, is_served)| is_served && own.is_some_and(|own| epoch > own));
    2 * served.count() > nodes.len()
}

impl Evidence<'_> {
    /// The distinct histories on the nodes, the newest first.
    fn held(&self) -> Vec<&History> {
        let held = self
            .reports
            .values()
            .filter_map(|report| report.history.as_ref());
        let by_stamp: BTreeMap<_, _> = held
            .map(|history| (history.commit.stamp, history))
            .collect();
        by_stamp.into_values().rev().collect()
    }

    /// Gives `None` if there is no history anywhere.
    pub fn adopt(&self, epoch: u64, signer: &Signer) -> Option<Adopted> {
        let held = self.held();
        let catalog = self
            .catalog
            .filter(|catalog| !catalog.is_refuted(self.reports));
        let support = |history: &History| {
            let nodes = self
                .reports
                .values()
                .filter_map(|report| report.history.as_ref());
            nodes
                .filter(|theirs| history.commit.descends_from(theirs.commit.stamp))
                .count()
        };
        let best_held = || {
            held.iter()
                .copied()
                .max_by_key(|history| (support(history), history.commit.stamp))
        };
        let mut ours = catalog.or_else(best_held)?.clone();
        let mut joined = Joined::new(&ours);
        let mut trusts_catalog = catalog.is_some();
        let newer = |ours: &History| {
            let verdicts = held
                .iter()
                .map(|&theirs| (theirs, ours.judge(theirs, self.reports)));
            verdicts.into_iter().find(|(_, verdict)| verdict.has_news())
        };
        while let Some((theirs, verdict)) = newer(&ours) {
            match verdict {
                Verdict::Adopt(scope) => {
                    if scope == Scope::Whole && theirs.commit.descends_from(ours.commit.stamp) {
                        joined.provenance.aside.clear();
                    }
                    theirs
                        .commit
                        .provenance
                        .aside
                        .iter()
                        .for_each(|aside| joined.add_aside(aside.clone()));
                    joined.take(theirs, &scope);
                    joined.absorb(theirs);
                }
                Verdict::Dispute { safe, .. } => joined.take(theirs, &Scope::Users(safe)),
                Verdict::Covered => {}
            }
            (ours, trusts_catalog) = (joined.sign(Stamp { epoch, sequence: 0 }, signer), false);
        }
        // The doubt outlasts this master, whose own catalog knows no more than it does.
        let answered = |node: &str| self.reports.contains_key(node);
        let has_history = |node: &str| {
            self.reports
                .get(node)
                .is_some_and(|report| report.history.is_some())
        };
        let doubted = ours
            .roster
            .users
            .iter()
            .map(|grant| &grant.user)
            .filter(|user| {
                (!trusts_catalog || ours.commit.provenance.unsure.contains(user))
                    && !ours.is_sure_without_catalog(user, answered, has_history)
            });
        joined.provenance.unsure = doubted.cloned().collect();
        let covered = held
            .iter()
            .filter(|theirs| ours.commit.covers(&theirs.commit));
        covered.for_each(|theirs| joined.absorb(theirs));

        let receipts_until = match (catalog, self.catalog) {
            (None, Some(refuted)) => {
                let shared = |end: Stamp| {
                    let known = ours.commit.ends().find(|known| known.epoch == end.epoch)?;
                    Some(known.sequence.min(end.sequence))
                };
                refuted.commit.ends().filter_map(shared).max().unwrap_or(0)
            }
            _ => u64::MAX,
        };
        Some(Adopted {
            history: self.begin(joined, epoch, signer),
            receipts_until,
        })
    }

    /// Whether an empty history was adopted only because the real one is out of sight.
    pub fn has_vanished(&self, adopted: &Adopted) -> bool {
        let commit = &adopted.history.commit;
        let empty = self
            .reports
            .values()
            .filter(|report| report.history.is_none())
            .count();
        self.last_known.is_some_and(|known| {
            commit.placements.is_empty()
                && !known.commit.placements.is_empty()
                && !commit.descends_from(known.commit.stamp)
                && (!commit.knows_epoch(known.commit.stamp.epoch) || 2 * empty > self.reports.len())
        })
    }

    /// Founds the cluster with its `first` roster.
    pub fn found(
        &self,
        first: &v1::Roster,
        epoch: u64,
        signer: &Signer,
    ) -> Result<Adopted, Unfounded> {
        // Empty folders look the same in a new cluster as in one whose volumes are not mounted.
        if self
            .last_known
            .is_some_and(|known| !known.commit.placements.is_empty())
        {
            return Err(Unfounded::Vanished);
        }
        let tolerance = Tolerance::of_roster(first);
        for grant in &first.users {
            let nodes = grant.nodes.iter().map(String::as_str);
            if !tolerance.allows(nodes.filter(|node| !self.reports.contains_key(*node))) {
                return Err(Unfounded::TooFewNodes);
            }
        }
        Ok(Adopted {
            history: self.begin(Joined::founding(first.clone()), epoch, signer),

            receipts_until: 0,
        })
    }

    fn begin(&self, mut joined: Joined, epoch: u64, signer: &Signer) -> History {
        let sequence = joined.last_sequence() + 1;
        let stamp = Stamp { epoch, sequence };
        for other in self
            .held()
            .into_iter()
            .chain(self.catalog)
            .chain(self.last_known)
        {
            joined.remember(&other.roster, stamp);
        }
        joined
            .provenance
            .refreshed_at
            .get_or_insert(self.refreshed_at);
        joined.sign(stamp, signer)
    }

    /// For how many users enough nodes have answered. One user's outage does not keep the master
    /// from the others: that user's nodes are [held](super::admission) until it is over.
    pub fn coverage(&self, adopted: &Adopted) -> Coverage {
        let (history, answered) = (&adopted.history, |node: &str| {
            self.reports.contains_key(node)
        });
        let is_sure = |user: &String| {
            history.is_sure_of(user, answered) && !history.commit.provenance.unsure.contains(user)
        };
        let users = &history.roster.users;
        match users.iter().filter(|grant| is_sure(&grant.user)).count() {
            count if count == users.len() => Coverage::All,
            0 => Coverage::None,
            _ => Coverage::Some,
        }
    }
}

#[cfg(test)]
mod tests;
