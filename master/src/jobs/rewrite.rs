//! Rewriting: read live entries out of some placements, place them afresh, and commit the swap.
//! Compaction, refresh, destroy, salvage and topology changes are all this.

use super::old_shares::{OldShares, read_whole};
use super::progress::Progress;
use crate::claims::{Claim, Claims};
use crate::fleet::Fleet;
use crate::ledger::Ledger;
use crate::model::compaction::{Coding, Gaps, must_separate};
use crate::model::fault::Failures;
use crate::model::loss::Sighting;
use crate::model::receipts::RequestId;
use crate::model::selection::{self, Omit, Part};
use crate::model::state::{Space, Step};
use crate::model::{grouping, summary};
use crate::place::{Order, PlaceError, Placer, Placing, Slots, Staged, several};
use dmuss_proto::v1::Outcome;
use dmuss_proto::{Error, Result, blocking};
use futures_util::FutureExt;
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
    /// Its job has set the total of the progress.
    pub is_one_of_many: bool,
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
    /// Replaces the claimed placements in one commit, and gives the bytes of values that it moved. The old
    /// shares are erased by a later probe. It gives way to a job that goes first. Not safe to cancel.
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
        let state = ledger.state();
        let (rules, most_bytes) = (&state.rules, grouping::most_bytes(&state, 0));
        let carried =
            ledger.names(|names| selection::select(&claim.placements, rules, names, &how.omit))?;
        let bytes = carried
            .values()
            .flat_map(|own| &own.entries)
            .map(|entry| entry.size)
            .sum();
        if !how.is_one_of_many {
            progress.begin("rewriting", bytes);
        }
        let gaps = match &how.redundancy {
            Redundancy::Keep(gaps) => Some(gaps),
            Redundancy::Trade => None,
        };
        let (forget, space) = match &how.omit {
            Omit::Secrets(scope) => (Some(scope.clone()), Space::Reserve),
            _ => (None, Space::Free),
        };
        let carrier = Carrier {
            placer: Placer {
                ledger,
                claims,
                fleet,
            },
            order: Order {
                gaps,
                rules,
                users: &[],
                space,
                request_ids: "",
            },
            is_separate: how.coding == Coding::Separate
                || gaps.is_some_and(|gaps| must_separate(&claim.placements, rules, gaps)),
            progress,
        };
        let place = async {
            // Also for a user with nothing left to place, the commit must be able to reach its nodes.
            let concerned = claim.placements.iter().flat_map(|placed| placed.users());
            let quorum = rules.quorum(BTreeSet::from_iter(
                concerned.filter_map(|user| rules.user(user)),
            ));
            carrier.placer.absentees(&quorum).await?;
            let rules = rules.clone();
            carrier
                .carry_all(blocking(move || selection::divide(carried, &rules, most_bytes)).await)
                .await
        };
        let staged = tokio::select! {
            staged = self.ledger.under(rules, place) => staged??,
            error = claim.preempted() => return Err(error),
        };
        let step = Step {
            add: staged.iter().map(Staged::addition).collect(),
            receipts: how.request.map(|id| (id, 0)).into_iter().collect(),
            forget,
            space,
            ..how.omit.leaving(&claim.placements, rules)
        };
        self.commit(step, staged, how.sighting).await?;
        Ok(bytes)
    }

    /// Commits a step. If it gives up losses, they must still be lost.
    pub async fn commit(
        &self,
        step: Step,
        staged: Vec<Staged>,
        sighting: Option<Sighting>,
    ) -> Result<()> {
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
        self.fleet.commit_staged(turn, step, staged).await.map(drop)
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

/// What the new placements of one rewrite have in common.
struct Carrier<'a> {
    placer: Placer,
    order: Order<'a>,
    is_separate: bool,
    progress: &'a Progress,
}

impl Carrier<'_> {
    async fn carry_all(&self, parts: Vec<Part>) -> Result<Vec<Staged>, PlaceError> {
        let (mut staged, mut light) = (Vec::new(), Vec::new());
        for part in parts {
            match part.is_light {
                true => light.push(self.carry(part).boxed()),
                false => staged.push(self.carry(part).await?),
            }
        }
        staged.extend(several(light).await?);
        Ok(staged)
    }

    async fn carry(&self, part: Part) -> Result<Staged, PlaceError> {
        let (users, (entries, sources)): (Vec<_>, (Vec<_>, Vec<_>)) = part
            .users
            .into_iter()
            .map(|(user, carried)| (user, (carried.entries, carried.sources)))
            .unzip();
        let mut placing = Placing::begin(
            &self.placer,
            Order {
                users: &users,
                ..self.order
            },
        )
        .await?;
        if self.order.gaps.is_none() {
            placing.avoid_absentees().await;
        }
        let slots: Vec<_> = entries.iter().map(|entries| Slots::of(entries)).collect();
        let stripes = placing
            .plan(
                &slots,
                if self.is_separate {
                    Coding::Separate
                } else {
                    part.coding
                },
            )
            .await?;
        let fleet = &self.placer.fleet;
        if part.is_light {
            let mut values = read_whole(fleet, sources, self.progress).await?;
            placing.write_payloads(&stripes, slots, &mut values).await?;
        } else {
            let mut old = OldShares::new(fleet, sources, self.progress);
            placing.write_payloads(&stripes, slots, &mut old).await?;
        }
        placing.finish(entries).await
    }
}
