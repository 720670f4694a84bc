//! A stripe under construction, whose rates are raised only while a code for them should exist.
//!
//! This predicts the check and never replaces it: a wrong prediction costs storage, not privacy.

use std::cmp::Reverse;

use super::Planner;
use super::matching::Matching;
use super::window::Window;
use crate::construction::Shape;
use crate::observer::distinct_views;
use crate::subsets::{members, size};
use crate::{Policy, Privacy};

/// Some users on a window of nodes. Users and nodes are known here by their positions.
pub(super) struct Fit {
    pub users: Vec<usize>,
    pub nodes: Vec<usize>,
    pub window: Window,
    /// Each user's nodes; then one more entry, for the stripe-wide parity.
    pub supports: Vec<u128>,
    /// The most that each user could get, leaving the others aside.
    pub caps: Vec<usize>,
    pub rates: Vec<usize>,
    /// The matchings updated or built so far, as a measure of effort.
    pub steps: u64,
    per_node: usize,
    policy: Policy,
    /// The sites that may go down.
    sites: Vec<u128>,
    /// What each observer sees.
    views: Vec<u128>,
    /// For each user, what those from whom it is protected see of its nodes.
    sights: Vec<Vec<u128>>,
    /// Whether the stripe-wide parity lies on the whole window, even where no user of it reads.
    borrows: bool,
    column_count: usize,
    /// The rows of all users so far, with their own parity.
    row_count: usize,
    own_rows: Vec<usize>,
    wide_rows: usize,
    /// Each must hold the rows of all users that it does not see entirely.
    joint: Vec<Matching>,
    /// What the observers of `pairwise` do not see, if parity can make that matter.
    pairwise: Vec<u128>,
    /// These two only save allocations.
    hidden: Vec<(usize, u128)>,
    scratch: Matching,
}

impl Fit {
    /// `nodes` are in increasing order, and few enough for a [`Window`].
    pub fn new(
        planner: &Planner,
        users: Vec<usize>,
        nodes: Vec<usize>,
        per_node: usize,
    ) -> Option<Self> {
        let (access, policy) = (planner.access(), *planner.policy());
        let bits = |set: &[usize]| {
            let positions = set.iter().filter_map(|node| nodes.binary_search(node).ok());
            positions.fold(0u128, |all, position| all | 1 << position)
        };
        let supports = users.iter().map(|&user| bits(access.set(user)));
        let supports: Vec<u128> = supports.chain([0]).collect();
        let views = distinct_views(access, &policy, &nodes, &users).ok()?;
        let sights = |(user, &support): (&usize, &u128)| {
            let sights = views
                .iter()
                .map(|view| (view, view.visible.low_bits() & support));
            sights
                .filter(|(view, sight)| *sight != 0 && !view.observer.users().contains(user))
                .map(|(_, sight)| sight)
                .collect()
        };
        let failing = access.sites().iter().filter(|_| policy.down_sites > 0);
        let mut fit = Self {
            window: Window::uniform(bits(&nodes), per_node),
            caps: vec![0; users.len()],
            rates: vec![0; users.len()],
            own_rows: vec![0; users.len()],
            steps: (views.len() * (16 + users.len() / 16)) as u64,
            sites: failing
                .map(|site| bits(&site.1))
                .filter(|&site| site != 0)
                .collect(),
            sights: users.iter().zip(&supports).map(sights).collect(),
            views: views.iter().map(|view| view.visible.low_bits()).collect(),
            users,
            nodes,
            supports,
            per_node,
            policy,
            borrows: false,
            column_count: 0,
            row_count: 0,
            wide_rows: 0,
            joint: Vec::new(),
            pairwise: Vec::new(),
            hidden: Vec::new(),
            scratch: Matching::default(),
        };
        let steps = fit.steps;
        fit.widen();
        fit.steps = steps;
        Some(fit)
    }

    /// All columns on all nodes.
    pub fn whole(&self) -> Window {
        let nodes = (0..self.nodes.len()).fold(0, |all, position| all | 1 << position);
        Window::uniform(nodes, self.per_node)
    }

