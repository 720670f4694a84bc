//! A user's index in one placement: sorted pages of entries, under a root that holds the cipher key.
//!
//! Entries are events. A secret's state follows from all of its entries, whichever placements they
//! lie in, so any placements can be merged in any order.

use super::{Fields, check_version};
use crate::Result;
use crate::secrecy::{Key, Plain, Random};
use std::ops::Range;

const INDEX_FORMAT: u32 = 1;
/// A page is closed at the first new name past this size.
const PAGE_BYTES: usize = 16 * 1024;
/// Values up to this size, and indexes of a few names, all look alike from outside.
const PAD_BYTES: u64 = 256;
const ENTRY_FIELD_BYTES: usize = 2 + 1 + 6 * 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Value = 0,
    Deleted = 1,
    Restored = 2,
    /// A version whose bytes could not be rebuilt. It keeps an older one from seeming current.
    Lost = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: String,
    pub kind: Kind,
    /// Counts the events of this name. The entry with the highest turn gives its state.
    pub turn: u64,
    /// The newest version, as of this event.
    pub version: u64,
    /// The oldest version that is kept, as of this event.
    pub oldest: u64,
    /// Nanoseconds since 1970.
    pub time: u64,
    /// Where the value lies in the user's payload.
    pub offset: u64,
    pub size: u64,
}

impl Entry {
    pub fn is_version(&self) -> bool {
        matches!(self.kind, Kind::Value | Kind::Lost)
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.size
    }
}

/// The room that a value takes in a payload. The rest of it is random.
pub fn slot_bytes(size: u64) -> u64 {
    if size <= 4096 {
        size.next_multiple_of(64).max(PAD_BYTES)
    } else {
        size
    }
}

/// The size of a payload whose slots take these bytes. Only its leading bits are kept, as in Padmé
/// (Nikitin and others, 2019), so that nodes do not see the exact size of a large value. That costs
/// under 6.25% below 64 KiB, and under 0.8% from there on.
pub fn payload_bytes(slots: u64) -> u64 {
    let kept_bits = if slots < 64 * 1024 { 4 } else { 7 };
    slots.next_multiple_of(1 << slots.checked_ilog2().unwrap_or(0).saturating_sub(kept_bits))
}

fn page_bytes(entries: &[Entry]) -> usize {
    4 + entries
        .iter()
        .map(|entry| ENTRY_FIELD_BYTES + entry.name.len())
        .sum::<usize>()
}

fn push_text(out: &mut Plain, text: &str) {
    out.push(&(text.len() as u16).to_le_bytes());
    out.push(text.as_bytes());
}

fn push_page(out: &mut Plain, entries: &[Entry]) {
    out.push(&(entries.len() as u32).to_le_bytes());
    for entry in entries {
        push_text(out, &entry.name);
        out.push(&[entry.kind as u8]);
        for field in [
            entry.turn,
            entry.version,
            entry.oldest,
            entry.time,
            entry.offset,
            entry.size,
        ] {
            out.push(&field.to_le_bytes());
        }
    }
}

pub fn write_page(entries: &[Entry]) -> Plain {
    let mut page = Plain::with_capacity(page_bytes(entries));
    push_page(&mut page, entries);
    page
}

/// Takes one page off `fields`, and appends the entries whose names `keep` accepts.
pub fn read_page(
    fields: &mut Fields<'_>,
    keep: impl Fn(&str) -> bool,
    entries: &mut Vec<Entry>,
) -> Result<()> {
    for _ in 0..fields.u32()? {
        let name = fields.text()?;
        let mut rest = Fields::new("an index", fields.take(ENTRY_FIELD_BYTES - 2)?);
        if !keep(name) {
            continue;
        }
        let kinds = [Kind::Value, Kind::Deleted, Kind::Restored, Kind::Lost];
        let entry = Entry {
            name: name.into(),
            kind: *kinds
                .get(usize::from(rest.take(1)?[0]))
                .ok_or_else(|| rest.damaged())?,
            turn: rest.u64()?,
            version: rest.u64()?,
            oldest: rest.u64()?,
            time: rest.u64()?,
            offset: rest.u64()?,
            size: rest.u64()?,
        };
        entry
            .offset
            .checked_add(entry.size)
            .ok_or_else(|| rest.damaged())?;
        entries.push(entry);
    }
    Ok(())
}

/// Encodes entries that are sorted by name. Also returns the size of the root, which comes last.
pub fn write(key: &Key, entries: &[Entry], random: &mut Random) -> (Plain, u32) {
    let mut pages = Vec::new();
    let (mut start, mut end, mut bytes) = (0, 0, 0);
    for same_name in entries.chunk_by(|a, b| a.name == b.name) {
        end += same_name.len();
        bytes += page_bytes(same_name);
        if bytes >= PAGE_BYTES || end == entries.len() {
            pages.push(&entries[start..end]);
            (start, bytes) = (end, 0);
        }
    }
    // A lone page goes inside the root, which saves its reader a round trip.
    let inline = if pages.len() == 1 {
        pages.remove(0)
    } else {
        &[]
    };
    let padded = |bytes: usize| bytes.next_multiple_of(PAD_BYTES as usize);
    let pages_bytes = padded(pages.iter().map(|page| page_bytes(page)).sum());
    let fence_bytes: usize = pages.iter().map(|page| 2 + page[0].name.len() + 4).sum();
    let root_bytes = padded(4 + key.len() + 4 + fence_bytes + page_bytes(inline));

    let mut out = Plain::with_capacity(pages_bytes + root_bytes);
    pages.iter().for_each(|page| push_page(&mut out, page));
    out.pad(pages_bytes - out.len(), random);
    out.push(&INDEX_FORMAT.to_le_bytes());
    out.push(&key[..]);
    out.push(&(pages.len() as u32).to_le_bytes());
    for page in &pages {
        push_text(&mut out, &page[0].name);
        out.push(&(page_bytes(page) as u32).to_le_bytes());
    }
    push_page(&mut out, inline);
    out.pad(pages_bytes + root_bytes - out.len(), random);
    (out, root_bytes as u32)
}

