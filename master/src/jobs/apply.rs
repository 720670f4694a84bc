//! Beginning a change of topology, by the [route](crate::model::route) that is safe, and aborting one.

use super::change::{self, Halt, carry_through};
use super::{progress::Progress, rewrite::Rewriter, worker::Worker};
use crate::fleet::{call::within, quorum};
use crate::model::fault::{Failures, Fault};
use crate::model::hindrance::{self, Orphans, Outlook};
use crate::model::route::{self, Course, Route};
use crate::model::{formats, revoking, state::State};
use dmuss_daemon::Call;
use dmuss_fetch::Nodes;
use dmuss_input::{Topology, limits::APPLY_WAIT_TIME};
use dmuss_proto::revocation::Revocations;
use dmuss_proto::v1::{ApplyRequest, InventoryRequest, Outcome, Phase};
use dmuss_proto::{Error, Result, blocking, identity::check_revocations};
use std::sync::Arc;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

pub struct Applier {
    rewriter: Rewriter,
    /// Held by whoever begins a change or takes it further. An abort turns it round without this.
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
        let mut target = Topology::parse(&request.topology, "the topology")?;
        target.check_addresses()?;
        let _applying = call.unless_revoked(self.applying.lock()).await?;
        let rules = self.rewriter.ledger.state().rules.clone();
        if target.cluster.eq_ignore_ascii_case(&rules.target.cluster) {
            target.cluster.clone_from(&rules.target.cluster);
        }
        revoking::check_keeps_admin(&call.caller().name, &rules.target, &target)?;
        let course = || route::course(&self.rewriter.ledger.state().rules, &target);
        let first = course()?;
        if first == Course::InForce {
            return Ok(noted("this topology is already in force"));
        }
        let mut outcome = self.follow(&target, &request, call, progress).await?;
        // Turning round brings back no removed user and no old address.
        if first == Course::TurnRound && !request.dry_run && course()? == Course::Begin {
            let rest = self.follow(&target, &request, call, progress).await?;
            outcome.bytes += rest.bytes;
            outcome.notes.extend(rest.notes);
            outcome.owing_nodes = rest.owing_nodes;
        }
        Ok(outcome)
    }

    /// Undoes the change under way. Not safe to cancel.
    pub async fn abort(&self, call: &Call, progress: &Progress) -> Result<Outcome> {
        let state = self.look().await;
        let (mut turns, mut notes) = (state.rules.turns, Vec::new());
        if state.rules.phase == Phase::Settled {
            return Ok(noted(
                "no change is under way; to undo one that has ended, apply the earlier topology",
            ));
        } else if !state.rules.is_going_back() {
            let turn_round = async {
                let from = state.clone();
                let route = blocking(move || Route::turn_round(&from)).await?;
                self.outlook(&state, route.target(), |outlook| outlook.check(&route))?;
                notes.extend(self.check_formats(&state, &route)?);
                self.enter(&state, &route, Orphans::Refuse, call).await?;
                Ok(route)
            };
            let route = turn_round.await.map_err(|error| {
                let has_turned = self.rewriter.ledger.state().rules.turns != turns;
                if has_turned {
                    error
                } else {
                    hindrance::no_way_back(error)
                }
            })?;
            let (old, back) = (&state.rules.topology, route.target());
            let names = |of: &Topology| {
                Vec::from_iter(
                    of.users
                        .iter()
                        .chain(&of.writers)
                        .map(|entry| entry.0.clone()),
                )
            };
            let (mut removed, kept) = (names(old), names(back));
            removed.retain(|name| !kept.contains(name));
            notes.extend((!removed.is_empty()).then(|| {
                format!(
                    "the change had already removed {}; `dmuss apply` can add them anew",
                    removed.join(", ")
                )
            }));
            turns += 1;
        }
        let _applying = self.applying.lock().await;
        let mut outcome = (carry_through(&self.rewriter, turns, progress).await)
            .map_err(|halt| halt.explain("the abort"))?;
        outcome.notes.extend(notes);
        Ok(outcome)
    }

    /// Takes one route towards `target`. The caller holds `applying`.
    async fn follow(
        &self,
        target: &Topology,
        request: &ApplyRequest,
        call: &Call,
        progress: &Progress,
    ) -> Result<Outcome> {
        let (ledger, state) = (&self.rewriter.ledger, self.look().await);
        let course = route::course(&state.rules, target)?;
        let down = self.outlook(&state, target, |outlook| outlook.down.clone());
        let (from, to) = (state.clone(), target.clone());
        let route = blocking(move || match course {
            Course::InForce | Course::Begin => Route::begin(&from, &to, &down),
            Course::Resume => Route::resume(&from, &to),
            Course::TurnRound => Route::turn_round(&from),
        })
        .await?;
        let orphans = match request.destroy_secrets {
            true => Orphans::Destroy,
            false => Orphans::Refuse,
        };
        let mut notes = self.check_removals(&route, orphans)?;
        let unchanged = |error: Error| error.context("nothing has changed");
        if course != Course::Resume {
            notes.extend(self.check_formats(&state, &route).map_err(unchanged)?);
        }
        let (checked, thin) = self.outlook(&state, route.target(), |outlook| {
            let checked = match course {
                Course::InForce | Course::Begin => outlook.check_beginning(&route),
                Course::Resume | Course::TurnRound => outlook.check(&route),
            };
            (checked, outlook.thin_warning(&route))
        });
        // A change that is held up must still take new addresses, which may be just what it lacks.
        let holdup = match checked {
            Err(refusal) if course != Course::Resume => return Err(unchanged(refusal)),
            checked => checked.err().map(|holdup| holdup.to_string()),
        };
        if !route.waiting.is_empty() {
            notes.push(format!(
                "reads by {} wait while the data moves, as nothing is private against old and new sets at once",
                route.waiting.join(", ")
            ));
        }
        if request.dry_run {
            notes.extend(thin.into_iter().chain(holdup));
            return Ok(Outcome {
                bytes: ledger.names(|names| route.bytes(&state, names)),
                notes,
                ..Outcome::default()
            });
        }

        if course != Course::TurnRound {
            let started = call.unless_revoked(self.await_nodes(&state, &route, progress));
            started.await?.map_err(unchanged)?;
        }
        if course != Course::Resume || *target != state.rules.target {
            self.enter(&state, &route, orphans, call).await?;
        }
        let carried = carry_through(&self.rewriter, route.phases[0].turns, progress).await;
        let mut outcome = carried.map_err(|halt| halt.explain("the change"))?;
        outcome.notes.extend(notes);
        Ok(outcome)
    }

    /// The state, once every node has been asked how it is.
    async fn look(&self) -> Arc<State> {
        let Rewriter { ledger, fleet, .. } = &self.rewriter;
        fleet.probe_all(fleet.term.timing.recheck()).await;
        ledger.state()
    }

    fn outlook<T>(&self, state: &State, target: &Topology, read: impl FnOnce(Outlook) -> T) -> T {
        let fleet = &self.rewriter.fleet;
        fleet.health(|health| read(Outlook::new(state, health, target)))
    }

    /// Gives what the admin should know of them.
    fn check_formats(&self, state: &State, route: &Route) -> Result<Vec<String>> {
        let (old, target) = (state.rules.sides()[0], route.target());
        // Under the hash in force, a node that is too old already counts as down.
        if old.hash != target.hash {
            (self.rewriter.fleet).health(|health| formats::check_nodes(target, health))?;
        }
        Ok(formats::notes(old, target))
    }

    fn check_removals(&self, route: &Route, orphans: Orphans) -> Result<Vec<String>> {
        let (ledger, state) = (&self.rewriter.ledger, self.rewriter.ledger.state());
        ledger.names(|names| hindrance::check_removals(&state, route.target(), names, orphans))
    }

    /// Enters the first phase of a route that was planned in `state`.
    async fn enter(
        &self,
        state: &State,
        route: &Route,
        orphans: Orphans,
        call: &Call,
    ) -> Result<()> {
        let turn = call.unless_revoked(self.rewriter.ledger.turn()).await?;
        // A departing user may have been given its first secret meanwhile.
        self.check_removals(route, orphans)?;
        let changes = dmuss_input::difference(&state.rules.target, route.target());
        call.about(changes.iter().map(ToString::to_string));
        call.starts();
        let step = change::entering(route.phases[0].clone());
        change::commit(&self.rewriter, turn, &state.rules, step)
            .await
            .map(drop)
    }

    /// Waits, before anything changes, for the nodes that the change cannot do without.
    async fn await_nodes(&self, state: &State, route: &Route, progress: &Progress) -> Result<()> {
        let (fleet, term) = (&self.rewriter.fleet, &self.rewriter.fleet.term);
        let nodes = Nodes::new(fleet.nodes.identity.clone(), term.timing);
        let addresses = route.target().nodes.iter();
        nodes.set(addresses.map(|(name, address)| (name.as_str(), address.as_str())));
        let (needs, members) = (route.needs(state), revoking::members(&state.rules));
        let revoked = &Revocations::new(revoking::of_returning(&state.roster, |who| {
            !members.contains(who)
        }));
        let enough = |failures: &Failures| needs.are_met_despite(failures);
        let deadline = Instant::now() + APPLY_WAIT_TIME.min(term.timing.stall);
        loop {
            let mut calls = Vec::new();
            for link in nodes.all() {
                let request = InventoryRequest {
                    epoch: term.epoch,
                    ..Default::default()
                };
                calls.push((link.name.clone(), async move {
                    let inventory =
                        within(term.timing.call, link.channel.node().inventory(request)).await?;
                    formats::check_node(route.target(), &link.name, inventory.share_format)?;
                    // A node that is added again must not come with the key that it was removed with.
                    let shown = link.channel.peer().await.map_err(Fault::unwell)?;
                    let checked = check_revocations(revoked, &shown);
                    checked
                        .inspect_err(|_| link.channel.disconnect())
                        .map_err(Fault::unwell)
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
                return Err(hindrance::absent(&failures));
            }
            let absent = Vec::from_iter(failures.into_keys()).join(", ");
            progress.begin(format!("waiting for {absent} to start"), 0);
            sleep(term.timing.poll()).await;
        }
    }
}

fn noted(note: &str) -> Outcome {
    Outcome {
        notes: vec![note.into()],
        ..Outcome::default()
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
        let Ok(_applying) = self.applier.applying.try_lock() else {
            return Ok(());
        };
        let rewriter = &self.applier.rewriter;
        match carry_through(rewriter, rewriter.ledger.state().rules.turns, progress).await {
            Err(Halt::HeldUp(error)) => Err(error),
            Ok(_) | Err(Halt::Aborted) => Ok(()),
        }
    }
}
