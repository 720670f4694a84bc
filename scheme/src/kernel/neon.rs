//! The NEON kernel: two shuffles multiply 16 bytes.

#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::ops::Range;

use super::Kernel;
use super::schedule::Tile;
use super::vector::{self, NIBBLE_PRODUCTS, NibbleProducts, Vector};

/// The kernel, if this processor can run it.
pub(super) fn detect() -> Option<Kernel> {
    std::arch::is_aarch64_feature_detected!("neon").then_some(Kernel {
        name: "neon",
        // SAFETY: the kernel is handed out only if the processor has NEON.
        run: |tile, inputs, outputs, range| unsafe { run(tile, inputs, outputs, range) },
    })
}

#[target_feature(enable = "neon")]
fn run(tile: &Tile, inputs: &[&[u8]], outputs: &mut [&mut [u8]], range: Range<usize>) {
    // SAFETY: this function itself requires NEON.
    unsafe { vector::run::<uint8x16_t>(tile, inputs, outputs, range) }
}

// SAFETY: `load` and `store` touch exactly one vector, and need no alignment.
unsafe impl Vector for uint8x16_t {
    /// The low nibbles and the high nibbles.
    type Operand = (Self, Self);
    type Factor = NibbleProducts;

    #[inline]
    fn factor(coefficient: u8) -> &'static NibbleProducts {
        &NIBBLE_PRODUCTS[usize::from(coefficient)]
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn zero() -> Self {
        vdupq_n_u8(0)
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn load(source: *const u8) -> Self {
        // SAFETY: the caller vouches for a vector's bytes.
        unsafe { vld1q_u8(source) }
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn store(self, target: *mut u8) {
        // SAFETY: the caller vouches for a vector's bytes.
        unsafe { vst1q_u8(target, self) }
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn add(self, other: Self) -> Self {
        veorq_u8(self, other)
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn operand(self) -> (Self, Self) {
        (vandq_u8(self, vdupq_n_u8(0x0F)), vshrq_n_u8::<4>(self))
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn multiply_add(self, factor: &NibbleProducts, (low, high): (Self, Self)) -> Self {
        // SAFETY: each table has the 16 bytes that are read.
        let (low_products, high_products) = unsafe {
            (
                vld1q_u8(factor.low.as_ptr()),
                vld1q_u8(factor.high.as_ptr()),
            )
        };
        let sum = veorq_u8(self, vqtbl1q_u8(low_products, low));
        veorq_u8(sum, vqtbl1q_u8(high_products, high))
    }
}
