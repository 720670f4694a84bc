//! Large writes. The payload streams to the nodes first; only the index waits for its turn.

use crate::active::{Active, Turn};
use crate::batch::{Batch, too_large};
use crate::commit::Step;
use crate::names::Draft;
use crate::place::{Placing, Slots, Source, Span, Stripes};
use crate::write::merged;
use bytes::{Buf, Bytes};
use dmuss_daemon::Call;
use dmuss_input::limits::{MAX_VALUE_BYTES, UPLOAD_IDLE_TIME};
use dmuss_proto::format::index::{Entry, slot_bytes};
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::{Action, Change, Receipt, Section, UploadRequest, UploadResponse, Want};
use dmuss_proto::{Error, Result};
use std::sync::Arc;
use tokio::sync::{MutexGuard, OwnedSemaphorePermit, mpsc};
use tonic::{Status, Streaming};

/// Wants in one message.
const WANT_COUNT: usize = 256;

pub type Replies = mpsc::Sender<Result<UploadResponse, Status>>;

/// The caller's side of an upload.
pub struct Incoming {
    stream: Streaming<UploadRequest>,
    data: Bytes,
    ended: bool,
}

impl Incoming {
    pub fn new(stream: Streaming<UploadRequest>) -> Self {
        Self {
            stream,
            data: Bytes::new(),
            ended: false,
        }
    }

    pub async fn message(&mut self) -> Result<UploadRequest> {
        let message = tokio::time::timeout(UPLOAD_IDLE_TIME, self.stream.message())
            .await
            .map_err(|_| {
                Error::bad_input(format!(
                    "no data came for {} seconds, so nothing was stored",
                    UPLOAD_IDLE_TIME.as_secs()
                ))
            })?;
        let mut message = message?
            .ok_or_else(|| Error::bad_input("the upload was abandoned, so nothing was stored"))?;
        (self.data, self.ended) = (std::mem::take(&mut message.data), message.last);
        Ok(message)
    }

    /// Appends up to `count` bytes. Fewer means that the data has ended.
    async fn fill(&mut self, count: usize, out: &mut Plain) -> Result<usize> {
        let mut left = count;
        while left > 0 && !(self.data.is_empty() && self.ended) {
            if self.data.is_empty() {
                self.message().await?;
            }
            let taken = left.min(self.data.len());
            out.push(&self.data[..taken]);
            self.data.advance(taken);
            left -= taken;
        }
        Ok(count - left)
    }

    /// Reads the list of secrets. Also says whether the upload is open-ended.
    pub async fn listing(
        &mut self,
        active: &Active,
        call: Arc<Call>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Result<(Batch, bool)> {
        let mut message = self.message().await?;
        let (mut batch, open_ended) = (
            Batch::new(call, &message.request_id, permit)?,
            message.open_ended,
        );
        let misshapen = || {
            Error::bad_input(
                "an upload lists only puts, without values, and just one if it is open-ended",
            )
        };
        loop {
            let is_put =
                |change: &Change| change.action() == Action::Put && change.value.is_empty();
            if !message.changes.iter().all(is_put) || message.changes.is_empty() && !message.listed
            {
                return Err(misshapen());
            }
            // Even an empty value would keep the buffer of its whole message alive.
            message
                .changes
                .iter_mut()
                .for_each(|change| change.value = Bytes::new());
            batch.extend(active, message.changes)?;
            if open_ended && batch.changes.len() != 1 {
                return Err(misshapen());
            } else if message.listed {
                return Ok((batch.close()?, open_ended));
            }
            message = self.message().await?;
        }
    }

    async fn expect_end(&mut self) -> Result<()> {
        match self.fill(1, &mut Plain::with_capacity(1)).await? {
            0 => Ok(()),
            _ => Err(Error::bad_input("the upload has more bytes than it listed")),
        }
    }
}

impl Source for Incoming {
    async fn read(&mut self, _: usize, count: usize, out: &mut Plain) -> Result<()> {
        if self.fill(count, out).await? < count {
            return Err(Error::bad_input(
                "the upload has fewer bytes than it listed",
            ));
        }
        Ok(())
    }
}

impl Active {
    /// Not safe to cancel.
    pub async fn upload(
        self: &Arc<Self>,
        mut batch: Batch,
        open_ended: bool,
        mut incoming: Incoming,
        replies: &Replies,
    ) -> Result<Receipt> {
        let rules = self.state().rules.clone();
        {
            // Spares the caller from sending everything only to be refused.
            let mut turn = self.turn_for(&batch).await;
            if let Some(version) = turn.receipts.version(&batch.id) {
                drop(turn);
                return self.acknowledge(&batch, version, Vec::new()).await;
            }
            batch
                .accept(self, &turn, &mut Draft::default(), &rules)
                .map_err(|error| turn.receipts.refuse(batch.id, error))?;
        }
        let (owners, users) = (batch.owners(&rules)?, batch.users(&rules)?);
        let place_of = |owner: &usize| users.partition_point(|user| user < owner);

        let mut placing =
            Placing::begin(self, &rules, &users, false, &batch.call.request_id).await?;
        let payloads = async {
            if open_ended {
                batch.changes[0].size = stream_one(&mut placing, users[0], &mut incoming).await?;
                return Ok(());
            }
            let mut sizes = vec![Vec::new(); users.len()];
            owners
                .iter()
                .zip(&batch.changes)
                .for_each(|(owner, change)| sizes[place_of(owner)].push(change.size));
            let slots: Vec<_> = sizes.into_iter().map(Slots::new).collect();
            let stripes = placing.plan(&slots, true).await?;
            let names = users
                .iter()
                .map(|&user| rules.planner.access().users()[user].clone())
                .collect();
            let asking = ask(wants(&placing, &stripes, slots.clone(), names), replies);
            tokio::try_join!(
                asking,
                placing.write_payloads(&stripes, slots, &mut incoming)
            )?;
            incoming.expect_end().await
        };
        rules
            .superseded
            .run_until_cancelled(payloads)
            .await
            .ok_or_else(crate::place::superseded)??;

        let mut turn = self.turn_for(&batch).await;
        if let Some(version) = turn.receipts.version(&batch.id) {
            drop(turn);
            return self.acknowledge(&batch, version, Vec::new()).await;
        }
        let accepted = batch
            .accept(self, &turn, &mut Draft::default(), &rules)
            .map_err(|error| turn.receipts.refuse(batch.id, error))?;
        let version = accepted[0].version;
        let mut entries: Vec<Vec<Entry>> = vec![Vec::new(); users.len()];
        owners
            .iter()
            .zip(accepted)
            .for_each(|(owner, entry)| entries[place_of(owner)].push(entry));
        batch.call.may_change();
        let staged = placing.finish(entries).await?;
        let missed = staged.missed.clone();
        self.record(
            &mut turn,
            Step {
                add: Some(staged),
                receipts: vec![(batch.id, version)],
                ..Step::default()
            },
        )
        .await?;
        drop(turn);
        self.acknowledge(&batch, version, missed).await
    }

