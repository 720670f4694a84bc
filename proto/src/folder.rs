//! Owner-only files, and the data folder of a daemon.

use crate::{Error, ErrorKind, Result};
use dmuss_input::limits::RESERVE_BYTES;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const DATA_FORMAT: u32 = 1;
const MARKER_FILE: &str = "format";

pub fn create_private_dir(path: &Path) -> Result<()> {
    let mut builder = DirBuilder::new();
    builder
        .recursive(true)
        .mode(0o700)
        .create(path)
        .map_err(Error::file("create", path))
}

/// Options that open for writing, and create the file owner-only.
pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(0o600);
    options
}

/// Replaces a file whole and durably.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut file = dmuss_input::output::AtomicFile::create(path)?;
    file.write_all(bytes).map_err(Error::file("write", path))?;
    Ok(file.commit()?)
}

/// Changes whenever a file does.
pub type FileStamp = Option<(u64, i64, i64, u64)>;

pub fn file_stamp(path: &Path) -> FileStamp {
    let file = fs::metadata(path).ok()?;
    Some((file.ino(), file.mtime(), file.mtime_nsec(), file.len()))
}

/// What a data folder says of itself.
pub struct Marker {
    /// `node` or `master`.
    pub role: String,
    version: u32,
}

impl Marker {
    /// `None` if the folder has none, or it is damaged.
    pub fn read(data: &Path) -> Option<Self> {
        let text = fs::read_to_string(data.join(MARKER_FILE)).ok()?;
        let words: Vec<_> = text.strip_suffix('\n')?.split(' ').collect();
        let ["dmuss", role @ ("node" | "master"), version] = words[..] else {
            return None;
        };
        Some(Self {
            role: role.into(),
            version: version.parse().ok()?,
        })
    }

    pub fn check_version(&self, data: &Path) -> Result<()> {
        crate::format::check_version(&data.display(), self.version, DATA_FORMAT)
    }
}

/// A warning for each private key in `folder` that others may read.
pub fn exposed_keys(folder: &Path) -> Vec<String> {
    let keys = ["key.pem", crate::format::signing::KEY_FILE];
    let warning = |name| exposed_file("the key", &folder.join(name));
    keys.into_iter().filter_map(warning).collect()
}

/// A warning if others may read a file, which holds `what`.
pub fn exposed_file(what: &str, path: &Path) -> Option<String> {
    let mode = fs::metadata(path).ok()?.mode() & 0o777;
    let path = path.display();
    (mode & 0o044 != 0)
        .then(|| format!("others can read {what} {path} (mode {mode:o}); run `chmod 600 {path}`"))
}

/// A daemon's `data/`, which no other daemon can open while this value lives.
#[derive(Debug)]
pub struct DataFolder {
    path: PathBuf,
    lock: File,
    guard: Option<Box<dyn std::fmt::Debug + Send + Sync>>,
}

impl Drop for DataFolder {
    fn drop(&mut self) {
        // Closing would not do: a child process that is just being started has a copy of the descriptor.
        self.lock.unlock().ok();
    }
}

impl DataFolder {
    /// `role` is written into the folder with the format, and checked from then on.
    pub fn open(identity_folder: &Path, role: &str) -> Result<Self> {
        let path = identity_folder.join("data");
        create_private_dir(&path)?;
        // The lock is on the folder itself, so that deleting a file cannot release it.
        let lock = File::open(&path).map_err(Error::file("open", &path))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(fs::TryLockError::Error(cause)) => return Err(Error::file("lock", &path)(cause)),
            Err(fs::TryLockError::WouldBlock) => {
                let path = path.display();
                let message =
                    format!("{path} is in use by another dmuss daemon; stop that one first");
                return Err(Error::new(ErrorKind::Io, message));
            }
        }
        let folder = Self {
            path,
            lock,
            guard: None,
        };
        folder.check_format(role)?;
        File::open(identity_folder)
            .and_then(|parent| parent.sync_all())
            .ok();
        Ok(folder)
    }

    /// Keeps `guard` until the folder is free again.
    pub fn keeping(mut self, guard: impl std::fmt::Debug + Send + Sync + 'static) -> Self {
        self.guard = Some(Box::new(guard));
        self
    }

    fn check_format(&self, role: &str) -> Result<()> {
        match Marker::read(&self.path) {
            Some(marker) if marker.role != role => Err(Error::bad_input(format!(
                "{} holds a {}'s data, not a {role}'s",
                self.path.display(),
                marker.role
            ))),
            Some(marker) => marker.check_version(&self.path),
            // New, or the marker was damaged. Every file inside names its own format too.
            None => write_private(
                &self.path.join(MARKER_FILE),
                format!("dmuss {role} {DATA_FORMAT}\n").as_bytes(),
            ),
        }
    }

    /// Whether another folder, or none, has since taken its path, as a volume mounted late does.
    pub fn is_replaced(&self) -> bool {
        let identity = |folder: fs::Metadata| (folder.dev(), folder.ino());
        fs::metadata(&self.path).ok().map(identity) != self.lock.metadata().ok().map(identity)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Holds back a little space, so that a delete can be recorded on a full disk.
    pub fn reserve(&self) -> io::Result<()> {
        let path = self.path.join("reserve");
        if fs::metadata(&path).is_ok_and(|file| file.len() == RESERVE_BYTES as u64) {
            return Ok(());
        }
        // Random, as a compressing file system would keep no room for zeros.
        let mut bytes = vec![0; RESERVE_BYTES];
        crate::secrecy::Random::default().fill(&mut bytes);
        private_file()
            .truncate(true)
            .open(&path)?
            .write_all(&bytes)
            .inspect_err(|_| {
                self.release();
            })
    }

    /// Gives up the reserve. False if there was none.
    pub fn release(&self) -> bool {
        fs::remove_file(self.path.join("reserve")).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_free_once_it_is_dropped_although_its_descriptor_was_inherited() {
        let home = tempfile::tempdir().unwrap();
        let folder = DataFolder::open(home.path(), "node").unwrap();
        let _inherited = folder.lock.try_clone().unwrap();
        assert!(DataFolder::open(home.path(), "node").is_err());
        drop(folder);
        DataFolder::open(home.path(), "node").unwrap();
    }
}
