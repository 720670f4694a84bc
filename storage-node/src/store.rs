//! The data folder: share files by state, under the newest commit. Every method blocks.

use crate::disk::{Disk, is_full, start_writeback};
use crate::records::{RecordFiles, Records, Stale};
use crate::share::{ShareFile, Speed};
use dmuss_daemon::metrics::{Level, Metrics};
use dmuss_proto::folder::{DataFolder, create_private_dir};
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::node_data::{Held, SHARES, list_shares, share_name};
use dmuss_proto::v1::{self, ShareState, Signed};
use dmuss_proto::{Error, ErrorKind, Result, identity::Identity, lock};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{collections::HashSet, io};

pub struct Store {
    pub identity: Arc<Identity>,
    disk: Arc<dyn Disk>,
    data: DataFolder,
    shares: PathBuf,
    /// Held while the records change, and while anything is done on their strength.
    files: Mutex<RecordFiles>,
    records: Mutex<Option<Records>>,
    stored_bytes: Level,
    damaged_shares: Level,
}

/// Whether a write may use the space that is held back for deletes, once the disk is full.
#[derive(Clone, Copy, PartialEq)]
pub enum Reserve {
    Keep,
    Spend,
}

/// What an erasure does with the shares that no master has known.
#[derive(Clone, Copy, PartialEq)]
pub enum UnknownShares {
    Keep,
    Erase,
}

impl Store {
    pub fn open(identity: Arc<Identity>, disk: Arc<dyn Disk>, metrics: &Metrics) -> Result<Self> {
        let data = DataFolder::open(&identity.folder, "node")?;
        let (files, records) = RecordFiles::open(data.path(), &identity.verifier);
        if let Some(records) = &records {
            files
                .sync(&*disk)
                .map_err(Error::file("sync", data.path()))?;
            identity.set_revoked(&records.roster.revoked);
        }
        let store = Self {
            identity,
            disk,
            shares: data.path().join(SHARES),
            data,
            files: Mutex::new(files),
            records: Mutex::new(records),
            stored_bytes: metrics.level("node_stored_bytes", "Bytes of shares on this node"),
            damaged_shares: metrics.level("node_damaged_shares", "Shares that failed a scrub"),
        };
        store.make_folders()?;
        for held in store
            .held()?
            .iter()
            .filter(|held| held.state == ShareState::Staging)
        {
            store.disk.remove(&held.path).ok();
        }
        store.disk.sync_folder(&store.shares)?;
        store.data.reserve().ok();
        Ok(store)
    }

    fn make_folders(&self) -> Result<()> {
        if !self.shares.is_dir() {
            create_private_dir(&self.shares)?;
            self.disk.sync_folder(self.data.path())?;
        }
        Ok(())
    }

    pub fn records(&self) -> Option<Records> {
        lock(&self.records).clone()
    }

    pub fn path(&self, id: PlacementId, state: ShareState) -> PathBuf {
        self.shares.join(share_name(id, state))
    }

    fn held(&self) -> Result<Vec<Held>> {
        self.make_folders()?;
        list_shares(&self.shares)
    }

    /// A damaged share is still served: its reader verifies every chunk, and most are good.
    pub fn open_share(&self, id: PlacementId, speed: Speed) -> Result<ShareFile> {
        let open = |state| ShareFile::open(&self.path(id, state), speed);
        open(ShareState::Whole).or_else(|_| open(ShareState::Damaged))
    }

    /// Refuses a master that another has replaced.
    pub fn fence(&self, epoch: u64) -> Result<()> {
        match self.records().map(|records| records.commit.stamp.epoch) {
            Some(newest) if epoch < newest => Err(Error::new(
                ErrorKind::Conflict,
                format!("the master of epoch {epoch} was replaced by that of epoch {newest}"),
            )),
            _ => Ok(()),
        }
    }

