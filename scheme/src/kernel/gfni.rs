//! The GFNI kernels, on AVX2 and on AVX-512 registers: one instruction multiplies a vector.
//!
//! GFNI's own multiplication is fixed to the polynomial 0x11B. Multiplying by a constant is linear
//! over the bits in any field, so these kernels use its affine transform instead.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::ops::Range;

use super::Kernel;
use super::schedule::Tile;
use super::vector::{self, Vector, multiply};

/// The 64-byte kernel, if this processor can run it.
pub(super) fn detect_avx512() -> Option<Kernel> {
    (is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx512bw")).then_some(Kernel {
        name: "gfni-avx512",
        // SAFETY: the kernel is handed out only if the processor has GFNI and AVX-512.
        run: |tile, inputs, outputs, range| unsafe { run_avx512(tile, inputs, outputs, range) },
    })
}

/// The 32-byte kernel, if this processor can run it.
pub(super) fn detect_avx2() -> Option<Kernel> {
    (is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2")).then_some(Kernel {
        name: "gfni-avx2",
        // SAFETY: the kernel is handed out only if the processor has GFNI and AVX2.
        run: |tile, inputs, outputs, range| unsafe { run_avx2(tile, inputs, outputs, range) },
    })
}

#[target_feature(enable = "gfni,avx512bw")]
fn run_avx512(tile: &Tile, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>) {
    // SAFETY: this function itself requires GFNI and AVX-512.
    unsafe { vector::run::<Gfni<__m512i>>(tile, inputs, outputs, range) }
}

#[target_feature(enable = "gfni,avx2")]
fn run_avx2(tile: &Tile, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>) {
    // SAFETY: this function itself requires GFNI and AVX2.
    unsafe { vector::run::<Gfni<__m256i>>(tile, inputs, outputs, range) }
}

/// Each coefficient as an 8×8 matrix of bits. Byte `i`, from the most significant, selects the
/// input bits whose sum is bit `i` of the product.
static BIT_MATRICES: [i64; 256] = {
    let mut table = [0; 256];
    let mut index = 0;
    while index < 256 * 64 {
        let (coefficient, output_bit, input_bit) = (index / 64, index / 8 % 8, index % 8);
        let entry = multiply(coefficient as u8, 1 << input_bit) >> output_bit & 1;
        table[coefficient] |= (entry as i64) << (8 * (7 - output_bit) + input_bit);
        index += 1;
    }
    table
};

/// A register that GFNI can transform.
trait Affine: Vector {
    /// # Safety
    ///
    /// The processor must have GFNI and the register's instruction set.
    unsafe fn transform(self, matrix: i64) -> Self;
}

impl Affine for __m512i {
    #[inline]
    #[target_feature(enable = "gfni,avx512bw")]
    unsafe fn transform(self, matrix: i64) -> Self {
        _mm512_gf2p8affine_epi64_epi8::<0>(self, _mm512_set1_epi64(matrix))
    }
}

impl Affine for __m256i {
    #[inline]
    #[target_feature(enable = "gfni,avx2")]
    unsafe fn transform(self, matrix: i64) -> Self {
        _mm256_gf2p8affine_epi64_epi8::<0>(self, _mm256_set1_epi64x(matrix))
    }
}

/// Another kernel's vector, multiplied by GFNI. Its instruction set is that kernel's plus GFNI.
#[derive(Clone, Copy)]
struct Gfni<V>(V);

// SAFETY: `load` and `store` are those of `V`, which has the same size.
unsafe impl<V: Affine> Vector for Gfni<V> {
    type Operand = V;
    type Factor = i64;

    #[inline]
    fn factor(coefficient: u8) -> &'static i64 {
        &BIT_MATRICES[usize::from(coefficient)]
    }

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller vouches for the processor.
        Self(unsafe { V::zero() })
    }

    #[inline(always)]
    unsafe fn load(source: *const u8) -> Self {
        // SAFETY: the caller vouches for the processor and for a vector's bytes.
        Self(unsafe { V::load(source) })
    }

    #[inline(always)]
    unsafe fn store(self, target: *mut u8) {
        // SAFETY: the caller vouches for the processor and for a vector's bytes.
        unsafe { self.0.store(target) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the processor.
        Self(unsafe { self.0.add(other.0) })
    }

    #[inline(always)]
    unsafe fn operand(self) -> V {
        self.0
    }

    #[inline(always)]
    unsafe fn multiply_add(self, factor: &i64, operand: V) -> Self {
        // SAFETY: the caller vouches for the processor.
        Self(unsafe { self.0.add(operand.transform(*factor)) })
    }
}
