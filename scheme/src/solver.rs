//! Decoding and repair from whichever columns are at hand.

use crate::Code;
use crate::kernel::Product;
use crate::matrix::Matrix;

impl Code {
    /// A way to compute the message rows of part number `part` from the `available` columns, or
    /// `None` if they do not determine it.
    ///
    /// Each of the part's own parity rows spares one column even when all are available. Other
    /// parity is used only if the part's own is not enough, or if the part has the stripe to itself.
    ///
    /// # Panics
    ///
    /// If there is no such part. Columns beyond the end of `available` count as unavailable.
    pub fn decoder(&self, part: usize, available: &[bool]) -> Option<Solver> {
        self.decoding_forms(part, available)
            .map(|forms| Solver::new(&forms))
    }

    /// A way to recompute the `wanted` columns exactly from the other `available` ones, or `None`
    /// if parity does not determine them.
    pub fn rebuilder(&self, wanted: &[usize], available: &[bool]) -> Option<Solver> {
        let width = self.columns().len();
        if wanted.iter().any(|&column| column >= width) {
            return None;
        }
        let (known, unknown): (Vec<usize>, Vec<usize>) = (0..width)
            .rev()
            .partition(|column| available.get(*column) == Some(&true) && !wanted.contains(column));
        let solve =
            |unwanted| Matrix::units(width, wanted).without(&unknown, unwanted, self.parity_rows());
        // Spare parity rows drop some columns, but may bring in more from other users' nodes.
        let candidates = [solve(&[])?, solve(&known)?];
        candidates
            .iter()
            .min_by_key(|forms| forms.support().len())
            .map(Solver::new)
    }

    /// The part's message rows as forms of available columns only.
    pub(crate) fn decoding_forms(&self, part: usize, available: &[bool]) -> Option<Matrix> {
        let part = &self.parts()[part];
        let width = self.columns().len();
        let over_all_columns = |entries| {
            let mut rows = Matrix::zero(0, width);
            rows.push_scattered(part.columns(), entries);
            rows
        };
        let (mut known, unknown): (Vec<usize>, Vec<usize>) = (0..width)
            .rev()
            .partition(|&column| available.get(column) == Some(&true));
        let message = over_all_columns(part.decode());
        let is_alone = self.parts().len() == 1 && part.columns().len() == width;
        let own = match is_alone {
            true => self.parity_rows(),
            false => over_all_columns(part.parity()),
        };
        message.clone().without(&unknown, &known, own).or_else(|| {
            // Other users' nodes are the first to be spared.
            known.sort_by_key(|column| part.columns().contains(column));
            message.without(&unknown, &known, self.parity_rows())
        })
    }
}

/// A prepared linear map from some of a stripe's columns to message rows or lost columns.
#[derive(Debug)]
pub struct Solver {
    inputs: Vec<usize>,
    product: Product,
}

impl Solver {
    pub(crate) fn new(forms: &Matrix) -> Self {
        let inputs = forms.support();
        let product = Product::new(
            forms.height(),
            inputs.len(),
            forms.select_columns(&inputs).entries(),
        );
        Self { inputs, product }
    }

    /// The positions of the columns that [`Solver::apply`] needs, in increasing order.
    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    /// Overwrites `outputs`, the part's rows or the wanted columns, given the same byte range of
    /// each of [`Solver::inputs`].
    ///
    /// # Panics
    ///
    /// If the number of inputs or outputs is wrong, or the slices differ in length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.product.apply(inputs, outputs);
    }
}
