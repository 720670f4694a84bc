//! Which history a new master adopts, and when it has heard enough to know.

use super::fault::Failures;
use super::placed::Placed;
use super::rules::Rules;
use super::state::State;
use dmuss_input::limits::MAX_LINEAGE;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::signing::{Signer, Verifier};
use dmuss_proto::v1::{Signed, Stamp};
use dmuss_proto::{Error, Result};
use std::sync::Arc;

/// A commit with its roster.
pub struct History {
    pub commit: Commit,
    pub roster: Roster,
}

impl History {
    pub fn verify(verifier: &Verifier, commit: &Signed, roster: &Signed) -> Result<Self> {
        let (commit, roster) = (
            Commit::verify(verifier, commit)?,
            Roster::verify(verifier, roster)?,
        );
        if commit.roster != roster.stamp() {
            return Err(Error::format("a commit came with the wrong roster"));
        }
        Ok(Self { commit, roster })
    }

    pub fn offer_to(self, best: &mut Option<Self>) {
        if best
            .as_ref()
            .is_none_or(|best| best.commit.stamp < self.commit.stamp)
        {
            *best = Some(self);
        }
    }
}

/// Whether no node that has failed can hold an acknowledged commit newer than the `best` found.
pub fn is_sure(rules: &Rules, best: Option<&History>, failures: &Failures) -> bool {
    let (policy, access) = (rules.planner.policy(), rules.planner.access());
    // The sets that commits go to now: a user that is being removed has no say.
    (0..access.users().len()).all(|user| {
        let size = access.set(user).len();
        let silent = || {
            rules
                .nodes_of(user)
                .filter(|node| failures.contains_key(*node))
        };
        // Wiped nodes look like those of a new cluster, so that takes more of them to believe.
        size - silent().count() >= (policy.lost_nodes + 1).min(size)
            && (best.is_some() || rules.tolerance().allows(silent()))
    })
}

/// The first state of a new epoch, which founds the cluster if there is no history.
pub fn first_state(
    history: Option<History>,
    rules: Rules,
    placements: Vec<Arc<Placed>>,
    now_ms: u64,
    signer: &Signer,
) -> State {
    let last = history
        .as_ref()
        .map(|found| found.commit.stamp)
        .unwrap_or_default();
    let stamp = Stamp {
        // The clock keeps an epoch from being used twice when every record of it is out of reach.
        epoch: (last.epoch + 1).max(now_ms),
        sequence: last.sequence + 1,
    };
    let (roster, mut lineage) = match history {
        Some(History { commit, roster }) => (roster, [commit.lineage, vec![last]].concat()),
        None => {
            let body = rules.roster(&Default::default(), stamp);
            (Roster::sign(signer, stamp, body), Vec::new())
        }
    };
    lineage.drain(..lineage.len().saturating_sub(MAX_LINEAGE));
    let listings = placements.iter().map(|placed| placed.layout.listing());
    State {
        commit: Commit::sign(signer, stamp, roster.stamp(), listings.collect(), lineage).into(),
        roster: roster.into(),
        rules: rules.into(),
        placements,
    }
}
