//! Small writes. Those of neighbours that wait at the same time share one placement, one commit and its
//! fsyncs. Other groups go on beside them.

use super::batch::{Batch, merged};
use super::parts::Part;
use super::queue::{Queue, Queued};
use crate::ledger::Turn;
use crate::model::grouping::Value;
use crate::model::receipts::{Refusal, RequestId};
use crate::model::state::Step;
use crate::model::{compaction::Coding, names::Draft, rules::Rules};
use crate::place::{Order, PlaceError, Placer, Staged, several};
use crate::term::stepped_down;
use bytes::Bytes;
use dmuss_input::limits::MAX_REQUEST_ID_BYTES;
use dmuss_proto::format::index::Entry;
use dmuss_proto::v1::Receipt;
use dmuss_proto::{Error, Result, blocking, lock};
use futures_util::future::{FutureExt, join_all};
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;

pub struct SmallWrites {
    placer: Placer,
    queue: Mutex<Queue<Waiting>>,
    /// A write has come, or a group has ended.
    changed: Notify,
}

struct Waiting {
    batch: Batch,
    reply: oneshot::Sender<Result<Receipt>>,
}

/// The accepted changes of one group.
#[derive(Default)]
struct Group {
    draft: Draft,
    receipts: Vec<(RequestId, u64)>,
    /// These three have one item for each change.
    owners: Vec<usize>,
    entries: Vec<Option<Entry>>,
    values: Vec<Option<Bytes>>,
}

/// Why nothing of a group was recorded.
enum Setback {
    /// What it was judged by has changed.
    Outdated,
    /// It may be only some of its writes that cannot be placed.
    Outage(Error),
    Failed(Error),
}

impl From<PlaceError> for Setback {
    fn from(error: PlaceError) -> Self {
        match error {
            PlaceError::Outage(_) => Self::Outage(error.into()),
            PlaceError::Other(error) => Self::Failed(error),
        }
    }
}

impl Group {
    /// Gives the version that the caller is told.
    fn add(&mut self, turn: &mut Turn, rules: &Rules, batch: &Batch) -> Result<u64, Refusal> {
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
        self.owners.extend(owners);
        self.entries.extend(entries.into_iter().map(Some));
        self.values.extend(
            batch
                .changes
                .iter()
                .map(|change| Some(change.value.clone()).filter(|value| !value.is_empty())),
        );
        Ok(version)
    }

    async fn place(
        &mut self,
        placer: &Placer,
        order: Order<'_>,
    ) -> Result<Vec<Staged>, PlaceError> {
        let (owners, rules) = (std::mem::take(&mut self.owners), order.rules.clone());
        let value = |(&owner, entry): (_, &Entry)| Value::new(owner, entry.size);
        let values = Vec::from_iter(owners.iter().zip(self.entries.iter().flatten()).map(value));
        let may_plan = values.iter().any(|value| !value.is_small)
            && owners.iter().any(|&owner| owner != owners[0]);
        let parts = move || Part::all(&owners, &values, &rules, u64::MAX);
        let mut all = Vec::new();
        for part in if may_plan {
            blocking(parts).await
        } else {
            parts()
        } {
            let (entries, values) = (part.take(&mut self.entries), part.take(&mut self.values));
            all.push(
                Part {
                    coding: Coding::Separate,
                    ..part
                }
                .place(placer, order, entries, values)
                .boxed(),
            );
        }
        several(all).await
    }
}

impl SmallWrites {
    pub fn new(placer: Placer) -> Self {
        Self {
            placer,
            queue: Mutex::default(),
            changed: Notify::new(),
        }
    }

    /// Cancelling does not withdraw the write.
    pub async fn write(&self, batch: Batch) -> Result<Receipt> {
        // Found out here, a user's outage costs the others no time.
        let (ledger, rules) = (
            &self.placer.ledger,
            self.placer.ledger.state().rules.clone(),
        );
        let users = batch.changes.users(&rules)?;
        self.placer
            .absentees(&rules.quorum(users.iter().copied()))
            .await?;
        let (reply, receipt) = oneshot::channel();
        let home = Some(rules.home(users[0]))
            .filter(|&home| users.iter().all(|&user| rules.home(user) == home));
        batch.call.may_change();
        lock(&self.queue).push(Queued {
            users: batch.changes.user_names().map(String::from).collect(),
            bytes: batch.changes.bytes(),
            company: home.map(|home| (home, batch.changes.space())),
            write: Waiting { batch, reply },
        });
        self.changed.notify_one();
        tokio::select! {
            receipt = receipt => receipt.unwrap_or_else(|_| Err(stepped_down())),
            () = ledger.term.tasks.stopped() => Err(stepped_down()),
        }
    }

