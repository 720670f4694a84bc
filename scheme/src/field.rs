//! Scalar arithmetic in finite fields.
//!
//! Only the public matrices of a code pass through here, so lookup tables are safe. Secret bytes
//! go through [`crate::kernel`] alone.

/// A field of at most 256 elements, each written as a byte, with 0 and 1 as its identities.
pub(crate) trait Field: Copy {
    fn add(a: u8, b: u8) -> u8;
    fn neg(a: u8) -> u8;
    fn mul(a: u8, b: u8) -> u8;
    /// The inverse of a non-zero element.
    fn inv(a: u8) -> u8;

    fn sub(a: u8, b: u8) -> u8 {
        Self::add(a, Self::neg(b))
    }

    /// `target += factor * source`, the inner loop of elimination.
    fn add_scaled(target: &mut [u8], source: &[u8], factor: u8) {
        for (t, &s) in target.iter_mut().zip(source) {
            *t = Self::add(*t, Self::mul(factor, s));
        }
    }
}

/// GF(256) modulo x^8 + x^4 + x^3 + x^2 + 1, the field of all stored data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gf256;

/// The powers of x, which generates the field's non-zero elements.
const POWERS: [u8; 255] = {
    let mut powers = [1u8; 255];
    let mut i = 1;
    while i < 255 {
        let last = powers[i - 1];
        powers[i] = (last << 1) ^ ((last >> 7) * 0x1D);
        i += 1;
    }
    powers
};

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut i = 0;
    while i < 255 * 255 {
        let (a, b) = (i / 255, i % 255);
        table[POWERS[a] as usize][POWERS[b] as usize] = POWERS[(a + b) % 255];
        i += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 255 {
        table[POWERS[i] as usize] = POWERS[(255 - i) % 255];
        i += 1;
    }
    table
};

impl Field for Gf256 {
    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }

    fn neg(a: u8) -> u8 {
        a
    }

    fn mul(a: u8, b: u8) -> u8 {
        PRODUCTS[usize::from(a)][usize::from(b)]
    }

    fn inv(a: u8) -> u8 {
        INVERSES[usize::from(a)]
    }
}
