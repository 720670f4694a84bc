//! Merging placements in the background.

use super::rewrite::{Redundancy, Rewrite, Rewriter};
use super::{progress::Progress, worker::Worker};
use crate::model::compaction::{self, Class, Gaps};
use crate::model::{placed::Placed, state::State};
use dmuss_input::limits::LARGE_MERGE_REST_TIME;
use dmuss_proto::{Result, format::PlacementId, v1::Stamp};
use std::{collections::HashMap, sync::Arc};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

/// Small and large placements have a worker each, so that a long merge never holds up short ones.
pub struct Compactor {
    class: Class,
    rewriter: Rewriter,
    commits: watch::Receiver<Arc<State>>,
    failed: bool,
    /// Placements whose rewrite has failed, so that the others get their turn, and until when.
    resting: HashMap<PlacementId, Instant>,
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
            resting: HashMap::new(),
            examined: None,
        }
    }

    /// Rewrites what `choose` picks among placements that can be merged without losing redundancy,
    /// and says whether that was anything.
    async fn merge(
        &mut self,
        choose: impl Fn(Vec<Arc<Placed>>) -> Vec<Arc<Placed>>,
        progress: &Progress,
    ) -> Result<bool> {
        let Rewriter {
            ledger,
            claims,
            fleet,
        } = &self.rewriter;
        let (rules, mut gaps) = (ledger.state().rules.clone(), Gaps::new());
        self.resting.retain(|_, until| *until > Instant::now());
        let claim = claims.try_claim(|mut free| {
            free.retain(|placed| !self.resting.contains_key(&placed.id()));
            let groups = fleet
                .health(|health| compaction::by_gaps(free, &rules, health))
                .into_iter();
            let mut chosen = groups.map(|(gaps, group)| (gaps, choose(group)));
            let (theirs, chosen) = chosen
                .find(|(_, chosen)| !chosen.is_empty())
                .unwrap_or_default();
            gaps = theirs;
            chosen
        });
        let Some(claim) = claim else {
            return Ok(false);
        };
        let how = Rewrite {
            coding: compaction::coding(&claim.placements),
            redundancy: Redundancy::Keep(gaps),
            ..Rewrite::default()
        };
        let rewritten = self.rewriter.rewrite(&claim, how, progress).await;
        if rewritten.is_err() {
            let until = Instant::now() + ledger.term.timing.longest_retry_rest();
            self.resting
                .extend(claim.placements.iter().map(|placed| (placed.id(), until)));
        }
        rewritten.map(|_| true)
    }

    async fn drop_expired(&mut self, progress: &Progress) -> Result<()> {
        let (ledger, mut outcome) = (self.rewriter.ledger.clone(), Ok(()));
        let state = ledger.state();
        if self.examined.replace(state.commit.stamp) == Some(state.commit.stamp) {
            return outcome;
        }
        for placed in &state.placements {
            if ledger.names(|names| compaction::is_half_dead(placed, names)) {
                let only = |free: Vec<Arc<Placed>>| {
                    free.into_iter()
                        .filter(|other| other.id() == placed.id())
                        .collect()
                };
                outcome = outcome.and(self.merge(only, progress).await.map(drop));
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
        let (class, mut merged) = (self.class, Ok(true));
        while let Ok(true) = merged {
            merged = self
                .merge(|free| compaction::to_merge(class, free), progress)
                .await;
        }
        self.failed = merged.is_err();
        match self.class {
            Class::Small => merged.map(drop),
            Class::Large => merged.and(self.drop_expired(progress).await),
        }
    }
}
