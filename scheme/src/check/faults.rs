//! Whether a code survives missing nodes.

use std::ops::ControlFlow;

use crate::field::{Field, Gf256};
use crate::limits::MAX_FAILURE_SETS;
use crate::matrix::Matrix;
use crate::outage::Outage;
use crate::subsets::{Mask, choices, for_each_choice};
use crate::{Access, Code, Violation};

/// Each user decodes from what any outage leaves of its access set.
pub(super) fn check_readable(code: &Code, access: &Access, down: Outage) -> Result<(), Violation> {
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

/// What any loss leaves determines every message. It need not determine the lost columns.
pub(super) fn check_rebuildable(
    code: &Code,
    parity: &Matrix,
    access: &Access,
    lost: Outage,
) -> Result<(), Violation> {
    let all: Vec<usize> = (0..code.columns().len()).collect();
    let mut parts = code.parts().iter();
    if parts.all(|part| restores_any(code, part.columns(), part.parity(), lost))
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
            || (code.message_rows().without(&columns, &[], parity.clone())).is_some()
    })?;
    fatal.map_or(Ok(()), |lost| Err(Violation::NotRebuildable { lost }))
}

/// The names of those of `nodes` that are missing in some outage that the code does not survive.
fn find_fatal(
    nodes: &[usize],
    outage: Outage,
    access: &Access,
    survives: impl Fn(&[usize]) -> bool,
) -> Result<Option<Vec<String>>, Violation> {
    let singles = nodes.iter().map(|&node| vec![node]).collect();
    let mut sites = vec![Vec::new(); access.sites().len()];
    for &node in nodes {
        (access.site_of(node).into_iter()).for_each(|site| sites[site].push(node));
    }
    sites.retain(|site| !site.is_empty());
    for (groups, failures) in [(singles, outage.nodes), (sites, outage.sites)] {
        let groups: Vec<Vec<usize>> = groups;
        let failures = failures.min(groups.len());
        if choices(groups.len(), failures) > MAX_FAILURE_SETS {
            return Err(Violation::TooManyFailureSets {
                failures,
                node_count: groups.len(),
            });
        }
        let outcome = for_each_choice(groups.len(), failures, |choice| {
            let failed: Vec<usize> = choice.iter().flat_map(|&i| &groups[i]).copied().collect();
            if survives(&failed) {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(failed)
            }
        });
        if let Some(failed) = outcome.break_value() {
            return Ok(Some(
                failed.iter().map(|&node| access.node_name(node)).collect(),
            ));
        }
    }
    Ok(None)
}

/// Whether the form of `rows`, which lie over `columns`, proves that they restore whatever any
/// outage takes of those columns. `false` proves nothing.
fn restores_any(code: &Code, columns: &[usize], rows: &[u8], outage: Outage) -> bool {
    let nodes: Vec<usize> = columns
        .iter()
        .map(|&column| code.columns()[column])
        .collect();
    let erasures = outage.most_columns(&nodes);
    erasures == 0
        || rows
            .get(..erasures * columns.len())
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
