//! Topologies and policies that many tests share.

use dmuss_scheme::{Access, CheckedCode, Planner, Policy, Privacy};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index::sample;
use rand::{Rng as _, RngExt, SeedableRng};

use crate::threats::Threats;

pub type Rng = Xoshiro256PlusPlus;

pub fn rng(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
}

/// Nodes n1, n2, … and users alice, bob, …, from sets of nodes numbered from one.
pub fn access<S: AsRef<[usize]>>(sets: &[S]) -> Access {
    let node_count = sets.iter().flat_map(S::as_ref).copied().max().unwrap();
    let name = |user: usize| {
        ["alice", "bob", "carol", "dave"]
            .get(user)
            .map_or(format!("u{user}"), |&name| name.into())
    };
    let users = sets.iter().enumerate().map(|(user, set)| {
        (
            name(user),
            set.as_ref().iter().map(|node| node - 1).collect(),
        )
    });
    Access::new(
        (1..=node_count).map(|node| format!("n{node}")).collect(),
        users.collect(),
    )
    .unwrap()
}

pub fn paper_example() -> Access {
    access(&[
        &[1, 6, 7, 8][..],
        &[1, 3, 4, 7],
        &[1, 2, 3, 8],
        &[2, 4, 5, 6, 7],
    ])
}

pub fn policy(privacy: Privacy, [users, nodes]: [usize; 2], [down, lost]: [usize; 2]) -> Policy {
    let mut policy = Policy::default();
    policy.privacy = privacy;
    (policy.colluding_users, policy.colluding_nodes) = (users, nodes);
    (policy.down_nodes, policy.lost_nodes) = (down, lost);
    policy
}

/// The paper's model: no colluding nodes and no parity.
pub fn plain(privacy: Privacy) -> Policy {
    policy(privacy, [1, 0], [0, 0])
}

pub fn random_policy(rng: &mut Rng) -> Policy {
    let privacy = [Privacy::Perfect, Privacy::Pairwise][rng.random_range(0..2)];
    let faults = [
        [0, 0],
        [0, 0],
        [0, 0],
        [0, 1],
        [1, 1],
        [1, 1],
        [1, 2],
        [0, 2],
        [2, 2],
    ][rng.random_range(0..9)];
    policy(
        privacy,
        [
            1 + usize::from(rng.random_ratio(1, 6)),
            rng.random_range(0..3),
        ],
        faults,
    )
}

/// Sites s1, s2, … of nodes numbered from one.
pub fn in_sites(access: Access, sites: &[&[usize]]) -> Access {
    let site = |(nodes, number): (&&[usize], usize)| {
        (
            format!("s{number}"),
            nodes.iter().map(|node| node - 1).collect(),
        )
    };
    access
        .with_sites(sites.iter().zip(1..).map(site).collect())
        .unwrap()
}

pub fn with_sites(mut policy: Policy, [colluding, down]: [usize; 2]) -> Policy {
    (policy.colluding_sites, policy.down_sites) = (colluding, down);
    policy
}

/// How many cases a property test tries. `DMUSS_ORACLE_CASES` asks for a longer run.
pub fn case_count(usual: u64) -> u64 {
    std::env::var("DMUSS_ORACLE_CASES").map_or(usual, |count| count.parse().unwrap())
}

/// Up to 12 nodes and 6 users.
pub fn random_access(rng: &mut Rng) -> Access {
    let node_count = rng.random_range(4..=12);
    let sets: Vec<Vec<usize>> = (0..rng.random_range(2..=6))
        .map(|_| {
            let size = rng.random_range(2..=(node_count - 1).min(7));
            sample(rng, node_count, size)
                .iter()
                .map(|node| node + 1)
                .collect()
        })
        .collect();
    access(&sets)
}

pub fn with_random_sites(rng: &mut Rng, access: Access, policy: Policy) -> (Access, Policy) {
    let mut sites = vec![Vec::new(); rng.random_range(3..=6)];
    for node in 1..=access.nodes().len() {
        let site = rng.random_range(0..sites.len());
        sites[site].push(node);
    }
    let sites = Vec::from_iter(sites.iter().map(Vec::as_slice));
    let counts = [[1, 1], [1, 1], [1, 1], [0, 1], [1, 0], [2, 1], [1, 2]][rng.random_range(0..7)];
    (in_sites(access, &sites), with_sites(policy, counts))
}

/// A small topology that can meet `policy`.
pub fn random_planner(rng: &mut Rng, policy: Policy) -> Planner {
    (0..1_000_000)
        .find_map(|_| Planner::new(random_access(rng), policy).ok())
        .expect("some small topology meets the policy")
}

pub fn random_planner_with_sites(rng: &mut Rng) -> Planner {
    loop {
        let (access, policy) = (random_access(rng), random_policy(rng));
        let (access, policy) = with_random_sites(rng, access, policy);
        if !Threats::new(&access, &policy).is_impossible() {
            return Planner::new(access, policy).unwrap();
        }
    }
}

pub fn random_sizes(rng: &mut Rng, planner: &Planner) -> Vec<u64> {
    planner
        .access()
        .users()
        .iter()
        .map(|_| rng.random_range(1_000_000..10_000_000))
        .collect()
}

pub fn random_rows(rng: &mut Rng, count: usize, width: usize) -> Vec<Vec<u8>> {
    (0..count)
        .map(|_| (0..width).map(|_| rng.random()).collect())
        .collect()
}

pub fn encode(code: &CheckedCode, messages: &[Vec<u8>], rng: &mut Rng) -> Vec<Vec<u8>> {
    let mut columns = vec![vec![0xAA; messages[0].len()]; code.code().columns().len()];
    code.encode(
        &messages.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        &mut columns
            .iter_mut()
            .map(Vec::as_mut_slice)
            .collect::<Vec<_>>(),
        &mut |bytes| rng.fill_bytes(bytes),
    );
    columns
}

/// Every set of `size` things among `count`, as bits.
pub fn subsets(count: usize, size: usize) -> impl Iterator<Item = u32> {
    (0..1u32 << count).filter(move |bits| bits.count_ones() as usize == size)
}
