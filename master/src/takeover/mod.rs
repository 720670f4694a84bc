//! Becoming the active master: take the catalog, fence the nodes, adopt a history, start an epoch.

mod canvass;

use crate::epoch::{Beginning, Epoch};
use crate::ledger::catalog::{Catalog, Edits, Location};
use crate::ledger::rows::{self, Stored};
use crate::ledger::{Ledger, last_known, lease::Lease};
use crate::model::adoption::{Adopted, Coverage, Evidence, Handover, Unfounded};
use crate::model::history::History;
use crate::model::state::{Space, State};
use crate::model::{fault, rules::Rules};
use crate::term::Term;
use canvass::{Answers, Canvass, Round};
use dmuss_daemon::Tasks;
use dmuss_fetch::Nodes;
use dmuss_input::Topology;
use dmuss_proto::format::{claim::Claim, records::Roster, signing::Signer};
use dmuss_proto::revocation::{self, Revocations};
use dmuss_proto::{Result, blocking, identity::Identity, timing::Timing, v1};
use prost::Message;
use std::fmt::Display;
use std::sync::Arc;
use tokio::time::{Instant, sleep};

pub struct Takeover<'a> {
    pub identity: &'a Arc<Identity>,
    pub timing: Timing,
    /// Those of the epoch to come.
    pub tasks: &'a Tasks,
    /// Tells callers what the master is waiting for.
    pub wait_because: &'a (dyn Fn(&dyn Display) + Sync),
}

