//! What a revocation covers, and who loses its certificates by leaving the topology.

use super::rules::Rules;
use dmuss_input::Topology;
use dmuss_input::limits::{CLOCK_SKEW, CLOCK_TOLERANCE};
use dmuss_proto::certificate::{Certificate, Principal, Role, canonical_serial};
use dmuss_proto::v1::{CertificateId, Revocation, RevokeIdentityRequest, Roster};
use dmuss_proto::{Error, Result};
use std::collections::BTreeSet;

/// The two certificates without which the cluster could not go on, nor learn of its mistake.
pub struct InUse<'a> {
    pub caller: &'a Certificate,
    pub master: &'a Certificate,
}

impl InUse<'_> {
    fn both(&self) -> [(&Certificate, &'static str); 2] {
        [(self.caller, "your own"), (self.master, "the master's")]
    }

    pub fn revoke(&self, mut id: CertificateId) -> Result<Revocation> {
        id.serial = canonical_serial(&id.serial).to_vec().into();
        if id.serial.is_empty() || !id.is_sound() {
            return Err(Error::bad_input(
                "that is not a certificate's serial number",
            ));
        }
        for (certificate, whose) in self.both() {
            let what = match certificate.chain.iter().position(|link| id.covers(link)) {
                None => continue,
                Some(0) => format!("that is {whose} certificate in use; renew it first"),
                Some(_) => {
                    format!("that CA has issued {whose} certificate in use; replace that first")
                }
            };
            return Err(Error::bad_input(format!("{what}, then revoke the old one")));
        }
        Ok(Revocation {
            certificate: Some(id),
            ..Revocation::default()
        })
    }

    /// Also gives remarks for the admin. `now` is in seconds since 1970.
    pub fn revoke_identity(
        &self,
        request: RevokeIdentityRequest,
        rules: &Rules,
        now: i64,
    ) -> Result<(Vec<Revocation>, Vec<String>)> {
        let (identity, members) = (request.identity, members(rules));
        let who = Principal::parse(&self.master.principal.cluster, &identity).ok_or_else(|| {
            Error::bad_input("an identity is `master` or ROLE/NAME, such as user/alice, writer/ci, node/n1 or admin/admin")
        })?;
        if request.certificate.is_none() && !is_member(&who, &members, rules) {
            let near = dmuss_input::suggest(&identity, members.iter().map(String::as_str));
            let remedy = near.map_or("`dmuss cert ls` lists them".into(), |near| {
                format!("did you mean {near}?")
            });
            return Err(Error::bad_input(format!(
                "there is no identity {identity}; {remedy}"
            )));
        }
        let mut all = Vec::from_iter(request.certificate.map(|id| self.revoke(id)).transpose()?);
        let (mut spared, mut notes) = (
            Vec::from_iter(request.spared.filter(CertificateId::is_sound)),
            Vec::new(),
        );
        for (certificate, whose) in self
            .both()
            .into_iter()
            .filter(|(own, _)| own.principal == who)
        {
            spared.push(certificate.id().clone());
            notes.push(format!(
                "{whose} certificate in use, with the serial {}, stays valid; if it is stolen too, renew it and revoke again",
                hex::encode(&certificate.id().serial)
            ));
        }
        spared.dedup();
        // A clock that is far behind must not let recent certificates through.
        let (earliest, latest) = (
            now - CLOCK_TOLERANCE.as_secs() as i64,
            now + CLOCK_SKEW.as_secs() as i64,
        );
        let callers = request.now.unwrap_or(now);
        notes.extend((callers < earliest).then(|| {
            "this host's clock is behind; set it before you issue a new certificate here, or that counts as revoked too".into()
        }));
        all.push(Revocation {
            identity,
            until: callers.clamp(earliest, latest),
            spared,
            ..Revocation::default()
        });
        Ok((all, notes))
    }
}

/// Every identity that has a part under these rules, as `master` or ROLE/NAME.
pub fn members(rules: &Rules) -> BTreeSet<String> {
    let named = |role: Role| move |name: &str| format!("{role}/{name}");
    let (old, new) = (&rules.topology, &rules.target);
    let mut all = BTreeSet::from(["master".into()]);
    all.extend(new.admin_names().into_iter().map(named(Role::Admin)));
    all.extend(new.users.iter().map(|user| &*user.0).map(named(Role::User)));
    all.extend(
        new.writers
            .iter()
            .map(|writer| &*writer.0)
            .map(named(Role::Writer)),
    );
    all.extend(
        old.nodes
            .iter()
            .chain(&new.nodes)
            .map(|node| &*node.0)
            .map(named(Role::Node)),
    );
    all
}

/// `members` are those of `rules`. Where no admin is listed, all are accepted.
pub fn is_member(who: &Principal, members: &BTreeSet<String>, rules: &Rules) -> bool {
    members.contains(&who.to_string()) || who.role == Role::Admin && rules.target.admins.is_empty()
}

