//! A policy's observers and outages, listed one by one, and the fault bound by its definition.
//!
//! Sets of users and of nodes are bits.

use dmuss_scheme::{Access, Observer, Policy, Privacy};

use crate::common::subsets;

pub struct Threats {
    pub privacy: Privacy,
    pub node_count: usize,
    pub sets: Vec<u32>,
    /// Each observer's users and nodes; the first is the empty one.
    pub observers: Vec<(u32, u32)>,
    pub down: Vec<u32>,
    pub lost: Vec<u32>,
}

fn bits(nodes: &[usize]) -> u32 {
    nodes.iter().fold(0, |all, node| all | 1 << node)
}

fn union(sets: &[u32], chosen: u32) -> u32 {
    let members = (0..sets.len()).filter(|set| chosen >> set & 1 == 1);
    members.fold(0, |all, set| all | sets[set])
}

impl Threats {
    pub fn new(access: &Access, policy: &Policy) -> Self {
        let node_count = access.nodes().len();
        let sets = Vec::from_iter((0..access.users().len()).map(|user| bits(access.set(user))));
        let sites = Vec::from_iter(access.sites().iter().map(|site| bits(&site.1)));
        let groups = |nodes: usize, site_count: usize| {
            let whole = subsets(sites.len(), site_count.min(sites.len()));
            subsets(node_count, nodes.min(node_count))
                .chain(whole.map(|chosen| union(&sites, chosen)))
                .collect::<Vec<u32>>()
        };
        let users = (0..=policy.colluding_users).flat_map(|size| subsets(sets.len(), size));
        let others = groups(policy.colluding_nodes, policy.colluding_sites);
        Self {
            privacy: policy.privacy,
            node_count,
            observers: (users.map(|users| (users, union(&sets, users))))
                .chain(others.into_iter().map(|nodes| (0, nodes)))
                .collect(),
            down: groups(policy.down_nodes, policy.down_sites),
            lost: groups(policy.lost_nodes, policy.down_sites),
            sets,
        }
    }

    /// Whether the user's message must follow from the `known` nodes.
    pub fn confines(&self, user: usize, known: u32) -> bool {
        let others = ((1 << self.node_count) - 1) & !known;
        (self.down.iter()).any(|down| self.sets[user] & others & !down == 0)
            || self.lost.iter().any(|lost| others & !lost == 0)
    }

    /// The users and nodes of one that the library names.
    pub fn observer(&self, access: &Access, observer: Option<&Observer>) -> (u32, u32) {
        match observer {
            None => (0, 0),
            Some(Observer::Users(users)) => (bits(users), union(&self.sets, bits(users))),
            Some(Observer::Nodes(nodes)) => (0, bits(nodes)),
            Some(Observer::Sites(sites)) => (
                0,
                sites
                    .iter()
                    .fold(0, |all, &site| all | bits(&access.sites()[site].1)),
            ),
            Some(other) => panic!("{other:?}"),
        }
    }

    /// The largest ratio of confined bytes to nodes, over all observers and all sets of nodes.
    pub fn fault_bound(&self, sizes: &[u64]) -> f64 {
        let mut bound = 0.0f64;
        for &(members, seen) in &self.observers {
            for nodes in (1..1u32 << self.node_count).filter(|nodes| nodes & seen == 0) {
                let confined = (0..sizes.len())
                    .filter(|&user| members >> user & 1 == 0 && self.confines(user, seen | nodes))
                    .map(|user| sizes[user]);
                let bytes = match self.privacy == Privacy::Perfect || seen == 0 {
                    true => confined.sum(),
                    false => confined.max().unwrap_or(0),
                };
                bound = bound.max(bytes as f64 / f64::from(nodes.count_ones()));
            }
        }
        bound
    }

    /// Whether some user's message must follow from what one observer sees.
    pub fn is_impossible(&self) -> bool {
        self.observers.iter().any(|&(members, seen)| {
            (0..self.sets.len()).any(|user| members >> user & 1 == 0 && self.confines(user, seen))
        })
    }
}
