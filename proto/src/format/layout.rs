//! A placement's layout: its stripes, and where their bytes lie in shares and in messages.
//!
//! A share holds its node's columns stripe by stripe, and within a stripe block by block. A user's
//! section runs through its stripes in order, and within a block row by row.

use super::hashing::{self, ShareHash};
use super::records::Listing;
use super::share::Geometry;
use super::{Digest, PlacementId, digest};
use crate::v1::{self, Section, Stamp, Tenant};
use crate::{Error, Result};
use bytes::Bytes;
use dmuss_input::limits::{MAX_LAYOUT_BYTES, MAX_READ_BYTES, MAX_SHARE_BYTES};
use dmuss_scheme::{Code, Part};
use prost::Message;
use std::ops::Range;

/// What one node holds of one block must fit one read, with room for the chunks at its edges.
pub const MAX_BLOCK_SHARE_BYTES: u64 = MAX_READ_BYTES as u64 / 2;

#[derive(Debug)]
pub struct Layout {
    pub id: PlacementId,
    pub encoded: Bytes,
    pub digest: Digest,
    pub roster: Stamp,
    pub enciphered: bool,
    /// That of its shares.
    pub hash: ShareHash,
    pub nodes: Vec<String>,
    /// The data in each node's share.
    pub share_bytes: Vec<u64>,
    pub users: Vec<Tenant>,
    pub stripes: Vec<Stripe>,
}

#[derive(Debug)]
pub struct Stripe {
    pub section: Section,
    pub cut: Cut,
    /// Its nodes and users are positions in the layout's lists.
    pub code: Code,
    /// Where each part's bytes begin in its user's section.
    pub part_offsets: Vec<u64>,
    /// The columns in the order of their nodes. A master holds several stripes for every user, so
    /// these are two flat lists and no map.
    by_node: Vec<usize>,
    /// For each of those, where the stripe begins in its node's share.
    share_offsets: Vec<u64>,
}

/// How a stripe's columns are cut into blocks.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub width: u64,
    pub block: u64,
}

impl Cut {
    /// The block that holds this position of a column.
    pub fn block_at(self, position: u64) -> Range<u64> {
        let start = position / self.block * self.block;
        start..(start + self.block).min(self.width)
    }

    /// `positions`, cut where blocks end.
    pub fn pieces(self, positions: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let piece = move |start: u64| {
            (start < positions.end).then(|| start..self.block_at(start).end.min(positions.end))
        };
        std::iter::successors(piece(positions.start), move |last| piece(last.end))
    }

    /// Where a position of lane `lane` lies when `lanes` of them are interleaved block by block.
    /// The lanes are a node's columns in its share, or a user's rows in its message.
    pub fn interleaved(self, lanes: usize, lane: usize, position: u64) -> u64 {
        let block = self.block_at(position);
        block.start * lanes as u64 + lane as u64 * (block.end - block.start) + position
            - block.start
    }
}

impl Stripe {
    /// Each node that holds any of it, in rising order, with its columns.
    pub fn holders(&self) -> impl Iterator<Item = (usize, &[usize])> {
        runs(&self.code, &self.by_node)
    }

    /// In rising order. There are none if the node holds nothing of it.
    pub fn columns_of(&self, node: usize) -> &[usize] {
        &self.by_node[self.places_of(node)]
    }

    fn places_of(&self, node: usize) -> Range<usize> {
        let nodes = self.code.columns();
        let before = |node| self.by_node.partition_point(|&column| nodes[column] < node);
        before(node)..before(node + 1)
    }

    /// Where a position of a column lies in its node's share.
    pub fn share_offset(&self, column: usize, position: u64) -> u64 {
        let places = self.places_of(self.code.columns()[column]);
        let lane = self.by_node[places.clone()].partition_point(|&other| other < column);
        self.share_offsets[places.start] + self.cut.interleaved(places.len(), lane, position)
    }

    /// The bytes of its user's section that a part carries.
    pub fn part_range(&self, part: usize) -> Range<u64> {
        let start = self.part_offsets[part];
        start..start + self.code.parts()[part].rate() as u64 * self.cut.width
    }
}

/// Columns that are in the order of their nodes, node by node.
fn runs<'a>(code: &'a Code, by_node: &'a [usize]) -> impl Iterator<Item = (usize, &'a [usize])> {
    let nodes = code.columns();
    let runs = by_node.chunk_by(move |&a, &b| nodes[a] == nodes[b]);
    runs.map(move |run| (nodes[run[0]], run))
}

fn damaged() -> Error {
    Error::format("a placement's layout is damaged")
}

fn positions(values: &[u32]) -> Vec<usize> {
    values.iter().map(|&value| value as usize).collect()
}

impl Layout {
    pub fn encode(layout: v1::Layout, hash: ShareHash) -> Result<Self> {
        let bytes = v1::Layout {
            format: hash.format(),
            ..layout
        }
        .encode_to_vec();
        if bytes.len() > MAX_LAYOUT_BYTES {
            return Err(Error::bad_input(format!(
                "this batch's layout takes {} bytes, over the limit of {MAX_LAYOUT_BYTES}; store fewer users at once",
                bytes.len()
            )));
        }
        Self::parse(&bytes)
    }

