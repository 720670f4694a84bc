//! Committing: record the decision in the catalog, then tell the nodes.

use crate::active::{Active, State, Turn, traced, within};
use crate::cluster::Rules;
use crate::names::{Receipts, RequestId};
use crate::place::Staged;
use crate::placed::Placed;
use crate::quorum::{self, Failures};
use dmuss_fetch::Link;
use dmuss_input::limits::MAX_RECORD_BYTES;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::v1::{self, AnnounceRequest, Stamp};
use dmuss_proto::{Error, ErrorKind, Result, lock};
use prost::Message;
use std::collections::BTreeSet;
use std::sync::Arc;

pub const COMMIT_ROW: &str = "commit";
pub const ROSTER_ROW: &str = "roster";
pub const REFRESHED_ROW: &str = "refreshed";

/// The difference between one state and the next.
#[derive(Default)]
pub struct Step {
    pub add: Option<Staged>,
    pub remove: Vec<PlacementId>,
    pub receipts: Vec<(RequestId, u64)>,
    pub rules: Option<Arc<Rules>>,
    pub revoke: Option<Vec<u8>>,
    /// A secret that has no entry left.
    pub forget: Option<(String, String)>,
    pub refreshed: bool,
    /// May use the space held back for deletes.
    pub urgent: bool,
}

/// A state in the catalog, and the nodes that must hear of it before it is acknowledged.
pub struct Recorded {
    state: Arc<State>,
    /// Each of these sets may miss it on as many nodes as the number says.
    quorums: Vec<(Vec<String>, usize)>,
    links: Vec<Arc<Link>>,
}

impl Active {
    /// Makes a step durable. Not safe to cancel. After an error of any kind but `NoMaster`,
    /// nothing has changed.
    pub async fn record(&self, turn: &mut Turn, step: Step) -> Result<Recorded> {
        let old = self.state();
        if step
            .add
            .as_ref()
            .is_some_and(|staged| !Arc::ptr_eq(&staged.rules, &old.rules))
        {
            return Err(crate::place::superseded());
        }
        let new = Arc::new(self.next_state(&old, &step)?);
        let mut edits = vec![(
            COMMIT_ROW.to_owned(),
            Some(new.commit.signed.encode_to_vec()),
        )];
        let new_roster = !Arc::ptr_eq(&new.roster, &old.roster);
        if new_roster {
            edits.push((ROSTER_ROW.into(), Some(new.roster.signed.encode_to_vec())));
        }
        edits.extend(step.add.iter().map(|staged| {
            (
                Placed::row_key(staged.placed.id()),
                Some(staged.placed.to_row(&self.signer)),
            )
        }));
        edits.extend(step.remove.iter().map(|&id| (Placed::row_key(id), None)));
        let receipts = (!step.receipts.is_empty())
            .then(|| Receipts::row(new.commit.stamp.sequence, &step.receipts));
        edits.extend(receipts.clone().map(|(key, row)| (key, Some(row))));
        edits.extend(turn.receipts.expire().into_iter().map(|key| (key, None)));
        let now = dmuss_proto::timing::now().as_secs();
        edits.extend(
            step.refreshed
                .then(|| (REFRESHED_ROW.into(), Some(now.to_le_bytes().into()))),
        );

        if let Err(error) = self.catalog.lock().await.write(edits, step.urgent).await {
            if error.kind() != ErrorKind::Io {
                self.step_down(&error);
                // The row may be there after all. Holding the turn and the staged shares until
                // this task is cancelled keeps them from being collected as abandoned.
                std::future::pending::<()>().await;
            }
            return Err(error);
        }

        receipts
            .into_iter()
            .for_each(|(key, row)| turn.receipts.learn(key, &row));
        if step.refreshed {
            turn.refreshed_at = now;
        }
        self.adopt(&new, &step);
        // A node that the new roster drops must hear of it too.
        let mut links = self.nodes.all();
        if !new_roster {
            let changed = old
                .placements
                .iter()
                .filter(|placed| step.remove.contains(&placed.id()));
            let changed = changed.chain(step.add.iter().map(|staged| &staged.placed));
            return Ok(
                self.concerning(changed.flat_map(|placed| placed.tenants().map(|tenant| tenant.1)))
            );
        }
        self.nodes.identity.set_revoked(&new.roster.revoked);
        self.nodes.set(new.roster.addresses());
        links.retain(|link| self.nodes.link(&link.name).is_none());
        links.extend(self.nodes.all());
        let quorums = [&old.roster, &new.roster].into_iter().flat_map(|roster| {
            let staying =
                |node: &&String| new.rules.target.nodes.iter().any(|(name, _)| name == *node);
            let grants = roster
                .users
                .iter()
                .filter(|grant| new.roster.grant(&grant.user).is_some());
            grants.map(move |grant| {
                (
                    grant.nodes.iter().filter(staying).cloned().collect(),
                    roster.down_nodes as usize,
                )
            })
        });
        Ok(Recorded {
            quorums: quorums.collect(),
            state: new.clone(),
            links,
        })
    }

