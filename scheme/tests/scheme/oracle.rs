//! Brute-force answers for small topologies, sharing no code with the planner.
//!
//! It lists every observer, every set of users and every rate vector, and uses Hall's counting
//! conditions where the planner uses flows and matchings.

use dmuss_scheme::{Access, Policy, Privacy};
use microlp::{ComparisonOp, OptimizationDirection, Problem};

use crate::common::subsets;

#[derive(Clone)]
pub struct Oracle {
    policy: Policy,
    node_count: usize,
    user_count: usize,
    /// The nodes of each set of users. All sets are bits.
    unions: Vec<u32>,
    /// Each observer's users and nodes; the first is the empty one.
    observers: Vec<(u32, u32)>,
    /// The nodes of every stripe, if those are not just its users' nodes.
    window: Option<u32>,
}

/// Every non-empty subset of `set`.
fn within(set: u32) -> impl Iterator<Item = u32> {
    std::iter::successors(Some(set), move |&subset| Some(subset.checked_sub(1)? & set))
        .take_while(|&subset| subset > 0)
}

impl Oracle {
    pub fn new(access: &Access, policy: Policy) -> Self {
        let (node_count, user_count) = (access.nodes().len(), access.users().len());
        let union = |users: usize| {
            let members = (0..user_count).filter(|user| users >> user & 1 == 1);
            members
                .flat_map(|user| access.set(user))
                .fold(0, |all, node| all | 1 << node)
        };
        let unions: Vec<u32> = (0..1 << user_count).map(union).collect();
        let users = (0..=policy.colluding_users).flat_map(|size| subsets(user_count, size));
        let nodes = subsets(node_count, policy.colluding_nodes).map(|nodes| (0, nodes));
        let observers = users
            .map(|users| (users, unions[users as usize]))
            .chain(nodes)
            .collect();
        Self {
            policy,
            node_count,
            user_count,
            unions,
            observers,
            window: None,
        }
    }

    fn hidden(&self, users: u32, seen: u32) -> usize {
        (self.unions[users as usize] & !seen).count_ones() as usize
    }

    /// The largest ratio over all inequalities of the capacity region.
    pub fn bound(&self, sizes: &[u64]) -> f64 {
        let everyone = (1 << self.user_count) - 1;
        let mut bound: f64 = 0.0;
        for &(members, seen) in &self.observers {
            for users in within(everyone & !members) {
                if self.policy.privacy == Privacy::Perfect || seen == 0 || users.count_ones() == 1 {
                    let total: u64 = (0..self.user_count)
                        .filter(|user| users >> user & 1 == 1)
                        .map(|user| sizes[user])
                        .sum();
                    bound = bound.max(total as f64 / self.hidden(users, seen) as f64);
                }
            }
        }
        bound
    }

    /// The rank of `rows[user]` generic rows per user and `wide` over the `active` users' nodes, on
    /// the unseen columns: the smallest cover, by König's theorem.
    fn rank(&self, rows: &[usize], wide: usize, active: u32, seen: u32, per_node: usize) -> usize {
        let cover = |users: u32| {
            let others: usize = (0..rows.len())
                .filter(|user| users >> user & 1 == 0)
                .map(|user| rows[user])
                .sum();
            others + wide + per_node * self.hidden(users, seen)
        };
        let nodes = self.window.unwrap_or(self.unions[active as usize]);
        within(active)
            .chain([0])
            .map(cover)
            .fold(per_node * (nodes & !seen).count_ones() as usize, usize::min)
    }

    fn allows(&self, rates: &[usize], active: u32, per_node: usize) -> bool {
        let wide = (self.policy.lost_nodes - self.policy.down_nodes) * per_node;
        let parity: Vec<usize> = rates
            .iter()
            .map(|&rate| rate.min(1) * self.policy.down_nodes * per_node)
            .collect();
        let hides = |users: u32, seen: u32| {
            let secret = |user: usize| {
                if users >> user & 1 == 1 {
                    rates[user]
                } else {
                    0
                }
            };
            let rows: Vec<usize> = (0..rates.len())
                .map(|user| parity[user] + secret(user))
                .collect();
            self.rank(&rows, wide, active, seen, per_node)
                - self.rank(&parity, wide, active, seen, per_node)
                == (0..rates.len()).map(secret).sum::<usize>()
        };
        hides(active, 0)
            && self
                .observers
                .iter()
                .all(|&(members, seen)| match self.policy.privacy {
                    Privacy::Perfect => hides(active & !members, seen),
                    _ => (0..rates.len())
                        .all(|user| (active & !members) >> user & 1 == 0 || hides(1 << user, seen)),
                })
    }

