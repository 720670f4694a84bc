//! Small writes. Those that wait at the same time share one placement, one commit and its fsyncs.

use crate::active::{Active, Turn, stepped_down};
use crate::batch::Batch;
use crate::cluster::Rules;
use crate::commit::Step;
use crate::names::{Draft, RequestId};
use crate::place::{Placing, Slots, Source};
use bytes::{Buf, Bytes};
use dmuss_input::limits::{MAX_GROUP_BYTES, MAX_REQUEST_ID_BYTES};
use dmuss_proto::format::index::Entry;
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::Receipt;
use dmuss_proto::{ErrorKind, Result, lock};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use tokio::sync::{MutexGuard, oneshot};

pub type Queue = VecDeque<Waiting>;

pub struct Waiting {
    batch: Batch,
    reply: oneshot::Sender<Result<Receipt>>,
    /// Its last group failed, perhaps for another's sake.
    alone: bool,
}

/// The accepted changes of one group.
#[derive(Default)]
struct Group {
    draft: Draft,
    receipts: Vec<(RequestId, u64)>,
    by_user: BTreeMap<usize, (Vec<Entry>, VecDeque<Bytes>)>,
}

impl Group {
    /// Gives the version that the caller is told.
    fn add(&mut self, active: &Active, turn: &Turn, rules: &Rules, batch: &Batch) -> Result<u64> {
        let earlier = self
            .receipts
            .iter()
            .find(|(id, _)| *id == batch.id)
            .map(|receipt| receipt.1);
        if let Some(version) = turn.receipts.version(&batch.id).or(earlier) {
            return Ok(version);
        }
        let owners = batch.owners(rules)?;
        let entries = batch.accept(active, turn, &mut self.draft, rules)?;
        let version = entries[0].version;
        self.receipts.push((batch.id, version));
        for ((user, entry), change) in owners.into_iter().zip(entries).zip(&batch.changes) {
            let (entries, values) = self.by_user.entry(user).or_default();
            entries.push(entry);
            values.extend(Some(change.value.clone()).filter(|value| !value.is_empty()));
        }
        Ok(version)
    }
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
        // Found out here, a user's outage costs the others no time.
        let rules = self.state().rules.clone();
        self.absentees(&rules, &batch.users(&rules)?).await?;
        let (reply, receipt) = oneshot::channel();
        batch.call.may_change();
        lock(&self.work.writes).push_back(Waiting {
            batch,
            reply,
            alone: false,
        });
        self.work.write_queued.notify_one();
        tokio::select! {
            receipt = receipt => receipt.unwrap_or_else(|_| Err(stepped_down())),
            () = self.tasks.stopped() => Err(stepped_down()),
        }
    }

    pub async fn commit_writes(self: Arc<Self>) {
        loop {
            while lock(&self.work.writes).is_empty() {
                self.work.write_queued.notified().await;
            }
            let turn = self.turn.lock().await;
            let members = next_group(&mut lock(&self.work.writes));
            self.commit_group(turn, members).await;
        }
    }

    async fn commit_group(self: &Arc<Self>, mut turn: MutexGuard<'_, Turn>, members: Vec<Waiting>) {
        let (rules, mut group) = (self.state().rules.clone(), Group::default());
        let versions: Vec<_> = members
            .iter()
            .map(|member| group.add(self, &turn, &rules, &member.batch))
            .collect();
        let accepted = || {
            members
                .iter()
                .zip(&versions)
                .filter(|(_, version)| version.is_ok())
                .map(|(member, _)| &member.batch)
        };
        let mut request_ids = accepted()
            .map(|batch| batch.call.request_id.as_str())
            .collect::<Vec<_>>()
            .join(",");
        request_ids.truncate(request_ids.floor_char_boundary(MAX_REQUEST_ID_BYTES));

        let urgent = members[0].batch.is_urgent();
        let placed = self
            .place_group(&mut turn, &rules, group, urgent, &request_ids)
            .await;
        let recorded = self.concerning(
            accepted()
                .flat_map(|batch| &batch.changes)
                .map(|change| change.user.as_str()),
        );
        for (member, version) in members.iter().zip(&versions) {
            if let (Ok(_), Err(error)) = (&placed, version) {
                turn.receipts.refuse(member.batch.id, error.clone());
            }
        }
        drop(turn);
        let outcome = match placed {
            Ok(missed) => self
                .announce(&recorded, &request_ids)
                .await
                .map(|unheard| merged(missed, unheard)),
            Err(error) => Err(error),
        };
        // A refusal may rest on an earlier change of the group, so it too stands only if that does.
        let one_by_one = members.len() > 1
            && outcome
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::TooFewNodes);
        for (member, version) in members.into_iter().zip(versions) {
            if one_by_one {
                lock(&self.work.writes).push_back(Waiting {
                    alone: true,
                    ..member
                });
            } else {
                let receipt = outcome.clone().and_then(|degraded_nodes| {
                    Ok(Receipt {
                        version: version?,
                        degraded_nodes,
                    })
                });
                member.reply.send(receipt).ok();
            }
        }
    }

    /// Gives the nodes that missed their shares.
    async fn place_group(
        self: &Arc<Self>,
        turn: &mut Turn,
        rules: &Arc<Rules>,
        group: Group,
        urgent: bool,
        request_ids: &str,
    ) -> Result<Vec<String>> {
        if group.by_user.is_empty() {
            return Ok(Vec::new());
        }
        let (users, (entries, values)): (Vec<_>, (Vec<_>, _)) = group.by_user.into_iter().unzip();
        let mut placing = Placing::begin(self, rules, &users, urgent, request_ids).await?;
        let slots: Vec<_> = entries.iter().map(|entries| Slots::of(entries)).collect();
        let stripes = placing.plan(&slots, false).await?;
        placing
            .write_payloads(&stripes, slots, &mut Values(values))
            .await?;
        let staged = placing.finish(entries).await?;
        let missed = staged.missed.clone();
        let step = Step {
            add: Some(staged),
            receipts: group.receipts,
            urgent,
            ..Step::default()
        };
        self.record(turn, step).await.map(|_| missed)
    }
}

/// The writes at the front of the queue that can share a placement.
fn next_group(queue: &mut Queue) -> Vec<Waiting> {
    let (first, mut bytes) = (&queue[0], 0);
    let companions = queue.iter().skip(1).take_while(|next| {
        bytes += next.batch.bytes();
        !first.alone
            && !next.alone
            && bytes < MAX_GROUP_BYTES
            && next.batch.is_urgent() == first.batch.is_urgent()
    });
    let count = 1 + companions.count();
    queue.drain(..count).collect()
}

pub fn merged(mut first: Vec<String>, second: Vec<String>) -> Vec<String> {
    first.extend(second);
    first.sort();
    first.dedup();
    first
}
