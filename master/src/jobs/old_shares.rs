//! Reading stored values back from the nodes, in bounded memory.

use super::progress::Progress;
use crate::fleet::Fleet;
use crate::model::{placed::Placed, selection};
use crate::place::Source;
use dmuss_fetch::{Cursor, Message, Reader};
use dmuss_proto::Result;
use dmuss_proto::secrecy::{Key, Plain};
use std::collections::VecDeque;

pub struct OldShares<'a> {
    reader: Reader,
    /// Each user's sources, and a cursor in the first of them.
    users: Vec<(VecDeque<selection::Source>, Option<Cursor>)>,
    progress: &'a Progress,
}

impl<'a> OldShares<'a> {
    /// `sources` has those of each user of a batch.
    pub fn new(
        fleet: &Fleet,
        sources: Vec<VecDeque<selection::Source>>,
        progress: &'a Progress,
    ) -> Self {
        Self {
            reader: Reader::new(&fleet.nodes),
            users: sources.into_iter().map(|sources| (sources, None)).collect(),
            progress,
        }
    }
}

impl Source for OldShares<'_> {
    async fn read(&mut self, user: usize, count: usize, out: &mut Plain) -> Result<()> {
        let crowd = self.users.len();
        let (sources, open) = &mut self.users[user];
        let source = &mut sources[0];
        let cursor = match open {
            Some(cursor) => cursor,
            None => {
                let message = payload(&self.reader, &source.placed, source.tenant).await?;
                let ranges = source.ranges.iter().cloned();
                open.insert(Cursor::new(&self.reader, message, ranges, crowd))
            }
        };
        let mut range = source.ranges[0].start..source.ranges[0].start + count as u64;
        while !range.is_empty() {
            out.push(&cursor.take(&mut range).await?);
        }
        source.ranges[0].start = range.end;
        source.ranges.pop_front_if(|range| range.is_empty());
        if sources
            .pop_front_if(|source| source.ranges.is_empty())
            .is_some()
        {
            *open = None;
        }
        self.progress.advance(count);
        Ok(())
    }
}

/// A user's payload. The catalog holds no key, so that comes from the index on the nodes.
pub async fn payload(reader: &Reader, placed: &Placed, user: usize) -> Result<Message> {
    let key = match placed.layout.enciphered {
        true => {
            reader
                .roots(&[(placed.layout.clone(), user)])
                .await?
                .remove(0)
                .key
        }
        false => Key::default(),
    };
    Ok(Message::payload(&placed.layout, user, &key))
}
