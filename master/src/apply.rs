//! Changing the topology without a moment in which anyone can learn too much.
//!
//! A user remembers every share that it was ever allowed to read. So a placement must pass the
//! check against all that each user has seen of it, and a node is granted to a user only when it
//! holds no other. There are two routes, and the roster records the phase, so either resumes:
//!
//! - *Preparing*, then *widened*: keep data on the old sets while making it private against the
//!   union of old and new, grant that union, move the data, and drop the old nodes. Reads go on.
//! - *Narrowed*, when no code is private against the union: take the old nodes away first, move the
//!   data, then grant the new ones. The users whose sets change wait meanwhile.

use crate::active::{Active, State, within};
use crate::cluster::Rules;
use crate::commit::Step;
use crate::placed::Placed;
use crate::progress::Progress;
use crate::quorum::{self, Failures};
use crate::rewrite::Rewrite;
use dmuss_fetch::Nodes;
use dmuss_input::{Topology, limits::APPLY_WAIT_TIME};
use dmuss_proto::format::PlacementId;
use dmuss_proto::v1::{ApplyRequest, InventoryRequest, Outcome, Phase};
use dmuss_proto::{Error, Result, blocking, lock};
use std::{collections::HashSet, sync::Arc};
use tokio::time::{Instant, sleep};

/// The placements that must be rewritten before the phase of `rules` can end.
fn unfit(state: &State, rules: &Rules, narrowed_now: bool) -> HashSet<PlacementId> {
    // Someone may have seen more of such a placement than today's access sets tell.
    let grants_follow = rules.phase != Phase::Widened && !rules.gained_nodes().is_empty();
    let overseen = |placed: &Placed| {
        grants_follow && (narrowed_now || Some(placed.layout.roster) < state.roster.narrowed)
    };
    let unfit = state
        .placements
        .iter()
        .filter(|placed| overseen(placed) || !rules.admits(&placed.layout));
    unfit.map(|placed| placed.id()).collect()
}

/// The rules of each phase before the target is settled.
fn route(current: &Topology, target: &Topology, old_sets_writable: bool) -> Result<Vec<Rules>> {
    let phase = |phase| Rules::new(current.clone(), target.clone(), phase);
    let narrowed = phase(Phase::Narrowed)?;
    Ok(match (phase(Phase::Preparing), phase(Phase::Widened)) {
        (Ok(preparing), Ok(widened)) if old_sets_writable => vec![preparing, widened],
        _ => vec![narrowed],
    })
}

fn without_addresses(topology: &Topology) -> Topology {
    let mut topology = topology.clone();
    topology.masters.clear();
    topology.nodes.iter_mut().for_each(|node| node.1.clear());
    topology
}

