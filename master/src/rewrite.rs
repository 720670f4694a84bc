//! Rewriting: read live entries out of some placements, place them afresh, and commit the swap.
//! Compaction, refresh, destroy, salvage and topology changes are all this.

use crate::active::{Active, Claim};
use crate::commit::Step;
use crate::names::RequestId;
use crate::place::{Placing, Slots, Source};
use crate::placed::Placed;
use crate::progress::Progress;
use crate::quorum::Failures;
use dmuss_fetch::{Cursor, Message, Reader};
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::secrecy::{Key, Plain};
use dmuss_proto::v1::Outcome;
use dmuss_proto::{Error, ErrorKind, Result, lock};
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::{ops::Range, sync::Arc};

/// A value, by its placement, its user's position there, and its offset.
pub type Spot = (PlacementId, usize, u64);

#[derive(Default)]
pub struct Rewrite {
    /// Leave this secret out.
    pub destroy: Option<(String, String)>,
    /// The request that must not be carried out again.
    pub request: Option<RequestId>,
    /// Mark these values as lost in place of reading them, and drop indexes that are unknown.
    pub give_up: Option<HashSet<Spot>>,
    /// Skip the planner, and share each user's bytes separately.
    pub separately: bool,
    /// It covers every placement.
    pub refresh: bool,
    pub progress: Progress,
}

/// One user's values in one old placement.
struct Run {
    placed: Arc<Placed>,
    user: usize,
    ranges: VecDeque<Range<u64>>,
    cursor: Option<Cursor>,
}

struct OldShares {
    reader: Reader,
    users: Vec<VecDeque<Run>>,
    /// The most users that one stripe reads at once.
    crowd: usize,
    progress: Progress,
}

