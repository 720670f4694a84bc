//! Matches a stripe's rows to the columns that one observer cannot see.
//!
//! With random coefficients, the rank of some rows on some columns is the size of a maximum
//! matching between them. So rates can be tried here without any field arithmetic.

use super::window::Window;
use crate::subsets::members;

const VACANT: u16 = u16::MAX;
/// A place in the table for which the node has no column.
const ABSENT: u16 = u16::MAX - 1;

/// Nodes are bits. A row belongs to an owner, and may take a column on any node of
/// `supports[owner]`.
#[derive(Clone, Debug, Default)]
pub(super) struct Matching {
    pub hidden: u128,
    pub row_count: usize,
    column_count: usize,
    /// The hidden nodes with a vacant column.
    roomy: u128,
    per_node: usize,
    owners: Vec<u16>,
}

impl Matching {
    /// Starts afresh on the columns that `window` has on `hidden`, at most `per_node` on a node.
    pub fn reset(&mut self, hidden: u128, window: Window, per_node: usize) {
        let hidden = hidden & window.nodes();
        (self.hidden, self.roomy, self.per_node) = (hidden, hidden, per_node);
        (self.row_count, self.column_count) = (0, window.count(hidden));
        self.owners.clear();
        let node_count = (u128::BITS - hidden.leading_zeros()) as usize;
        self.owners.resize(node_count * per_node, VACANT);
        for node in members(hidden & window.short_of(per_node)) {
            self.owners[node * per_node..][window.at(node)..per_node].fill(ABSENT);
        }
    }

    pub fn vacancies(&self) -> usize {
        self.column_count - self.row_count
    }

    /// Adds `count` rows of `owner` if they all fit, and none otherwise.
    pub fn add(&mut self, owner: usize, count: usize, supports: &[u128]) -> bool {
        for added in 0..count {
            let mut unvisited = self.hidden;
            if self.roomy == 0 || !self.place(owner as u16, supports, &mut unvisited) {
                self.remove(owner, added, supports);
                return false;
            }
            self.row_count += 1;
        }
        true
    }

    pub fn remove(&mut self, owner: usize, mut count: usize, supports: &[u128]) {
        self.row_count -= count;
        for node in members(supports[owner] & self.hidden) {
            for column in &mut self.owners[node * self.per_node..][..self.per_node] {
                if count == 0 {
                    return;
                }
                if *column == owner as u16 {
                    *column = VACANT;
                    self.roomy |= 1 << node;
                    count -= 1;
                }
            }
        }
    }

    /// Finds one more column for `owner`, moving other rows along an augmenting path.
    fn place(&mut self, owner: u16, supports: &[u128], unvisited: &mut u128) -> bool {
        let options = supports[usize::from(owner)] & *unvisited;
        if let Some(node) = members(options & self.roomy).next() {
            let columns = &mut self.owners[node * self.per_node..][..self.per_node];
            let mut vacant = columns.iter_mut().filter(|column| **column == VACANT);
            *vacant.next().expect("a roomy node has a vacant column") = owner;
            if vacant.next().is_none() {
                self.roomy &= !(1 << node);
            }
            return true;
        }
        *unvisited &= !options;
        for node in members(options) {
            for column in node * self.per_node..(node + 1) * self.per_node {
                if ![owner, ABSENT].contains(&self.owners[column])
                    && self.place(self.owners[column], supports, unvisited)
                {
                    self.owners[column] = owner;
                    return true;
                }
            }
        }
        false
    }
}
