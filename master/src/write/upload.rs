//! Large writes, whose values stream from the caller to the nodes.

use super::batch::Batch;
use super::incoming::Incoming;
use super::unfinished::{Unfinished, acknowledge, judge, turn_for};
use crate::model::changes::too_large;
use crate::place::{Placer, Placing};
use dmuss_input::limits::{MAX_VALUE_BYTES, UPLOAD_IDLE_TIME};
use dmuss_proto::format::index::{payload_bytes, slot_bytes};
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::{Receipt, Section, UploadResponse, Want};
use dmuss_proto::{Error, Result};
use tokio::sync::mpsc;
use tonic::Status;

/// Wants in one message.
const WANT_COUNT: usize = 256;

type Replies = mpsc::Sender<Result<UploadResponse, Status>>;

/// Not safe to cancel.
pub async fn upload(
    placer: &Placer,
    mut batch: Batch,
    mut incoming: Incoming,
    replies: &Replies,
) -> Result<Receipt> {
    let Placer { ledger, fleet, .. } = placer;
    let (rules, call) = (&ledger.state().rules.clone(), batch.call.clone());
    // Spares the caller from sending everything only to be refused.
    let early = judge(&mut turn_for(ledger, &batch, &[]).await.1, &batch)?.done();
    if let Some(version) = early {
        return acknowledge(
            fleet,
            batch.changes.user_names(),
            &call.request_id,
            version,
            Vec::new(),
        )
        .await;
    }
    let payloads = async {
        let mut unfinished = Unfinished::begin(placer, rules, &batch, incoming.open_ended).await?;
        let users = unfinished.users.clone();
        if incoming.open_ended {
            let size = stream_one(unfinished.only_placing(), users[0], &mut incoming).await?;
            batch.changes.set_only_size(size);
            return Ok(unfinished);
        }
        let names = rules.planner.access().users();
        let wants = unfinished.reads().map(move |(place, bytes)| Want {
            user: names[users[place]].clone(),
            bytes,
        });
        tokio::try_join!(
            ask(Box::new(wants), replies),
            unfinished.take_in(&mut incoming)
        )?;
        incoming.expect_end().await.map(|()| unfinished)
    };
    let unfinished = call
        .unless_revoked(ledger.under(rules, payloads))
        .await???;

    let users = Vec::from_iter(
        unfinished
            .users
            .iter()
            .map(|&user| rules.planner.access().users()[user].as_str()),
    );
    let turn = call
        .unless_revoked(turn_for(ledger, &batch, &users))
        .await?;
    let receipt = unfinished.commit(turn, &batch, |entries| entries[0].version, || true);
    receipt.await.map(Option::unwrap_or_default)
}

/// Places one value whose size is known only at its end, and gives that size.
async fn stream_one(placing: &mut Placing, user: usize, incoming: &mut Incoming) -> Result<u64> {
    let (shape, rate) = placing.solo(user, Section::Payload)?;
    placing.open_stripe(Section::Payload, &shape);
    let (full, mut size) = ((shape.step * rate) as usize, 0);
    // What is left of the padding, once the value has ended.
    let mut padding = None;
    while padding != Some(0) {
        let mut message = Plain::with_capacity(full);
        if padding.is_none() {
            size += incoming.fill(full, &mut message).await? as u64;
            if size > MAX_VALUE_BYTES {
                return Err(too_large());
            }
            padding = (message.len() < full).then(|| payload_bytes(slot_bytes(size)) - size);
        }
        if let Some(left) = &mut padding {
            let count = (*left).min((full - message.len()) as u64);
            message.pad(count as usize, &mut placing.random);
            *left -= count;
        }
        if !message.is_empty() {
            placing.pad_and_extend(&shape, rate, message).await?;
        }
    }
    Ok(size)
}

async fn ask(
    mut wants: Box<dyn Iterator<Item = Want> + Send + '_>,
    replies: &Replies,
) -> Result<()> {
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
