//! One share on its way to its node.

use crate::fleet::call::{fault, traced};
use crate::model::{fault::Fault, state::Space};
use bytes::Bytes;
use dmuss_fetch::Link;
use dmuss_input::ShareHash;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::share::{Run, ShareWriter};
use dmuss_proto::format::signing::Signer;
use dmuss_proto::{bulk, v1::StageRequest};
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
    /// What the next message says beside its data.
    header: StageRequest,
    request_ids: String,
    writer: ShareWriter,
    unsent: VecDeque<Bytes>,
    arrears: Duration,
    call: Option<Call>,
}

/// The way into a stream of a share, and its outcome.
type Call = (
    mpsc::Sender<StageRequest>,
    AbortOnDropHandle<Result<(), Fault>>,
);

impl Sink {
    pub fn new(
        epoch: u64,
        link: Arc<Link>,
        id: PlacementId,
        hash: ShareHash,
        space: Space,
        request_ids: &str,
    ) -> Self {
        let header = StageRequest {
            epoch,
            placement: id.to_bytes(),
            urgent: space == Space::Reserve,
            ..Default::default()
        };
        Self {
            link,
            id,
            header,
            request_ids: request_ids.into(),
            writer: ShareWriter::new(hash),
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

    /// Whether [`Self::flush`] has anything to send.
    pub fn is_due(&self) -> bool {
        self.unsent_bytes() >= MESSAGE_BYTES
    }

    /// Hands what was pushed to the connection, waiting at most `patience` for the node.
    pub async fn flush(&mut self, patience: Duration) -> Result<(), Fault> {
        let flush = async {
            while self.is_due() {
                self.send().await?;
            }
            Ok(())
        };
        let flushed = tokio::time::timeout(patience, flush).await;
        flushed.unwrap_or_else(|_| Err(Fault::unwell("is too slow in taking its share")))
    }

    /// As [`Self::flush`], but the waits add up wherever the node falls below the least pace.
    pub async fn flush_at_pace(&mut self, patience: Duration) -> Result<(), Fault> {
        let (started, earned) = (Instant::now(), least_time(self.unsent_bytes() as u64));
        self.flush((patience + earned).saturating_sub(self.arrears))
            .await?;
        self.arrears = (self.arrears + started.elapsed()).saturating_sub(earned);
        Ok(())
    }

    /// Sends the first unsent piece.
    async fn send(&mut self) -> Result<(), Fault> {
        let (sender, call) = self.call.get_or_insert_with(|| {
            let (sender, receiver) = mpsc::channel(1);
            let requests = tokio_stream::wrappers::ReceiverStream::new(receiver);
            let request = bulk::request(traced((), &self.request_ids), requests);
            let mut node = self.link.channel.node();
            (
                sender,
                AbortOnDropHandle::new(tokio::spawn(async move {
                    node.stage(request).await.map(drop).map_err(fault)
                })),
            )
        });
        let ended = tokio::select! {
            biased;
            ended = &mut *call => ended,
            Ok(room) = sender.reserve() => {
                let data = self.unsent.pop_front().unwrap_or_default();
                room.send(StageRequest { data, ..std::mem::take(&mut self.header) });
                return Ok(());
            }
        };
        ended.map_err(Fault::unwell)??;
        Err(Fault::unwell(
            "acknowledged a share that it had not received",
        ))
    }

    /// Seals the share, and waits until the node has it on disk.
    pub async fn finish(
        mut self,
        signer: &Signer,
        layout: &[u8],
        patience: Duration,
    ) -> Result<(), Fault> {
        let tail = self
            .writer
            .finish(signer, self.id, &self.link.name, layout)?;
        let mut rest = Bytes::from([self.unsent.make_contiguous().concat(), tail.into()].concat());
        let durable = async {
            while !rest.is_empty() {
                self.unsent = [rest.split_to(rest.len().min(MOST_BYTES))].into();
                self.header.last = rest.is_empty();
                self.send().await?;
            }
            let Some((sender, call)) = self.call.take() else {
                unreachable!("a seal is never empty")
            };
            drop(sender);
            call.await.map_err(Fault::unwell)?
        };
        tokio::time::timeout(patience, durable)
            .await
            .unwrap_or_else(|_| Err(Fault::timeout()))
    }
}
