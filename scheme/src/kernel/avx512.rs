//! The AVX-512 kernel for processors without GFNI: two shuffles multiply 64 bytes.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::ops::Range;

use super::Kernel;
use super::schedule::Tile;
use super::vector::{self, NIBBLE_PRODUCTS, NibbleProducts, Vector};

/// The kernel, if this processor can run it.
pub(super) fn detect() -> Option<Kernel> {
    is_x86_feature_detected!("avx512bw").then_some(Kernel {
        name: "avx512",
        // SAFETY: the kernel is handed out only if the processor has AVX-512.
        run: |tile, inputs, outputs, range| unsafe { run(tile, inputs, outputs, range) },
    })
}

#[target_feature(enable = "avx512bw")]
fn run(tile: &Tile, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>) {
    // SAFETY: this function itself requires AVX-512.
    unsafe { vector::run::<__m512i>(tile, inputs, outputs, range) }
}

// SAFETY: `load` and `store` touch exactly one vector, and need no alignment.
unsafe impl Vector for __m512i {
    /// The low nibbles and the high nibbles.
    type Operand = (Self, Self);
    type Factor = NibbleProducts;

    #[inline]
    fn factor(coefficient: u8) -> &'static NibbleProducts {
        &NIBBLE_PRODUCTS[usize::from(coefficient)]
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    unsafe fn zero() -> Self {
        _mm512_setzero_si512()
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    unsafe fn load(source: *const u8) -> Self {
        // SAFETY: the caller vouches for a vector's bytes.
        unsafe { _mm512_loadu_si512(source.cast()) }
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    unsafe fn store(self, target: *mut u8) {
        // SAFETY: the caller vouches for a vector's bytes.
        unsafe { _mm512_storeu_si512(target.cast(), self) }
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    unsafe fn add(self, other: Self) -> Self {
        _mm512_xor_si512(self, other)
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    unsafe fn operand(self) -> (Self, Self) {
        let mask = _mm512_set1_epi8(0x0F);
        (
            _mm512_and_si512(self, mask),
            _mm512_and_si512(_mm512_srli_epi16::<4>(self), mask),
        )
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    unsafe fn multiply_add(self, factor: &NibbleProducts, (low, high): (Self, Self)) -> Self {
        // SAFETY: each table has the 16 bytes that are read.
        let (low_products, high_products) = unsafe {
            (
                _mm512_broadcast_i32x4(_mm_loadu_si128(factor.low.as_ptr().cast())),
                _mm512_broadcast_i32x4(_mm_loadu_si128(factor.high.as_ptr().cast())),
            )
        };
        let sum = _mm512_xor_si512(self, _mm512_shuffle_epi8(low_products, low));
        _mm512_xor_si512(sum, _mm512_shuffle_epi8(high_products, high))
    }
}
