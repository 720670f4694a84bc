//! What goes into one placement together.
//!
//! To destroy or repair anything is to rewrite its whole placement, so placements are best small. To code
//! jointly saves storage, so they are best large. A user's few small values therefore lie only with those
//! of its [neighbours](super::neighbours). The rest is cut as finely as costs next to no storage.

use super::compaction::Coding;
use super::placed::Placed;
use super::rules::Rules;
use super::state::State;
use dmuss_input::limits::{
    LIGHT_USER_BYTES, MAX_PLACEMENT_USERS, PLACEMENT_BYTES, SMALL_VALUE_BYTES, STORE_PARTS,
};
use dmuss_proto::format::index::slot_bytes;
use std::collections::{BTreeMap, HashMap};

/// What a cut may add to the fullest node, and twice that to all. A rewrite cuts twice, and must stay within 2%.
const TOLERANCE: f64 = 0.008;
/// Up to this many users in the topology, a plan is quick enough to make for any placement.
const FEW_USERS: usize = 12;
/// A placement of up to this size is not a large one, whatever its values.
const TINY_BYTES: u64 = 256 << 10;

/// Something that cannot be cut.
pub trait Load {
    /// Its users, as positions in the planner, with the bytes of each.
    fn sizes(&self) -> &[(usize, u64)];
    fn is_small(&self) -> bool;
}

/// One entry, with its value if it has one.
pub struct Value {
    size: [(usize, u64); 1],
    pub is_small: bool,
}

impl Value {
    pub fn new(user: usize, size: u64) -> Self {
        Self {
            size: [(user, slot_bytes(size))],
            is_small: size <= SMALL_VALUE_BYTES,
        }
    }
}

impl Load for Value {
    fn sizes(&self) -> &[(usize, u64)] {
        &self.size
    }

    fn is_small(&self) -> bool {
        self.is_small
    }
}

/// A placement that is to be rewritten, and so goes whole.
pub struct Whole {
    sizes: Vec<(usize, u64)>,
    is_small: bool,
}

impl Whole {
    pub fn of(placed: &Placed, rules: &Rules) -> Self {
        let size = |(tenant, name, _): (usize, _, _)| {
            Some((rules.user(name)?, placed.layout.users[tenant].payload_bytes))
        };
        Self {
            sizes: placed.tenants().filter_map(size).collect(),
            is_small: has_only_small(placed),
        }
    }
}

impl Load for Whole {
    fn sizes(&self) -> &[(usize, u64)] {
        &self.sizes
    }

    fn is_small(&self) -> bool {
        self.is_small
    }
}

pub fn has_only_small(placed: &Placed) -> bool {
    placed
        .tenants()
        .flat_map(|tenant| tenant.2)
        .all(|entry| entry.size <= SMALL_VALUE_BYTES)
}

/// Loads that go together, as their places in rising order.
pub struct Group {
    pub members: Vec<usize>,
    pub coding: Coding,
    /// It is the few small values of some neighbours.
    pub is_light: bool,
}

/// The bytes that a placement should not pass, once the store has so many `more`.
pub fn most_bytes(state: &State, more: u64) -> u64 {
    let stored: u64 = state.placements.iter().map(|placed| placed.weight()).sum();
    ((stored + more) / STORE_PARTS).clamp(PLACEMENT_BYTES.0, PLACEMENT_BYTES.1)
}

/// The groups that have a large load get each user's loads in their order. It may take planning.
pub fn arrange<T: Load>(loads: &[T], rules: &Rules, most_bytes: u64) -> Vec<Group> {
    let all = Loads { loads, rules };
    let small = all.sizes((0..loads.len()).filter(|&at| loads[at].is_small()));
    let (mut light, mut rest) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for (at, load) in loads.iter().enumerate() {
        let first = load.sizes().first().map(|size| rules.home(size.0));
        match first.is_none()
            || load.is_small()
                && load
                    .sizes()
                    .iter()
                    .all(|size| small[&size.0] <= LIGHT_USER_BYTES)
        {
            true => light.entry(first).or_default().push(at),
            false => rest.push(at),
        }
    }
    let mut bulk = Vec::new();
    for pool in all.pools(rest) {
        match all.home_if_tiny(&pool) {
            Some(home) => {
                let members = light.entry(Some(home)).or_default();
                members.extend(pool);
                members.sort_unstable();
            }
            None => bulk.extend(all.cut(pool, most_bytes)),
        }
    }
    let group = |(members, is_light): (Vec<_>, _)| Group {
        coding: all.coding(&members),
        members,
        is_light,
    };
    let light = light.into_values().map(|members| (members, true));
    bulk.into_iter()
        .map(|members| (members, false))
        .chain(light)
        .map(group)
        .collect()
}

