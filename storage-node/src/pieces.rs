//! The chunks of shares that a reader asks for.

use crate::{share::Speed, store::Store};
use dmuss_daemon::Call;
use dmuss_input::limits::{MAX_READ_BYTES, MAX_READ_RANGES};
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::share::{CHUNK_BYTES, span};
use dmuss_proto::{Error, Result, v1};
use std::ops::Range;

#[derive(Clone)]
pub struct Wanted {
    id: PlacementId,
    chunks: Range<u64>,
}

impl Wanted {
    /// The ranges of a call that may take `most_bytes` in all. It names their placements in the audit log.
    pub fn parse(call: &Call, ranges: &[v1::ChunkRange], most_bytes: usize) -> Result<Vec<Self>> {
        let sizes = || {
            ranges
                .iter()
                .map(|range| u64::from(range.chunk_count) * CHUNK_BYTES)
        };
        if ranges.len() > MAX_READ_RANGES
            || sizes().any(|bytes| bytes > MAX_READ_BYTES as u64)
            || sizes().sum::<u64>() > most_bytes as u64
        {
            return Err(Error::bad_input(format!(
                "one read takes at most {MAX_READ_RANGES} ranges and {most_bytes} bytes, and one range {MAX_READ_BYTES}"
            )));
        }
        let parse = |range: &v1::ChunkRange| {
            let end = range.first_chunk.saturating_add(range.chunk_count.into());
            Ok(Self {
                id: PlacementId::parse(&range.placement)?,
                chunks: range.first_chunk..end,
            })
        };
        let wanted: Vec<_> = ranges.iter().map(parse).collect::<Result<_>>()?;
        let placements = wanted.chunk_by(|a, b| a.id == b.id);
        call.about(placements.map(|same| same[0].id.to_string()));
        Ok(wanted)
    }

    pub fn chunk_count(&self) -> usize {
        span(&self.chunks)
    }

    /// The file is opened anew each time, so that a slow reader keeps no erased share alive.
    pub fn read(&self, store: &Store, speed: Speed) -> Result<v1::Piece> {
        store.open_share(self.id, speed)?.piece(self.chunks.clone())
    }
}
