//! Bytes in several buffers.

use bytes::{Buf, Bytes};
use std::collections::VecDeque;

/// None of its buffers is empty.
#[derive(Clone, Default)]
pub struct Rope {
    parts: VecDeque<Bytes>,
    len: usize,
}

impl Rope {
    pub fn push(&mut self, part: Bytes) {
        self.len += part.len();
        self.parts.extend((!part.is_empty()).then_some(part));
    }

    pub fn part_count(&self) -> usize {
        self.parts.len()
    }
}

impl Buf for Rope {
    fn remaining(&self) -> usize {
        self.len
    }

    fn chunk(&self) -> &[u8] {
        self.parts.front().map_or(&[], |part| part)
    }

    fn advance(&mut self, mut count: usize) {
        self.len -= count;
        while let Some(part) = self.parts.pop_front_if(|part| part.len() <= count) {
            count -= part.len();
        }
        if let Some(part) = self.parts.front_mut() {
            part.advance(count);
        }
    }

    fn copy_to_bytes(&mut self, len: usize) -> Bytes {
        if let Some(part) = self.parts.front().filter(|part| len <= part.len()) {
            let taken = part.slice(..len);
            self.advance(len);
            return taken;
        }
        let mut joined = Vec::with_capacity(len);
        bytes::BufMut::put(&mut joined, self.take(len));
        joined.into()
    }
}
