//! A batch that gets placements of its own. Its large values are placed as they arrive. Only the small
//! ones and the indexes wait until its users are held.

use super::batch::{Batch, merged};
use super::parts::Part;
use super::sorter::{Script, Sorter};
use crate::fleet::Fleet;
use crate::holds::Held;
use crate::ledger::{Ledger, Turn};
use crate::model::grouping::{self, Value};
use crate::model::{names::Draft, rules::Rules, state::Step};
use crate::place::{Order, Placer, Placing, Slots, Source, Span, Staged, Stripes, several};
use bytes::Bytes;
use dmuss_input::limits::MAX_WAITING_BYTES;
use dmuss_proto::format::index::Entry;
use dmuss_proto::v1::{Action, Receipt};
use dmuss_proto::{Result, blocking};
use futures_util::FutureExt;
use std::sync::Arc;

pub struct Unfinished {
    placer: Placer,
    rules: Arc<Rules>,
    /// Positions in the planner, in rising order.
    pub users: Vec<usize>,
    /// For each of those, how its values arrive.
    scripts: Vec<Script>,
    streamed: Vec<Streamed>,
    waiting: Vec<Part>,
    /// For each change: its user's place in the batch, and its size if its value waits.
    changes: Vec<(usize, Option<u64>)>,
    /// For each change, its value if that waits and is not empty.
    values: Vec<Option<Bytes>>,
}

struct Streamed {
    part: Part,
    placing: Placing,
    slots: Vec<Slots>,
    stripes: Stripes,
}

pub enum Verdict {
    /// An earlier try stored it, and was given this number.
    Done(u64),
    Accepted(Vec<Entry>),
}

impl Verdict {
    /// The number of an earlier try. This lets go of the entries, which in a large batch take much memory.
    pub fn done(self) -> Option<u64> {
        match self {
            Self::Done(number) => Some(number),
            Self::Accepted(_) => None,
        }
    }
}

fn order<'a>(rules: &'a Arc<Rules>, batch: &'a Batch) -> Order<'a> {
    Order {
        gaps: None,
        rules,
        users: &[],
        space: batch.changes.space(),
        request_ids: &batch.call.request_id,
    }
}

impl Unfinished {
    /// The one value of a batch that is `open_ended` is taken to be large.
    pub async fn begin(
        placer: &Placer,
        rules: &Arc<Rules>,
        batch: &Batch,
        open_ended: bool,
    ) -> Result<Self> {
        let (owners, users) = (batch.changes.owners(rules)?, batch.changes.users(rules)?);
        placer
            .absentees(&rules.quorum(users.iter().copied()))
            .await?;
        let (mut values, mut room) = (Vec::new(), MAX_WAITING_BYTES);
        for (&owner, change) in owners.iter().zip(&*batch.changes) {
            let mut value = Value::new(owner, change.size);
            value.is_small &= !open_ended && change.size <= room;
            room -= if value.is_small { change.size } else { 0 };
            values.push(value);
        }
        let mut changes = Vec::from_iter(
            owners
                .iter()
                .map(|owner| (users.partition_point(|user| user < owner), None)),
        );
        let (most_bytes, under) = (
            grouping::most_bytes(&placer.ledger.state(), batch.changes.bytes()),
            rules.clone(),
        );
        let (waiting, large): (Vec<_>, Vec<_>) = blocking(move || {
            let parts = Part::all(&owners, &values, &under, most_bytes).into_iter();
            parts.partition(|part| part.changes.iter().flatten().all(|&at| values[at].is_small))
        })
        .await;
        for &at in waiting
            .iter()
            .flat_map(|part| part.changes.iter().flatten())
        {
            changes[at].1 = Some(batch.changes[at].size);
        }
        let mut scripts = vec![Script::default(); users.len()];
        for (&(place, waiting), change) in changes.iter().zip(&*batch.changes) {
            scripts[place].push(change.size, waiting.is_some());
        }
        let mut streamed = Vec::new();
        for part in large {
            let slots = Vec::from_iter(part.changes.iter().map(|own| {
                let puts = own
                    .iter()
                    .map(|&at| &batch.changes[at])
                    .filter(|change| change.action() == Action::Put);
                Slots::new(puts.map(|change| change.size).collect())
            }));
            let mut placing = Placing::begin(
                placer,
                Order {
                    users: &part.users,
                    ..order(rules, batch)
                },
            )
            .await?;
            let stripes = if open_ended {
                Vec::new()
            } else {
                placing.plan(&slots, part.coding).await?
            };
            streamed.push(Streamed {
                part,
                placing,
                slots,
                stripes,
            });
        }
        let values = vec![None; changes.len()];
        Ok(Self {
            placer: placer.clone(),
            rules: rules.clone(),
            users,
            scripts,
            streamed,
            waiting,
            changes,
            values,
        })
    }

    /// That of a batch which is open-ended.
    pub fn only_placing(&mut self) -> &mut Placing {
        &mut self.streamed[0].placing
    }

    fn places(&self, part: &Part) -> Vec<usize> {
        part.users
            .iter()
            .map(|owner| self.users.partition_point(|user| user < owner))
            .collect()
    }

