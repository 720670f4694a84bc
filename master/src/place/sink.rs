//! One share on its way to its node.

use crate::active::{Active, traced};
use bytes::Bytes;
use dmuss_fetch::Link;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::share::{Run, ShareWriter};
use dmuss_proto::format::signing::Signer;
use dmuss_proto::v1::StageRequest;
use dmuss_proto::{Error, Result};
use std::{collections::VecDeque, sync::Arc, time::Duration};
use tokio::{sync::mpsc, time::Instant};
use tokio_util::task::AbortOnDropHandle;

/// Less than this waits for more, so that a small share is one message.
const MESSAGE_BYTES: usize = 64 * 1024;
/// The tail of a share holds the layout, which can be large.
const MOST_BYTES: usize = 2 * 1024 * 1024;

/// How long these bytes take at the least pace.
pub fn least_time(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / dmuss_input::limits::MIN_BYTES_PER_SECOND as f64)
}

pub struct Sink {
    link: Arc<Link>,
    id: PlacementId,
    header: StageRequest,
    request_ids: String,
    writer: ShareWriter,
    unsent: VecDeque<Bytes>,
    arrears: Duration,
    call: Option<(mpsc::Sender<StageRequest>, AbortOnDropHandle<Result<()>>)>,
}

impl Sink {
    pub fn new(
        active: &Active,
        link: Arc<Link>,
        id: PlacementId,
        urgent: bool,
        request_ids: &str,
    ) -> Self {
        let header = StageRequest {
            epoch: active.epoch,
            placement: id.to_bytes(),
            urgent,
            ..Default::default()
        };
        Self {
            link,
            id,
            header,
            request_ids: request_ids.into(),
            writer: ShareWriter::default(),
            unsent: VecDeque::new(),
            arrears: Duration::ZERO,
            call: None,
        }
    }

    pub fn push(&mut self, run: Run) {
        let mut pieces = Vec::new();
        self.writer.push(run, &mut pieces);
        self.unsent.extend(pieces);
    }

    fn unsent_bytes(&self) -> usize {
        self.unsent.iter().map(Bytes::len).sum()
    }

    /// Hands what was pushed to the connection, waiting at most `patience` for the node.
    pub async fn flush(&mut self, patience: Duration) -> Result<()> {
        let flush = async {
            while self.unsent_bytes() >= MESSAGE_BYTES {
                self.send(false).await?;
            }
            Ok(())
        };
        let flushed = tokio::time::timeout(patience, flush).await;
        flushed.unwrap_or_else(|_| Err(Error::no_master("is too slow in taking its share")))
    }

    /// As [`Self::flush`], but the waits add up wherever the node falls below the least pace.
    pub async fn flush_at_pace(&mut self, patience: Duration) -> Result<()> {
        let (started, earned) = (Instant::now(), least_time(self.unsent_bytes() as u64));
        self.flush((patience + earned).saturating_sub(self.arrears))
            .await?;
        self.arrears = (self.arrears + started.elapsed()).saturating_sub(earned);
        Ok(())
    }

    /// Sends the first unsent piece.
    async fn send(&mut self, last: bool) -> Result<()> {
        let (sender, call) = self.call.get_or_insert_with(|| {
            let (sender, receiver) = mpsc::channel(1);
            let request = traced(
                tokio_stream::wrappers::ReceiverStream::new(receiver),
                &self.request_ids,
            );
            let mut node = self.link.channel.node();
            (
                sender,
                AbortOnDropHandle::new(tokio::spawn(async move {
                    Ok(node.stage(request).await.map(drop)?)
                })),
            )
        });
        let ended = tokio::select! {
            biased;
            ended = &mut *call => ended,
            Ok(room) = sender.reserve() => {
                let data = self.unsent.pop_front().unwrap_or_default();
                room.send(StageRequest { data, last, ..std::mem::take(&mut self.header) });
                return Ok(());
            }
        };
        ended.map_err(std::io::Error::other)??;
        Err(Error::format(
            "acknowledged a share that it had not received",
        ))
    }

    /// Seals the share, and waits until the node has it on disk.
    pub async fn finish(
        mut self,
        signer: &Signer,
        layout: &[u8],
        patience: Duration,
    ) -> Result<()> {
        let tail =
            std::mem::take(&mut self.writer).finish(signer, self.id, &self.link.name, layout)?;
        let mut rest = Bytes::from([self.unsent.make_contiguous().concat(), tail.into()].concat());
        let durable = async {
            while !rest.is_empty() {
                self.unsent = [rest.split_to(rest.len().min(MOST_BYTES))].into();
                self.send(rest.is_empty()).await?;
            }
            let Some((sender, call)) = self.call.take() else {
                unreachable!("a seal is never empty")
            };
            drop(sender);
            call.await.map_err(std::io::Error::other)?
        };
        tokio::time::timeout(patience, durable)
            .await
            .unwrap_or_else(|_| Err(Error::no_master("did not answer in time")))
    }
}
