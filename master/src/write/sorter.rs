//! Parting a user's values as they arrive: some stream on to the nodes, and the rest wait in memory.

use crate::place::Source;
use bytes::Bytes;
use dmuss_proto::{Result, secrecy::Plain};
use std::collections::VecDeque;

/// The lengths of one user's values that are still to come, each with whether it waits.
#[derive(Clone, Default)]
pub struct Script(VecDeque<(u64, bool)>);

impl Script {
    pub fn push(&mut self, size: u64, waits: bool) {
        self.0.extend((size > 0).then_some((size, waits)));
    }

    /// What arrives until `count` more bytes have streamed on, or with `u64::MAX` all that is left.
    pub fn take(&mut self, mut count: u64) -> impl Iterator<Item = (usize, bool)> {
        std::iter::from_fn(move || {
            let (left, waits) = self.0.front_mut().filter(|_| count > 0)?;
            let (taken, waits) = (if *waits { *left } else { count.min(*left) }, *waits);
            *left -= taken;
            count -= if waits { 0 } else { taken };
            self.0.pop_front_if(|(left, _)| *left == 0);
            Some((taken as usize, waits))
        })
    }
}

/// Its users are those of the whole batch.
pub struct Sorter<'a, S> {
    source: &'a mut S,
    users: Vec<(Script, Plain)>,
    /// For each user of the placement being written, its place in the batch.
    pub places: Vec<usize>,
}

impl<'a, S: Source> Sorter<'a, S> {
    pub fn new(source: &'a mut S, scripts: Vec<Script>) -> Self {
        let with_room = |script: Script| {
            let waiting = script
                .0
                .iter()
                .filter(|value| value.1)
                .map(|value| value.0)
                .sum::<u64>();
            (script, Plain::with_capacity(waiting as usize))
        };
        Self {
            source,
            users: scripts.into_iter().map(with_room).collect(),
            places: Vec::new(),
        }
    }

    async fn pass(&mut self, user: usize, count: u64, out: &mut Plain) -> Result<()> {
        let (script, waiting) = &mut self.users[user];
        for (count, waits) in script.take(count) {
            self.source
                .read(user, count, if waits { waiting } else { out })
                .await?;
        }
        Ok(())
    }

    /// Once all has streamed on that will: each user's values that wait, end to end.
    pub async fn finish(mut self) -> Result<Vec<Bytes>> {
        for user in 0..self.users.len() {
            self.pass(user, u64::MAX, &mut Plain::default()).await?;
        }
        Ok(self
            .users
            .into_iter()
            .map(|(_, waiting)| Bytes::from_owner(waiting))
            .collect())
    }
}

impl<S: Source> Source for Sorter<'_, S> {
    async fn read(&mut self, user: usize, count: usize, out: &mut Plain) -> Result<()> {
        self.pass(self.places[user], count as u64, out).await
    }
}
