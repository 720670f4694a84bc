//! Rewriting many placements, a few in each commit. So the nodes need room for only those, a `destroy`
//! interrupts little, and a placement that cannot be rewritten holds up few others.

use super::progress::Progress;
use super::rewrite::{Rewrite, Rewriter};
use crate::claims::Reservation;
use crate::model::grouping::{self, Whole};
use crate::model::{placed::Placed, state::superseded};
use dmuss_proto::{Result, blocking};
use std::sync::Arc;

/// Once so much has moved, the old shares are erased before more does.
const SWEEP_BYTES: u64 = 8 << 20;
/// After so many rounds have failed, the cause is taken to be one that would fail the rest too.
const MOST_FAILURES: usize = 8;

/// The old placements of each round.
pub type Rounds = Vec<Vec<Arc<Placed>>>;

impl Rewriter {
    pub async fn rounds(&self, placements: Vec<Arc<Placed>>) -> Rounds {
        let state = self.ledger.state();
        blocking(move || {
            let loads = Vec::from_iter(
                placements
                    .iter()
                    .map(|placed| Whole::of(placed, &state.rules)),
            );
            let groups = grouping::arrange(&loads, &state.rules, grouping::most_bytes(&state, 0));
            groups
                .iter()
                .map(|group| {
                    group
                        .members
                        .iter()
                        .map(|&at| placements[at].clone())
                        .collect()
                })
                .collect()
        })
        .await
    }

    /// Gives the bytes of values that it moved, and the first failure. Not safe to cancel.
    pub async fn rewrite_rounds(
        &self,
        reservation: &Reservation<'_>,
        rounds: Rounds,
        how: impl Fn() -> Rewrite,
        progress: &Progress,
    ) -> (u64, Result<()>) {
        let rules = self.ledger.state().rules.clone();
        let entries = rounds
            .iter()
            .flatten()
            .flat_map(|placed| placed.tenants())
            .flat_map(|tenant| tenant.2);
        progress.begin("rewriting", entries.map(|entry| entry.size).sum());
        let (mut bytes, mut swept, mut failures) = (0, 0, Vec::new());
        for round in rounds {
            if bytes - swept >= SWEEP_BYTES {
                self.fleet.sweep().await;
                swept = bytes;
            }
            let rewritten = loop {
                let claim = reservation.claim(&round).await;
                if !Arc::ptr_eq(&rules, &self.ledger.state().rules) {
                    return (bytes, Err(superseded()));
                }
                let rewritten = self
                    .rewrite(
                        &claim,
                        Rewrite {
                            is_one_of_many: true,
                            ..how()
                        },
                        progress,
                    )
                    .await;
                if rewritten.is_ok() || !claim.is_preempted() {
                    break rewritten;
                }
            };
            match rewritten {
                Ok(moved) => bytes += moved,
                Err(error) => failures.push(error),
            }
            if failures.len() == MOST_FAILURES {
                break;
            }
        }
        (bytes, failures.into_iter().next().map_or(Ok(()), Err))
    }
}
