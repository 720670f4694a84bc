//! Rewriting: read live entries out of some placements, place them afresh, and commit the swap.
//! Compaction, refresh, destroy, salvage and topology changes are all this.

use super::old_shares::OldShares;
use super::progress::Progress;
use crate::claims::{Claim, Claims};
use crate::fleet::Fleet;
use crate::ledger::Ledger;
use crate::model::compaction::{Coding, Gaps, must_separate};
use crate::model::fault::Failures;
use crate::model::loss::Sighting;
use crate::model::receipts::RequestId;
use crate::model::selection::{self, Omit};
use crate::model::state::{Space, Step};
use crate::model::summary;
use crate::place::{Order, Placer, Placing, Slots};
use dmuss_proto::v1::Outcome;
use dmuss_proto::{Error, Result};
use std::collections::BTreeSet;
use std::sync::Arc;

/// The handles of a job that replaces placements.
#[derive(Clone)]
pub struct Rewriter {
    pub ledger: Arc<Ledger>,
    pub claims: Arc<Claims>,
    pub fleet: Arc<Fleet>,
}

#[derive(Default)]
pub struct Rewrite {
    pub omit: Omit,
    /// The request that must not be carried out again.
    pub request: Option<RequestId>,
    pub coding: Coding,
    pub redundancy: Redundancy,
    /// What the nodes showed when the losses to omit were judged.
    pub sighting: Option<Sighting>,
}

/// Whether a new placement may have fewer shares than those that it replaces.
pub enum Redundancy {
    /// No: only these nodes, which have none of the old shares, may miss theirs.
    Keep(Gaps),
    /// For a user with too few other nodes to [go around](crate::model::detour) those that are down,
    /// as far as the policy tolerates. Only for what an admin has ordered and cannot wait.
    Trade,
}

impl Default for Redundancy {
    fn default() -> Self {
        Self::Keep(Gaps::new())
    }
}

impl Rewriter {
    /// Replaces the claimed placements by at most one, and gives the bytes of values that it
    /// moved. The old shares are erased by a later probe. Not safe to cancel.
    pub async fn rewrite(
        &self,
        claim: &Claim<'_>,
        how: Rewrite,
        progress: &Progress,
    ) -> Result<u64> {
        let Self {
            ledger,
            claims,
            fleet,
        } = self.clone();
        if claim.placements.is_empty() {
            return Ok(0);
        }
        let rules = &ledger.state().rules.clone();
        let carried =
            ledger.names(|names| selection::select(&claim.placements, rules, names, &how.omit))?;
        let (users, (entries, sources)): (Vec<_>, (Vec<_>, Vec<_>)) = (carried.into_iter())
            .map(|(user, carried)| (user, (carried.entries, carried.sources)))
            .unzip();
        let bytes = entries.iter().flatten().map(|entry| entry.size).sum();
        progress.begin("rewriting", bytes);

        let leaving = how.omit.leaving(&claim.placements, rules);
        let (forget, space) = match how.omit {
            Omit::Secrets(scope) => (Some(scope), Space::Reserve),
            _ => (None, Space::Free),
        };
        let placer = Placer {
            ledger,
            claims,
            fleet,
        };
        // Also for a user with nothing left to place, the commit must be able to reach its nodes.
        let concerned = claim.placements.iter().flat_map(|placed| placed.users());
        placer
            .absentees(&rules.quorum(BTreeSet::from_iter(
                concerned.filter_map(|user| rules.user(user)),
            )))
            .await?;
        let place = async {
            let gaps = match &how.redundancy {
                Redundancy::Keep(gaps) => Some(gaps),
                Redundancy::Trade => None,
            };
            let order = Order {
                gaps,
                rules,
                users: &users,
                space,
                request_ids: "",
            };
            let mut placing = Placing::begin(&placer, order).await?;
            if gaps.is_none() {
                placing.avoid_absentees().await;
            }
            let slots: Vec<_> = entries.iter().map(|entries| Slots::of(entries)).collect();
            let coding = match gaps {
                Some(gaps) if must_separate(&claim.placements, rules, gaps) => Coding::Separate,
                _ => how.coding,
            };
            let stripes = placing.plan(&slots, coding).await?;
            let mut old = OldShares::new(&self.fleet, sources, progress);
            placing.write_payloads(&stripes, slots, &mut old).await?;
            placing.finish(entries).await
        };
        let staged = match users.is_empty() {
            true => None,
            false => Some(self.ledger.under(rules, place).await??),
        };
        let step = Step {
            add: staged.as_ref().map(|staged| staged.addition()),
            receipts: how.request.map(|id| (id, 0)).into_iter().collect(),
            forget,

            space,
            ..leaving
        };
        self.commit(step, how.sighting).await?;
        Ok(bytes)
    }

    /// Commits a step. If it gives up losses, they must still be lost.
    pub async fn commit(&self, step: Step, sighting: Option<Sighting>) -> Result<()> {
        if sighting.is_some() {
            self.fleet.probe_all(self.fleet.term.timing.call).await;
        }
        let turn = self.ledger.turn().await;
        if sighting
            .is_some_and(|sighting| !self.fleet.health(|health| sighting.still_holds(health)))
        {
            return Err(Error::too_few_nodes(
                "a node has come or gone meanwhile, so nothing more was given up; run `dmuss repair` again",
            ));
        }
        self.fleet.commit(turn, step).await.map(drop)
    }

    /// Ends an admin's job: erases what it has replaced, and reports.
    pub async fn finish(&self, bytes: u64) -> Outcome {
        self.outcome(bytes, self.fleet.sweep().await)
    }

    pub fn outcome(&self, bytes: u64, owing: Failures) -> Outcome {
        let state = self.ledger.state();
        let notes = self.fleet.health(|health| {
            let mut notes = summary::history_warnings(&state, health);
            notes.extend(summary::unknown_share_warnings(&state, health));
            notes.extend(summary::stand_in_warning(&state, health));
            notes.extend(summary::thin_warning(&state, health).filter(|_| bytes > 0));
            notes
        });
        Outcome {
            bytes,
            owing_nodes: owing.into_keys().collect(),
            notes,
            lost: Vec::new(),
        }
    }
}
