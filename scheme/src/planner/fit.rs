//! A stripe under construction, whose rates are raised only while a code for them should exist.
//!
//! This predicts the check and never replaces it: a wrong prediction costs storage, not privacy.

use super::Planner;
use super::matching::Matching;
use crate::Privacy;
use crate::construction::{Shape, wide_parity};
use crate::limits::MAX_JOINT_NODES;
use crate::observer::distinct_views;
use crate::outage::Outage;
use crate::subsets::members;

const _: () = assert!(MAX_JOINT_NODES <= u128::BITS as usize);

/// Some users on a window of nodes. Users and nodes are known here by their positions.
pub(super) struct Fit {
    pub per_node: usize,
    pub users: Vec<usize>,
    pub nodes: Vec<usize>,
    /// Each user's nodes within the window; then one more entry, for the stripe-wide parity.
    pub supports: Vec<u128>,
    /// The most that each user could get, leaving the others aside.
    pub caps: Vec<usize>,
    pub rates: Vec<usize>,
    /// The matchings updated or built so far, as a measure of effort.
    pub steps: u64,
    own_rows: Vec<usize>,
    wide_rows: usize,
    /// Each must hold the rows of all users that it does not see entirely.
    joint: Vec<Matching>,
    /// What the observers of `pairwise` do not see, if parity can make that matter.
    pairwise: Vec<u128>,
}

impl Fit {
    /// `nodes` are in increasing order, and at most [`MAX_JOINT_NODES`].
    pub fn new(
        planner: &Planner,
        users: Vec<usize>,
        nodes: Vec<usize>,
        per_node: usize,
    ) -> Option<Self> {
        let (access, policy) = (planner.access(), planner.policy());
        let window = (0..nodes.len()).fold(0, |all, position| all | 1 << position);
        let support = |&user: &usize| {
            let positions = access
                .set(user)
                .iter()
                .filter_map(|node| nodes.binary_search(node).ok());
            positions.fold(0u128, |all, position| all | 1 << position)
        };
        let supports: Vec<u128> = users.iter().map(support).chain([0]).collect();
        let views = distinct_views(access, policy, &nodes, &users).ok()?;
        let own_nodes = |&support: &u128| members(support).map(|at| nodes[at]).collect::<Vec<_>>();
        let own_nodes: Vec<_> = supports[..users.len()].iter().map(own_nodes).collect();
        let own_rows: Vec<usize> = (own_nodes.iter())
            .map(|own| Outage::down(access, policy).most_columns(own) * per_node)
            .collect();
        let wide_rows = (own_nodes.iter())
            .map(|own| wide_parity(access, policy, &nodes, own) * per_node)
            .fold(0, usize::max);
        let cap = |position: usize| {
            let (user, support) = (&users[position], supports[position]);
            let observers = views
                .iter()
                .filter(|view| !view.observer.users().contains(user));
            let seen = observers
                .map(|view| (view.visible.low_bits() & support).count_ones())
                .max();
            ((support.count_ones() - seen.unwrap_or(0)) as usize * per_node)
                .saturating_sub(own_rows[position])
        };
        let caps = (0..users.len()).map(cap).collect();

        let mut hidden: Vec<u128> = views
            .iter()
            .map(|view| window & !view.visible.low_bits())
            .collect();
        hidden.sort_unstable_by_key(|&hidden| (hidden.count_ones(), hidden));
        hidden.dedup();
        let (joint, pairwise) = match policy.privacy {
            Privacy::Perfect => (hidden, Vec::new()),
            Privacy::Pairwise if policy.lost_nodes > 0 || access.has_failing_sites(policy) => {
                (Vec::new(), hidden)
            }
            Privacy::Pairwise => (Vec::new(), Vec::new()),
        };
        Some(Self {
            per_node,
            rates: vec![0; users.len()],
            steps: (views.len() * (16 + users.len() / 16)) as u64,
            users,
            nodes,
            supports,
            caps,
            own_rows,
            wide_rows,
            joint: joint
                .into_iter()
                .chain([window])
                .map(|hidden| Matching::new(hidden, per_node))
                .collect(),
            pairwise,
        })
    }

