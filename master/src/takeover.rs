//! Becoming the active master: take the catalog, find the newest commit anywhere, start an epoch.

use crate::epoch::Epoch;
use crate::fleet::{call::within, quorum};
use crate::ledger::catalog::{Catalog, Edits, Location};
use crate::ledger::rows::{self, Stored};
use crate::ledger::{Ledger, Notes, lease::Lease};
use crate::model::fault::{self, Failures};
use crate::model::history::{self, History};
use crate::model::{placed::Placed, rules::Rules, state::Space};
use crate::term::Term;
use dmuss_daemon::Tasks;
use dmuss_fetch::{Nodes, Reader};
use dmuss_input::Topology;
use dmuss_proto::format::{records::Listing, signing::Signer};
use dmuss_proto::v1::{self, HeadRequest, Stamp};
use dmuss_proto::{Error, ErrorKind, Result, blocking, identity::Identity, lock, timing::Timing};
use std::fmt::Display;
use std::sync::{Arc, Mutex};
use tokio::time::sleep;

pub struct Takeover<'a> {
    pub identity: &'a Arc<Identity>,
    pub signer: &'a Arc<Signer>,
    pub timing: Timing,
    /// Those of the epoch to come.
    pub tasks: &'a Tasks,
    /// Tells callers what the master is waiting for.
    pub wait_because: &'a (dyn Fn(&dyn Display) + Sync),
}

impl Takeover<'_> {
    pub async fn run(&self, location: &Location) -> Result<Epoch> {
        let verifier = &self.identity.verifier;
        let catalog = Catalog::open(location, self.tasks).await?;
        let shared = catalog.is_shared();
        if shared {
            (self.wait_because)(&"this master stands by");
        }
        let lease = Lease::acquire(catalog, self.tasks, self.timing).await?;
        let mut stored = Stored(lease.rows().await?);
        let own = match stored.history(verifier).transpose() {
            Err(error) if shared => {
                return Err(error.context("the catalog is another cluster's, or damaged"));
            }
            own => own.ok().flatten(),
        };
        let nodes = Nodes::new(self.identity.clone(), self.timing);
        let (found, rules) = self.newest(own, &nodes).await?;

        let (mut edits, mut placements) = (Edits::new(), Vec::new());
        for listing in found.iter().flat_map(|found| &found.commit.placements) {
            let known = stored.take_placement(verifier, listing);
            placements.push(Arc::new(
                match known.filter(|placed| !placed.entries.contains(&None)) {
                    Some(placed) => placed,
                    None => {
                        let placed = recover(&nodes, listing).await?;
                        edits.push(rows::placement(&placed, self.signer));
                        placed
                    }
                },
            ));
        }
        let now = dmuss_proto::timing::now();
        let state = history::first_state(
            found,
            rules,
            placements,
            now.as_millis() as u64,
            self.signer,
        );
        let refreshed_at = stored.refreshed_at().unwrap_or(now.as_secs());
        edits.extend([
            rows::commit(&state),
            rows::roster(&state),
            rows::refreshed(refreshed_at),
        ]);
        let notes = Notes {
            receipts: stored.finish(&mut edits),
            destroying: None,
            refreshed_at,
        };
        lease.write(edits, Space::Reserve).await?;

        let term = Term {
            epoch: state.commit.stamp.epoch,
            tasks: self.tasks.clone(),
            timing: self.timing,
        };
        let ledger = Ledger::new(term, self.signer.clone(), lease, state, notes);
        Ok(Epoch::start(ledger, nodes).await)
    }

    /// The newest commit in the catalog or on any node, once enough nodes have answered to be sure
    /// of it. A catalog restored from a backup cannot tell by itself that it is behind.
    async fn newest(
        &self,
        mut found: Option<History>,
        nodes: &Nodes,
    ) -> Result<(Option<History>, Rules)> {
        loop {
            let body = found.as_ref().map(|found| v1::Roster::clone(&found.roster));
            let path = self.identity.folder.join("topology.toml");
            let (rules, roster) = blocking(move || {
                let rules = body
                    .as_ref()
                    .map_or_else(|| Rules::settled(Topology::read(&path)?), Rules::of)?;
                let roster =
                    body.unwrap_or_else(|| rules.roster(&Default::default(), Stamp::default()));
                Ok::<_, Error>((rules, roster))
            })
            .await?;
            self.identity.set_revoked(&roster.revoked);
            nodes.set(
                roster
                    .nodes
                    .iter()
                    .map(|node| (node.name.as_str(), node.address.as_str())),
            );
            // Nodes may still be starting, and there is no call to work out the rules again.
            loop {
                let failures = self.ask_nodes(nodes, &rules, &mut found).await;
                if found
                    .as_ref()
                    .is_some_and(|found| found.roster.stamp != roster.stamp)
                {
                    break;
                } else if history::is_sure(&rules, found.as_ref(), &failures) {
                    return Ok((found, rules));
                }
                let absent = fault::describe(&failures);
                (self.wait_because)(&format_args!("the master waits for more nodes{absent}"));
                sleep(self.timing.quick_poll()).await;
            }
        }
    }

    async fn ask_nodes(
        &self,
        nodes: &Nodes,
        rules: &Rules,
        found: &mut Option<History>,
    ) -> Failures {
        let request = HeadRequest {
            commit: found.as_ref().map(|found| found.commit.stamp),
            roster: None,
        };
        let best = &Mutex::new(found);
        let mut calls = Vec::new();
        for link in nodes.all() {
            calls.push((link.name.clone(), async move {
                let head = within(self.timing.call, link.channel.node().head(request)).await?;
                if let Some(commit) = head.commit {
                    let roster = head.roster.unwrap_or_default();
                    History::verify(&self.identity.verifier, &commit, &roster)?
                        .offer_to(&mut lock(best));
                }
                Ok(())
            }));
        }
        let enough = |failures: &Failures| history::is_sure(rules, lock(best).as_ref(), failures);
        let mut failures = Failures::new();
        quorum::gather(
            calls,
            &mut failures,
            enough,
            |_| true,
            self.timing.straggler,
        )
        .await;
        failures
    }
}

/// Rebuilds a placement's catalog row from its indexes on the nodes.
async fn recover(nodes: &Arc<Nodes>, listing: &Listing) -> Result<Placed> {
    tracing::info!("reading placement {} back from the nodes", listing.id);
    let waiting = |error: Error| error.context("the master is rebuilding its catalog");
    let layout = Reader::new(nodes).layout(listing, &nodes.all()).await;
    let layout = Arc::new(layout.map_err(waiting)?);
    let mut entries = Vec::new();
    for user in 0..layout.users.len() {
        let reader = Reader::new(nodes);
        entries.push(match reader.entries(&layout, user).await {
            Ok(entries) => Some(entries),
            Err(error) if error.kind() != ErrorKind::TooFewNodes || reader.met_silence() => {
                return Err(waiting(error));
            }
            Err(_) => None,
        });
    }
    Ok(Placed { layout, entries })
}
