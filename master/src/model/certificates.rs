//! The list of `dmuss cert ls`, out of what the daemons have seen.

use super::{revoking, state::State};
use dmuss_input::limits::{MAX_LISTED_IDENTITIES, MAX_REMEMBERED_CERTIFICATES};
use dmuss_proto::certificate::{Certificate, Role};
use dmuss_proto::revocation::{self, Refusal, Revocations};
use dmuss_proto::v1::{CertificateStatus, CertificateUse, CertificatesResponse};
use std::collections::{BTreeMap, HashMap};

/// A page ends with the identity that passes this many certificates.
const PAGE_CERTIFICATES: usize = 4000;

/// One page of the list.
pub struct Listing<'a> {
    state: &'a State,
    after: &'a str,
    /// Each certificate with its last use, by identity.
    found: BTreeMap<String, Vec<(Certificate, i64)>>,
}

impl<'a> Listing<'a> {
    /// Of the identities that sort `after` one.
    pub fn new(state: &'a State, after: &'a str) -> Self {
        let members = revoking::members(&state.rules).into_iter();
        let found = members
            .filter(|name| name.as_str() > after)
            .map(|name| (name, Vec::new()));
        Self {
            state,
            after,
            found: found.collect(),
        }
    }

    /// Adds what the master or the admin knows.
    pub fn add(&mut self, uses: impl IntoIterator<Item = CertificateUse>) {
        self.add_if(uses, |_| true);
    }

    /// A node is believed about masters, and about the users that it serves or has served.
    pub fn add_from_node(&mut self, node: &str, uses: Vec<CertificateUse>) {
        let (roster, mut counts) = (&self.state.roster, HashMap::<_, usize>::new());
        self.add_if(uses, |certificate| {
            let who = &certificate.principal;
            let count = counts.entry(who.clone()).or_default();
            *count += 1;
            let mut nodes = (roster.grant(&who.name).into_iter())
                .flat_map(|grant| grant.nodes.iter().chain(&grant.former_nodes));
            *count <= MAX_REMEMBERED_CERTIFICATES
                && (who.role == Role::Master
                    || who.role == Role::User && nodes.any(|own| own == node))
        });
    }

    fn add_if(
        &mut self,
        uses: impl IntoIterator<Item = CertificateUse>,
        mut is_believed: impl FnMut(&Certificate) -> bool,
    ) {
        for record in uses
            .into_iter()
            .filter(|record| record.identity.as_str() > self.after)
        {
            let Some(certificate) = Certificate::from_use(&self.state.roster.cluster, &record)
            else {
                continue;
            };
            // It counts towards the page all the same, as the daemon that sent it has counted it.
            let known = self.found.entry(record.identity).or_default();
            if !is_believed(&certificate) {
                continue;
            }
            match known
                .iter_mut()
                .find(|(other, _)| other.id() == certificate.id())
            {
                Some((_, last_use)) => *last_use = record.last_use.max(*last_use),
                None => known.push((certificate, record.last_use)),
            }
        }
    }

    /// `now` is in seconds since 1970.
    pub fn finish(self, now: i64) -> CertificatesResponse {
        let (rules, mut page) = (&self.state.rules, CertificatesResponse::default());
        let (members, revoked) = (
            revoking::members(rules),
            Revocations::new(revocation::listed(&self.state.roster)),
        );
        let state = |certificate: &Certificate| match revoked.refusal(certificate) {
            _ if !revoking::is_member(&certificate.principal, &members, rules) => "removed",
            Some(Refusal::Unlisted) => "removed",
            Some(_) => "revoked",
            None if certificate.lifetime.expires_at < now => "expired",
            None if certificate.lifetime.warn_at < now => "expiring",
            None => "valid",
        };
        let mut add = |certificate, state: &str| {
            page.certificates.push(CertificateStatus {
                certificate: Some(certificate),
                state: state.into(),
            });
            page.certificates.len()
        };
        let (mut count, mut next) = (0, String::new());
        for (position, (identity, mut certificates)) in self.found.into_iter().enumerate() {
            certificates.sort_by_key(|(certificate, _)| std::cmp::Reverse(certificate.issued_at));
            if certificates.is_empty() && members.contains(&identity) {
                count = add(
                    CertificateUse {
                        identity: identity.clone(),
                        ..Default::default()
                    },
                    "unseen",
                );
            }
            for (certificate, last_use) in certificates {
                count = add(
                    certificate.to_use(last_use.clamp(0, now)),
                    state(&certificate),
                );
            }
            if position + 1 == MAX_LISTED_IDENTITIES || count >= PAGE_CERTIFICATES {
                next = identity;
                break;
            }
        }
        CertificatesResponse { next, ..page }
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;
    use dmuss_proto::v1::CertificateId;

    fn used(identity: &str, serial: u8, expires_at: i64, last_use: i64) -> CertificateUse {
        let id = CertificateId {
            issuer: vec![1; 32].into(),
            serial: vec![serial].into(),
        };
        CertificateUse {
            identity: identity.into(),
            chain: vec![id],
            issued_at: serial.into(),
            expires_at,
            warn_at: expires_at - 10,
            last_use,
        }
    }

    #[test]
    fn sightings_merge_and_a_node_speaks_only_of_its_own_users() {
        let state = sample::state(APART);
        let mut listing = Listing::new(&state, "node/n8");
        listing.add([used("user/alice", 2, 105, 0), used("user/eve", 3, 500, 0)]);
        listing.add_from_node(
            "n1",
            vec![
                used("user/alice", 1, 99, 40),
                used("user/alice", 2, 999, 50),
            ],
        );
        listing.add_from_node(
            "n2",
            vec![
                used("user/alice", 2, 105, 70),
                used("user/bob", 9, 500, 80),
                used("user/\x1b", 9, 500, 80),
            ],
        );
        let line = |status: CertificateStatus| {
            let certificate = status.certificate.unwrap();
            format!(
                "{} {} {}",
                certificate.identity, certificate.last_use, status.state
            )
        };
        assert_eq!(
            Vec::from_iter(listing.finish(100).certificates.into_iter().map(line)),
            [
                "user/alice 70 expiring",
                "user/alice 40 expired",
                "user/bob 0 unseen",
                "user/eve 0 removed"
            ]
        );
    }

    #[test]
    fn pages_list_every_identity_once() {
        let state = sample::state(APART);
        let all = Vec::from_iter(
            (0..2500).map(|writer| used(&format!("writer/w{writer:04}"), 1, 500, 0)),
        );
        let (mut after, mut listed) = (String::new(), Vec::new());
        for _ in 0..3 {
            let mut listing = Listing::new(&state, &after);
            listing.add(
                all.iter()
                    .filter(|one| one.identity > after)
                    .take(MAX_LISTED_IDENTITIES)
                    .cloned(),
            );
            let page = listing.finish(0);
            listed.extend(
                page.certificates
                    .into_iter()
                    .map(|status| status.certificate.unwrap().identity),
            );
            after = page.next;
        }
        assert!(after.is_empty() && listed.is_sorted_by(|a, b| a < b));
        assert_eq!(
            listed.len(),
            all.len() + revoking::members(&state.rules).len()
        );
    }
}
