//! Every change that a node makes to its disk, behind one interface that tests can make fail.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::{io, path::Path};

/// Bytes count as written only after `sync`, and a name only after `sync_folder`.
pub trait Disk: Send + Sync {
    /// Opens for writing, creating the file if need be. What it holds stays.
    fn open(&self, path: &Path) -> io::Result<File> {
        dmuss_proto::folder::private_file()
            .truncate(false)
            .open(path)
    }

    fn write(&self, file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }
}

pub struct Real;

impl Disk for Real {}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}
