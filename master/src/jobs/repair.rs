//! Repair: rebuilding the shares that nodes lack, and salvaging what cannot be rebuilt.

use super::rebuild::{Failure, rebuild};
use super::rewrite::{Rewrite, Rewriter};
use super::{progress::Progress, survey::survey, worker::Worker};
use crate::claims::Claim;
use crate::fleet::Probe;
use crate::model::{erasure::Unknown, placed::Placed, selection::Omit};
use crate::place::least_time;
use dmuss_proto::format::PlacementId;
use dmuss_proto::v1::{Outcome, RepairRequest};
use dmuss_proto::{Error, Result};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use tokio::time::{Instant, sleep};

/// A disk is read at least this many times faster than the least pace of a transfer.
const SCRUB_PACE: u32 = 16;

/// What becomes of secrets that cannot be rebuilt.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lost {
    Keep,
    GiveUp,
}

/// Scrubs every node now, and repairs all that can be.
pub async fn repair(
    rewriter: &Rewriter,
    request: RepairRequest,
    progress: &Progress,
) -> Result<Outcome> {
    let Rewriter {
        ledger,
        claims,
        fleet,
    } = rewriter;
    let if_lost = if request.drop_lost {
        Lost::GiveUp
    } else {
        Lost::Keep
    };
    let unknown = if request.erase_unknown {
        Unknown::Erase
    } else {
        Unknown::Keep
    };
    progress.begin("scrubbing", 0);
    scrub(rewriter, unknown).await;

    let foreground = claims.foreground().await;
    let mut ailing = ledger.state().placements.clone();
    let mut lacking_bytes = 0;
    ailing.retain(|placed| {
        let lacking = fleet.health(|health| health.lacking(placed));
        lacking_bytes += lacking
            .iter()
            .map(|&node| placed.layout.share_bytes[node])
            .sum::<u64>();
        !lacking.is_empty() || placed.entries.contains(&None)
    });
    progress.begin("rebuilding", lacking_bytes);
    let (mut bytes, mut lost, mut failure) = (0, BTreeSet::new(), None);
    for id in ailing.iter().map(|placed| placed.id()) {
        let claim = foreground.claim(|placed| placed.id() == id).await;
        let mended = mend(rewriter, &claim, if_lost, progress).await;
        let names = fleet.health(|health| health.lost.get(&id).cloned());
        match mended {
            Ok(rebuilt) => bytes += rebuilt,
            Err(error) if names.is_none() => failure = Some(error),
            Err(_) => {}
        }
        lost.extend(names.into_iter().flatten());
    }
    let mut outcome = rewriter.finish(bytes).await;
    match failure {
        Some(error) if lost.is_empty() => return Err(error),
        failure => outcome.notes.extend(failure.map(|error| error.to_string())),
    }
    outcome.lost = lost.into_iter().collect();
    Ok(outcome)
}

async fn scrub(Rewriter { ledger, fleet, .. }: &Rewriter, unknown: Unknown) {
    let largest = |placed: &Arc<Placed>| placed.layout.share_bytes.iter().max().copied();
    let fullest = ledger.state().placements.iter().filter_map(largest).sum();
    let down = fleet.probe_all(fleet.term.timing.call).await;
    let mut up = fleet.nodes.all();
    up.retain(|link| !down.contains_key(&link.name));
    let patience = fleet.term.timing.stall + least_time(fullest) / SCRUB_PACE;
    fleet
        .probe_these(
            &up,
            Probe {
                scrub: true,
                unknown,
            },
            patience,
        )
        .await;
}

