//! A caller's list of changes: whether it is well formed, and whether the caller may make it.

use super::rules::Rules;
use super::scope::Scope;
use super::state::Space;
use dmuss_input::{SecretName, check_identifier, format_size, limits};
use dmuss_proto::certificate::{Principal, Role};
use dmuss_proto::v1::{Action, Change};
use dmuss_proto::{Error, Result};
use std::collections::{BTreeSet, HashSet};
use std::ops::Deref;
use std::sync::{Arc, Weak};

/// Their names are valid, and their `size` is set.
#[derive(Default)]
pub struct Changes {
    list: Arc<Vec<Change>>,
    name_bytes: usize,
    value_bytes: u64,
}

impl Deref for Changes {
    type Target = [Change];

    fn deref(&self) -> &[Change] {
        &self.list
    }
}

impl Changes {
    /// Keeps nothing of a message that is not valid.
    pub fn extend(&mut self, mut changes: Vec<Change>) -> Result<()> {
        for change in &mut changes {
            check_identifier("user", &change.user)?;
            change.name = SecretName::parse(&change.name)?.into_string();
            Action::try_from(change.action)
                .map_err(|_| Error::bad_input("this master does not know that action"))?;
            self.name_bytes += change.name.len();
            self.value_bytes = self.value_bytes.saturating_add(change.size);
        }
        Arc::make_mut(&mut self.list).append(&mut changes);
        if self.len() > limits::MAX_BATCH_SECRETS || self.name_bytes > limits::MAX_BATCH_NAME_BYTES
        {
            let count = limits::MAX_BATCH_SECRETS;
            let names = format_size(limits::MAX_BATCH_NAME_BYTES as u64);
            return Err(Error::bad_input(format!(
                "one batch may hold at most {count} secrets, with {names} of names; store it in parts"
            )));
        }
        if self.value_bytes > limits::MAX_VALUE_BYTES {
            return Err(too_large());
        }
        Ok(())
    }

    /// Gives the one secret of an open-ended upload its size.
    pub fn set_only_size(&mut self, size: u64) {
        Arc::make_mut(&mut self.list)[0].size = size;
    }

    pub fn authorize(&self, caller: &Principal, rules: &Rules) -> Result<()> {
        if caller.role != Role::Writer {
            return Ok(());
        }
        let remedy = "an admin can allow it under [writers] in the topology";
        let mut writers = rules.target.writers.iter();
        let Some((_, allowed)) = writers.find(|(name, _)| *name == caller.name) else {
            return Err(Error::denied(format!("{caller} may not write; {remedy}")));
        };
        let allowed: HashSet<_> = allowed.iter().map(String::as_str).collect();
        let is_allowed = |change: &&Change| {
            let path = format!("{}/{}/", change.user, change.name);
            path.match_indices('/')
                .any(|(end, _)| allowed.contains(&path[..end]))
        };
        match self.iter().find(|change| !is_allowed(change)) {
            Some(change) => Err(Error::denied(format!(
                "{caller} may not write for {}/{}; {remedy}",
                change.user, change.name
            ))),
            None => Ok(()),
        }
    }

    /// Each change's user, as a position in the planner.
    pub fn owners(&self, rules: &Rules) -> Result<Vec<usize>> {
        self.iter()
            .map(|change| rules.find_user(&change.user))
            .collect()
    }

    /// The same, in order and once each.
    pub fn users(&self, rules: &Rules) -> Result<Vec<usize>> {
        Ok(Vec::from_iter(BTreeSet::from_iter(self.owners(rules)?)))
    }

    pub fn user_names(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|change| change.user.as_str())
    }

    pub fn touch(&self, scope: &Scope) -> bool {
        touch(self, scope)
    }

    /// Only deletes may use the space that is held back.
    pub fn space(&self) -> Space {
        match self.iter().all(|change| change.action() == Action::Delete) {
            true => Space::Reserve,
            false => Space::Free,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.value_bytes + self.name_bytes as u64
    }
}

