//! Large buffers that are used again, as filling a new one with zeros costs half as much as reading into it.

use crate::lock;
use bytes::Bytes;
use std::sync::Mutex;

/// A smaller buffer is quickly made.
const LEAST_BYTES: usize = 256 << 10;
const MOST_KEPT: usize = 4;

static KEPT: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

struct Spare(Vec<u8>);

impl AsRef<[u8]> for Spare {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Spare {
    fn drop(&mut self) {
        let mut kept = lock(&KEPT);
        if kept.len() < MOST_KEPT {
            kept.push(std::mem::take(&mut self.0));
        }
    }
}

/// `len` bytes, all of which `fill` must overwrite unless it fails.
pub fn filled<E>(len: usize, fill: impl FnOnce(&mut [u8]) -> Result<(), E>) -> Result<Bytes, E> {
    if len < LEAST_BYTES {
        let mut bytes = vec![0; len];
        return fill(&mut bytes).map(|()| bytes.into());
    }
    let mut spare = Spare(lock(&KEPT).pop().unwrap_or_default());
    spare.0.resize(len, 0);
    fill(&mut spare.0).map(|()| Bytes::from_owner(spare))
}
