//! The kernel for any processor: shifts and masks, with no table.

pub(super) fn add_multiple(coefficient: u8, input: &[u8], output: &mut [u8]) {
    for (sum, &byte) in output.iter_mut().zip(input) {
        let mut power = byte;
        for bit in 0..8 {
            *sum ^= power & (coefficient >> bit & 1).wrapping_neg();
            power = (power << 1) ^ ((power >> 7).wrapping_neg() & 0x1D);
        }
    }
}