    /// Runs a write, and again without the reserve if the disk is full and it may spend that.
    fn squeeze<T>(&self, reserve: Reserve, mut write: impl FnMut() -> io::Result<T>) -> Result<T> {
        let written = match write() {
            Err(error) if reserve == Reserve::Spend && is_full(&error) && self.data.release() => {
                write()
            }
            written => written,
        };
        written.map_err(|error| match is_full(&error) {
            true => Error::new(ErrorKind::Io, "its disk is full"),
            false => Error::new(ErrorKind::Io, format!("its disk failed: {error}")),
        })
    }

    pub fn stage(
        self: &Arc<Self>,
        epoch: u64,
        id: PlacementId,
        reserve: Reserve,
    ) -> Result<Staging> {
        self.fence(epoch)?;
        self.make_folders()?;
        if reserve == Reserve::Keep {
            self.squeeze(Reserve::Keep, || self.data.reserve())?;
        }
        let path = self.path(id, ShareState::Staging);
        let file = self.squeeze(reserve, || self.disk.open(&path))?;
        Ok(Staging {
            store: self.clone(),
            epoch,
            id,
            reserve,
            path,
            file,
            bytes: 0,
            finished: false,
        })
    }

    /// Stores a commit durably. False if its roster is needed first.
    pub fn announce(&self, commit: &Signed, roster: Option<&Signed>) -> Result<bool> {
        let commit = Arc::new(Commit::verify(&self.identity.verifier, commit)?);
        let mut files = lock(&self.files);
        self.fence(commit.stamp.epoch)?;
        let previous = self.records();
        if previous
            .as_ref()
            .is_some_and(|previous| commit.stamp <= previous.commit.stamp)
        {
            return Ok(true);
        }
        let known = previous.as_ref().map(|previous| previous.roster.clone());
        let (roster, stale) = match (known.filter(|known| known.stamp() == commit.roster), roster) {
            (Some(known), _) => (known, Stale::Commit),
            (None, Some(signed)) => (
                Arc::new(Roster::verify(&self.identity.verifier, signed)?),
                Stale::Both,
            ),
            (None, None) => return Ok(false),
        };
        if roster.stamp() != commit.roster {
            return Err(Error::bad_input("the commit names another roster"));
        }
        if previous
            .as_ref()
            .is_none_or(|previous| !commit.descends_from(previous.commit.stamp))
        {
            self.set_aside_unknown(previous.as_ref().map(|previous| &*previous.commit), &commit)?;
        }
        let records = Records { commit, roster };
        self.squeeze(Reserve::Spend, || files.write(&*self.disk, &records, stale))?;
        if stale == Stale::Both {
            self.identity.set_revoked(&records.roster.revoked);
        }
        *lock(&self.records) = Some(records);
        Ok(true)
    }

    /// The master erases what its commit does not list. That is right only for shares that it has
    /// known of; after the loss of its catalog there may be others, which this moves out of its way.
    fn set_aside_unknown(&self, previous: Option<&Commit>, commit: &Commit) -> Result<()> {
        for held in self.held()? {
            let maybe_committed = match previous {
                Some(previous) => previous.lists(held.id),
                None => !commit.descends_from(v1::Stamp {
                    epoch: held.id.epoch(),
                    sequence: 0,
                }),
            };
            let stored = matches!(held.state, ShareState::Whole | ShareState::Damaged);
            if stored && maybe_committed && !commit.lists(held.id) {
                tracing::warn!("keeping share {}, which the master does not know", held.id);
                self.disk
                    .rename(&held.path, &self.path(held.id, ShareState::Unknown))?;
            }
        }
        Ok(self.disk.sync_folder(&self.shares)?)
    }