pub struct Root {
    pub key: Key,
    /// Each page's first name, and its place in the index.
    pub pages: Vec<(String, Range<u64>)>,
    /// The entries of an index that has no pages.
    pub inline: Vec<Entry>,
}

impl Root {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut fields = Fields::new("an index", bytes);
        check_version(&"an index", fields.u32()?, INDEX_FORMAT)?;
        let mut root = Self {
            key: Key::new(fields.array()?),
            pages: Vec::new(),
            inline: Vec::new(),
        };
        let mut offset = 0;
        for _ in 0..fields.u32()? {
            let name = fields.text()?.to_owned();
            let end = offset + u64::from(fields.u32()?);
            root.pages.push((name, offset..end));
            offset = end;
        }
        read_page(&mut fields, |_| true, &mut root.inline)?;
        Ok(root)
    }

    /// The pages that may hold `name`.
    pub fn pages_for(&self, name: &str) -> Range<usize> {
        let after = self
            .pages
            .partition_point(|(first, _)| first.as_str() <= name);
        after.saturating_sub(1)..after
    }

    /// The pages that may hold a name that starts with `prefix`.
    pub fn pages_under(&self, prefix: &str) -> Range<usize> {
        let Range { start, end } = self.pages_for(prefix);
        let more = self.pages[end..]
            .iter()
            .take_while(|(first, _)| first.starts_with(prefix));
        start..end + more.count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(name: String, turn: u64) -> Entry {
        Entry {
            name,
            kind: Kind::Value,
            turn,
            version: turn,
            oldest: 1,
            time: 5,
            offset: 6,
            size: 7,
        }
    }

    #[test]
    fn every_name_and_prefix_is_found_through_the_root() {
        for count in [1, 50, 3000] {
            let names = (0..count).map(|i| format!("app{}/key{i:05}", i / 700));
            let entries: Vec<_> = names
                .flat_map(|name| [entry(name.clone(), 1), entry(name, 2)])
                .collect();
            let (bytes, root_bytes) = write(&Key::new([3; 32]), &entries, &mut Random::default());
            let root = Root::parse(&bytes[bytes.len() - root_bytes as usize..]).unwrap();
            assert_eq!((*root.key, root.pages.is_empty()), ([3; 32], count < 3000));
            let find = |pages: Range<usize>, matches: &dyn Fn(&str) -> bool| {
                let mut found: Vec<_> = root
                    .inline
                    .iter()
                    .filter(|e| matches(&e.name))
                    .cloned()
                    .collect();
                for (_, place) in &root.pages[pages] {
                    let page = &bytes[place.start as usize..place.end as usize];
                    read_page(&mut Fields::new("a page", page), matches, &mut found).unwrap();
                }
                found
            };
            let named = |name: &str| find(root.pages_for(name), &|found| found == name);
            let under =
                |prefix: &str| find(root.pages_under(prefix), &|found| found.starts_with(prefix));
            for pair in entries.chunks(2) {
                assert_eq!(named(&pair[0].name), pair);
            }
            assert_eq!(under(""), entries);
            assert_eq!(under("app1/").len(), if count == 3000 { 1400 } else { 0 });
            assert_eq!(named("a"), []);
        }
    }

    #[test]
    fn short_values_and_names_take_the_same_room() {
        assert_eq!(
            [0, 1, 256, 257, 5000].map(slot_bytes),
            [256, 256, 256, 320, 5000]
        );
        let size = |name: &str| {
            write(
                &Key::default(),
                &[entry(name.into(), 1)],
                &mut Random::default(),
            )
            .0
            .len()
        };
        assert_eq!(size("a"), size(&"a".repeat(150)));
    }

    #[test]
    fn a_payload_keeps_a_few_leading_bits_at_a_small_cost() {
        let mut size = 4097;
        while size < 1 << 40 {
            let (rounded, (bits, cost)) = (
                payload_bytes(size),
                if size < 1 << 16 {
                    (5, 0.0625)
                } else {
                    (8, 0.008)
                },
            );
            assert!(
                rounded >= size && (rounded - size) as f64 <= cost * size as f64,
                "{size}"
            );
            assert!(rounded >> rounded.trailing_zeros() < 1 << bits, "{size}");
            assert_eq!(payload_bytes(rounded), rounded);
            size += size / 97;
        }
        assert_eq!([0, 256, 320].map(payload_bytes), [0, 256, 320]);
    }
}
