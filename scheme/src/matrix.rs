//! Small dense matrices over a [`Field`].

use std::marker::PhantomData;

use crate::field::{Field, Gf256};

/// A row-major matrix.
#[derive(Clone, Debug)]
pub(crate) struct Matrix<F = Gf256> {
    height: usize,
    width: usize,
    entries: Vec<u8>,
    field: PhantomData<F>,
}

impl<F: Field> Matrix<F> {
    pub fn zero(height: usize, width: usize) -> Self {
        Self {
            height,
            width,
            entries: vec![0; height * width],
            field: PhantomData,
        }
    }

    pub fn from_rows<'a>(width: usize, rows: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut matrix = Self::zero(0, width);
        for row in rows {
            matrix.push_zero_row().copy_from_slice(row);
        }
        matrix
    }

    /// One row for each of `positions`, with a one there.
    pub fn units(width: usize, positions: &[usize]) -> Self {
        let mut matrix = Self::zero(0, width);
        for &position in positions {
            matrix.push_zero_row()[position] = 1;
        }
        matrix
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn entries(&self) -> &[u8] {
        &self.entries
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.entries[row * self.width..][..self.width]
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [u8] {
        &mut self.entries[row * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.height).map(|row| self.row(row))
    }

    pub fn push_zero_row(&mut self) -> &mut [u8] {
        self.entries.resize(self.entries.len() + self.width, 0);
        self.height += 1;
        self.row_mut(self.height - 1)
    }

    /// Appends rows that have entries at `positions` only, given row-major without the zeros.
    pub fn push_scattered(&mut self, positions: &[usize], entries: &[u8]) {
        for dense in entries.chunks(positions.len().max(1)) {
            let row = self.push_zero_row();
            for (&position, &entry) in positions.iter().zip(dense) {
                row[position] = entry;
            }
        }
    }

    pub fn select_columns(&self, columns: &[usize]) -> Self {
        let entries = self
            .rows()
            .flat_map(|row| columns.iter().map(|&column| row[column]))
            .collect();
        Self {
            height: self.height,
            width: columns.len(),
            entries,
            field: PhantomData,
        }
    }

    /// The columns that are not all zero.
    pub fn support(&self) -> Vec<usize> {
        (0..self.width)
            .filter(|&column| self.rows().any(|row| row[column] != 0))
            .collect()
    }

    pub fn rank(mut self) -> usize {
        self.reduce(0..self.width).len()
    }

    /// Gauss-Jordan elimination that takes pivots from `order`, earliest first.
    ///
    /// Returns the pivot column of each leading row. The other rows are zero on all of `order`.
    pub fn reduce(&mut self, order: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let mut pivots = Vec::with_capacity(self.height);
        let mut pivot_row = vec![0; self.width];
        for column in order {
            let top = pivots.len();
            if top == self.height {
                break;
            }
            let Some(found) = (top..self.height).find(|&row| self.row(row)[column] != 0) else {
                continue;
            };
            pivot_row.fill(0);
            F::add_scaled(
                &mut pivot_row,
                self.row(found),
                F::inv(self.row(found)[column]),
            );
            self.entries
                .copy_within(top * self.width..(top + 1) * self.width, found * self.width);
            self.row_mut(top).copy_from_slice(&pivot_row);
            for row in (0..self.height).filter(|&row| row != top) {
                clear::<F>(self.row_mut(row), &pivot_row, column);
            }
            pivots.push(column);
        }
        pivots
    }

    /// Rewrites these linear forms so that they do without the `unknown` columns, and without as
    /// many `unwanted` ones as possible, given that every row of `relations` yields zero.
    pub fn without(
        mut self,
        unknown: &[usize],
        unwanted: &[usize],
        mut relations: Self,
    ) -> Option<Self> {
        let pivots = relations.reduce(unknown.iter().chain(unwanted).copied());
        for row in 0..self.height {
            for (relation, &column) in relations.rows().zip(&pivots) {
                clear::<F>(self.row_mut(row), relation, column);
            }
        }
        let solved = self
            .rows()
            .all(|row| unknown.iter().all(|&column| row[column] == 0));
        solved.then_some(self)
    }
}

/// Zeroes `row[column]` with a multiple of `pivot_row`, which has a one there.
fn clear<F: Field>(row: &mut [u8], pivot_row: &[u8], column: usize) {
    if row[column] != 0 {
        let factor = F::neg(row[column]);
        F::add_scaled(row, pivot_row, factor);
    }
}