struct Loads<'a, T> {
    loads: &'a [T],
    rules: &'a Rules,
}

impl<T: Load> Loads<'_, T> {
    fn sizes(&self, members: impl IntoIterator<Item = usize>) -> BTreeMap<usize, u64> {
        let mut sizes = BTreeMap::new();
        for &(user, bytes) in members.into_iter().flat_map(|at| self.loads[at].sizes()) {
            *sizes.entry(user).or_default() += bytes;
        }
        sizes
    }

    /// Among many observers, checking a joint code costs more than it saves on a few bytes for each user.
    fn coding(&self, members: &[usize]) -> Coding {
        let sizes = self.sizes(members.iter().copied());
        let is_slight = sizes.values().sum::<u64>() <= LIGHT_USER_BYTES * sizes.len() as u64;
        match is_slight && self.rules.planner.access().users().len() > FEW_USERS {
            true => Coding::Separate,
            false => Coding::Joint,
        }
    }

    /// The one neighbourhood of some loads, if they are together too few bytes to need a placement of their own.
    fn home_if_tiny(&self, members: &[usize]) -> Option<usize> {
        let sizes = self.sizes(members.iter().copied());
        let home = self.rules.home(*sizes.keys().next()?);
        let is_tiny = sizes.values().sum::<u64>() <= TINY_BYTES;
        (is_tiny && sizes.keys().all(|&user| self.rules.home(user) == home)).then_some(home)
    }

    /// Parts the loads that no chain of shared nodes links, and those of too many users.
    fn pools(&self, members: Vec<usize>) -> Vec<Vec<usize>> {
        let access = self.rules.planner.access();
        let mut links = Links(HashMap::new());
        let anchor = |at: usize| access.set(self.loads[at].sizes()[0].0)[0];
        let mut seen = std::collections::HashSet::new();
        for &at in &members {
            for &(user, _) in self.loads[at].sizes() {
                let set = access.set(user);
                let nodes = if seen.insert(user) { set } else { &set[..1] };
                nodes.iter().for_each(|&node| links.join(anchor(at), node));
            }
        }
        // Users are counted off in each component as they come, and a load goes with its first.
        let (mut counts, mut ranks, mut pools) = (
            HashMap::<_, usize>::new(),
            HashMap::new(),
            BTreeMap::<_, Vec<_>>::new(),
        );
        for at in members {
            let root = links.root(anchor(at));
            for &(user, _) in self.loads[at].sizes() {
                let count = counts.entry(root).or_default();
                *count += usize::from(*ranks.entry(user).or_insert(*count) == *count);
            }
            let part = ranks[&self.loads[at].sizes()[0].0] / MAX_PLACEMENT_USERS;
            pools.entry((root, part)).or_default().push(at);
        }
        pools.into_values().collect()
    }

    /// The finest cut of a pool that can be afforded. Keeping small loads from large ones comes first.
    fn cut(&self, pool: Vec<usize>, most_bytes: u64) -> Vec<Vec<usize>> {
        let (small, large): (Vec<_>, Vec<_>) =
            pool.iter().partition(|&&at| self.loads[at].is_small());
        let sizes = self.sizes(pool.iter().copied());
        let is_free = sizes.len() == 1 || self.coding(&pool) == Coding::Separate;
        let total: u64 = sizes.values().sum();
        let limits = std::iter::successors(Some(most_bytes), |&limit| {
            (limit < total).then(|| 2 * limit)
        });
        let apart = limits
            .clone()
            .map(|limit| [self.deal(&large, limit), self.deal(&small, limit)].concat());
        let together = limits.map(|limit| self.deal(&pool, limit));
        let found = apart
            .chain(together)
            .find(|cut| is_free || cut.len() == 1 || self.is_affordable(&pool, cut));
        found.unwrap_or_else(|| vec![pool])
    }

    /// Slices that each have a like part of every user's bytes. A load goes by its largest user.
    fn deal(&self, members: &[usize], most_bytes: u64) -> Vec<Vec<usize>> {
        let bytes = |at: usize| {
            self.loads[at]
                .sizes()
                .iter()
                .map(|size| size.1.max(1))
                .sum::<u64>()
        };
        let owner = |at: usize| {
            self.loads[at]
                .sizes()
                .iter()
                .max_by_key(|size| size.1)
                .map(|size| size.0)
        };
        let mut totals = HashMap::<_, (u64, u64)>::new();
        members
            .iter()
            .for_each(|&at| totals.entry(owner(at)).or_default().1 += bytes(at));
        let count = totals
            .values()
            .map(|total| total.1)
            .sum::<u64>()
            .div_ceil(most_bytes);
        let mut slices = BTreeMap::<_, Vec<_>>::new();
        for &at in members {
            let (dealt, total) = totals.entry(owner(at)).or_default();
            let slice = u128::from(*dealt + bytes(at) / 2) * u128::from(count) / u128::from(*total);
            slices.entry(slice).or_default().push(at);
            *dealt += bytes(at);
        }
        slices.into_values().collect()
    }

    fn is_affordable(&self, pool: &[usize], cut: &[Vec<usize>]) -> bool {
        let access = self.rules.planner.access();
        let cost = |parts: &[&[usize]]| {
            let mut held = vec![0; access.nodes().len()];
            for part in parts {
                let mut sizes = vec![0; access.users().len()];
                self.sizes(part.iter().copied())
                    .into_iter()
                    .for_each(|(user, bytes)| sizes[user] = bytes);
                let plan = self.rules.planner.plan(&sizes).ok()?;
                held.iter_mut()
                    .zip(plan.node_bytes())
                    .for_each(|(held, bytes)| *held += bytes);
            }
            Some((*held.iter().max()? as f64, held.iter().sum::<u64>() as f64))
        };
        let costs = cost(&[pool]).zip(cost(&Vec::from_iter(cut.iter().map(Vec::as_slice))));
        costs.is_some_and(|(whole, cut)| {
            cut.0 <= whole.0 * (1.0 + TOLERANCE) && cut.1 <= whole.1 * (1.0 + 2.0 * TOLERANCE)
        })
    }
}

