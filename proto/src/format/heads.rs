//! A hash tree over the users' own parts of a commit and its roster.
//!
//! The master signs the root inside each commit. A node builds the same tree from the records that it
//! holds, and so can give a reader its [excerpt](super::excerpt) with a proof.

use super::records::{Listing, Roster, concerned, seal};
use super::signing::{Kind, Signer};
use super::{Digest, digest};
use crate::v1::{self, Signed, Stamp};
use bytes::Bytes;
use prost::Message;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

pub(super) const HEADS_FORMAT: u32 = 1;
/// A placement's id and the digest of its layout.
pub(super) const PLACEMENT_BYTES: usize = 48;

type Placements = Vec<[u8; PLACEMENT_BYTES]>;

#[derive(Clone)]
pub struct Tree {
    parts: Arc<Parts>,
    /// From the leaves, in the order of the grants, up to the root.
    levels: Vec<Vec<Digest>>,
}

/// A roster, ready to be cut into its users' parts.
struct Parts {
    roster: Arc<Roster>,
    common: Bytes,
    common_digest: Digest,
    addresses: HashMap<String, usize>,
    /// For each outage, the site of each node.
    sites: Vec<HashMap<String, usize>>,
}

impl Parts {
    fn new(roster: Arc<Roster>) -> Self {
        let of_nodes =
            |one: &&v1::Revocation| one.certificate.is_some() || one.identity.starts_with("node/");
        let common = v1::Roster {
            down_nodes: roster.down_nodes,
            revoked: roster.revoked.clone(),
            revocations: roster
                .revocations
                .iter()
                .filter(of_nodes)
                .cloned()
                .collect(),
            key_changes: roster.key_changes.clone(),
            ..Default::default()
        };
        let sites = |outage: &v1::Outage| {
            let sites = outage.sites.iter().enumerate();
            sites
                .flat_map(|(at, site)| site.nodes.iter().map(move |node| (node.clone(), at)))
                .collect()
        };
        let common = Bytes::from(common.encode_to_vec());
        Self {
            common_digest: digest(&common),
            common,
            addresses: roster
                .nodes
                .iter()
                .map(|node| node.name.clone())
                .zip(0..)
                .collect(),
            sites: roster.outages.iter().map(sites).collect(),
            roster,
        }
    }

    fn own(&self, position: usize) -> Vec<u8> {
        let (roster, grant) = (&self.roster, &self.roster.users[position]);
        let narrow = |(outage, site_of): (&v1::Outage, &HashMap<String, usize>)| {
            let mut sites = BTreeMap::<usize, Vec<String>>::new();
            for node in &grant.nodes {
                site_of
                    .get(node)
                    .inspect(|&&site| sites.entry(site).or_default().push(node.clone()));
            }
            let site = |(at, nodes): (usize, _)| v1::Site {
                name: outage.sites[at].name.clone(),
                nodes,
            };
            v1::Outage {
                sites: sites.into_iter().map(site).collect(),
                ..*outage
            }
        };
        let address = |node| Some(roster.nodes[*self.addresses.get(node)?].clone());
        let own = v1::Roster {
            nodes: grant.nodes.iter().filter_map(address).collect(),
            users: vec![grant.clone()],
            outages: roster.outages.iter().zip(&self.sites).map(narrow).collect(),
            ..Default::default()
        };
        own.encode_to_vec()
    }
}

pub(super) fn leaf(own: &[u8], placements: &[u8]) -> Digest {
    digest(&[&[0][..], &(own.len() as u32).to_le_bytes(), own, placements].concat())
}

pub(super) fn parent(left: &[u8], right: &[u8]) -> Digest {
    digest(&[&[1], left, right].concat())
}

/// A level of odd length is filled up with zeros.
fn hash_at(level: &[Digest], position: usize) -> Digest {
    level.get(position).copied().unwrap_or_default()
}

