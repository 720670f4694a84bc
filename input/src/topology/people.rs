//! Who may change things: the admins, and the writers with their scopes.

use std::collections::HashMap;

use super::document::Entry;
use super::parse::{Known, members};
use crate::error::quoted;
use crate::limits::MAX_USERS;
use crate::{Result, check_identifier, parse_prefix};

pub(super) fn admins(entry: Entry) -> Result<Vec<String>> {
    let items = entry.list()?;
    if !(1..=MAX_USERS).contains(&items.len()) {
        return Err(entry.error(format!(
            "admins has {} names; list from 1 to {MAX_USERS}, or leave the key out",
            items.len()
        )));
    }
    let mut seen = HashMap::new();
    let name = |item: &Entry| {
        let name = item.text()?.to_owned();
        check_identifier("admin", &name).map_err(|error| item.locate(error))?;
        match seen.insert(name.to_ascii_lowercase(), name.clone()) {
            None => Ok(name),
            Some(other) => Err(item.error(format!(
                "the admins {other} and {name} would share a folder; keep one"
            ))),
        }
    };
    items.iter().map(name).collect()
}

/// Each scope comes out as `USER` or `USER/PREFIX`, composed and without a trailing slash.
pub(super) fn writers(writers: &[Entry], users: &[Entry]) -> Result<Vec<(String, Vec<String>)>> {
    let users = Known::new("user", users);
    let scope = |item: &Entry| {
        let text = item.text()?;
        let (user, prefix) = text.split_once('/').unwrap_or((text, ""));
        users.check("writer", item, user)?;
        if prefix.contains('*') {
            return Err(item.error(format!(
                "{} has a wildcard; give the folder alone, such as \"{user}/prod\", which covers all under it",
                quoted(text)
            )));
        }
        match parse_prefix(prefix).map_err(|error| item.locate(error))? {
            prefix if prefix.is_empty() => Ok(user.to_owned()),
            prefix => Ok(format!("{user}/{prefix}")),
        }
    };
    let writer = |entry: &Entry| {
        let scopes = members("writer", entry, "user", MAX_USERS, scope)?;
        Ok((entry.key.to_owned(), scopes))
    };
    writers.iter().map(writer).collect()
}
