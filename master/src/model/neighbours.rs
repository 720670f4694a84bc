//! Which users' small secrets may share a placement.
//!
//! Users fall into *neighbourhoods* of a few, in which every two share a node. As these follow from the
//! topology alone, merging never has to move a user from one to another.

use dmuss_input::limits::MAX_LIGHT_USERS;
use dmuss_scheme::Access;
use std::collections::BTreeSet;

/// How many of a node's unfilled neighbourhoods a user tries.
const TRIED: usize = 4;

/// For each user, the number of its neighbourhood.
pub fn homes(access: &Access) -> Vec<usize> {
    let (mut members, mut homes) = (Vec::<Vec<usize>>::new(), Vec::new());
    // For each node, the neighbourhoods whose first user reads it.
    let mut open = vec![Vec::<usize>::new(); access.nodes().len()];
    for user in 0..access.users().len() {
        let set = access.set(user);
        let meets = |&other: &usize| {
            access
                .set(other)
                .iter()
                .any(|node| set.binary_search(node).is_ok())
        };
        let near = BTreeSet::from_iter(
            set.iter()
                .flat_map(|&node| open[node].iter().rev().take(TRIED).copied()),
        );
        let home = near
            .into_iter()
            .find(|&home| members[home].iter().all(meets))
            .unwrap_or_else(|| {
                set.iter().for_each(|&node| open[node].push(members.len()));
                members.push(Vec::new());
                members.len() - 1
            });
        members[home].push(user);
        homes.push(home);
        if members[home].len() == MAX_LIGHT_USERS {
            for &node in access.set(members[home][0]) {
                open[node].retain(|&other| other != home);
            }
        }
    }
    homes
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{SeedableRng, rngs::StdRng, seq::index::sample};
    use std::collections::BTreeMap;

    #[test]
    fn neighbours_share_a_node_and_are_neither_too_many_nor_needlessly_few() {
        let rng = &mut StdRng::seed_from_u64(1);
        for (node_count, most) in [(24, 40), (200, 500)] {
            let users =
                (0..1000).map(|user| (format!("u{user}"), sample(rng, node_count, 8).into_vec()));
            let access = Access::new(
                (0..node_count).map(|node| format!("n{node}")).collect(),
                users.collect(),
            )
            .unwrap();
            let mut all = BTreeMap::<usize, Vec<&[usize]>>::new();
            for (user, home) in homes(&access).into_iter().enumerate() {
                all.entry(home).or_default().push(access.set(user));
            }
            assert!(all.len() <= most, "{}", all.len());
            for sets in all.values() {
                assert!(sets.len() <= MAX_LIGHT_USERS);
                assert!(
                    sets.iter()
                        .all(|a| sets.iter().all(|b| a.iter().any(|node| b.contains(node))))
                );
            }
        }
    }
}