    /// Makes every user's stripe take its whole access set. All rates must be zero.
    pub fn widen(&mut self) {
        self.narrow(self.whole(), self.whole());
        self.borrows = false;
        self.prepare();
    }

    /// Moves to `window`, with only as much parity as every window that includes `floor` needs.
    /// Returns whether that is all that `window` needs. All rates must be zero, and none may be
    /// raised before [`Fit::prepare`].
    pub fn narrow(&mut self, window: Window, floor: Window) -> bool {
        let Policy {
            down_nodes,
            lost_nodes,
            ..
        } = self.policy;
        (self.window, self.borrows, self.wide_rows) = (window, true, 0);
        self.column_count = window.count(u128::MAX);
        let (mut is_exact, has_parity) = (true, lost_nodes > 0 || !self.sites.is_empty());
        for user in 0..self.users.len() {
            let (support, sights) = (self.supports[user], &self.sights[user]);
            let unseen = sights
                .iter()
                .map(|&sight| window.count(support & !sight))
                .min();
            self.caps[user] = unseen.unwrap_or_else(|| window.count(support));
            self.steps += 1 + sights.len() as u64 / 4;
            if !has_parity {
                continue;
            }
            let exact = self.most_down(window, support);
            let least = down_nodes.max(usize::from(!self.sites.is_empty()).min(exact));
            let rows = least.max(self.most_down(floor, support));
            self.own_rows[user] = rows;
            self.caps[user] = self.caps[user].saturating_sub(rows);
            if self.caps[user] > 0 {
                is_exact &= rows == exact;
                if window.count_fullest(support, lost_nodes) > exact {
                    let wide_rows = window.count_fullest(u128::MAX, lost_nodes) - exact;
                    self.wide_rows = self.wide_rows.max(wide_rows);
                }
            }
        }
        is_exact
    }

    /// The most columns on `nodes` that can be down at once.
    fn most_down(&self, window: Window, nodes: u128) -> usize {
        let counts = self.sites.iter().map(|site| window.count(site & nodes));
        let by_site = match self.policy.down_sites {
            0 | 1 => counts.max().unwrap_or(0),
            down_sites => {
                let mut counts: Vec<usize> = counts.collect();
                counts.sort_unstable();
                counts.iter().rev().take(down_sites).sum()
            }
        };
        by_site.max(window.count_fullest(nodes, self.policy.down_nodes))
    }

    /// Starts an empty matching for what each observer misses of the window.
    pub fn prepare(&mut self) {
        let all = self.window.nodes();
        let hidden = &mut self.hidden;
        hidden.clear();
        let seeing = self.views.iter().filter(|&view| view & all != 0);
        hidden.extend(seeing.map(|view| (size(all & !view), all & !view)));
        hidden.sort_unstable();
        hidden.dedup();
        self.steps += 2 * self.views.len() as u64;
        if self.policy.privacy == Privacy::Pairwise {
            self.pairwise = hidden.drain(..).map(|(_, nodes)| nodes).collect();
            if self.policy.lost_nodes == 0 && self.sites.is_empty() {
                self.pairwise.clear();
            }
        }
        // Rows that fit where one observer is blind fit the whole window, beside those of one user that it sees.
        let sees_one_at_most = |&(_, hidden): &(usize, u128)| {
            let users = self.caps.iter().zip(&self.supports);
            let mut seen = users.filter(|&(&cap, support)| cap > 0 && support & hidden == 0);
            seen.nth(1).is_none()
        };
        if self.wide_rows > 0 || !hidden.first().is_some_and(sees_one_at_most) {
            hidden.push((0, all));
        }
        self.joint.resize_with(hidden.len(), Matching::default);
        for (matching, &(_, hidden)) in self.joint.iter_mut().zip(&*hidden) {
            matching.reset(hidden, &self.window);
        }
    }

    /// Speeds up [`Fit::narrow`]: a sight within another limits no rate in any window.
    pub fn forget_narrow_sights(&mut self) {
        for sights in &mut self.sights {
            sights.sort_unstable_by_key(|sight| Reverse(sight.count_ones()));
            for sight in std::mem::take(sights) {
                if sights.iter().all(|wider| sight & !wider != 0) {
                    sights.push(sight);
                }
            }
        }
    }

