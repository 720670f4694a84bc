//! The capacity region: which rates any scheme at all can reach, parity aside.

use std::ops::ControlFlow;

use crate::flow::Flow;
use crate::limits::MAX_JOINT_NODES;
use crate::observer::{
    TooManyCoalitions, View, count_coalitions, count_site_coalitions, distinct_views,
    for_each_observer,
};
use crate::outage::Outage;
use crate::{Access, Observer, Policy, Privacy};

/// One face of the capacity region: the rates of `users` sum to at most `limit`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inequality {
    /// The users on the left side, in increasing order.
    pub users: Vec<usize>,
    /// Whose nodes do not count. `None` if the limit is just the users' number of nodes.
    pub observer: Option<Observer>,
    /// The number of the users' nodes that the observer does not see.
    pub limit: usize,
}

impl Inequality {
    /// The left side for these sizes or rates, one per user of the topology.
    pub fn total(&self, sizes: &[u64]) -> u128 {
        self.users.iter().map(|&user| u128::from(sizes[user])).sum()
    }

    /// The bytes that it forces onto some node.
    pub fn bound_bytes(&self, sizes: &[u64]) -> f64 {
        self.total(sizes) as f64 / self.limit as f64
    }

    fn is_tighter_than(&self, other: &Self, sizes: &[u64]) -> bool {
        self.total(sizes) * other.limit as u128 > other.total(sizes) * self.limit as u128
    }
}

/// The capacity region of a topology under a policy's privacy. Parity plays no part in it.
#[derive(Clone, Debug)]
pub struct Region {
    pub(crate) access: Access,
    pub(crate) policy: Policy,
    single: Vec<Inequality>,
    /// For each user, the observer and the fewest nodes that it and an outage leave of the set.
    pub(crate) bottlenecks: Vec<(Option<Observer>, Vec<usize>)>,
}

impl Region {
    /// Fails only if the policy names too many coalitions.
    pub fn new(access: Access, policy: Policy) -> Result<Self, TooManyCoalitions> {
        let (users, policy) = (0..access.users().len(), policy.for_codes());
        let largest_set = users
            .clone()
            .map(|user| access.set(user).len())
            .max()
            .unwrap_or(0);
        let stripe_nodes = access.nodes().len().min(MAX_JOINT_NODES).max(largest_set);
        count_coalitions(&policy, users.len(), stripe_nodes)?;
        count_site_coalitions(&access, &policy)?;
        if policy.privacy == Privacy::Perfect {
            // The bound tries every coalition of nodes, not only those within one stripe.
            count_coalitions(&policy, 0, access.nodes().len())?;
        }
        let down = Outage::down(&access, &policy);
        let (mut single, mut bottlenecks) = (Vec::new(), Vec::new());
        for user in users {
            let set = access.set(user);
            let views = distinct_views(&access, &policy, set, &[user])?;
            let worst = views.iter().rev().max_by_key(|view| view.visible.len());
            single.push(Inequality {
                users: vec![user],
                limit: set.len() - worst.map_or(0, |view| view.visible.len()),
                observer: worst.map(|view| view.observer.clone()),
            });
            let bottleneck = |view: &View| {
                let hidden = (0..set.len()).filter(|&position| !view.visible.contains(position));
                let hidden: Vec<usize> = hidden.map(|position| set[position]).collect();
                (Some(view.observer.clone()), down.fewest_left(&hidden))
            };
            // Unless sites go down, whoever sees most leaves least.
            let others = views
                .iter()
                .take(if down.sites > 0 { usize::MAX } else { 0 });
            let narrowest = (worst.into_iter().chain(others).map(bottleneck))
                .min_by_key(|(_, nodes)| nodes.len());
            bottlenecks.push(narrowest.unwrap_or_else(|| (None, down.fewest_left(set))));
        }
        Ok(Self {
            access,
            policy,
            single,
            bottlenecks,
        })
    }

    /// The largest rate of `user` alone, and the observer who limits it.
    pub fn single(&self, user: usize) -> &Inequality {
        &self.single[user]
    }

    /// The inequality with the largest ratio of total size to limit, or `None` if all sizes are
    /// zero. That ratio is a lower bound on the fullest node; rates lie in the region exactly if it
    /// is at most one.
    ///
    /// # Panics
    ///
    /// Unless there is one size per user.
    pub fn tightest(&self, sizes: &[u64]) -> Option<Inequality> {
        self.tightest_among(sizes, usize::MAX)
    }

    /// The same among the inequalities of single users, and those of the first so many observers.
    pub(crate) fn tightest_among(&self, sizes: &[u64], mut observers: usize) -> Option<Inequality> {
        assert_eq!(
            sizes.len(),
            self.single.len(),
            "there must be one size per user"
        );
        let best = self
            .single
            .iter()
            .filter(|single| single.total(sizes) > 0)
            .reduce(|best, next| {
                if next.is_tighter_than(best, sizes) {
                    next
                } else {
                    best
                }
            })?;
        if best.limit == 0 || sizes.iter().filter(|&&size| size > 0).count() == 1 {
            return Some(best.clone());
        }
        let mut search = Search::new(&self.access, sizes, best.clone());
        if self.policy.privacy == Privacy::Perfect {
            let _ = for_each_observer::<()>(&self.access, &self.policy, |observer| {
                search.tighten(observer);
                observers -= 1;
                if observers == 0 {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
        }
        Some(search.best)
    }
}

/// Dinkelbach's method: while the sizes do not fit under the best ratio so far, the minimum cut
/// is an inequality with a larger one.
struct Search<'a> {
    access: &'a Access,
    sizes: &'a [u64],
    best: Inequality,
    /// The sizes routed under the best ratio with no observer, from which every observer starts.
    /// Handing one flow on from observer to observer would splinter it and slow every search.
    flow: Flow<'a>,
}

impl<'a> Search<'a> {
    fn new(access: &'a Access, sizes: &'a [u64], best: Inequality) -> Self {
        // Everything is scaled by the ratio's denominator, to stay whole.
        let supplies = sizes
            .iter()
            .map(|&size| u128::from(size) * best.limit as u128);
        let mut flow = Flow::new(access, best.total(sizes), supplies.collect());
        match flow.route() {
            Ok(()) => Self {
                access,
                sizes,
                best,
                flow,
            },
            Err((users, limit)) => Self::new(
                access,
                sizes,
                Inequality {
                    users,
                    observer: None,
                    limit,
                },
            ),
        }
    }

    fn tighten(&mut self, observer: Observer) {
        let seen = observer.nodes(self.access);
        loop {
            let mut flow = self.flow.clone();
            seen.iter().for_each(|&node| flow.close(node));
            observer.users().iter().for_each(|&user| flow.excuse(user));
            let Err((users, limit)) = flow.route() else {
                return;
            };
            let observer = Some(observer.clone());
            *self = Self::new(
                self.access,
                self.sizes,
                Inequality {
                    users,
                    observer,
                    limit,
                },
            );
        }
    }
}