impl Takeover<'_> {
    /// `claim` is the last that this process has made, and becomes the new one.
    pub async fn run(
        &self,
        location: &Location,
        claim: &mut Option<Claim>,
        handover: Handover,
    ) -> Result<Epoch> {
        let (verifier, folder) = (&self.identity.verifier, &self.identity.folder);
        // A master whose key is known to be outdated must not keep another from the catalog.
        let signer = Arc::new(Signer::read(&verifier.cluster, folder)?);
        signer.check_current(verifier)?;
        let catalog = Catalog::open(location, self.tasks).await?;
        let shared = catalog.is_shared();
        if shared {
            (self.wait_because)(&"this master stands by");
        }
        let revoke = |row: &[u8]| self.revoke_as(row);
        let follower = shared.then_some((rows::ROSTER, &revoke as _));
        let lease = Lease::acquire(catalog, self.tasks, self.timing, follower).await?;
        let mut stored = Stored(lease.rows().await?);
        let own = match stored.history(verifier).transpose() {
            Err(error) if shared => {
                return Err(error.context("the catalog is another cluster's, or damaged; give this master an empty database, which it fills from the nodes"));
            }
            own => own.ok().flatten(),
        };
        let nodes = Nodes::new(self.identity.clone(), self.timing);
        let remembered = last_known::read(folder, verifier)?;
        if let Err(outdated) = signer.check_current(verifier) {
            lease.release().await;
            return Err(outdated);
        }
        let canvass = Canvass::new(&nodes, &signer, claim);
        let (adopted, answers) = self
            .adopt(
                own.as_ref(),
                remembered.as_ref(),
                stored.refreshed_at(),
                canvass,
                &handover,
            )
            .await?;

        let (roster, history) = (adopted.history.roster.clone(), adopted.history);
        self.identity.set_revoked(Revocations::of(&history.roster));
        nodes.set(history.roster.addresses());
        let rules = blocking(move || Rules::of(&roster)).await?;
        let state = State::new(history, rules.into(), |listing| {
            stored.take_placement(verifier, listing).map(Arc::new)
        });
        let mut edits = Edits::from([
            rows::commit(&state.history()),
            rows::roster(&state.history()),
        ]);
        let receipts = stored.finish(adopted.receipts_until, &mut edits);
        lease.write(edits, Space::Reserve).await?;

        let is_older = |known: &History| {
            known.roster.topology != state.roster.topology
                && !state.commit.covers_topology(&known.commit)
        };
        let warnings = remembered.filter(is_older).map(|_| {
            "the cluster is back at an older topology than this master last knew, as after a restore; `dmuss apply` the one that you want".into()
        });
        let term = Term::new(answers.claim, self.tasks.clone(), self.timing);
        term.correct_clock(answers.correction);
        let ledger = Ledger::open(term, signer, lease, folder.clone(), state, receipts).await;
        let beginning = Beginning {
            silent: answers.failures,
            warnings: warnings.into_iter().collect(),
        };
        Ok(Epoch::start(ledger, nodes, beginning).await)
    }

    /// Refuses whom the roster in a row of the catalog revokes. Its list of admins is left to the
    /// active master: a standby that lags would turn a new admin away before it has asked there.
    fn revoke_as(&self, row: &[u8]) {
        let signed = v1::Signed::decode(row).unwrap_or_default();
        if let Ok(roster) = Roster::verify(&self.identity.verifier, &signed) {
            self.identity
                .set_revoked(Revocations::new(revocation::listed(&roster)));
        }
    }

    /// Asks the nodes until enough have answered. A catalog that was restored from a backup cannot
    /// tell by itself that it is behind.
    async fn adopt(
        &self,
        catalog: Option<&History>,
        last_known: Option<&History>,
        refreshed_at: Option<u64>,
        mut canvass: Canvass<'_>,
        handover: &Handover,
    ) -> Result<(Adopted, Answers)> {
        let signer = canvass.signer;
        for known in last_known.into_iter().chain(catalog) {
            self.identity.set_revoked(Revocations::of(&known.roster));
            canvass.add(known);
        }
        let first = match catalog {
            Some(_) => None,
            None => Some(self.first_roster().await),
        };
        match &first {
            Some(Ok(first)) => _ = canvass.add_nodes(first),
            Some(Err(error)) if last_known.is_none() => return Err(error.clone()),
            _ => {}
        }
        // Nodes that are started with the master get a moment, so that no early write is refused.
        let patient_until = Instant::now() + self.timing.recheck();
        loop {
            let reason = match canvass.round().await {
                Round::Again => "the master is starting".into(),
                Round::Superseded => {
                    "another master has taken over, and this one stands by until that one stops"
                        .into()
                }
                Round::Done(answers) => {
                    let now_s = self
                        .timing
                        .clock()
                        .saturating_add_signed(answers.correction)
                        / 1000;
                    let refreshed_at = refreshed_at.map_or(now_s, |at| at.min(now_s));
                    let evidence = Evidence {
                        catalog,
                        last_known,
                        reports: &handover.added_to(&answers.reports),
                        refreshed_at,
                    };
                    let adopted = match (evidence.adopt(answers.claim.epoch, signer), &first) {
                        (Some(adopted), _) if evidence.has_vanished(&adopted) => {
                            Err(Unfounded::Vanished)
                        }
                        (Some(adopted), _) => Ok(adopted),
                        (None, Some(first)) => evidence.found(
                            first.as_ref().map_err(Clone::clone)?,
                            answers.claim.epoch,
                            signer,
                        ),
                        (None, None) => Err(Unfounded::TooFewNodes),
                    };
                    let absent = fault::describe(&answers.failures);
                    match adopted.map(|adopted| (evidence.coverage(&adopted), adopted)) {
                        Ok((Coverage::All, adopted)) => return Ok((adopted, answers)),
                        Ok((Coverage::Some, adopted)) if Instant::now() > patient_until => {
                            return Ok((adopted, answers));
                        }
                        Err(Unfounded::Vanished) if !answers.reports.is_empty() => {
                            self.vanished(&absent)
                        }
                        _ => format!(
                            "the master waits for more nodes; start them, or if they have moved or were replaced, \
                             name one under [routes] in its config.toml{absent}"
                        ),
                    }
                }
            };
            (self.wait_because)(&reason);
            sleep(self.timing.quick_poll()).await;
        }
    }

    fn vanished(&self, absent: &str) -> String {
        format!(
            "the master waits for more nodes with data: this cluster has held secrets, but neither its catalog nor any \
             node that answers shows one. Mount their volumes; or to begin again with nothing, delete {} and restart the master{absent}",
            self.identity.folder.join(last_known::FILE).display()
        )
    }

    /// The roster of the topology file in the master's folder.
    async fn first_roster(&self) -> Result<v1::Roster> {
        let path = self.identity.folder.join("topology.toml");
        blocking(move || {
            Ok(Rules::settled(Topology::read(&path)?)?
                .roster(&Default::default(), Default::default()))
        })
        .await
    }
}