    /// Waits out a destroy of one of the batch's secrets, as a stream cannot be sent again.
    async fn turn_for(&self, batch: &Batch) -> MutexGuard<'_, Turn> {
        loop {
            let turn = self.turn.lock().await;
            if batch.being_destroyed(&turn).is_none() {
                return turn;
            }
            drop(turn);
            tokio::time::sleep(self.timing.hedge).await;
        }
    }

    async fn acknowledge(
        &self,
        batch: &Batch,
        version: u64,
        missed: Vec<String>,
    ) -> Result<Receipt> {
        let recorded = self.concerning(batch.changes.iter().map(|change| change.user.as_str()));
        let unheard = self.announce(&recorded, &batch.call.request_id).await?;
        Ok(Receipt {
            version,
            degraded_nodes: merged(missed, unheard),
        })
    }
}

/// Places one value whose size is known only at its end, and gives that size.
async fn stream_one(placing: &mut Placing, user: usize, incoming: &mut Incoming) -> Result<u64> {
    let (shape, rate) = placing.solo(user)?;
    placing.open_stripe(Section::Payload, &shape);
    let (full, mut size) = ((shape.step * rate) as usize, 0);
    loop {
        let mut message = Plain::with_capacity(full);
        let count = incoming.fill(full, &mut message).await?;
        size += count as u64;
        if size > MAX_VALUE_BYTES {
            return Err(too_large());
        }
        if count < full {
            // Only short values have padding, and a job is far wider than they are.
            message.pad((slot_bytes(size) - size) as usize, &mut placing.random);
        }
        if !message.is_empty() {
            placing.pad_and_extend(&shape, rate, message).await?;
        }
        if count < full {
            return Ok(size);
        }
    }
}

/// The order in which [`Placing::write_payloads`] will read.
fn wants(
    placing: &Placing,
    stripes: &Stripes,
    mut slots: Vec<Slots>,
    names: Vec<String>,
) -> impl Iterator<Item = Want> + use<> {
    let stripes: Vec<_> = stripes
        .iter()
        .map(|(shape, width)| (placing.parts(&shape.code), shape.steps(*width)))
        .collect();
    let reads = stripes.into_iter().flat_map(|(parts, steps)| {
        steps.flat_map(move |step| {
            parts
                .clone()
                .into_iter()
                .map(move |(user, rate)| (user, rate * step))
        })
    });
    reads.filter_map(move |(user, count)| {
        let values = slots[user].take(count).map(|span| {
            if let Span::Value(count) = span {
                count as u64
            } else {
                0
            }
        });
        Some(Want {
            user: names[user].clone(),
            bytes: values.sum(),
        })
        .filter(|want| want.bytes > 0)
    })
}

async fn ask(mut wants: impl Iterator<Item = Want>, replies: &Replies) -> Result<()> {
    loop {
        let wants: Vec<_> = wants.by_ref().take(WANT_COUNT).collect();
        if wants.is_empty() {
            return Ok(());
        }
        let sent = replies
            .send_timeout(
                Ok(UploadResponse {
                    wants,
                    receipt: None,
                }),
                UPLOAD_IDLE_TIME,
            )
            .await;
        sent.map_err(|_| Error::bad_input("the upload was abandoned, so nothing was stored"))?;
    }
}
