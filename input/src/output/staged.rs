//! A new file that is not yet under its name.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::process;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::{Errno, Result};

const OWNER_ONLY: Mode = Mode::RUSR.union(Mode::WUSR);

/// Where a file is going. Dropped before [`Self::publish`], it leaves nothing behind.
#[derive(Debug)]
pub(super) struct Staged {
    folder: Arc<OwnedFd>,
    name: OsString,
    /// `None` while the file has no name at all, so that even a killed process leaves none.
    temporary: Option<String>,
}

impl Staged {
    pub fn create(folder: Arc<OwnedFd>, name: OsString) -> Result<(File, Self)> {
        match unnamed::create(&folder) {
            Some(file) => Ok((file, Self::new(folder, name, None))),
            None => Self::create_named(folder, name),
        }
    }

    fn create_named(folder: Arc<OwnedFd>, name: OsString) -> Result<(File, Self)> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let (file, temporary) =
            with_free_name(|free| rustix::fs::openat(&folder, free, flags, OWNER_ONLY))?;
        Ok((file.into(), Self::new(folder, name, Some(temporary))))
    }

    fn new(folder: Arc<OwnedFd>, name: OsString, temporary: Option<String>) -> Self {
        Self {
            folder,
            name,
            temporary,
        }
    }

    /// Gives the file its name in one step. What had the name is replaced, never followed.
    pub fn publish(&mut self, file: &File) -> Result<()> {
        if self.temporary.is_none() {
            match unnamed::link(file, &self.folder, &self.name) {
                // A link cannot replace, so an existing file takes a rename.
                Err(Errno::EXIST) => {}
                outcome => return outcome,
            }
            let link = |free: &str| unnamed::link(file, &self.folder, free.as_ref());
            self.temporary = Some(with_free_name(link)?.1);
        }
        if let Some(temporary) = &self.temporary {
            rustix::fs::renameat(&self.folder, temporary, &self.folder, &self.name)?;
        }
        self.temporary = None;
        Ok(())
    }

    pub fn folder(&self) -> &OwnedFd {
        &self.folder
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if let Some(temporary) = &self.temporary {
            // The error that led here is the one worth reporting.
            let _ = rustix::fs::unlinkat(&self.folder, temporary, AtFlags::empty());
        }
    }
}

/// Some network and shared file systems cannot sync a folder, and have nothing to sync in one.
pub(super) fn sync_folder(folder: &OwnedFd) -> Result<()> {
    match rustix::fs::fsync(folder) {
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        outcome => outcome,
    }
}

fn with_free_name<T>(create: impl Fn(&str) -> Result<T>) -> Result<(T, String)> {
    const ATTEMPTS: usize = 1000;
    static NEXT: AtomicU64 = AtomicU64::new(0);
    for _ in 0..ATTEMPTS {
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        let name = format!(".dmuss-{}-{number}.tmp", process::id());
        match create(&name) {
            Err(Errno::EXIST) => {}
            outcome => return Ok((outcome?, name)),
        }
    }
    Err(Errno::EXIST)
}

#[cfg(target_os = "linux")]
mod unnamed {
    use std::ffi::OsStr;
    use std::fs::File;
    use std::os::fd::{AsRawFd, OwnedFd};
    use std::path::Path;
    use std::sync::LazyLock;

    use rustix::fs::{AtFlags, CWD, OFlags};

    /// Without privileges, an unnamed file can be given a name only through `/proc`.
    static HAS_PROC: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/fd").is_dir());

    /// A failure is left for the named way to meet again, and to report.
    pub fn create(folder: &OwnedFd) -> Option<File> {
        let flags = OFlags::WRONLY | OFlags::TMPFILE | OFlags::CLOEXEC;
        let file = HAS_PROC.then(|| rustix::fs::openat(folder, ".", flags, super::OWNER_ONLY))?;
        file.ok().map(File::from)
    }

    pub fn link(file: &File, folder: &OwnedFd, name: &OsStr) -> rustix::io::Result<()> {
        let source = format!("/proc/self/fd/{}", file.as_raw_fd());
        rustix::fs::linkat(CWD, source, folder, name, AtFlags::SYMLINK_FOLLOW)
    }
}

/// Other systems have no unnamed files that can be named later.
#[cfg(not(target_os = "linux"))]
mod unnamed {
    use std::ffi::OsStr;
    use std::fs::File;
    use std::os::fd::OwnedFd;

    pub fn create(_: &OwnedFd) -> Option<File> {
        None
    }

    pub fn link(_: &File, _: &OwnedFd, _: &OsStr) -> rustix::io::Result<()> {
        Err(rustix::io::Errno::NOTSUP)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::Write;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_named_way_replaces_on_publish_and_cleans_up_on_drop() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        fs::write(&path, "old").unwrap();
        let handle = Arc::new(OwnedFd::from(File::open(folder.path()).unwrap()));
        for (publish, expected) in [(false, "old"), (true, "new")] {
            let (mut file, mut staged) =
                Staged::create_named(handle.clone(), "key".into()).unwrap();
            assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
            file.write_all(b"new").unwrap();
            if publish {
                staged.publish(&file).unwrap();
            }
            drop(staged);
            assert_eq!(fs::read_to_string(&path).unwrap(), expected);
            assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        }
    }
}
