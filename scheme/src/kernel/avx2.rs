//! The AVX2 kernel: two shuffles multiply 32 bytes.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::ops::Range;

use super::Kernel;
use super::schedule::Tile;
use super::vector::{self, NIBBLE_PRODUCTS, NibbleProducts, Vector};

/// The kernel, if this processor can run it.
pub(super) fn detect() -> Option<Kernel> {
    is_x86_feature_detected!("avx2").then_some(Kernel {
        name: "avx2",
        // SAFETY: the kernel is handed out only if the processor has AVX2.
        run: |tile, inputs, outputs, range| unsafe { run(tile, inputs, outputs, range) },
    })
}

#[target_feature(enable = "avx2")]
fn run(tile: &Tile, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>) {
    // SAFETY: this function itself requires AVX2.
    unsafe { vector::run::<__m256i>(tile, inputs, outputs, range) }
}

// SAFETY: `load` and `store` touch exactly one vector, and need no alignment.
unsafe impl Vector for __m256i {
    /// The low nibbles and the high nibbles.
    type Operand = (Self, Self);
    type Factor = NibbleProducts;

    #[inline]
    fn factor(coefficient: u8) -> &'static NibbleProducts {
        &NIBBLE_PRODUCTS[usize::from(coefficient)]
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn zero() -> Self {
        _mm256_setzero_si256()
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn load(source: *const u8) -> Self {
        // SAFETY: the caller vouches for a vector's bytes.
        unsafe { _mm256_loadu_si256(source.cast()) }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn store(self, target: *mut u8) {
        // SAFETY: the caller vouches for a vector's bytes.
        unsafe { _mm256_storeu_si256(target.cast(), self) }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn add(self, other: Self) -> Self {
        _mm256_xor_si256(self, other)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn operand(self) -> (Self, Self) {
        let mask = _mm256_set1_epi8(0x0F);
        (
            _mm256_and_si256(self, mask),
            _mm256_and_si256(_mm256_srli_epi16::<4>(self), mask),
        )
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn multiply_add(self, factor: &NibbleProducts, (low, high): (Self, Self)) -> Self {
        // SAFETY: each table has the 16 bytes that are read.
        let (low_products, high_products) = unsafe {
            (
                _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(factor.high.as_ptr().cast())),
            )
        };
        let sum = _mm256_xor_si256(self, _mm256_shuffle_epi8(low_products, low));
        _mm256_xor_si256(sum, _mm256_shuffle_epi8(high_products, high))
    }
}
