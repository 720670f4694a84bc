//! Small writes. Those that wait at the same time share one placement, one commit and its fsyncs.

use crate::active::{Active, Turn, stepped_down};
use crate::cluster::Rules;
use crate::commit::Step;
use crate::names::{Draft, RequestId};
use crate::place::{Placing, Slots, Source};
use bytes::{Buf, Bytes};
use dmuss_input::limits::{MAX_GROUP_BYTES, MAX_REQUEST_ID_BYTES};
use dmuss_proto::format::index::Entry;
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::{Action, Change, Receipt};
use dmuss_proto::{Error, Result, lock};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use tokio::sync::oneshot;

/// Changes whose names are valid, and whose `size` is set.
pub struct Batch {
    pub id: RequestId,
    /// For the logs.
    pub request_id: String,
    pub changes: Vec<Change>,
}

pub type Queue = VecDeque<(Batch, oneshot::Sender<Result<Receipt>>)>;

impl Batch {
    /// Each change's user, as a position in the planner.
    pub fn users(&self, rules: &Rules) -> Result<Vec<usize>> {
        self.changes
            .iter()
            .map(|change| {
                rules
                    .user(&change.user)
                    .ok_or_else(|| unknown_user(rules, &change.user))
            })
            .collect()
    }

    /// A delete may use the space that is held back for it.
    fn is_urgent(&self) -> bool {
        self.changes
            .iter()
            .all(|change| change.action() == Action::Delete)
    }
}

pub fn unknown_user(rules: &Rules, user: &str) -> Error {
    let known = rules.target.users.iter().map(|(name, _)| name.as_str());
    Error::bad_input(match dmuss_input::suggest(user, known) {
        Some(near) if near == user => {
            format!("{user} is still being added; wait for `dmuss apply` to finish")
        }
        Some(near) => format!("there is no user {user}; did you mean {near}?"),
        None => format!(
            "there is no user {user}; `dmuss status` lists the users, and `dmuss apply` adds one"
        ),
    })
}

/// Each user's values, in memory.
struct Values(Vec<VecDeque<Bytes>>);

impl Source for Values {
    async fn read(&mut self, user: usize, count: usize, out: &mut Plain) -> Result<()> {
        let value = &mut self.0[user][0];
        out.push(&value[..count]);
        value.advance(count);
        self.0[user].pop_front_if(|value| value.is_empty());
        Ok(())
    }
}

impl Active {
    /// Cancelling does not withdraw the write.
    pub async fn write(&self, batch: Batch) -> Result<Receipt> {
        let (reply, receipt) = oneshot::channel();
        lock(&self.work.writes).push_back((batch, reply));
        self.work.write_queued.notify_one();
        tokio::select! {
            receipt = receipt => receipt.unwrap_or_else(|_| Err(stepped_down())),
            () = self.tasks.stopped() => Err(stepped_down()),
        }
    }

    /// Checks a batch against the secrets as they stand, and gives its entries.
    pub fn accept(
        &self,
        turn: &Turn,
        draft: &mut Draft,
        rules: &Rules,
        batch: &Batch,
    ) -> Result<Vec<Entry>> {
        if let Some((user, name)) = &turn.destroying
            && batch
                .changes
                .iter()
                .any(|change| change.user == *user && change.name == *name)
        {
            return Err(Error::no_master(format!(
                "{user}/{name} is being destroyed; try again"
            )));
        }
        draft.accept(
            &lock(&self.names),
            &batch.changes,
            rules.target.keep_versions.into(),
        )
    }

    pub async fn commit_writes(self: Arc<Self>) {
        loop {
            while lock(&self.work.writes).is_empty() {
                self.work.write_queued.notified().await;
            }
            let turn = self.turn.lock().await;
            let group = next_group(&mut lock(&self.work.writes));
            self.commit_group(turn, group).await;
        }
    }

