//! Keeping the disk at work while a large file arrives, so that its final fsync is short.

use crate::disk::Disk;
use std::thread::{Builder, JoinHandle};
use std::{fs::File, io, sync::Arc};

/// A disk has a cache of its own, which only a sync empties.
const SYNC_BYTES: u64 = 16 << 20;

/// For one file that is written from start to end.
pub struct Writeback {
    disk: Arc<dyn Disk>,
    bytes: u64,
    /// What had been written when the last sync began.
    syncing_bytes: u64,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl Writeback {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self {
            disk,
            bytes: 0,
            syncing_bytes: 0,
            syncing: None,
        }
    }

    /// Where the next bytes go.
    pub fn offset(&self) -> u64 {
        self.bytes
    }

    /// Follows each write. It waits for no disk. After an error the file must be given up.
    pub fn wrote(&mut self, file: &File, bytes: u64) -> io::Result<()> {
        advise_writing(file, self.bytes, bytes);
        self.bytes += bytes;
        let is_free = self.syncing.as_ref().is_none_or(JoinHandle::is_finished);
        if is_free && self.bytes - self.syncing_bytes >= SYNC_BYTES {
            self.join()?;
            let disk = self.disk.clone();
            let begin = |file| Builder::new().spawn(move || disk.sync(&file));
            (self.syncing, self.syncing_bytes) =
                (file.try_clone().and_then(begin).ok(), self.bytes);
        }
        Ok(())
    }

    /// Makes the file durable.
    pub fn finish(&mut self, file: &File) -> io::Result<()> {
        self.join()?;
        self.disk.sync(file)
    }

    /// The kernel reports lost pages to one sync alone, so none may fail unnoticed.
    fn join(&mut self) -> io::Result<()> {
        let joined = self.syncing.take().map_or(Ok(Ok(())), JoinHandle::join);
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// Only the end of a large file stays cached: its other pages are used again, and push nothing else out.
#[cfg(target_os = "linux")]
fn advise_writing(file: &File, offset: u64, bytes: u64) {
    const CACHED_BYTES: u64 = 8 << 20;
    // This advice starts the writing of dirty pages, and drops those that are written.
    let advise = |offset, bytes| {
        if let Some(bytes) = std::num::NonZeroU64::new(bytes) {
            rustix::fs::fadvise(file, offset, Some(bytes), rustix::fs::Advice::DontNeed).ok();
        }
    };
    if bytes >= 128 * 1024 {
        advise(offset, bytes);
        advise(0, offset.saturating_sub(CACHED_BYTES));
    }
}

#[cfg(not(target_os = "linux"))]
fn advise_writing(_: &File, _: u64, _: u64) {}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::atomic::{AtomicUsize, Ordering};

    /// Fails the sync with this number, counted from 1.
    struct Failing(usize, AtomicUsize);

    impl Disk for Failing {
        fn sync(&self, _: &File) -> io::Result<()> {
            match self.1.fetch_add(1, Ordering::Relaxed) + 1 == self.0 {
                true => Err(io::Error::other("pages are lost")),
                false => Ok(()),
            }
        }
    }

    #[test]
    fn a_file_is_synced_on_the_way_and_given_up_if_any_sync_fails() {
        let file = tempfile::tempfile().unwrap();
        for failing in 1..=4 {
            let mut writeback = Writeback::new(Arc::new(Failing(failing, 0.into())));
            let written = (0..5).try_for_each(|_| {
                while writeback
                    .syncing
                    .as_ref()
                    .is_some_and(|sync| !sync.is_finished())
                {
                    std::thread::yield_now();
                }
                writeback.wrote(&file, SYNC_BYTES / 2)
            });
            let outcome = written.and_then(|()| writeback.finish(&file));
            assert_eq!(outcome.is_ok(), failing > 3, "{failing}");
        }
    }
}
