//! What any scheme at all must put on its fullest node, given the policy's faults.
//!
//! Any observer and any set of nodes give a true bound, so a search that misses the best pair
//! only understates it. `docs/scheme.md` has the proofs.

mod exhaustive;
mod peeling;

use std::cmp::Reverse;
use std::ops::ControlFlow;

use crate::observer::for_each_observer;
use crate::outage::Outage;
use crate::{Inequality, Observer, Privacy, Region};

/// The work, in tests of one user against one set of nodes, up to which every set is tried.
const EXHAUSTIVE_STEPS: u64 = 4_000_000;

/// The work, in visits of one user's node, for peeling where that is too much.
const PEELING_STEPS: u64 = 1_500_000;

/// The most observers that are looked at.
const MOST_OBSERVERS: usize = 20_000;

/// Some users' data must fit on a few nodes, since the other nodes are observed or may be missing.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bound {
    /// The users whose messages follow from `nodes` and what the observer sees, in increasing order.
    pub users: Vec<usize>,
    /// Who must learn nothing about those users, if anyone's nodes are left out of account.
    pub observer: Option<Observer>,
    /// The nodes, in increasing order.
    pub nodes: Vec<usize>,
    /// Those of the users whose redundancy must lie on these nodes too. None for the fault bound.
    pub redundant_users: Vec<usize>,
    /// The bytes that these nodes must hold together.
    pub total_bytes: f64,
}

impl Bound {
    /// The bytes that it forces onto one of its nodes.
    pub fn bytes(&self) -> f64 {
        self.total_bytes / self.nodes.len() as f64
    }
}

/// The largest bounds found so far.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bounds {
    pub fault: Option<Bound>,
    /// One that counts redundancy too. At the end it is kept only if it is the larger.
    pub sharper: Option<Bound>,
}

impl Bounds {
    /// `tightest` is the region's inequality for these sizes, if it is at hand.
    pub fn new(region: &Region, sizes: &[u64], tightest: Option<&Inequality>) -> Self {
        let mut search = Search {
            region,
            sizes,
            users: (0..sizes.len()).filter(|&user| sizes[user] > 0).collect(),
            bounds: Self::default(),
        };
        if !search.users.is_empty() {
            search.run(tightest);
        }
        let Self { fault, sharper } = search.bounds;
        Self {
            sharper: sharper.filter(|sharper| sharper.bytes() > bytes(&fault) * (1.0 + 1e-9)),
            fault,
        }
    }

    pub fn fault_bytes(&self) -> f64 {
        bytes(&self.fault)
    }

    pub fn best_bytes(&self) -> f64 {
        self.fault_bytes().max(bytes(&self.sharper))
    }
}

fn bytes(bound: &Option<Bound>) -> f64 {
    bound.as_ref().map_or(0.0, Bound::bytes)
}

/// An observer, or nobody, and the nodes that it sees in increasing order.
struct Watch {
    observer: Option<Observer>,
    seen: Vec<usize>,
}

impl Watch {
    fn hides(&self, node: usize) -> bool {
        self.seen.binary_search(&node).is_err()
    }
}

struct Search<'a> {
    region: &'a Region,
    sizes: &'a [u64],
    /// Those with anything to store.
    users: Vec<usize>,
    bounds: Bounds,
}

