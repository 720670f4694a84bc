//! Whether a code survives missing nodes.

use std::ops::ControlFlow;

use crate::field::{Field, Gf256};
use crate::limits::MAX_FAILURE_SETS;
use crate::matrix::Matrix;
use crate::subsets::{Mask, choices, for_each_choice};
use crate::{Access, Code, Violation};

/// Each user decodes from its access set less any `down` nodes.
pub(super) fn check_readable(code: &Code, access: &Access, down: usize) -> Result<(), Violation> {
    for (index, part) in code.parts().iter().enumerate() {
        if restores_any(code, part.columns(), part.parity(), down) {
            continue;
        }
        let set = access.set(part.user());
        let mut nodes = code.nodes().0;
        nodes.retain(|node| set.contains(node));
        let fatal = find_fatal(&nodes, down, access, |failed| {
            let available: Vec<bool> = code
                .columns()
                .iter()
                .map(|node| set.contains(node) && !failed.contains(node))
                .collect();
            code.decoding_forms(index, &available).is_some()
        })?;
        if let Some(down) = fatal {
            return Err(Violation::Unreadable {
                user: access.user_name(part.user()),
                down,
            });
        }
    }
    Ok(())
}

/// Parity determines the columns of any `lost` nodes from the rest.
pub(super) fn check_rebuildable(
    code: &Code,
    parity: &Matrix,
    access: &Access,
    lost: usize,
) -> Result<(), Violation> {
    let all: Vec<usize> = (0..code.columns().len()).collect();
    let covered: Mask = code
        .parts()
        .iter()
        .filter(|part| restores_any(code, part.columns(), part.parity(), lost))
        .flat_map(|part| part.columns().iter().copied())
        .collect();
    if covered.len() == all.len()
        || restores_any(code, &all, code.parity(), lost)
        || restores_any(code, &all, parity.entries(), lost)
    {
        return Ok(());
    }
    let fatal = find_fatal(&code.nodes().0, lost, access, |failed| {
        let columns: Vec<usize> = all
            .iter()
            .copied()
            .filter(|&column| failed.contains(&code.columns()[column]))
            .collect();
        parity.select_columns(&columns).rank() == columns.len()
    })?;
    fatal.map_or(Ok(()), |lost| Err(Violation::NotRebuildable { lost }))
}

/// The names of some `failures` of `nodes` that the code does not survive.
fn find_fatal(
    nodes: &[usize],
    failures: usize,
    access: &Access,
    survives: impl Fn(&[usize]) -> bool,
) -> Result<Option<Vec<String>>, Violation> {
    let failures = failures.min(nodes.len());
    if choices(nodes.len(), failures) > MAX_FAILURE_SETS {
        return Err(Violation::TooManyFailureSets {
            failures,
            node_count: nodes.len(),
        });
    }
    let outcome = for_each_choice(nodes.len(), failures, |choice| {
        let failed: Vec<usize> = choice.iter().map(|&i| nodes[i]).collect();
        if survives(&failed) {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(failed)
        }
    });
    Ok(outcome.break_value().map(|failed| {
        failed
            .into_iter()
            .map(|node| access.node_name(node))
            .collect()
    }))
}

/// Whether the form of `rows`, which lie over `columns`, proves that they restore whatever any
/// `failures` nodes hold of those columns. `false` proves nothing.
fn restores_any(code: &Code, columns: &[usize], rows: &[u8], failures: usize) -> bool {
    if failures == 0 {
        return true;
    }
    let mut nodes: Vec<usize> = columns
        .iter()
        .map(|&column| code.columns()[column])
        .collect();
    nodes.sort_unstable();
    let mut held: Vec<usize> = nodes.chunk_by(|a, b| a == b).map(<[usize]>::len).collect();
    held.sort_unstable();
    let erasures: usize = held.iter().rev().take(failures).sum();
    rows.get(..erasures * columns.len())
        .is_some_and(|rows| is_scaled_vandermonde(rows, columns.len()))
}

/// Whether row `i` is `v * x^i` for non-zero `v` and distinct `x`. Any square choice of such a
/// matrix's columns is invertible.
fn is_scaled_vandermonde(rows: &[u8], width: usize) -> bool {
    let (first, later) = rows.split_at(width);
    if first.contains(&0) {
        return false;
    }
    if later.is_empty() {
        return true;
    }
    let points: Vec<u8> = first
        .iter()
        .zip(later)
        .map(|(&v, &vx)| Gf256::mul(vx, Gf256::inv(v)))
        .collect();
    let distinct: Mask = points.iter().map(|&point| usize::from(point)).collect();
    distinct.len() == width
        && rows
            .iter()
            .zip(later)
            .zip(points.iter().cycle())
            .all(|((&above, &below), &point)| Gf256::mul(above, point) == below)
}
