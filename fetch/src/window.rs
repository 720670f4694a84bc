//! Which bytes of which shares a read needs, and how they become its result. No I/O.

use bytes::Bytes;
use dmuss_proto::format::layout::{Layout, MAX_BLOCK_SHARE_BYTES, Stripe};
use dmuss_proto::format::share::{CHUNK_BYTES, span};
use dmuss_proto::secrecy::{Key, Keystream, Plain};
use dmuss_proto::v1::{ChunkRange, Section};
use dmuss_scheme::Solver;
use std::collections::{BTreeMap, BTreeSet};
use std::{ops::Range, sync::Arc};

/// One user's index or payload in one placement.
#[derive(Clone)]
pub struct Message {
    layout: Arc<Layout>,
    user: usize,
    section: Section,
    cipher: Option<Arc<Keystream>>,
}

impl Message {
    pub fn index(layout: &Arc<Layout>, user: usize) -> Self {
        Self {
            layout: layout.clone(),
            user,
            section: Section::Index,
            cipher: None,
        }
    }

    pub fn payload(layout: &Arc<Layout>, user: usize, key: &Key) -> Self {
        let cipher = layout.enciphered.then(|| Arc::new(Keystream::new(key)));
        Self {
            layout: layout.clone(),
            user,
            section: Section::Payload,
            cipher,
        }
    }

    /// Tells which chunks of which shares a range depends on. Two ranges with the same footprint
    /// can both be read, or neither.
    pub fn footprint(&self, range: Range<u64>) -> Vec<(usize, Range<u64>)> {
        let chunks = |window: Window| {
            Vec::from_iter(
                window
                    .nodes()
                    .map(|node| (window.stripe, window.chunks(node))),
            )
        };
        self.windows(range, MAX_BLOCK_SHARE_BYTES)
            .flat_map(chunks)
            .collect()
    }

    /// The nodes that hold the user's own columns for a range, which a small read asks.
    pub fn nodes(&self, range: Range<u64>) -> BTreeSet<&str> {
        let windows = self.windows(range, MAX_BLOCK_SHARE_BYTES);
        let nodes = windows.flat_map(|window| window.own_nodes());
        nodes.map(|node| self.layout.nodes[node].as_str()).collect()
    }

    /// The windows that yield `range`, in order. Each takes about `node_bytes` from a node.
    pub fn windows(
        &self,
        range: Range<u64>,
        node_bytes: u64,
    ) -> impl Iterator<Item = Window> + Send + use<> {
        let message = self.clone();
        let mut parts = self
            .layout
            .parts_of(self.user, self.section)
            .collect::<Vec<_>>()
            .into_iter()
            .peekable();
        let mut offset = range.start;
        std::iter::from_fn(move || {
            let behind = |&(stripe, part): &(usize, usize)| {
                message.layout.stripes[stripe].part_range(part).end <= offset
            };
            while parts.next_if(behind).is_some() {}
            let &(stripe, part) = parts.peek().filter(|_| offset < range.end)?;
            let window = message.window(stripe, part, offset..range.end, node_bytes);
            offset += window.keep.len() as u64;
            Some(window)
        })
    }

    /// The first window of `range`, which starts in this part.
    fn window(
        &self,
        stripe_index: usize,
        part: usize,
        range: Range<u64>,
        node_bytes: u64,
    ) -> Window {
        let stripe = &self.layout.stripes[stripe_index];
        let (cut, held) = (stripe.cut, stripe.part_range(part));
        let rate = stripe.code.parts()[part].rate() as u64;
        let (start, end) = (
            range.start - held.start,
            range.end.min(held.end) - held.start,
        );
        let block = cut.block_at(start / rate);
        let (base, row_bytes) = (block.start * rate, block.end - block.start);
        let row = (start - base) / row_bytes;
        let (positions, keep) = if (end - 1 - base) / row_bytes == row {
            // Within one row of one block, only the same positions of each column are needed.
            let (first, len) = (block.start + (start - base) % row_bytes, end - start);
            (first..first + len, row * len..(row + 1) * len)
        } else {
            let last = cut
                .block_at((end - 1) / rate)
                .end
                .min(block.start + step(stripe, node_bytes));
            (block.start..last, start - base..end.min(last * rate) - base)
        };
        Window {
            layout: self.layout.clone(),
            stripe: stripe_index,
            goal: Goal::Decode(part),
            positions,
            keep: keep.start as usize..keep.end as usize,
            offset: range.start,
            cipher: self.cipher.clone(),
        }
    }
}

fn most_columns(stripe: &Stripe) -> u64 {
    stripe
        .holders()
        .map(|(_, columns)| columns.len() as u64)
        .max()
        .unwrap_or(1)
}

/// The width of as many whole blocks as take `node_bytes` from a node; at least one.
fn step(stripe: &Stripe, node_bytes: u64) -> u64 {
    let blocks = node_bytes.min(MAX_BLOCK_SHARE_BYTES) / (stripe.cut.block * most_columns(stripe));
    blocks.max(1) * stripe.cut.block
}

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    /// A part's rows.
    Decode(usize),
    /// A node's columns.
    Rebuild(usize),
}

/// The same positions of the columns of one stripe: whole blocks, or a piece of one.
#[derive(Clone)]
pub struct Window {
    pub(crate) layout: Arc<Layout>,
    stripe: usize,
    goal: Goal,
    positions: Range<u64>,
    /// The part of the solved bytes that is wanted.
    keep: Range<usize>,
    /// Where the result lies in its message or share.
    pub offset: u64,
    cipher: Option<Arc<Keystream>>,
}

