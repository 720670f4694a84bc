//! Rewriting: read live entries out of some placements, place them afresh, and commit the swap.
//! Compaction, refresh, destroy, salvage and topology changes are all this.

use super::progress::Progress;
use crate::claims::{Claim, Claims};
use crate::fleet::Fleet;
use crate::ledger::Ledger;
use crate::model::compaction::{Coding, Gaps, must_separate};
use crate::model::fault::Failures;
use crate::model::receipts::RequestId;
use crate::model::selection::{self, Omit};
use crate::model::state::{Space, Step};
use crate::model::summary;
use crate::model::{loss::Sighting, placed::Placed};
use crate::place::{Order, Placer, Placing, Slots, Source};
use dmuss_fetch::{Cursor, Message, Reader};
use dmuss_proto::secrecy::{Key, Plain};
use dmuss_proto::v1::Outcome;
use dmuss_proto::{Error, Result};
use std::collections::{BTreeSet, VecDeque};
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
            Omit::Secret(secret) => (Some(secret), Space::Reserve),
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
            let mut old = OldShares {
                reader: Reader::new(&self.fleet.nodes),
                users: sources.into_iter().map(|sources| (sources, None)).collect(),
                progress,
            };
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

struct OldShares<'a> {
    reader: Reader,
    /// Each user's sources, and a cursor in the first of them.
    users: Vec<(VecDeque<selection::Source>, Option<Cursor>)>,
    progress: &'a Progress,
}

impl Source for OldShares<'_> {
    async fn read(&mut self, user: usize, count: usize, out: &mut Plain) -> Result<()> {
        let crowd = self.users.len();
        let (sources, open) = &mut self.users[user];
        let source = &mut sources[0];
        let cursor = match open {
            Some(cursor) => cursor,
            None => {
                let message = payload(&self.reader, &source.placed, source.tenant).await?;
                let ranges = source.ranges.iter().cloned();
                open.insert(Cursor::new(&self.reader, message, ranges, crowd))
            }
        };
        let mut range = source.ranges[0].start..source.ranges[0].start + count as u64;
        while !range.is_empty() {
            out.push(&cursor.take(&mut range).await?);
        }
        source.ranges[0].start = range.end;
        source.ranges.pop_front_if(|range| range.is_empty());
        if sources
            .pop_front_if(|source| source.ranges.is_empty())
            .is_some()
        {
            *open = None;
        }
        self.progress.advance(count);
        Ok(())
    }
}

/// A user's payload. The catalog holds no key, so that comes from the index on the nodes.
pub async fn payload(reader: &Reader, placed: &Placed, user: usize) -> Result<Message> {
    let key = match placed.layout.enciphered {
        true => {
            reader
                .roots(&[(placed.layout.clone(), user)])
                .await?
                .remove(0)
                .key
        }
        false => Key::default(),
    };
    Ok(Message::payload(&placed.layout, user, &key))
}
