//! Streaming values. A download survives a rewrite of what it is reading.

use crate::view::{Found, Query, View};
use crate::{ATTEMPTS, Client, Info};
use bytes::Bytes;
use dmuss_fetch::{Cursor, Reader};
use dmuss_proto::{Error, ErrorKind, Result, secrecy::Plain};
use std::collections::{HashMap, VecDeque};
use std::{fmt, ops::Deref, sync::Arc};

/// Verified bytes of a secret. They are wiped when dropped, and `Debug` does not show them.
#[derive(Clone)]
pub struct Secret {
    bytes: Bytes,
    version: u64,
}

impl Secret {
    pub(crate) fn new(bytes: Bytes, version: u64) -> Self {
        Self { bytes, version }
    }

    /// The version that the bytes belong to.
    pub fn version(&self) -> u64 {
        self.version
    }
}

impl Deref for Secret {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Secret {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secret")
            .field("version", &self.version)
            .finish_non_exhaustive()
    }
}

/// One secret being read. It is whole only once [`Self::next_chunk`] has given `None`.
pub struct Download {
    info: Info,
    rest: Downloads,
}

impl Download {
    pub(crate) fn new(mut rest: Downloads) -> Self {
        Self {
            info: rest.next_secret().expect("it was made with one secret"),
            rest,
        }
    }

    /// Which version this is, and its size.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// The next bytes, or `None` at the end.
    pub async fn next_chunk(&mut self) -> Result<Option<Secret>> {
        self.rest.next_chunk().await
    }
}

/// Several secrets being read, in the order in which they are stored.
pub struct Downloads {
    client: Client,
    view: Arc<View>,
    reader: Reader,
    /// The first is the one being read, once `started`.
    queue: VecDeque<Found>,
    started: bool,
    /// How much of the first has been given out.
    done: u64,
    cursor: Option<Cursor>,
    total_bytes: u64,
    reported: bool,
}

fn place(found: &Found) -> impl Ord + use<> {
    (Arc::as_ptr(&found.index).addr(), found.entry.offset)
}

impl Downloads {
    pub(crate) fn new(
        client: Client,
        view: Arc<View>,
        reader: Reader,
        mut found: Vec<Found>,
    ) -> Self {
        found.sort_unstable_by_key(place);
        let total_bytes = found.iter().map(|found| found.entry.size).sum();
        Self {
            client,
            view,
            reader,
            queue: found.into(),
            started: false,
            done: 0,
            cursor: None,
            total_bytes,
            reported: false,
        }
    }

    /// The size of all the values together.
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    /// Moves on to the next secret, skipping what is unread of the last.
    pub fn next_secret(&mut self) -> Option<Info> {
        if std::mem::replace(&mut self.started, true)
            && let Some(last) = self.queue.pop_front()
            && self.queue.front().is_none_or(|next| !follows(&last, next))
        {
            self.cursor = None;
        }
        self.done = 0;
        let next = self.queue.front()?;
        Some(
            Found {
                entry: next.entry.clone(),
                index: next.index.clone(),
                deleted: false,
            }
            .into_info(),
        )
    }

    /// The next bytes of the secret that [`Self::next_secret`] gave, or `None` at its end.
    pub async fn next_chunk(&mut self) -> Result<Option<Secret>> {
        let mut attempts = 0;
        loop {
            let Some(found) = self
                .queue
                .front()
                .filter(|found| self.started && self.done < found.entry.size)
            else {
                if self.started
                    && self.queue.len() <= 1
                    && !std::mem::replace(&mut self.reported, true)
                {
                    self.client.report(&self.reader);
                }
                return Ok(None);
            };
            let mut range = found.entry.offset + self.done..found.entry.range().end;
            let cursor = self.cursor.get_or_insert_with(|| {
                let later = self
                    .queue
                    .iter()
                    .zip(self.queue.iter().skip(1))
                    .take_while(|(last, next)| follows(last, next));
                let ranges = [range.clone()]
                    .into_iter()
                    .chain(later.map(|(_, next)| next.entry.range()));
                Cursor::new(&self.reader, found.index.payload.clone(), ranges, 1)
            });
            match cursor.take(&mut range).await {
                Ok(bytes) => {
                    self.done += bytes.len() as u64;
                    return Ok(Some(Secret::new(bytes, found.entry.version)));
                }
                Err(mut error) => {
                    self.cursor = None;
                    loop {
                        attempts += 1;
                        if attempts > ATTEMPTS {
                            return Err(error);
                        }
                        let (view, reader) = self.client.moved_on(&self.view, error).await?;
                        let relocated = self.relocate(&view, &reader).await;
                        (self.view, self.reader) = (view, reader);
                        match relocated {
                            Ok(()) => break,
                            Err(again) => error = again,
                        }
                    }
                }
            }
        }
    }

    /// What is unread of the secret that [`Self::next_secret`] gave, which has at most `size` bytes.
    #[doc(hidden)]
    pub async fn whole(&mut self, size: u64) -> Result<Plain> {
        let mut value = Plain::with_capacity(size as usize);
        while let Some(chunk) = self.next_chunk().await? {
            value.push(&chunk);
        }
        Ok(value)
    }

    /// Finds the versions that are still to be read in their new placements.
    async fn relocate(&mut self, view: &View, reader: &Reader) -> Result<()> {
        let query = if self.queue.len() == 1 {
            Query::Name(&self.queue[0].entry.name)
        } else {
            Query::Under("")
        };
        // The time tells a version from one with the same number that followed a destroy.
        let key = |found: &Found| {
            (
                found.entry.name.clone(),
                found.entry.version,
                found.entry.time,
            )
        };
        let versions = view.versions(reader, query).await?.into_iter();
        let mut moved: HashMap<_, _> = versions
            .filter(|found| found.entry.kind == dmuss_proto::format::index::Kind::Value)
            .map(|found| (key(&found), found))
            .collect();
        let find = |old: &Found| {
            let gone = || {
                Error::new(
                    ErrorKind::NotFound,
                    format!(
                        "{} was replaced or destroyed while it was being read; read it again",
                        old.entry.name
                    ),
                )
            };
            moved.remove(&key(old)).ok_or_else(gone)
        };
        let mut queue = self.queue.iter().map(find).collect::<Result<Vec<_>>>()?;
        queue[1..].sort_unstable_by_key(place);
        self.queue = queue.into();
        Ok(())
    }
}

/// Whether one cursor can go from `last` on to `next`.
fn follows(last: &Found, next: &Found) -> bool {
    Arc::ptr_eq(&last.index, &next.index) && last.entry.offset <= next.entry.offset
}
