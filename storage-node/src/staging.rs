//! Writing one share.

use crate::store::{Reserve, Store};
use crate::writeback::Writeback;
use dmuss_proto::{Result, format::PlacementId, v1::ShareState};
use std::{fs::File, path::PathBuf, sync::Arc};

/// A share being written. Dropped unfinished, it leaves nothing.
pub struct Staging {
    store: Arc<Store>,
    epoch: u64,
    id: PlacementId,
    reserve: Reserve,
    path: PathBuf,
    file: File,
    writeback: Writeback,
    finished: bool,
}

impl Staging {
    pub fn begin(
        store: &Arc<Store>,
        epoch: u64,
        id: PlacementId,
        reserve: Reserve,
    ) -> Result<Self> {
        store.make_room(epoch, reserve)?;
        let path = store.path(id, ShareState::Staging);
        Ok(Self {
            file: store.squeeze(reserve, || store.disk.open(&path))?,
            store: store.clone(),
            epoch,
            id,
            reserve,
            path,
            writeback: Writeback::new(store.disk.clone()),
            finished: false,
        })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let (store, offset) = (&self.store, self.writeback.offset());
        store.squeeze(self.reserve, || store.disk.write(&self.file, offset, bytes))?;
        store.squeeze(Reserve::Keep, || {
            self.writeback.wrote(&self.file, bytes.len() as u64)
        })
    }

    pub fn finish(mut self) -> Result<()> {
        let store = self.store.clone();
        // Never repeated: after a failed fsync the kernel may report the lost pages as clean.
        store.squeeze(Reserve::Keep, || self.writeback.finish(&self.file))?;
        store.fence().check(self.epoch)?;
        let whole = store.path(self.id, ShareState::Whole);
        store.squeeze(self.reserve, || store.disk.rename(&self.path, &whole))?;
        // Until the name is durable the share must not look whole to an inventory.
        self.path = whole;
        store.lengths.forget(self.id);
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
