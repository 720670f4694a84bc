//! One output file.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::{ffi::OsStrExt, fs::MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;

use super::staged::{Staged, sync_folder};
use crate::error::shown_path;
use crate::limits::MAX_LINK_HOPS;
use crate::{Error, Result};

/// An owner-only file that takes its name at [`commit`](Self::commit).
///
/// Dropping it leaves no new file and keeps an existing one. Writes are not buffered, and their
/// [`io::Error`] keeps its kind and wraps an [`Error`] that names the file.
///
/// ```
/// # use std::io::Write;
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("key");
/// let mut file = dmuss_input::output::AtomicFile::create(&path)?;
/// file.write_all(b"secret")?;
/// assert!(!path.exists());
/// file.commit()?;
/// assert_eq!(std::fs::read(&path)?, b"secret");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "nothing is kept without `commit`"]
pub struct AtomicFile {
    file: File,
    path: PathBuf,
    ending: Ending,
}

/// What a commit has left to do.
#[derive(Debug)]
pub(super) enum Ending {
    /// A device or pipe already has the bytes.
    WrittenThrough,
    Alone(Staged),
    /// The tree syncs all its files together.
    InTree(Staged),
}

impl AtomicFile {
    /// Starts a file at `path`, or where a link at `path` points.
    ///
    /// Devices, pipes and open descriptors (`/dev/null`, `/dev/stdout`) are written through.
    ///
    /// # Errors
    /// If `path` is a folder, or its folder is missing or cannot be written.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let (file, ending) = start(path).map_err(|error| unwritable(path, error))?;
        Ok(Self::new(file, path.to_owned(), ending))
    }

    /// Puts the file in place: durably, or for a [`Tree`](super::Tree)'s file, until its `finish`.
    ///
    /// # Errors
    /// If the disk fails or is full. The name then holds the old file or the new one, whole.
    pub fn commit(self) -> Result<()> {
        let Self { file, path, ending } = self;
        finish(&file, ending).map_err(|error| unwritable(&path, error))
    }

    pub(super) fn new(file: File, path: PathBuf, ending: Ending) -> Self {
        Self { file, path, ending }
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes);
        written.map_err(|error| Error::io("write", &self.path, error).into())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// No rename can replace a file that is a mount point, and writing into it would show its readers
/// half a file. Such a file often lies in a read-only folder, which then fails first.
fn unwritable(path: &Path, error: io::Error) -> Error {
    let is_mounted = match error.kind() {
        ErrorKind::ResourceBusy => path.is_file(),
        ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied => {
            fs::canonicalize(path).is_ok_and(|file| file.is_file() && is_mount_point(&file))
        }
        _ => false,
    };
    match is_mounted {
        true => Error::bad(format!(
            "cannot replace {}: the file is itself a mount point, as when one file is mounted into a \
             container; mount its folder instead, or redirect standard output into it",
            shown_path(path)
        )),
        false => Error::io("write", path, error),
    }
}

/// Only Linux can tell for a mount from the device that its folder lies on.
fn is_mount_point(path: &Path) -> bool {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
        let found = statx(CWD, path, AtFlags::empty(), StatxFlags::empty());
        if found.is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)) {
            return true;
        }
    }
    let device = |path: &Path| fs::metadata(path).map(|found| found.dev()).ok();
    path.parent().and_then(device) != device(path)
}

fn start(path: &Path) -> io::Result<(File, Ending)> {
    // The kernel follows the links first, so that its rules on whose links to trust apply.
    let is_special = match fs::metadata(path) {
        Ok(metadata) if metadata.is_dir() => return Err(Errno::ISDIR.into()),
        Ok(metadata) => !metadata.is_file(),
        Err(error) if error.kind() == ErrorKind::NotFound => false,
        Err(error) => return Err(error),
    };
    let mut target = path.to_owned();
    for _ in 0..MAX_LINK_HOPS {
        let name = target.file_name().ok_or(Errno::NOENT)?;
        if !target.as_os_str().as_bytes().ends_with(name.as_bytes()) {
            return Err(Errno::ISDIR.into());
        }
        let folder = fs::canonicalize(Path::new(".").join(&target).with_file_name(""))?;
        let is_descriptor = fs::canonicalize("/dev/fd").is_ok_and(|own| own == folder);
        if !is_descriptor && let Ok(next) = fs::read_link(&target) {
            target = folder.join(next);
            continue;
        }
        // A duplicate shares the shell's offset and append mode, where a new open would not.
        let through = match name.as_bytes() {
            b"1" if is_descriptor => io::stdout().as_fd().try_clone_to_owned()?.into(),
            b"2" if is_descriptor => io::stderr().as_fd().try_clone_to_owned()?.into(),
            _ if is_special => OpenOptions::new().write(true).open(path)?,
            _ if is_descriptor => OpenOptions::new().append(true).open(path)?,
            _ => {
                let folder = Arc::new(OwnedFd::from(File::open(folder)?));
                let (file, staged) = Staged::create(folder, name.to_owned())?;
                return Ok((file, Ending::Alone(staged)));
            }
        };
        return Ok((through, Ending::WrittenThrough));
    }
    Err(Errno::LOOP.into())
}

fn finish(file: &File, ending: Ending) -> io::Result<()> {
    match ending {
        Ending::WrittenThrough => {}
        Ending::Alone(mut staged) => {
            file.sync_all()?;
            staged.publish(file)?;
            sync_folder(staged.folder())?;
        }
        Ending::InTree(mut staged) if cfg!(target_os = "linux") => staged.publish(file)?,
        // Without `syncfs` each file is handed to the drive, whose cache the tree flushes once.
        Ending::InTree(mut staged) => {
            rustix::fs::fsync(file)?;
            staged.publish(file)?;
            sync_folder(staged.folder())?;
        }
    }
    Ok(())
}
