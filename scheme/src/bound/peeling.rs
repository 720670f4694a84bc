//! Looks for a small set of nodes that confines many bytes, where there are too many sets to try.
//!
//! It starts with all nodes and takes away, one at a time, the node that matters least.

use super::{Search, Watch};
use crate::outage::Outage;

/// How much a user counts for a node that it could do without, beside one that it could not.
const SPARE_WEIGHT: f64 = 0.25;

impl Search<'_> {
    /// `nodes` are all that `users` read and the observer does not see. Returns the steps taken.
    pub(super) fn peel(&mut self, watch: &Watch, users: &[usize], nodes: &[usize]) -> u64 {
        let access = &self.region.access;
        let down = Outage::down(access, &self.region.policy);
        // Nearly all bytes on nearly all nodes is a set that peeling can miss when sites go down.
        self.offer(&watch.observer, users.to_vec(), down.fewest_left(nodes));

        let mut peeling = Peeling {
            down,
            inside: vec![false; access.nodes().len()],
            weights: vec![0.0; access.nodes().len()],
            outside: vec![Some(Vec::new()); self.sizes.len()],
            steps: 0,
        };
        nodes.iter().for_each(|&node| peeling.inside[node] = true);
        let mut readers = vec![Vec::new(); access.nodes().len()];
        let (mut bytes, mut left) = (0.0, nodes.to_vec());
        for &user in users {
            bytes += self.sizes[user] as f64;
            peeling.weigh(user, access.set(user), self.sizes[user] as f64);
            access
                .set(user)
                .iter()
                .for_each(|&node| readers[node].push(user));
        }
        let (mut best, mut best_left) = (self.bounds.fault_bytes(), None);
        while left.len() > 1 {
            let weight = |index: &usize| peeling.weights[left[*index]];
            let lightest = (0..left.len()).min_by(|a, b| weight(a).total_cmp(&weight(b)));
            let node = left.remove(lightest.unwrap_or(0));
            peeling.steps += left.len() as u64 / 4;
            let readers = std::mem::take(&mut readers[node]);
            let size = |user: usize| self.sizes[user] as f64;
            for &user in &readers {
                peeling.weigh(user, access.set(user), -size(user));
            }
            peeling.inside[node] = false;
            for user in readers {
                if let Some(mut outside) = peeling.outside[user].take() {
                    outside.push(node);
                    match down.allows(&outside) {
                        true => peeling.outside[user] = Some(outside),
                        false => bytes -= size(user),
                    }
                    peeling.weigh(user, access.set(user), size(user));
                }
            }
            if bytes > best * left.len() as f64 {
                (best, best_left) = (bytes / left.len() as f64, Some(left.clone()));
            }
        }
        if let Some(left) = best_left {
            let is_confined = |&user: &usize| {
                let mut outside = access.set(user).to_vec();
                outside.retain(|&node| watch.hides(node) && left.binary_search(&node).is_err());
                down.allows(&outside)
            };
            let confined = users.iter().copied().filter(is_confined).collect();
            self.offer(&watch.observer, confined, left);
        }
        peeling.steps
    }
}

struct Peeling<'a> {
    down: Outage<'a>,
    inside: Vec<bool>,
    /// For each node, about the bytes that would no longer be confined without it.
    weights: Vec<f64>,
    /// For each user that is still confined, its nodes that have been taken away.
    outside: Vec<Option<Vec<usize>>>,
    steps: u64,
}

impl Peeling<'_> {
    /// Adds the `bytes` of a confined user to the weights of its nodes.
    fn weigh(&mut self, user: usize, set: &[usize], bytes: f64) {
        let Some(outside) = &mut self.outside[user] else {
            return;
        };
        self.steps += set.len() as u64 * if self.down.sites > 0 { 8 } else { 1 };
        for &node in set.iter().filter(|&&node| self.inside[node]) {
            outside.push(node);
            let is_spare = self.down.allows(outside);
            outside.pop();
            self.weights[node] += if is_spare {
                bytes * SPARE_WEIGHT
            } else {
                bytes
            };
        }
    }
}