/// Makes the one claimed placement whole on the nodes that are up. Gives the bytes rebuilt.
async fn mend(
    rewriter: &Rewriter,
    claim: &Claim<'_>,
    if_lost: Lost,
    progress: &Progress,
) -> Result<u64> {
    let (Rewriter { ledger, fleet, .. }, [placed]) = (rewriter, &claim.placements[..]) else {
        return Ok(0);
    };
    let (id, layout) = (placed.id(), &placed.layout);
    let (mut bytes, mut unwritable) = (0, None);
    let mut unreadable =
        (placed.entries.contains(&None)).then(|| Error::too_few_nodes("an index is lost"));
    for node in fleet.health(|health| health.lacking(placed)) {
        let name = &layout.nodes[node];
        let rebuilt = tokio::select! {
            rebuilt = rebuild(fleet, &ledger.signer, layout, node, progress) => rebuilt,
            () = claim.preempted() => return Err(Error::too_few_nodes("an admin's job goes first")),
        };
        let error = match rebuilt {
            Ok(()) => {
                tracing::info!("rebuilt share {id} on node {name}");
                fleet.health(|health| health.note_rebuilt(name, id));
                bytes += layout.share_bytes[node];
                continue;
            }
            Err(Failure::Reading(error)) => unreadable.insert(error),
            Err(Failure::Writing(fault)) => unwritable.insert(Error::too_few_nodes(format!(
                "cannot repair {name}: {fault}"
            ))),
        };
        fleet.health(|health| health.note_unrepaired(name, error.to_string()));
    }
    let Some(cause) = unreadable else {
        fleet.health(|health| health.note_lost(id, Vec::new()));
        return unwritable.map_or(Ok(bytes), Err);
    };

    let (spots, names) = survey(ledger, fleet, placed).await;
    let is_readable = names.is_empty();
    fleet.health(|health| health.note_lost(id, names));
    let omit = match if_lost {
        Lost::GiveUp => Omit::Lost(spots),
        // The shares are beyond repair, but what matters in them can still be decoded.
        Lost::Keep if is_readable => Omit::Nothing,
        Lost::Keep => return Err(cause),
    };
    rewriter
        .rewrite(
            claim,
            Rewrite {
                omit,
                ..Rewrite::default()
            },
            progress,
        )
        .await
}

/// Rebuilds whatever a probe finds missing.
pub struct Repairer {
    rewriter: Rewriter,
    /// Since when each placement's repair has been failing, and when to try it again.
    failing: HashMap<PlacementId, (Instant, Instant)>,
    rested: bool,
}

impl Repairer {
    pub fn new(rewriter: Rewriter) -> Self {
        Self {
            rewriter,
            failing: HashMap::new(),
            rested: true,
        }
    }
}

impl Worker for Repairer {
    fn name(&self) -> &'static str {
        "repair"
    }

    async fn wait(&mut self) {
        let fleet = &self.rewriter.fleet;
        if !std::mem::take(&mut self.rested) {
            sleep(fleet.term.timing.poll()).await;
        }
        // Without a new finding, a round still clears the error of one that is over.
        tokio::time::timeout(fleet.term.timing.job_rest(), fleet.repair_needed())
            .await
            .ok();
    }

    async fn work(&mut self, progress: &Progress) -> Result<()> {
        let Rewriter {
            ledger,
            claims,
            fleet,
        } = &self.rewriter;
        let (state, mut outcome) = (ledger.state(), Ok(()));
        self.failing.retain(|&id, _| state.commit.lists(id));
        for placed in &state.placements {
            let id = placed.id();
            let resting = self
                .failing
                .get(&id)
                .is_some_and(|(_, next)| Instant::now() < *next);
            if resting || fleet.health(|health| health.lacking(placed).is_empty()) {
                continue;
            }
            let only = |free: Vec<Arc<Placed>>| {
                free.into_iter().filter(|other| other.id() == id).collect()
            };
            let Some(claim) = claims.try_claim(only) else {
                continue;
            };
            let since = self
                .failing
                .remove(&id)
                .map_or_else(Instant::now, |(since, _)| since);
            progress.begin("rebuilding", 0);
            if let Err(error) = mend(&self.rewriter, &claim, Lost::Keep, progress).await {
                // It is tried again after as long as it has been failing, within reason.
                let rest = since.elapsed().min(fleet.term.timing.longest_repair_rest());
                self.failing.insert(id, (since, Instant::now() + rest));
                outcome = Err(error);
            }
        }
        outcome
    }
}
