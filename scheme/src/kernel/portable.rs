//! The kernel for any processor: shifts, masks and XOR on whole words, with no table.

use std::ops::Range;

use super::Kernel;
use super::schedule::Tile;

pub(super) const KERNEL: Kernel = Kernel {
    name: "portable",
    run,
};

/// Enough to spread the cost of branching on the coefficients, and still to stay in registers.
const CHUNK_BYTES: usize = 128;

type Chunk = [u64; CHUNK_BYTES / 8];

fn run(tile: &Tile, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>) {
    for (slot, &row) in tile.rows().iter().enumerate() {
        let used_bits = tile
            .terms()
            .iter()
            .fold(0, |bits, term| bits | term.coefficients[slot]);
        let starts = range.clone().step_by(CHUNK_BYTES);
        for (start, output) in starts.zip(outputs[row][range.clone()].chunks_mut(CHUNK_BYTES)) {
            // Horner's rule over the coefficients' bits: all inputs share each doubling.
            let mut sum = Chunk::default();
            for bit in (0..u8::BITS - used_bits.leading_zeros()).rev() {
                sum = sum.map(double);
                for term in tile.terms() {
                    if term.coefficients[slot] >> bit & 1 == 1 {
                        add(&mut sum, &inputs[term.column][start..][..output.len()]);
                    }
                }
            }
            if tile.accumulates {
                add(&mut sum, output);
            }
            output.copy_from_slice(&sum.map(u64::to_ne_bytes).as_flattened()[..output.len()]);
        }
    }
}

/// Multiplies each of the word's bytes by x.
pub(super) const fn double(word: u64) -> u64 {
    let top_bits = word & 0x8080_8080_8080_8080;
    // A subtraction spreads the bit, since some processors' multipliers finish early on zeros.
    let overflowed = top_bits.wrapping_sub(top_bits >> 7);
    ((word ^ top_bits) << 1) ^ (overflowed & 0x1D1D_1D1D_1D1D_1D1D)
}

/// Adds at most a chunk of bytes to the sum.
#[inline(always)]
fn add(sum: &mut Chunk, bytes: &[u8]) {
    let mut padded;
    let whole: &[u8; CHUNK_BYTES] = match bytes.try_into() {
        Ok(whole) => whole,
        Err(_) => {
            padded = [0; CHUNK_BYTES];
            padded[..bytes.len()].copy_from_slice(bytes);
            &padded
        }
    };
    for (word, &bytes) in sum.iter_mut().zip(whole.as_chunks().0) {
        *word ^= u64::from_ne_bytes(bytes);
    }
}