impl Window {
    /// The windows that yield the data of a node's share, in order.
    pub fn of_share(
        layout: &Arc<Layout>,
        node: usize,
        node_bytes: u64,
    ) -> impl Iterator<Item = Self> + Send {
        let held = layout.stripes.iter().enumerate();
        let held = held.filter(move |(_, stripe)| !stripe.columns_of(node).is_empty());
        held.flat_map(move |(index, stripe)| {
            let (step, columns) = (step(stripe, node_bytes), stripe.columns_of(node));
            (0..stripe.cut.width)
                .step_by(step as usize)
                .map(move |start| {
                    let positions = start..(start + step).min(stripe.cut.width);
                    Self {
                        layout: layout.clone(),
                        stripe: index,
                        goal: Goal::Rebuild(node),
                        keep: 0..span(&positions) * columns.len(),
                        offset: stripe.share_offset(columns[0], start),
                        positions,
                        cipher: None,
                    }
                })
        })
    }

    fn stripe(&self) -> &Stripe {
        &self.layout.stripes[self.stripe]
    }

    /// Every node that could help.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = usize> {
        self.stripe().holders().map(|(node, _)| node)
    }

    /// The nodes that hold the wanted columns themselves.
    pub(crate) fn own_nodes(&self) -> BTreeSet<usize> {
        match self.goal {
            Goal::Decode(part) => self.nodes_of(self.stripe().code.parts()[part].columns()),
            Goal::Rebuild(node) => [node].into(),
        }
    }

    pub fn nodes_of(&self, columns: &[usize]) -> BTreeSet<usize> {
        columns
            .iter()
            .map(|&column| self.stripe().code.columns()[column])
            .collect()
    }

    pub fn chunks(&self, node: usize) -> Range<u64> {
        let stripe = self.stripe();
        let columns = stripe.columns_of(node);
        let first = stripe.share_offset(columns[0], self.positions.start);
        let last = stripe.share_offset(columns[columns.len() - 1], self.positions.end - 1);
        first / CHUNK_BYTES..last / CHUNK_BYTES + 1
    }

    pub(crate) fn request(&self, node: usize) -> ChunkRange {
        let chunks = self.chunks(node);
        ChunkRange {
            placement: self.layout.id.to_bytes(),
            first_chunk: chunks.start,
            chunk_count: span(&chunks) as u32,
        }
    }

    /// Whether a route for one of them serves the other too.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        (self.layout.id, self.stripe, self.goal) == (other.layout.id, other.stripe, other.goal)
    }

    /// The most that it takes from one node.
    pub(crate) fn node_bytes(&self) -> u64 {
        self.nodes()
            .map(|node| span(&self.chunks(node)) as u64)
            .max()
            .unwrap_or(0)
            * CHUNK_BYTES
    }

    pub(crate) fn is_index(&self) -> bool {
        self.stripe().section == Section::Index && !self.is_rebuild()
    }

    pub(crate) fn is_rebuild(&self) -> bool {
        matches!(self.goal, Goal::Rebuild(_))
    }

    /// How to get the result from these nodes, if they suffice.
    pub fn route(&self, has: impl Fn(usize) -> bool) -> Option<Route> {
        let stripe = self.stripe();
        let mut available: Vec<_> = stripe
            .code
            .columns()
            .iter()
            .map(|&node| has(node))
            .collect();
        match self.goal {
            Goal::Decode(part) => stripe.code.decoder(part, &available).map(Route::Solve),
            Goal::Rebuild(node) => {
                let wanted = stripe.columns_of(node);
                wanted.iter().for_each(|&column| available[column] = false);
                // What is left of a damaged share fills in where other shares are damaged too.
                let solver = stripe.code.rebuilder(wanted, &available).map(Route::Solve);
                solver.or_else(|| has(node).then_some(Route::Copy(node)))
            }
        }
    }

    /// `pieces` has the verified chunks of each node on the route.
    pub fn solve(&self, route: &Route, pieces: &BTreeMap<usize, Bytes>) -> Plain {
        let stripe = self.stripe();
        let column = |column: usize, positions: &Range<u64>| {
            let node = stripe.code.columns()[column];
            let start = stripe.share_offset(column, positions.start)
                - self.chunks(node).start * CHUNK_BYTES;
            &pieces[&node][start as usize..][..span(positions)]
        };
        let lanes = match self.goal {
            Goal::Decode(part) => stripe.code.parts()[part].rate(),
            Goal::Rebuild(node) => stripe.columns_of(node).len(),
        };
        let mut solved = Plain::zeroed(lanes * span(&self.positions));
        for positions in stripe.cut.pieces(self.positions.clone()) {
            let start = (positions.start - self.positions.start) as usize * lanes;
            let mut outputs: Vec<_> = solved[start..]
                .chunks_mut(span(&positions))
                .take(lanes)
                .collect();
            match route {
                Route::Solve(solver) => {
                    let inputs: Vec<_> = solver
                        .inputs()
                        .iter()
                        .map(|&input| column(input, &positions))
                        .collect();
                    solver.apply(&inputs, &mut outputs);
                }
                Route::Copy(node) => {
                    for (output, &input) in outputs.iter_mut().zip(stripe.columns_of(*node)) {
                        output.copy_from_slice(column(input, &positions));
                    }
                }
            }
        }
        solved.keep(self.keep.clone());
        self.decipher(&mut solved);
        solved
    }

    /// Where the result lies in its message or share.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.keep.len() as u64
    }

    /// Takes the cipher, if there is one, off the decoded bytes of [`Self::range`].
    pub fn decipher(&self, decoded: &mut [u8]) {
        if let Some(cipher) = &self.cipher {
            cipher.apply(self.offset, decoded);
        }
    }
}

pub enum Route {
    Solve(Solver),
    Copy(usize),
}
