//! Matrix-times-bytes products over GF(256), with the polynomial 0x11D.
//!
//! Coefficients are public and data is secret: no branch and no address depends on the data.
//!
//! ```
//! use dmuss_scheme::kernel::Product;
//!
//! let mut sum = [0; 2];
//! Product::new(1, 2, &[1, 2]).apply(&[&[7, 0], &[1, 0x80]], &mut [&mut sum]);
//! assert_eq!(sum, [7 ^ 2, 0x1D]);
//! ```

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod gfni;
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
mod neon;
mod portable;
mod schedule;
#[cfg(target_arch = "x86_64")]
mod ssse3;
#[cfg(test)]
mod tests;
#[cfg(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", target_endian = "little")
))]
mod vector;

use std::ops::Range;
use std::sync::LazyLock;

use schedule::Tile;

/// Every tile runs over this much of the rows before any goes further, so that the tiles find one
/// another's inputs and partial sums in the cache.
const BLOCK_BYTES: usize = 4096;

/// A matrix over GF(256), ready to multiply rows of bytes.
#[derive(Clone, Debug)]
pub struct Product {
    rows: usize,
    columns: usize,
    tiles: Vec<Tile>,
}

impl Product {
    /// Prepares a matrix with one row per output and one column per input.
    ///
    /// This builds no tables, so it is cheap enough to call for a single use.
    ///
    /// # Panics
    ///
    /// If there are not `rows * columns` coefficients.
    pub fn new(rows: usize, columns: usize, coefficients_row_major: &[u8]) -> Self {
        let count = coefficients_row_major.len();
        assert!(
            rows.checked_mul(columns) == Some(count),
            "a matrix of {rows} rows and {columns} columns cannot have {count} coefficients"
        );
        let tiles = schedule::tiles(rows, columns, coefficients_row_major);
        Self {
            rows,
            columns,
            tiles,
        }
    }

    /// Overwrites each output with its row's combination of the inputs, byte by byte.
    ///
    /// Any length and alignment will do. Without columns, the outputs become zeros.
    ///
    /// # Panics
    ///
    /// Unless there is an input per column and an output per row, all of one length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.apply_with(*FASTEST, inputs, outputs);
    }

    fn apply_with(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let length = self.row_bytes(inputs, outputs);
        let block_bytes = if self.tiles.len() > 1 {
            BLOCK_BYTES
        } else {
            length.max(1)
        };
        for start in (0..length).step_by(block_bytes) {
            let block = start..length.min(start + block_bytes);
            for tile in &self.tiles {
                (kernel.run)(tile, inputs, outputs, block.clone());
            }
        }
    }

    /// The length that all inputs and outputs share.
    fn row_bytes(&self, inputs: &[&[u8]], outputs: &[&mut [u8]]) -> usize {
        assert!(
            (inputs.len(), outputs.len()) == (self.columns, self.rows),
            "the matrix takes {} inputs and {} outputs, but got {} and {}",
            self.columns,
            self.rows,
            inputs.len(),
            outputs.len()
        );
        let mut lengths = (inputs.iter().map(|input| input.len()))
            .chain(outputs.iter().map(|output| output.len()));
        let first = lengths.next().unwrap_or(0);
        if let Some(other) = lengths.find(|&length| length != first) {
            panic!("inputs and outputs must have one length, but have {first} and {other} bytes");
        }
        first
    }
}

/// The name of the kernel chosen for this processor, such as `avx2`, `neon` or `portable`.
pub fn name() -> &'static str {
    FASTEST.name
}

static FASTEST: LazyLock<Kernel> = LazyLock::new(|| {
    let sound = Kernel::supported()
        .into_iter()
        .find(|kernel| kernel.agrees_with_portable());
    sound.unwrap_or(portable::KERNEL)
});

/// One instruction set's code. Each module hands out its own only after checking the processor.
#[derive(Clone, Copy)]
struct Kernel {
    name: &'static str,
    run: RunTile,
}

/// Computes one tile, from the inputs into the outputs, over a range of every row.
type RunTile = fn(&Tile, &[&[u8]], &mut [&mut [u8]], Range<usize>);

impl Kernel {
    /// Shares are signed after they are encoded, so a processor or emulator that gets an
    /// instruction wrong would lose data without a sign.
    fn agrees_with_portable(self) -> bool {
        let product = Product::new(1, 2, &[0x53, 0xCA]);
        let bytes: [u8; 257] = std::array::from_fn(|i| i as u8);
        let run = |kernel| {
            let mut sum = [0; 256];
            product.apply_with(kernel, &[&bytes[..256], &bytes[1..]], &mut [&mut sum]);
            sum
        };
        run(self) == run(portable::KERNEL)
    }

    /// The kernels that this processor can run, fastest first.
    fn supported() -> Vec<Self> {
        let candidates = [
            #[cfg(target_arch = "x86_64")]
            gfni::detect_avx512(),
            #[cfg(target_arch = "x86_64")]
            gfni::detect_avx2(),
            #[cfg(target_arch = "x86_64")]
            avx512::detect(),
            #[cfg(target_arch = "x86_64")]
            avx2::detect(),
            #[cfg(target_arch = "x86_64")]
            ssse3::detect(),
            #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
            neon::detect(),
            Some(portable::KERNEL),
        ];
        candidates.into_iter().flatten().collect()
    }
}
