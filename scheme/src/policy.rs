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
    /// Payloads are enciphered, and then only erasure-coded. The code hides nothing, so their
    /// privacy is the cipher's. Keep the keys in [stripes](crate::Planner::solo) that are perfect.
    Cipher,
}

impl Privacy {
    /// The strongest first.
    #[doc(hidden)]
    pub const ALL: [Self; 3] = [Self::Perfect, Self::Pairwise, Self::Cipher];

    /// A code that gives one kind also gives every kind of less strength.
    #[doc(hidden)]
    pub fn strength(self) -> u8 {
        match self {
            Self::Perfect => 2,
            Self::Pairwise => 1,
            Self::Cipher => 0,
        }
    }
}

impl fmt::Display for Privacy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Perfect => "perfect",
            Self::Pairwise => "pairwise",
            Self::Cipher => "cipher",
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

impl Policy {
    /// What it asks of a payload's code. Where the cipher does all the hiding, that has no observers.
    pub(crate) fn for_codes(mut self) -> Self {
        if self.privacy == Privacy::Cipher {
            (
                self.colluding_users,
                self.colluding_nodes,
                self.colluding_sites,
            ) = (0, 0, 0);
        }
        self
    }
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
