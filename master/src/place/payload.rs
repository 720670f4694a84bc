//! A user's payload: its values end to end, each padded to its slot, and then padding to a round size.

use bytes::{Buf, Bytes};
use dmuss_proto::Result;
use dmuss_proto::format::index::{Entry, Kind, payload_bytes, slot_bytes};
use dmuss_proto::secrecy::Plain;
use std::collections::VecDeque;

/// Where values come from. Each user's are drawn in order.
pub trait Source: Send {
    /// Appends the next `count` bytes of the values of a user, given by its place in the batch.
    fn read(
        &mut self,
        user: usize,
        count: usize,
        out: &mut Plain,
    ) -> impl Future<Output = Result<()>> + Send;
}

/// Each user's values that are not empty, in memory.
pub struct Values(pub Vec<VecDeque<Bytes>>);

impl Source for Values {
    async fn read(&mut self, user: usize, count: usize, out: &mut Plain) -> Result<()> {
        let value = &mut self.0[user][0];
        out.push(&value[..count]);
        value.advance(count);
        self.0[user].pop_front_if(|value| value.is_empty());
        Ok(())
    }
}

/// Walks through one payload, telling value from padding.
#[derive(Clone, Default)]
pub struct Slots {
    sizes: Vec<u64>,
    current: usize,
    used: u64,
}

pub enum Span {
    Value(usize),
    Padding(usize),
}

impl Slots {
    pub fn new(sizes: Vec<u64>) -> Self {
        Self {
            sizes,
            current: 0,
            used: 0,
        }
    }

    pub fn of(entries: &[Entry]) -> Self {
        Self::new(
            entries
                .iter()
                .filter(|entry| entry.kind == Kind::Value)
                .map(|entry| entry.size)
                .collect(),
        )
    }

    pub fn bytes(&self) -> u64 {
        payload_bytes(self.sizes.iter().copied().map(slot_bytes).sum())
    }

    /// The next `count` bytes. Past the last slot, all is padding.
    pub fn take(&mut self, mut count: u64) -> impl Iterator<Item = Span> {
        std::iter::from_fn(move || {
            if count == 0 {
                return None;
            }
            let Some(&size) = self.sizes.get(self.current) else {
                return Some(Span::Padding(std::mem::take(&mut count) as usize));
            };
            let in_value = self.used < size;
            let len = count.min(if in_value { size } else { slot_bytes(size) } - self.used);
            count -= len;
            self.used += len;
            if self.used == slot_bytes(size) {
                (self.current, self.used) = (self.current + 1, 0);
            }
            Some(if in_value {
                Span::Value(len as usize)
            } else {
                Span::Padding(len as usize)
            })
        })
    }
}

/// Gives entries, which are in the order of their values, their offsets. Returns the payload's size.
pub fn assign_offsets(entries: &mut [Entry]) -> u64 {
    let mut end = 0;
    for entry in entries.iter_mut().filter(|entry| entry.kind == Kind::Value) {
        entry.offset = end;
        end += slot_bytes(entry.size);
    }
    payload_bytes(end)
}