    async fn commit_group(
        self: &Arc<Self>,
        mut turn: tokio::sync::MutexGuard<'_, Turn>,
        group: Queue,
    ) {
        let rules = self.state().rules.clone();
        let mut step = Step {
            urgent: group[0].0.is_urgent(),
            ..Step::default()
        };
        let mut by_user = BTreeMap::<usize, (Vec<Entry>, VecDeque<Bytes>)>::new();
        let (mut draft, mut waiting, mut users, mut request_ids) =
            (Draft::default(), Vec::new(), Vec::new(), Vec::new());
        for (batch, reply) in group {
            let earlier = step
                .receipts
                .iter()
                .find(|(id, _)| *id == batch.id)
                .map(|receipt| receipt.1);
            let version = turn
                .receipts
                .version(&batch.id)
                .or(earlier)
                .map(Ok)
                .unwrap_or_else(|| {
                    let (users, entries) = (
                        batch.users(&rules)?,
                        self.accept(&turn, &mut draft, &rules, &batch)?,
                    );
                    let version = entries[0].version;
                    step.receipts.push((batch.id, version));
                    for ((user, entry), change) in
                        users.into_iter().zip(entries).zip(&batch.changes)
                    {
                        let (entries, values) = by_user.entry(user).or_default();
                        entries.push(entry);
                        values.extend(Some(change.value.clone()).filter(|value| !value.is_empty()));
                    }
                    Ok(version)
                });
            // A refusal may rest on an earlier change of this group, so it waits for the commit too.
            if version.is_ok() {
                users.extend(batch.changes.into_iter().map(|change| change.user));
                request_ids.push(batch.request_id);
            }
            let hinges = version.is_ok() || !by_user.is_empty();
            if hinges {
                waiting.push((reply, version))
            } else {
                _ = reply.send(version.map(|_| Receipt::default()))
            }
        }
        let mut request_ids = request_ids.join(",");
        request_ids.truncate(request_ids.floor_char_boundary(MAX_REQUEST_ID_BYTES));

        let placed = self
            .place_group(&mut turn, &rules, step, by_user, &request_ids)
            .await;
        let recorded = self.concerning(users.iter().map(String::as_str));
        drop(turn);
        let outcome = match placed {
            Ok(missed) => self
                .announce(&recorded, &request_ids)
                .await
                .map(|unheard| merged(missed, unheard)),
            Err(error) => Err(error),
        };
        for (reply, version) in waiting {
            let receipt = outcome.clone().and_then(|degraded_nodes| {
                Ok(Receipt {
                    version: version?,
                    degraded_nodes,
                })
            });
            reply.send(receipt).ok();
        }
    }

    /// Gives the nodes that missed their shares.
    async fn place_group(
        self: &Arc<Self>,
        turn: &mut Turn,
        rules: &Arc<Rules>,
        step: Step,
        by_user: BTreeMap<usize, (Vec<Entry>, VecDeque<Bytes>)>,
        request_ids: &str,
    ) -> Result<Vec<String>> {
        if by_user.is_empty() {
            return Ok(Vec::new());
        }
        let (users, (entries, values)): (Vec<_>, (Vec<_>, _)) = by_user.into_iter().unzip();
        let mut placing = Placing::begin(self, rules, &users, step.urgent, request_ids).await?;
        let slots: Vec<_> = entries.iter().map(|entries| Slots::of(entries)).collect();
        let stripes = placing.plan(&slots, false).await?;
        placing
            .write_payloads(&stripes, slots, &mut Values(values))
            .await?;
        let staged = placing.finish(entries).await?;
        let missed = staged.missed.clone();
        self.record(
            turn,
            Step {
                add: Some(staged),
                ..step
            },
        )
        .await
        .map(|_| missed)
    }
}

/// The writes at the front of the queue that can share a placement.
fn next_group(queue: &mut Queue) -> Queue {
    let urgent = queue[0].0.is_urgent();
    let mut bytes = 0;
    let fitting = queue.iter().take_while(|(batch, _)| {
        let fits = bytes < MAX_GROUP_BYTES && batch.is_urgent() == urgent;
        bytes += batch
            .changes
            .iter()
            .map(|change| change.value.len() + change.name.len())
            .sum::<usize>();
        fits
    });
    let count = fitting.count();
    queue.drain(..count).collect()
}

pub fn merged(mut first: Vec<String>, second: Vec<String>) -> Vec<String> {
    first.extend(second);
    first.sort();
    first.dedup();
    first
}