impl Active {
    pub async fn apply(
        self: &Arc<Self>,
        request: ApplyRequest,
        progress: Progress,
    ) -> Result<Outcome> {
        let target = Topology::parse(&request.topology, "the topology")?;
        target.check_addresses()?;
        let _applying = self.work.applying.lock().await;
        let state = self.state();
        let (current, phase) = (state.rules.topology.clone(), state.rules.phase);
        if target.cluster != current.cluster {
            let (ours, theirs) = (&current.cluster, &target.cluster);
            return Err(Error::bad_input(format!(
                "this is cluster {ours}, but the topology describes {theirs}; a cluster cannot be renamed"
            )));
        }
        if phase != Phase::Settled
            && without_addresses(&target) != without_addresses(&state.rules.target)
        {
            return Err(Error::bad_input(
                "another topology is still being applied; bring up the nodes that `dmuss status` shows as down \
                 (an empty disk will do), and let it finish first",
            ));
        }
        if phase == Phase::Settled && target == current {
            return Ok(Outcome {
                notes: vec!["this topology is already in force".into()],
                ..Outcome::default()
            });
        }
        let mut notes = self.check_removals(&current, &target, &request)?;

        let down = self
            .probe_all(&self.nodes.all(), Default::default(), self.timing.call / 2)
            .await;
        let writable = current.users.iter().all(|(_, set)| {
            set.iter().filter(|node| down.contains_key(*node)).count() <= current.policy.down_nodes
        });
        let mut phases = blocking(move || match phase {
            Phase::Settled => route(&current, &target, writable),
            phase => Ok(vec![Rules::new(current, target, phase)?]),
        })
        .await?;
        let first = phases[0].roster(&state.roster, state.commit.stamp);
        let waiting: Vec<_> = first
            .users
            .iter()
            .filter(|grant| grant.moving)
            .map(|grant| grant.user.as_str())
            .collect();
        if !waiting.is_empty() {
            notes.push(format!("reads by {} wait while the data moves, as nothing is private against old and new sets at once", waiting.join(", ")));
        }
        if request.dry_run {
            let (active, narrowed_now) = (self.clone(), first.narrowed != state.roster.narrowed);
            let bytes = blocking(move || active.estimate(&state, &phases, narrowed_now)).await;
            return Ok(Outcome {
                bytes,
                notes,
                ..Outcome::default()
            });
        }
        self.await_nodes(&phases[0], &progress).await?;
        let (rules, mut turn) = (phases.remove(0), self.turn.lock().await);
        // A departing user may have been given its first secret during the wait.
        self.check_removals(&rules.topology, &rules.target, &request)?;
        let recorded = self
            .record(
                &mut turn,
                Step {
                    rules: Some(rules.into()),
                    ..Step::default()
                },
            )
            .await?;
        drop(turn);
        self.announce(&recorded, "").await?;
        let mut outcome = self.finish_apply(&progress).await.map_err(|error| {
            error.context("the change has begun, and goes on by itself, but is held up")
        })?;
        outcome.notes.extend(notes);
        Ok(outcome)
    }

    fn check_removals(
        &self,
        current: &Topology,
        target: &Topology,
        request: &ApplyRequest,
    ) -> Result<Vec<String>> {
        let (mut notes, names) = (Vec::new(), lock(&self.names));
        for (user, _) in current
            .users
            .iter()
            .filter(|(user, _)| !target.users.iter().any(|kept| kept.0 == *user))
        {
            let count = names.of(user).count();
            if count > 0 && !request.destroy_secrets {
                return Err(Error::bad_input(format!(
                    "the topology removes {user}, who still has {count} secrets (deleted ones count); \
                     pass --destroy-secrets to destroy them"
                )));
            }
            notes.extend((count > 0).then(|| format!("removing {user} destroys {count} secrets")));
        }
        Ok(notes)
    }

    /// The bytes of values that the phases would rewrite.
    fn estimate(&self, state: &State, phases: &[Rules], narrowed_now: bool) -> u64 {
        let mut rewritten = HashSet::new();
        let mut bytes = 0;
        for rules in phases {
            let mut ids = unfit(state, rules, narrowed_now);
            // What the first phase wrote lies on the old sets, under the old policy.
            let moves = rules.topology.policy != rules.target.policy
                || rules.topology.users.iter().any(|(user, old)| {
                    rules.target.users.iter().any(|(kept, new)| {
                        kept == user && old.iter().any(|node| !new.contains(node))
                    })
                });
            if moves {
                ids.extend(&rewritten)
            } else {
                ids.retain(|id| !rewritten.contains(id))
            }
            for placed in state
                .placements
                .iter()
                .filter(|placed| ids.contains(&placed.id()))
            {
                let kept = placed
                    .tenants()
                    .filter(|tenant| rules.user(tenant.1).is_some());
                bytes += kept
                    .flat_map(|(_, user, entries)| self.live_entries(user, entries))
                    .map(|entry| entry.size)
                    .sum::<u64>();
            }
            rewritten = ids;
        }
        bytes
    }

