//! Matches a stripe's rows to the columns that one observer cannot see.
//!
//! With random coefficients, the rank of some rows on some columns is the size of a maximum
//! matching between them. So rates can be tried here without any field arithmetic.

use super::window::Window;
use crate::limits::MAX_COLUMNS_PER_NODE;
use crate::subsets::members;

#[derive(Clone, Copy, Debug)]
struct Row {
    owner: u16,
    node: u8,
    layer: u8,
}

/// Nodes are bits. A row belongs to an owner, and may take a column on any node of
/// `supports[owner]`.
#[derive(Clone, Debug, Default)]
pub(super) struct Matching {
    pub hidden: u128,
    column_count: usize,
    /// The nodes of each layer of the window, and those whose column there has no row.
    layers: [(u128, u128); MAX_COLUMNS_PER_NODE],
    layer_count: usize,
    /// The newest last, as those are the ones that a search takes back.
    rows: Vec<Row>,
    /// For each node and layer, the row on that column. It means nothing for a vacant one.
    tenants: Vec<[u16; MAX_COLUMNS_PER_NODE]>,
}

impl Matching {
    /// Starts afresh on the columns that `window` has on `hidden`.
    pub fn reset(&mut self, hidden: u128, window: &Window) {
        (self.hidden, self.column_count) = (hidden & window.nodes(), window.count(hidden));
        self.layer_count = 0;
        for (layer, nodes) in self.layers.iter_mut().zip(window.layers()) {
            *layer = (nodes & hidden, nodes & hidden);
            self.layer_count += 1;
        }
        self.rows.clear();
        let node_count = (u128::BITS - self.hidden.leading_zeros()) as usize;
        if self.tenants.len() < node_count {
            self.tenants.resize(node_count, Default::default());
        }
    }

    pub fn row_count(&self) -> usize {
        self.rows.len()
    }

    pub fn vacancies(&self) -> usize {
        self.column_count - self.rows.len()
    }

    /// Adds `count` rows of `owner` if they all fit, and none otherwise.
    #[inline]
    pub fn add(&mut self, owner: usize, count: usize, supports: &[u128]) -> bool {
        if count > self.vacancies() {
            return false;
        }
        for added in 0..count {
            let mut unvisited = self.hidden;
            let Some(row) = self.free_column(owner as u16, supports, &mut unvisited) else {
                self.remove(owner, added);
                return false;
            };
            self.seat(self.rows.len(), row);
            self.rows.push(row);
        }
        true
    }

    #[inline]
    pub fn remove(&mut self, owner: usize, count: usize) {
        for _ in 0..count {
            let at = self.rows.iter().rposition(|row| row.owner == owner as u16);
            let at = at.expect("only rows that were added are removed");
            let row = self.rows.swap_remove(at);
            self.layers[usize::from(row.layer)].1 |= 1 << row.node;
            if let Some(&moved) = self.rows.get(at) {
                self.seat(at, moved);
            }
        }
    }

    fn seat(&mut self, number: usize, row: Row) {
        self.tenants[usize::from(row.node)][usize::from(row.layer)] = number as u16;
    }

    /// Takes a column for one more row of `owner`, moving other rows along an augmenting path.
    #[inline(always)]
    fn free_column(&mut self, owner: u16, supports: &[u128], unvisited: &mut u128) -> Option<Row> {
        let options = supports[usize::from(owner)] & *unvisited;
        for (layer, (_, vacant)) in (0..).zip(&mut self.layers[..self.layer_count]) {
            if let open @ 1.. = options & *vacant {
                *vacant ^= open & open.wrapping_neg();
                let node = open.trailing_zeros() as u8;
                return Some(Row { owner, node, layer });
            }
        }
        *unvisited &= !options;
        self.displace(owner, options, supports, unvisited)
    }

    /// As [`Self::free_column`], where every column on the `options` has a row.
    #[inline(never)]
    fn displace(
        &mut self,
        owner: u16,
        options: u128,
        supports: &[u128],
        unvisited: &mut u128,
    ) -> Option<Row> {
        for layer in 0..self.layer_count {
            for node in members(options & self.layers[layer].0) {
                let number = usize::from(self.tenants[node][layer]);
                let old = self.rows[number];
                if old.owner != owner
                    && let Some(moved) = self.free_column(old.owner, supports, unvisited)
                {
                    self.rows[number] = moved;
                    self.seat(number, moved);
                    return Some(Row { owner, ..old });
                }
            }
        }
        None
    }
}
