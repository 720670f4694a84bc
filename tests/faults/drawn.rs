//! The topology that a seed draws for an operator, and the faults that it promises to survive.

use crate::workload::pick;
use rand::{RngExt, rngs::StdRng};
use std::collections::{BTreeMap, BTreeSet};

/// Lists of nodes are names with spaces between them.
#[derive(Clone)]
pub struct Drawn {
    /// Those of alice and of bob.
    pub sets: [Vec<String>; 2],
    pub lost_nodes: usize,
    down_nodes: usize,
    privacy: &'static str,
    /// Empty without sites.
    site_of: BTreeMap<String, usize>,
}

impl Drawn {
    pub fn without_sites(random: &mut StdRng) -> Self {
        let down_nodes = random.random_range(0..=2);
        let lost_nodes = down_nodes + usize::from(down_nodes < 2 && random.random());
        // The smallest set that can meet the policy, or one node more. The two share at most one.
        let size = lost_nodes + 2 + random.random_range(0..=1);
        let sets = [0, size - random.random_range(0..=1)]
            .map(|first| Vec::from_iter((first..first + size).map(|node| format!("n{node}"))));
        Self {
            sets,
            lost_nodes,
            down_nodes,
            privacy: pick(random, &["perfect", "pairwise", "cipher"]),
            site_of: BTreeMap::new(),
        }
    }

    /// Three or four sites, in each of which a user has one node or two. The users share one.
    pub fn with_sites(random: &mut StdRng) -> Self {
        let down_nodes = random.random_range(0..=1);
        let (mut sets, mut site_of) = (<[Vec<String>; 2]>::default(), BTreeMap::new());
        for site in 0..random.random_range(3..=4) {
            for set in &mut sets {
                for _ in 0..random.random_range(1..=2) {
                    set.push(format!("n{}", site_of.len()));
                    site_of.insert(format!("n{}", site_of.len()), site);
                }
            }
        }
        let shared = sets[0][sets[0].len() - 1].clone();
        *sets[1].last_mut().unwrap() = shared;
        // Of three nodes, the other user sees one, and the rest could both be lost.
        let spare = usize::from(sets.iter().all(|set| set.len() > 3));
        Self {
            sets,
            lost_nodes: down_nodes + spare * random.random_range(0..=1),
            down_nodes,
            privacy: pick(random, &["perfect", "pairwise", "cipher"]),
            site_of,
        }
    }

    /// For [`crate::rig::Rig`].
    pub fn sketch(&self) -> String {
        let [alice, bob] = self.sets.each_ref().map(|set| set.join(" "));
        let mut sketch = format!(
            "alice: {alice}, bob: {bob}; privacy = '{}'; down_nodes = {}; lost_nodes = {}",
            self.privacy, self.down_nodes, self.lost_nodes
        );
        if self.sets[0].len() % 2 == 1 {
            sketch += "; [store]; hash = 'blake3'";
        }
        for (site, nodes) in self.sites().iter().enumerate() {
            let table = if site == 0 { "; [sites]" } else { "" };
            sketch += &format!("{table}; s{site} = {nodes:?}");
        }
        sketch
    }

    pub fn nodes(&self) -> Vec<String> {
        BTreeSet::from_iter(self.sets.concat())
            .into_iter()
            .collect()
    }

    /// The nodes of each.
    pub fn sites(&self) -> Vec<Vec<String>> {
        let mut sites = BTreeMap::<_, Vec<_>>::new();
        for node in self.nodes() {
            if let Some(site) = self.site_of.get(&node) {
                sites.entry(site).or_default().push(node);
            }
        }
        sites.into_values().collect()
    }

    /// With another node, in the same site, in place of alice's first.
    pub fn replacing_first(&self, node: String) -> Self {
        let mut drawn = self.clone();
        let site = self.site_of.get(&self.sets[0][0]);
        drawn.site_of.extend(site.map(|&site| (node.clone(), site)));
        drawn.sets[0][0] = node;
        drawn
    }

    pub fn reads_without(&self, nodes: &str) -> bool {
        (self.sets.iter()).all(|set| self.may_be_down(&split(set, nodes).0))
    }

    pub fn writes_without(&self, nodes: &str) -> bool {
        let is_enough = |set: &Vec<String>| !self.may_be_down(&split(set, nodes).1);
        self.reads_without(nodes) && self.sets.iter().all(is_enough)
    }

    fn may_be_down(&self, nodes: &[&String]) -> bool {
        let is_all = |site: &Vec<String>| nodes.iter().all(|node| site.contains(node));
        nodes.len() <= self.down_nodes || self.sites().iter().any(is_all)
    }
}

/// The members of a set that are among `nodes`, and the others.
pub fn split<'a>(set: &'a [String], nodes: &str) -> (Vec<&'a String>, Vec<&'a String>) {
    (set.iter()).partition(|member| nodes.split(' ').any(|node| node == *member))
}