impl Source for OldShares {
    async fn read(&mut self, user: usize, count: usize, out: &mut Plain) -> Result<()> {
        let run = &mut self.users[user][0];
        let cursor = match &mut run.cursor {
            Some(cursor) => cursor,
            unopened => {
                let message = payload(&self.reader, &run.placed, run.user).await?;
                unopened.insert(Cursor::new(
                    &self.reader,
                    message,
                    run.ranges.iter().cloned(),
                    self.crowd,
                ))
            }
        };
        let mut range = run.ranges[0].start..run.ranges[0].start + count as u64;
        while !range.is_empty() {
            out.push(&cursor.take(&mut range).await?);
        }
        run.ranges[0].start = range.end;
        run.ranges.pop_front_if(|range| range.is_empty());
        self.users[user].pop_front_if(|run| run.ranges.is_empty());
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

impl Active {
    /// The entries of one user in a placement that a rewrite would keep, in the order of their values.
    pub fn live_entries(&self, user: &str, entries: &[Entry]) -> Vec<Entry> {
        let names = lock(&self.names);
        let mut live: Vec<_> = entries
            .iter()
            .filter(|entry| names.is_live(user, entry))
            .cloned()
            .collect();
        drop(names);
        live.sort_unstable_by_key(|entry| entry.offset);
        live
    }

    /// Replaces the claimed placements by at most one, and gives the bytes of values that it
    /// moved. The old shares are erased by a later probe. Not safe to cancel.
    pub async fn rewrite(self: &Arc<Self>, claim: &Claim<'_>, how: Rewrite) -> Result<u64> {
        if claim.placements.is_empty() {
            return Ok(0);
        }
        let rules = self.state().rules.clone();
        let mut by_user = BTreeMap::<usize, (Vec<Entry>, VecDeque<Run>)>::new();
        for placed in &claim.placements {
            for (position, name, entries) in placed.tenants() {
                let Some(user) = rules.user(name) else {
                    continue;
                };
                if placed.entries[position].is_none() && how.give_up.is_none() {
                    let remedy = "give it up with `dmuss repair --drop-lost`";
                    return Err(Error::too_few_nodes(format!(
                        "an index of {name} is lost; {remedy}"
                    )));
                }
                let mut live = self.live_entries(name, entries);
                live.retain(|entry| {
                    how.destroy
                        .as_ref()
                        .is_none_or(|doomed| (name, &entry.name) != (&doomed.0, &doomed.1))
                });
                for entry in live.iter_mut().filter(|entry| entry.kind == Kind::Value) {
                    if how
                        .give_up
                        .as_ref()
                        .is_some_and(|lost| lost.contains(&(placed.id(), position, entry.offset)))
                    {
                        (entry.kind, entry.size) = (Kind::Lost, 0);
                    }
                }
                if !live.is_empty() {
                    let ranges: VecDeque<_> = live
                        .iter()
                        .map(Entry::range)
                        .filter(|range| !range.is_empty())
                        .collect();
                    let (entries, runs) = by_user.entry(user).or_default();
                    entries.append(&mut live);
                    runs.extend((!ranges.is_empty()).then(|| Run {
                        placed: placed.clone(),
                        user: position,
                        ranges,
                        cursor: None,
                    }));
                }
            }
        }
        let (users, (entries, runs)): (Vec<_>, (Vec<_>, Vec<_>)) = by_user.into_iter().unzip();
        let bytes = entries.iter().flatten().map(|entry| entry.size).sum();
        how.progress.begin("rewriting", bytes);

        let urgent = how.destroy.is_some();
        let placed = async {
            let mut placing = Placing::begin(self, &rules, &users, urgent, "").await?;
            let slots: Vec<_> = entries.iter().map(|entries| Slots::of(entries)).collect();
            let stripes = placing.plan(&slots, !how.separately).await?;
            let mut source = OldShares {
                reader: Reader::new(&self.nodes),
                users: runs,
                crowd: users.len(),
                progress: how.progress,
            };
            placing.write_payloads(&stripes, slots, &mut source).await?;
            placing.finish(entries).await
        };
        let add = match users.is_empty() {
            true => None,
            false => Some(
                rules
                    .superseded
                    .run_until_cancelled(placed)
                    .await
                    .ok_or_else(crate::place::superseded)??,
            ),
        };
        let remove = claim.placements.iter().map(|placed| placed.id()).collect();
        self.commit(Step {
            add,
            remove,
            receipts: how.request.map(|id| (id, 0)).into_iter().collect(),
            forget: how.destroy,
            refreshed: how.refresh,
            urgent,
            ..Step::default()
        })
        .await?;
        Ok(bytes)
    }

    /// Removes every version of a secret, and erases every share that held one.
    pub async fn destroy(
        self: &Arc<Self>,
        id: RequestId,
        user: String,
        name: String,
    ) -> Result<Outcome> {
        let foreground = self.work.foreground.lock().await;
        if self.turn.lock().await.receipts.version(&id).is_some() {
            self.announce(&self.concerning([user.as_str()].into_iter()), "")
                .await?;
            return Ok(self.outcome(0, self.sweep().await));
        }
        let rules = self.state().rules.clone();
        rules
            .user(&user)
            .ok_or_else(|| crate::batch::unknown_user(&rules, &user))?;
        self.turn.lock().await.receipts.check_not_refused(&id)?;
        let doomed = Some((user.clone(), name.clone()));
        self.turn.lock().await.destroying = doomed.clone();
        let claim = self
            .claim(&foreground, |placed| placed.mentions(&user, &name))
            .await;
        let rewritten = self
            .rewrite(
                &claim,
                Rewrite {
                    destroy: doomed,
                    request: Some(id),
                    ..Rewrite::default()
                },
            )
            .await;
        self.turn.lock().await.destroying = None;
        let bytes = rewritten?;
        // Also when nothing is found: this may repeat a destroy that was cut short before its sweep.
        let owing = self.sweep().await;
        if claim.placements.is_empty() {
            let absent = Error::new(ErrorKind::NotFound, format!("{user}/{name} does not exist"));
            return Err(self.turn.lock().await.receipts.refuse(id, absent));
        }
        Ok(self.outcome(bytes, owing))
    }

    /// Rewrites everything into one placement, with fresh randomness.
    pub async fn refresh(
        self: &Arc<Self>,
        progress: Progress,
        only_if_smaller: bool,
    ) -> Result<Outcome> {
        let foreground = self.work.foreground.lock().await;
        let claim = self.claim(&foreground, |_| true).await;
        let bytes = match only_if_smaller && self.is_compact(&claim.placements).await {
            true => 0,
            false => {
                self.rewrite(
                    &claim,
                    Rewrite {
                        refresh: true,
                        progress,
                        ..Rewrite::default()
                    },
                )
                .await?
            }
        };
        Ok(self.outcome(bytes, self.sweep().await))
    }

    pub fn outcome(&self, bytes: u64, owing: Failures) -> Outcome {
        let notes = self.unknown_share_warnings();
        Outcome {
            bytes,
            owing_nodes: owing.into_keys().collect(),
            notes,
            lost: Vec::new(),
        }
    }
}
