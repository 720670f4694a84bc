//! The stripe of one user alone, whose existence makes any sizes fit.

use super::error::{PlanError, unmeetable};
use crate::Region;
use crate::construction::{Shape, wide_parity};
use crate::limits::MAX_COLUMNS;
use crate::observer::distinct_views;

pub(super) fn shape(region: &Region, user: usize) -> Result<Shape, PlanError> {
    let (hidden, policy) = (region.single(user).limit, &region.policy);
    let shape = |nodes, rate| Shape {
        columns_per_node: 1,
        nodes,
        rates: vec![(user, rate)],
    };
    if hidden > policy.lost_nodes {
        return Ok(shape(
            region.access.set(user).to_vec(),
            hidden - policy.lost_nodes,
        ));
    }
    // Only the master uses the parity for lost nodes, so it may lie where the user cannot read.
    (1..=hidden.saturating_sub(policy.down_nodes))
        .rev()
        .find_map(|rate| Some(shape(widened_set(region, user, rate)?, rate)))
        .ok_or_else(|| unmeetable(region, user))
}

/// The user's nodes, and enough others that the columns that an observer misses match the rows.
fn widened_set(region: &Region, user: usize, rate: usize) -> Option<Vec<usize>> {
    let Region { access, policy, .. } = region;
    // A node in nobody's set may be on its way out of the cluster.
    let in_service = |node: &usize| {
        access
            .watchers(*node)
            .iter()
            .any(|&reader| access.set(reader).contains(node))
    };
    let mut nodes = access.set(user).to_vec();
    while nodes.len() <= MAX_COLUMNS {
        let wide = wide_parity(policy, nodes.len() - access.set(user).len());
        let needed = wide.checked_add(rate + policy.down_nodes)?;
        let views = distinct_views(access, policy, &nodes, &[user]).ok()?;
        let worst = views.iter().max_by_key(|view| view.visible.len());
        if nodes.len() - worst.map_or(0, |view| view.visible.len()) >= needed {
            return Some(nodes);
        }
        let seen = worst.map_or_else(Vec::new, |view| view.observer.nodes(access));
        let spare = (0..access.nodes().len())
            .filter(|node| !nodes.contains(node) && !seen.contains(node) && in_service(node))
            .min_by_key(|&node| access.watchers(node).len())?;
        nodes.insert(nodes.partition_point(|&node| node < spare), spare);
    }
    None
}