    /// The rate vectors of the `active` users that are allowed, and not if any rate is raised.
    fn maximal_rates(&self, active: u32, per_node: usize) -> Vec<Vec<usize>> {
        let least: Vec<usize> = (0..self.user_count)
            .map(|user| (active >> user & 1) as usize)
            .collect();
        let mut level = Vec::from_iter(self.allows(&least, active, per_node).then_some(least));
        let mut maximal = Vec::new();
        while !level.is_empty() {
            let raises = |rates: &[usize]| -> Vec<Vec<usize>> {
                let raise = |user| {
                    (0..rates.len())
                        .map(|other| rates[other] + usize::from(other == user))
                        .collect()
                };
                (0..rates.len())
                    .filter(|&user| rates[user] > 0)
                    .map(raise)
                    .collect()
            };
            let mut next: Vec<Vec<usize>> = level.iter().flat_map(|rates| raises(rates)).collect();
            next.sort();
            next.dedup();
            next.retain(|rates| self.allows(rates, active, per_node));
            level.retain(|rates| {
                raises(rates)
                    .iter()
                    .all(|raised| next.binary_search(raised).is_err())
            });
            maximal.append(&mut level);
            level = next;
        }
        maximal
    }

    /// The nodes and rates of all stripes with `per_node` columns on each node.
    fn stripes(&self, per_node: usize) -> Vec<(u32, Vec<usize>)> {
        (1..1 << self.user_count)
            .flat_map(|active| {
                self.maximal_rates(active, per_node)
                    .into_iter()
                    .map(move |rates| (active, rates))
            })
            .map(|(active, rates)| (self.window.unwrap_or(self.unions[active as usize]), rates))
            .collect()
    }

    /// The least fullest node, and then the least total, over all mixes of all stripes on whole
    /// access sets with `per_node` columns on each node.
    pub fn optimum(&self, sizes: &[u64], per_node: usize) -> (f64, f64) {
        self.best_mix(&self.stripes(per_node), sizes, per_node)
    }

    /// The same over the stripes on every set of nodes that users read, with one column on each.
    pub fn partial_optimum(&self, sizes: &[u64]) -> (f64, f64) {
        let on = |window: u32| {
            let mut narrow = self.clone();
            narrow.window = Some(window);
            narrow.unions.iter_mut().for_each(|nodes| *nodes &= window);
            narrow.stripes(1)
        };
        let read = self.unions[self.unions.len() - 1];
        self.best_mix(&Vec::from_iter(within(read).flat_map(on)), sizes, 1)
    }

    fn best_mix(
        &self,
        stripes: &[(u32, Vec<usize>)],
        sizes: &[u64],
        per_node: usize,
    ) -> (f64, f64) {
        let minimum = |fullest_weight: f64, total_weight: f64, most: f64| {
            let mut problem = Problem::new(OptimizationDirection::Minimize);
            let fullest = problem.add_var(fullest_weight, (0.0, most));
            let cost = |nodes: u32| total_weight * f64::from(nodes.count_ones());
            let amounts: Vec<_> = stripes
                .iter()
                .map(|stripe| problem.add_var(cost(stripe.0), (0.0, f64::INFINITY)))
                .collect();
            for (user, &size) in sizes.iter().enumerate() {
                let terms = amounts
                    .iter()
                    .zip(stripes)
                    .map(|(&amount, stripe)| (amount, stripe.1[user] as f64 / per_node as f64));
                problem.add_constraint(terms, ComparisonOp::Ge, size as f64 / 1e6);
            }
            for node in 0..self.node_count {
                let terms = amounts
                    .iter()
                    .zip(stripes)
                    .map(|(&amount, stripe)| (amount, f64::from(stripe.0 >> node & 1)));
                problem.add_constraint(terms.chain([(fullest, -1.0)]), ComparisonOp::Le, 0.0);
            }
            // Some users have no stripe without nodes of users who are not in it.
            problem.solve().map_or(f64::INFINITY, |outcome| {
                outcome.into_solution().unwrap().objective()
            })
        };
        let fullest = minimum(1.0, 0.0, f64::INFINITY);
        (fullest * 1e6, minimum(0.0, 1.0, fullest + 1e-6) * 1e6)
    }
}