    pub fn erase(
        &self,
        epoch: u64,
        ids: &HashSet<PlacementId>,
        unknown: UnknownShares,
    ) -> Result<()> {
        let doomed: Vec<_> = {
            let _files = lock(&self.files);
            self.fence(epoch)?;
            // Only this master's own commit shows that it knows what it erases.
            let commit = self
                .records()
                .map(|records| records.commit)
                .filter(|commit| commit.stamp.epoch == epoch);
            let commit =
                commit.ok_or_else(|| Error::too_few_nodes("it lacks this master's commit"))?;
            if ids.iter().any(|&id| commit.lists(id)) {
                return Err(Error::too_few_nodes(
                    "its commit still lists a placement to erase",
                ));
            }
            let doomed = |held: &Held| {
                if held.state == ShareState::Unknown {
                    unknown == UnknownShares::Erase
                } else {
                    ids.contains(&held.id)
                }
            };
            self.held()?.into_iter().filter(doomed).collect()
        };
        for held in doomed {
            self.remove(&held.path)?;
            // It may have been renamed since the listing.
            if held.state != ShareState::Unknown {
                self.remove(&self.path(held.id, ShareState::Whole))?;
                self.remove(&self.path(held.id, ShareState::Damaged))?;
            }
        }
        self.disk.sync_folder(&self.shares)?;
        self.data.reserve().ok();
        Ok(())
    }

    fn remove(&self, path: &Path) -> Result<()> {
        match self.disk.remove(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(Error::file("erase", path)(error))
            }
            _ => Ok(()),
        }
    }

    /// Writes the records again, unless their files pass `check`.
    pub fn mend_records(&self, check: fn(&RecordFiles, &Records) -> bool) -> Result<()> {
        let mut files = lock(&self.files);
        match self.records().filter(|records| !check(&files, records)) {
            Some(records) => self.squeeze(Reserve::Spend, || {
                files.write(&*self.disk, &records, Stale::Both)
            }),
            None => Ok(()),
        }
    }

    pub fn inventory(&self) -> Result<Vec<v1::ShareFile>> {
        let held = self.held()?;
        self.mend_records(RecordFiles::hold)?;
        let describe = |held: Held| {
            let bytes = fs::metadata(&held.path).ok()?.len();
            Some(v1::ShareFile {
                placement: held.id.to_bytes(),
                state: held.state.into(),
                bytes,
            })
        };
        let shares: Vec<_> = held.into_iter().filter_map(describe).collect();
        self.stored_bytes
            .set(shares.iter().map(|share| share.bytes as f64).sum());
        self.damaged_shares.set(
            shares
                .iter()
                .filter(|share| share.state() == ShareState::Damaged)
                .count() as f64,
        );
        Ok(shares)
    }

    pub fn whole_shares(&self) -> Result<Vec<PlacementId>> {
        Ok(self
            .held()?
            .iter()
            .filter(|held| held.state == ShareState::Whole)
            .map(|held| held.id)
            .collect())
    }

    pub fn mark_damaged(&self, id: PlacementId, cause: &Error) {
        if self
            .disk
            .rename(
                &self.path(id, ShareState::Whole),
                &self.path(id, ShareState::Damaged),
            )
            .is_ok()
        {
            tracing::warn!("set share {id} aside for repair: {cause}");
        }
    }
}

/// A share being written. Dropped unfinished, it leaves nothing.
pub struct Staging {
    store: Arc<Store>,
    epoch: u64,
    id: PlacementId,
    reserve: Reserve,
    path: PathBuf,
    file: File,
    bytes: u64,
    finished: bool,
}

impl Staging {
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.store.squeeze(self.reserve, || {
            self.store.disk.write(&self.file, self.bytes, bytes)
        })?;
        start_writeback(&self.file, self.bytes, bytes.len() as u64);
        self.bytes += bytes.len() as u64;
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        let store = self.store.clone();
        // Never repeated: after a failed fsync the kernel may report the lost pages as clean.
        store.squeeze(Reserve::Keep, || store.disk.sync(&self.file))?;
        store.fence(self.epoch)?;
        let whole = store.path(self.id, ShareState::Whole);
        store.squeeze(self.reserve, || store.disk.rename(&self.path, &whole))?;
        // Until the name is durable the share must not look whole to an inventory.
        self.path = whole;
        store.remove(&store.path(self.id, ShareState::Damaged))?;
        store.squeeze(Reserve::Keep, || store.disk.sync_folder(&store.shares))?;
        self.finished = true;
        Ok(())
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if !self.finished {
            self.store.disk.remove(&self.path).ok();
        }
    }
}