    /// The fewest columns of a stripe in this window, or a narrower one, that carry no message.
    pub fn least_overhead(&self) -> usize {
        let users = (0..self.users.len()).filter(|&user| self.caps[user] > 0);
        let parity = users.map(|user| self.own_rows[user]).min().unwrap_or(0);
        let random = match self.policy.privacy {
            Privacy::Perfect => self.policy.colluding_nodes,
            Privacy::Pairwise | Privacy::Cipher => 0,
        };
        parity.max(self.policy.lost_nodes).saturating_add(random)
    }

    /// Raises the rate of `user` by one, unless that is sure to break a condition.
    pub fn raise(&mut self, user: usize) -> bool {
        if self.rates[user] == self.caps[user] {
            return false;
        }
        let (rows, support) = (self.rows_of_next(user), self.supports[user]);
        self.row_count += rows;
        let refusal = self.joint.iter_mut().position(|matching| {
            let protected = support & matching.hidden != 0;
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

    /// Undoes every [`Fit::raise`] of one user.
    pub fn dismiss(&mut self, user: usize) {
        if let rate @ 1.. = std::mem::take(&mut self.rates[user]) {
            self.withdraw(user, rate + self.own_rows[user], self.joint.len());
        }
    }

    pub fn clear(&mut self) {
        (0..self.users.len()).for_each(|user| self.dismiss(user));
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
        self.row_count -= rows;
        let support = self.supports[user];
        for matching in &mut self.joint[..matching_count] {
            if support & matching.hidden != 0 {
                matching.remove(user, rows);
            }
        }
    }

    /// The most message rows that could still be added.
    pub fn room(&self) -> usize {
        self.column_count
            .saturating_sub(self.row_count + self.wide_rows)
    }

    fn active(&self) -> impl Iterator<Item = usize> {
        (0..self.users.len()).filter(|&user| self.rates[user] > 0)
    }

    /// The columns that the stripe takes.
    pub fn occupied(&self) -> Window {
        let read = self.active().fold(0, |all, user| all | self.supports[user]);
        match self.borrows && self.wide_rows > 0 {
            true => self.window,
            false => self.window.cut(!read, 0),
        }
    }

    /// Tests the conditions that [`Fit::raise`] leaves out because they depend on the whole stripe.
    pub fn holds(&mut self) -> bool {
        if self.wide_rows == 0 && self.pairwise.is_empty() {
            return true;
        }
        let occupied = self.occupied();
        let has_room = |matching: &Matching| {
            let rows = matching.row_count() + self.wide_rows;
            matching.row_count() == 0 || rows <= occupied.count(matching.hidden)
        };
        if self.wide_rows > 0 && !self.joint.iter().all(has_room) {
            return false;
        }
        self.supports[self.users.len()] = occupied.nodes();
        let active: Vec<usize> = self.active().collect();
        let exposing =
            (0..self.pairwise.len()).find(|&index| !self.hides_each(self.pairwise[index], &active));
        self.steps +=
            (exposing.map_or(self.pairwise.len(), |index| index + 1) * active.len() * 4) as u64;
        exposing
            .inspect(|&index| self.pairwise.swap(index, 0))
            .is_none()
    }

    /// Whether each user's message rows, on their own, are independent of all parity on `hidden`.
    fn hides_each(&mut self, hidden: u128, active: &[usize]) -> bool {
        let matching = &mut self.scratch;
        matching.reset(hidden, &self.window);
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
                    matching.remove(user, self.rates[user]);
                }
                fits
            })
    }

    pub fn shape(&self) -> Shape {
        self.shape_of(&self.rates, self.occupied())
    }

    /// The shape that it had with these `rates` and [`Fit::occupied`] columns.
    pub fn shape_of(&self, rates: &[usize], occupied: Window) -> Shape {
        let mut rates = Vec::from_iter(self.users.iter().copied().zip(rates.iter().copied()));
        rates.retain(|&(_, rate)| rate > 0);
        rates.sort_unstable();
        let columns = members(occupied.nodes())
            .flat_map(|position| std::iter::repeat_n(self.nodes[position], occupied.at(position)));
        Shape::new(columns.collect(), rates)
    }
}
