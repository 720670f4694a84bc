//! Who sees each node, and who among many users sees most of some nodes.

use std::borrow::Cow;

use crate::subsets::{Mask, choices, members};

const WORD_BITS: usize = u64::BITS as usize;

/// Up to this many nodes, a table of all their subsets is small.
const FEW_NODES: usize = 16;

/// For each node, the users whose reach includes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Watchers {
    user_count: usize,
    lists: Vec<Vec<usize>>,
    /// The same as one bit for each user, where that takes less room than the list.
    rows: Vec<Option<Vec<u64>>>,
}

impl Watchers {
    pub fn new(reach: &[Vec<usize>], node_count: usize) -> Self {
        let (user_count, mut lists) = (reach.len(), vec![Vec::new(); node_count]);
        for (user, nodes) in reach.iter().enumerate() {
            nodes.iter().for_each(|&node| lists[node].push(user));
        }
        let row = |users: &Vec<usize>| {
            (users.len() * WORD_BITS > user_count).then(|| as_bits(users, user_count))
        };
        Self {
            user_count,
            rows: lists.iter().map(row).collect(),
            lists,
        }
    }

    /// Adds a node that nobody sees.
    pub fn add_node(&mut self) {
        self.lists.push(Vec::new());
        self.rows.push(None);
    }

    /// In increasing order.
    pub fn of(&self, node: usize) -> &[usize] {
        self.lists.get(node).map_or(&[], Vec::as_slice)
    }

    /// The users who see any of `nodes`, in increasing order, with the positions that they see.
    pub fn sightings(&self, nodes: &[usize]) -> Vec<(usize, Mask)> {
        let mut pairs: Vec<(usize, usize)> = (nodes.iter().enumerate())
            .flat_map(|(position, &node)| self.of(node).iter().map(move |&user| (user, position)))
            .collect();
        pairs.sort();
        pairs
            .chunk_by(|a, b| a.0 == b.0)
            .map(|run| (run[0].0, run.iter().map(|pair| pair.1).collect()))
            .collect()
    }

    /// Those [sightings](Self::sightings) that can matter: the `owners`', and of the other users the
    /// first to see each part of `nodes` that nobody else among them sees with more.
    ///
    /// `None` unless a good share of many users see few nodes. It counts for 64 users at a time, and
    /// looks at single ones only until those have seen all that the rest could.
    pub fn widest_sightings(
        &self,
        nodes: &[usize],
        owners: &[usize],
    ) -> Option<Vec<(usize, Mask)>> {
        let pairs: usize = nodes.iter().map(|&node| self.of(node).len()).sum();
        if self.user_count <= WORD_BITS
            || nodes.len() > FEW_NODES
            || 8 * pairs < self.user_count.max(1 << nodes.len())
        {
            return None;
        }
        let rows = Vec::from_iter(nodes.iter().map(|&node| self.row(node)));
        let sight = |user: usize| {
            let bit = |row: &[u64]| (row[user / WORD_BITS] >> (user % WORD_BITS) & 1) as usize;
            rows.iter().rfold(0, |bits, row| bits << 1 | bit(row))
        };
        let owners = Vec::from_iter(
            owners
                .iter()
                .copied()
                .filter(|&user| user < self.user_count),
        );
        let mut found = Vec::from_iter(owners.iter().map(|&user| (user, sight(user))));
        found.retain(|&(_, bits)| bits != 0);

        let (mut taken, mut cover) = (as_bits(&owners, self.user_count), Cover::new(nodes.len()));
        for (users, size) in seeing_at_least(&rows)
            .iter()
            .rev()
            .zip((1..=nodes.len()).rev())
        {
            for (word, (users, taken)) in users.iter().zip(&mut taken).enumerate() {
                if cover.lacking[size] == 0 {
                    break;
                }
                for user in members((users & !*taken).into()).map(|bit| WORD_BITS * word + bit) {
                    let bits = sight(user);
                    found.extend(cover.add(bits).then_some((user, bits)));
                }
                *taken |= users;
            }
        }
        found.sort_unstable();
        let sighting = |(user, bits)| (user, Mask::from_bits(bits as u64));
        Some(found.into_iter().map(sighting).collect())
    }

    fn row(&self, node: usize) -> Cow<'_, [u64]> {
        match self.rows.get(node) {
            Some(Some(row)) => row.into(),
            _ => as_bits(self.of(node), self.user_count).into(),
        }
    }
}

fn as_bits(users: &[usize], user_count: usize) -> Vec<u64> {
    let mut row = vec![0; user_count.div_ceil(WORD_BITS)];
    for user in users {
        row[user / WORD_BITS] |= 1 << (user % WORD_BITS);
    }
    row
}

/// Entry `i` has the users that are in more than `i` of the rows.
fn seeing_at_least(rows: &[Cow<'_, [u64]>]) -> Vec<Vec<u64>> {
    let mut levels = Vec::<Vec<u64>>::with_capacity(rows.len());
    for row in rows {
        let mut carry = row.to_vec();
        for level in &mut levels {
            for (users, carry) in level.iter_mut().zip(&mut carry) {
                (*users, *carry) = (*users | *carry, *users & *carry);
            }
        }
        levels.push(carry);
    }
    levels
}

/// Some sets of positions, with all their subsets.
struct Cover {
    has: Vec<bool>,
    /// For each size, how many sets of that size it does not have.
    lacking: Vec<u64>,
}

impl Cover {
    fn new(positions: usize) -> Self {
        Self {
            has: vec![false; 1 << positions],
            lacking: (0..=positions)
                .map(|size| choices(positions, size))
                .collect(),
        }
    }

    /// False if it had the set already.
    fn add(&mut self, set: usize) -> bool {
        if std::mem::replace(&mut self.has[set], true) {
            return false;
        }
        self.lacking[set.count_ones() as usize] -= 1;
        for position in members(set as u128) {
            self.add(set & !(1 << position));
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::index::sample};

    #[test]
    fn a_sighting_is_left_out_only_for_an_outsider_that_sees_more_or_comes_first() {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        // In the first, a few users see all that the others do. In the last, nearly each sees something new.
        for (user_count, node_count, reach, stripe) in
            [(700, 12, 5, 6), (65, 10, 4, 7), (300, 20, 9, 12)]
        {
            let mut sets =
                Vec::from_iter((0..user_count).map(|_| sample(rng, node_count, reach).into_vec()));
            // One node has a single watcher, and another none.
            sets[user_count - 1].push(node_count);
            let mut watchers = Watchers::new(&sets, node_count + 1);
            watchers.add_node();
            for round in 0..30 {
                let mut nodes = sample(rng, node_count + 2, stripe).into_vec();
                nodes.sort_unstable();
                let owners = sample(rng, user_count, round % 4).into_vec();
                let all = watchers.sightings(&nodes);
                let is_outdone = |&(user, visible): &(usize, Mask)| {
                    let mut outsiders = all.iter().filter(|other| !owners.contains(&other.0));
                    outsiders.any(|&(other, wider)| {
                        wider & visible == visible && (wider != visible || other < user)
                    })
                };
                let mut plain = all.clone();
                plain.retain(|one| owners.contains(&one.0) || !is_outdone(one));
                assert!(plain.len() < all.len());
                assert_eq!(watchers.widest_sightings(&nodes, &owners), Some(plain));
            }
        }
    }
}
