//! How many columns a stripe has on each of some nodes, which are bits.

use crate::limits::{MAX_COLUMNS_PER_NODE, MAX_JOINT_NODES};
use crate::subsets::{members, size};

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

    /// The nodes with a first column, those with a second, and so on while there are any.
    pub fn layers(&self) -> impl Iterator<Item = u128> {
        self.0.iter().copied().take_while(|&layer| layer != 0)
    }

    /// The node of each column, in no order.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.layers().flat_map(members)
    }

    pub fn at(&self, node: usize) -> usize {
        let bit = 1 << node;
        self.layers().take_while(|layer| layer & bit != 0).count()
    }

    /// The columns on all of `nodes`.
    pub fn count(&self, nodes: u128) -> usize {
        self.count_fullest(nodes, usize::MAX)
    }

    /// The columns on those `most` of `nodes` that have most.
    pub fn count_fullest(&self, nodes: u128, most: usize) -> usize {
        self.layers()
            .map(|layer| most.min(size(layer & nodes)))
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
