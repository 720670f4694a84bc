//! Commits and rosters. A value of these types has had its signature checked.

pub use super::listing::{Listing, concerned};

use super::heads::Tree;
use super::provenance::Provenance;
use super::signing::{Kind, Signer, Verifier};
use super::{PlacementId, check_version, wire};
use crate::tolerance::Tolerance;
use crate::v1::{self, Grant, Signed, Stamp};
use crate::{Error, Result};
use foldhash::HashMapExt;
use prost::Message;
use std::ops::{Deref, Range};
use std::{cmp::Ordering, collections::HashMap, fmt};

const COMMIT_FORMAT: u32 = 1;
const ROSTER_FORMAT: u32 = 1;
const LISTING_TAG: u32 = 5;
pub(super) const PROVENANCE_TAG: u32 = 7;

impl Ord for Stamp {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.epoch, self.sequence).cmp(&(other.epoch, other.sequence))
    }
}

impl PartialOrd for Stamp {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.epoch, self.sequence)
    }
}

pub(super) fn seal(signer: &Signer, kind: Kind, body: &impl Message) -> Signed {
    seal_bytes(signer, kind, body.encode_to_vec())
}

fn seal_bytes(signer: &Signer, kind: Kind, body: Vec<u8>) -> Signed {
    Signed {
        signature: signer.sign(kind, &body).into(),
        body: body.into(),
    }
}

/// A copy of a record, if its signature is good, that does not keep a whole network buffer alive.
fn checked(verifier: &Verifier, kind: Kind, signed: &Signed) -> Result<Signed> {
    verifier.verify(kind, &signed.body, &signed.signature)?;
    Ok(Signed {
        body: signed.body.to_vec().into(),
        signature: signed.signature.to_vec().into(),
    })
}

pub(super) fn open<M: Message + Default>(
    verifier: &Verifier,
    kind: Kind,
    signed: &Signed,
) -> Result<(M, Signed)> {
    let signed = checked(verifier, kind, signed)?;
    let body = M::decode(signed.body.clone());
    Ok((
        body.map_err(|_| Error::format(format!("a {} is damaged", kind.name())))?,
        signed,
    ))
}

pub(super) fn check_cluster(verifier: &Verifier, cluster: &str) -> Result<()> {
    if cluster == verifier.cluster {
        return Ok(());
    }
    Err(Error::format(format!(
        "a record belongs to cluster {cluster}, not {}",
        verifier.cluster
    )))
}

#[derive(Debug)]
pub struct Commit {
    pub signed: Signed,
    pub stamp: Stamp,
    pub roster: Stamp,
    pub placements: Vec<Listing>,
    pub lineage: Vec<Stamp>,
    pub provenance: Provenance,
    /// False if the first release signed it. Its provenance is then inferred from its stamps.
    pub states_provenance: bool,
    /// The signed root of its [`Tree`], unless the first release signed it.
    pub heads: Option<Signed>,
    /// Where each placement lies in the body, if it was decoded from that.
    encoded: Vec<Range<usize>>,
}

/// Where a body's listings lie, and the rest of it.
fn split(body: &[u8]) -> Option<(Vec<Range<usize>>, Vec<u8>)> {
    let (mut listings, mut rest) = (Vec::new(), Vec::new());
    for field in wire::fields(body, 0..body.len())? {
        match field.tag {
            LISTING_TAG => listings.push(field.value?),
            _ => rest.extend_from_slice(&body[field.whole]),
        }
    }
    Some((listings, rest))
}

impl Commit {
    /// Without heads, as the first release signs.
    pub fn sign(
        signer: &Signer,
        stamp: Stamp,
        roster: Stamp,
        placements: Vec<Listing>,
        lineage: Vec<Stamp>,
        provenance: Option<Provenance>,
    ) -> Self {
        Self::assemble(
            signer,
            [stamp, roster],
            None,
            placements,
            lineage,
            provenance,
        )
    }

    /// `tree` is that of these placements under the roster in force.
    pub fn sign_with(
        signer: &Signer,
        stamp: Stamp,
        tree: &Tree,
        placements: Vec<Listing>,
        lineage: Vec<Stamp>,
        provenance: Provenance,
    ) -> Self {
        let (stamps, heads) = ([stamp, tree.roster().stamp()], tree.sign(signer, stamp));
        Self::assemble(
            signer,
            stamps,
            Some(heads),
            placements,
            lineage,
            Some(provenance),
        )
    }

