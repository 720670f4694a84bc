//! Which secrets a call is about.

use super::state::SecretKey;
use dmuss_input::{SecretName, check_identifier};
use dmuss_proto::format::index::Entry;
use dmuss_proto::{Error, ErrorKind, Result};
use std::fmt;

/// One secret of a user's, or all under a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope {
    pub user: String,
    /// Empty only as a prefix, which then covers everything.
    pub name: String,
    pub is_prefix: bool,
}

impl From<SecretKey> for Scope {
    fn from((user, name): SecretKey) -> Self {
        Self {
            user,
            name,
            is_prefix: false,
        }
    }
}

impl Scope {
    pub fn secret(user: String, name: &str) -> Result<Self> {
        check_identifier("user", &user)?;
        Ok((user, SecretName::parse(name)?.into_string()).into())
    }

    /// A script whose variable is unset must not act on all that a user has.
    pub fn prefix(user: String, prefix: &str) -> Result<Self> {
        check_identifier("user", &user)?;
        match prefix.trim_end_matches('/') {
            "" => Err(Error::bad_input(format!(
                "give USER/PREFIX, such as {user}/app; a user's name alone is not taken for all its secrets"
            ))),
            prefix => Ok(Self {
                is_prefix: true,
                ..Self::secret(user, prefix)?
            }),
        }
    }

    pub fn covers(&self, user: &str, name: &str) -> bool {
        let is_below =
            |rest: &str| self.is_prefix && (self.name.is_empty() || rest.starts_with('/'));
        user == self.user
            && name
                .strip_prefix(&self.name)
                .is_some_and(|rest| rest.is_empty() || is_below(rest))
    }

    /// Those of the user's entries, which are sorted by name, that it covers.
    pub fn among<'a>(&'a self, entries: &'a [Entry]) -> impl Iterator<Item = &'a Entry> {
        let later = &entries[entries.partition_point(|entry| entry.name < self.name)..];
        let near = later.iter().take_while(|entry| {
            entry.name == self.name || self.is_prefix && entry.name.starts_with(&self.name)
        });
        near.filter(|entry| self.covers(&self.user, &entry.name))
    }

    /// Fails unless it has turned out to concern some secrets, and as many as were `expected`.
    pub fn check_count(&self, count: usize, expected: Option<u64>) -> Result<()> {
        match expected {
            _ if count == 0 && self.is_prefix => Err(Error::new(
                ErrorKind::NotFound,
                format!("there are no such secrets under {self}; `dmuss ls` lists them"),
            )),
            _ if count == 0 => Err(Error::new(
                ErrorKind::NotFound,
                format!("{self} does not exist"),
            )),
            Some(expected) if expected != count as u64 => Err(Error::new(
                ErrorKind::Conflict,
                format!(
                    "{self} now has {count} such secrets and not {expected}, so nothing was changed; run it again"
                ),
            )),
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.user, self.name)
    }
}
