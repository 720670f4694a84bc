//! Reading stored values back from the nodes, in bounded memory.

use super::progress::Progress;
use crate::fleet::Fleet;
use crate::model::{placed::Placed, selection};
use crate::place::{Source, Values};
use bytes::Bytes;
use dmuss_fetch::{Cursor, Message, Reader};
use dmuss_proto::Result;
use dmuss_proto::secrecy::{Key, Plain};
use std::{collections::VecDeque, ops::Range};

/// Values with at most this between them are read as one.
const GAP_BYTES: u64 = 1024;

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

/// Reads a few small values of many users in few round trips, where [`OldShares`] takes one for each user.
pub async fn read_whole(
    fleet: &Fleet,
    sources: Vec<VecDeque<selection::Source>>,
    progress: &Progress,
) -> Result<Values> {
    let reader = Reader::new(&fleet.nodes);
    let enciphered = sources
        .iter()
        .flatten()
        .filter(|source| source.placed.layout.enciphered);
    let indexes =
        Vec::from_iter(enciphered.map(|source| (source.placed.layout.clone(), source.tenant)));
    let mut keys = reader
        .roots(&indexes)
        .await?
        .into_iter()
        .map(|root| root.key);
    let (mut wants, mut places) = (Vec::<(Message, Range<u64>)>::new(), Vec::new());
    for (user, source) in sources
        .iter()
        .enumerate()
        .flat_map(|(user, own)| own.iter().map(move |source| (user, source)))
    {
        let (layout, first) = (&source.placed.layout, wants.len());
        let key = if layout.enciphered { keys.next() } else { None };
        let message = Message::payload(layout, source.tenant, &key.unwrap_or_default());
        for range in &source.ranges {
            match wants[first..].last_mut() {
                Some((_, last)) if range.start <= last.end + GAP_BYTES => last.end = range.end,
                _ => wants.push((message.clone(), range.clone())),
            }
            places.push((user, wants.len() - 1, range.clone()));
        }
    }
    let read = Vec::from_iter(
        reader
            .read(&wants)
            .await?
            .into_iter()
            .map(Bytes::from_owner),
    );
    let mut values = vec![VecDeque::new(); sources.len()];
    for (user, want, range) in places {
        let start = wants[want].1.start;
        values[user].push_back(
            read[want].slice((range.start - start) as usize..(range.end - start) as usize),
        );
        progress.advance((range.end - range.start) as usize);
    }
    Ok(Values(values))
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
