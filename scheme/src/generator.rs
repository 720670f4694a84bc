//! Solves a code's equations once, for both the check and the encoder.

use crate::field::{Field, Gf256};
use crate::matrix::Matrix;

/// Each column as a linear form of independent inputs: first the random symbols, then the
/// message symbols.
///
/// Uniform random symbols give a uniform solution of `messages * Y = W` and `parity * Y = 0`.
#[derive(Clone, Debug)]
pub(crate) struct Generator<F = Gf256> {
    /// The columns that are raw random symbols, in the order of the inputs.
    pub free: Vec<usize>,
    /// One row per column.
    pub forms: Matrix<F>,
}

impl<F: Field> Generator<F> {
    /// Fails, with their number, if some message symbols follow from the others.
    pub fn new(messages: &Matrix<F>, parity: &Matrix<F>) -> Result<Self, usize> {
        let (width, rate) = (messages.width(), messages.height());
        // Each row reads: (left part) * Y = (right part) * W.
        let mut system = Matrix::<F>::zero(0, width + rate);
        for row in parity.rows() {
            system.push_zero_row()[..width].copy_from_slice(row);
        }
        for (index, row) in messages.rows().enumerate() {
            let equation = system.push_zero_row();
            equation[..width].copy_from_slice(row);
            equation[width + index] = 1;
        }
        let pivots = system.reduce(0..width + rate);
        let dependent = pivots.iter().filter(|&&pivot| pivot >= width).count();
        if dependent > 0 {
            return Err(dependent);
        }

        let free: Vec<usize> = (0..width)
            .filter(|column| pivots.binary_search(column).is_err())
            .collect();
        let mut forms = Matrix::zero(width, free.len() + rate);
        for (input, &column) in free.iter().enumerate() {
            forms.row_mut(column)[input] = 1;
        }
        for (equation, &column) in system.rows().zip(&pivots) {
            let (random, message) = forms.row_mut(column).split_at_mut(free.len());
            for (entry, &source) in random.iter_mut().zip(&free) {
                *entry = F::neg(equation[source]);
            }
            message.copy_from_slice(&equation[width..]);
        }
        Ok(Self { free, forms })
    }

    /// A basis of the linear forms of the message symbols that the `visible` columns determine.
    pub fn revealed(&self, visible: impl Iterator<Item = usize>) -> Matrix<F> {
        let (width, random) = (self.forms.width(), self.free.len());
        let mut seen = Matrix::<F>::from_rows(width, visible.map(|column| self.forms.row(column)));
        let pivots = seen.reduce(0..width);
        let unmasked = seen
            .rows()
            .zip(&pivots)
            .filter(|&(_, &pivot)| pivot >= random);
        Matrix::from_rows(width - random, unmasked.map(|(row, _)| &row[random..]))
    }
}
