//! Which bytes some damaged shares determine, by ranks alone. It follows `docs/formats.md`, and
//! takes from dmuss only the parsed matrices and widths.

use dmuss_proto::format::layout::Layout;
use dmuss_proto::v1::Section;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

const CHUNK: u64 = 16_384;

/// The bad chunks of each node that is at hand.
pub type AtHand = BTreeMap<usize, BTreeSet<u64>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Parity {
    All,
    /// Only the rows of the user that is read.
    Own,
}

fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ ((a >> 7) * 0x1D);
    }
    product
}

fn rank(mut rows: Vec<Vec<u8>>) -> usize {
    let mut rank = 0;
    while let Some(pivot) = rows.pop() {
        let Some(column) = pivot.iter().position(|&entry| entry != 0) else {
            continue;
        };
        rank += 1;
        for row in &mut rows {
            let factor = row[column];
            for (entry, &above) in row.iter_mut().zip(&pivot) {
                *entry = multiply(*entry, pivot[column]) ^ multiply(above, factor);
            }
        }
    }
    rank
}

/// Whether the columns that are not `hidden` determine `row`.
fn is_exposed(row: &[u8], parity: &[Vec<u8>], hidden: &[usize]) -> bool {
    let cut = |row: &[u8]| hidden.iter().map(|&column| row[column]).collect::<Vec<_>>();
    let parity: Vec<_> = parity.iter().map(|row| cut(row)).collect();
    rank([&parity[..], &[cut(row)]].concat()) == rank(parity)
}

pub struct Oracle<'a> {
    pub layout: &'a Layout,
    pub at_hand: &'a AtHand,
    pub parity: Parity,
}

impl Oracle<'_> {
    pub fn determines(&self, user: usize, section: Section, wanted: Range<u64>) -> bool {
        let (mut in_share, mut in_section) = (vec![0; self.layout.nodes.len()], 0);
        for stripe in &self.layout.stripes {
            let (nodes, parts) = (stripe.code.columns(), stripe.code.parts());
            let spread = |columns: &[usize], entries: &[u8]| -> Vec<Vec<u8>> {
                let entry = |row: &[u8], column| {
                    let at = columns.iter().position(|&other| other == column);
                    at.map_or(0, |at| row[at])
                };
                let widen = |row| (0..nodes.len()).map(|column| entry(row, column)).collect();
                entries.chunks(columns.len()).map(widen).collect()
            };
            let (mut rows, mut parity) = (Vec::new(), Vec::new());
            for part in parts {
                if part.user() == user && stripe.section == section {
                    rows = spread(part.columns(), part.decode());
                }
                if part.user() == user || self.parity == Parity::All {
                    parity.extend(spread(part.columns(), part.parity()));
                }
            }
            if self.parity == Parity::All {
                parity.extend(stripe.code.parity().chunks(nodes.len()).map(Vec::from));
            }
            for start in (0..stripe.cut.width).step_by(stripe.cut.block as usize) {
                let width = stripe.cut.block.min(stripe.cut.width - start);
                let mut starts = Vec::new();
                for &node in nodes {
                    starts.push((node, in_share[node]));
                    in_share[node] += width;
                }
                for row in &rows {
                    let place = |offset: u64| offset.saturating_sub(in_section).min(width);
                    let positions = place(wanted.start)..place(wanted.end);
                    in_section += width;
                    let mut losses = self.losses(&starts, positions).into_iter();
                    if !losses.all(|hidden| is_exposed(row, &parity, &hidden)) {
                        return false;
                    }
                }
            }
        }
        true
    }

    /// The columns that are hidden at the first of these positions of a block, and at each other one
    /// where a chunk begins. `starts` has each column's node, and the block's place in that share.
    fn losses(&self, starts: &[(usize, u64)], positions: Range<u64>) -> BTreeSet<Vec<usize>> {
        let edges = starts.iter().flat_map(|&(_, start)| {
            let first = (start + positions.start).next_multiple_of(CHUNK) - start;
            (first..positions.end).step_by(CHUNK as usize)
        });
        let hidden = |position: u64| {
            let is_hidden = |&column: &usize| {
                let (node, start) = starts[column];
                let bad = self.at_hand.get(&node);
                bad.is_none_or(|bad| bad.contains(&((start + position) / CHUNK)))
            };
            (0..starts.len()).filter(is_hidden).collect()
        };
        edges.chain(positions.clone().take(1)).map(hidden).collect()
    }
}
