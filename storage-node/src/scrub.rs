//! Finding damaged shares before a reader needs them.

use crate::records::RecordFiles;
use crate::share::{ShareFile, Speed};
use crate::store::Store;
use dmuss_daemon::Tasks;
use dmuss_input::limits::{PROBE_TIME, SCRUB_BUSY_FACTOR, SCRUB_BYTES_PER_SECOND};
use dmuss_proto::format::share::{CHUNK_BYTES, GROUP_BYTES};
use dmuss_proto::format::{PlacementId, digest};
use dmuss_proto::{Error, Result, lock, timing::Timing, v1::ShareState};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::{Instant, sleep, sleep_until};

/// A node rests this many times as long as a pass took, so a small store is checked often and a
/// large one takes a small part of the disk's time.
const REST_FACTOR: u32 = 20;
/// What the end of a share counts as, so that many small ones are paced too.
const LEAST_BYTES: u64 = 512 << 10;

pub enum Pace<'a> {
    /// Slow enough to leave the disk to readers. It adds up the time for which it makes way for other work.
    Background(&'a mut Duration),
    /// Somebody waits for the result.
    Full,
}

/// When the node last wrote for the master, or streamed to a reader.
#[derive(Default)]
pub struct Activity(Mutex<Option<Instant>>);

impl Activity {
    pub fn note(&self) {
        *lock(&self.0) = Some(Instant::now());
    }

    /// Rests for as long as `bytes` take at the scrub's pace, and longer while the node is busy. Gives
    /// how much longer.
    async fn rest_after(&self, bytes: u64) -> Duration {
        let rest = Duration::from_secs_f64(bytes as f64 / SCRUB_BYTES_PER_SECOND as f64);
        sleep(rest).await;
        let began = Instant::now();
        let latest = began + rest * (SCRUB_BUSY_FACTOR - 1);
        let next_look = || {
            let quiet = (*lock(&self.0))? + PROBE_TIME;
            Some(quiet.min(latest)).filter(|&at| at > Instant::now())
        };
        while let Some(at) = next_look() {
            sleep_until(at).await;
        }
        began.elapsed()
    }
}

pub async fn run(store: Arc<Store>, tasks: Tasks, timing: Timing) {
    loop {
        let (started, mut yielded) = (Instant::now(), Duration::ZERO);
        if let Err(error) = pass(&store, &tasks, Pace::Background(&mut yielded)).await {
            tracing::warn!("cannot scrub: {error}");
        }
        let own_time = started.elapsed() - yielded;
        sleep(timing.scrub.max(own_time * REST_FACTOR)).await;
    }
}

pub async fn pass(store: &Arc<Store>, tasks: &Tasks, mut pace: Pace<'_>) -> Result<()> {
    let listing = store.clone();
    let mut shares = tasks.blocking(move || listing.whole_shares()).await?;
    // A node that restarts often would otherwise never reach the last shares.
    let start =
        u32::from_le_bytes(dmuss_proto::secrecy::os_random()) as usize % shares.len().max(1);
    shares.rotate_left(start);
    for id in shares {
        let mut next = Some(0);
        while let Some(chunk) = next {
            let own = store.clone();
            next = tasks
                .blocking(move || {
                    verify_group(&own, id, chunk).inspect_err(|cause| own.mark_damaged(id, cause))
                })
                .await
                .unwrap_or(None);
            if let Pace::Background(yielded) = &mut pace {
                let bytes = if next.is_some() {
                    GROUP_BYTES
                } else {
                    LEAST_BYTES
                };
                **yielded += store.activity.rest_after(bytes).await;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_scrub_makes_way_for_other_work_but_never_stops() {
        let (activity, second) = (Activity::default(), Duration::from_secs(1));
        let rest = || activity.rest_after(SCRUB_BYTES_PER_SECOND);
        assert_eq!(rest().await, Duration::ZERO);
        let write_for = async |seconds: u32| {
            for _ in 0..10 * seconds {
                sleep(second / 10).await;
                activity.note();
            }
        };
        assert_eq!(
            tokio::join!(rest(), write_for(3)).0,
            2 * second + PROBE_TIME
        );
        assert_eq!(
            tokio::join!(rest(), write_for(60)).0,
            (SCRUB_BUSY_FACTOR - 1) * second
        );
    }
}
