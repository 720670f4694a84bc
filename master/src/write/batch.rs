//! One call's changes, on their way to a commit.

use crate::ledger::Turn;
use crate::model::changes::Changes;
use crate::model::names::{Draft, Terms};
use crate::model::receipts::{Refusal, RequestId};
use crate::model::rules::Rules;
use crate::model::scope::Scope;
use dmuss_daemon::Call;
use dmuss_proto::format::{digest, index::Entry};
use dmuss_proto::v1::Change;
use dmuss_proto::{Error, Result, certificate::Role};
use std::sync::Arc;
use tokio::sync::OwnedSemaphorePermit;

pub struct Batch {
    pub id: RequestId,
    pub call: Arc<Call>,
    pub changes: Changes,
    /// A batch outlives a caller that leaves, so it counts against the caller's quota by itself.
    _permit: Option<OwnedSemaphorePermit>,
}

impl Batch {
    pub fn new(call: Arc<Call>, id: &[u8], permit: Option<OwnedSemaphorePermit>) -> Result<Self> {
        Ok(Self {
            id: request_id(&call, id)?,
            call,
            changes: Changes::default(),
            _permit: permit,
        })
    }

    /// Adds changes, and fails unless they are valid and allowed.
    pub fn extend(&mut self, rules: &Rules, changes: Vec<Change>) -> Result<()> {
        self.changes.extend(changes)?;
        self.authorize(rules).inspect_err(|_| self.describe())
    }

    /// Ends the list of changes.
    pub fn close(self) -> Result<Self> {
        if self.changes.is_empty() {
            return Err(Error::bad_input("there is nothing to store"));
        }
        self.describe();
        Ok(self)
    }

    pub fn describe(&self) {
        let line = |change: &Change| {
            let verb = ["put", "rm", "undelete"][change.action as usize];
            format!("{verb} {}/{}", change.user, change.name)
        };
        self.call.about(self.changes.iter().map(line));
    }

    fn authorize(&self, rules: &Rules) -> Result<()> {
        self.call.check_caller()?;
        self.changes.authorize(self.call.caller(), rules)
    }

    /// The version that an earlier call with this id was given. Its changes may have been others.
    pub fn repeats(&self, version: Option<u64>) -> Option<u64> {
        version.inspect(|_| self.call.about(["a repeat, which changes nothing".into()]))
    }

    pub fn being_destroyed<'a>(&self, turn: &'a Turn) -> Option<&'a Scope> {
        turn.destroying
            .iter()
            .find(|doomed| self.changes.touch(doomed))
    }

    /// Checks the batch against the secrets and the caller's rights as they stand now, which may be
    /// long after it arrived, and gives its entries.
    pub fn accept(&self, turn: &mut Turn, draft: &mut Draft) -> Result<Vec<Entry>, Refusal> {
        let (state, rules) = (turn.ledger.state(), turn.ledger.state().rules.clone());
        self.authorize(&rules).map_err(Refusal::Passing)?;
        state
            .check_known(self.changes.user_names())
            .map_err(Refusal::Passing)?;
        turn.receipts
            .check_not_refused(&self.id)
            .map_err(Refusal::Lasting)?;
        if let Some(doomed) = self.being_destroyed(turn) {
            let busy = format!("{doomed} is being destroyed; try again");
            return Err(Refusal::Passing(Error::no_master(busy)));
        }
        let terms = Terms {
            keep_versions: rules.target.keep_versions.into(),
            keep_for: rules.target.keep_for,
            placements: &state.placements,
            time: turn.ledger.term.now().as_nanos() as u64,
            hides_names: self.call.caller().role != Role::Admin,
        };
        let accepted = turn
            .ledger
            .names(|names| draft.accept(names, &self.changes, &terms));
        turn.judged.note(&self.changes);
        accepted.map_err(Refusal::Lasting)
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

/// The nodes that are in either list, in order and once each.
pub fn merged(mut first: Vec<String>, second: Vec<String>) -> Vec<String> {
    first.extend(second);
    first.sort();
    first.dedup();
    first
}
