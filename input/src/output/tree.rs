//! A folder of output files.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::file::{AtomicFile, Ending};
use super::staged::Staged;
use crate::error::{quoted, shown_path};
use crate::{Error, Result, SecretName};

pub(super) const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

/// A folder that secrets are written into by name, and never out of.
///
/// Every step below the folder is taken from an open descriptor without following links, so a
/// link leads nowhere even if it appears meanwhile.
#[derive(Debug)]
#[must_use = "the files are not durable without `finish`"]
pub struct Tree {
    pub(super) path: PathBuf,
    pub(super) root: Arc<OwnedFd>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The secret behind each file made here, by the file's identity.
    written: HashMap<(u64, u64), SecretName>,
    /// A folder on each file system written to; the tree may hold mount points.
    devices: HashMap<u64, Arc<OwnedFd>>,
}

impl Tree {
    /// Opens `folder`, creating it and its parents owner-only. An existing one keeps its mode.
    ///
    /// # Errors
    /// If it cannot be created or is no folder.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let path = folder.as_ref();
        match DirBuilder::new().recursive(true).mode(0o700).create(path) {
            // Opening says better what is in the way.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            outcome => outcome.map_err(|error| Error::io("create", path, error))?,
        }
        let root = rustix::fs::open(path, FOLDER, Mode::empty());
        Ok(Self {
            path: path.to_owned(),
            root: Arc::new(root.map_err(|error| Error::io("write into", path, error))?),
            state: Mutex::default(),
        })
    }

    /// Starts the file for a secret, creating owner-only folders on the way.
    ///
    /// Its commit replaces a regular file of that name.
    ///
    /// # Errors
    /// If a link or a special file is in the way, if `a` meets `a/b`, or if the disk takes this
    /// name for another one of this tree, as one that ignores case does.
    pub fn create(&self, name: &SecretName) -> Result<AtomicFile> {
        let mut components = name.as_str().split('/');
        let leaf = components.next_back().unwrap_or_default();
        let mut path = self.path.clone();
        let mut folder = Arc::clone(&self.root);
        for component in components {
            path.push(component);
            folder = Arc::new(descend(&folder, component, &path, name)?);
        }
        path.push(leaf);
        let failed = |error| Error::io("write", &path, error);

        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        match rustix::fs::statat(&folder, leaf, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => {}
            Err(error) => return Err(failed(error)),
            Ok(stat) if kind(&stat) != FileType::RegularFile => {
                return Err(in_the_way(&stat, &path, name));
            }
            Ok(stat) => state.check_distinct(&stat, name)?,
        }
        let (file, staged) = Staged::create(Arc::clone(&folder), leaf.into()).map_err(failed)?;
        let identity = identity(&rustix::fs::fstat(&file).map_err(failed)?);
        state.written.insert(identity, name.clone());
        if let Entry::Vacant(device) = state.devices.entry(identity.0) {
            device.insert(folder);
        }
        Ok(AtomicFile::new(file, path, Ending::InTree(staged)))
    }

    /// Makes all committed files durable, with one sync for each file system.
    ///
    /// # Errors
    /// If the disk fails or is full.
    pub fn finish(self) -> Result<()> {
        let state = self.state.into_inner();
        let state = state.unwrap_or_else(PoisonError::into_inner);
        let mut folders = state.devices.values();
        folders
            .try_for_each(|folder| sync_device(&folder.try_clone()?.into()))
            .map_err(|error| Error::io("write into", &self.path, error))
    }
}

impl State {
    fn check_distinct(&self, existing: &Stat, name: &SecretName) -> Result<()> {
        match self.written.get(&identity(existing)) {
            Some(other) if other != name => Err(Error::bad(format!(
                "the secrets {} and {} would be one file on this disk; fetch one of them by itself",
                quoted(other.as_str()),
                quoted(name.as_str())
            ))),
            _ => Ok(()),
        }
    }
}

fn descend(parent: &OwnedFd, component: &str, path: &Path, name: &SecretName) -> Result<OwnedFd> {
    let open = || rustix::fs::openat(parent, component, FOLDER | OFlags::NOFOLLOW, Mode::empty());
    let opened = match open() {
        Err(Errno::NOENT) => match rustix::fs::mkdirat(parent, component, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => open(),
            Err(error) => Err(error),
        },
        outcome => outcome,
    };
    opened.map_err(
        |error| match rustix::fs::statat(parent, component, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) if kind(&stat) != FileType::Directory => in_the_way(&stat, path, name),
            _ => Error::io("write into", path, error),
        },
    )
}

fn in_the_way(stat: &Stat, path: &Path, name: &SecretName) -> Error {
    let clash = "move it, or if both are secrets, fetch one of them by itself";
    let (what, remedy) = match kind(stat) {
        FileType::Symlink => ("a symbolic link, which is never followed", "remove it"),
        FileType::Directory => ("a folder where a file must go", clash),
        FileType::RegularFile => ("a file where a folder must go", clash),
        _ => ("a pipe, socket or device", "remove it"),
    };
    Error::bad(format!(
        "cannot write the secret {}: {} is {what}; {remedy}",
        quoted(name.as_str()),
        shown_path(path)
    ))
}

fn kind(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

#[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
fn identity(stat: &Stat) -> (u64, u64) {
    (stat.st_dev as u64, stat.st_ino as u64)
}

#[cfg(target_os = "linux")]
fn sync_device(folder: &File) -> io::Result<()> {
    Ok(rustix::fs::syncfs(folder)?)
}

/// On macOS this flushes the drive's whole cache.
#[cfg(not(target_os = "linux"))]
fn sync_device(folder: &File) -> io::Result<()> {
    folder.sync_all()
}