    fn assemble(
        signer: &Signer,
        [stamp, roster]: [Stamp; 2],
        heads: Option<Signed>,
        placements: Vec<Listing>,
        lineage: Vec<Stamp>,
        provenance: Option<Provenance>,
    ) -> Self {
        let body = v1::Commit {
            format: COMMIT_FORMAT,
            cluster: signer.cluster.clone(),
            stamp: Some(stamp),
            roster: Some(roster),
            placements: Vec::new(),
            lineage,
            provenance: provenance.as_ref().map(Provenance::encode),
            heads,
        };
        let mut bytes = body.encode_to_vec();
        placements
            .iter()
            .for_each(|listing| listing.encode_as(LISTING_TAG, &mut bytes));
        Self::new(
            seal_bytes(signer, Kind::Commit, bytes),
            body,
            placements,
            provenance,
        )
    }

    pub fn verify(verifier: &Verifier, signed: &Signed) -> Result<Self> {
        Self::verify_after(verifier, signed, None)
    }

    /// Listings that an `earlier` commit has too are shared with it, and not decoded again.
    pub fn verify_after(
        verifier: &Verifier,
        signed: &Signed,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        Self::decode_after(verifier, checked(verifier, Kind::Commit, signed)?, earlier)
    }

    /// For a record that is known to be the master's.
    pub(super) fn decode_after(
        verifier: &Verifier,
        signed: Signed,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let damaged = || Error::format("a commit is damaged");
        let (encoded, rest) = split(&signed.body).ok_or_else(damaged)?;
        let mut body = v1::Commit::decode(&rest[..]).map_err(|_| damaged())?;
        check_version(&"a commit record", body.format, COMMIT_FORMAT)?;
        check_cluster(verifier, &body.cluster)?;
        let known = earlier.iter().flat_map(|earlier| {
            let encoded = earlier
                .encoded
                .iter()
                .map(|at| &earlier.signed.body[at.clone()]);
            encoded.zip(&earlier.placements)
        });
        let mut by_key = foldhash::HashMap::with_capacity(encoded.len());
        by_key.extend(known.map(|pair| (wire::key(pair.0), pair)));
        let decode = |bytes: &[u8]| match by_key.get(wire::key(bytes)) {
            Some(&(same, listing)) if same == bytes => Some(listing.clone()),
            _ => Listing::decode(v1::Listing::decode(bytes).ok()?),
        };
        let placements = encoded
            .iter()
            .map(|at| decode(&signed.body[at.clone()]))
            .collect::<Option<_>>()
            .ok_or_else(damaged)?;
        let provenance = body
            .provenance
            .take()
            .map(|stated| Provenance::decode(stated).ok_or_else(damaged));
        Ok(Self {
            encoded,
            ..Self::new(signed, body, placements, provenance.transpose()?)
        })
    }

    /// Only the stamps and some listings of a commit, with no signature.
    pub fn part(stamp: Stamp, roster: Stamp, placements: Vec<Listing>) -> Self {
        let body = v1::Commit {
            stamp: Some(stamp),
            roster: Some(roster),
            ..Default::default()
        };
        Self::new(Signed::default(), body, placements, None)
    }

    fn new(
        signed: Signed,
        body: v1::Commit,
        placements: Vec<Listing>,
        provenance: Option<Provenance>,
    ) -> Self {
        let (stamp, roster) = (
            body.stamp.unwrap_or_default(),
            body.roster.unwrap_or_default(),
        );
        Self {
            signed,
            stamp,
            roster,
            placements,
            states_provenance: provenance.is_some(),
            provenance: provenance
                .unwrap_or_else(|| Provenance::inferred(stamp, roster, &body.lineage)),
            lineage: body.lineage,
            heads: body.heads,
            encoded: Vec::new(),
        }
    }

    pub fn lists(&self, id: PlacementId) -> bool {
        self.placements.iter().any(|listing| listing.id == id)
    }

    pub fn placements_of<'a>(&'a self, user: &'a str) -> impl Iterator<Item = &'a Listing> {
        self.placements
            .iter()
            .filter(move |listing| listing.has(user))
    }
}

