//! What a placement needs before it begins: the handles, and enough nodes.

use crate::claims::Claims;
use crate::fleet::{Fleet, Probe};
use crate::ledger::Ledger;
use crate::model::compaction::Gaps;
use crate::model::fault::{self, Failures};
use crate::model::quorum::Quorum;
use crate::model::rules::Rules;
use crate::model::state::Space;
use dmuss_proto::Error;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use std::sync::Arc;

/// Small placements of one batch that are on their way at once.
const AT_ONCE: usize = 8;

#[derive(Clone)]
pub struct Placer {
    pub ledger: Arc<Ledger>,
    pub claims: Arc<Claims>,
    pub fleet: Arc<Fleet>,
}

/// For whom a placement is made, and how.
#[derive(Clone, Copy)]
pub struct Order<'a> {
    pub rules: &'a Arc<Rules>,
    /// Positions in the planner, in rising order.
    pub users: &'a [usize],
    pub space: Space,
    /// The only nodes that may miss their shares, if not all that the policy tolerates.
    pub gaps: Option<&'a Gaps>,
    /// Of the calls that caused it, for the nodes' audit logs.
    pub request_ids: &'a str,
}

/// Why a placement was abandoned. Nothing of it was committed.
#[derive(Clone, Debug)]
pub enum PlaceError {
    /// Too many nodes of one of its users failed. The others' writes might succeed alone.
    Outage(Failures),
    Other(Error),
}

impl From<Error> for PlaceError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<PlaceError> for Error {
    fn from(error: PlaceError) -> Self {
        match error {
            PlaceError::Outage(failures) => Self::too_few_nodes(format!(
                "too few good nodes, so nothing was stored; mend these and try again{}",
                fault::describe(&failures)
            )),
            PlaceError::Other(error) => error,
        }
    }
}

pub(super) fn check(quorum: &Quorum, failures: &Failures) -> Result<(), PlaceError> {
    match quorum.holds_despite(failures) {
        true => Ok(()),
        false => Err(PlaceError::Outage(failures.clone())),
    }
}

impl Placer {
    /// The nodes of a quorum that can take no share now, unless they are too many.
    pub async fn absentees(&self, quorum: &Quorum) -> Result<Failures, PlaceError> {
        let known = || -> Failures {
            let roster = self.ledger.state().roster.stamp();
            self.fleet.health(|health| {
                let obstacle = |node: &str| Some((node.into(), health.obstacle(node, roster)?));
                quorum.nodes().filter_map(obstacle).collect()
            })
        };
        let mut failures = known();
        if !quorum.holds_despite(&failures) {
            // One may have come back since it was last probed.
            let (links, patience) = (
                self.fleet.links(failures.keys()),
                self.fleet.term.timing.recheck(),
            );
            self.fleet.probe_these(&links, Probe::new(patience)).await;
            failures = known();
        }
        check(quorum, &failures).map(|()| failures)
    }
}

/// Makes small placements, a few at a time.
pub fn several<'a, T: Send + 'a>(
    all: Vec<BoxFuture<'a, Result<T, PlaceError>>>,
) -> BoxFuture<'a, Result<Vec<T>, PlaceError>> {
    Box::pin(stream::iter(all).buffered(AT_ONCE).try_collect())
}
