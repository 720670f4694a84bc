//! The node's newest commit and roster on disk.
//!
//! Each has two files that are overwritten in turn. An update thus takes one fsync and seldom new
//! space, and one that is torn leaves the previous record whole in the other file.

use crate::disk::Disk;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::signing::{Kind, Verifier};
use dmuss_proto::node_data::slot;
use dmuss_proto::v1::Signed;
use std::path::{Path, PathBuf};
use std::{io, sync::Arc};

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

impl Records {
    /// False once the key that signed them is retired.
    pub fn are_accepted(&self, verifier: &Verifier) -> bool {
        let Signed { body, signature } = &self.commit.signed;
        !verifier.is_retired(Kind::Commit, body, signature)
    }
}

/// The two files of one kind of record.
struct Slots {
    folder: PathBuf,
    kind: Kind,
    /// The one that holds the record in force.
    current: usize,
    /// Whether each file's name is known to be durable.
    linked: [bool; 2],
}

impl Slots {
    fn path(&self, slot: usize) -> PathBuf {
        slot::path(&self.folder, self.kind, slot)
    }

    fn read<T>(&self, verify: impl Fn(&Signed) -> dmuss_proto::Result<T>) -> Vec<(usize, T)> {
        let read = |slot| {
            let path = self.path(slot);
            let record = slot::read(&path)
                .transpose()?
                .and_then(|signed| verify(&signed));
            let record =
                record.inspect_err(|error| tracing::warn!("ignoring {}: {error}", path.display()));
            Some((slot, record.ok()?))
        };
        (0..slot::COUNT).filter_map(read).collect()
    }

    /// Writes the spare file. The record is not in force until [`Self::turn`].
    fn write(&mut self, disk: &dyn Disk, signed: &Signed) -> io::Result<()> {
        let spare = 1 - self.current;
        let file = disk.open(&self.path(spare))?;
        let fresh = file.metadata()?.len() == 0;
        let header = slot::header(signed);
        disk.write(&file, header.len() as u64, &signed.body)?;
        disk.write(&file, 0, &header)?;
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
            commits: slots(Kind::Commit),
            rosters: slots(Kind::Roster),
        };
        // These come first, as they tell of new signing keys.
        let mut rosters = files
            .rosters
            .read(|signed| Roster::verify(verifier, signed));
        let mut commits = files
            .commits
            .read(|signed| Commit::verify(verifier, signed));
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

    pub fn has_retired_commit(&self, verifier: &Verifier) -> bool {
        let mut stored =
            (0..slot::COUNT).filter_map(|slot| slot::read(&self.commits.path(slot)).ok()?);
        stored.any(|signed| verifier.is_retired(Kind::Commit, &signed.body, &signed.signature))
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
            slot::read(&slots.path(slots.current))
                .is_ok_and(|stored| stored.as_ref() == Some(signed))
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
