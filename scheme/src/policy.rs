//! What a cluster promises: against whom it is private, and which faults it survives.

use std::fmt;

/// The kind of privacy that payloads get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Privacy {
    /// Information-theoretic, for any data, about all other users jointly.
    #[default]
    Perfect,
    /// The paper's condition. It needs uniform messages, so payloads are enciphered first.
    Pairwise,
}

impl fmt::Display for Privacy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Perfect => "perfect",
            Self::Pairwise => "pairwise",
        })
    }
}

/// The `[policy]` table of a topology. Start from [`Policy::default`] and set fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Policy {
    /// The kind of privacy.
    pub privacy: Privacy,
    /// Any this many users, with all their nodes, are one observer.
    pub colluding_users: usize,
    /// Any this many nodes are one observer, of all users.
    pub colluding_nodes: usize,
    /// A user reads by itself while this many of its nodes are down, slow or lying.
    pub down_nodes: usize,
    /// The master rebuilds this many destroyed nodes. Never below `down_nodes`.
    pub lost_nodes: usize,
    /// Any this many [sites](crate::Access::with_sites) are one observer, of all users.
    /// [`Policy::default`] is for a topology without sites, and has 0.
    pub colluding_sites: usize,
    /// In place of `down_nodes` or `lost_nodes` nodes, this many whole sites may be down or lost.
    /// [`Policy::default`] has 0.
    pub down_sites: usize,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            privacy: Privacy::Perfect,
            colluding_users: 1,
            colluding_nodes: 1,
            down_nodes: 1,
            lost_nodes: 1,
            colluding_sites: 0,
            down_sites: 0,
        }
    }
}
