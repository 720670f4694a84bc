//! Which certificates are refused although a trusted CA has issued them.

use crate::certificate::{Certificate, Role};
use crate::format::digest;
use crate::v1::{self, CertificateId, Revocation, RevocationList};
use bytes::Bytes;
use prost::Message;
use std::collections::{HashMap, HashSet};

/// The header that tells admins and writers whether their [`RevocationList`] is current.
pub const TAG_HEADER: &str = "x-dmuss-revocations";
pub const LIST_FORMAT: u32 = 1;

#[derive(Default)]
pub struct Revocations {
    by_serial: HashMap<Bytes, Vec<Revocation>>,
    by_identity: HashMap<String, Vec<Revocation>>,
    admins: HashSet<String>,
    for_clients: RevocationList,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Revoked,
    /// A CA above it is revoked.
    IssuerRevoked,
    /// It was issued before its name was removed from the topology.
    Removed,
    /// It is of an admin that the topology does not list.
    Unlisted,
}

impl Revocations {
    pub fn new(all: impl IntoIterator<Item = Revocation>) -> Self {
        let mut revocations = Self::default();
        for one in all.into_iter().filter(|one| !one.dormant) {
            if one.certificate.is_some() || one.identity == "master" {
                revocations.for_clients.revocations.push(one.clone());
            }
            match &one.certificate {
                Some(id) => revocations.by_serial.entry(id.serial.clone()).or_default(),
                None => revocations
                    .by_identity
                    .entry(one.identity.clone())
                    .or_default(),
            }
            .push(one);
        }
        let list = &mut revocations.for_clients;
        list.format = LIST_FORMAT;
        if !list.revocations.is_empty() {
            list.tag = hex::encode(&digest(&list.encode_to_vec())[..16]);
        }
        revocations
    }

    pub fn of(roster: &v1::Roster) -> Self {
        Self {
            admins: roster.admins.iter().cloned().collect(),
            ..Self::new(listed(roster))
        }
    }

    pub fn refusal(&self, certificate: &Certificate) -> Option<Refusal> {
        for (height, id) in certificate.chain.iter().enumerate() {
            let covers = |one: &Revocation| {
                (height == 0 || !one.spares_issuers)
                    && one
                        .certificate
                        .as_ref()
                        .is_some_and(|revoked| revoked.covers(id))
            };
            if self
                .by_serial
                .get(&id.serial)
                .is_some_and(|all| all.iter().any(covers))
            {
                return Some(if height == 0 {
                    Refusal::Revoked
                } else {
                    Refusal::IssuerRevoked
                });
            }
        }
        let who = &certificate.principal;
        if who.role == Role::Admin && !self.admins.is_empty() && !self.admins.contains(&who.name) {
            return Some(Refusal::Unlisted);
        }
        let mut all = self.by_identity.get(&who.to_string())?.iter();
        let covering = all.find(|one| {
            certificate.issued_at <= one.until && !one.spared.contains(certificate.id())
        })?;
        Some(if covering.removed {
            Refusal::Removed
        } else {
            Refusal::Revoked
        })
    }

    /// Those that can concern a master's certificate. Its tag is empty if there are none.
    pub fn for_clients(&self) -> &RevocationList {
        &self.for_clients
    }
}

/// All of a roster's, with the bare serial numbers that the first release has left there.
pub fn listed(roster: &v1::Roster) -> Vec<Revocation> {
    let explained = roster
        .revocations
        .iter()
        .filter_map(|one| one.certificate.as_ref());
    let explained: HashSet<_> = explained.map(|id| &id.serial).collect();
    let bare = roster
        .revoked
        .iter()
        .filter(|serial| !explained.contains(serial));
    let bare = bare.map(|serial| Revocation {
        certificate: Some(CertificateId {
            issuer: Bytes::new(),
            serial: serial.clone(),
        }),
        spares_issuers: true,
        ..Revocation::default()
    });
    bare.chain(roster.revocations.iter().cloned()).collect()
}

/// Appends to `all` those of `more` that it lacks, and says whether there were any.
pub fn merge(all: &mut Vec<Revocation>, more: impl IntoIterator<Item = Revocation>) -> bool {
    let (mut known, count): (HashSet<_>, _) =
        (all.iter().map(Message::encode_to_vec).collect(), all.len());
    all.extend(
        more.into_iter()
            .filter(|one| known.insert(one.encode_to_vec())),
    );
    all.len() > count
}

/// Adds revocations to a roster, and their serial numbers for the daemons of the first release.
pub fn add(roster: &mut v1::Roster, more: impl IntoIterator<Item = Revocation>) {
    let mut all = listed(roster);
    if merge(&mut all, more) {
        let mut known = HashSet::new();
        let serials = all
            .iter()
            .filter_map(|one| Some(one.certificate.as_ref()?.serial.clone()));
        roster.revoked = serials
            .filter(|serial| known.insert(serial.clone()))
            .collect();
        roster.revocations = all;
    }
}

/// Whether `other`, a roster of any history, refuses someone whom `roster` does not.
pub fn lacks(roster: &v1::Roster, other: &v1::Roster) -> bool {
    merge(&mut listed(roster), listed(other))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::certificate::{Lifetime, Principal};

    fn id(issuer: u8, serial: u8) -> CertificateId {
        CertificateId {
            issuer: vec![issuer; 32].into(),
            serial: vec![serial].into(),
        }
    }

    fn certificate(identity: &str, issued_at: i64, chain: &[CertificateId]) -> Certificate {
        Certificate {
            principal: Principal::parse("test", identity).unwrap(),
            chain: chain.into(),
            issued_at,
            lifetime: Lifetime::default(),
            root: None,
        }
    }

    fn of(id: CertificateId) -> Revocation {
        Revocation {
            certificate: Some(id),
            ..Revocation::default()
        }
    }

    #[test]
    fn a_serial_counts_for_its_issuer_alone_unless_none_was_named() {
        let mut roster = v1::Roster {
            revoked: vec![vec![7].into()],
            ..Default::default()
        };
        let before = roster.clone();
        add(&mut roster, [of(id(1, 7)), of(id(1, 8))]);
        assert_eq!(roster.revoked, [vec![7], vec![8]]);
        assert!(lacks(&before, &roster) && !lacks(&roster, &before));
        for (chain, expected) in [
            (&[id(1, 8)][..], Some(Refusal::Revoked)),
            (&[id(2, 8)], None),
            (&[id(2, 7)], Some(Refusal::Revoked)),
            (&[id(2, 9), id(1, 8)], Some(Refusal::IssuerRevoked)),
            (&[id(2, 9), id(3, 7)], None),
        ] {
            let refusal = Revocations::of(&roster).refusal(&certificate("user/bob", 0, chain));
            assert_eq!(refusal, expected, "{chain:?}");
        }
    }

    #[test]
    fn an_identity_loses_what_was_issued_until_then_and_nothing_else() {
        let revocations = Revocations::new([Revocation {
            identity: "user/bob".into(),
            until: 100,
            spared: vec![id(1, 2)],
            ..Revocation::default()
        }]);
        for (identity, issued_at, serial, is_refused) in [
            ("user/bob", 3, 1, true),
            ("user/bob", 100, 1, true),
            ("user/bob", 101, 1, false),
            ("user/bob", 3, 2, false),
            ("writer/bob", 3, 1, false),
        ] {
            let refusal = revocations.refusal(&certificate(identity, issued_at, &[id(1, serial)]));
            assert_eq!(
                refusal.is_some(),
                is_refused,
                "{identity} {issued_at} {serial}"
            );
        }
    }
}
