//! One placement, as a commit lists it.

use super::{Digest, PlacementId};
use crate::v1;
use prost::encoding::{WireType, bytes, encode_key, encode_varint, string};
use std::collections::{HashMap, HashSet};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

/// Names that one commit after another shares.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NameList(Arc<Vec<String>>);

impl Deref for NameList {
    type Target = Vec<String>;

    fn deref(&self) -> &Vec<String> {
        &self.0
    }
}

impl DerefMut for NameList {
    fn deref_mut(&mut self) -> &mut Vec<String> {
        Arc::make_mut(&mut self.0)
    }
}

impl From<Vec<String>> for NameList {
    fn from(names: Vec<String>) -> Self {
        Self(names.into())
    }
}

impl FromIterator<String> for NameList {
    fn from_iter<I: IntoIterator<Item = String>>(names: I) -> Self {
        Vec::from_iter(names).into()
    }
}

impl<'a> IntoIterator for &'a NameList {
    type Item = &'a String;
    type IntoIter = std::slice::Iter<'a, String>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub id: PlacementId,
    pub layout_digest: Digest,
    /// The users for which it counts. After two histories were joined, its layout may have more.
    pub users: NameList,
    /// The nodes of its layout, or none if a master of the first release has listed it.
    pub nodes: NameList,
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
            users: listing.users.to_vec(),
            nodes: listing.nodes.to_vec(),
        };
        listings.iter().map(encode).collect()
    }

    /// Appends it as a field of a message. This copies no name on the way.
    pub(super) fn encode_as(&self, tag: u32, out: &mut Vec<u8>) {
        let (id, digest) = (self.id.to_bytes(), self.layout_digest.to_vec());
        let len = bytes::encoded_len(1, &id)
            + bytes::encoded_len(2, &digest)
            + string::encoded_len_repeated(3, &self.users)
            + string::encoded_len_repeated(4, &self.nodes);
        encode_key(tag, WireType::LengthDelimited, out);
        encode_varint(len as u64, out);
        bytes::encode(1, &id, out);
        bytes::encode(2, &digest, out);
        string::encode_repeated(3, &self.users, out);
        string::encode_repeated(4, &self.nodes, out);
    }

    pub(super) fn decode(listing: v1::Listing) -> Option<Self> {
        Some(Self {
            id: PlacementId::parse(&listing.id).ok()?,
            layout_digest: listing.layout_digest[..].try_into().ok()?,
            users: listing.users.into(),
            nodes: listing.nodes.into(),
        })
    }

    pub(super) fn decode_all(listings: Vec<v1::Listing>) -> Option<Vec<Self>> {
        listings.into_iter().map(Self::decode).collect()
    }
}

/// The users that have a placement in just one of two commits.
pub fn concerned<'a>(old: &'a [Listing], new: &'a [Listing]) -> HashSet<&'a str> {
    let mut gone: HashMap<_, _> = old.iter().map(|listing| (listing.id, listing)).collect();
    let users_of = |listing: &'a Listing| listing.users.iter().map(String::as_str);
    let mut users = HashSet::new();
    for listing in new {
        match gone.remove(&listing.id) {
            None => users.extend(users_of(listing)),
            Some(before) if before.users == listing.users => {}
            Some(before) => {
                let [before, now] =
                    [before, listing].map(|one| HashSet::<_>::from_iter(users_of(one)));
                users.extend(before.symmetric_difference(&now));
            }
        }
    }
    users.extend(gone.into_values().flat_map(users_of));
    users
}

#[cfg(test)]
pub(super) fn sample(id: u8, users: &str) -> Listing {
    Listing {
        id: PlacementId([id; 16]),
        layout_digest: [id; 32],
        users: users.split(' ').map(String::from).collect(),
        nodes: NameList::default(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_concerns_the_users_that_gain_or_lose_a_placement() {
        let old = [
            sample(1, "kept"),
            sample(2, "dropped"),
            sample(3, "stays leaves"),
        ];
        let new = [sample(1, "kept"), sample(3, "stays"), sample(4, "added")];
        assert_eq!(concerned(&old, &new), ["dropped", "leaves", "added"].into());
        assert_eq!(concerned(&old, &old), [].into());
    }
}
