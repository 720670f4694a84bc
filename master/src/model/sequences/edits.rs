//! Random changes of a topology.

use super::super::{rules::Rules, rules::pairs, sample};
use super::{NODE_COUNT, USERS};
use dmuss_input::Topology;
use dmuss_scheme::{Policy, Privacy};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, rngs::StdRng};
use std::collections::{BTreeMap, BTreeSet};

const SITE_COUNT: usize = 6;

/// The sketch of a topology that is a few edits away, and can meet its policy.
pub fn edited(topology: &Topology, draws_sites: bool, random: &mut StdRng) -> String {
    loop {
        let (mut users, mut policy) = (topology.users.clone(), topology.policy);
        for _ in 0..random.random_range(1..=3) {
            edit(&mut users, &mut policy, random);
        }
        let sets = users
            .iter()
            .map(|(user, set)| format!("{user}: {}", set.join(" ")));
        let mut sketch = format!(
            "{}; privacy = '{}'; colluding_users = {}; colluding_nodes = {}; down_nodes = {}; lost_nodes = {}",
            Vec::from_iter(sets).join(", "),
            policy.privacy,
            policy.colluding_users,
            policy.colluding_nodes,
            policy.down_nodes,
            policy.lost_nodes
        );
        if draws_sites {
            sketch += &edited_sites(topology, &users, random);
        }
        if Rules::settled(sample::topology(&sketch)).is_ok() {
            return sketch;
        }
    }
}

fn edit(users: &mut Vec<(String, Vec<String>)>, policy: &mut Policy, random: &mut StdRng) {
    let mut nodes = Vec::from_iter((0..NODE_COUNT).map(|n| format!("n{n}")));
    nodes.shuffle(random);
    users.shuffle(random);
    let set = &mut users[0].1;
    set.shuffle(random);
    let other = nodes.iter().find(|node| !set.contains(node)).cloned();
    match random.random_range(0..12) {
        0 | 1 if set.len() < 7 => set.extend(other),
        2 if set.len() > 2 => _ = set.pop(),
        3 | 4 => {
            set.pop();
            set.extend(other);
        }
        5 => {
            if let [first, second, ..] = &mut users[..] {
                std::mem::swap(&mut first.1, &mut second.1);
            }
        }
        6 | 7 => {
            let free = USERS
                .into_iter()
                .find(|name| !users.iter().any(|(user, _)| user == name));
            users.extend(free.map(|user| (user.into(), nodes[..5].to_vec())));
        }
        8 if users.len() > 2 => _ = users.pop(),
        9 | 10 => policy.colluding_users = 3 - policy.colluding_users,
        _ => {
            policy.privacy = *Privacy::ALL.choose(random).unwrap();
            policy.colluding_nodes = random.random_range(0..=2);
            policy.down_nodes = random.random_range(0..=1);
            policy.lost_nodes = policy.down_nodes + usize::from(random.random_bool(0.2));
        }
    }
}

/// The lines of a sketch that keep the sites of `old` for these users' nodes, or add, drop or redraw them.
fn edited_sites(old: &Topology, users: &[(String, Vec<String>)], random: &mut StdRng) -> String {
    let mut site_of = BTreeMap::from_iter(pairs(&old.sites).map(|(site, node)| (node, site)));
    let (mut colluding, mut down) = (old.policy.colluding_sites, old.policy.down_sites);
    match (random.random_range(0..8), site_of.is_empty()) {
        (0, _) | (1 | 2, true) => return String::new(),
        (_, true) => (colluding, down) = (1, 1),
        (1, _) => site_of.clear(),
        (2, _) => site_of.retain(|_, _| random.random_bool(0.8)),
        (3, _) => (colluding, down) = (random.random_range(0..=2), random.random_range(0..=1)),
        _ => {}
    }
    let mut sites = BTreeMap::<String, Vec<&str>>::new();
    for node in BTreeSet::from_iter(pairs(users).map(|(_, node)| node)) {
        let site = match site_of.get(node) {
            Some(&site) => site.into(),
            None => format!("s{}", random.random_range(0..SITE_COUNT)),
        };
        sites.entry(site).or_default().push(node);
    }
    let table = String::from_iter(
        sites
            .iter()
            .map(|(site, nodes)| format!("; {site} = {nodes:?}")),
    );
    format!("; colluding_sites = {colluding}; down_sites = {down}; [sites]{table}")
}