#[derive(Debug)]
pub struct Roster {
    pub signed: Signed,
    body: v1::Roster,
    grants: HashMap<String, usize>,
    tolerance: Tolerance,
}

impl Roster {
    pub fn sign(signer: &Signer, stamp: Stamp, body: v1::Roster) -> Self {
        let cluster = signer.cluster.clone();
        let body = v1::Roster {
            format: ROSTER_FORMAT,
            cluster,
            stamp: Some(stamp),
            key_changes: signer.key_changes().into(),
            ..body
        };
        Self::new(seal(signer, Kind::Roster, &body), body)
    }

    pub fn verify(verifier: &Verifier, signed: &Signed) -> Result<Self> {
        verifier.learn_from(signed)?;
        let (body, signed): (v1::Roster, _) = open(verifier, Kind::Roster, signed)?;
        check_version(&"a roster", body.format, ROSTER_FORMAT)?;
        check_cluster(verifier, &body.cluster)?;
        Ok(Self::new(signed, body))
    }

    /// The part of a roster that some other signature vouches for.
    pub(super) fn part(body: v1::Roster) -> Self {
        Self::new(Signed::default(), body)
    }

    fn new(signed: Signed, body: v1::Roster) -> Self {
        let grants = body
            .users
            .iter()
            .enumerate()
            .map(|(i, grant)| (grant.user.clone(), i))
            .collect();
        Self {
            tolerance: Tolerance::of_roster(&body),
            signed,
            body,
            grants,
        }
    }

    pub fn stamp(&self) -> Stamp {
        self.body.stamp.unwrap_or_default()
    }

    /// The faults that readers allow for.
    pub fn tolerance(&self) -> &Tolerance {
        &self.tolerance
    }

    /// The user's place among the grants.
    pub fn position(&self, user: &str) -> Option<usize> {
        self.grants.get(user).copied()
    }

    pub fn grant(&self, user: &str) -> Option<&Grant> {
        self.position(user).map(|i| &self.body.users[i])
    }

    pub fn addresses(&self) -> impl Iterator<Item = (&str, &str)> {
        self.body
            .nodes
            .iter()
            .map(|node| (node.name.as_str(), node.address.as_str()))
    }
}

impl Deref for Roster {
    type Target = v1::Roster;
    fn deref(&self) -> &v1::Roster {
        &self.body
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamp(epoch: u64, sequence: u64) -> Stamp {
        Stamp { epoch, sequence }
    }

    #[test]
    fn a_record_is_refused_if_altered_or_taken_for_another_kind() {
        let signer = Signer::for_tests();
        let commit = Commit::sign(&signer, stamp(5, 9), stamp(5, 1), vec![], vec![], None);
        assert_eq!(
            Commit::verify(&signer.verifier(), &commit.signed)
                .unwrap()
                .stamp,
            stamp(5, 9)
        );
        assert!(Roster::verify(&signer.verifier(), &commit.signed).is_err());
        for byte in 0..commit.signed.body.len() {
            let mut body = commit.signed.body.to_vec();
            body[byte] ^= 1;
            let altered = Signed {
                body: body.into(),
                ..commit.signed.clone()
            };
            assert!(Commit::verify(&signer.verifier(), &altered).is_err());
        }
    }

    #[test]
    fn an_unknown_version_is_refused_by_name() {
        let signer = Signer::for_tests();
        let signed = seal(
            &signer,
            Kind::Commit,
            &v1::Commit {
                format: 2,
                ..Default::default()
            },
        );
        let error = Commit::verify(&signer.verifier(), &signed).unwrap_err();
        assert!(error.to_string().contains("format version 2"), "{error}");
    }

    #[test]
    fn descent_stops_where_an_epoch_was_left() {
        let commit = Commit::sign(
            &Signer::for_tests(),
            stamp(9, 30),
            stamp(3, 1),
            vec![],
            vec![stamp(3, 20)],
            None,
        );
        assert!(commit.descends_from(stamp(3, 20)) && commit.descends_from(stamp(9, 25)));
        assert!(!commit.descends_from(stamp(3, 21)) && !commit.descends_from(stamp(4, 1)));
    }
}
