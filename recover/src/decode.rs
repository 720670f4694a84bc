//! Decoding a user's bytes from whichever chunks of a placement's shares are sound.
//!
//! A window is first tried as a reader would try it, from nodes whose chunks are all sound. Failing
//! that, it is decoded in slivers: runs of one message row within which no column crosses into
//! another chunk. Each sliver has its own set of sound columns, and one row may be determined
//! where the user's others are not, so this gets every byte that the ranks allow.

use crate::help::{Gap, Help};
use crate::shares::Placement;
use bytes::Bytes;
use dmuss_fetch::{Message, Route, Window};
use dmuss_input::limits::{MAX_RECOVER_CHUNKS, MAX_RECOVER_SOLVERS};
use dmuss_proto::format::layout::{MAX_BLOCK_SHARE_BYTES, Stripe};
use dmuss_proto::format::share::{CHUNK_BYTES, span};
use dmuss_proto::secrecy::{Key, Plain};
use dmuss_proto::v1::Section;
use dmuss_scheme::{Code, Part, Solver};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

/// Reads one user's index or payload in one placement.
pub struct Decoder<'a> {
    placement: &'a Placement,
    message: Message,
    /// The stripes that carry the message, each with the user's part in it.
    parts: Vec<(usize, usize)>,
    /// Single chunks by node and number, as many small values lie in each. `None` for a bad one.
    chunks: HashMap<(usize, u64), Option<Bytes>>,
    /// By stripe, row and sound columns.
    solvers: HashMap<(usize, usize, Vec<bool>), Option<Solver>>,
    /// The last answer of [`Self::help`]. Values that lie side by side tend to lack the same.
    helped: Option<(Vec<Gap>, Help)>,
}

impl<'a> Decoder<'a> {
    pub fn index(placement: &'a Placement, user: usize) -> Self {
        let message = Message::index(&placement.layout, user);
        Self::new(placement, user, Section::Index, message)
    }

    pub fn payload(placement: &'a Placement, user: usize, key: &Key) -> Self {
        let message = Message::payload(&placement.layout, user, key);
        Self::new(placement, user, Section::Payload, message)
    }

    fn new(placement: &'a Placement, user: usize, section: Section, message: Message) -> Self {
        Self {
            placement,
            message,
            parts: placement.layout.parts_of(user, section).collect(),
            chunks: HashMap::new(),
            solvers: HashMap::new(),
            helped: None,
        }
    }

    /// The bytes of `range` in order, a window at a time, or for a window that is not determined
    /// the nodes that would help. It ends early if the range runs past the message.
    pub fn stream(&mut self, range: Range<u64>) -> impl Iterator<Item = Result<Plain, Help>> {
        let windows = self.message.windows(range.clone(), MAX_BLOCK_SHARE_BYTES);
        windows.map(move |window| match self.solve_whole(&window) {
            Some(solved) => Ok(solved),
            None => (self.solve_in_slivers(&window)).map_err(|gap| self.help(gap, range.end)),
        })
    }

    /// All of a short range at once.
    pub fn read(&mut self, range: Range<u64>) -> Result<Plain, Help> {
        let mut whole = Plain::with_capacity(span(&range));
        for piece in self.stream(range) {
            whole.push(&piece?);
        }
        Ok(whole)
    }

    fn solve_whole(&mut self, window: &Window) -> Option<Plain> {
        let (mut pieces, mut failed) = (BTreeMap::new(), BTreeSet::new());
        loop {
            let route = window.route(|node| self.placement.has(node) && !failed.contains(&node))?;
            let Route::Solve(solver) = &route else {
                return None;
            };
            let needed = window.nodes_of(solver.inputs());
            for &node in &needed {
                if pieces.contains_key(&node) {
                    continue;
                }
                match self.chunks(node, window.chunks(node)) {
                    Some(bytes) => _ = pieces.insert(node, bytes),
                    None => _ = failed.insert(node),
                }
            }
            if needed.is_disjoint(&failed) {
                return Some(window.solve(&route, &pieces));
            }
        }
    }

