//! The data folder: share files by state, under the newest commit. Every method blocks.

use crate::disk::{Disk, is_full};
use crate::fence::Fence;
use crate::records::{RecordFiles, Records, Stale};
use crate::share::{ShareFile, Speed};
use crate::{bases::Bases, bells::Bells, excerpts::Excerpts, lengths::Lengths};
use crate::{owner, scrub::Activity, succession};
use dmuss_daemon::metrics::{Level, Metrics};
use dmuss_proto::folder::{DataFolder, create_private_dir};
use dmuss_proto::format::claim::Claim;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::{PlacementId, delta};
use dmuss_proto::node_data::{Held, SHARES, list_shares, share_name};
use dmuss_proto::revocation::{self, Revocations};
use dmuss_proto::v1::{self, ShareState, Signed, Stamp};
use dmuss_proto::{Error, ErrorKind, Result, identity::Identity, lock};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::{collections::HashSet, io, time::Instant};

pub struct Store {
    pub identity: Arc<Identity>,
    pub disk: Arc<dyn Disk>,
    pub shares: PathBuf,
    pub bells: Bells,
    pub bases: Bases,
    pub excerpts: Excerpts,
    pub lengths: Lengths,
    pub activity: Activity,
    data: Mutex<Arc<DataFolder>>,
    /// Held while the records change, and while anything is done on their strength.
    files: Mutex<RecordFiles>,
    records: Mutex<Option<Records>>,
    fence: Mutex<Fence>,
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
        let (data, files, records) = load(&identity, &*disk)?;
        let store = Self {
            identity,
            disk,
            shares: data.path().join(SHARES),
            bells: Bells::default(),
            bases: Bases::default(),
            excerpts: Excerpts::default(),
            lengths: Lengths::default(),
            activity: Activity::default(),
            data: Mutex::new(data.into()),
            files: Mutex::new(files),
            records: Mutex::default(),
            fence: Mutex::default(),
            stored_bytes: metrics.level("node_stored_bytes", "Bytes of shares on this node"),
            damaged_shares: metrics.level("node_damaged_shares", "Shares that failed a scrub"),
        };
        store.move_in(records)?;
        Ok(store)
    }

    /// Begins to use the data folder that was just opened.
    fn move_in(&self, records: Option<Records>) -> Result<()> {
        self.lengths.forget_all();
        lock(&self.fence).read(self.data().path(), &self.identity.verifier);
        match records.filter(|records| records.are_accepted(&self.identity.verifier)) {
            Some(records) => {
                // The first release may have set aside a share that the commit lists again.
                self.move_shares(Some(&records.commit), &records.commit)?;
                self.set_records(records);
            }
            None => *lock(&self.records) = None,
        }
        for held in self.held()? {
            if held.state == ShareState::Staging {
                self.disk.remove(&held.path).ok();
            }
        }
        self.disk.sync_folder(&self.shares)?;
        self.data().reserve().ok();
        Ok(())
    }

    /// The right to change the records. If a volume was mounted over the data folder meanwhile,
    /// what it holds counts from now on, as after a restart, and nothing in memory overwrites it.
    fn files(&self) -> Result<MutexGuard<'_, RecordFiles>> {
        let mut files = lock(&self.files);
        if self.data().is_replaced() {
            let (data, found, records) = load(&self.identity, &*self.disk)?;
            tracing::warn!("the data folder was replaced; going on with the new one");
            (*lock(&self.data), *files) = (data.into(), found);
            self.move_in(records)?;
        }
        Ok(files)
    }

    fn data(&self) -> Arc<DataFolder> {
        lock(&self.data).clone()
    }

    fn set_records(&self, records: Records) {
        if self
            .records()
            .is_none_or(|old| !Arc::ptr_eq(&old.roster, &records.roster))
        {
            self.identity.set_revoked(Revocations::of(&records.roster));
        }
        lock(&self.fence).raise(records.commit.stamp.epoch);
        let old = lock(&self.records).replace(records.clone());
        self.bells.ring(old.as_ref(), &records);
    }

    fn make_folders(&self) -> Result<()> {
        if !self.shares.is_dir() {
            create_private_dir(&self.shares)?;
            self.disk.sync_folder(self.data().path())?;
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

    pub fn fence(&self) -> Fence {
        lock(&self.fence).clone()
    }

    /// Hears from a master, and grants its claim durably. Once this returns, no commit of an older
    /// master can be stored, so what the new one reads next is complete.
    pub fn obey(&self, epoch: u64, claim: Option<&Signed>) -> Result<()> {
        let _files = self.files()?;
        let granted = self.fence().claim.map(|granted| granted.signed);
        let new = claim.filter(|&signed| Some(signed) != granted.as_ref());
        let new = new.map(|signed| self.verify_claim(signed)).transpose();
        // A master that was replaced is told that, even if its key has been replaced too.
        self.fence().check(epoch)?;
        let new = new?;
        if let Some(claim) = new {
            self.fence().check_claim(&claim)?;
            self.squeeze(Reserve::Spend, || {
                Fence::write(&*self.disk, self.data().path(), &claim)
            })?;
            lock(&self.fence).grant(claim);
        }
        lock(&self.fence).note_master();
        Ok(())
    }

    /// A claim may tell of a new signing key. Once the old one is retired, nothing that it has
    /// signed counts, and no epoch that it has claimed.
    fn verify_claim(&self, signed: &Signed) -> Result<Claim> {
        let verifier = &self.identity.verifier;
        let retired = verifier.retired_count();
        verifier.learn_from(signed)?;
        if verifier.retired_count() > retired {
            lock(&self.records).take_if(|records| !records.are_accepted(verifier));
            let mut fence = lock(&self.fence);
            *fence = Fence::default();
            fence.read(self.data().path(), verifier);
            fence.raise(
                self.records()
                    .map_or(0, |records| records.commit.stamp.epoch),
            );
        }
        Claim::verify(&verifier.newest(), signed)
    }

    /// Whether it goes without a commit only because the key that signed its own is retired.
    pub fn has_retired_commit(&self) -> bool {
        self.records().is_none() && lock(&self.files).has_retired_commit(&self.identity.verifier)
    }

    /// Refuses whom a roster revokes, as well as whom the node's own does. A revocation holds in
    /// every history.
    pub fn also_revoke(&self, roster: &Signed) -> Result<()> {
        let masters = Roster::verify(&self.identity.verifier, roster)?;
        let _files = self.files()?;
        let own = self.records().map(|own| own.roster);
        let mut both = v1::Roster::clone(own.as_deref().unwrap_or(&masters));
        revocation::add(&mut both, revocation::listed(&masters));
        both.admins.clone_from(&masters.admins);
        self.identity.set_revoked(Revocations::of(&both));
        Ok(())
    }

    /// Runs a write, and again without the reserve if the disk is full and it may spend that.
    pub fn squeeze<T>(
        &self,
        reserve: Reserve,
        mut write: impl FnMut() -> io::Result<T>,
    ) -> Result<T> {
        self.activity.note();
        let written = match write() {
            Err(error) if reserve == Reserve::Spend && is_full(&error) && self.data().release() => {
                write()
            }
            written => written,
        };
        written.map_err(|error| match is_full(&error) {
            true => Error::new(ErrorKind::Io, "its disk is full"),
            false => Error::new(ErrorKind::Io, format!("its disk failed: {error}")),
        })
    }

    /// Prepares for a new share.
    pub fn make_room(&self, epoch: u64, reserve: Reserve) -> Result<()> {
        if self.data().is_replaced() {
            drop(self.files()?);
        }
        self.fence().check(epoch)?;
        self.make_folders()?;
        match reserve {
            Reserve::Keep => self.squeeze(Reserve::Keep, || self.data().reserve()),
            Reserve::Spend => Ok(()),
        }
    }

    /// The commit that is announced, whole or as a delta. `None` if the delta's base is gone.
    pub fn verify_commit(
        &self,
        whole: &Signed,
        delta: Option<&v1::CommitDelta>,
    ) -> Result<Option<Commit>> {
        let (verifier, earlier) = (
            self.identity.verifier.newest(),
            self.records().map(|records| records.commit),
        );
        let Some(delta) = delta else {
            return Commit::verify_after(&verifier, whole, earlier.as_deref()).map(Some);
        };
        let verify = |applied| delta::verify(&verifier, applied, delta, earlier.as_deref());
        self.bases.expand(delta).map(verify).transpose()
    }

    /// Stores a commit durably. False if its roster is needed first.
    pub fn announce(
        &self,
        commit: Commit,
        roster: Option<&Signed>,
        heard: Option<Stamp>,
    ) -> Result<bool> {
        let commit = Arc::new(commit);
        self.bases.note(&commit);
        let mut files = self.files()?;
        self.fence().check(commit.stamp.epoch)?;
        let previous = self.records();
        if previous
            .as_ref()
            .is_some_and(|previous| commit.stamp <= previous.commit.stamp)
        {
            return Ok(true);
        }
        let own = previous.as_ref().map(|previous| &*previous.commit);
        succession::check(own, &commit, heard)?;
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
        if succession::moves_shares(own, &commit) {
            self.move_shares(own, &commit)?;
        }
        let records = Records { commit, roster };
        self.squeeze(Reserve::Spend, || files.write(&*self.disk, &records, stale))?;
        self.set_records(records);
        Ok(true)
    }

    /// Sets aside the shares of other histories, and brings back those that `next` lists again.
    fn move_shares(&self, own: Option<&Commit>, next: &Commit) -> Result<()> {
        for held in self.held()? {
            let state = succession::new_state(own, next, held.id, held.state);
            if state != held.state {
                tracing::warn!(
                    "share {} is now {}",
                    held.id,
                    match state {
                        ShareState::Unknown => "set aside",
                        _ => "in use again",
                    }
                );
                self.disk.rename(&held.path, &self.path(held.id, state))?;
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
        let mut doomed = {
            let _files = self.files()?;
            self.fence().check(epoch)?;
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
            self.make_folders()?;
            let set_aside = if unknown == UnknownShares::Erase {
                self.held()?
            } else {
                Vec::new()
            };
            Vec::from_iter(
                set_aside
                    .into_iter()
                    .filter(|held| held.state == ShareState::Unknown)
                    .map(|held| held.path),
            )
        };
        // In the order in which a share is renamed, so that none slips through.
        let states = [ShareState::Staging, ShareState::Whole, ShareState::Damaged];
        doomed.extend(
            ids.iter()
                .flat_map(|&id| states.map(|state| self.path(id, state))),
        );
        for path in &doomed {
            self.remove(path)?;
        }
        self.disk.sync_folder(&self.shares)?;
        self.data().reserve().ok();
        Ok(())
    }

    pub fn remove(&self, path: &Path) -> Result<()> {
        match self.disk.remove(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(Error::file("erase", path)(error))
            }
            _ => Ok(()),
        }
    }

    /// Writes the records again, unless their files pass `check`.
    pub fn mend_records(&self, check: fn(&RecordFiles, &Records) -> bool) -> Result<()> {
        let mut files = self.files()?;
        match self.records().filter(|records| !check(&files, records)) {
            Some(records) => self.squeeze(Reserve::Spend, || {
                files.write(&*self.disk, &records, Stale::Both)
            }),
            None => Ok(()),
        }
    }

    pub fn inventory(&self) -> Result<Vec<v1::ShareFile>> {
        self.make_folders()?;
        self.mend_records(RecordFiles::hold)?;
        let shares = self.lengths.list(&self.shares, Instant::now)?;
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
        drop(self.files()?);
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

/// Locks the data folder, and reads it if it is this node's.
fn load(
    identity: &Identity,
    disk: &dyn Disk,
) -> Result<(DataFolder, RecordFiles, Option<Records>)> {
    let data = DataFolder::open(&identity.folder, "node")?;
    let (files, records) = RecordFiles::open(data.path(), &identity.verifier);
    owner::check(data.path(), identity, records.as_ref())?;
    if records.is_some() {
        files.sync(disk).map_err(Error::file("sync", data.path()))?;
    }
    Ok((data, files, records))
}
