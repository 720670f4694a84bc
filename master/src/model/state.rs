//! One commit with all that follows from it, and the step from one such state to the next.

use super::placed::Placed;
use super::quorum::Quorum;
use super::receipts::RequestId;
use super::rules::Rules;
use dmuss_input::limits::MAX_RECORD_BYTES;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::signing::Signer;
use dmuss_proto::tolerance::Tolerance;
use dmuss_proto::v1::{self, Stamp};
use dmuss_proto::{Error, Result};
use std::collections::BTreeSet;
use std::sync::Arc;

pub struct State {
    pub commit: Arc<Commit>,
    pub roster: Arc<Roster>,
    pub rules: Arc<Rules>,
    pub placements: Vec<Arc<Placed>>,
}

/// A user's name and the name of one of its secrets.
pub type SecretKey = (String, String);

/// Which disk space a write may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Space {
    #[default]
    Free,
    /// Also what each daemon holds back, so that a delete works on a full disk.
    Reserve,
}

/// The difference between one state and the next.
#[derive(Default)]
pub struct Step {
    /// A new placement, and the rules that it was checked under.
    pub add: Option<(Arc<Placed>, Arc<Rules>)>,
    pub remove: Vec<PlacementId>,
    pub receipts: Vec<(RequestId, u64)>,
    pub rules: Option<Arc<Rules>>,
    pub revoke: Option<Vec<u8>>,
    /// A secret that has no entry left.
    pub forget: Option<SecretKey>,
    /// Everything has been rewritten.
    pub refreshed: bool,
    pub space: Space,
}

impl Step {
    pub fn added(&self) -> Option<&Arc<Placed>> {
        self.add.as_ref().map(|(placed, _)| placed)
    }
}

/// A state, and who must hear of it before it is acknowledged.
pub struct News {
    pub state: Arc<State>,
    pub quorum: Quorum,
    /// Those to tell now. The others hear of it from their next probe.
    pub nodes: BTreeSet<String>,
}

pub fn superseded() -> Error {
    Error::no_master("the topology changed during the write; run it again")
}

impl State {
    pub fn after(&self, step: &Step, signer: &Signer) -> Result<Self> {
        // No placement may outlive the rules of its check.
        if let Some((_, rules)) = &step.add
            && !Arc::ptr_eq(rules, &self.rules)
        {
            return Err(superseded());
        }
        let stamp = Stamp {
            sequence: self.commit.stamp.sequence + 1,
            ..self.commit.stamp
        };
        let rules = step.rules.clone().unwrap_or_else(|| self.rules.clone());
        let mut roster = self.roster.clone();
        if step.rules.is_some() || step.revoke.is_some() {
            let mut body: v1::Roster = rules.roster(&self.roster, stamp);
            body.revoked.extend(step.revoke.clone().map(Into::into));
            roster = Arc::new(Roster::sign(signer, stamp, body));
        }
        let kept = (self.placements.iter()).filter(|placed| !step.remove.contains(&placed.id()));
        let placements: Vec<_> = kept.chain(step.added()).cloned().collect();
        let listings = placements.iter().map(|placed| placed.layout.listing());
        let lineage = self.commit.lineage.clone();
        let commit = Commit::sign(signer, stamp, roster.stamp(), listings.collect(), lineage);
        if commit.signed.body.len().max(roster.signed.body.len()) > MAX_RECORD_BYTES {
            return Err(Error::bad_input(format!(
                "the cluster's signed records would pass {MAX_RECORD_BYTES} bytes; run `dmuss compact`, or use fewer users"
            )));
        }
        Ok(Self {
            commit: commit.into(),
            roster,
            rules,
            placements,
        })
    }

    /// Who must hear of this state, which `step` made out of `old`.
    pub fn news_since(self: &Arc<Self>, old: &Self, step: &Step) -> News {
        if self.roster.stamp() == old.roster.stamp() {
            let removed =
                (old.placements.iter()).filter(|placed| step.remove.contains(&placed.id()));
            let changed = removed.chain(step.added());
            return self.news_for(changed.flat_map(|placed| placed.users()));
        }
        // A node that the new roster drops must hear of it too.
        let mut news = self.news_for([]);
        for roster in [&old.roster, &self.roster] {
            news.nodes
                .extend(roster.nodes.iter().map(|node| node.name.clone()));
            for grant in &roster.users {
                if self.roster.grant(&grant.user).is_some() {
                    self.require(&mut news.quorum, &grant.nodes, roster.tolerance());
                }
            }
        }
        news
    }

    /// Who must hear of this state for the sake of these users.
    pub fn news_for<'a>(self: &Arc<Self>, users: impl IntoIterator<Item = &'a str>) -> News {
        let (mut quorum, mut nodes) = (Quorum::default(), BTreeSet::new());
        for user in BTreeSet::from_iter(users) {
            let granted = self
                .roster
                .grant(user)
                .map_or(&[][..], |grant| &grant.nodes);
            nodes.extend(granted.iter().cloned());
            if let Some(user) = self.rules.user(user) {
                nodes.extend(self.rules.nodes_of(user).map(String::from));
            }
            self.require(&mut quorum, granted, self.roster.tolerance());
        }
        News {
            state: self.clone(),
            quorum,
            nodes,
        }
    }

    /// A node on its way out may be dead for good, and must not hold up its own removal.
    fn require(&self, quorum: &mut Quorum, granted: &[String], tolerance: Tolerance) {
        let staying = granted.iter().filter(|node| self.rules.keeps_node(node));
        quorum.require(staying, tolerance);
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;
    use dmuss_proto::v1::Phase;

    #[test]
    fn a_write_waits_only_for_the_nodes_of_its_users() {
        let old = sample::state(APART);
        let step = sample::put(&old, "alice", "a");
        let news = sample::after(&old, &step).news_since(&old, &step);
        assert_eq!(Vec::from_iter(&news.nodes), ["n1", "n2", "n3", "n4"]);
        assert!(news.quorum.holds(|node| node >= "n4"));
        assert!(!news.quorum.holds(|node| node >= "n3"));
    }

    #[test]
    fn a_new_roster_waits_for_every_user_but_not_for_a_leaving_node() {
        let old = sample::state(APART);
        let target = sample::topology(&APART.replace("n4", "n9"));
        let rules = Rules::new(old.rules.topology.clone(), target, Phase::Preparing).unwrap();
        let step = Step {
            rules: Some(rules.into()),
            ..Step::default()
        };
        let news = sample::after(&old, &step).news_since(&old, &step);
        assert_eq!(news.nodes.len(), 9);
        assert!(news.quorum.holds(|node| ["n3", "n4", "n8"].contains(&node)));
        assert!(!news.quorum.holds(|node| ["n7", "n8"].contains(&node)));
    }

    #[test]
    fn a_placement_checked_under_other_rules_is_refused() {
        let step = sample::put(&sample::state(APART), "alice", "a");
        let refusal = sample::state(APART)
            .after(&step, &Signer::for_tests())
            .err();
        assert!(refusal.unwrap().to_string().contains("topology changed"));
    }
}
