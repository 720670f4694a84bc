//! A file whose size is planned for before it is read, and which must not change in between.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{Mode, OFlags};

use crate::error::shown_path;
use crate::limits::CLOCK_TICK;
use crate::{Error, Result, SecretName};

/// A regular file to be stored as one secret. It holds no open descriptor.
#[derive(Clone, Debug)]
pub struct SourceFile {
    /// The user it is for.
    pub user: String,
    /// The secret's name.
    pub name: SecretName,
    /// Its length in bytes.
    pub size: u64,
    path: PathBuf,
    stamp: Stamp,
}

impl SourceFile {
    /// The file at `path`, following links.
    ///
    /// `None` means that its length is known only by reading it, as with a pipe, a device or a
    /// file under `/proc`. A pipe or device has not been opened.
    ///
    /// # Errors
    /// If it is missing, unreadable or a folder.
    pub fn single(
        user: impl Into<String>,
        name: SecretName,
        path: impl AsRef<Path>,
    ) -> Result<Option<Self>> {
        let path = path.as_ref();
        let failed = |error| Error::io("read", path, error);
        let metadata = fs::metadata(path).map_err(failed)?;
        if metadata.is_dir() {
            return Err(Error::bad(format!(
                "{} is a folder; name a file, or store a folder with --tree",
                shown_path(path)
            )));
        }
        if !metadata.is_file() {
            return Ok(None);
        }
        let file = open(path).map_err(failed)?;
        let source = Self::new(user.into(), name, path.to_owned(), &metadata);
        // A file that grew just now also has the wrong size, and must fail, not be streamed.
        let is_sized = ends_at(&file, source.size).unwrap_or(false);
        if !is_sized && file.metadata().map_err(failed)?.len() == source.size {
            return Ok(None);
        }
        settle(std::slice::from_ref(&source));
        Ok(Some(source))
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the file at its start. This may be done more than once.
    ///
    /// # Errors
    /// If it is gone, unreadable or changed since it was listed.
    pub fn open(&self) -> Result<SourceReader> {
        let reader = SourceReader {
            file: open(&self.path).map_err(|error| Error::io("read", &self.path, error))?,
            path: self.path.clone(),
            stamp: self.stamp,
            position: 0,
        };
        reader.check_unchanged()?;
        Ok(reader)
    }

    pub(super) fn new(user: String, name: SecretName, path: PathBuf, metadata: &Metadata) -> Self {
        Self {
            user,
            name,
            size: metadata.len(),
            path,
            stamp: Stamp::of(metadata),
        }
    }
}

/// Yields exactly the listed number of bytes, unbuffered.
///
/// If the file has changed, a read fails before the last byte is delivered. Its [`io::Error`]
/// wraps an [`Error`].
#[derive(Debug)]
pub struct SourceReader {
    file: File,
    path: PathBuf,
    stamp: Stamp,
    position: u64,
}

impl SourceReader {
    fn check_unchanged(&self) -> Result<()> {
        let failed = |error| Error::io("read", &self.path, error);
        if Stamp::of(&self.file.metadata().map_err(failed)?) != self.stamp {
            return Err(self.changed());
        }
        Ok(())
    }

    fn changed(&self) -> Error {
        Error::bad(format!(
            "{} changed while it was being stored; try again when nothing writes to it",
            shown_path(&self.path)
        ))
    }
}

impl Read for SourceReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let remaining = self.stamp.size - self.position;
        let wanted = remaining.min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        let count = self.file.read_at(&mut buffer[..wanted], self.position);
        let count = count.map_err(|error| Error::io("read", &self.path, error))?;
        if count == 0 {
            return Err(self.changed().into());
        }
        if count as u64 == remaining {
            self.check_unchanged()?;
        }
        self.position += count as u64;
        Ok(count)
    }
}

/// What any write or replacement alters. The change time cannot be set back, as `mtime` can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stamp {
    identity: (u64, u64),
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    fn of(metadata: &Metadata) -> Self {
        Self {
            identity: (metadata.dev(), metadata.ino()),
            size: metadata.len(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }
}

/// Waits until the newest file is a clock tick old, so that any later write gets another stamp.
pub(super) fn settle(files: &[SourceFile]) {
    let newest = files.iter().map(|file| file.stamp.changed).max();
    let (seconds, nanos) = newest.unwrap_or_default();
    let changed = Duration::new(seconds.max(0) as u64, nanos as u32);
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    let age = now.unwrap_or_default().saturating_sub(changed);
    thread::sleep(CLOCK_TICK.saturating_sub(age));
}

/// Without blocking, in case a pipe has taken the file's place.
fn open(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}

fn ends_at(file: &File, size: u64) -> io::Result<bool> {
    let has_byte = |offset| match file.read_exact_at(&mut [0], offset) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        outcome => outcome.map(|()| true),
    };
    Ok((size == 0 || has_byte(size - 1)?) && !has_byte(size)?)
}
