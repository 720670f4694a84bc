//! Carrying out a change of topology, by the [route](crate::model::route) that is safe.

use super::rewrite::{Redundancy, Rewrite, Rewriter};
use super::{progress::Progress, worker::Worker};
use crate::fleet::{call::within, quorum};
use crate::model::fault::{self, Failures, Fault};
use crate::model::route::{self, Forecast, Orphans};
use crate::model::{rules::Rules, state::Step};
use dmuss_daemon::Call;
use dmuss_fetch::Nodes;
use dmuss_input::{Topology, limits::APPLY_WAIT_TIME};
use dmuss_proto::v1::{ApplyRequest, InventoryRequest, Outcome, Phase};
use dmuss_proto::{Error, Result, blocking};
use std::sync::Arc;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

pub struct Applier {
    rewriter: Rewriter,
    /// Held by whoever begins a change or takes it further.
    applying: Mutex<()>,
}

impl Applier {
    pub fn new(rewriter: Rewriter) -> Self {
        Self {
            rewriter,
            applying: Mutex::default(),
        }
    }

    /// Not safe to cancel.
    pub async fn apply(
        &self,
        request: ApplyRequest,
        call: &Call,
        progress: &Progress,
    ) -> Result<Outcome> {
        let Rewriter { ledger, fleet, .. } = &self.rewriter;
        let target = Topology::parse(&request.topology, "the topology")?;
        target.check_addresses()?;
        let _applying = self.applying.lock().await;
        let state = ledger.state();
        route::check_target(&state.rules, &target)?;
        if state.rules.phase == Phase::Settled && target == state.rules.topology {
            return Ok(Outcome {
                notes: vec!["this topology is already in force".into()],
                ..Outcome::default()
            });
        }
        let orphans = if request.destroy_secrets {
            Orphans::Destroy
        } else {
            Orphans::Refuse
        };
        let check_removals = || {
            ledger.names(|names| {
                route::check_removals(&state.rules.topology, &target, names, orphans)
            })
        };
        let mut notes = check_removals()?;

        let down = fleet.probe_all(fleet.term.timing.recheck()).await;
        let (from, to) = (state.clone(), target.clone());
        let (mut phases, forecast) = blocking(move || {
            let phases = route::phases(&from.rules, &to, &down)?;
            let forecast = Forecast::new(&from, &phases);
            Ok::<_, Error>((phases, forecast))
        })
        .await?;
        if !forecast.waiting.is_empty() {
            notes.push(format!(
                "reads by {} wait while the data moves, as nothing is private against old and new sets at once",
                forecast.waiting.join(", ")
            ));
        }
        if request.dry_run {
            return Ok(Outcome {
                bytes: ledger.names(|names| forecast.bytes(&state, &phases, names)),
                notes,
                ..Outcome::default()
            });
        }
        self.await_nodes(&phases[0], progress).await?;
        let turn = ledger.turn().await;
        // A departing user may have been given its first secret during the wait.
        check_removals()?;
        let changes = dmuss_input::difference(&state.rules.target, &target);
        call.about(changes.iter().map(ToString::to_string));
        call.starts();
        fleet.commit(turn, enter(phases.remove(0))).await?;
        let mut outcome = self.finish(progress).await.map_err(|error| {
            error.context("the change has begun, and goes on by itself, but is held up")
        })?;
        outcome.notes.extend(notes);
        Ok(outcome)
    }

    /// Waits, before anything changes, for the nodes that the change cannot do without.
    async fn await_nodes(&self, rules: &Rules, progress: &Progress) -> Result<()> {
        let (fleet, term) = (&self.rewriter.fleet, &self.rewriter.fleet.term);
        let nodes = Nodes::new(fleet.nodes.identity.clone(), term.timing);
        nodes.set(
            rules
                .target
                .nodes
                .iter()
                .map(|(name, address)| (name.as_str(), address.as_str())),
        );
        let (gained, writable) = (rules.gained_nodes(), route::quorum(&rules.target));
        let enough = |failures: &Failures| {
            !gained.iter().any(|node| failures.contains_key(node))
                && writable.holds_despite(failures)
        };
        let deadline = Instant::now() + APPLY_WAIT_TIME.min(term.timing.stall);
        loop {
            let mut calls = Vec::new();
            for link in nodes.all() {
                let request = InventoryRequest {
                    epoch: term.epoch,
                    ..Default::default()
                };
                calls.push((link.name.clone(), async move {
                    within(term.timing.call, link.channel.node().inventory(request))
                        .await
                        .map(drop)
                }));
            }
            let mut failures = Failures::new();
            quorum::gather(
                calls,
                &mut failures,
                enough,
                |_| false,
                term.timing.straggler,
            )
            .await;
            if enough(&failures) {
                return Ok(());
            } else if Instant::now() > deadline {
                return Err(Error::too_few_nodes(format!(
                    "nothing has changed: start these nodes, then apply again{}",
                    fault::describe(&failures)
                )));
            }
            let absent = Vec::from_iter(failures.into_keys()).join(", ");
            progress.begin(format!("waiting for {absent} to start"), 0);
            sleep(term.timing.poll()).await;
        }
    }

    /// Takes the change from its present phase to its end. The caller holds `applying`.
    async fn finish(&self, progress: &Progress) -> Result<Outcome> {
        let Rewriter {
            ledger,
            claims,
            fleet,
        } = &self.rewriter;
        let (mut bytes, mut owing) = (0, Failures::new());
        loop {
            let rules = ledger.state().rules.clone();
            if rules.phase == Phase::Settled {
                return Ok(self.rewriter.outcome(bytes, owing));
            }
            let foreground = claims.foreground().await;
            // From here on nothing is staged under earlier rules, so whatever appears is fit.
            claims.staging_only_under(&rules).await;
            let state = ledger.state();
            // Nothing can be said of the privacy of a placement that has not been read.
            state.check_known(
                state
                    .unread()
                    .flat_map(|listing| &listing.users)
                    .map(String::as_str),
            )?;
            let unfit = blocking(move || route::unfit(&state)).await;
            let claim = foreground
                .claim(|placed| unfit.contains(&placed.id()))
                .await;
            bytes += self
                .rewriter
                .rewrite(
                    &claim,
                    Rewrite {
                        redundancy: Redundancy::Trade,
                        ..Rewrite::default()
                    },
                    progress,
                )
                .await?;
            progress.begin("erasing", 0);
            owing = fleet.sweep().await;
            fleet.health(|health| route::check_clean(&rules, &owing, health))?;
            let next = blocking(move || route::next(&rules)).await?;
            for node in fleet.commit(ledger.turn().await, enter(next)).await? {
                owing.insert(node, Fault::unwell("missed the change"));
            }
        }
    }
}

fn enter(rules: Rules) -> Step {
    Step {
        rules: Some(rules.into()),
        ..Step::default()
    }
}

/// Carries on a change that a crash or an outage cut short.
pub struct Resumer {
    applier: Arc<Applier>,
    rested: bool,
}

impl Resumer {
    pub fn new(applier: Arc<Applier>) -> Self {
        Self {
            applier,
            rested: true,
        }
    }
}

impl Worker for Resumer {
    fn name(&self) -> &'static str {
        "the topology change"
    }

    async fn wait(&mut self) {
        if !std::mem::take(&mut self.rested) {
            sleep(self.applier.rewriter.ledger.term.timing.job_rest()).await;
        }
    }

    async fn work(&mut self, progress: &Progress) -> Result<()> {
        match self.applier.applying.try_lock() {
            Ok(_applying) => self.applier.finish(progress).await.map(drop),
            Err(_) => Ok(()),
        }
    }
}
