//! Merging placements in the background.

use super::rewrite::{Redundancy, Rewrite, Rewriter};
use super::{progress::Progress, worker::Worker};
use crate::claims::Claim;
use crate::model::compaction::{self, Class, Gaps, Shelf};
use crate::model::placed::{Index, Placed};
use crate::model::{grouping, rules::Rules, state::State};
use dmuss_input::limits::LARGE_MERGE_REST_TIME;
use dmuss_proto::{Result, format::PlacementId, v1::Stamp};
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

const LONGEST_SETBACK: Duration = Duration::from_secs(3600);

/// Small and large placements have a worker each, so that a long merge never holds up short ones.
pub struct Compactor {
    class: Class,
    rewriter: Rewriter,
    commits: watch::Receiver<Arc<State>>,
    failed: bool,
    /// Placements whose rewrite has failed, and when to try each again. They are merged with no other.
    suspects: HashMap<PlacementId, Instant>,
    /// How long those of the next merge that fails on a shelf rest. There may be room for each alone, and not for all.
    setbacks: BTreeMap<Shelf, Duration>,
    /// Under these rules, each placement's shelf.
    rules: Weak<Rules>,
    shelves: HashMap<PlacementId, Shelf>,
    /// The last commit that was searched for expired versions.
    examined: Option<Stamp>,
}

impl Compactor {
    pub fn new(class: Class, rewriter: Rewriter) -> Self {
        let mut commits = rewriter.ledger.subscribe();
        commits.mark_changed();
        Self {
            class,
            rewriter,
            commits,
            failed: false,
            suspects: HashMap::new(),
            setbacks: BTreeMap::new(),
            rules: Weak::new(),
            shelves: HashMap::new(),
            examined: None,
        }
    }

    /// Merges the lowest full shelf, and says whether there was one.
    async fn merge(&mut self, progress: &Progress) -> Result<bool> {
        let Rewriter {
            ledger,
            claims,
            fleet,
        } = &self.rewriter.clone();
        let (state, mut gaps) = (ledger.state(), Gaps::new());
        let (rules, most_bytes) = (&state.rules, grouping::most_bytes(&state, 0));
        if !self.rules.ptr_eq(&Arc::downgrade(rules))
            || self.shelves.len() > 2 * state.placements.len() + 64
        {
            (self.rules, self.shelves) = (Arc::downgrade(rules), HashMap::new());
        }
        for placed in state
            .placements
            .iter()
            .filter(|placed| !placed.has(&Index::Unknown))
        {
            self.shelves
                .entry(placed.id())
                .or_insert_with(|| Shelf::of(placed, rules));
        }
        let claim = claims.try_claim(|mut free| {
            free.retain(|placed| {
                self.shelves.contains_key(&placed.id()) && !self.suspects.contains_key(&placed.id())
            });
            let shelf = |placed: &Placed| self.shelves[&placed.id()];
            let chosen = fleet.health(|health| {
                compaction::to_merge(self.class, free, shelf, most_bytes, (rules, health))
            });
            let (theirs, placements) = chosen.unwrap_or_default();
            gaps = theirs;
            placements
        });
        self.rewrite(claim, gaps, progress).await
    }

    /// Says whether it could be done now.
    async fn rewrite_alone(&mut self, id: PlacementId, progress: &Progress) -> Result<bool> {
        let (
            Rewriter {
                ledger,
                claims,
                fleet,
            },
            mut gaps,
        ) = (&self.rewriter.clone(), None);
        let rules = ledger.state().rules.clone();
        let claim = claims.try_claim(|mut free| {
            free.retain(|placed| placed.id() == id);
            gaps = free
                .first()
                .and_then(|placed| fleet.health(|health| compaction::gaps(placed, &rules, health)));
            gaps.as_ref().map_or(Vec::new(), |_| free)
        });
        self.rewrite(claim, gaps.unwrap_or_default(), progress)
            .await
    }

