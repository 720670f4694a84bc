//! Makes the linear programme's widths whole without overfilling the fullest node.

use microlp::{ComparisonOp, OptimizationDirection, Problem, SolveOptions};

use crate::construction::Shape;

/// How many bytes a width may move each way.
const LEEWAY: u64 = 3;

/// The effort of the search, in branches.
const MOST_BRANCHES: u64 = 40;

/// With more stripes than this, rounding each to the nearest byte has to do.
const MOST_SHAPES: usize = 48;

/// Whole widths near those `given` that hold all `sizes` with at most `most_bytes` on any node.
pub(super) fn whole_widths(
    given: &[(&Shape, f64)],
    sizes: &[u64],
    node_count: usize,
    most_bytes: u64,
) -> Option<Vec<u64>> {
    if given.len() > MOST_SHAPES {
        return None;
    }
    // The unknowns are the few bytes above these, which keeps the numbers small for the solver.
    let floors = given
        .iter()
        .map(|&(_, width)| (width.round() as u64).saturating_sub(LEEWAY));
    let floors: Vec<u64> = floors.collect();
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let mut users: Vec<_> = sizes
        .iter()
        .map(|&size| (Vec::new(), size as i64))
        .collect();
    let mut nodes = vec![(Vec::new(), -(most_bytes as i64)); node_count];
    let mut extras = Vec::new();
    for (&(shape, _), &floor) in given.iter().zip(&floors) {
        let extra = problem.add_integer_var(shape.columns.len() as f64, (0, 2 * LEEWAY as i32));
        let add = |(terms, least): &mut (Vec<_>, i64), factor: i64| {
            terms.push((extra, factor as f64));
            *least -= factor * floor as i64;
        };
        (shape.rates.iter()).for_each(|&(user, rate)| add(&mut users[user], rate as i64));
        (shape.loads()).for_each(|(node, count)| add(&mut nodes[node], -(count as i64)));
        extras.push(extra);
    }
    for (terms, least) in users.into_iter().chain(nodes) {
        let lowest: f64 = terms
            .iter()
            .map(|term| term.1.min(0.0) * 2.0 * LEEWAY as f64)
            .sum();
        if least as f64 > lowest {
            (!terms.is_empty()).then_some(())?;
            problem.add_constraint(terms, ComparisonOp::Ge, least as f64);
        }
    }
    let mut options = SolveOptions::default();
    // Any answer will do: answers differ by a few bytes in all.
    (options.node_limit, options.mip_gap) = (Some(MOST_BRANCHES), 1.0);
    let solution = problem.solve_with(options).ok()?.into_solution().ok()?;
    let width = |(extra, floor): (_, u64)| floor + solution.var_value(extra).round() as u64;
    Some(extras.into_iter().zip(floors).map(width).collect())
}
