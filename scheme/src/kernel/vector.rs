//! The loops that all SIMD kernels share, generic over the vector type.
//!
//! Everything is inlined into each kernel's entry point, which enables the instruction set.

#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr;

use super::portable::double;
use super::schedule::{TILE_COLUMNS, TILE_ROWS, Tile};

/// The size of the widest vector of any kernel.
const MAX_VECTOR_BYTES: usize = 64;

/// A register of field elements.
///
/// # Safety
///
/// Callers of any method must know that the processor has the type's instruction set. `load` and
/// `store` also need `BYTES` valid bytes, at any alignment, and implementations touch no others.
pub(super) unsafe trait Vector: Copy {
    const BYTES: usize = size_of::<Self>();

    /// Data made ready for multiplying, once for all the rows of a tile.
    type Operand: Copy;
    /// What `multiply_add` needs to know of a coefficient.
    type Factor: 'static;

    fn factor(coefficient: u8) -> &'static Self::Factor;
    unsafe fn zero() -> Self;
    unsafe fn load(source: *const u8) -> Self;
    unsafe fn store(self, target: *mut u8);
    unsafe fn add(self, other: Self) -> Self;
    unsafe fn operand(self) -> Self::Operand;
    /// Returns `self + factor * operand`.
    unsafe fn multiply_add(self, factor: &Self::Factor, operand: Self::Operand) -> Self;
}

/// A coefficient's products with every low nibble and every high nibble.
///
/// Only the public coefficient selects memory. Secret nibbles select within a register, by a
/// shuffle whose time does not depend on them.
#[repr(align(32))]
pub(super) struct NibbleProducts {
    pub(super) low: [u8; 16],
    pub(super) high: [u8; 16],
}

/// Indexed by coefficient. At 8 KiB this stays in the first cache level, whatever the matrix.
pub(super) static NIBBLE_PRODUCTS: [NibbleProducts; 256] = {
    let mut table = [const {
        NibbleProducts {
            low: [0; 16],
            high: [0; 16],
        }
    }; 256];
    let mut index = 0;
    while index < 256 * 16 {
        let (coefficient, nibble) = (index / 16, index % 16);
        table[coefficient].low[nibble] = multiply(coefficient as u8, nibble as u8);
        table[coefficient].high[nibble] = multiply(coefficient as u8, (nibble as u8) << 4);
        index += 1;
    }
    table
};

/// For building tables only: it branches on its operands.
pub(super) const fn multiply(a: u8, b: u8) -> u8 {
    if b == 0 {
        return 0;
    }
    multiply(double(a as u64) as u8, b >> 1) ^ (a * (b & 1))
}

/// Computes one tile over a range of the rows.
///
/// # Safety
///
/// The processor must have `V`'s instruction set.
#[inline(always)]
pub(super) unsafe fn run<V: Vector>(
    tile: &Tile,
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
    range: Range<usize>,
) {
    let all_ones = || tile.terms().iter().all(|term| term.coefficients[0] == 1);
    // SAFETY: the caller vouches for the processor.
    unsafe {
        // Fewer rows leave registers for more vectors of each.
        match tile.rows().len() {
            1 if all_ones() => Pass::<V, 1, false>::run::<4>(tile, inputs, outputs, range),
            1 => Pass::<V, 1, true>::run::<4>(tile, inputs, outputs, range),
            2 => Pass::<V, 2, true>::run::<2>(tile, inputs, outputs, range),
            3 => Pass::<V, 3, true>::run::<2>(tile, inputs, outputs, range),
            _ => Pass::<V, TILE_ROWS, true>::run::<2>(tile, inputs, outputs, range),
        }
    }
}

/// A tile with its addresses looked up. Without `MULTIPLIES`, every coefficient counts as one.
struct Pass<'a, V: Vector, const ROWS: usize, const MULTIPLIES: bool> {
    sources: &'a [(*const u8, [&'static V::Factor; ROWS])],
    targets: [*mut u8; ROWS],
    accumulates: bool,
}