impl Search<'_> {
    fn run(&mut self, tightest: Option<&Inequality>) {
        let Region { access, policy, .. } = self.region;
        let down = Outage::down(access, policy);
        let alone = |&user: &usize| {
            let (observer, nodes) = &self.region.bottlenecks[user];
            (
                self.sizes[user] as f64 / nodes.len() as f64,
                user,
                observer,
                nodes,
            )
        };
        let singles = self.users.iter().rev().map(alone);
        if let Some((_, user, observer, nodes)) = singles.max_by(|a, b| a.0.total_cmp(&b.0)) {
            self.offer(observer, vec![user], nodes.clone());
        }
        if let Some(Inequality {
            users, observer, ..
        }) = tightest
        {
            let watch = self.watch(observer.clone());
            let nodes = down.fewest_left(&self.hidden_nodes(&watch, users));
            self.offer(observer, users.clone(), nodes);
            if policy.lost_nodes == 0 && down.sites == 0 {
                return;
            }
        }

        let mut watches = vec![self.watch(None)];
        let _ = for_each_observer(access, policy, |observer| {
            watches.push(self.watch(Some(observer)));
            match watches.len() < MOST_OBSERVERS {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        });
        // Whoever sees most is likeliest to set the bound.
        watches[1..].sort_by_key(|watch| Reverse(watch.seen.len()));
        self.try_losses(&watches);
        if policy.privacy == Privacy::Pairwise {
            // An observer must learn nothing of each user alone, which the bottlenecks cover.
            watches.truncate(1);
        }
        let (mut exhaustive_steps, mut peeling_steps) = (EXHAUSTIVE_STEPS, 0);
        for watch in &watches {
            let users = self.protected(watch);
            let nodes = self.hidden_nodes(watch, &users);
            let steps = (users.len() as u64) << nodes.len().min(32);
            if steps <= exhaustive_steps {
                exhaustive_steps -= steps;
                self.try_every_set(watch, &users, &nodes);
            } else {
                peeling_steps += self.peel(watch, &users, &nodes);
            }
            peeling_steps += self.users.len() as u64;
            if peeling_steps > PEELING_STEPS {
                break;
            }
        }
    }

    /// Every message follows from what a loss leaves of the nodes that an observer does not see.
    fn try_losses(&mut self, watches: &[Watch]) {
        let Region { access, policy, .. } = self.region;
        if policy.lost_nodes == policy.down_nodes {
            return;
        }
        let total: f64 = self.sizes.iter().map(|&size| size as f64).sum();
        let mut by_size = self.users.clone();
        by_size.sort_by_key(|&user| Reverse(self.sizes[user]));
        for watch in watches {
            let members = watch.observer.as_ref().map_or(&[][..], Observer::users);
            let largest = by_size.iter().find(|user| !members.contains(user));
            let is_joint = watch.observer.is_none() || policy.privacy == Privacy::Perfect;
            let secret = match is_joint {
                true => {
                    total
                        - members
                            .iter()
                            .map(|&user| self.sizes[user] as f64)
                            .sum::<f64>()
                }
                false => largest.map_or(0.0, |&user| self.sizes[user] as f64),
            };
            let left = (access.nodes().len() - watch.seen.len()).saturating_sub(policy.lost_nodes);
            if secret > self.bounds.fault_bytes() * left as f64 {
                let users = match is_joint {
                    true => self.protected(watch),
                    false => Vec::from_iter(largest.copied()),
                };
                let hidden = (0..access.nodes().len()).filter(|&node| watch.hides(node));
                self.offer(&watch.observer, users, hidden.take(left).collect());
            }
        }
    }

    /// Keeps the fault bound of these users, who are confined to `nodes`, if it is the largest.
    fn offer(&mut self, observer: &Option<Observer>, users: Vec<usize>, nodes: Vec<usize>) {
        let bound = Bound {
            total_bytes: users.iter().map(|&user| self.sizes[user] as f64).sum(),
            observer: observer.clone(),
            users,
            nodes,
            redundant_users: Vec::new(),
        };
        if !bound.nodes.is_empty() && bound.bytes() > self.bounds.fault_bytes() {
            self.bounds.fault = Some(bound);
        }
    }

    fn watch(&self, observer: Option<Observer>) -> Watch {
        let nodes = |observer: &Observer| observer.nodes(&self.region.access);
        Watch {
            seen: observer.as_ref().map_or_else(Vec::new, nodes),
            observer,
        }
    }

    fn protected(&self, watch: &Watch) -> Vec<usize> {
        let members = watch.observer.as_ref().map_or(&[][..], Observer::users);
        let others = self.users.iter().filter(|user| !members.contains(user));
        others.copied().collect()
    }

    /// The nodes that `users` read and the observer does not see, in increasing order.
    fn hidden_nodes(&self, watch: &Watch, users: &[usize]) -> Vec<usize> {
        let access = &self.region.access;
        let mut is_hidden = vec![false; access.nodes().len()];
        let read = users.iter().flat_map(|&user| access.set(user));
        read.for_each(|&node| is_hidden[node] = true);
        watch.seen.iter().for_each(|&node| is_hidden[node] = false);
        (0..is_hidden.len())
            .filter(|&node| is_hidden[node])
            .collect()
    }
}
