//! One call to one node.

use crate::model::{fault::Fault, history::History};
use dmuss_fetch::{Link, Nodes};
use dmuss_proto::format::{claim::Claim, signing::Kind};
use dmuss_proto::lock;
use dmuss_proto::v1::{HeadRequest, Signed};
use std::{sync::Mutex, time::Duration};
use tonic::{Code, Request, Response, Status};

/// A request that carries the ids of the calls that caused it.
pub fn traced<T>(message: T, request_ids: &str) -> Request<T> {
    let mut request = Request::new(message);
    if let (false, Ok(ids)) = (request_ids.is_empty(), request_ids.parse()) {
        request
            .metadata_mut()
            .insert(dmuss_proto::channel::REQUEST_ID, ids);
    }
    request
}

/// Bounds a call to a node. Whatever the node says of itself, to the master it is one bad node.
pub async fn within<T>(
    time: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Fault> {
    let reply = tokio::time::timeout(time, call).await;
    Ok(reply
        .map_err(|_| Fault::timeout())?
        .map_err(fault)?
        .into_inner())
}

/// The meaning of a node's refusal, as `node.proto` gives it.
pub fn fault(status: Status) -> Fault {
    let meaning = match status.code() {
        Code::Aborted => Fault::Fenced,
        Code::ResourceExhausted => Fault::Disk,
        _ => Fault::Unwell,
    };
    meaning(dmuss_proto::Error::from(status).to_string())
}

/// A node's records, with their signatures checked.
pub struct Head {
    pub history: Option<History>,
    claim: Option<Claim>,
    /// How long it has not heard from a master.
    pub master_silence: Option<Duration>,
    /// In milliseconds since 1970.
    pub clock: Option<u64>,
}

impl Head {
    /// The highest that it has seen.
    pub fn epoch(&self) -> u64 {
        let committed = self
            .history
            .as_ref()
            .map(|history| history.commit.stamp.epoch);
        committed
            .max(self.claim.as_ref().map(|claim| claim.epoch))
            .unwrap_or(0)
    }

    /// Whether it proves that another master has shut out the one that made `ours`.
    pub fn outranks(&self, ours: &Claim) -> bool {
        let is_twin = |theirs: &Claim| theirs.epoch == ours.epoch && theirs != ours;
        self.epoch() > ours.epoch || self.claim.as_ref().is_some_and(is_twin)
    }
}

/// The last history that a node has shown, which the next is likely to show too.
pub type LastShown = Mutex<Option<History>>;

pub async fn head(
    nodes: &Nodes,
    link: &Link,
    last: &LastShown,
    patience: Duration,
) -> Result<Head, Fault> {
    let reply = within(patience, link.channel.node().head(HeadRequest::default())).await?;
    let (ours, roster) = (&nodes.identity.verifier, reply.roster.unwrap_or_default());
    // One node's word must not make this master give up its key.
    let verifier = &ours.apart();
    reply
        .claim
        .iter()
        .chain([&roster])
        .try_for_each(|record| verifier.learn_from(record))?;
    if verifier.accepted_keys() != ours.accepted_keys() {
        return Err(Fault::unwell(
            "knows a later signing key than this master; copy signing.pem from the master that ran `dmuss rotate-key`",
        ));
    }
    // What a retired key has signed counts for nothing, and its node must still be reached.
    let counts =
        |kind, signed: &Signed| !verifier.is_retired(kind, &signed.body, &signed.signature);
    let commit = reply.commit.filter(|commit| counts(Kind::Commit, commit));
    let claim = reply.claim.filter(|claim| counts(Kind::Claim, claim));
    let earlier = lock(last).clone();
    let verify = |commit| History::verify_after(verifier, &commit, &roster, earlier.as_ref());
    let history = commit.map(verify).transpose()?;
    *lock(last) = history.clone().or(earlier);
    Ok(Head {
        history,
        claim: claim
            .map(|claim| Claim::verify(verifier, &claim))
            .transpose()?,
        master_silence: reply.master_silence.map(Duration::from_millis),
        clock: reply.clock,
    })
}