/// What a change from `old` to `new` revokes, so that a name can be given to someone else. `roster`
/// is that of `old`.
pub fn by_change(roster: &Roster, old: &Rules, new: &Rules, now: i64) -> Vec<Revocation> {
    let (before, after) = (members(old), members(new));
    let is_node = |identity: &str| identity.starts_with("node/");
    // A node that an aborted change was adding has never been a member, and may be tried again.
    let is_abort = old.is_going_back() || new.is_going_back();
    let gone = before
        .difference(&after)
        .filter(|who| !(is_abort && is_node(who)));
    let gone = gone.map(|identity| Revocation {
        identity: identity.clone(),
        until: now,
        removed: true,
        dormant: is_node(identity),
        ..Revocation::default()
    });
    gone.chain(of_returning(roster, |who| {
        after.contains(who) && !before.contains(who)
    }))
    .collect()
}

/// The dormant revocations of the nodes that are being added again, now in force.
pub fn of_returning(
    roster: &Roster,
    is_added: impl Fn(&str) -> bool,
) -> impl Iterator<Item = Revocation> {
    let due = roster
        .revocations
        .iter()
        .filter(move |one| one.dormant && is_added(&one.identity));
    due.map(|one| Revocation {
        dormant: false,
        ..one.clone()
    })
}

/// Refuses a change after which the admin who makes it could neither finish nor undo it.
pub fn check_keeps_admin(name: &str, old: &Topology, new: &Topology) -> Result<()> {
    let is_open_to_it = new.admins.is_empty() && !old.admin_names().contains(&name);
    if is_open_to_it || new.admin_names().contains(&name) {
        return Ok(());
    }
    Err(Error::bad_input(format!(
        "this change would shut out admin/{name}, which is making it; list {name} under `admins`, and let another admin remove it afterwards"
    )))
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;
    use dmuss_proto::v1::Phase;

    #[test]
    fn users_are_revoked_as_they_leave_and_nodes_as_they_return() {
        let (old, new) = (
            sample::topology(APART),
            sample::topology("alice: n1 n2 n3 n9"),
        );
        let rules = |from: &Topology, to: &Topology, phase| {
            Rules::new(from.clone(), to.clone(), phase).unwrap()
        };
        let (before, during, after) = (
            rules(&old, &old, Phase::Settled),
            rules(&old, &new, Phase::Preparing),
            rules(&new, &new, Phase::Settled),
        );
        let mut roster = Roster::default();
        assert_eq!(
            by_change(
                &roster,
                &during,
                &rules(&old, &old, Phase::Widened).after_turns(1),
                0
            ),
            []
        );
        let mut in_force = |from: &Rules, to: &Rules| {
            let mut all = by_change(&roster, from, to, 0);
            roster.revocations.extend(all.clone());
            all.retain(|one| !one.dormant);
            Vec::from_iter(all.into_iter().map(|one| one.identity)).join(" ")
        };
        assert_eq!(in_force(&before, &during), "user/bob");
        assert_eq!(in_force(&during, &after), "");
        let with_n5 = sample::topology("alice: n1 n2 n3 n9 n5");
        assert_eq!(
            in_force(&after, &rules(&new, &with_n5, Phase::Preparing)),
            "node/n5"
        );
    }

    #[test]
    fn an_identity_is_revoked_by_the_callers_clock_unless_that_is_far_off() {
        let certificate = |identity: &str| Certificate {
            principal: Principal::parse("test", identity).unwrap(),
            chain: vec![CertificateId::default()],
            issued_at: 0,
            lifetime: Default::default(),
            root: None,
        };
        let in_use = InUse {
            caller: &certificate("admin/admin"),
            master: &certificate("master"),
        };
        for (callers, until, is_warned) in [
            (970, 970, false),
            (4600, 4600, false),
            (0, 940, true),
            (i64::MAX, 87_400, false),
        ] {
            let request = RevokeIdentityRequest {
                identity: "user/bob".into(),
                now: Some(callers),
                ..Default::default()
            };
            let (all, notes) = in_use
                .revoke_identity(request, &sample::state(APART).rules, 1000)
                .unwrap();
            assert_eq!((all[0].until, !notes.is_empty()), (until, is_warned));
        }
    }

    #[test]
    fn no_admin_shuts_itself_out() {
        let with = |admins: &str| {
            let mut topology = sample::topology(APART);
            topology.admins = admins.split_whitespace().map(Into::into).collect();
            topology
        };
        for (caller, old, new, allowed) in [
            ("admin", "", "", true),
            ("outside", "", "", true),
            ("admin", "", "admin ops", true),
            ("admin", "", "ops", false),
            ("ops", "admin ops", "ops", true),
            ("ops", "admin ops", "admin", false),
            ("ops", "admin ops", "", false),
        ] {
            assert_eq!(
                check_keeps_admin(caller, &with(old), &with(new)).is_ok(),
                allowed,
                "{caller}: {old} to {new}"
            );
        }
    }
}
