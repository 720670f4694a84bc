//! The lengths of the shares, of which an inventory in a large store measures only some.

use dmuss_input::limits::{MEASURED_SHARES, MEASURING_TURNS};
use dmuss_proto::v1::{ShareFile, ShareState};
use dmuss_proto::{Result, format::PlacementId, node_data::visit_shares};
use foldhash::{HashMap, HashMapExt};
use std::fs::{self, DirEntry};
use std::{io, path::Path};

/// Those of the whole shares in the last inventory. They change only by damage.
#[derive(Default)]
pub struct Lengths {
    known: HashMap<PlacementId, u64>,
    turn: usize,
}

impl Lengths {
    /// The share files in this folder.
    pub fn list(&mut self, folder: &Path) -> Result<Vec<ShareFile>> {
        let (known, mut shares) = (self.begin(), Vec::new());
        visit_shares(folder, |id, state, file| {
            let is_whole = state == ShareState::Whole;
            let measure = || length(file).ok();
            let Some(bytes) = known
                .get(&id)
                .copied()
                .filter(|_| is_whole)
                .or_else(measure)
            else {
                return;
            };
            if is_whole {
                self.known.insert(id, bytes);
            }
            shares.push(ShareFile {
                placement: id.to_bytes(),
                state: state.into(),
                bytes,
            });
        })?;
        Ok(shares)
    }

    /// Gives what the last inventory found, less the shares whose turn it is.
    fn begin(&mut self) -> HashMap<PlacementId, u64> {
        let room = HashMap::with_capacity(self.known.len());
        let mut known = std::mem::replace(&mut self.known, room);
        // A power of two, so that no share misses its turn when the number changes.
        let turns = known.len().div_ceil(MEASURED_SHARES).next_power_of_two();
        let turns = turns.min(MEASURING_TURNS);
        self.turn = (self.turn + 1) % MEASURING_TURNS;
        known.retain(|id, _| usize::from(id.to_array()[15]) % turns != self.turn % turns);
        known
    }

    /// For a share that was written anew.
    pub fn forget(&mut self, id: PlacementId) {
        self.known.remove(&id);
    }
}

/// To look up a whole path would be most of the work, and only a link needs that.
fn length(file: &DirEntry) -> io::Result<u64> {
    let found = match file.file_type()?.is_symlink() {
        true => fs::metadata(file.path()),
        false => file.metadata(),
    };
    Ok(found?.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: u128) -> PlacementId {
        PlacementId::parse(&number.to_be_bytes()).unwrap()
    }

    #[test]
    fn a_small_store_is_measured_whole_and_a_large_one_in_turns() {
        for (count, each) in [(1, 1), (64, 64), (256, 64), (2048, 128)] {
            let (folder, mut lengths) = (tempfile::tempdir().unwrap(), Lengths::default());
            let write = |number, text| fs::write(folder.path().join(id(number).to_string()), text);
            (0..count)
                .try_for_each(|number| write(number, "whole"))
                .unwrap();
            assert_eq!(lengths.list(folder.path()).unwrap().len() as u128, count);
            (0..count)
                .try_for_each(|number| write(number, "cut"))
                .unwrap();
            for turn in 1..=count / each {
                let shares = lengths.list(folder.path()).unwrap();
                let cut = shares.iter().filter(|share| share.bytes == 3);
                assert_eq!(cut.count() as u128, turn * each, "of {count}");
            }

            // In a large store, neither is due in the next turn.
            write(15, "rebuilt")
                .and(write(count + 31, "new one"))
                .unwrap();
            lengths.forget(id(15));
            let shares = lengths.list(folder.path()).unwrap();
            assert_eq!(shares.iter().filter(|share| share.bytes == 7).count(), 2);
        }
    }
}