    /// Waits, before anything changes, for the nodes that the change cannot do without.
    async fn await_nodes(&self, rules: &Rules, progress: &Progress) -> Result<()> {
        let (gained, nodes) = (
            rules.gained_nodes(),
            Nodes::new(self.nodes.identity.clone(), self.timing),
        );
        nodes.set(
            rules
                .target
                .nodes
                .iter()
                .map(|(name, address)| (name.as_str(), address.as_str())),
        );
        let policy = rules.target.policy;
        let enough = |failures: &Failures| {
            let tolerated = |set: &Vec<String>| {
                set.iter()
                    .filter(|node| failures.contains_key(*node))
                    .count()
                    <= policy.down_nodes
            };
            !gained.iter().any(|node| failures.contains_key(node))
                && rules.target.users.iter().all(|(_, set)| tolerated(set))
        };
        let deadline = Instant::now() + APPLY_WAIT_TIME.min(self.timing.stall);
        loop {
            let mut calls = Vec::new();
            for link in nodes.all() {
                let request = InventoryRequest {
                    epoch: self.epoch,
                    scrub: false,
                };
                calls.push((link.name.clone(), async move {
                    within(self.timing.call, link.channel.node().inventory(request))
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
                self.timing.straggler,
            )
            .await;
            if enough(&failures) {
                return Ok(());
            } else if Instant::now() > deadline {
                let nodes = quorum::describe(&failures);
                return Err(Error::too_few_nodes(format!(
                    "nothing has changed: start these nodes, then apply again{nodes}"
                )));
            }
            progress.begin(
                format!(
                    "waiting for {} to start",
                    failures.into_keys().collect::<Vec<_>>().join(", ")
                ),
                0,
            );
            sleep(self.timing.probe / 2).await;
        }
    }

    /// Carries on a change that a crash or an outage cut short.
    pub async fn resume_apply(self: Arc<Self>) {
        loop {
            if self.state().rules.phase != Phase::Settled
                && let Ok(_applying) = self.work.applying.try_lock()
                && let Err(error) = self.finish_apply(&Progress::default()).await
            {
                tracing::debug!("the topology change is held up: {error}");
            }
            sleep(4 * self.timing.probe).await;
        }
    }

    /// Takes the change from its present phase to its end. The caller holds `applying`.
    async fn finish_apply(self: &Arc<Self>, progress: &Progress) -> Result<Outcome> {
        let (mut bytes, mut owing) = (0, Failures::new());
        loop {
            let rules = self.state().rules.clone();
            let next = match rules.phase {
                Phase::Settled => return Ok(self.outcome(bytes, owing)),
                Phase::Preparing => Phase::Widened,
                Phase::Widened | Phase::Narrowed => Phase::Settled,
            };
            let foreground = self.work.foreground.lock().await;
            // From here on nothing is staged under earlier rules, so whatever appears is fit.
            while lock(&self.work.staging)
                .values()
                .any(|staged| !Arc::ptr_eq(staged, &rules))
            {
                sleep(self.timing.hedge).await;
            }
            let state = self.state();
            let ids = blocking(move || unfit(&state, &state.rules, false)).await;
            let claim = self
                .claim(&foreground, |placed| ids.contains(&placed.id()))
                .await;
            bytes += self
                .rewrite(
                    &claim,
                    Rewrite {
                        progress: progress.clone(),
                        ..Rewrite::default()
                    },
                )
                .await?;
            progress.begin("erasing", 0);
            owing = self.sweep().await;
            if rules.phase != Phase::Widened {
                self.check_clean(&rules.gained_nodes(), &owing)?;
            }
            let next = blocking(move || match next {
                Phase::Settled => Rules::settled(rules.target.clone()),
                phase => Rules::new(rules.topology.clone(), rules.target.clone(), phase),
            });
            let unheard = self
                .commit(Step {
                    rules: Some(next.await?.into()),
                    ..Step::default()
                })
                .await?;
            owing.extend(
                unheard
                    .into_iter()
                    .map(|node| (node, Error::no_master("missed the change"))),
            );
        }
    }

    /// Nodes about to get a new reader must hold nothing that has not passed the check.
    fn check_clean(&self, gained: &[String], owing: &Failures) -> Result<()> {
        let mut unclean: Failures = owing
            .iter()
            .filter(|(node, _)| gained.contains(node))
            .map(|(node, error)| (node.clone(), error.clone()))
            .collect();
        for node in gained
            .iter()
            .filter(|node| lock(&self.health).node(node).unknown > 0)
        {
            unclean.insert(
                node.clone(),
                Error::bad_input("holds unknown shares; run `dmuss repair --erase-unknown`"),
            );
        }
        if unclean.is_empty() {
            return Ok(());
        }
        Err(Error::too_few_nodes(format!(
            "these nodes must erase their old shares first{}",
            quorum::describe(&unclean)
        )))
    }
}