    /// Raises the rate of `user` by one, unless that is sure to break a condition.
    pub fn raise(&mut self, user: usize) -> bool {
        if self.rates[user] == self.caps[user] {
            return false;
        }
        let rows = self.rows_of_next(user);
        let refusal = self.joint.iter_mut().position(|matching| {
            let protected = self.supports[user] & matching.hidden != 0;
            protected
                && !(matching.vacancies() >= rows + self.wide_rows
                    && matching.add(user, rows, &self.supports))
        });
        self.steps += refusal.unwrap_or(self.joint.len()) as u64 + 1;
        match refusal {
            None => self.rates[user] += 1,
            Some(refusing) => {
                self.withdraw(user, rows, refusing);
                // The observer that refused one user is the likeliest to refuse the next.
                self.joint.swap(refusing, refusing / 4);
            }
        }
        refusal.is_none()
    }

    /// Undoes one [`Fit::raise`].
    pub fn lower(&mut self, user: usize) {
        self.rates[user] -= 1;
        self.withdraw(user, self.rows_of_next(user), self.joint.len());
    }

    pub fn clear(&mut self) {
        for user in 0..self.users.len() {
            (0..self.rates[user]).for_each(|_| self.lower(user));
        }
    }

    /// A user's parity comes with its first message row.
    fn rows_of_next(&self, user: usize) -> usize {
        1 + if self.rates[user] == 0 {
            self.own_rows[user]
        } else {
            0
        }
    }

    fn withdraw(&mut self, user: usize, rows: usize, matching_count: usize) {
        for matching in &mut self.joint[..matching_count] {
            if self.supports[user] & matching.hidden != 0 {
                matching.remove(user, rows, &self.supports);
            }
        }
    }

    /// The most message rows that could still be added.
    pub fn room(&self) -> usize {
        let rows: usize = self
            .active()
            .map(|user| self.rates[user] + self.own_rows[user])
            .sum();
        (self.nodes.len() * self.per_node).saturating_sub(rows + self.wide_rows)
    }

    fn active(&self) -> impl Iterator<Item = usize> {
        (0..self.users.len()).filter(|&user| self.rates[user] > 0)
    }

    fn occupied(&self) -> u128 {
        self.active().fold(0, |all, user| all | self.supports[user])
    }

    /// Tests the conditions that [`Fit::raise`] leaves out because they depend on the whole stripe.
    pub fn holds(&mut self) -> bool {
        let occupied = self.occupied();
        let has_room = |matching: &Matching| {
            let columns = (matching.hidden & occupied).count_ones() as usize * self.per_node;
            matching.row_count == 0 || matching.row_count + self.wide_rows <= columns
        };
        if self.wide_rows > 0 && !self.joint.iter().all(has_room) {
            return false;
        }
        self.supports[self.users.len()] = occupied;
        let active: Vec<usize> = self.active().collect();
        let exposing = self
            .pairwise
            .iter()
            .position(|&hidden| !self.hides_each(hidden, &active));
        self.steps +=
            (exposing.map_or(self.pairwise.len(), |index| index + 1) * active.len() * 4) as u64;
        exposing
            .inspect(|&index| self.pairwise.swap(index, 0))
            .is_none()
    }

    /// Whether each user's message rows, on their own, are independent of all parity on `hidden`.
    fn hides_each(&self, hidden: u128, active: &[usize]) -> bool {
        let mut matching = Matching::new(hidden, self.per_node);
        let parity = active
            .iter()
            .map(|&user| (user, self.own_rows[user]))
            .chain([(self.users.len(), self.wide_rows)]);
        for (owner, rows) in parity {
            // A parity row that does not fit depends on the others, and does no harm by itself.
            let _ = (0..rows).all(|_| matching.add(owner, 1, &self.supports));
        }
        active
            .iter()
            .filter(|&&user| self.supports[user] & hidden != 0)
            .all(|&user| {
                let fits = matching.add(user, self.rates[user], &self.supports);
                if fits {
                    matching.remove(user, self.rates[user], &self.supports);
                }
                fits
            })
    }

    pub fn shape(&self) -> Shape {
        let mut rates: Vec<(usize, usize)> = self
            .active()
            .map(|user| (self.users[user], self.rates[user]))
            .collect();
        rates.sort_unstable();
        let columns = members(self.occupied())
            .flat_map(|position| std::iter::repeat_n(self.nodes[position], self.per_node));
        Shape::new(columns.collect(), rates)
    }
}
