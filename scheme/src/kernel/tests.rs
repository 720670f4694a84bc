//! Every kernel that the processor supports, against schoolbook multiplication.
//!
//! These use only the standard library, so that the emulator scripts can build them with a bare
//! `rustc`.

use super::{BLOCK_BYTES, Kernel, Product, name};

/// Bytes on both sides of each row, which must stay as they are.
const MARGIN_BYTES: usize = 64;

/// Polynomial multiplication and then long division, sharing nothing with the kernels.
fn reference(a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in (0..8).filter(|bit| b >> bit & 1 == 1) {
        product ^= u16::from(a) << bit;
    }
    for bit in (8..15).rev() {
        if product >> bit & 1 == 1 {
            product ^= 0x11D << (bit - 8);
        }
    }
    product as u8
}

/// A seeded source of test data: the top byte of a linear congruential generator.
struct Noise(u64);

impl Noise {
    fn byte(&mut self) -> u8 {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        self.0.to_be_bytes()[0]
    }

    fn bytes(&mut self, count: usize) -> Vec<u8> {
        (0..count).map(|_| self.byte()).collect()
    }

    /// Buffers of noise, each with the start of a row at some alignment within it.
    fn rows(&mut self, count: usize, length: usize) -> Vec<(Vec<u8>, usize)> {
        let row = |_| {
            let start = MARGIN_BYTES + usize::from(self.byte() % 64);
            (self.bytes(start + length + MARGIN_BYTES), start)
        };
        (0..count).map(row).collect()
    }
}

fn check(rows: usize, columns: usize, matrix: &[u8], length: usize, noise: &mut Noise) {
    let inputs = noise.rows(columns, length);
    let inputs: Vec<_> = inputs
        .iter()
        .map(|(buffer, start)| &buffer[*start..][..length])
        .collect();
    let dirty = noise.rows(rows, length);
    let mut expected = dirty.clone();
    for (row, (buffer, start)) in expected.iter_mut().enumerate() {
        for (at, byte) in buffer[*start..][..length].iter_mut().enumerate() {
            let terms = matrix[row * columns..].iter().zip(&inputs);
            *byte = terms.fold(0, |sum, (&factor, input)| {
                sum ^ reference(factor, input[at])
            });
        }
    }

    let product = Product::new(rows, columns, matrix);
    for kernel in Kernel::supported() {
        let mut actual = dirty.clone();
        let mut outputs: Vec<_> = actual
            .iter_mut()
            .map(|(buffer, start)| &mut buffer[*start..][..length])
            .collect();
        product.apply_with(kernel, &inputs, &mut outputs);
        assert!(
            actual == expected,
            "{}: {rows}x{columns}, {length} bytes",
            kernel.name
        );
    }
}

#[test]
fn every_pair_of_elements() {
    let elements: Vec<u8> = (0..=255).collect();
    for kernel in Kernel::supported() {
        for &a in &elements {
            let mut products = [0xAA; 256];
            Product::new(1, 1, &[a]).apply_with(kernel, &[&elements], &mut [&mut products]);
            let expected = std::array::from_fn(|b| reference(a, b as u8));
            assert_eq!(products, expected, "{}: times {a}", kernel.name);
        }
    }
}

#[test]
fn every_short_length_at_odd_alignments() {
    let mut noise = Noise(1);
    for length in 0..=330 {
        for (rows, columns) in [(1, 9), (2, 3), (7, 10)] {
            check(
                rows,
                columns,
                &noise.bytes(rows * columns),
                length,
                &mut noise,
            );
        }
    }
}

#[test]
fn every_small_shape_including_empty_ones() {
    let mut noise = Noise(2);
    for rows in 0..=9 {
        for columns in 0..=17 {
            check(rows, columns, &noise.bytes(rows * columns), 291, &mut noise);
        }
    }
}

#[test]
fn long_rows_and_large_matrices() {
    let mut noise = Noise(3);
    for length in [
        BLOCK_BYTES - 1,
        BLOCK_BYTES,
        BLOCK_BYTES + 1,
        3 * BLOCK_BYTES + 77,
    ] {
        for (rows, columns) in [(2, 4), (5, 9)] {
            check(
                rows,
                columns,
                &noise.bytes(rows * columns),
                length,
                &mut noise,
            );
        }
    }
    check(65, 67, &noise.bytes(65 * 67), 131, &mut noise);
}

#[test]
fn matrices_full_of_zeros_and_ones() {
    let mut noise = Noise(4);
    for _ in 0..200 {
        let (rows, columns) = (
            usize::from(noise.byte() % 10),
            usize::from(noise.byte() % 24),
        );
        let mut matrix = Vec::new();
        for _ in 0..rows {
            let density = noise.byte();
            let mask = [0, 1, 1, 3, 255, 255][usize::from(noise.byte() % 6)];
            for _ in 0..columns {
                matrix.push(if noise.byte() < density {
                    (noise.byte() | 1) & mask
                } else {
                    0
                });
            }
        }
        check(
            rows,
            columns,
            &matrix,
            259 + usize::from(noise.byte()),
            &mut noise,
        );
    }
}

#[test]
fn interleaved_blocks_cost_only_their_own_columns() {
    let matrix = [[2, 3, 0, 0], [0, 0, 4, 5]].repeat(4);
    let product = Product::new(8, 4, matrix.as_flattened());
    let widths: Vec<_> = product
        .tiles
        .iter()
        .map(|tile| tile.terms().len())
        .collect();
    assert_eq!(widths, [2, 2]);
}

/// The emulator scripts look for the printed line, to prove which kernels the tests covered.
#[test]
fn the_fastest_supported_kernel_is_chosen() {
    let names: Vec<_> = Kernel::supported()
        .iter()
        .map(|kernel| kernel.name)
        .collect();
    println!("kernels tested: {}", names.join(" "));
    assert_eq!(name(), names[0]);
    assert_eq!(names.last(), Some(&"portable"));
    #[cfg(target_arch = "x86_64")]
    assert_eq!(names.contains(&"avx2"), is_x86_feature_detected!("avx2"));
}

#[test]
#[should_panic(expected = "2 rows and 2 columns cannot have 3 coefficients")]
fn a_wrong_number_of_coefficients_is_refused() {
    Product::new(2, 2, &[1, 2, 3]);
}

#[test]
#[should_panic(expected = "takes 2 inputs and 1 outputs, but got 1 and 1")]
fn a_missing_input_is_refused() {
    Product::new(1, 2, &[1, 0]).apply(&[&[1]], &mut [&mut [0]]);
}

#[test]
#[should_panic(expected = "one length, but have 1 and 2 bytes")]
fn unequal_lengths_are_refused() {
    Product::new(1, 1, &[2]).apply(&[&[1]], &mut [&mut [0, 0]]);
}

#[test]
fn a_kernel_that_computes_wrongly_is_passed_over() {
    let idle = Kernel {
        name: "idle",
        run: |_, _, _, _| {},
    };
    assert!(!idle.agrees_with_portable());
    assert!(
        Kernel::supported()
            .into_iter()
            .all(Kernel::agrees_with_portable)
    );
}
