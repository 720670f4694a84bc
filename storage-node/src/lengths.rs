//! The lengths of the shares, of which an inventory in a large store measures only some.

use dmuss_input::limits::{MEASURED_SHARES, MEASURING_TURNS, PROBE_TIME};
use dmuss_proto::v1::{ShareFile, ShareState};
use dmuss_proto::{Result, format::PlacementId, lock, node_data::visit_shares};
use foldhash::{HashMap, HashMapExt};
use std::fs::{self, DirEntry};
use std::{io, path::Path, sync::Mutex, time::Instant};

/// After a pause of this many probes, an inventory measures every share.
const PAUSE_PROBES: u32 = 4;

#[derive(Default)]
pub struct Lengths {
    last: Mutex<Inventory>,
    /// Since the last inventory began. It is apart, so that no write waits for one.
    written: Mutex<Vec<PlacementId>>,
}

#[derive(Default)]
struct Inventory {
    /// The length of each whole share, which changes only by damage, and in how many inventories it has been.
    shares: HashMap<PlacementId, (u64, usize)>,
    turn: usize,
    ended: Option<Instant>,
}

impl Inventory {
    /// Gives the length of a share, unless the next inventory, which is `now`, must measure it.
    fn vouching(&self, now: Instant) -> impl Fn(PlacementId) -> Option<u64> {
        let is_recent = self
            .ended
            .is_some_and(|at| now - at < PAUSE_PROBES * PROBE_TIME);
        // A power of two, so that no share misses its turn when the number changes.
        let turns = self.shares.len().div_ceil(MEASURED_SHARES);
        let turns = turns.next_power_of_two().min(MEASURING_TURNS);
        move |id| {
            let &(bytes, age) = self.shares.get(&id)?;
            let is_due = usize::from(id.to_array()[15]) % turns == self.turn % turns;
            // Old shares are mostly erased soon after new ones came, and on the strength of those.
            let is_new = age < MEASURING_TURNS;
            (is_recent && !is_due && !is_new).then_some(bytes)
        }
    }
}

impl Lengths {
    /// The share files in this folder. However long that takes, it is no pause.
    pub fn list(&self, folder: &Path, clock: impl Fn() -> Instant) -> Result<Vec<ShareFile>> {
        let mut last = lock(&self.last);
        for id in std::mem::take(&mut *lock(&self.written)) {
            last.shares.remove(&id);
        }
        let (mut whole, mut files) = (HashMap::with_capacity(last.shares.len()), Vec::new());
        let vouched = last.vouching(clock());
        visit_shares(folder, |id, state, file| {
            let is_whole = state == ShareState::Whole;
            let known = vouched(id).filter(|_| is_whole);
            let Some(bytes) = known.or_else(|| length(file).ok()) else {
                return;
            };
            if is_whole {
                let age = last.shares.get(&id).map_or(0, |known| known.1);
                whole.insert(id, (bytes, age.saturating_add(1)));
            }
            files.push(ShareFile {
                placement: id.to_bytes(),
                state: state.into(),
                bytes,
            });
        })?;
        drop(vouched);
        *last = Inventory {
            shares: whole,
            turn: (last.turn + 1) % MEASURING_TURNS,
            ended: Some(clock()),
        };
        Ok(files)
    }

    /// For a share that was written anew.
    pub fn forget(&self, id: PlacementId) {
        lock(&self.written).push(id);
    }

    /// For another folder.
    pub fn forget_all(&self) {
        *lock(&self.last) = Inventory::default();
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
    use dmuss_proto::node_data::share_name;
    use std::cell::Cell;

    #[test]
    fn old_shares_of_a_large_store_are_measured_in_turns_and_all_others_every_time() {
        let id = |number: u128| PlacementId::parse(&number.to_be_bytes()).unwrap();
        for (count, each) in [(1, 1), (64, 64), (256, 64), (2048, 128)] {
            let (folder, lengths) = (tempfile::tempdir().unwrap(), Lengths::default());
            let path = |number| folder.path().join(id(number).to_string());
            let cut_all_to =
                |len| (0..count).for_each(|number| fs::write(path(number), vec![0; len]).unwrap());
            // Each inventory is slow, and only the time between two of them counts.
            let (now, pause) = (Cell::new(Instant::now()), PAUSE_PROBES * PROBE_TIME);
            let seen_with = |len, rest| {
                let (began, has_begun) = (now.get() + rest, Cell::new(false));
                now.set(began + pause);
                let clock = || {
                    if has_begun.replace(true) {
                        now.get()
                    } else {
                        began
                    }
                };
                let shares = lengths.list(folder.path(), clock).unwrap();
                shares.iter().filter(|share| share.bytes == len).count() as u128
            };
            cut_all_to(9);
            (1..MEASURING_TURNS).for_each(|_| assert_eq!(seen_with(9, PROBE_TIME), count));
            cut_all_to(8);
            assert_eq!(seen_with(8, PROBE_TIME), count, "while they are new");
            cut_all_to(7);
            for turn in 1..=count / each {
                assert_eq!(seen_with(7, PROBE_TIME), turn * each, "of {count}");
            }

            // In a large store, this one is not due in the next turns.
            fs::write(path(count - 1), "rebuilt!").unwrap();
            lengths.forget(id(count - 1));
            assert_eq!(seen_with(8, PROBE_TIME), 1);
            if count > 1 {
                let damaged = share_name(id(count - 2), ShareState::Damaged);
                fs::write(folder.path().join(damaged), "torn").unwrap();
                assert_eq!(seen_with(4, PROBE_TIME), 1, "beside a whole one");
            }
            fs::write(path(count + 31), "fresh").unwrap();
            assert_eq!(seen_with(5, PROBE_TIME), 1, "a new one among old ones");
            cut_all_to(6);
            assert_eq!(seen_with(6, pause), count, "after a pause");
        }
    }
}
