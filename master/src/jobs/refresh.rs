//! Rewriting everything: `compact`, `refresh`, and the refresh on a schedule.

use super::rewrite::{Rewrite, Rewriter};
use super::{progress::Progress, worker::Worker};
use crate::claims::Claim;
use crate::model::compaction::{is_all_live, meets_plan};
use dmuss_input::limits::REFRESH_RETRY_TIME;
use dmuss_proto::{Result, blocking, v1::Outcome};
use std::time::Duration;
use tokio::time::sleep;

/// Rewrites everything into one placement, with fresh randomness.
pub async fn refresh(rewriter: &Rewriter, progress: &Progress) -> Result<Outcome> {
    let foreground = rewriter.claims.foreground().await;
    rewrite_all(rewriter, &foreground.claim(|_| true).await, progress).await
}

/// As [`refresh`], unless that would gain nothing.
pub async fn compact(rewriter: &Rewriter, progress: &Progress) -> Result<Outcome> {
    let foreground = rewriter.claims.foreground().await;
    let claim = foreground.claim(|_| true).await;
    if let [placed] = &claim.placements[..] {
        let (placed, rules) = (placed.clone(), rewriter.ledger.state().rules.clone());
        if rewriter
            .ledger
            .names(|names| is_all_live(&placed, &rules, names))
            && blocking(move || meets_plan(&placed, &rules)).await
        {
            return Ok(rewriter.finish(0).await);
        }
    }
    rewrite_all(rewriter, &claim, progress).await
}

async fn rewrite_all(
    rewriter: &Rewriter,
    claim: &Claim<'_>,
    progress: &Progress,
) -> Result<Outcome> {
    let how = Rewrite {
        covers_all: true,
        ..Rewrite::default()
    };
    let bytes = rewriter.rewrite(claim, how, progress).await?;
    Ok(rewriter.finish(bytes).await)
}

pub struct Schedule {
    rewriter: Rewriter,
    /// The extra wait after a refresh that failed.
    setback: Duration,
}

impl Schedule {
    pub fn new(rewriter: Rewriter) -> Self {
        Self {
            rewriter,
            setback: Duration::ZERO,
        }
    }
}

impl Worker for Schedule {
    fn name(&self) -> &'static str {
        "the scheduled refresh"
    }

    async fn wait(&mut self) {
        sleep(self.rewriter.ledger.term.timing.probe + std::mem::take(&mut self.setback)).await;
    }

    async fn work(&mut self, progress: &Progress) -> Result<()> {
        let ledger = &self.rewriter.ledger;
        let state = ledger.state();
        let Some(every) = state.rules.target.refresh_every else {
            return Ok(());
        };
        let due = ledger
            .turn()
            .await
            .refreshed_at
            .saturating_add(every.as_secs());
        if due > dmuss_proto::timing::now().as_secs() || state.placements.is_empty() {
            return Ok(());
        }
        let refreshed = refresh(&self.rewriter, progress).await;
        refreshed.map(drop).inspect_err(|error| {
            tracing::warn!("the scheduled refresh failed: {error}");
            self.setback = every.min(REFRESH_RETRY_TIME);
        })
    }
}
