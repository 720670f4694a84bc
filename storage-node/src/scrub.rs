//! Finding damaged shares before a reader needs them.

use crate::records::RecordFiles;
use crate::share::{ShareFile, Speed};
use crate::store::Store;
use dmuss_daemon::Tasks;
use dmuss_input::limits::SCRUB_BYTES_PER_SECOND;
use dmuss_proto::format::share::{CHUNK_BYTES, GROUP_BYTES};
use dmuss_proto::format::{PlacementId, digest};
use dmuss_proto::{Error, Result, timing::Timing, v1::ShareState};
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, sleep};

/// A node rests this many times as long as a pass took, so a small store is checked often and a
/// large one takes a small part of the disk's time.
const REST_FACTOR: u32 = 20;
/// What the end of a share counts as, so that many small ones are paced too.
const LEAST_BYTES: u64 = 128 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// Slow enough to leave the disk to readers.
    Background,
    /// Somebody waits for the result.
    Full,
}

pub async fn run(store: Arc<Store>, tasks: Tasks, timing: Timing) {
    loop {
        let started = Instant::now();
        if let Err(error) = pass(&store, &tasks, Pace::Background).await {
            tracing::warn!("cannot scrub: {error}");
        }
        sleep(timing.scrub.max(started.elapsed() * REST_FACTOR)).await;
    }
}

pub async fn pass(store: &Arc<Store>, tasks: &Tasks, pace: Pace) -> Result<()> {
    let listing = store.clone();
    let mut shares = tasks.blocking(move || listing.whole_shares()).await?;
    // A node that restarts often would otherwise never reach the last shares.
    let start =
        u32::from_le_bytes(dmuss_proto::secrecy::os_random()) as usize % shares.len().max(1);
    shares.rotate_left(start);
    for id in shares {
        let mut next = Some(0);
        while let Some(chunk) = next {
            let store = store.clone();
            next = tasks
                .blocking(move || {
                    verify_group(&store, id, chunk)
                        .inspect_err(|cause| store.mark_damaged(id, cause))
                })
                .await
                .unwrap_or(None);
            if pace == Pace::Background {
                let bytes = if next.is_some() {
                    GROUP_BYTES
                } else {
                    LEAST_BYTES
                };
                sleep(Duration::from_secs_f64(
                    bytes as f64 / SCRUB_BYTES_PER_SECOND as f64,
                ))
                .await;
            }
        }
    }
    let store = store.clone();
    tasks
        .blocking(move || store.mend_records(RecordFiles::are_sound))
        .await
}

/// Verifies one group of chunks, and gives the first chunk of the next. The file is opened anew
/// each time, so that a slow pass keeps no erased share alive.
fn verify_group(store: &Store, id: PlacementId, chunk: u64) -> Result<Option<u64>> {
    let share = ShareFile::open(&store.path(id, ShareState::Whole), Speed::Blocking)?;
    let identity = &store.identity;
    let seal = share
        .seal
        .clone()
        .verify(&identity.verifier, id, &identity.principal.name)?;
    if chunk == 0 && digest(&share.layout()?) != share.seal.layout_digest {
        return Err(Error::format("its layout is damaged"));
    }
    let count = share.seal.geometry().chunk_count();
    let chunks = chunk..(chunk + GROUP_BYTES / CHUNK_BYTES).min(count);
    let piece = share.piece(chunks.clone())?;
    seal.check(chunks.clone(), &piece.data, &piece.proof)?;
    Ok((chunks.end < count).then_some(chunks.end))
}
