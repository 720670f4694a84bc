//! A user's secrets as of one commit. Placements never change, so all that is read of one is kept.

use crate::Secret;
use bytes::Bytes;
use dmuss_fetch::{Message, Reader};
use dmuss_input::limits::MAX_CACHED_PAGES;
use dmuss_proto::format::index::{self, Entry, Kind, Root};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::records::{Commit, Listing};
use dmuss_proto::format::{Fields, digest, share::span};
use dmuss_proto::secrecy::Plain;
use dmuss_proto::{Error, ErrorKind, Result, lock};
use futures_util::future::try_join_all;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

pub struct View {
    pub commit: Commit,
    user: String,
    placements: Vec<Arc<Placement>>,
}

struct Placement {
    listing: Listing,
    layout: OnceLock<Arc<Layout>>,
    index: OnceLock<Arc<Index>>,
}

impl Placement {
    /// Its layout, and the user's position in that.
    async fn place(&self, reader: &Reader, user: &str) -> Result<(Arc<Layout>, usize)> {
        let layout = match self.layout.get() {
            Some(layout) => layout,
            None => {
                let layout = reader.layout(&self.listing, &reader.nodes.all()).await?;
                self.layout.get_or_init(|| layout.into())
            }
        };
        let position = layout
            .user(user)
            .ok_or_else(|| Error::format("a layout lacks its user"))?;
        Ok((layout.clone(), position))
    }
}

/// The user's index in one placement.
pub struct Index {
    root: Root,
    message: Message,
    pub payload: Message,
    pages: Mutex<HashMap<usize, Arc<Plain>>>,
}

impl Index {
    /// Remembers pages that were read end to end, unless they are too many.
    fn keep(&self, pages: Range<usize>, mut bytes: &[u8]) {
        let mut cache = lock(&self.pages);
        if pages.len() > MAX_CACHED_PAGES {
            return;
        } else if cache.len() + pages.len() > MAX_CACHED_PAGES {
            cache.clear();
        }
        for page in pages {
            let own;
            (own, bytes) = bytes.split_at(span(&self.root.pages[page].1));
            cache.insert(page, Plain::copy_of(own).into());
        }
    }
}

/// One version of a secret, and where it lies.
pub struct Found {
    pub entry: Entry,
    pub index: Arc<Index>,
    pub deleted: bool,
}

#[derive(Clone, Copy)]
pub enum Query<'a> {
    Name(&'a str),
    /// This name and all below it.
    Under(&'a str),
}

impl Query<'_> {
    fn matches(self, name: &str) -> bool {
        match self {
            Self::Name(wanted) => name == wanted,
            Self::Under(prefix) => name
                .strip_prefix(prefix)
                .is_some_and(|rest| prefix.is_empty() || rest.is_empty() || rest.starts_with('/')),
        }
    }
}

pub fn absent(name: &str) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("there is no secret {name}; `dmuss ls` lists yours"),
    )
}

impl Found {
    /// Whether both are one event in one placement.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.index, &other.index)
            && (&self.entry.name, self.entry.turn) == (&other.entry.name, other.entry.turn)
    }

    pub async fn read(&self, reader: &Reader) -> Result<Secret> {
        let value = reader
            .read(&[(self.index.payload.clone(), self.entry.range())])
            .await?
            .remove(0);
        Ok(Secret::new(Bytes::from_owner(value), self.entry.version))
    }
}

impl View {
    pub fn new(commit: Commit, user: &str, previous: Option<&Self>) -> Self {
        let placement = |listing: &Listing| {
            let kept = previous
                .and_then(|view| {
                    view.placements
                        .iter()
                        .find(|old| old.listing.layout_digest == listing.layout_digest)
                })
                .cloned();
            kept.unwrap_or_else(|| {
                Placement {
                    listing: listing.clone(),
                    layout: OnceLock::new(),
                    index: OnceLock::new(),
                }
                .into()
            })
        };
        Self {
            placements: commit.placements_of(user).map(placement).collect(),
            user: user.into(),
            commit,
        }
    }

    /// Whether reading through `other` would come to the same.
    pub fn is_like(&self, other: &Self) -> bool {
        let ids = |view: &Self| {
            view.placements
                .iter()
                .map(|placement| placement.listing.id)
                .collect::<HashSet<_>>()
        };
        self.commit.roster == other.commit.roster && ids(self) == ids(other)
    }

    /// Takes the layouts that a node volunteered, as far as the commit vouches for them.
    pub fn offer(&self, layouts: &[Bytes]) {
        if self
            .placements
            .iter()
            .all(|placement| placement.layout.get().is_some())
        {
            return;
        }
        for bytes in layouts.iter().take(self.placements.len()) {
            let digest = digest(bytes);
            let wanted = self
                .placements
                .iter()
                .find(|placement| placement.listing.layout_digest == digest);
            if let Some(placement) = wanted.filter(|placement| placement.layout.get().is_none())
                && let Ok(layout) = Layout::listed(&placement.listing, bytes)
            {
                placement.layout.set(layout.into()).ok();
            }
        }
    }

