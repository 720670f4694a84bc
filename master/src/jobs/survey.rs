//! Finding out exactly which values of a placement are lost.

use super::rewrite::payload;
use crate::fleet::Fleet;
use crate::ledger::Ledger;
use crate::model::health::Lack;
use crate::model::{placed::Placed, selection::Spot};
use dmuss_fetch::{Cursor, Reader};
use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::v1::Section;
use std::{collections::HashSet, ops::Range};

/// The live values of a placement that no node's return can bring back, and their names.
pub async fn survey(
    ledger: &Ledger,
    fleet: &Fleet,
    placed: &Placed,
) -> (HashSet<Spot>, Vec<String>) {
    let (mut spots, mut names) = (HashSet::new(), Vec::new());
    for (index, user, entries) in placed.tenants() {
        if placed.entries[index].is_none() {
            names.push(format!("{user}/* (some secrets, whose names are lost too)"));
        }
        let mut values = ledger.names(|names| names.live_entries(user, entries));
        values.retain(|entry| entry.kind == Kind::Value && entry.size > 0);
        for entry in lost_among(fleet, placed, index, values).await {
            spots.insert((placed.id(), index, entry.offset));
            let current = ledger
                .names(|names| names.head(user, &entry.name))
                .is_some_and(|head| head.version == entry.version);
            let version = if current {
                String::new()
            } else {
                format!(" (version {})", entry.version)
            };
            names.push(format!("{user}/{}{version}", entry.name));
        }
    }
    (spots, names)
}

async fn lost_among(fleet: &Fleet, placed: &Placed, user: usize, values: Vec<Entry>) -> Vec<Entry> {
    if placed.layout.enciphered && !undecodable(fleet, placed, user, Section::Index).is_empty() {
        return values;
    }
    let holes = undecodable(fleet, placed, user, Section::Payload);
    let in_hole = |entry: &Entry| {
        holes
            .iter()
            .any(|hole| hole.start < entry.range().end && entry.offset < hole.end)
    };
    let (mut lost, rest): (Vec<_>, Vec<_>) = values.into_iter().partition(in_hole);

    // Which chunks of a damaged share are bad shows only in reading them.
    let reader = Reader::new(&fleet.nodes);
    let message = match payload(&reader, placed, user).await {
        Ok(message) => message,
        Err(_) if reader.met_silence() => return lost,
        Err(_) => return [lost, rest].concat(),
    };
    let open = |entries: &[Entry]| {
        Cursor::new(
            &reader,
            message.clone(),
            entries.iter().map(Entry::range),
            1,
        )
    };
    let mut cursor = open(&rest);
    for (index, entry) in rest.iter().enumerate() {
        if !reads(&mut cursor, entry.range()).await {
            // The cursor read ahead, so the fault may lie in a later value.
            let readable = reads(&mut open(&rest[index..=index]), entry.range()).await;
            if reader.met_silence() {
                break;
            }
            lost.extend((!readable).then(|| entry.clone()));
            cursor = open(&rest[index + 1..]);
        }
    }
    lost
}

/// The ranges of a user's section that cannot be decoded without the shares known to be gone.
fn undecodable(fleet: &Fleet, placed: &Placed, user: usize, section: Section) -> Vec<Range<u64>> {
    fleet.health(|health| {
        placed.undecodable(user, section, |node| {
            health.lack(node, placed.id()) != Some(Lack::Gone)
        })
    })
}

async fn reads(cursor: &mut Cursor, mut range: Range<u64>) -> bool {
    while !range.is_empty() {
        if cursor.take(&mut range).await.is_err() {
            return false;
        }
    }
    true
}
