//! Looking at and damaging data folders. Their daemons may be running, so files can vanish.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// A temporary folder, in memory where there is room.
pub fn scratch() -> tempfile::TempDir {
    let roomy = rustix::fs::statvfs("/dev/shm").is_ok_and(|fs| fs.f_bavail * fs.f_frsize > 1 << 30);
    let in_memory = roomy.then(|| tempfile::tempdir_in("/dev/shm").ok());
    in_memory
        .flatten()
        .unwrap_or_else(|| tempfile::tempdir().unwrap())
}

/// Every file at any depth, sorted.
pub fn under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries
        .map(|entry| entry.path())
        .flat_map(|path| {
            if path.is_dir() {
                under(&path)
            } else {
                vec![path]
            }
        })
        .collect();
    files.sort();
    files
}

pub fn name(path: &Path) -> String {
    path.file_name().unwrap().to_str().unwrap().into()
}

pub fn bytes_in(folder: &Path) -> u64 {
    let sizes = under(folder).into_iter().flat_map(fs::metadata);
    sizes.map(|file| file.len()).sum()
}

/// The files of a folder as they once were. The default is an empty folder.
#[derive(Clone, Default, PartialEq)]
pub struct Backup(Vec<(PathBuf, Vec<u8>)>);

impl Backup {
    pub fn of(folder: &Path) -> Self {
        let read = |path: PathBuf| Some((path.clone(), fs::read(path).ok()?));
        Self(under(folder).into_iter().filter_map(read).collect())
    }

    pub fn restore(&self, folder: &Path) {
        fs::remove_dir_all(folder).unwrap();
        for (path, bytes) in &self.0 {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Damage {
    /// This bit, counted round and round the file.
    Flip(u64),
    Halve,
    Empty,
    Zero,
}

impl Damage {
    pub fn strike(self, path: &Path) {
        let Ok(file) = fs::File::options().read(true).write(true).open(path) else {
            return;
        };
        let length = file.metadata().unwrap().len();
        match self {
            Self::Flip(bit) => {
                let (offset, mut byte) = (bit / 8 % length.max(1), [0]);
                file.read_at(&mut byte, offset).unwrap();
                file.write_all_at(&[byte[0] ^ 1 << (bit % 8)], offset)
            }
            Self::Halve => file.set_len(length / 2),
            Self::Empty => file.set_len(0),
            Self::Zero => file.write_all_at(&vec![0; length as usize], 0),
        }
        .unwrap();
    }
}
