//! Commits and rosters. A value of these types has had its signature checked.

pub use super::listing::Listing;

use super::provenance::Provenance;
use super::signing::{Kind, Signer, Verifier};
use super::{PlacementId, check_version};
use crate::tolerance::Tolerance;
use crate::v1::{self, Grant, Signed, Stamp};
use crate::{Error, Result};
use prost::Message;
use std::{cmp::Ordering, collections::HashMap, fmt, ops::Deref};

const COMMIT_FORMAT: u32 = 1;
const ROSTER_FORMAT: u32 = 1;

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
    let body = body.encode_to_vec();
    Signed {
        signature: signer.sign(kind, &body).into(),
        body: body.into(),
    }
}

/// Also returns a copy of `signed` that does not keep a whole network buffer alive.
pub(super) fn open<M: Message + Default>(
    verifier: &Verifier,
    kind: Kind,
    signed: &Signed,
) -> Result<(M, Signed)> {
    verifier.verify(kind, &signed.body, &signed.signature)?;
    let signed = Signed {
        body: signed.body.to_vec().into(),
        signature: signed.signature.to_vec().into(),
    };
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
}

impl Commit {
    pub fn sign(
        signer: &Signer,
        stamp: Stamp,
        roster: Stamp,
        placements: Vec<Listing>,
        lineage: Vec<Stamp>,
        provenance: Option<Provenance>,
    ) -> Self {
        let body = v1::Commit {
            format: COMMIT_FORMAT,
            cluster: signer.cluster.clone(),
            stamp: Some(stamp),
            roster: Some(roster),
            placements: Listing::encode_all(&placements),
            lineage,
            provenance: provenance.as_ref().map(Provenance::encode),
        };
        Self::new(
            seal(signer, Kind::Commit, &body),
            body,
            placements,
            provenance,
        )
    }

    pub fn verify(verifier: &Verifier, signed: &Signed) -> Result<Self> {
        let (mut body, signed): (v1::Commit, _) = open(verifier, Kind::Commit, signed)?;
        check_version(&"a commit record", body.format, COMMIT_FORMAT)?;
        check_cluster(verifier, &body.cluster)?;
        let damaged = || Error::format("a commit is damaged");
        let placements =
            Listing::decode_all(std::mem::take(&mut body.placements)).ok_or_else(damaged)?;
        let provenance = body
            .provenance
            .take()
            .map(|stated| Provenance::decode(stated).ok_or_else(damaged));
        Ok(Self::new(signed, body, placements, provenance.transpose()?))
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

    pub fn grant(&self, user: &str) -> Option<&Grant> {
        self.grants.get(user).map(|&i| &self.body.users[i])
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
