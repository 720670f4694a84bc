//! Matrix-times-bytes products over GF(256), with the polynomial 0x11D.
//!
//! Coefficients are public and data is secret: no branch and no address depends on the data.

mod portable;

/// A matrix over GF(256), ready to multiply rows of bytes.
#[derive(Clone, Debug)]
pub struct Product {
    rows: usize,
    columns: usize,
    coefficients: Vec<u8>,
}

impl Product {
    /// Prepares a matrix with one row per output and one column per input.
    ///
    /// # Panics
    ///
    /// If there are not `rows * columns` coefficients.
    pub fn new(rows: usize, columns: usize, coefficients_row_major: &[u8]) -> Self {
        assert_eq!(
            rows.checked_mul(columns),
            Some(coefficients_row_major.len())
        );
        Self {
            rows,
            columns,
            coefficients: coefficients_row_major.to_vec(),
        }
    }

    /// Overwrites each output with its row's combination of the inputs.
    ///
    /// # Panics
    ///
    /// Unless there is an input per column and an output per row, all of one length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((outputs.len(), inputs.len()), (self.rows, self.columns));
        for (row, output) in outputs.iter_mut().enumerate() {
            output.fill(0);
            for (&coefficient, input) in self.coefficients[row * self.columns..].iter().zip(inputs)
            {
                assert_eq!(input.len(), output.len());
                portable::add_multiple(coefficient, input, output);
            }
        }
    }
}

/// The name of the kernel that this processor runs.
pub fn name() -> &'static str {
    "portable"
}
