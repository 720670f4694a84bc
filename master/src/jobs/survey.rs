//! Finding out, by reading, exactly what of a placement is lost at this moment.

use super::old_shares::payload;
use crate::fleet::{Fleet, call::within};
use crate::ledger::Ledger;
use crate::model::loss::{self, Loss};
use crate::model::placed::{Index, Placed};
use dmuss_fetch::{Cursor, Message, Reader};
use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::format::share::Seal;
use dmuss_proto::v1::{ChunkRange, ReadRequest, Section};
use std::collections::HashSet;

pub async fn survey(ledger: &Ledger, fleet: &Fleet, placed: &Placed) -> Loss {
    let (useless, mut loss) = (useless_nodes(fleet, placed).await, Loss::default());
    let may_supply = |node: &str| !useless.contains(node);
    // With a node of the placement silent, a read that fails proves nothing.
    let all_answer =
        fleet.health(|health| placed.layout.nodes.iter().all(|node| !health.is_down(node)));
    for (tenant, user, entries) in placed.tenants() {
        if placed.indexes[tenant] == Index::Unknown {
            let reader = Reader::new(&fleet.nodes);
            if !placed
                .undecodable(tenant, Section::Index, may_supply)
                .is_empty()
                || all_answer
                    && reader.entries(&placed.layout, tenant).await.is_err()
                    && reader.met_only_bad_shares()
            {
                loss.add_index(tenant, user);
            }
        }
        let mut values = ledger.names(|names| names.live_entries(user, entries));
        values.retain(|entry| entry.kind == Kind::Value && entry.size > 0);
        let (mut lost, rest) = loss::undecodable(placed, tenant, values, may_supply);
        if all_answer && !rest.is_empty() {
            lost.extend(unreadable(fleet, placed, tenant, &rest).await);
        }
        ledger.names(|names| {
            lost.iter()
                .for_each(|entry| loss.add_value(tenant, user, entry, names))
        });
    }
    loss
}

/// The nodes that answer, and have no share or one without its own seal, such as another node's.
async fn useless_nodes(fleet: &Fleet, placed: &Placed) -> HashSet<String> {
    let (id, mut useless) = (placed.id(), HashSet::new());
    for link in fleet.links(&placed.layout.nodes) {
        let (may_supply, is_doubtful) = fleet.health(|health| {
            let is_up = !health.is_down(&link.name);
            (
                loss::may_supply(health, &link.name, id),
                is_up && health.lack(&link.name, id).is_some(),
            )
        });
        let is_unsealed = async || {
            let range = ChunkRange {
                placement: id.to_bytes(),
                first_chunk: 0,
                chunk_count: 1,
            };
            let request = ReadRequest {
                head: None,
                ranges: vec![range],
            };
            let reply = within(fleet.term.timing.call, link.channel.node().read(request)).await;
            reply.is_ok_and(|reply| {
                let seal = reply
                    .pieces
                    .first()
                    .and_then(|piece| Seal::parse(&piece.seal).ok());
                seal.is_none_or(|seal| {
                    seal.verify(&fleet.nodes.identity.verifier, id, &link.name)
                        .is_err()
                })
            })
        };
        if !may_supply || is_doubtful && is_unsealed().await {
            useless.insert(link.name.clone());
        }
    }
    useless
}

/// Which chunks of a damaged share are bad shows only in reading them. A run of values that fails
/// is halved until each part reads, or depends on just the same chunks throughout.
async fn unreadable(fleet: &Fleet, placed: &Placed, tenant: usize, values: &[Entry]) -> Vec<Entry> {
    let (reader, mut lost) = (Reader::new(&fleet.nodes), Vec::new());
    let Ok(message) = payload(&reader, placed, tenant).await else {
        return if reader.met_only_bad_shares() {
            values.to_vec()
        } else {
            lost
        };
    };
    let mut runs = vec![values];
    while let Some(run) = runs.pop() {
        if reads(&reader, &message, run).await {
            continue;
        } else if !reader.met_only_bad_shares() {
            break;
        }
        let first = message.footprint(run[0].range());
        if run[1..]
            .iter()
            .all(|entry| message.footprint(entry.range()) == first)
        {
            lost.extend_from_slice(run);
        } else {
            let (front, back) = run.split_at(run.len() / 2);
            runs.extend([back, front]);
        }
    }
    lost
}

async fn reads(reader: &Reader, message: &Message, values: &[Entry]) -> bool {
    let mut cursor = Cursor::new(reader, message.clone(), values.iter().map(Entry::range), 1);
    for mut range in values.iter().map(Entry::range) {
        while !range.is_empty() {
            if cursor.take(&mut range).await.is_err() {
                return false;
            }
        }
    }
    true
}
