//! A caller's changes: checking them as they arrive, and checking the caller's right to them.

use crate::active::{Active, Turn};
use crate::cluster::Rules;
use crate::names::{Draft, RequestId};
use dmuss_daemon::Call;
use dmuss_input::{SecretName, check_identifier, format_size, limits};
use dmuss_proto::certificate::Role;
use dmuss_proto::format::{digest, index::Entry};
use dmuss_proto::v1::{Action, Change};
use dmuss_proto::{Error, Result, lock};
use std::{collections::BTreeSet, sync::Arc};
use tokio::sync::OwnedSemaphorePermit;

pub struct Batch {
    pub id: RequestId,
    pub call: Arc<Call>,
    /// Their names are valid, and their `size` is set.
    pub changes: Vec<Change>,
    name_bytes: usize,
    value_bytes: u64,
    /// A batch outlives a caller that leaves, so it counts against the caller's quota by itself.
    _permit: Option<OwnedSemaphorePermit>,
}

impl Batch {
    pub fn new(call: Arc<Call>, id: &[u8], permit: Option<OwnedSemaphorePermit>) -> Result<Self> {
        Ok(Self {
            id: request_id(&call, id)?,
            call,
            changes: Vec::new(),
            name_bytes: 0,
            value_bytes: 0,
            _permit: permit,
        })
    }

    /// Adds changes, and keeps nothing of a message that is not valid and allowed.
    pub fn extend(&mut self, active: &Active, mut changes: Vec<Change>) -> Result<()> {
        for change in &mut changes {
            check_identifier("user", &change.user)?;
            change.name = SecretName::parse(&change.name)?.into_string();
            Action::try_from(change.action)
                .map_err(|_| Error::bad_input("this master does not know that action"))?;
            self.name_bytes += change.name.len();
            self.value_bytes = self.value_bytes.saturating_add(change.size);
        }
        self.changes.append(&mut changes);
        if self.changes.len() > limits::MAX_BATCH_SECRETS
            || self.name_bytes > limits::MAX_BATCH_NAME_BYTES
        {
            let (count, names) = (
                limits::MAX_BATCH_SECRETS,
                format_size(limits::MAX_BATCH_NAME_BYTES as u64),
            );
            return Err(Error::bad_input(format!(
                "one batch may hold at most {count} secrets, with {names} of names; store it in parts"
            )));
        }
        if self.value_bytes > limits::MAX_VALUE_BYTES {
            return Err(too_large());
        }
        self.authorize(active).inspect_err(|_| self.describe())
    }

    /// Ends the list of changes.
    pub fn close(self) -> Result<Self> {
        if self.changes.is_empty() {
            return Err(Error::bad_input("there is nothing to store"));
        }
        self.describe();
        Ok(self)
    }

    fn describe(&self) {
        let line = |change: &Change| {
            let verb = ["put", "rm", "undelete"][change.action as usize];
            format!("{verb} {}/{}", change.user, change.name)
        };
        let unlisted = self.changes.len().saturating_sub(limits::MAX_AUDITED_NAMES);
        self.call.about(
            self.changes
                .iter()
                .take(limits::MAX_AUDITED_NAMES)
                .map(line),
        );
        self.call
            .about((unlisted > 0).then(|| format!("and {unlisted} more")));
    }

    fn authorize(&self, active: &Active) -> Result<()> {
        active.nodes.identity.check_peer(&self.call.peer)?;
        let (caller, state) = (self.call.caller(), active.state());
        if caller.role != Role::Writer {
            return Ok(());
        }
        let remedy = "an admin can allow it under [writers] in the topology";
        let Some((_, allowed)) = state
            .rules
            .target
            .writers
            .iter()
            .find(|(name, _)| *name == caller.name)
        else {
            return Err(Error::denied(format!("{caller} may not write; {remedy}")));
        };
        match self
            .changes
            .iter()
            .find(|change| !allowed.contains(&change.user))
        {
            Some(change) => Err(Error::denied(format!(
                "{caller} may not write for {}; {remedy}",
                change.user
            ))),
            None => Ok(()),
        }
    }

    /// Each change's user, as a position in the planner.
    pub fn owners(&self, rules: &Rules) -> Result<Vec<usize>> {
        self.changes
            .iter()
            .map(|change| {
                rules
                    .user(&change.user)
                    .ok_or_else(|| unknown_user(rules, &change.user))
            })
            .collect()
    }

    /// The same, in order and once each.
    pub fn users(&self, rules: &Rules) -> Result<Vec<usize>> {
        Ok(BTreeSet::from_iter(self.owners(rules)?)
            .into_iter()
            .collect())
    }

    pub fn being_destroyed<'a>(&self, turn: &'a Turn) -> Option<&'a (String, String)> {
        turn.destroying.as_ref().filter(|(user, name)| {
            let mut changes = self.changes.iter();
            changes.any(|change| change.user == *user && change.name == *name)
        })
    }

    /// A delete may use the space that is held back for it.
    pub fn is_urgent(&self) -> bool {
        self.changes
            .iter()
            .all(|change| change.action() == Action::Delete)
    }

    pub fn bytes(&self) -> u64 {
        self.value_bytes + self.name_bytes as u64
    }

    /// Checks the batch against the secrets and the caller's rights as they stand now, which may be
    /// long after it arrived, and gives its entries.
    pub fn accept(
        &self,
        active: &Active,
        turn: &Turn,
        draft: &mut Draft,
        rules: &Rules,
    ) -> Result<Vec<Entry>> {
        self.authorize(active)?;
        turn.receipts.check_not_refused(&self.id)?;
        if let Some((user, name)) = self.being_destroyed(turn) {
            return Err(Error::no_master(format!(
                "{user}/{name} is being destroyed; try again"
            )));
        }
        draft.accept(
            &lock(&active.names),
            &self.changes,
            rules.target.keep_versions.into(),
        )
    }
}

/// The key of a request's receipt.
pub fn request_id(call: &Call, id: &[u8]) -> Result<RequestId> {
    if id.len() != size_of::<RequestId>() {
        return Err(Error::bad_input("a request id has 16 bytes"));
    }
    // Nodes see the id. Were it the key of the receipt, a writer could claim another's first.
    let scoped = digest(&[id, call.caller().to_string().as_bytes()].concat());
    Ok(std::array::from_fn(|i| scoped[i]))
}

pub fn too_large() -> Error {
    let limit = format_size(limits::MAX_VALUE_BYTES);
    Error::bad_input(format!(
        "one batch may hold at most {limit}; store it in parts"
    ))
}

pub fn unknown_user(rules: &Rules, user: &str) -> Error {
    let known = rules.target.users.iter().map(|(name, _)| name.as_str());
    Error::bad_input(match dmuss_input::suggest(user, known) {
        Some(near) if near == user => {
            format!("{user} is still being added; wait for `dmuss apply` to finish")
        }
        Some(near) => format!("there is no user {user}; did you mean {near}?"),
        None => format!(
            "there is no user {user}; `dmuss status` lists the users, and `dmuss apply` adds one"
        ),
    })
}
