//! Repair: rebuilding the shares that nodes lack, and salvaging what cannot be rebuilt.

use super::rebuild::{Failure, rebuild};
use super::rewrite::{Redundancy, Rewrite, Rewriter};
use super::{progress::Progress, reread::reread, survey::survey, worker::Worker};
use crate::claims::Claim;
use crate::fleet::Probe;
use crate::model::loss::Sighting;
use crate::model::placed::{Index, Placed};
use crate::model::{choice, erasure::Warrant, selection::Omit, stand_ins, state::Step};
use crate::place::least_time;
use dmuss_daemon::Call;
use dmuss_proto::format::PlacementId;
use dmuss_proto::v1::{Outcome, RepairRequest};
use dmuss_proto::{Error, Result};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use tokio::time::{Instant, sleep};

/// A disk is read at least this many times faster than the least pace of a transfer.
const SCRUB_PACE: u32 = 16;

const START_THEM: &str =
    "start the nodes that are down, with an empty data folder if theirs is gone";

/// What becomes of secrets that cannot be rebuilt.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lost {
    Keep,
    GiveUp,
}

/// Scrubs every node now, and repairs all that can be.
pub async fn repair(
    rewriter: &Rewriter,
    call: &Call,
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
    progress.begin("scrubbing", 0);
    scrub(rewriter).await;

    let foreground = call.unless_revoked(claims.foreground()).await?;
    if request.erase_unknown {
        erase_unknown(rewriter).await?;
    }
    let state = ledger.state();
    let sight = |id| {
        fleet
            .health(|health| Sighting::new(id, state.roster.addresses().map(|node| node.0), health))
    };
    let mut unread: Vec<_> = state
        .unread()
        .map(|listing| (listing.id, sight(listing.id)))
        .collect();
    reread(ledger, fleet).await;
    unread.retain(|&(id, _)| ledger.state().placed(id).is_none());
    let mut ailing = ledger.state().placements.clone();
    let mut lacking_bytes = 0;
    ailing.retain(|placed| {
        let lacking = fleet.health(|health| health.lacking(placed));
        lacking_bytes += lacking
            .iter()
            .map(|&node| placed.layout.share_bytes[node])
            .sum::<u64>();
        !lacking.is_empty() || placed.has(&Index::Unknown)
    });
    progress.begin("rebuilding", lacking_bytes);
    let (mut bytes, mut lost, mut failure) = (0, BTreeSet::new(), None);
    for ailing in ailing.chunks(1) {
        let reserved = foreground
            .reserve(|placed| placed.id() == ailing[0].id())
            .await;
        let mended = loop {
            let claim = reserved.claim(ailing).await;
            call.check_caller()?;
            let mended = mend(rewriter, &claim, if_lost, progress).await;
            if mended.is_ok() || !claim.is_preempted() {
                break mended;
            }
        };
        match mended {
            Ok((rebuilt, names)) => {
                bytes += rebuilt;
                lost.extend(names);
            }
            Err(error) => failure = Some(error),
        }
    }
    for (id, sighting) in unread {
        let names = fleet.health(|health| health.lost.get(&id).cloned());
        match names {
            None => {
                failure = Some(Error::too_few_nodes(format!(
                    "no node that answers has placement {id}; {START_THEM}"
                )))
            }
            Some(names) => {
                if if_lost == Lost::GiveUp {
                    rewriter
                        .commit(
                            Step {
                                remove: vec![id],
                                ..Step::default()
                            },
                            Vec::new(),
                            Some(sighting),
                        )
                        .await?;
                }
                lost.extend(names);
            }
        }
    }
    if request.erase_unknown || request.drop_lost && !lost.is_empty() {
        // The admin expects no volume back.
        fleet.health(|health| health.stand_ins.clear());
        fleet.record_stand_ins().await;
    }
    let mut outcome = rewriter.finish(bytes).await;
    match failure {
        Some(error) if lost.is_empty() => return Err(error),
        failure => outcome.notes.extend(failure.map(|error| error.to_string())),
    }
    outcome.lost = lost.into_iter().collect();
    Ok(outcome)
}

async fn scrub(Rewriter { ledger, fleet, .. }: &Rewriter) {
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
                ..Probe::new(patience)
            },
        )
        .await;
}

/// Erases what was set aside, unless a choice between histories may still need it.
async fn erase_unknown(Rewriter { ledger, fleet, .. }: &Rewriter) -> Result<()> {
    let state = ledger.state();
    fleet.health(|health| choice::check_settled(&state, health))?;
    let probe = Probe {
        warrant: Warrant::EraseUnknown,
        ..Probe::new(fleet.term.timing.call)
    };
    fleet.probe_these(&fleet.nodes.all(), probe).await;
    if !state.commit.provenance.aside.is_empty() {
        fleet
            .commit(
                ledger.turn().await,
                Step {
                    clear_aside: true,
                    ..Step::default()
                },
            )
            .await?;
    }
    Ok(())
}

