//! The node's newest commit and roster on disk.
//!
//! Each has two files that are overwritten in turn. An update thus takes one fsync and seldom new
//! space, and one that is torn leaves the previous record whole in the other file.

use crate::disk::Disk;
use dmuss_input::limits::MAX_MESSAGE_BYTES;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::{Fields, signing::Verifier};
use dmuss_proto::v1::Signed;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::{fs::File, sync::Arc};

/// Which of the two records on disk must be written anew.
#[derive(Clone, Copy, PartialEq)]
pub enum Stale {
    Commit,
    Both,
}

#[derive(Clone)]
pub struct Records {
    pub commit: Arc<Commit>,
    pub roster: Arc<Roster>,
}

/// The two files of one kind of record.
struct Slots {
    folder: PathBuf,
    kind: &'static str,
    /// The one that holds the record in force.
    current: usize,
    /// Whether each file's name is known to be durable.
    linked: [bool; 2],
}

impl Slots {
    fn path(&self, slot: usize) -> PathBuf {
        self.folder.join(format!("{}.{slot}", self.kind))
    }

    fn read<T>(&self, verify: impl Fn(&Signed) -> dmuss_proto::Result<T>) -> Vec<(usize, T)> {
        let read = |slot| {
            let (path, mut bytes) = (self.path(slot), Vec::new());
            File::open(&path)
                .ok()?
                .take(2 * MAX_MESSAGE_BYTES as u64)
                .read_to_end(&mut bytes)
                .ok()?;
            let record = unframe(&bytes).and_then(|signed| verify(&signed));
            let record =
                record.inspect_err(|error| tracing::warn!("ignoring {}: {error}", path.display()));
            Some((slot, record.ok()?))
        };
        (0..2).filter_map(read).collect()
    }

    /// Writes the spare file. The record is not in force until [`Self::turn`].
    fn write(&mut self, disk: &dyn Disk, signed: &Signed) -> io::Result<()> {
        let spare = 1 - self.current;
        let file = disk.open(&self.path(spare))?;
        let fresh = file.metadata()?.len() == 0;
        let length = (signed.body.len() as u32).to_le_bytes();
        disk.write(
            &file,
            0,
            &[&length[..], &signed.signature, &signed.body].concat(),
        )?;
        disk.sync(&file)?;
        if fresh || !self.linked[spare] {
            self.linked[spare] = false;
            disk.sync_folder(&self.folder)?;
            self.linked[spare] = true;
        }
        Ok(())
    }

    fn turn(&mut self) {
        self.current = 1 - self.current;
    }
}

fn unframe(bytes: &[u8]) -> dmuss_proto::Result<Signed> {
    let mut fields = Fields::new("a record", bytes);
    let length = fields.u32()?;
    let signature = fields.take(64)?.to_vec().into();
    Ok(Signed {
        signature,
        body: fields.take(length as usize)?.to_vec().into(),
    })
}

pub struct RecordFiles {
    commits: Slots,
    rosters: Slots,
}

impl RecordFiles {
    /// Also gives the newest commit whose roster is there too.
    pub fn open(folder: &Path, verifier: &Verifier) -> (Self, Option<Records>) {
        let slots = |kind| Slots {
            folder: folder.into(),
            kind,
            current: 1,
            linked: [false; 2],
        };
        let mut files = Self {
            commits: slots("commit"),
            rosters: slots("roster"),
        };
        let mut commits = files
            .commits
            .read(|signed| Commit::verify(verifier, signed));
        let mut rosters = files
            .rosters
            .read(|signed| Roster::verify(verifier, signed));
        commits.sort_by_key(|(_, commit)| std::cmp::Reverse(commit.stamp));
        for (slot, commit) in commits {
            if let Some(found) = rosters
                .iter()
                .position(|(_, roster)| roster.stamp() == commit.roster)
            {
                let (roster_slot, roster) = rosters.remove(found);
                (files.commits.current, files.rosters.current) = (slot, roster_slot);
                return (
                    files,
                    Some(Records {
                        commit: commit.into(),
                        roster: roster.into(),
                    }),
                );
            }
        }
        (files, None)
    }

    /// Makes what [`Self::open`] found durable: the last process may have died before its fsync.
    pub fn sync(&self, disk: &dyn Disk) -> io::Result<()> {
        for slots in [&self.rosters, &self.commits] {
            disk.sync(&disk.open(&slots.path(slots.current))?)?;
        }
        disk.sync_folder(&self.commits.folder)
    }

    pub fn write(&mut self, disk: &dyn Disk, records: &Records, stale: Stale) -> io::Result<()> {
        if stale == Stale::Both {
            self.rosters.write(disk, &records.roster.signed)?;
        }
        self.commits.write(disk, &records.commit.signed)?;
        self.commits.turn();
        if stale == Stale::Both {
            self.rosters.turn();
        }
        Ok(())
    }

    /// As [`Self::hold`], but compares every byte.
    pub fn are_sound(&self, records: &Records) -> bool {
        let holds = |slots: &Slots, signed: &Signed| {
            std::fs::read(slots.path(slots.current))
                .is_ok_and(|bytes| unframe(&bytes).is_ok_and(|stored| stored == *signed))
        };
        holds(&self.commits, &records.commit.signed) && holds(&self.rosters, &records.roster.signed)
    }

    /// False once the files were deleted or cut short under the running node.
    pub fn hold(&self, records: &Records) -> bool {
        [
            (&self.commits, &records.commit.signed),
            (&self.rosters, &records.roster.signed),
        ]
        .iter()
        .all(|(slots, signed)| {
            std::fs::metadata(slots.path(slots.current))
                .is_ok_and(|file| file.len() > signed.body.len() as u64)
        })
    }
}