fn above(level: &[Digest], position: usize) -> Digest {
    parent(&level[2 * position], &hash_at(level, 2 * position + 1))
}

/// The placements of some users.
fn gather<'a>(
    users: impl IntoIterator<Item = &'a str>,
    listings: &[Listing],
) -> foldhash::HashMap<&'a str, Placements> {
    let mut all: foldhash::HashMap<_, _> = users
        .into_iter()
        .map(|user| (user, Placements::new()))
        .collect();
    for listing in listings {
        let mut both = [0; PLACEMENT_BYTES];
        both[..16].copy_from_slice(&listing.id.to_array());
        both[16..].copy_from_slice(&listing.layout_digest);
        for user in &listing.users {
            all.get_mut(user.as_str())
                .into_iter()
                .for_each(|own| own.push(both));
        }
    }
    all.values_mut().for_each(|own| own.sort_unstable());
    all
}

impl Tree {
    pub fn new(roster: Arc<Roster>, listings: &[Listing]) -> Self {
        let parts = Parts::new(roster);
        let users = || parts.roster.users.iter().map(|grant| grant.user.as_str());
        let placements = gather(users(), listings);
        let leaves = users()
            .enumerate()
            .map(|(at, user)| leaf(&parts.own(at), placements[user].as_flattened()));
        let next = |level: &Vec<Digest>| {
            (level.len() > 1).then(|| {
                (0..level.len().div_ceil(2))
                    .map(|at| above(level, at))
                    .collect()
            })
        };
        let levels = std::iter::successors(Some(leaves.collect()), next).collect();
        Self {
            parts: parts.into(),
            levels,
        }
    }

    pub fn roster(&self) -> &Arc<Roster> {
        &self.parts.roster
    }

    /// Goes from the tree of the `old` listings to that of the `new`, and hashes only what differs.
    pub fn follow(&mut self, old: &[Listing], new: &[Listing]) {
        let mut changed = Vec::new();
        for (user, placements) in gather(concerned(old, new), new) {
            if let Some(at) = self.parts.roster.position(user) {
                self.levels[0][at] = leaf(&self.parts.own(at), placements.as_flattened());
                changed.push(at);
            }
        }
        changed.sort_unstable();
        for height in 1..self.levels.len() {
            changed.iter_mut().for_each(|at| *at /= 2);
            changed.dedup();
            for &at in &changed {
                self.levels[height][at] = above(&self.levels[height - 1], at);
            }
        }
    }

    fn heads(&self, cluster: &str, commit: Stamp) -> v1::Heads {
        v1::Heads {
            format: HEADS_FORMAT,
            cluster: cluster.into(),
            commit: Some(commit),
            roster: Some(self.parts.roster.stamp()),
            root: hash_at(&self.levels[self.levels.len() - 1], 0)
                .to_vec()
                .into(),
            common_digest: self.parts.common_digest.to_vec().into(),
        }
    }

    pub(super) fn sign(&self, signer: &Signer, commit: Stamp) -> Signed {
        seal(signer, Kind::Heads, &self.heads(&signer.cluster, commit))
    }

    /// A user's part of the commit whose tree this is. `None` if the commit has no heads, or if a later
    /// release has made them in another way.
    pub fn excerpt(&self, commit: &super::records::Commit, user: &str) -> Option<v1::Excerpt> {
        let (roster, heads) = (&self.parts.roster, commit.heads.clone()?);
        let position = roster.position(user)?;
        let below = self.levels[..self.levels.len() - 1].iter().enumerate();
        let proof = below.flat_map(|(height, level)| hash_at(level, (position >> height) ^ 1));
        (heads.body == self.heads(&roster.cluster, commit.stamp).encode_to_vec()).then(|| {
            v1::Excerpt {
                heads: Some(heads),
                common: self.parts.common.clone(),
                own: self.parts.own(position).into(),
                placements: gather([user], &commit.placements)[user].concat().into(),
                position: position as u32,
                proof: proof.collect(),
            }
        })
    }
}
