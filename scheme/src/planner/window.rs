//! How many columns a stripe has on each of some nodes, which are bits.

use crate::limits::{MAX_COLUMNS_PER_NODE, MAX_JOINT_NODES};
use crate::subsets::members;

const _: () = assert!(MAX_JOINT_NODES <= u128::BITS as usize);

/// Entry `i` holds the nodes with more than `i` columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Window([u128; MAX_COLUMNS_PER_NODE]);

impl Window {
    pub fn uniform(nodes: u128, per_node: usize) -> Self {
        Self(std::array::from_fn(
            |i| if i < per_node { nodes } else { 0 },
        ))
    }

    /// The nodes with any column.
    pub fn nodes(&self) -> u128 {
        self.0[0]
    }

    /// The nodes with fewer than `count` columns, which is at least one.
    pub fn short_of(&self, count: usize) -> u128 {
        !self.0[count - 1]
    }

    /// The node of each column, in no order.
    pub fn columns(self) -> impl Iterator<Item = usize> {
        self.0.into_iter().flat_map(members)
    }

    pub fn at(&self, node: usize) -> usize {
        self.0
            .iter()
            .filter(|&layer| layer >> node & 1 == 1)
            .count()
    }

    /// The columns on all of `nodes`.
    pub fn count(&self, nodes: u128) -> usize {
        self.count_fullest(nodes, usize::MAX)
    }

    /// The columns on those `most` of `nodes` that have most.
    pub fn count_fullest(&self, nodes: u128, most: usize) -> usize {
        let layers = self.0.iter().take_while(|&&layer| layer != 0);
        layers
            .map(|layer| most.min((layer & nodes).count_ones() as usize))
            .sum()
    }

    /// The same, with at most `count` columns on each of `nodes`.
    pub fn cut(mut self, nodes: u128, count: usize) -> Self {
        self.0[count..]
            .iter_mut()
            .for_each(|layer| *layer &= !nodes);
        self
    }
}