    /// The order in which [`Self::take_in`] will read: each a user's place in the batch, and a count of bytes.
    pub fn reads(&self) -> impl Iterator<Item = (usize, u64)> + Send + use<> {
        let mut streamed = Vec::new();
        for Streamed {
            part,
            placing,
            slots,
            stripes,
        } in &self.streamed
        {
            let stripes = Vec::from_iter(
                stripes
                    .iter()
                    .map(|(shape, width)| (placing.parts(&shape.code), shape.steps(*width))),
            );
            let (mut slots, places) = (slots.clone(), self.places(part));
            let slices = stripes.into_iter().flat_map(|(parts, steps)| {
                steps.flat_map(move |step| {
                    parts
                        .clone()
                        .into_iter()
                        .map(move |(user, rate)| (user, rate * step))
                })
            });
            streamed.push(slices.map(move |(user, count)| {
                let values = slots[user].take(count).map(|span| {
                    if let Span::Value(count) = span {
                        count as u64
                    } else {
                        0
                    }
                });
                (places[user], values.sum())
            }));
        }
        let (mut scripts, rest) = (
            self.scripts.clone(),
            (0..self.users.len()).map(|place| (place, u64::MAX)),
        );
        let arriving = move |(place, count): (usize, u64)| {
            (
                place,
                scripts[place]
                    .take(count)
                    .map(|(count, _)| count as u64)
                    .sum(),
            )
        };
        streamed
            .into_iter()
            .flatten()
            .chain(rest)
            .map(arriving)
            .filter(|read| read.1 > 0)
    }

    /// Reads every value. `source` has each user's in the order of the changes.
    pub async fn take_in(&mut self, source: &mut impl Source) -> Result<()> {
        let mut sorter = Sorter::new(source, std::mem::take(&mut self.scripts));
        for at in 0..self.streamed.len() {
            sorter.places = self.places(&self.streamed[at].part);
            let Streamed {
                placing,
                slots,
                stripes,
                ..
            } = &mut self.streamed[at];
            placing
                .write_payloads(stripes, std::mem::take(slots), &mut sorter)
                .await?;
        }
        let mut waiting = sorter.finish().await?;
        for (value, &(place, size)) in self.values.iter_mut().zip(&self.changes) {
            *value = size
                .filter(|&size| size > 0)
                .map(|size| waiting[place].split_to(size as usize));
        }
        Ok(())
    }

    /// Commits the batch once its values are taken in. `number` gives the receipt's, which a repeat of the
    /// call gets too. It is `None` unless what the batch was made from `is_current` at the last moment.
    /// Not safe to cancel.
    pub async fn commit(
        self,
        (held, mut turn): (Held, Turn<'_>),
        batch: &Batch,
        number: impl FnOnce(&[Entry]) -> u64,
        is_current: impl FnOnce() -> bool,
    ) -> Result<Option<Receipt>> {
        let (Placer { ledger, fleet, .. }, rules) = (self.placer.clone(), self.rules.clone());
        let verdict = judge(&mut turn, batch)?;
        drop(turn);
        let (number, missed) = match verdict {
            Verdict::Done(number) => (number, Vec::new()),
            Verdict::Accepted(entries) => {
                let number = number(&entries);
                batch.call.may_change();
                let staged = ledger.under(&rules, self.finish(batch, entries)).await??;
                let step = Step {
                    add: staged.iter().map(Staged::addition).collect(),
                    receipts: vec![(batch.id, number)],
                    space: batch.changes.space(),
                    ..Step::default()
                };
                let mut turn = ledger.turn().await;
                batch.call.check_caller()?;
                if !is_current() {
                    return Ok(None);
                }
                turn.record(step).await?;
                (
                    number,
                    staged
                        .into_iter()
                        .flat_map(|staged| staged.missed)
                        .collect(),
                )
            }
        };
        drop(held);
        acknowledge(
            &fleet,
            batch.changes.user_names(),
            &batch.call.request_id,
            number,
            missed,
        )
        .await
        .map(Some)
    }

    async fn finish(mut self, batch: &Batch, entries: Vec<Entry>) -> Result<Vec<Staged>> {
        let (mut entries, mut all) = (Vec::from_iter(entries.into_iter().map(Some)), Vec::new());
        for Streamed { part, placing, .. } in self.streamed {
            all.push(placing.finish(part.take(&mut entries)).boxed());
        }
        let order = order(&self.rules, batch);
        for part in self.waiting {
            let (entries, values) = (part.take(&mut entries), part.take(&mut self.values));
            all.push(part.place(&self.placer, order, entries, values).boxed());
        }
        drop((entries, self.values, self.changes));
        Ok(several(all).await?)
    }
}

pub fn judge(turn: &mut Turn, batch: &Batch) -> Result<Verdict> {
    if let Some(version) = batch.repeats(turn.receipts.version(&batch.id)) {
        return Ok(Verdict::Done(version));
    }
    let accepted = batch.accept(turn, &mut Draft::default());
    accepted
        .map(Verdict::Accepted)
        .map_err(|refusal| turn.receipts.refuse(batch.id, refusal))
}

/// Holds some users, which include the batch's, and takes the turn. It waits out a destroy of one of the
/// batch's secrets, as a stream cannot be sent again.
pub async fn turn_for<'a>(ledger: &'a Ledger, batch: &Batch, users: &[&str]) -> (Held, Turn<'a>) {
    loop {
        let both = (ledger.writing.hold(users).await, ledger.turn().await);
        if batch.being_destroyed(&both.1).is_none() {
            return both;
        }
        drop(both);
        tokio::time::sleep(ledger.term.timing.quick_poll()).await;
    }
}

/// Returns once the readers of these users are sure to see the newest commit.
pub async fn acknowledge<'a>(
    fleet: &Fleet,
    users: impl IntoIterator<Item = &'a str>,
    request_id: &str,
    version: u64,
    missed: Vec<String>,
) -> Result<Receipt> {
    let unheard = fleet.announce(fleet.concerning(users), request_id).await?;
    Ok(Receipt {
        version,
        degraded_nodes: merged(missed, unheard),
        count: 0,
    })
}