impl<V: Vector, const ROWS: usize, const MULTIPLIES: bool> Pass<'_, V, ROWS, MULTIPLIES> {
    /// Covers the range `WIDTH` vectors at a time, and then what is left.
    ///
    /// # Safety
    ///
    /// The processor must have `V`'s instruction set.
    #[inline(always)]
    unsafe fn run<const WIDTH: usize>(
        tile: &Tile,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        range: Range<usize>,
    ) {
        let mut sources = [(ptr::null(), [V::factor(0); ROWS]); TILE_COLUMNS];
        for (source, term) in sources.iter_mut().zip(tile.terms()) {
            source.0 = inputs[term.column][range.clone()].as_ptr();
            source.1 = std::array::from_fn(|slot| V::factor(term.coefficients[slot]));
        }
        let pass = Pass::<V, ROWS, MULTIPLIES> {
            sources: &sources[..tile.terms().len()],
            targets: std::array::from_fn(|slot| {
                outputs[tile.rows()[slot]][range.clone()].as_mut_ptr()
            }),
            accumulates: tile.accumulates,
        };

        let length = range.len();
        let mut offset = 0;
        // SAFETY: the slicing above proved `length` bytes behind every pointer, and each step ends
        // within them. A tile's rows differ, so no target's borrow has displaced another's.
        unsafe {
            while length - offset >= WIDTH * V::BYTES {
                pass.step::<WIDTH>(offset, V::BYTES);
                offset += WIDTH * V::BYTES;
            }
            while offset < length {
                let bytes = V::BYTES.min(length - offset);
                pass.step::<1>(offset, bytes);
                offset += bytes;
            }
        }
    }

    /// Computes `WIDTH` vectors of each row, `bytes` to a vector, keeping the sums in registers.
    ///
    /// # Safety
    ///
    /// The processor must have `V`'s instruction set, `bytes` must fit a vector, and every pointer
    /// must be valid for `offset + WIDTH * bytes` bytes.
    #[inline(always)]
    #[expect(
        clippy::needless_range_loop,
        reason = "rows and lanes index several arrays at once"
    )]
    unsafe fn step<const WIDTH: usize>(&self, offset: usize, bytes: usize) {
        // SAFETY: each access covers `bytes` bytes from `offset + lane * bytes`, with `lane` below
        // `WIDTH`, which the caller vouches for.
        unsafe {
            let mut sums = [[V::zero(); WIDTH]; ROWS];
            if self.accumulates {
                for row in 0..ROWS {
                    for lane in 0..WIDTH {
                        sums[row][lane] = load(self.targets[row].add(offset + lane * bytes), bytes);
                    }
                }
            }
            for (source, factors) in self.sources {
                let mut data = [V::zero(); WIDTH];
                let mut operands = [V::zero().operand(); WIDTH];
                for lane in 0..WIDTH {
                    data[lane] = load(source.add(offset + lane * bytes), bytes);
                    operands[lane] = data[lane].operand();
                }
                // Row by row, so that only one factor occupies registers at a time.
                for row in 0..ROWS {
                    for lane in 0..WIDTH {
                        sums[row][lane] = if MULTIPLIES {
                            sums[row][lane].multiply_add(factors[row], operands[lane])
                        } else {
                            sums[row][lane].add(data[lane])
                        };
                    }
                }
            }
            for row in 0..ROWS {
                for lane in 0..WIDTH {
                    store(
                        sums[row][lane],
                        self.targets[row].add(offset + lane * bytes),
                        bytes,
                    );
                }
            }
        }
    }
}

/// Reads a vector, or only its first bytes at the end of a row.
///
/// # Safety
///
/// The processor must have `V`'s instruction set; `bytes` must fit a vector and be readable.
#[inline(always)]
unsafe fn load<V: Vector>(source: *const u8, bytes: usize) -> V {
    const { assert!(V::BYTES <= MAX_VECTOR_BYTES) };
    // SAFETY: only `bytes` bytes of the source are read, and the padding holds a whole vector.
    unsafe {
        if bytes == V::BYTES {
            return V::load(source);
        }
        let mut padded = [0; MAX_VECTOR_BYTES];
        ptr::copy_nonoverlapping(source, padded.as_mut_ptr(), bytes);
        V::load(padded.as_ptr())
    }
}

/// Writes a vector, or only its first bytes at the end of a row.
///
/// # Safety
///
/// The processor must have `V`'s instruction set; `bytes` must fit a vector and be writable.
#[inline(always)]
unsafe fn store<V: Vector>(vector: V, target: *mut u8, bytes: usize) {
    // SAFETY: only `bytes` bytes of the target are written, and the padding holds a whole vector.
    unsafe {
        if bytes == V::BYTES {
            return vector.store(target);
        }
        let mut padded = [0; MAX_VECTOR_BYTES];
        vector.store(padded.as_mut_ptr());
        ptr::copy_nonoverlapping(padded.as_ptr(), target, bytes);
    }
}
