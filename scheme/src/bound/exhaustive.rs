//! Tries every set of a few nodes, for the fault bound and for the one that counts redundancy.

use super::{Bound, Search, Watch};
use crate::outage::Outage;
use crate::subsets::members;

/// With more users than this, redundancy is counted on one user's nodes at a time, not on two's.
const FEW_USERS: usize = 16;

/// The most sets of nodes on which redundancy is counted, for one observer.
const MOST_REDUNDANCIES: usize = 256;

/// Nodes on which the users who read at most `beyond` others must keep `bytes` more than their
/// messages.
struct Redundancy {
    nodes: u32,
    beyond: usize,
    bytes: f64,
}

impl Redundancy {
    fn concerns(&self, own: u32) -> bool {
        (own & !self.nodes).count_ones() as usize <= self.beyond
    }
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

        let unseen = access.nodes().len() - watch.seen.len();
        let most_per_byte = (1 + hidden.down.nodes.max(hidden.down.sites)) as f64;

        for set in 1..1u32 << nodes.len() {
            let size = f64::from(set.count_ones());
            if all_bytes <= fault * size && most_bytes <= best * size {
                continue;
            }
            let may_be_lost = unseen - size as usize <= self.region.policy.lost_nodes;
            let is_confined = |own: u32| may_be_lost || hidden.may_be_down(own & !set);
            let confined = hidden.users.iter().filter(|user| is_confined(user.0));
            let bytes: f64 = confined.map(|user| user.1).sum();
            if bytes > fault * size {
                self.offer(&watch.observer, those(&is_confined), named(set));
                fault = self.bounds.fault_bytes();
                best = best.max(fault);
            }
            if bytes * most_per_byte <= best * size {
                continue;
            }
            let inside = || {
                let mut taken = !set;
                redundancies.iter().filter(move |one| {
                    let is_free = one.nodes & taken == 0;
                    taken |= if is_free { one.nodes } else { 0 };
                    is_free
                })
            };
            let total_bytes = bytes + inside().map(|one| one.bytes).sum::<f64>();
            if total_bytes > bytes && total_bytes > best * size {
                best = total_bytes / size;
                self.bounds.sharper = Some(Bound {
                    users: those(&is_confined),
                    observer: watch.observer.clone(),
                    nodes: named(set),
                    redundant_users: those(&|own| inside().any(|one| one.concerns(own))),
                    total_bytes,
                });
            }
        }
    }
}

impl Hidden<'_> {
    /// `None` if one of the nodes is in no site.
    fn site_count(&self, nodes: u32) -> Option<usize> {
        let in_sites = self.sites.iter().fold(0, |all, site| all | site);
        (nodes & !in_sites == 0)
            .then(|| self.sites.iter().filter(|&site| site & nodes != 0).count())
    }

    fn may_be_down(&self, nodes: u32) -> bool {
        nodes.count_ones() as usize <= self.down.nodes
            || self.down.sites > 0
                && self
                    .site_count(nodes)
                    .is_some_and(|count| count <= self.down.sites)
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
        let mut all = Vec::new();
        // With some of a user's nodes down, the others must still spare the rest of an outage.
        for beyond in 0..self.down.nodes.max(1) {
            unions.sort_unstable();
            unions.dedup();
            unions.truncate(MOST_REDUNDANCIES.saturating_sub(all.len()));
            all.extend(
                unions
                    .iter()
                    .filter_map(|&nodes| self.redundancy(nodes, beyond)),
            );
            let smaller =
                |&nodes: &u32| members(nodes.into()).map(move |node| nodes & !(1 << node));
            unions = unions.iter().flat_map(smaller).collect();
            if unions.is_empty() {
                break;
            }
        }
        all.sort_by(|a, b| b.bytes.total_cmp(&a.bytes));
        all
    }

    fn redundancy(&self, nodes: u32, beyond: usize) -> Option<Redundancy> {
        let share = |all: usize, down: usize| match all.saturating_sub(down) {
            0 => 0.0,
            left => down as f64 / left as f64,
        };
        let by_nodes = share(nodes.count_ones() as usize, self.down.nodes - beyond);
        let sites = self.site_count(nodes).filter(|_| beyond == 0);
        let by_sites = sites.map_or(0.0, |sites| share(sites, self.down.sites));
        let mut redundancy = Redundancy {
            nodes,
            beyond,
            bytes: 0.0,
        };
        let concerned = self.users.iter().filter(|user| redundancy.concerns(user.0));
        redundancy.bytes = by_nodes.max(by_sites) * concerned.map(|user| user.1).sum::<f64>();
        (redundancy.bytes > 0.0).then_some(redundancy)
    }
}
