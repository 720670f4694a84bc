//! Reading far through one message in bounded memory, ahead of the consumer.

use crate::reader::{DEPTH, next_batch};
use crate::{Message, Reader, Window, round};
use bytes::Bytes;
use dmuss_proto::format::layout::MAX_BLOCK_SHARE_BYTES;
use dmuss_proto::format::share::CHUNK_BYTES;
use dmuss_proto::{Error, Result};
use std::{collections::VecDeque, iter::Peekable, ops::Range};
use tokio_util::task::AbortOnDropHandle;

/// Reading through a gap this small is cheaper than another range.
const GAP_BYTES: u64 = 4 * CHUNK_BYTES;

/// Bytes, and their offset in the message.
type Run = (u64, Bytes);

pub struct Cursor {
    reader: Reader,
    windows: Peekable<Box<dyn Iterator<Item = Window> + Send>>,
    node_bytes: u64,
    depth: usize,
    rounds: VecDeque<AbortOnDropHandle<Result<Vec<Run>>>>,
    ready: VecDeque<Run>,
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
            rounds: VecDeque::new(),
            ready: VecDeque::new(),
        }
    }

    /// Takes some bytes off the front of `range`, which must not be empty. They are wiped when
    /// dropped. Cancelling is safe; after an error the cursor is spent.
    pub async fn take(&mut self, range: &mut Range<u64>) -> Result<Bytes> {
        loop {
            while let Some((offset, bytes)) = self.ready.front() {
                let skip = range.start.checked_sub(*offset).ok_or_else(outside)?;
                if skip < bytes.len() as u64 {
                    let end = (range.end - offset).min(bytes.len() as u64);
                    range.start = offset + end;
                    return Ok(bytes.slice(skip as usize..end as usize));
                }
                self.ready.pop_front();
            }
            self.read_ahead();
            let finished = self.rounds.front_mut().ok_or_else(outside)?.await;
            self.rounds.pop_front();
            self.ready = finished.map_err(std::io::Error::other)??.into();
            self.read_ahead();
        }
    }

    fn read_ahead(&mut self) {
        while self.rounds.len() < self.depth
            && let Some(batch) = next_batch(&mut self.windows, self.node_bytes)
        {
            let reader = self.reader.clone();
            self.rounds
                .push_back(AbortOnDropHandle::new(tokio::spawn(async move {
                    let offsets: Vec<_> = batch.iter().map(|window| window.offset).collect();
                    let solved = round::run(&reader, batch).await?;
                    Ok(offsets
                        .into_iter()
                        .zip(solved.into_iter().map(Bytes::from_owner))
                        .collect())
                })));
        }
    }
}

fn outside() -> Error {
    Error::format("an index points outside its placement")
}
