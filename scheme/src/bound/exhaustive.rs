//! Tries every set of a few nodes, for the fault bound and for the one that counts redundancy.

use super::{Bound, Search, Watch};
use crate::outage::Outage;
use crate::subsets::members;

/// With more users than this, redundancy is counted on one user's nodes at a time, not on two's.
const FEW_USERS: usize = 16;

/// Nodes on which the users who read no others must keep `bytes` beyond their messages.
struct Redundancy {
    nodes: u32,
    bytes: f64,
}

/// The nodes that one observer does not see, as bits.
struct Hidden<'a> {
    down: Outage<'a>,
    sites: Vec<u32>,
    /// Each protected user's nodes and size.
    users: Vec<(u32, f64)>,
}

impl Search<'_> {
    /// `nodes`, at most 32, are all that `users` read and the observer does not see.
    pub(super) fn try_every_set(&mut self, watch: &Watch, users: &[usize], nodes: &[usize]) {
        let access = &self.region.access;
        let bits = |set: &[usize]| {
            let positions = set.iter().filter_map(|node| nodes.binary_search(node).ok());
            positions.fold(0u32, |all, position| all | 1 << position)
        };
        let sites = access.sites().iter().map(|site| bits(&site.1));
        let hidden = Hidden {
            down: Outage::down(access, &self.region.policy),
            sites: sites.filter(|&site| site != 0).collect(),
            users: (users.iter())
                .map(|&user| (bits(access.set(user)), self.sizes[user] as f64))
                .collect(),
        };
        let those = |is_in: &dyn Fn(u32) -> bool| {
            let chosen = users
                .iter()
                .zip(&hidden.users)
                .filter(|(_, own)| is_in(own.0));
            chosen.map(|(&user, _)| user).collect::<Vec<usize>>()
        };
        let named = |set: u32| {
            members(set.into())
                .map(|position| nodes[position])
                .collect()
        };
        let redundancies = hidden.redundancies();
        let all_bytes: f64 = hidden.users.iter().map(|user| user.1).sum();
        let most_bytes = all_bytes + redundancies.iter().map(|one| one.bytes).sum::<f64>();
        let (mut fault, mut best) = (self.bounds.fault_bytes(), self.bounds.best_bytes());

        for set in 1..1u32 << nodes.len() {
            let size = f64::from(set.count_ones());
            if all_bytes <= fault * size && most_bytes <= best * size {
                continue;
            }
            let is_confined = |own: u32| hidden.may_be_down(own & !set);
            let confined = hidden.users.iter().filter(|user| is_confined(user.0));
            let bytes: f64 = confined.map(|user| user.1).sum();
            if bytes > fault * size {
                self.offer(&watch.observer, those(&is_confined), named(set));
                fault = self.bounds.fault_bytes();
                best = best.max(fault);
            }
            // No redundancy is more than the messages times the nodes or sites that may be down.
            if bytes * (1 + hidden.down.nodes.max(hidden.down.sites)) as f64 <= best * size {
                continue;
            }
            let (mut taken, mut total_bytes) = (0, bytes);
            for one in redundancies.iter().filter(|one| one.nodes & !set == 0) {
                if one.nodes & taken == 0 {
                    (taken, total_bytes) = (taken | one.nodes, total_bytes + one.bytes);
                }
            }
            if taken != 0 && total_bytes > best * size {
                best = total_bytes / size;
                self.bounds.sharper = Some(Bound {
                    users: those(&is_confined),
                    observer: watch.observer.clone(),
                    nodes: named(set),
                    redundant_users: those(&|own| own & !taken == 0),
                    total_bytes,
                });
            }
        }
    }
}

impl Hidden<'_> {
    fn site_count(&self, nodes: u32) -> usize {
        let in_sites = self.sites.iter().fold(0, |all, site| all | site);
        match nodes & !in_sites {
            0 => self.sites.iter().filter(|&site| site & nodes != 0).count(),
            _ => usize::MAX,
        }
    }

    fn may_be_down(&self, nodes: u32) -> bool {
        nodes.count_ones() as usize <= self.down.nodes
            || self.down.sites > 0 && self.site_count(nodes) <= self.down.sites
    }

    /// The largest first.
    fn redundancies(&self) -> Vec<Redundancy> {
        let sets = || self.users.iter().map(|user| user.0);
        let mut unions: Vec<u32> = match self.users.len() <= FEW_USERS {
            true => sets()
                .flat_map(|one| sets().map(move |other| one | other))
                .collect(),
            false => sets().collect(),
        };
        unions.sort_unstable();
        unions.dedup();
        let redundancy = |nodes: u32| {
            let inside = self.users.iter().filter(|user| user.0 & !nodes == 0);
            let share = |all: usize, down: usize| match all.saturating_sub(down) {
                0 => 0.0,
                _ if all == usize::MAX => 0.0,
                left => down as f64 / left as f64,
            };
            let by_nodes = share(nodes.count_ones() as usize, self.down.nodes);
            let share = by_nodes.max(share(self.site_count(nodes), self.down.sites));
            let bytes = share * inside.map(|user| user.1).sum::<f64>();
            (bytes > 0.0).then_some(Redundancy { nodes, bytes })
        };
        let mut all: Vec<Redundancy> = unions.into_iter().filter_map(redundancy).collect();
        all.sort_by(|a, b| b.bytes.total_cmp(&a.bytes));
        all
    }
}
