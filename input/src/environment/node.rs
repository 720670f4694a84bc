//! What JSON and YAML both come to, and how that gives secrets.

use std::collections::HashMap;

use super::{Batch, Value};
use crate::Result;
use crate::limits::MAX_BATCH_SECRETS;

/// Members in one file. Wrappers and nesting take some beyond the secrets.
pub(super) const MAX_MEMBERS: usize = 2 * MAX_BATCH_SECRETS;

#[derive(Clone)]
pub(super) enum Node {
    /// Text, or a number or a truth value as it is written.
    Scalar(Value),
    Null,
    /// As JSON text.
    List(Value),
    Map(Vec<Member>),
}

#[derive(Clone)]
pub(super) struct Member {
    pub key: String,
    /// Of the key, in the file's text.
    pub offset: usize,
    pub node: Node,
    /// It is a YAML scalar that JSON would not quote either.
    pub is_bare: bool,
}

impl Node {
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Scalar(value) => str::from_utf8(value).ok(),
            _ => None,
        }
    }

    pub fn members(&self) -> Option<&[Member]> {
        match self {
            Self::Map(members) => Some(members),
            _ => None,
        }
    }
}

pub(super) fn get<'a>(members: &'a [Member], key: &str) -> Option<&'a Node> {
    members
        .iter()
        .find(|member| member.key == key)
        .map(|member| &member.node)
}

pub(super) fn take(members: &mut Vec<Member>, key: &str) -> Option<Member> {
    Some(members.remove(members.iter().position(|member| member.key == key)?))
}

pub(super) fn check_distinct(batch: &Batch, members: &[Member]) -> Result<()> {
    let mut seen = HashMap::new();
    for member in members {
        if let Some(first) = seen.insert(&member.key, member.offset) {
            return Err(batch.repeated(first, member.offset));
        }
    }
    Ok(())
}

/// Adds a secret for each member, named `prefix` and then its key.
pub(super) fn flatten(batch: &mut Batch, prefix: &str, members: Vec<Member>) -> Result<()> {
    for Member {
        key, offset, node, ..
    } in members
    {
        let name = format!("{prefix}{key}");
        match node {
            Node::Scalar(value) | Node::List(value) => batch.add(offset, &name, value)?,
            Node::Null => {
                return Err(batch.error(
                    offset,
                    "null is no value; write \"\" for an empty one, or remove the key",
                ));
            }
            Node::Map(members) => {
                let name = batch.name(offset, &name)?;
                flatten(batch, &format!("{name}/"), members)?;
            }
        }
    }
    Ok(())
}