/// The batches that were judged, and may yet be committed.
#[derive(Default)]
pub struct Judged(Vec<Weak<Vec<Change>>>);

impl Judged {
    /// It counts until the changes are dropped or altered.
    pub fn note(&mut self, changes: &Changes) {
        self.0.retain(|list| list.strong_count() > 0);
        self.0.push(Arc::downgrade(&changes.list));
    }

    pub fn touch(&self, scope: &Scope) -> bool {
        self.0
            .iter()
            .filter_map(Weak::upgrade)
            .any(|list| touch(&list, scope))
    }
}

fn touch(list: &[Change], scope: &Scope) -> bool {
    list.iter()
        .any(|change| scope.covers(&change.user, &change.name))
}

pub fn too_large() -> Error {
    let limit = format_size(limits::MAX_VALUE_BYTES);
    Error::bad_input(format!(
        "one batch may hold at most {limit}; store it in parts"
    ))
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART, change};
    use super::*;

    fn changes(list: &[(Action, &str)]) -> Changes {
        let mut changes = Changes::default();
        let list = list.iter().map(|&(action, user)| change(action, user, "a"));
        changes.extend(list.collect()).unwrap();
        changes
    }

    #[test]
    fn a_batch_may_reach_its_limits_and_not_pass_them() {
        let change = |size| Change {
            user: "a".into(),
            name: "b".into(),
            size,
            ..Change::default()
        };
        for (count, size, word) in [
            (limits::MAX_BATCH_SECRETS, 0, "1000000 secrets"),
            (2, limits::MAX_VALUE_BYTES / 2, "1 TiB"),
        ] {
            let mut changes = Changes::default();
            changes.extend(vec![change(size); count]).unwrap();
            let refusal = changes.extend(vec![change(1)]).unwrap_err().to_string();
            assert!(refusal.contains(word), "{refusal}");
        }
    }

    #[test]
    fn a_writer_may_change_only_its_users() {
        let mut topology = sample::topology(APART);
        topology.writers = vec![("deploy".into(), vec!["alice".into()])];
        let rules = Rules::settled(topology).unwrap();
        for (role, name, users, allowed) in [
            (Role::Admin, "admin", ["alice", "bob"], true),
            (Role::Writer, "deploy", ["alice", "alice"], true),
            (Role::Writer, "deploy", ["alice", "bob"], false),
            (Role::Writer, "other", ["alice", "alice"], false),
        ] {
            let caller = Principal {
                cluster: "test".into(),
                role,
                name: name.into(),
            };
            let verdict =
                changes(&users.map(|user| (Action::Put, user))).authorize(&caller, &rules);
            assert_eq!(verdict.is_ok(), allowed, "{caller} for {users:?}");
        }
    }

    #[test]
    fn only_a_batch_of_deletes_may_use_the_reserve() {
        let delete = (Action::Delete, "alice");
        assert_eq!(changes(&[delete, delete]).space(), Space::Reserve);
        assert_eq!(
            changes(&[delete, (Action::Put, "bob")]).space(),
            Space::Free
        );
    }

    #[test]
    fn a_prefix_covers_whole_components() {
        let mut topology = sample::topology(APART);
        topology.writers = vec![("deploy".into(), vec!["alice/prod".into(), "bob".into()])];
        let (rules, caller) = (
            Rules::settled(topology).unwrap(),
            Principal::new("test", Role::Writer, "deploy"),
        );
        for (user, name, allowed) in [
            ("alice", "prod", true),
            ("alice", "prod/db/key", true),
            ("alice", "production", false),
            ("alice", "test/prod", false),
            ("alice", "bob", false),
            ("bob", "any/thing", true),
        ] {
            for action in [Action::Put, Action::Delete, Action::Undelete] {
                let mut changes = Changes::default();
                changes.extend(vec![change(action, user, name)]).unwrap();
                assert_eq!(
                    changes.authorize(&caller, &rules).is_ok(),
                    allowed,
                    "{user}/{name}"
                );
            }
        }
    }
}
