//! Which nodes may be missing at once: any few nodes, or else all nodes of a few sites.

use std::cmp::Reverse;

use crate::{Access, Policy};

/// How many nodes, or else how many whole sites, may be missing.
#[derive(Clone, Copy)]
pub(crate) struct Outage<'a> {
    access: &'a Access,
    pub nodes: usize,
    pub sites: usize,
}

impl<'a> Outage<'a> {
    /// What a user must read through.
    pub fn down(access: &'a Access, policy: &Policy) -> Self {
        Self {
            access,
            nodes: policy.down_nodes,
            sites: policy.down_sites.min(access.sites().len()),
        }
    }

    /// What the messages must survive.
    pub fn lost(access: &'a Access, policy: &Policy) -> Self {
        Self {
            nodes: policy.lost_nodes,
            ..Self::down(access, policy)
        }
    }

    /// Whether all of these distinct nodes may be missing together.
    pub fn allows(self, nodes: &[usize]) -> bool {
        nodes.len() <= self.nodes || self.sites > 0 && self.fullest_sites(nodes).1 == nodes.len()
    }

    /// The most of these columns, each given by its node, that can be missing together.
    pub fn most_columns(self, columns: &[usize]) -> usize {
        let by_node = largest_groups(columns.iter().copied(), self.nodes).1;
        by_node.max(self.fullest_sites(columns).1)
    }

    /// The fewest of these distinct nodes that an outage can leave.
    pub fn fewest_left(self, nodes: &[usize]) -> Vec<usize> {
        let (sites, count) = self.fullest_sites(nodes);
        if count <= self.nodes {
            return nodes[..nodes.len().saturating_sub(self.nodes)].to_vec();
        }
        let is_up =
            |&node: &usize| (self.access.site_of(node)).is_none_or(|site| !sites.contains(&site));
        nodes.iter().copied().filter(is_up).collect()
    }

    /// The sites whose outage takes the most of these columns, and how many it takes.
    pub fn fullest_sites(self, columns: &[usize]) -> (Vec<usize>, usize) {
        let sites = columns.iter().filter_map(|&node| self.access.site_of(node));
        largest_groups(sites, self.sites)
    }
}

/// The `count` most frequent items, and how often they occur in all.
fn largest_groups(items: impl Iterator<Item = usize>, count: usize) -> (Vec<usize>, usize) {
    if count == 0 {
        return (Vec::new(), 0);
    }
    let mut items: Vec<usize> = items.collect();
    items.sort_unstable();
    let mut groups: Vec<&[usize]> = items.chunk_by(|a, b| a == b).collect();
    groups.sort_by_key(|group| Reverse(group.len()));
    groups.truncate(count);
    (
        groups.iter().map(|group| group[0]).collect(),
        groups.iter().map(|group| group.len()).sum(),
    )
}
