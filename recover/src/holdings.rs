//! What one user's indexes say: the current version of each name, and the names that are in doubt.

use crate::decode::Decoder;
use crate::help::Help;
use crate::shares::Placement;
use dmuss_proto::format::index::{self, Entry, Kind, Root};
use dmuss_proto::format::{Fields, PlacementId};
use dmuss_proto::{Error, Result, secrecy::Key};
use std::ops::{Bound, RangeBounds};

#[derive(Default)]
pub struct Holdings<'a> {
    indexes: Vec<Index<'a>>,
    pub events: Vec<Event>,
    pub blanks: Vec<Blank>,
}

struct Index<'a> {
    placement: &'a Placement,
    user: usize,
    key: Key,
}

/// An entry, and which of the indexes has it.
pub struct Event {
    pub entry: Entry,
    pub index: usize,
}

/// A part of an index that cannot be read. It may hold a later event of any name in its range.
pub struct Blank {
    pub placement: PlacementId,
    names: (Bound<String>, Bound<String>),
    pub help: Help,
}

/// What tells which of a name's events came last.
#[derive(Clone, Copy)]
pub enum Order {
    /// Within one commit, turns do.
    ByTurn,
    /// Turns start again after a destroy and run side by side in histories that disagree, so
    /// without a commit the master's clock is the best guess.
    ByTime,
}

/// A secret that is not deleted.
pub struct Current<'a> {
    pub name: &'a str,
    /// The entry of its newest version. `None` if that lies in a blank.
    pub version: Option<&'a Event>,
}

impl<'a> Holdings<'a> {
    /// Adds what can be read of the user's index in a placement.
    pub fn read(&mut self, placement: &'a Placement, user: &str) -> Result<()> {
        let layout = &placement.layout;
        let Some(user) = layout.user(user) else {
            return Ok(());
        };
        let named = |error: Error| error.context(format_args!("placement {}", layout.id));
        let mut decoder = Decoder::index(placement, user);
        let root = match decoder.read(layout.root_range(user)) {
            Ok(bytes) => Root::parse(&bytes).map_err(named)?,
            Err(help) => {
                self.lack(layout.id, help);
                return Ok(());
            }
        };
        let mut entries = root.inline;
        for (number, (first, place)) in root.pages.iter().enumerate() {
            match decoder.read(place.clone()) {
                Ok(page) => {
                    let mut fields = Fields::new("an index", &page);
                    index::read_page(&mut fields, |_| true, &mut entries).map_err(named)?;
                }
                Err(help) => {
                    let next = root.pages.get(number + 1);
                    let end = next.map(|(first, _)| Bound::Excluded(first.clone()));
                    self.blanks.push(Blank {
                        placement: layout.id,
                        names: (
                            Bound::Included(first.clone()),
                            end.unwrap_or(Bound::Unbounded),
                        ),
                        help,
                    });
                }
            }
        }
        let (index, key) = (self.indexes.len(), root.key);
        let events = entries.into_iter().map(|entry| Event { entry, index });
        self.events.extend(events);
        self.indexes.push(Index {
            placement,
            user,
            key,
        });
        Ok(())
    }

    /// Notes that nothing can be read of the user's index in a placement.
    pub fn lack(&mut self, placement: PlacementId, help: Help) {
        self.blanks.push(Blank {
            placement,
            names: (Bound::Unbounded, Bound::Unbounded),
            help,
        });
    }

    /// Whether every event of this name is known.
    pub fn knows_all_of(&self, name: &str) -> bool {
        !self.blanks.iter().any(|Blank { names, .. }| {
            let (from, to) = (names.0.as_ref(), names.1.as_ref());
            let names = (from.map(String::as_str), to.map(String::as_str));
            RangeBounds::<str>::contains(&names, name)
        })
    }

    /// The secrets whose last known event is no deletion, in the order in which they are stored.
    pub fn current(&self, order: Order) -> Vec<Current<'_>> {
        let mut events: Vec<_> = self.events.iter().collect();
        events.sort_by_key(|Event { entry, .. }| match order {
            Order::ByTurn => (&entry.name, entry.turn, entry.time),
            Order::ByTime => (&entry.name, entry.time, entry.turn),
        });
        let by_name = events.chunk_by(|a, b| a.entry.name == b.entry.name);
        let mut current: Vec<_> = by_name
            .filter_map(|events| {
                let last = &events.last()?.entry;
                let version =
                    events.iter().rev().copied().find(|event| {
                        event.entry.is_version() && event.entry.version == last.version
                    });
                let name = &last.name;
                (last.kind != Kind::Deleted).then_some(Current { name, version })
            })
            .collect();
        current.sort_by_key(|secret| secret.version.map(|at| (at.index, at.entry.offset)));
        current
    }

    pub fn placement(&self, index: usize) -> PlacementId {
        self.indexes[index].placement.layout.id
    }

    /// A reader of the values that an index lists.
    pub fn payload(&self, index: usize) -> Decoder<'a> {
        let index = &self.indexes[index];
        Decoder::payload(index.placement, index.user, &index.key)
    }
}
