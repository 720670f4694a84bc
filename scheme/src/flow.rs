//! Spreads users' bytes over their nodes by maximum flow, in exact integers.

use crate::Access;

/// A flow from users to their nodes in which no node carries more than `capacity`.
///
/// Closing a node displaces only the flow through it, which makes it affordable to try every
/// observer in turn.
#[derive(Clone)]
pub(crate) struct Flow<'a> {
    access: &'a Access,
    capacity: u128,
    load: Vec<u128>,
    /// For each node, the users that send to it and how much, most first so that searches find
    /// wide paths.
    carried: Vec<Vec<(usize, u128)>>,
    unrouted: Vec<u128>,
    waiting: Vec<usize>,
    closed: Vec<bool>,
    /// The search that last reached each node, and the user it came through.
    reached: Vec<(u64, usize)>,
    /// The search that last reached each user, and the node it came through.
    expanded: Vec<(u64, usize)>,
    search: u64,
}

impl<'a> Flow<'a> {
    pub fn new(access: &'a Access, capacity: u128, supplies: Vec<u128>) -> Self {
        let (node_count, user_count) = (access.nodes().len(), access.users().len());
        Self {
            access,
            capacity,
            load: vec![0; node_count],
            carried: vec![Vec::new(); node_count],
            unrouted: supplies,
            waiting: (0..user_count).collect(),
            closed: vec![false; node_count],
            reached: vec![(0, 0); node_count],
            expanded: vec![(0, 0); user_count],
            search: 0,
        }
    }

    /// Forgets what `user` has yet to send: everything, once all its nodes are closed.
    pub fn excuse(&mut self, user: usize) {
        self.unrouted[user] = 0;
    }

    pub fn close(&mut self, node: usize) {
        self.closed[node] = true;
        self.load[node] = 0;
        for (user, amount) in std::mem::take(&mut self.carried[node]) {
            self.unrouted[user] += amount;
            self.waiting.push(user);
        }
    }

    /// Routes all that it can. If that is not everything, returns the users on the source's side
    /// of a minimum cut, and the number of their open nodes, which are all full. The flow is
    /// then of no further use.
    pub fn route(&mut self) -> Result<(), (Vec<usize>, usize)> {
        let mut stuck = Vec::new();
        let mut full_count = 0;
        let mut queue = Vec::new();
        while let Some(user) = self.waiting.pop() {
            while self.unrouted[user] > 0 {
                if let Some(node) = self.find_room(user, &mut queue) {
                    self.augment(user, node);
                    continue;
                }
                // No later path can pass through these nodes either.
                for &node in queue.iter().flat_map(|&user| self.access.set(user)) {
                    if !std::mem::replace(&mut self.closed[node], true) {
                        full_count += 1;
                    }
                }
                stuck.append(&mut queue);
                break;
            }
        }
        stuck.sort_unstable();
        stuck.dedup();
        if stuck.is_empty() {
            Ok(())
        } else {
            Err((stuck, full_count))
        }
    }

    /// Breadth-first search for a node with room. Leaves the users it reached in `queue`.
    fn find_room(&mut self, start: usize, queue: &mut Vec<usize>) -> Option<usize> {
        self.search += 1;
        self.expanded[start].0 = self.search;
        queue.clear();
        queue.push(start);
        let mut nodes = Vec::new();
        let (mut next_user, mut next_node) = (0, 0);
        loop {
            while let Some(&user) = queue.get(next_user) {
                next_user += 1;
                for &node in self.access.set(user) {
                    if !self.closed[node] && self.reached[node].0 != self.search {
                        self.reached[node] = (self.search, user);
                        if self.load[node] < self.capacity {
                            return Some(node);
                        }
                        nodes.push(node);
                    }
                }
            }
            let node = *nodes.get(next_node)?;
            next_node += 1;
            for &(user, _) in &self.carried[node] {
                if self.expanded[user].0 != self.search {
                    self.expanded[user] = (self.search, node);
                    queue.push(user);
                }
            }
        }
    }

    /// Sends as much as fits along the path that the last search found from `start` to `end`.
    fn augment(&mut self, start: usize, end: usize) {
        let mut amount = self.unrouted[start].min(self.capacity - self.load[end]);
        let mut user = self.reached[end].1;
        while user != start {
            let from = self.expanded[user].1;
            amount = amount.min(*self.edge(user, from));
            user = self.reached[from].1;
        }
        self.unrouted[start] -= amount;
        self.load[end] += amount;
        let mut to = end;
        loop {
            let user = self.reached[to].1;
            *self.edge(user, to) += amount;
            self.carried[to].sort_by_key(|edge| std::cmp::Reverse(edge.1));
            if user == start {
                return;
            }
            to = self.expanded[user].1;
            *self.edge(user, to) -= amount;
            self.carried[to].retain(|edge| edge.1 > 0);
        }
    }

    fn edge(&mut self, user: usize, node: usize) -> &mut u128 {
        let edges = &mut self.carried[node];
        let index = edges
            .iter()
            .position(|edge| edge.0 == user)
            .unwrap_or_else(|| {
                edges.push((user, 0));
                edges.len() - 1
            });
        &mut edges[index].1
    }
}
