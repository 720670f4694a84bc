//! One placement, as a commit lists it.

use super::{Digest, PlacementId};
use crate::v1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub id: PlacementId,
    pub layout_digest: Digest,
    /// The users for which it counts. After two histories were joined, its layout may have more.
    pub users: Vec<String>,
    /// The nodes of its layout, or none if a master of the first release has listed it.
    pub nodes: Vec<String>,
}

impl Listing {
    pub fn has(&self, user: &str) -> bool {
        self.users.iter().any(|name| name == user)
    }

    /// False if the placement is known to have no share on this node.
    pub fn may_be_on(&self, node: &str) -> bool {
        self.nodes.is_empty() || self.nodes.iter().any(|name| name == node)
    }

    pub(super) fn encode_all(listings: &[Self]) -> Vec<v1::Listing> {
        let encode = |listing: &Self| v1::Listing {
            id: listing.id.to_bytes(),
            layout_digest: listing.layout_digest.to_vec().into(),
            users: listing.users.clone(),
            nodes: listing.nodes.clone(),
        };
        listings.iter().map(encode).collect()
    }

    pub(super) fn decode_all(listings: Vec<v1::Listing>) -> Option<Vec<Self>> {
        let decode = |listing: v1::Listing| {
            Some(Self {
                id: PlacementId::parse(&listing.id).ok()?,
                layout_digest: listing.layout_digest[..].try_into().ok()?,
                users: listing.users,
                nodes: listing.nodes,
            })
        };
        listings.into_iter().map(decode).collect()
    }
}