    fn next_state(&self, old: &State, step: &Step) -> Result<State> {
        let stamp = Stamp {
            epoch: self.epoch,
            sequence: old.commit.stamp.sequence + 1,
        };
        let rules = step.rules.clone().unwrap_or_else(|| old.rules.clone());
        let mut roster = old.roster.clone();
        if step.rules.is_some() || step.revoke.is_some() {
            let mut body: v1::Roster = rules.roster(&old.roster, stamp);
            body.revoked.extend(step.revoke.clone().map(Into::into));
            roster = Arc::new(Roster::sign(&self.signer, stamp, body));
        }
        let kept = old
            .placements
            .iter()
            .filter(|placed| !step.remove.contains(&placed.id()));
        let placements: Vec<_> = kept
            .chain(step.add.iter().map(|staged| &staged.placed))
            .cloned()
            .collect();
        let listings = placements
            .iter()
            .map(|placed| placed.layout.listing())
            .collect();
        let commit = Commit::sign(
            &self.signer,
            stamp,
            roster.stamp(),
            listings,
            old.commit.lineage.clone(),
        );
        if commit.signed.body.len().max(roster.signed.body.len()) > MAX_RECORD_BYTES {
            return Err(Error::bad_input(format!(
                "the cluster's signed records would pass {MAX_RECORD_BYTES} bytes; run `dmuss compact`, or use fewer users"
            )));
        }
        Ok(State {
            commit,
            roster,
            rules,
            placements,
        })
    }

    fn adopt(&self, new: &Arc<State>, step: &Step) {
        let mut names = lock(&self.names);
        // A rewrite adds no event, and may carry entries of a user that was removed meanwhile.
        if let Some(staged) = step.add.as_ref().filter(|_| step.remove.is_empty()) {
            names.learn(&staged.placed);
        }
        if let Some((user, name)) = &step.forget {
            names.forget(user, name);
        }
        if step.rules.is_some() {
            names.keep_users(|user| new.rules.user(user).is_some());
        }
        let erasable = tokio::time::Instant::now() + self.timing.linger;
        lock(&self.work.lingering).extend(step.remove.iter().map(|&id| (id, erasable)));
        let old = self.state.send_replace(new.clone());
        if step.rules.is_some() {
            old.rules.superseded.cancel();
        }
    }

    /// The current state, to be announced to the nodes of these users.
    pub fn concerning<'a>(&self, users: impl Iterator<Item = &'a str>) -> Recorded {
        let state = self.state();
        let (mut quorums, mut nodes) = (Vec::new(), BTreeSet::new());
        for user in users.collect::<BTreeSet<_>>() {
            let granted = state
                .roster
                .grant(user)
                .map_or(&[][..], |grant| &grant.nodes);
            nodes.extend(granted.iter().map(String::as_str));
            nodes.extend(
                state
                    .rules
                    .user(user)
                    .into_iter()
                    .flat_map(|user| state.rules.nodes_of(user)),
            );
            // A node on its way out may be dead for good, and must not hold up its own removal.
            let staying = granted
                .iter()
                .filter(|node| !state.rules.is_leaving(node))
                .cloned()
                .collect();
            quorums.push((staying, state.roster.down_nodes as usize));
        }
        let links = nodes
            .into_iter()
            .filter_map(|node| self.nodes.link(node))
            .collect();
        Recorded {
            state,
            quorums,
            links,
        }
    }

    /// Returns once readers are sure to see the state, with the nodes that missed it. The others
    /// hear of it from the next probe. Safe to cancel.
    pub async fn announce(&self, recorded: &Recorded, request_ids: &str) -> Result<Vec<String>> {
        let enough = |failures: &Failures| {
            let mut quorums = recorded.quorums.iter();
            quorums.all(|(nodes, may_miss)| {
                nodes
                    .iter()
                    .filter(|node| failures.contains_key(*node))
                    .count()
                    <= *may_miss
            })
        };
        let mut calls = Vec::new();
        for link in &recorded.links {
            calls.push((
                link.name.clone(),
                self.tell(link, &recorded.state, request_ids),
            ));
        }
        let mut failures = Failures::new();
        quorum::gather(
            calls,
            &mut failures,
            enough,
            |node| !lock(&self.health).is_down(node),
            self.timing.straggler,
        )
        .await;
        lock(&self.health).note_failures(&failures);
        if enough(&failures) {
            return Ok(failures.into_keys().collect());
        }
        Err(Error::no_master(format!(
            "the change is recorded, but too few nodes have heard of it; it takes effect when they return{}",
            quorum::describe(&failures)
        )))
    }

    /// Gives one node a commit, and its roster if the node lacks that.
    pub async fn tell(&self, link: &Link, state: &State, request_ids: &str) -> Result<()> {
        let mut with_roster =
            lock(&self.health).roster_of(&link.name) != Some(state.roster.stamp());
        loop {
            let roster = with_roster.then(|| state.roster.signed.clone());
            let request = traced(
                AnnounceRequest {
                    commit: Some(state.commit.signed.clone()),
                    roster,
                },
                request_ids,
            );
            if !within(self.timing.call, link.channel.node().announce(request))
                .await?
                .needs_roster
            {
                lock(&self.health).note_roster(&link.name, state.roster.stamp());
                return Ok(());
            }
            if std::mem::replace(&mut with_roster, true) {
                return Err(Error::format("did not take the roster"));
            }
        }
    }

    /// Records a step and announces it. Not safe to cancel.
    pub async fn commit(&self, step: Step) -> Result<Vec<String>> {
        let recorded = self.record(&mut *self.turn.lock().await, step).await?;
        self.announce(&recorded, "").await
    }
}
