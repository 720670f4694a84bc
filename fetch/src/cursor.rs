//! Reading far through one message in bounded memory, ahead of the consumer.

use crate::gear::{Gear, Outcome};
use crate::reader::{DEPTH, next_batch};
use crate::{Message, Reader, Window, round, stream};
use bytes::Bytes;
use dmuss_input::limits::{MAX_READ_RANGES, MAX_STREAM_BYTES};
use dmuss_proto::format::layout::MAX_BLOCK_SHARE_BYTES;
use dmuss_proto::format::share::CHUNK_BYTES;
use dmuss_proto::{Error, Result};
use std::{collections::VecDeque, iter::Peekable, ops::Range, sync::Arc};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

/// The most that one stream takes from all nodes together. Wider stripes go by rounds.
const STREAM_BYTES: u64 = 32 << 20;
/// A stream counts as this many rounds. So two are in flight, and one covers the other's round trip.
const STREAM_WEIGHT: usize = DEPTH / 2;
/// A round is quick, and a stream goes on, if no wait is longer than this many hedges.
const QUICK_HEDGES: u32 = 4;
/// Reading through a gap this small is cheaper than another range.
const GAP_BYTES: u64 = 4 * CHUNK_BYTES;

/// Bytes, and their offset in the message.
type Run = (u64, Bytes);

/// Some windows that are being fetched.
struct Stretch {
    runs: UnboundedReceiver<Run>,
    task: AbortOnDropHandle<Result<Outcome>>,
    weight: usize,
}

pub struct Cursor {
    reader: Reader,
    windows: Peekable<Box<dyn Iterator<Item = Window> + Send>>,
    node_bytes: u64,
    depth: usize,
    /// `None` if other cursors share its memory, and leave too little for streams.
    gear: Option<Gear>,
    ahead: VecDeque<Stretch>,
    ready: Option<Run>,
}

impl Cursor {
    /// `ranges` are those that will be asked for, in rising order. `crowd` cursors share the
    /// memory that one would use.
    pub fn new(
        reader: &Reader,
        message: Message,
        ranges: impl IntoIterator<Item = Range<u64>>,
        crowd: usize,
    ) -> Self {
        let mut joined: Vec<Range<u64>> = Vec::new();
        for range in ranges.into_iter().filter(|range| !range.is_empty()) {
            match joined.last_mut() {
                Some(last) if range.start <= last.end + GAP_BYTES => last.end = range.end,
                _ => joined.push(range),
            }
        }
        let depth = (DEPTH / crowd).max(1);
        let node_bytes = MAX_BLOCK_SHARE_BYTES * DEPTH as u64 / (crowd * depth).max(DEPTH) as u64;
        let windows = joined
            .into_iter()
            .flat_map(move |range| message.windows(range, node_bytes));
        let windows: Box<dyn Iterator<Item = Window> + Send> = Box::new(windows);
        let (reader, windows) = (reader.clone(), windows.peekable());
        Self {
            reader,
            windows,
            node_bytes,
            depth,
            gear: (crowd == 1).then(Gear::default),
            ahead: VecDeque::new(),
            ready: None,
        }
    }

    /// Takes some bytes off the front of `range`, which must not be empty. They are wiped when
    /// dropped. Cancelling is safe; after an error the cursor is spent.
    pub async fn take(&mut self, range: &mut Range<u64>) -> Result<Bytes> {
        loop {
            if let Some((offset, bytes)) = &self.ready {
                let skip = range.start.checked_sub(*offset).ok_or_else(outside)?;
                if skip < bytes.len() as u64 {
                    let end = (range.end - offset).min(bytes.len() as u64);
                    range.start = offset + end;
                    return Ok(bytes.slice(skip as usize..end as usize));
                }
                self.ready = None;
            }
            self.read_ahead();
            let first = self.ahead.front_mut().ok_or_else(outside)?;
            self.ready = first.runs.recv().await;
            if self.ready.is_none() {
                let finished = (&mut first.task).await;
                self.ahead.pop_front();
                let outcome = finished.map_err(std::io::Error::other)??;
                self.gear.iter_mut().for_each(|gear| gear.note(outcome));
            }
        }
    }

    fn read_ahead(&mut self) {
        let streams = self.gear.as_ref().is_some_and(Gear::streams);
        while self
            .ahead
            .iter()
            .map(|stretch| stretch.weight)
            .sum::<usize>()
            < self.depth
            && let Some(mut batch) = next_batch(&mut self.windows, self.node_bytes)
        {
            let (reader, (sender, runs)) = (self.reader.clone(), unbounded_channel());
            let (task, weight) = match streams && self.lengthen(&mut batch) {
                true => (
                    tokio::spawn(by_stream(reader, batch.into(), sender)),
                    STREAM_WEIGHT,
                ),
                false => (
                    tokio::spawn(async move { by_round(&reader, batch, &sender).await }),
                    1,
                ),
            };
            let task = AbortOnDropHandle::new(task);
            self.ahead.push_back(Stretch { runs, task, weight });
        }
    }

    /// Adds the windows that fit one stream with those of a round. False if there are none.
    fn lengthen(&mut self, batch: &mut Vec<Window>) -> bool {
        let (first, count) = (batch[0].clone(), batch.len());
        let room = (STREAM_BYTES / first.own_nodes().len() as u64).min(MAX_STREAM_BYTES as u64);
        let mut bytes: u64 = batch.iter().map(Window::node_bytes).sum();
        let are_alike = batch.iter().all(|window| window.is_like(&first));
        while are_alike
            && batch.len() < MAX_READ_RANGES
            && let Some(window) = (self.windows)
                .next_if(|window| window.is_like(&first) && bytes + window.node_bytes() <= room)
        {
            bytes += window.node_bytes();
            batch.push(window);
        }
        batch.len() > count
    }
}

async fn by_round(
    reader: &Reader,
    windows: Vec<Window>,
    runs: &UnboundedSender<Run>,
) -> Result<Outcome> {
    let offsets: Vec<_> = windows.iter().map(|window| window.offset).collect();
    let began = Instant::now();
    for (offset, solved) in offsets.into_iter().zip(round::run(reader, windows).await?) {
        runs.send((offset, Bytes::from_owner(solved))).ok();
    }
    Ok(
        match began.elapsed() < QUICK_HEDGES * reader.nodes.timing.hedge {
            true => Outcome::QuickRound,
            false => Outcome::SlowRound,
        },
    )
}

async fn by_stream(
    reader: Reader,
    windows: Arc<[Window]>,
    runs: UnboundedSender<Run>,
) -> Result<Outcome> {
    let (patience, mut done) = (QUICK_HEDGES * reader.nodes.timing.hedge, 0);
    let deliver = |window: &Window, solved| {
        runs.send((window.offset, Bytes::from_owner(solved))).ok();
        done += 1;
    };
    if stream::run(&reader, &windows, patience, deliver)
        .await
        .is_some()
    {
        return Ok(Outcome::Streamed);
    }
    let mut rest = windows[done..].iter().cloned().peekable();
    while let Some(batch) = next_batch(&mut rest, MAX_BLOCK_SHARE_BYTES) {
        by_round(&reader, batch, &runs).await?;
    }
    Ok(Outcome::BrokenStream)
}

fn outside() -> Error {
    Error::format("an index points outside its placement")
}
