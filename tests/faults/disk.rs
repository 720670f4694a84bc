//! A disk that tells written bytes and names from synced ones, and that can fail or fill up.

use crate::files;
use dmuss_proto::lock;
use dmuss_storage_node::disk::{Disk, Real};
use rand::{RngExt, rngs::StdRng};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

#[derive(Default)]
pub struct FaultyDisk(Mutex<State>);

#[derive(Clone, Debug, Default)]
pub enum Condition {
    #[default]
    Sound,
    /// Does this many more operations, and fails all later ones.
    Dying(u32),
    /// Fails to sync a file or folder whose name contains this.
    FailingSync(&'static str),
    /// The files in this folder cannot grow past this many bytes together.
    Full(PathBuf, u64),
    /// Reports every sync as done, and does none.
    SkippingSync,
}

#[derive(Default)]
struct State {
    condition: Condition,
    /// Every file that was opened, by inode: its first path, and a handle that can read it.
    opened: Vec<(u64, PathBuf, File)>,
    /// Oldest first, as are the names.
    writes: Vec<Write>,
    names: Vec<(PathBuf, Name)>,
}

/// How to undo a write that is not synced.
struct Write {
    inode: u64,
    offset: u64,
    end: u64,
    overwritten: Vec<u8>,
    old_length: u64,
}

/// What a path was before a change that is not synced.
enum Name {
    Absent,
    Held(File),
    RenamedFrom(PathBuf, Option<File>),
}

impl State {
    fn operate(&mut self) -> io::Result<()> {
        match &mut self.condition {
            Condition::Dying(0) => return Err(io::Error::other("the disk has died")),
            Condition::Dying(left) => *left -= 1,
            _ => {}
        }
        Ok(())
    }

    /// Whether the sync is to take effect.
    fn sync(&mut self, path: &Path) -> io::Result<bool> {
        self.operate()?;
        match self.condition {
            Condition::FailingSync(part)
                if path.file_name().unwrap().to_string_lossy().contains(part) =>
            {
                Err(io::Error::other("fsync failed"))
            }
            Condition::SkippingSync => Ok(false),
            _ => Ok(true),
        }
    }

    fn file(&self, inode: u64) -> &(u64, PathBuf, File) {
        self.opened.iter().rfind(|file| file.0 == inode).unwrap()
    }
}

impl FaultyDisk {
    pub fn set(&self, condition: Condition) {
        lock(&self.0).condition = condition;
    }

    /// For a disk whose files were replaced from outside.
    pub fn forget(&self) {
        let mut state = lock(&self.0);
        (state.writes, state.names, state.opened) = Default::default();
    }

    /// Loses the later part of what is not synced, and perhaps tears a write.
    pub fn lose_power(&self, random: &mut StdRng) {
        let mut state = lock(&self.0);
        let mut kept = |count: usize| random.random_range(0..=count) * random.random_range(0..2);
        let (writes, names) = (kept(state.writes.len()), kept(state.names.len()));
        for write in state.writes[writes..].iter().rev() {
            let file = &state.file(write.inode).2;
            let torn = kept((write.end - write.offset) as usize);
            let rest = write.overwritten.get(torn..).unwrap_or_default();
            file.write_all_at(rest, write.offset + torn as u64).unwrap();
            file.set_len(write.old_length.max(write.offset + torn as u64))
                .unwrap();
        }
        for (path, before) in state.names.drain(names..).rev() {
            let revived = match before {
                Name::Absent => fs::remove_file(&path).ok().and(None),
                Name::Held(file) => Some(file),
                Name::RenamedFrom(from, replaced) => fs::rename(&path, from).ok().and(replaced),
            };
            if let Some(mut file) = revived {
                let mut bytes = Vec::new();
                file.read_to_end(&mut bytes).unwrap();
                fs::write(&path, bytes).unwrap();
            }
        }
        drop(state);
        self.forget();
    }
}

impl Disk for FaultyDisk {
    fn open(&self, path: &Path) -> io::Result<File> {
        let mut state = lock(&self.0);
        state.operate()?;
        if !path.exists() {
            state.names.push((path.into(), Name::Absent));
        }
        let file = Real.open(path)?;
        let inode = file.metadata()?.ino();
        // Only a file that has a name or unsynced bytes is worth a descriptor.
        let State { opened, writes, .. } = &mut *state;
        opened.retain(|(other, _, file)| {
            let named = file.metadata().is_ok_and(|file| file.nlink() > 0);
            *other != inode && (named || writes.iter().any(|write| write.inode == *other))
        });
        let handle = File::options().read(true).write(true).open(path)?;
        opened.push((inode, path.into(), handle));
        Ok(file)
    }

    fn write(&self, file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = lock(&self.0);
        state.operate()?;
        let (old, end) = (file.metadata()?, offset + bytes.len() as u64);
        if let Condition::Full(folder, capacity) = &state.condition
            && end > old.len()
            && files::bytes_in(folder) + end - old.len() > *capacity
        {
            return Err(ErrorKind::StorageFull.into());
        }
        if old.nlink() > 0 {
            let mut overwritten = vec![0; end.min(old.len()).saturating_sub(offset) as usize];
            state
                .file(old.ino())
                .2
                .read_exact_at(&mut overwritten, offset)?;
            state.writes.push(Write {
                inode: old.ino(),
                offset,
                end,
                overwritten,
                old_length: old.len(),
            });
        }
        Real.write(file, offset, bytes)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        let (mut state, inode) = (lock(&self.0), file.metadata()?.ino());
        let opened = state.opened.iter().find(|file| file.0 == inode);
        let path = opened.map_or("erased".into(), |file| file.1.clone());
        if state.sync(&path)? {
            state.writes.retain(|write| write.inode != inode);
        }
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = lock(&self.0);
        state.operate()?;
        let replaced = File::open(to).ok();
        Real.rename(from, to)?;
        state
            .names
            .push((to.into(), Name::RenamedFrom(from.into(), replaced)));
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = lock(&self.0);
        state.operate()?;
        let file = File::open(path)?;
        Real.remove(path)?;
        state.names.push((path.into(), Name::Held(file)));
        Ok(())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let mut state = lock(&self.0);
        if state.sync(folder)? {
            state
                .names
                .retain(|(path, _)| path.parent() != Some(folder));
        }
        Ok(())
    }
}
