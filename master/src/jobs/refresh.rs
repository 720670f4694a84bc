//! Rewriting everything: `compact`, `refresh`, and the refresh on a schedule.
//!
//! None of them is urgent enough to cost redundancy. What has a share on a node that is down stays
//! as it is, and the rest is rewritten all the same.

use super::rewrite::{Redundancy, Rewrite, Rewriter};
use super::{progress::Progress, worker::Worker};
use crate::claims::Foreground;
use crate::model::compaction::{by_gaps, is_all_live, is_compact};
use crate::model::state::{State, Step};
use crate::model::{clock, fault, grouping, placed::Placed};
use dmuss_daemon::Call;
use dmuss_input::limits::REFRESH_RETRY_TIME;
use dmuss_proto::format::PlacementId;
use dmuss_proto::{Error, Result, blocking, v1::Outcome};
use std::{collections::HashSet, sync::Arc, time::Duration};
use tokio::time::sleep;

/// Which placements are worth a rewrite.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Aim {
    /// All, for their fresh randomness.
    Fresh,
    /// Those that would become smaller.
    Small,
}

/// Rewrites everything with fresh randomness. It is an error if anything had to be left.
pub async fn refresh(rewriter: &Rewriter, call: &Call, progress: &Progress) -> Result<Outcome> {
    let (foreground, mut pending) = (
        call.unless_revoked(rewriter.claims.foreground()).await?,
        None,
    );
    let outcome = rewrite_all(rewriter, foreground, &mut pending, Aim::Fresh, progress).await?;
    left_behind(rewriter, pending.as_ref()).map_or(Ok(outcome), Err)
}

/// Codes everything as jointly as the limits on a placement allow, unless that would gain nothing.
pub async fn compact(rewriter: &Rewriter, call: &Call, progress: &Progress) -> Result<Outcome> {
    let (foreground, mut pending) = (
        call.unless_revoked(rewriter.claims.foreground()).await?,
        None,
    );
    let mut outcome = rewrite_all(rewriter, foreground, &mut pending, Aim::Small, progress).await?;
    outcome
        .notes
        .extend(left_behind(rewriter, pending.as_ref()).map(|left| left.to_string()));
    Ok(outcome)
}

/// Rewrites what it can of the `pending` placements, or with `None` of all, and leaves the others there.
async fn rewrite_all(
    rewriter: &Rewriter,
    foreground: Foreground<'_>,
    pending: &mut Option<HashSet<PlacementId>>,
    aim: Aim,
    progress: &Progress,
) -> Result<Outcome> {
    let (Rewriter { ledger, fleet, .. }, mut bytes) = (rewriter, 0);
    fleet.probe_all(fleet.term.timing.recheck()).await;
    let is_pending = |placed: &Placed| {
        pending
            .as_ref()
            .is_none_or(|ids| ids.contains(&placed.id()))
    };
    let reserved = foreground.reserve(is_pending).await;
    let (state, mut outcome) = (ledger.state(), Ok(()));
    let ids = reserved.placements.iter().map(|placed| placed.id());
    let pending = pending.insert(
        ids.chain(state.unread().map(|listing| listing.id))
            .collect(),
    );
    for (gaps, group) in
        fleet.health(|health| by_gaps(reserved.placements.clone(), &state.rules, health))
    {
        let mut rounds = Vec::new();
        for round in rewriter.rounds(group).await {
            match &round[..] {
                [only] if aim == Aim::Small && is_done(rewriter, only).await => {
                    _ = pending.remove(&only.id())
                }
                _ => rounds.push(round),
            }
        }
        let how = || Rewrite {
            redundancy: Redundancy::Keep(gaps.clone()),
            ..Rewrite::default()
        };
        let (moved, rewritten) = rewriter
            .rewrite_rounds(&reserved, rounds, how, progress)
            .await;
        (bytes, outcome) = (bytes + moved, outcome.and(rewritten));
    }
    let live = HashSet::<_>::from_iter(
        ledger
            .state()
            .commit
            .placements
            .iter()
            .map(|listing| listing.id),
    );
    pending.retain(|id| live.contains(id));
    outcome?;
    if pending.is_empty() && (aim == Aim::Fresh || !is_any_left(&state, &ledger.state())) {
        let refreshed_at = Some(ledger.term.now().as_secs());
        fleet
            .commit(
                ledger.turn().await,
                Step {
                    refreshed_at,
                    ..Step::default()
                },
            )
            .await?;
    }
    Ok(rewriter.finish(bytes).await)
}

/// Whether nothing would be gained by rewriting a placement alone.
async fn is_done(Rewriter { ledger, .. }: &Rewriter, placed: &Arc<Placed>) -> bool {
    let (state, placed) = (ledger.state(), placed.clone());
    ledger.names(|names| is_all_live(&placed, &state.rules, names))
        && blocking(move || is_compact(&placed, &state.rules, grouping::most_bytes(&state, 0)))
            .await
}

fn is_any_left(old: &State, new: &State) -> bool {
    old.commit
        .placements
        .iter()
        .any(|listing| new.commit.lists(listing.id))
}

fn left_behind(
    Rewriter { ledger, fleet, .. }: &Rewriter,
    pending: Option<&HashSet<PlacementId>>,
) -> Option<Error> {
    let (count, state) = (pending.map_or(0, HashSet::len), ledger.state());
    let down = fleet.health(|health| {
        let down = |(node, _): (&str, _)| Some((node.into(), health.get(node)?.down.clone()?));
        state.roster.addresses().filter_map(down).collect()
    });
    (count > 0).then(|| {
        Error::too_few_nodes(format!(
            "{count} placements were left as they are, since they are damaged, or have shares on nodes that are \
             down or lack lost secrets; mend what `dmuss status` shows, and run this again{}",
            fault::describe(&down)
        ))
    })
}

pub struct Schedule {
    rewriter: Rewriter,
    /// What the refresh that is due has yet to rewrite.
    pending: Option<HashSet<PlacementId>>,
    /// When that began, in seconds since 1970.
    began_at: Option<u64>,
    /// The extra wait after a refresh that failed.
    setback: Duration,
}

impl Schedule {
    pub fn new(rewriter: Rewriter) -> Self {
        Self {
            rewriter,
            pending: None,
            began_at: None,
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
        let (rewriter, state) = (&self.rewriter, self.rewriter.ledger.state());
        let (last, now) = (
            state.commit.provenance.refreshed_at,
            rewriter.ledger.term.now().as_secs(),
        );
        let every = state.rules.target.refresh_every;
        let due = every.filter(|every| {
            clock::is_due(last, every.as_secs(), now) && !state.placements.is_empty()
        });
        let Some(every) = due else {
            self.pending = None;
            return Ok(());
        };
        // What cannot move must not keep the rest from its next refresh.
        if self.pending.is_none() || clock::is_due(self.began_at, every.as_secs(), now) {
            (self.pending, self.began_at) = (None, Some(now));
        }
        let foreground = rewriter.claims.foreground().await;
        let rewritten = rewrite_all(
            rewriter,
            foreground,
            &mut self.pending,
            Aim::Fresh,
            progress,
        )
        .await;
        let Some(error) = rewritten
            .err()
            .or_else(|| left_behind(rewriter, self.pending.as_ref()))
        else {
            self.pending = None;
            return Ok(());
        };
        tracing::warn!("the scheduled refresh is not complete: {error}");
        self.setback = every.min(REFRESH_RETRY_TIME);
        Err(error)
    }
}