    async fn rewrite(
        &mut self,
        claim: Option<Claim<'_>>,
        gaps: Gaps,
        progress: &Progress,
    ) -> Result<bool> {
        let Some(claim) = claim else {
            return Ok(false);
        };
        let how = Rewrite {
            coding: compaction::coding(&claim.placements),
            redundancy: Redundancy::Keep(gaps),
            ..Rewrite::default()
        };
        let shelf = claim
            .placements
            .get(1)
            .and_then(|placed| self.shelves.get(&placed.id()))
            .copied();
        match self.rewriter.rewrite(&claim, how, progress).await {
            Err(_) if claim.is_preempted() => Ok(false),
            Err(error) => {
                let timing = self.rewriter.ledger.term.timing;
                let rest = match shelf {
                    Some(shelf) => {
                        let setback = self.setbacks.entry(shelf).or_insert(timing.job_rest());
                        std::mem::replace(setback, LONGEST_SETBACK.min(2 * *setback))
                    }
                    None => timing.longest_retry_rest(),
                };
                self.suspects.extend(
                    claim
                        .placements
                        .iter()
                        .map(|placed| (placed.id(), Instant::now() + rest)),
                );
                Err(error)
            }
            Ok(_) => {
                shelf.inspect(|shelf| _ = self.setbacks.remove(shelf));
                Ok(true)
            }
        }
    }

    /// Rewrites each suspect that has rested by itself, which leaves only those that are at fault.
    async fn try_suspects(&mut self, progress: &Progress) -> Result<()> {
        let (state, mut outcome) = (self.rewriter.ledger.state(), Ok(()));
        self.suspects.retain(|&id, _| state.commit.lists(id));
        let rested = self
            .suspects
            .iter()
            .filter(|(_, until)| **until <= Instant::now());
        for id in Vec::from_iter(rested.map(|(&id, _)| id)) {
            outcome = outcome.and(self.rewrite_alone(id, progress).await.map(drop));
        }
        outcome
    }

    async fn drop_expired(&mut self, progress: &Progress) -> Result<()> {
        let (ledger, mut outcome) = (self.rewriter.ledger.clone(), Ok(()));
        let state = ledger.state();
        let since = self.examined.replace(state.commit.stamp);
        let has_changed =
            |user: &str| since.is_none() || state.commit.provenance.changed(user) > since;
        for placed in &state.placements {
            // One that a user has left no longer counts that user among its own.
            if (placed.has(&Index::Dropped) || placed.users().any(has_changed))
                && !self.suspects.contains_key(&placed.id())
                && ledger.names(|names| compaction::is_half_dead(placed, names))
            {
                let rewritten = self.rewrite_alone(placed.id(), progress).await;
                self.examined.take_if(|_| matches!(rewritten, Ok(false)));
                outcome = outcome.and(rewritten.map(drop));
            }
        }
        outcome
    }
}

impl Worker for Compactor {
    fn name(&self) -> &'static str {
        match self.class {
            Class::Small => "merging small placements",
            Class::Large => "merging large placements",
        }
    }

    async fn wait(&mut self) {
        let rest = self.rewriter.ledger.term.timing.job_rest();
        match self.class {
            Class::Large => sleep(LARGE_MERGE_REST_TIME).await,
            Class::Small if self.failed => sleep(rest).await,
            Class::Small => _ = timeout(rest, self.commits.changed()).await,
        }
    }

    async fn work(&mut self, progress: &Progress) -> Result<()> {
        let mut outcome = self.try_suspects(progress).await;
        loop {
            match self.merge(progress).await {
                Ok(false) => break,
                merged => outcome = outcome.and(merged.map(drop)),
            }
        }
        self.failed = outcome.is_err();
        match self.class {
            Class::Small => outcome,
            Class::Large => outcome.and(self.drop_expired(progress).await),
        }
    }
}