    fn solve_in_slivers(&mut self, window: &Window) -> Result<Plain, Gap> {
        let (placement, range) = (self.placement, window.range());
        let holds = |&&(stripe, part): &&(usize, usize)| {
            let held = placement.layout.stripes[stripe].part_range(part);
            held.contains(&range.start)
        };
        let &(number, part) = (self.parts.iter().find(holds)).expect("a window lies in a part");
        let stripe = &placement.layout.stripes[number];
        let mut solved = Plain::zeroed(span(&range));
        let mut done = 0;
        while done < solved.len() {
            let (row, positions) = locate(stripe, part, range.start + done as u64);
            let mut len = span(&positions).min(solved.len() - done);
            let mut columns = Vec::new();
            for (column, &node) in stripe.code.columns().iter().enumerate() {
                let offset = stripe.share_offset(column, positions.start);
                let (chunk, within) = (offset / CHUNK_BYTES, (offset % CHUNK_BYTES) as usize);
                len = len.min(CHUNK_BYTES as usize - within);
                let bytes = self.chunks(node, chunk..chunk + 1);
                columns.push(bytes.map(|bytes| bytes.slice(within..)));
            }
            let sound: Vec<_> = columns.iter().map(Option::is_some).collect();
            if self.solvers.len() >= MAX_RECOVER_SOLVERS {
                self.solvers.clear();
            }
            let solver = self.solvers.entry((number, row, sound.clone()));
            let Some(solver) =
                solver.or_insert_with(|| row_solver(&stripe.code, part, row, &sound))
            else {
                return Err(Gap {
                    stripe: number,
                    part,
                    sound,
                });
            };
            let inputs = solver.inputs().iter().flat_map(|&input| &columns[input]);
            let inputs: Vec<_> = inputs.map(|bytes| &bytes[..len]).collect();
            solver.apply(&inputs, &mut [&mut solved[done..done + len]]);
            done += len;
        }
        window.decipher(&mut solved);
        Ok(solved)
    }

    fn chunks(&mut self, node: usize, chunks: Range<u64>) -> Option<Bytes> {
        let (placement, key) = (self.placement, (node, chunks.start));
        if span(&chunks) > 1 || !placement.has(node) {
            return placement.chunks(node, chunks);
        }
        if self.chunks.len() >= MAX_RECOVER_CHUNKS {
            self.chunks.clear();
        }
        let cached = self.chunks.entry(key);
        cached
            .or_insert_with(|| placement.chunks(node, chunks))
            .clone()
    }

    /// The nodes that would close this gap, and those that the later stripes up to `end` lack.
    fn help(&mut self, gap: Gap, end: u64) -> Help {
        let layout = &self.placement.layout;
        let later = self.parts.iter().filter(|&&(stripe, part)| {
            stripe > gap.stripe && layout.stripes[stripe].part_range(part).start < end
        });
        let later = later.map(|&(stripe, part)| Gap {
            stripe,
            part,
            sound: self.placement.columns_at_hand(stripe),
        });
        let gaps: Vec<_> = later.chain([gap.clone()]).collect();
        self.helped.take_if(|(known, _)| *known != gaps);
        let help = || {
            let help = Help::for_gaps(layout, &gaps);
            (gaps, help)
        };
        self.helped.get_or_insert_with(help).1.clone()
    }
}

/// The row in which a byte of a user's message lies, and the positions from there to the end of
/// its block.
fn locate(stripe: &Stripe, part: usize, offset: u64) -> (usize, Range<u64>) {
    let rate = stripe.code.parts()[part].rate() as u64;
    let offset = offset - stripe.part_offsets[part];
    let block = stripe.cut.block_at(offset / rate);
    let (within, width) = (offset - block.start * rate, block.end - block.start);
    (
        (within / width) as usize,
        block.start + within % width..block.end,
    )
}

/// A way to compute one message row alone, with all the parity of the stripe.
fn row_solver(code: &Code, part: usize, row: usize, sound: &[bool]) -> Option<Solver> {
    let (mut parts, whole) = (code.parts().to_vec(), &code.parts()[part]);
    let columns = whole.columns();
    let entries = whole.decode().chunks(columns.len()).nth(row)?;
    parts[part] = Part::new(
        whole.user(),
        columns.into(),
        entries.into(),
        whole.parity().into(),
    );
    let code = Code::new(code.columns().into(), parts, code.parity().into());
    code.ok()?.decoder(part, sound)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_row_is_decoded_where_the_user_s_other_row_is_not_determined() {
        let part = Part::new(0, vec![0, 1, 2], vec![1, 1, 0, 0, 1, 1], Vec::new());
        let code = Code::new(vec![0, 1, 2], vec![part], Vec::new()).unwrap();
        let sound = [true, true, false];
        assert!(code.decoder(0, &sound).is_none());
        assert_eq!(row_solver(&code, 0, 0, &sound).unwrap().inputs(), [0, 1]);
        assert!(row_solver(&code, 0, 1, &sound).is_none());
    }
}
