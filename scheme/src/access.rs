//! Who reads which nodes.

use std::collections::HashSet;

use crate::limits::MAX_COLUMNS;
use crate::sites::Sites;
use crate::watchers::Watchers;

/// The nodes, the users, and each user's access set. Both are numbered in the order given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    nodes: Vec<String>,
    users: Vec<String>,
    sets: Vec<Vec<usize>>,
    reach: Vec<Vec<usize>>,
    pub(crate) watchers: Watchers,
    /// The nodes that may hold no parity of users who do not read them.
    closed: Vec<usize>,
    pub(crate) sites: Sites,
}

impl Access {
    /// Takes the names of the nodes, and each user's name with the numbers of its nodes.
    ///
    /// A user with an empty set can store nothing; see [`Access::with_reach`].
    pub fn new(nodes: Vec<String>, users: Vec<(String, Vec<usize>)>) -> Result<Self, AccessError> {
        let (users, mut sets): (Vec<_>, Vec<_>) = users.into_iter().unzip();
        if let Some(name) = first_repeat(&nodes) {
            return Err(AccessError::DuplicateNode { name });
        }
        if let Some(name) = first_repeat(&users) {
            return Err(AccessError::DuplicateUser { name });
        }
        for (user, set) in users.iter().zip(&mut sets) {
            sort_nodes(user, set, nodes.len())?;
            if let Some(pair) = set.windows(2).find(|pair| pair[0] == pair[1]) {
                return Err(AccessError::RepeatedNode {
                    user: user.clone(),
                    node: nodes[pair[0]].clone(),
                });
            }
            if set.len() > MAX_COLUMNS {
                return Err(AccessError::SetTooLarge {
                    user: user.clone(),
                    node_count: set.len(),
                });
            }
        }
        let watchers = Watchers::new(&sets, nodes.len());
        Ok(Self {
            nodes,
            users,
            reach: sets.clone(),
            sets,
            watchers,
            closed: Vec::new(),
            sites: Sites::default(),
        })
    }

    /// Widens what each user sees as an observer, for a topology change in flight.
    ///
    /// User `k`'s data is still placed on its set, but everyone else's must be private from
    /// `reach[k]`, which includes that set.
    pub fn with_reach(mut self, mut reach: Vec<Vec<usize>>) -> Result<Self, AccessError> {
        if reach.len() != self.users.len() {
            return Err(AccessError::ReachCount {
                given: reach.len(),
                user_count: self.users.len(),
            });
        }
        for ((user, set), seen) in self.users.iter().zip(&self.sets).zip(&mut reach) {
            sort_nodes(user, seen, self.nodes.len())?;
            seen.dedup();
            if let Some(&node) = set.iter().find(|node| seen.binary_search(node).is_err()) {
                return Err(AccessError::ReachTooSmall {
                    user: user.clone(),
                    node: self.nodes[node].clone(),
                });
            }
        }
        self.watchers = Watchers::new(&reach, self.nodes.len());
        self.reach = reach;
        Ok(self)
    }

    /// The same observers, with each user's data placed only on those of its nodes that it `keeps`.
    #[doc(hidden)]
    pub fn placing_only_on(&self, keeps: impl Fn(usize, usize) -> bool) -> Self {
        let mut access = self.clone();
        for (user, set) in access.sets.iter_mut().enumerate() {
            set.retain(|&node| keeps(user, node));
        }
        access
    }

    /// The same, but only nodes that it `keeps` may hold parity of users who do not read them.
    #[doc(hidden)]
    pub fn borrowing_only(mut self, keeps: impl Fn(&str) -> bool) -> Self {
        let nodes = 0..self.nodes.len();
        self.closed = nodes.filter(|&node| !keeps(&self.nodes[node])).collect();
        self
    }

    /// The names of the nodes.
    pub fn nodes(&self) -> &[String] {
        &self.nodes
    }

    /// The names of the users.
    pub fn users(&self) -> &[String] {
        &self.users
    }

    /// The nodes that `user` reads, in increasing order. Panics if there is no such user.
    pub fn set(&self, user: usize) -> &[usize] {
        &self.sets[user]
    }

    pub(crate) fn reach(&self, user: usize) -> &[usize] {
        &self.reach[user]
    }