/// Sets of linked nodes. Each node points towards the lowest of its set.
struct Links(HashMap<usize, usize>);

impl Links {
    fn root(&mut self, node: usize) -> usize {
        let mut root = node;
        while let Some(&lower) = self.0.get(&root) {
            root = lower;
        }
        if root != node {
            self.0.insert(node, root);
        }
        root
    }

    fn join(&mut self, a: usize, b: usize) {
        let (a, b) = (self.root(a), self.root(b));
        if a != b {
            self.0.insert(a.max(b), a.min(b));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    const MIB: u64 = 1 << 20;
    /// The paper's example, in which only a joint code reaches the bound.
    const PAPER: &str = "a: n1 n6 n7 n8, b: n1 n3 n4 n7, c: n1 n2 n3 n8, d: n2 n4 n5 n6 n7; \
        privacy = 'pairwise'; colluding_nodes = 0; down_nodes = 0";

    fn groups(sketch: &str, values: &[(usize, u64)], most_bytes: u64) -> Vec<Vec<usize>> {
        let values = Vec::from_iter(values.iter().map(|&(user, size)| Value::new(user, size)));
        arrange(&values, &sample::state(sketch).rules, most_bytes)
            .into_iter()
            .map(|group| group.members)
            .collect()
    }

    #[test]
    fn small_values_stay_out_of_large_placements_and_strangers_apart() {
        let values = [(0, 8), (0, MIB), (1, 8), (1, MIB), (0, 9)];
        assert_eq!(
            groups(APART, &values, u64::MAX),
            [vec![1], vec![3], vec![0, 4], vec![2]]
        );
        assert_eq!(
            groups(PAPER, &values, u64::MAX),
            [vec![1, 3], vec![0, 2, 4]]
        );
        assert_eq!(groups(PAPER, &[(0, 8), (1, 50_000)], u64::MAX), [[0, 1]]);
        let many = [&[(0, MIB)][..], &[(0, 1000); 100]].concat();
        assert_eq!(
            groups(PAPER, &many, u64::MAX),
            [vec![0], Vec::from_iter(1..=100)]
        );
    }

    #[test]
    fn a_store_is_cut_to_size_unless_that_would_cost_storage() {
        let rates = [1, 2, 2, 3].into_iter().enumerate();
        let even = Vec::from_iter(
            rates.flat_map(|(user, rate)| std::iter::repeat_n((user, MIB), 8 * rate)),
        );
        let cut = groups(PAPER, &even, 8 * MIB);
        assert_eq!(Vec::from_iter(cut.iter().map(Vec::len)), [8; 8]);
        let of_d = Vec::from_iter(cut.concat().into_iter().filter(|&at| even[at].0 == 3));
        assert!(of_d.is_sorted());

        // Coded apart, these would put half as much again on the fullest node.
        let lumpy = [
            (0, 8 * MIB),
            (1, 16 * MIB),
            (2, 16 * MIB),
            (3, 23 * MIB),
            (3, MIB),
        ];
        assert_eq!(groups(PAPER, &lumpy, MIB).len(), 1);
        let unlike = [
            &[(1, 2 * MIB), (2, 2 * MIB), (3, 3 * MIB)][..],
            &[(0, 1024); 1024],
        ]
        .concat();
        assert_eq!(groups(PAPER, &unlike, u64::MAX).len(), 1);
    }
}