    /// Commits whatever is queued, until the epoch ends.
    pub async fn run(self: Arc<Self>) {
        let term = &self.placer.ledger.term;
        loop {
            self.changed.notified().await;
            let groups = lock(&self.queue).begin();
            let running = Vec::from_iter(
                groups
                    .into_iter()
                    .map(|members| term.detach(self.clone().commit_group(members).map(Ok))),
            );
            // Writes gather meanwhile, but they do not wait long for another user's nodes.
            timeout(term.timing.hedge, join_all(running)).await.ok();
        }
    }

    async fn commit_group(self: Arc<Self>, mut members: Vec<Queued<Waiting>>) {
        let users = BTreeSet::from_iter(members.iter().flat_map(|member| member.users.clone()));
        let batches = Vec::from_iter(members.iter().map(|member| &member.write.batch));
        let is_mixed = members
            .iter()
            .any(|member| member.users != members[0].users);
        match self.commit(&batches, &users, is_mixed).await {
            Err(Setback::Outdated) => {}
            Err(Setback::Outage(_)) if members.len() > 1 => {
                members.iter_mut().for_each(|member| member.company = None)
            }
            Err(Setback::Outage(error) | Setback::Failed(error)) => {
                members
                    .drain(..)
                    .for_each(|member| _ = member.write.reply.send(Err(error.clone())));
            }
            Ok(receipts) => members
                .drain(..)
                .zip(receipts)
                .for_each(|(member, receipt)| _ = member.write.reply.send(receipt)),
        }
        lock(&self.queue).end(&users, members);
        self.changed.notify_one();
    }

    /// Gives what each caller is told. In a group that `is_mixed`, some write has a user that another lacks.
    async fn commit(
        &self,
        batches: &[&Batch],
        users: &BTreeSet<String>,
        is_mixed: bool,
    ) -> Result<Vec<Result<Receipt>>, Setback> {
        let (Placer { ledger, fleet, .. }, users) = (
            &self.placer,
            Vec::from_iter(users.iter().map(String::as_str)),
        );
        let patience = if is_mixed {
            ledger.term.timing.spare_share()
        } else {
            std::time::Duration::MAX
        };
        let too_slow = |_| Setback::Outage(Error::too_few_nodes("some nodes are slow"));
        let held = timeout(patience, ledger.writing.hold(&users))
            .await
            .map_err(too_slow)?;
        let mut turn = ledger.turn().await;
        let (rules, mut group) = (ledger.state().rules.clone(), Group::default());
        let versions = Vec::from_iter(
            batches
                .iter()
                .map(|batch| group.add(&mut turn, &rules, batch)),
        );
        drop(turn);
        let accepted = Vec::from_iter(
            batches
                .iter()
                .zip(&versions)
                .filter(|pair| pair.1.is_ok())
                .map(|pair| *pair.0),
        );
        let mut request_ids =
            Vec::from_iter(accepted.iter().map(|batch| batch.call.request_id.as_str())).join(",");
        request_ids.truncate(request_ids.floor_char_boundary(MAX_REQUEST_ID_BYTES));

        let space = batches[0].changes.space();
        let order = Order {
            gaps: None,
            rules: &rules,
            users: &[],
            space,
            request_ids: &request_ids,
        };
        let placed = timeout(
            patience,
            ledger.under(&rules, group.place(&self.placer, order)),
        )
        .await;
        let staged = placed.map_err(too_slow)?.map_err(|_| Setback::Outdated)??;
        let mut turn = ledger.turn().await;
        if !staged.is_empty() {
            let is_new = |batch: &Batch| group.receipts.iter().any(|receipt| receipt.0 == batch.id);
            let is_revoked = |batch: &&Batch| batch.call.check_caller().is_err() && is_new(batch);
            if !Arc::ptr_eq(&rules, &ledger.state().rules) || accepted.iter().any(is_revoked) {
                return Err(Setback::Outdated);
            }
            let step = Step {
                add: staged.iter().map(Staged::addition).collect(),
                receipts: group.receipts,
                space,
                ..Step::default()
            };
            turn.record(step).await.map_err(Setback::Failed)?;
        }
        let announcement = fleet.concerning(Vec::from_iter(
            accepted.iter().flat_map(|batch| batch.changes.user_names()),
        ));
        // A refusal may rest on an earlier change of the group, so it too stands only if that does.
        for (batch, version) in batches.iter().zip(&versions) {
            version
                .as_ref()
                .inspect_err(|&refusal| _ = turn.receipts.refuse(batch.id, refusal.clone()))
                .ok();
        }
        let missed = staged
            .into_iter()
            .flat_map(|staged| staged.missed)
            .collect();
        drop((turn, held));
        let degraded_nodes = merged(
            missed,
            fleet
                .announce(announcement, &request_ids)
                .await
                .map_err(Setback::Failed)?,
        );
        let receipt = |version: Result<u64, Refusal>| {
            Ok(Receipt {
                version: version?,
                degraded_nodes: degraded_nodes.clone(),
                count: 0,
            })
        };
        Ok(versions.into_iter().map(receipt).collect())
    }
}