    pub(crate) fn watchers(&self, node: usize) -> &[usize] {
        self.watchers.of(node)
    }

    /// The nodes outside its set that may hold parity for `user`, those to ask first first.
    pub(crate) fn lenders(&self, user: usize) -> Vec<usize> {
        let mut nodes: Vec<usize> = (0..self.nodes.len()).collect();
        nodes.retain(|node| {
            self.sets[user].binary_search(node).is_err() && self.closed.binary_search(node).is_err()
        });
        // A node that nobody reads may be on its way out of the cluster.
        nodes.sort_by_cached_key(|&node| {
            let mut watchers = self.watchers(node).iter();
            let is_read = watchers.any(|&reader| self.sets[reader].contains(&node));
            (!is_read, self.watchers(node).len())
        });
        nodes
    }

    /// A copy in which `user` reads and sees just `set`.
    pub(crate) fn with_set(&self, user: usize, mut set: Vec<usize>) -> Self {
        let mut access = self.clone();
        set.sort_unstable();
        access.reach[user] = set.clone();
        access.sets[user] = set;
        access.watchers = Watchers::new(&access.reach, access.nodes.len());
        access
    }

    /// A copy with further users, who read and see these `sets`.
    pub(crate) fn with_users(
        &self,
        names: &[String],
        sets: Vec<Vec<usize>>,
    ) -> Result<Self, AccessError> {
        let present = self.users.iter().cloned().zip(self.sets.iter().cloned());
        let users = present.chain(names.iter().cloned().zip(sets)).collect();
        Ok(Self {
            closed: self.closed.clone(),
            sites: self.sites.clone(),
            ..Self::new(self.nodes.clone(), users)?
        })
    }

    /// Adds a node that nobody reads yet, and returns its number.
    pub(crate) fn add_node(&mut self, name: String, site: Option<usize>) -> usize {
        let node = self.nodes.len();
        self.nodes.push(name);
        self.watchers.add_node();
        site.into_iter()
            .for_each(|site| self.extend_site(site, node));
        node
    }

    /// A stored code may mention a user that this topology lacks, so this never panics.
    pub(crate) fn user_name(&self, user: usize) -> String {
        self.users
            .get(user)
            .cloned()
            .unwrap_or_else(|| format!("#{user}"))
    }

    pub(crate) fn node_name(&self, node: usize) -> String {
        self.nodes
            .get(node)
            .cloned()
            .unwrap_or_else(|| format!("#{node}"))
    }
}

fn first_repeat(names: &[String]) -> Option<String> {
    let mut seen = HashSet::new();
    names.iter().find(|&name| !seen.insert(name)).cloned()
}

pub(crate) fn sort_nodes(
    user: &str,
    set: &mut [usize],
    node_count: usize,
) -> Result<(), AccessError> {
    set.sort_unstable();
    match set.last() {
        Some(&node) if node >= node_count => Err(AccessError::UnknownNode {
            user: user.to_owned(),
            node,
            node_count,
        }),
        _ => Ok(()),
    }
}

/// Why some access sets make no [`Access`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum AccessError {
    #[error("two nodes are named {name}; rename one")]
    DuplicateNode { name: String },
    #[error("two users are named {name}; rename one")]
    DuplicateUser { name: String },
    #[error(
        "{user} is given node number {node}, but there are only {node_count} nodes, numbered from 0"
    )]
    UnknownNode {
        user: String,
        node: usize,
        node_count: usize,
    },
    #[error("{user}'s access set lists {node} twice; remove one")]
    RepeatedNode { user: String, node: String },
    #[error("{user}'s access set has {node_count} nodes; the limit is {MAX_COLUMNS}")]
    SetTooLarge { user: String, node_count: usize },
    #[error("a reach is given for {given} users, but there are {user_count}")]
    ReachCount { given: usize, user_count: usize },
    #[error("{user}'s reach must include its access set, but lacks {node}")]
    ReachTooSmall { user: String, node: String },
    #[error("two sites are named {name}; rename one")]
    DuplicateSite { name: String },
    #[error("the sites list {node} twice; a node is in one site")]
    NodeInTwoSites { node: String },
}
