//! One user's part of a commit and its roster, checked against the signed root of their [tree](super::heads).

use super::heads::{HEADS_FORMAT, PLACEMENT_BYTES, leaf, parent};
use super::records::{Commit, Listing, Roster, check_cluster, open};
use super::signing::{Kind, Verifier};
use super::{PlacementId, check_version, digest};
use crate::{Error, Result, v1};
use prost::Message;

/// A value of this type has been verified. Its records have only what concerns the one user.
pub struct Excerpt {
    pub commit: Commit,
    pub roster: Roster,
}

impl Excerpt {
    pub fn verify(verifier: &Verifier, user: &str, excerpt: &v1::Excerpt) -> Result<Self> {
        let damaged = || Error::format("a user's part of a commit is damaged");
        let changes = v1::KeyChanges::decode(&excerpt.common[..]).unwrap_or_default();
        verifier.learn(&changes.key_changes)?;
        let (heads, _): (v1::Heads, _) = open(
            verifier,
            Kind::Heads,
            excerpt.heads.as_ref().ok_or_else(damaged)?,
        )?;
        check_version(&"the heads of a commit", heads.format, HEADS_FORMAT)?;
        check_cluster(verifier, &heads.cluster)?;

        let (mut hash, mut position) = (leaf(&excerpt.own, &excerpt.placements), excerpt.position);
        let (beside, []) = excerpt.proof.as_chunks::<32>() else {
            return Err(damaged());
        };
        for other in beside.iter().take(u32::BITS as usize) {
            hash = if position % 2 == 0 {
                parent(&hash, other)
            } else {
                parent(other, &hash)
            };
            position /= 2;
        }
        if hash[..] != heads.root[..] || digest(&excerpt.common)[..] != heads.common_digest[..] {
            return Err(damaged());
        }
        let both = [&excerpt.common[..], &excerpt.own].concat();
        let body = v1::Roster::decode(&both[..]).map_err(|_| damaged())?;
        if !matches!(&body.users[..], [grant] if grant.user == user) {
            return Err(Error::format("sent another user's part of a commit"));
        }
        let users = vec![user.to_owned()].into();
        let listing = |both: &[u8]| {
            Some(Listing {
                id: PlacementId::parse(both.get(..16)?).ok()?,
                layout_digest: both[16..].try_into().ok()?,
                users: Clone::clone(&users),
                nodes: Default::default(),
            })
        };
        let listings = excerpt
            .placements
            .chunks(PLACEMENT_BYTES)
            .map(listing)
            .collect::<Option<_>>();
        let (stamp, roster) = (
            heads.commit.unwrap_or_default(),
            heads.roster.unwrap_or_default(),
        );
        Ok(Self {
            commit: Commit::part(stamp, roster, listings.ok_or_else(damaged)?),
            roster: Roster::part(v1::Roster {
                cluster: heads.cluster,
                stamp: heads.roster,
                ..body
            }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::{heads::Tree, listing::sample, signing::Signer};
    use super::*;
    use std::sync::Arc;

    const STAMP: v1::Stamp = v1::Stamp {
        epoch: 1,
        sequence: 1,
    };

    /// Users u0, u1 and so on, each on a node of its own in one site.
    fn roster(count: usize) -> Arc<Roster> {
        let names = Vec::from_iter((0..count).map(|at| format!("n{at}")));
        let grant = |(at, node): (usize, &String)| v1::Grant {
            user: format!("u{at}"),
            nodes: vec![node.clone()],
            ..Default::default()
        };
        let revoked = |identity: &str| v1::Revocation {
            identity: identity.into(),
            ..Default::default()
        };
        let body = v1::Roster {
            users: names.iter().enumerate().map(grant).collect(),
            nodes: names
                .iter()
                .map(|name| v1::NodeAddress {
                    name: name.clone(),
                    address: "host:1".into(),
                })
                .collect(),
            revocations: vec![revoked("user/gone"), revoked("node/stolen")],
            outages: vec![v1::Outage {
                down_nodes: 0,
                down_sites: 1,
                sites: vec![v1::Site {
                    name: "all".into(),
                    nodes: names,
                }],
            }],
            ..Default::default()
        };
        Roster::sign(&Signer::for_tests(), STAMP, body).into()
    }

    fn commit(tree: &Tree, listings: &[Listing]) -> Commit {
        Commit::sign_with(
            &Signer::for_tests(),
            STAMP,
            tree,
            listings.into(),
            Vec::new(),
            Default::default(),
        )
    }

    #[test]
    fn each_user_gets_just_its_own_part_however_the_tree_was_reached() {
        let old = [sample(1, "u0 u1"), sample(2, "u4 removed")];
        let new = [sample(3, "u0 u4"), sample(1, "u0")];
        for count in [1, 2, 5, 8, 1000] {
            let mut followed = Tree::new(roster(count), &old);
            let commit = commit(&Tree::new(roster(count), &new), &new);
            assert!(followed.excerpt(&commit, "u0").is_none());
            followed.follow(&old, &new);
            for at in (0..count).filter(|&at| at < 8 || at == 999) {
                let (user, node) = (format!("u{at}"), format!("n{at}"));
                let sent = followed.excerpt(&commit, &user).unwrap();
                assert!(sent.encoded_len() < 700);
                let own = Excerpt::verify(&Signer::for_tests().verifier(), &user, &sent).unwrap();
                let ids = |commit: &Commit| {
                    std::collections::BTreeSet::from_iter(
                        commit
                            .placements_of(&user)
                            .map(|one| (one.id, one.layout_digest)),
                    )
                };
                assert_eq!(ids(&own.commit), ids(&commit));
                assert_eq!(Vec::from_iter(own.roster.addresses()), [(&*node, "host:1")]);
                assert!(own.roster.tolerance().allows([&*node]));
                assert_eq!(
                    Vec::from_iter(own.roster.revocations.iter().map(|one| &one.identity)),
                    ["node/stolen"]
                );
            }
        }
    }

    #[test]
    fn no_part_of_an_excerpt_can_be_altered_dropped_or_passed_off_as_anothers() {
        let listings = [sample(1, "u1"), sample(2, "u1")];
        let (tree, verifier) = (
            Tree::new(roster(4), &listings),
            Signer::for_tests().verifier(),
        );
        let sound = tree.excerpt(&commit(&tree, &listings), "u1").unwrap();
        assert!(Excerpt::verify(&verifier, "u2", &sound).is_err());
        let hiding = v1::Excerpt {
            placements: sound.placements.slice(..PLACEMENT_BYTES),
            ..sound.clone()
        };
        assert!(Excerpt::verify(&verifier, "u1", &hiding).is_err());
        for at in 0..sound.encoded_len() {
            let mut bytes = sound.encode_to_vec();
            bytes[at] ^= 1;
            let altered = v1::Excerpt::decode(&bytes[..]).unwrap_or_default();
            assert!(Excerpt::verify(&verifier, "u1", &altered).is_err(), "{at}");
        }
    }
}
