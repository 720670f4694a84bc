//! Merging placements in the background.

use super::rewrite::{Rewrite, Rewriter};
use super::{progress::Progress, worker::Worker};
use crate::model::compaction::{self, Class};
use crate::model::{placed::Placed, state::State};
use dmuss_input::limits::LARGE_MERGE_REST_TIME;
use dmuss_proto::{Result, v1::Stamp};
use std::sync::Arc;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// Small and large placements have a worker each, so that a long merge never holds up short ones.
pub struct Compactor {
    class: Class,
    rewriter: Rewriter,
    commits: watch::Receiver<Arc<State>>,
    failed: bool,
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
            examined: None,
        }
    }

    /// Rewrites what `choose` picks, and says whether that was anything.
    async fn merge(
        &self,
        choose: impl FnOnce(Vec<Arc<Placed>>) -> Vec<Arc<Placed>>,
        progress: &Progress,
    ) -> Result<bool> {
        let Rewriter {
            ledger,
            claims,
            fleet,
            ..
        } = &self.rewriter;
        let rules = ledger.state().rules.clone();
        let claim = claims.try_claim(|mut free| {
            fleet.health(|health| {
                free.retain(|placed| compaction::is_movable(placed, &rules, health))
            });
            choose(free)
        });
        let Some(claim) = claim else {
            return Ok(false);
        };
        let how = Rewrite {
            coding: compaction::coding(&claim.placements),
            ..Rewrite::default()
        };
        self.rewriter
            .rewrite(&claim, how, progress)
            .await
            .map(|_| true)
    }

    async fn drop_expired(&mut self, progress: &Progress) -> Result<()> {
        let (ledger, mut outcome) = (&self.rewriter.ledger, Ok(()));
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
        let mut merged = Ok(true);
        while let Ok(true) = merged {
            merged = self
                .merge(|free| compaction::to_merge(self.class, free), progress)
                .await;
        }
        self.failed = merged.is_err();
        match self.class {
            Class::Small => merged.map(drop),
            Class::Large => merged.and(self.drop_expired(progress).await),
        }
    }
}
