//! Turns a code into a short sequence of matrix products.
//!
//! The inverse of a code's sparse equations is dense. So only a few columns are computed from it:
//! just enough that each user's own equations then give the rest of that user's columns.

use crate::generator::Generator;
use crate::matrix::Matrix;
use crate::{Code, Solver};

/// The bytes of all columns and messages that are worked on at once, so that each product finds
/// its inputs in the cache.
const BLOCK_BYTES: usize = 256 << 10;

/// Narrower slices would spend more on setting up each product than the cache saves.
const MIN_SLICE_BYTES: usize = 4 << 10;

#[derive(Debug)]
pub(crate) struct Encoder {
    column_count: usize,
    message_count: usize,
    /// The columns that are raw random bytes.
    free: Vec<usize>,
    /// The columns that each product writes. Its inputs are numbered columns first, then messages.
    steps: Vec<(Vec<usize>, Solver)>,
}

/// Some columns, in increasing order, as forms of the other columns and the messages.
struct Step {
    outputs: Vec<usize>,
    forms: Matrix,
}

impl Encoder {
    pub fn new(code: &Code) -> Self {
        let messages = code.message_rows();
        let generator =
            Generator::new(&messages, &code.parity_rows()).expect("a checked code can be encoded");
        let solved = (0..messages.width())
            .filter(|column| !generator.free.contains(column))
            .collect();
        let steps = [
            vec![dense_step(&generator, solved)],
            sparse_steps(code, &generator),
        ]
        .into_iter()
        .min_by_key(|steps| steps.iter().map(Step::cost).sum::<usize>())
        .unwrap_or_default();
        Self {
            column_count: messages.width(),
            message_count: messages.height(),
            free: generator.free,
            steps: steps
                .into_iter()
                .map(|step| (step.outputs, Solver::new(&step.forms)))
                .collect(),
        }
    }

    pub fn encode(
        &self,
        messages: &[&[u8]],
        columns: &mut [&mut [u8]],
        random: &mut dyn FnMut(&mut [u8]),
    ) {
        assert_eq!(
            messages.len(),
            self.message_count,
            "wrong number of message rows"
        );
        assert_eq!(columns.len(), self.column_count, "wrong number of columns");
        let width = columns[0].len();
        assert!(
            messages.iter().all(|row| row.len() == width)
                && columns.iter().all(|column| column.len() == width),
            "messages and columns must have one length"
        );
        let slice_bytes = (BLOCK_BYTES / (self.column_count + self.message_count))
            .next_power_of_two()
            .max(MIN_SLICE_BYTES);
        for start in (0..width).step_by(slice_bytes) {
            let range = start..width.min(start + slice_bytes);
            for &column in &self.free {
                random(&mut columns[column][range.clone()]);
            }
            for (written, solver) in &self.steps {
                let mut inputs: Vec<&[u8]> = Vec::with_capacity(solver.inputs().len());
                let mut outputs = Vec::with_capacity(written.len());
                let mut read = solver.inputs().iter().peekable();
                for (position, column) in columns.iter_mut().enumerate() {
                    if read.next_if_eq(&&position).is_some() {
                        inputs.push(&column[range.clone()]);
                    } else if written.get(outputs.len()) == Some(&position) {
                        outputs.push(&mut column[range.clone()]);
                    }
                }
                inputs
                    .extend(read.map(|input| &messages[input - self.column_count][range.clone()]));
                solver.apply(&inputs, &mut outputs);
            }
        }
    }
}

impl Step {
    /// In multiplications per byte of width; loading an input costs about one more.
    fn cost(&self) -> usize {
        (self.outputs.len() + 1) * self.forms.support().len()
    }
}

/// Computes `outputs` straight from the random columns and the messages.
fn dense_step(generator: &Generator, outputs: Vec<usize>) -> Step {
    let column_count = generator.forms.height();
    let width = column_count + generator.forms.width() - generator.free.len();
    let inputs: Vec<usize> = generator
        .free
        .iter()
        .copied()
        .chain(column_count..width)
        .collect();
    let mut forms = Matrix::zero(0, width);
    for &column in &outputs {
        forms.push_scattered(&inputs, generator.forms.row(column));
    }
    Step { outputs, forms }
}

fn sparse_steps(code: &Code, generator: &Generator) -> Vec<Step> {
    let blocks = equation_blocks(code);
    let mut known: Vec<bool> = (0..code.columns().len())
        .map(|column| generator.free.contains(&column))
        .collect();
    let mut dense = Vec::new();
    let mut steps = Vec::new();
    loop {
        // The block that needs the fewest columns from the dense inverse goes next.
        let candidates = blocks.iter().filter_map(|(columns, equations)| {
            let unknown: Vec<usize> = columns
                .iter()
                .copied()
                .filter(|&column| !known[column])
                .collect();
            let pivots = equations.select_columns(&unknown).reduce(0..unknown.len());
            let outputs: Vec<usize> = pivots.into_iter().map(|pivot| unknown[pivot]).collect();
            (!outputs.is_empty()).then_some((unknown, outputs, equations))
        });
        let Some((unknown, outputs, equations)) =
            candidates.min_by_key(|(unknown, outputs, _)| unknown.len() - outputs.len())
        else {
            break;
        };
        dense.extend(unknown.iter().filter(|column| !outputs.contains(column)));
        unknown.iter().for_each(|&column| known[column] = true);
        let forms = Matrix::units(equations.width(), &outputs)
            .without(&outputs, &[], equations.clone())
            .expect("the outputs are pivots of these equations");
        steps.push(Step { outputs, forms });
    }
    dense.extend((0..known.len()).filter(|&column| !known[column]));
    dense.sort_unstable();
    if !dense.is_empty() {
        steps.insert(0, dense_step(generator, dense));
    }
    steps
}

/// Each part's equations, and the stripe-wide ones, with the columns that they involve. Every row
/// is a form of the columns and the messages that yields zero.
fn equation_blocks(code: &Code) -> Vec<(Vec<usize>, Matrix)> {
    let column_count = code.columns().len();
    let width = column_count + code.parts().iter().map(|part| part.rate()).sum::<usize>();
    let mut blocks = Vec::new();
    let mut message = column_count;
    for part in code.parts() {
        let mut equations = Matrix::zero(0, width);
        equations.push_scattered(part.columns(), part.decode());
        for row in 0..part.rate() {
            // In GF(256), one is its own negative.
            equations.row_mut(row)[message] = 1;
            message += 1;
        }
        equations.push_scattered(part.columns(), part.parity());
        let mut columns = part.columns().to_vec();
        columns.sort_unstable();
        blocks.push((columns, equations));
    }
    let all: Vec<usize> = (0..column_count).collect();
    let mut equations = Matrix::zero(0, width);
    equations.push_scattered(&all, code.parity());
    blocks.push((all, equations));
    blocks
}
