//! Small writes. Those that wait at the same time share one placement, one commit and its fsyncs.

use super::batch::{Batch, merged};
use crate::ledger::Turn;
use crate::model::receipts::{Refusal, RequestId};
use crate::model::state::{Space, Step};
use crate::model::{compaction::Coding, names::Draft, rules::Rules};
use crate::place::{Order, PlaceError, Placer, Placing, Slots, Source};
use crate::term::stepped_down;
use bytes::{Buf, Bytes};
use dmuss_input::limits::{MAX_GROUP_BYTES, MAX_REQUEST_ID_BYTES};
use dmuss_proto::format::index::Entry;
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::Receipt;
use dmuss_proto::{Result, lock};
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use tokio::sync::{Notify, oneshot};

pub struct SmallWrites {
    placer: Placer,
    queue: Mutex<VecDeque<Waiting>>,
    queued: Notify,
}

struct Waiting {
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
    fn add(&mut self, turn: &Turn, rules: &Rules, batch: &Batch) -> Result<u64, Refusal> {
        let earlier = self
            .receipts
            .iter()
            .find(|(id, _)| *id == batch.id)
            .map(|receipt| receipt.1);
        if let Some(version) = batch.repeats(turn.receipts.version(&batch.id).or(earlier)) {
            return Ok(version);
        }
        let owners = batch.changes.owners(rules).map_err(Refusal::Lasting)?;
        let entries = batch.accept(turn, &mut self.draft)?;
        let version = entries[0].version;
        self.receipts.push((batch.id, version));
        for ((user, entry), change) in owners.into_iter().zip(entries).zip(&*batch.changes) {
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

impl SmallWrites {
    pub fn new(placer: Placer) -> Self {
        Self {
            placer,
            queue: Mutex::default(),
            queued: Notify::new(),
        }
    }

    /// Cancelling does not withdraw the write.
    pub async fn write(&self, batch: Batch) -> Result<Receipt> {
        // Found out here, a user's outage costs the others no time.
        let (ledger, rules) = (
            &self.placer.ledger,
            self.placer.ledger.state().rules.clone(),
        );
        self.placer
            .absentees(&rules.quorum(batch.changes.users(&rules)?))
            .await?;
        let (reply, receipt) = oneshot::channel();
        batch.call.may_change();
        lock(&self.queue).push_back(Waiting {
            batch,
            reply,
            alone: false,
        });
        self.queued.notify_one();
        tokio::select! {
            receipt = receipt => receipt.unwrap_or_else(|_| Err(stepped_down())),
            () = ledger.term.tasks.stopped() => Err(stepped_down()),
        }
    }

    /// Commits whatever is queued, until the epoch ends.
    pub async fn run(self: Arc<Self>) {
        loop {
            while lock(&self.queue).is_empty() {
                self.queued.notified().await;
            }
            let turn = self.placer.ledger.turn().await;
            let members = next_group(&mut lock(&self.queue));
            self.commit_group(turn, members).await;
        }
    }

    async fn commit_group(&self, mut turn: Turn<'_>, members: Vec<Waiting>) {
        let fleet = &self.placer.fleet;
        let (rules, mut group) = (turn.ledger.state().rules.clone(), Group::default());
        let versions: Vec<_> = members
            .iter()
            .map(|member| group.add(&turn, &rules, &member.batch))
            .collect();
        let accepted = || {
            let accepted = members
                .iter()
                .zip(&versions)
                .filter(|(_, version)| version.is_ok());
            accepted.map(|(member, _)| &member.batch)
        };
        let mut request_ids =
            Vec::from_iter(accepted().map(|batch| batch.call.request_id.as_str())).join(",");
        request_ids.truncate(request_ids.floor_char_boundary(MAX_REQUEST_ID_BYTES));

        let space = members[0].batch.changes.space();
        let placed = self
            .place_group(&mut turn, &rules, group, space, &request_ids)
            .await;
        let announcement =
            fleet.concerning(accepted().flat_map(|batch| batch.changes.user_names()));
        // A refusal may rest on an earlier change of the group, so it too stands only if that does.
        for (member, version) in members.iter().zip(&versions) {
            if let (Ok(_), Err(refusal)) = (&placed, version) {
                turn.receipts.refuse(member.batch.id, refusal.clone());
            }
        }
        drop(turn);
        let outcome = match placed {
            Ok(missed) => (fleet.announce(announcement, &request_ids).await)
                .map(|unheard| merged(missed, unheard)),
            Err(PlaceError::Outage(_)) if members.len() > 1 => {
                let one_by_one = members.into_iter().map(|member| Waiting {
                    alone: true,
                    ..member
                });
                return lock(&self.queue).extend(one_by_one);
            }
            Err(error) => Err(error.into()),
        };
        for (member, version) in members.into_iter().zip(versions) {
            let receipt = outcome.clone().and_then(|degraded_nodes| {
                Ok(Receipt {
                    version: version?,
                    degraded_nodes,
                    count: 0,
                })
            });
            member.reply.send(receipt).ok();
        }
    }

    /// Gives the nodes that missed their shares.
    async fn place_group(
        &self,
        turn: &mut Turn<'_>,
        rules: &Arc<Rules>,
        group: Group,
        space: Space,
        request_ids: &str,
    ) -> Result<Vec<String>, PlaceError> {
        if group.by_user.is_empty() {
            return Ok(Vec::new());
        }
        let (users, (entries, values)): (Vec<_>, (Vec<_>, _)) = group.by_user.into_iter().unzip();
        let order = Order {
            gaps: None,
            rules,
            users: &users,
            space,
            request_ids,
        };
        let mut placing = Placing::begin(&self.placer, order).await?;
        let slots: Vec<_> = entries.iter().map(|entries| Slots::of(entries)).collect();
        let stripes = placing.plan(&slots, Coding::Separate).await?;
        placing
            .write_payloads(&stripes, slots, &mut Values(values))
            .await?;
        let staged = placing.finish(entries).await?;
        let step = Step {
            add: Some(staged.addition()),
            receipts: group.receipts,
            space,
            ..Step::default()
        };
        turn.record(step).await?;
        Ok(staged.missed)
    }
}

/// The writes at the front of the queue that can share a placement.
fn next_group(queue: &mut VecDeque<Waiting>) -> Vec<Waiting> {
    let (first, mut bytes) = (&queue[0], 0);
    let companions = queue.iter().skip(1).take_while(|next| {
        bytes += next.batch.changes.bytes();
        !first.alone
            && !next.alone
            && bytes < MAX_GROUP_BYTES
            && next.batch.changes.space() == first.batch.changes.space()
    });
    let count = 1 + companions.count();
    queue.drain(..count).collect()
}