/// Makes the one claimed placement whole on the nodes that are up. Gives the bytes rebuilt, and
/// the secrets that are lost.
async fn mend(
    rewriter: &Rewriter,
    claim: &Claim<'_>,
    if_lost: Lost,
    progress: &Progress,
) -> Result<(u64, Vec<String>)> {
    let (Rewriter { ledger, fleet, .. }, [placed]) = (rewriter, &claim.placements[..]) else {
        return Ok(Default::default());
    };
    fleet.record_stand_ins().await;
    let (id, layout) = (placed.id(), &placed.layout);
    let (mut bytes, mut unwritable) = (0, None);
    let mut unreadable = placed
        .has(&Index::Unknown)
        .then(|| Error::too_few_nodes(format!("an index is unknown; {START_THEM}")));
    for node in fleet.health(|health| health.lacking(placed)) {
        let name = &layout.nodes[node];
        let rebuilt = tokio::select! {
            rebuilt = rebuild(fleet, &ledger.signer, layout, node, progress) => rebuilt,
            error = claim.preempted() => return Err(error),
        };
        let error = match rebuilt {
            Ok(()) => {
                tracing::info!("rebuilt share {id} on node {name}");
                fleet.health(|health| {
                    health.note_rebuilt(name, id);
                    stand_ins::review(health, &ledger.state());
                });
                bytes += layout.share_bytes[node];
                continue;
            }
            Err(Failure::Reading(error)) => unreadable.insert(error),
            Err(Failure::Writing(fault)) => unwritable.insert(Error::too_few_nodes(format!(
                "cannot repair {name}: {fault}"
            ))),
        };
        fleet.health(|health| health.node(name).unrepaired = Some(error.to_string()));
    }
    let Some(cause) = unreadable else {
        fleet.health(|health| health.note_lost(id, Vec::new()));
        return unwritable.map_or(Ok((bytes, Vec::new())), Err);
    };

    let sighting =
        fleet.health(|health| Sighting::new(id, layout.nodes.iter().map(String::as_str), health));
    let loss = tokio::select! {
        loss = survey(ledger, fleet, placed) => loss,
        error = claim.preempted() => return Err(error),
    };
    let names = loss.names.clone();
    fleet.health(|health| health.note_lost(id, names.clone()));
    let how = match if_lost {
        // The shares are beyond repair, but what matters in them can still be decoded.
        _ if names.is_empty() => Rewrite::default(),
        Lost::Keep => return Ok((bytes, names)),
        Lost::GiveUp => Rewrite {
            omit: Omit::Lost(loss),
            redundancy: Redundancy::Trade,
            sighting: Some(sighting),
            ..Rewrite::default()
        },
    };
    let rewritten = rewriter.rewrite(claim, how, progress).await;
    Ok((
        rewritten.map_err(|error| if names.is_empty() { cause } else { error })?,
        names,
    ))
}

/// Rebuilds whatever a probe finds missing.
pub struct Repairer {
    rewriter: Rewriter,
    /// Since when each placement's repair has been failing, and when to try it again.
    failing: HashMap<PlacementId, (Instant, Instant)>,
    rested: bool,
    /// [`Health::returns`](crate::model::health::Health::returns) at the last round.
    returns: u64,
}

impl Repairer {
    pub fn new(rewriter: Rewriter) -> Self {
        Self {
            rewriter,
            failing: HashMap::new(),
            rested: true,
            returns: 0,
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
        reread(ledger, fleet).await;
        fleet.record_stand_ins().await;
        let (state, mut outcome) = (ledger.state(), Ok(()));
        // Whatever has failed is judged again as soon as a node comes back.
        let returns = fleet.health(|health| health.returns);
        let is_unchanged = std::mem::replace(&mut self.returns, returns) == returns;
        self.failing
            .retain(|&id, _| is_unchanged && state.commit.lists(id));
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
            let error = match mend(&self.rewriter, &claim, Lost::Keep, progress).await {
                Ok((_, lost)) if lost.is_empty() => None,
                Ok(_) => Some(Error::too_few_nodes("some secrets cannot be rebuilt")),
                Err(error) => Some(error),
            };
            if let Some(error) = error {
                // It is tried again after as long as it has been failing, within reason.
                let rest = since.elapsed().min(fleet.term.timing.longest_retry_rest());
                self.failing.insert(id, (since, Instant::now() + rest));
                outcome = Err(error);
            }
        }
        outcome
    }
}
