//! The SSSE3 kernel: two shuffles multiply 16 bytes.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::ops::Range;

use super::Kernel;
use super::schedule::Tile;
use super::vector::{self, NIBBLE_PRODUCTS, NibbleProducts, Vector};

/// The kernel, if this processor can run it.
pub(super) fn detect() -> Option<Kernel> {
    is_x86_feature_detected!("ssse3").then_some(Kernel {
        name: "ssse3",
        // SAFETY: the kernel is handed out only if the processor has SSSE3.
        run: |tile, inputs, outputs, range| unsafe { run(tile, inputs, outputs, range) },
    })
}

#[target_feature(enable = "ssse3")]
fn run(tile: &Tile, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>) {
    // SAFETY: this function itself requires SSSE3.
    unsafe { vector::run::<__m128i>(tile, inputs, outputs, range) }
}

// SAFETY: `load` and `store` touch exactly one vector, and need no alignment.
unsafe impl Vector for __m128i {
    /// The low nibbles and the high nibbles.
    type Operand = (Self, Self);
    type Factor = NibbleProducts;

    #[inline]
    fn factor(coefficient: u8) -> &'static NibbleProducts {
        &NIBBLE_PRODUCTS[usize::from(coefficient)]
    }

    #[inline]
    #[target_feature(enable = "ssse3")]
    unsafe fn zero() -> Self {
        _mm_setzero_si128()
    }

    #[inline]
    #[target_feature(enable = "ssse3")]
    unsafe fn load(source: *const u8) -> Self {
        // SAFETY: the caller vouches for a vector's bytes.
        unsafe { _mm_loadu_si128(source.cast()) }
    }

    #[inline]
    #[target_feature(enable = "ssse3")]
    unsafe fn store(self, target: *mut u8) {
        // SAFETY: the caller vouches for a vector's bytes.
        unsafe { _mm_storeu_si128(target.cast(), self) }
    }

    #[inline]
    #[target_feature(enable = "ssse3")]
    unsafe fn add(self, other: Self) -> Self {
        _mm_xor_si128(self, other)
    }

    #[inline]
    #[target_feature(enable = "ssse3")]
    unsafe fn operand(self) -> (Self, Self) {
        let mask = _mm_set1_epi8(0x0F);
        (
            _mm_and_si128(self, mask),
            _mm_and_si128(_mm_srli_epi16::<4>(self), mask),
        )
    }

    #[inline]
    #[target_feature(enable = "ssse3")]
    unsafe fn multiply_add(self, factor: &NibbleProducts, (low, high): (Self, Self)) -> Self {
        // SAFETY: each table has the 16 bytes that are read.
        let (low_products, high_products) = unsafe {
            (
                Self::load(factor.low.as_ptr()),
                Self::load(factor.high.as_ptr()),
            )
        };
        let sum = _mm_xor_si128(self, _mm_shuffle_epi8(low_products, low));
        _mm_xor_si128(sum, _mm_shuffle_epi8(high_products, high))
    }
}
