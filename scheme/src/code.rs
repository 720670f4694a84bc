//! The explicit matrices of one stripe, as they are stored and sent.

use crate::limits::{MAX_COLUMNS, MAX_ROWS};
use crate::matrix::Matrix;

/// The matrices of one stripe, over GF(256). They are public; only the columns' bytes are secret.
///
/// A `Code` is well-formed but promises nothing: [`Code::check`] makes one that can encode.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Code {
    columns: Vec<usize>,
    parts: Vec<Part>,
    parity: Vec<u8>,
}

impl Code {
    /// Validates the shapes, which may come from untrusted input.
    ///
    /// `columns` gives the node of each column. `parity` holds the stripe-wide parity rows,
    /// row-major over all columns.
    pub fn new(columns: Vec<usize>, parts: Vec<Part>, parity: Vec<u8>) -> Result<Self, CodeError> {
        let column_count = columns.len();
        if !(1..=MAX_COLUMNS).contains(&column_count) {
            return Err(CodeError::ColumnCount { column_count });
        }
        if !(1..=MAX_COLUMNS).contains(&parts.len()) {
            return Err(CodeError::PartCount {
                part_count: parts.len(),
            });
        }
        let mut row_count = whole_rows(&parity, column_count)?;
        for (index, part) in parts.iter().enumerate() {
            if parts[..index]
                .iter()
                .any(|earlier| earlier.user == part.user)
            {
                return Err(CodeError::RepeatedUser { user: part.user });
            }
            if part.columns.is_empty() || part.decode.is_empty() {
                return Err(CodeError::EmptyPart { part: index });
            }
            let mut used = vec![false; column_count];
            for &column in &part.columns {
                if column >= column_count || std::mem::replace(&mut used[column], true) {
                    return Err(CodeError::BadColumn {
                        part: index,
                        column,
                    });
                }
            }
            row_count += whole_rows(&part.decode, part.columns.len())?;
            row_count += whole_rows(&part.parity, part.columns.len())?;
        }
        if row_count > MAX_ROWS {
            return Err(CodeError::RowCount { row_count });
        }
        Ok(Self {
            columns,
            parts,
            parity,
        })
    }

    /// The node that holds each column. A node may hold several.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// One part for each user with data in the stripe.
    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// The stripe-wide parity rows, row-major over all columns. Each yields zero.
    pub fn parity(&self) -> &[u8] {
        &self.parity
    }

    /// The distinct nodes in increasing order, and each column's position among them.
    pub(crate) fn nodes(&self) -> (Vec<usize>, Vec<usize>) {
        let mut nodes = self.columns.clone();
        nodes.sort_unstable();
        nodes.dedup();
        let positions = self
            .columns
            .iter()
            .map(|node| nodes.partition_point(|other| other < node))
            .collect();
        (nodes, positions)
    }

    /// Every part's message rows, in order, over all columns.
    pub(crate) fn message_rows(&self) -> Matrix {
        let mut rows = Matrix::zero(0, self.columns.len());
        for part in &self.parts {
            rows.push_scattered(&part.columns, &part.decode);
        }
        rows
    }

    /// Every part's parity rows and then the stripe-wide ones, over all columns.
    pub(crate) fn parity_rows(&self) -> Matrix {
        let mut rows = Matrix::zero(0, self.columns.len());
        for part in &self.parts {
            rows.push_scattered(&part.columns, &part.parity);
        }
        for row in self.parity.chunks(self.columns.len()) {
            rows.push_zero_row().copy_from_slice(row);
        }
        rows
    }
}

fn whole_rows(entries: &[u8], width: usize) -> Result<usize, CodeError> {
    if entries.len().is_multiple_of(width) {
        Ok(entries.len() / width)
    } else {
        Err(CodeError::RaggedRows {
            entry_count: entries.len(),
            width,
        })
    }
}

/// One user's rows of a [`Code`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Part {
    user: usize,
    columns: Vec<usize>,
    decode: Vec<u8>,
    parity: Vec<u8>,
}

impl Part {
    /// `columns` are positions in the code's columns; `decode` and `parity` are row-major over
    /// them. [`Code::new`] validates the shapes.
    pub fn new(user: usize, columns: Vec<usize>, decode: Vec<u8>, parity: Vec<u8>) -> Self {
        Self {
            user,
            columns,
            decode,
            parity,
        }
    }

    /// Whose message this is.
    pub fn user(&self) -> usize {
        self.user
    }

    /// The positions, among the code's columns, that this part's rows combine.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// The rows that yield the message, row-major over [`Part::columns`].
    pub fn decode(&self) -> &[u8] {
        &self.decode
    }

    /// This user's own parity rows, row-major over [`Part::columns`]. Each yields zero.
    pub fn parity(&self) -> &[u8] {
        &self.parity
    }

    /// The number of message rows.
    pub fn rate(&self) -> usize {
        self.decode
            .len()
            .checked_div(self.columns.len())
            .unwrap_or(0)
    }
}

/// Why some matrices make no [`Code`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum CodeError {
    #[error("the code has {column_count} columns; it must have from 1 to {MAX_COLUMNS}")]
    ColumnCount { column_count: usize },
    #[error("the code has {part_count} parts; it must have from 1 to {MAX_COLUMNS}")]
    PartCount { part_count: usize },
    #[error("the code has {row_count} rows; the limit is {MAX_ROWS}")]
    RowCount { row_count: usize },
    #[error("the code has two parts for user number {user}")]
    RepeatedUser { user: usize },
    #[error("part {part} of the code has no columns or no message rows")]
    EmptyPart { part: usize },
    #[error("part {part} of the code lists column {column}, which is missing or listed twice")]
    BadColumn { part: usize, column: usize },
    #[error(
        "the code has a matrix of {entry_count} entries, which is no whole number of rows of {width}"
    )]
    RaggedRows { entry_count: usize, width: usize },
}