    async fn indexes(&self, reader: &Reader) -> Result<Vec<Arc<Index>>> {
        let unread: Vec<_> = self
            .placements
            .iter()
            .filter(|placement| placement.index.get().is_none())
            .collect();
        let places = try_join_all(
            unread
                .iter()
                .map(|placement| placement.place(reader, &self.user)),
        )
        .await?;
        let roots = if places.is_empty() {
            Vec::new()
        } else {
            reader.roots(&places).await?
        };
        for ((placement, (layout, user)), root) in unread.into_iter().zip(places).zip(roots) {
            let (message, payload) = (
                Message::index(&layout, user),
                Message::payload(&layout, user, &root.key),
            );
            placement.index.get_or_init(|| {
                Index {
                    root,
                    message,
                    payload,
                    pages: Mutex::default(),
                }
                .into()
            });
        }
        Ok(self
            .placements
            .iter()
            .filter_map(|placement| placement.index.get().cloned())
            .collect())
    }

    /// The matching entries of all placements, in no order.
    async fn entries(&self, reader: &Reader, query: Query<'_>) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        let mut take = |index: &Arc<Index>, entries: Vec<Entry>| {
            found.extend(entries.into_iter().map(|entry| Found {
                entry,
                index: index.clone(),
                deleted: false,
            }));
        };
        let parse = |bytes: &[u8], count| {
            let (mut fields, mut entries) = (Fields::new("an index", bytes), Vec::new());
            (0..count)
                .try_for_each(|_| {
                    index::read_page(&mut fields, |name| query.matches(name), &mut entries)
                })
                .map(|()| entries)
        };
        let (mut unread, mut wants) = (Vec::new(), Vec::new());
        for index in self.indexes(reader).await? {
            take(
                &index,
                index
                    .root
                    .inline
                    .iter()
                    .filter(|entry| query.matches(&entry.name))
                    .cloned()
                    .collect(),
            );
            let pages = match query {
                Query::Name(name) => index.root.pages_for(name),
                Query::Under(prefix) => index.root.pages_under(prefix),
            };
            let cached: Option<Vec<_>> = {
                let cache = lock(&index.pages);
                pages
                    .clone()
                    .map(|page| cache.get(&page).cloned())
                    .collect()
            };
            if let Some(cached) = cached {
                for page in cached {
                    take(&index, parse(&page, 1)?);
                }
            } else {
                wants.push((
                    index.message.clone(),
                    index.root.pages[pages.start].1.start..index.root.pages[pages.end - 1].1.end,
                ));
                unread.push((index, pages));
            }
        }
        let read = if wants.is_empty() {
            Vec::new()
        } else {
            reader.read(&wants).await?
        };
        for ((index, pages), bytes) in unread.into_iter().zip(read) {
            take(&index, parse(&bytes, pages.len())?);
            index.keep(pages, &bytes);
        }
        Ok(found)
    }

    /// The kept versions of the matching secrets, by name and then oldest first.
    pub async fn versions(&self, reader: &Reader, query: Query<'_>) -> Result<Vec<Found>> {
        let mut found = self.entries(reader, query).await?;
        found.sort_by(|a, b| (&a.entry.name, a.entry.turn).cmp(&(&b.entry.name, b.entry.turn)));
        let mut kept = Vec::with_capacity(found.len());
        for events in found.chunk_by_mut(|a, b| a.entry.name == b.entry.name) {
            let last = &events[events.len() - 1].entry;
            let (deleted, oldest) = (last.kind == Kind::Deleted, last.oldest);
            for event in events {
                event.deleted = deleted || event.entry.kind == Kind::Lost;
                kept.push(event.entry.is_version() && event.entry.version >= oldest);
            }
        }
        let mut kept = kept.into_iter();
        found.retain(|_| kept.next() == Some(true));
        Ok(found)
    }

    /// The current version of each secret under `prefix` that is not deleted.
    pub async fn current(&self, reader: &Reader, prefix: &str) -> Result<Vec<Found>> {
        let mut found = self.versions(reader, Query::Under(prefix)).await?;
        found.dedup_by(|newer, older| {
            let same = newer.entry.name == older.entry.name;
            if same {
                std::mem::swap(newer, older);
            }
            same
        });
        found.retain(|found| !found.deleted);
        Ok(found)
    }

    pub async fn find(&self, reader: &Reader, name: &str, version: Option<u64>) -> Result<Found> {
        let mut versions = self.versions(reader, Query::Name(name)).await?;
        let (Some(first), Some(last)) = (versions.first(), versions.last()) else {
            return Err(absent(name));
        };
        let (oldest, newest) = (first.entry.version, last.entry.version);
        let version = version.unwrap_or(newest);
        let state = match versions
            .iter()
            .position(|found| found.entry.version == version)
            .map(|at| versions.swap_remove(at))
        {
            Some(found) if !found.deleted => return Ok(found),
            Some(found) if found.entry.kind == Kind::Lost => {
                format!("lost version {version} with its nodes; an admin can store it again")
            }
            Some(_) => "is deleted; an admin can bring it back with `dmuss undelete`".into(),
            None => format!("has no version {version}; it keeps versions {oldest} to {newest}"),
        };
        Err(Error::new(ErrorKind::NotFound, format!("{name} {state}")))
    }
}