    /// Parses a layout only if it is the one that a commit lists.
    pub fn listed(listing: &Listing, bytes: &[u8]) -> Result<Self> {
        if digest(bytes) != listing.layout_digest {
            return Err(damaged());
        }
        Self::parse(bytes)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let encoded = Bytes::copy_from_slice(bytes);
        let body = v1::Layout::decode(encoded.clone()).map_err(|_| damaged())?;
        let mut layout = Self {
            hash: hashing::of_format("a placement's layout", body.format)?,
            id: PlacementId::parse(&body.id).map_err(|_| damaged())?,
            digest: digest(bytes),
            encoded,
            roster: body.roster.unwrap_or_default(),
            enciphered: body.enciphered,
            share_bytes: vec![0; body.nodes.len()],
            nodes: body.nodes,
            users: body.users,
            stripes: Vec::with_capacity(body.stripes.len()),
        };
        let mut carried = vec![[0; 2]; layout.users.len()];
        for stripe in body.stripes {
            let stripe = layout.place(stripe, &mut carried).ok_or_else(damaged)?;
            layout.stripes.push(stripe);
        }
        let covered = layout
            .users
            .iter()
            .zip(carried)
            .all(|(user, [payload, index])| {
                user.payload_bytes <= payload
                    && user.index_bytes <= index
                    && u64::from(user.root_bytes) <= user.index_bytes
            });
        if covered { Ok(layout) } else { Err(damaged()) }
    }

    /// Checks a stripe, and gives it the next bytes of its nodes' shares and its users' sections.
    fn place(&mut self, stripe: v1::Stripe, carried: &mut [[u64; 2]]) -> Option<Stripe> {
        let section = Section::try_from(stripe.section).ok()?;
        let cut = Cut {
            width: stripe.width,
            block: stripe.block.into(),
        };
        if cut.width == 0 || cut.block == 0 {
            return None;
        }
        let advance = |total: &mut u64, lanes: usize| {
            let end = total.checked_add(cut.width.checked_mul(lanes as u64)?)?;
            (end <= MAX_SHARE_BYTES).then(|| std::mem::replace(total, end))
        };
        let parts = stripe.parts.iter().map(|part| {
            Part::new(
                part.user as usize,
                positions(&part.columns),
                part.decode.to_vec(),
                part.parity.to_vec(),
            )
        });
        let code = Code::new(
            positions(&stripe.columns),
            parts.collect(),
            stripe.parity.to_vec(),
        )
        .ok()?;
        let mut by_node = Vec::from_iter(0..code.columns().len());
        by_node.sort_by_key(|&column| code.columns()[column]);
        let mut share_offsets = Vec::with_capacity(by_node.len());
        for (node, columns) in runs(&code, &by_node) {
            if cut.block * columns.len() as u64 > MAX_BLOCK_SHARE_BYTES {
                return None;
            }
            let offset = advance(self.share_bytes.get_mut(node)?, columns.len())?;
            share_offsets.extend(columns.iter().map(|_| offset));
        }
        let offset = |part: &Part| {
            advance(
                &mut carried.get_mut(part.user())?[section as usize],
                part.rate(),
            )
        };
        let part_offsets = code.parts().iter().map(offset).collect::<Option<_>>()?;
        Some(Stripe {
            section,
            cut,
            code,
            part_offsets,
            by_node,
            share_offsets,
        })
    }

    pub fn listing(&self) -> Listing {
        let users = self.users.iter().map(|user| user.name.clone()).collect();
        Listing {
            id: self.id,
            layout_digest: self.digest,
            users,
            nodes: self.nodes.clone().into(),
        }
    }

    pub fn user(&self, name: &str) -> Option<usize> {
        self.users.iter().position(|user| user.name == name)
    }

    pub fn node(&self, name: &str) -> Option<usize> {
        // Every probe asks this of every layout, and most names differ at their ends.
        let is_it =
            |node: &String| node.as_bytes().last() == name.as_bytes().last() && node == name;
        self.nodes.iter().position(is_it)
    }

    pub fn geometry(&self, node: usize) -> Geometry {
        Geometry {
            data_bytes: self.share_bytes[node],
        }
    }

    pub fn file_bytes(&self, node: usize) -> u64 {
        self.geometry(node).file_bytes(self.encoded.len())
    }

    /// The stripes that carry a user's section, in order, each with the user's part in it.
    pub fn parts_of(&self, user: usize, section: Section) -> impl Iterator<Item = (usize, usize)> {
        let stripes = self
            .stripes
            .iter()
            .enumerate()
            .filter(move |(_, stripe)| stripe.section == section);
        stripes.filter_map(move |(index, stripe)| {
            Some((
                index,
                stripe
                    .code
                    .parts()
                    .iter()
                    .position(|part| part.user() == user)?,
            ))
        })
    }

    pub fn root_range(&self, user: usize) -> Range<u64> {
        let user = &self.users[user];
        user.index_bytes - u64::from(user.root_bytes)..user.index_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_s_columns_lie_together_in_whatever_order_a_stripe_lists_them() {
        let stripe = v1::Stripe {
            width: 10,
            block: 4,
            columns: vec![3, 0, 3, 1, 0],
            parts: vec![v1::StripePart {
                columns: vec![0],
                decode: vec![1].into(),
                ..Default::default()
            }],
            ..Default::default()
        };
        let body = v1::Layout {
            id: PlacementId::fresh(1).to_bytes(),
            nodes: ["a", "b", "c", "d"].map(String::from).into(),
            users: vec![Tenant::default()],
            stripes: vec![stripe; 2],
            ..Default::default()
        };
        let layout = Layout::encode(body, ShareHash::Sha256).unwrap();
        assert_eq!(layout.share_bytes, [40, 20, 0, 40]);
        let second = &layout.stripes[1];
        assert_eq!(
            Vec::from_iter(second.holders()),
            [(0, &[1, 4][..]), (1, &[3]), (3, &[0, 2])]
        );
        assert_eq!(
            [2, 3, 4].map(|node| second.columns_of(node).len()),
            [0, 2, 0]
        );
        assert_eq!(
            [0, 1, 2, 3, 4].map(|column| second.share_offset(column, 5)),
            [29, 29, 33, 15, 33]
        );
    }
}
