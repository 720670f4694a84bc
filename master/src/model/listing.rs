//! The versions of secrets that are kept, and where they lie.

use super::names::Names;
use super::placed::{Index, Placed};
use super::scope::Scope;
use super::selection::Source;
use super::state::State;
use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::{Error, ErrorKind, Result, v1};
use std::collections::VecDeque;
use std::sync::Arc;

/// One version of a secret.
#[derive(Clone)]
pub struct Kept {
    pub entry: Entry,
    pub placed: Arc<Placed>,
    pub tenant: usize,
    /// The secret is deleted.
    pub is_hidden: bool,
    pub is_current: bool,
}

/// By name, and then oldest first.
pub fn versions(state: &State, names: &Names, scope: &Scope) -> Result<Vec<Kept>> {
    state.rules.find_user(&scope.user)?;
    state.check_known([scope.user.as_str()])?;
    let mut kept = Vec::new();
    for placed in &state.placements {
        let Some(tenant) = placed.layout.user(&scope.user) else {
            continue;
        };
        let Index::Known(entries) = &placed.indexes[tenant] else {
            continue;
        };
        for entry in scope
            .among(entries)
            .filter(|entry| entry.is_version() && names.is_live(&scope.user, entry))
        {
            let head = names.head(&scope.user, &entry.name).unwrap_or_default();
            kept.push(Kept {
                entry: entry.clone(),
                placed: placed.clone(),
                tenant,
                is_hidden: head.deleted,
                is_current: head.version == entry.version,
            });
        }
    }
    kept.sort_unstable_by(|a, b| (&a.entry.name, a.entry.turn).cmp(&(&b.entry.name, b.entry.turn)));
    Ok(kept)
}

/// The newest version of each secret, also of a deleted one.
pub fn current(state: &State, names: &Names, scope: &Scope) -> Result<Vec<Kept>> {
    let mut kept = versions(state, names, scope)?;
    kept.retain(|kept| kept.is_current);
    Ok(kept)
}

impl Kept {
    pub fn describe(self) -> v1::SecretVersion {
        v1::SecretVersion {
            user: self.placed.layout.users[self.tenant].name.clone(),
            version: self.entry.version,
            size: self.entry.size,
            created: self.entry.time,
            deleted: self.is_hidden,
            lost: self.entry.kind == Kind::Lost,
            name: self.entry.name,
        }
    }

    pub fn check_has_value(&self) -> Result<()> {
        let (
            user,
            Entry {
                name,
                version,
                kind,
                ..
            },
        ) = (&self.placed.layout.users[self.tenant].name, &self.entry);
        match kind {
            Kind::Lost => Err(Error::new(
                ErrorKind::NotFound,
                format!(
                    "{user}/{name} lost version {version} with its nodes; store it again, or remove it"
                ),
            )),
            _ => Ok(()),
        }
    }

    /// The order in which values are quickest to read.
    pub fn place(&self) -> impl Ord + use<> {
        (self.placed.id(), self.tenant, self.entry.offset)
    }
}

/// Where to read these values one after another. They must be in the order of their [places](Kept::place).
pub fn sources<'a>(values: impl IntoIterator<Item = &'a Kept>) -> VecDeque<Source> {
    let mut sources = VecDeque::<Source>::new();
    for kept in values.into_iter().filter(|kept| kept.entry.size > 0) {
        let range = kept.entry.range();
        let goes_on = |last: &&mut Source| {
            (last.placed.id(), last.tenant) == (kept.placed.id(), kept.tenant)
                && last
                    .ranges
                    .back()
                    .is_some_and(|last| last.end <= range.start)
        };
        match sources.back_mut().filter(goes_on) {
            Some(last) => last.ranges.push_back(range),
            None => sources.push_back(Source {
                placed: kept.placed.clone(),
                tenant: kept.tenant,
                ranges: [range].into(),
            }),
        }
    }
    sources
}
