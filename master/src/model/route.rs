//! The route by which a topology changes, with no moment in which anyone can learn too much.
//!
//! A user remembers every share that it was ever allowed to read. So a placement must pass the
//! check against all that each user has seen of it, and a node is granted to a user only when it
//! holds no other. There are two routes, and the roster records the phase, so either resumes:
//!
//! - *Preparing*, then *widened*: keep data on the old sets while making it private against the
//!   union of old and new, grant that union, move the data, and drop the old nodes. Reads go on.
//! - *Narrowed*, when no code is private against the union: take the old nodes away first, move the
//!   data, then grant the new ones. The users whose sets change wait meanwhile.

use super::fault::{self, Failures, Fault};
use super::health::Health;
use super::names::Names;
use super::placed::Placed;
use super::quorum::Quorum;
use super::rules::Rules;
use super::state::State;
use dmuss_input::Topology;
use dmuss_proto::format::PlacementId;
use dmuss_proto::tolerance::Tolerance;
use dmuss_proto::v1::Phase;
use dmuss_proto::{Error, Result};
use std::collections::HashSet;

/// What becomes of the secrets of a user that a change removes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Orphans {
    Refuse,
    Destroy,
}

/// Refuses a target that cannot follow the rules in force.
pub fn check_target(rules: &Rules, target: &Topology) -> Result<()> {
    let (ours, theirs) = (&rules.topology.cluster, &target.cluster);
    if ours != theirs {
        return Err(Error::bad_input(format!(
            "this is cluster {ours}, but the topology describes {theirs}; a cluster cannot be renamed"
        )));
    }
    if rules.phase != Phase::Settled
        && without_addresses(target) != without_addresses(&rules.target)
    {
        return Err(Error::bad_input(
            "another topology is still being applied; bring up the nodes that `dmuss status` shows as down \
             (an empty disk will do), and let it finish first",
        ));
    }
    Ok(())
}

fn without_addresses(topology: &Topology) -> Topology {
    let mut topology = topology.clone();
    topology.masters.clear();
    topology.nodes.iter_mut().for_each(|node| node.1.clear());
    topology
}

/// Gives a note for each removed user that still has secrets.
pub fn check_removals(
    current: &Topology,
    target: &Topology,
    names: &Names,
    orphans: Orphans,
) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    for (user, _) in &current.users {
        if target.users.iter().any(|kept| kept.0 == *user) {
            continue;
        }
        match (names.heads(user).count(), orphans) {
            (0, _) => {}
            (count, Orphans::Destroy) => {
                notes.push(format!("removing {user} destroys {count} secrets"))
            }
            (count, Orphans::Refuse) => {
                return Err(Error::bad_input(format!(
                    "the topology removes {user}, who still has {count} secrets (deleted ones count); \
                     pass --destroy-secrets to destroy them"
                )));
            }
        }
    }
    Ok(notes)
}

/// The nodes that must be up to write for every user of a topology.
pub fn quorum(topology: &Topology) -> Quorum {
    let mut quorum = Quorum::default();
    for (_, set) in &topology.users {
        quorum.require(set, Tolerance::new(topology.policy.down_nodes));
    }
    quorum
}

/// The rules of each phase between those in force and `target`, given the nodes that are `down`.
pub fn phases(rules: &Rules, target: &Topology, down: &Failures) -> Result<Vec<Rules>> {
    let phase = |phase| Rules::new(rules.topology.clone(), target.clone(), phase);
    if rules.phase != Phase::Settled {
        return Ok(vec![phase(rules.phase)?]);
    }
    let narrowed = phase(Phase::Narrowed)?;
    let old_sets_writable = quorum(&rules.topology).holds_despite(down);
    Ok(match (phase(Phase::Preparing), phase(Phase::Widened)) {
        (Ok(preparing), Ok(widened)) if old_sets_writable => vec![preparing, widened],
        _ => vec![narrowed],
    })
}

/// The rules that follow once the phase of `rules` has ended.
pub fn next(rules: &Rules) -> Result<Rules> {
    match rules.phase {
        Phase::Preparing => {
            Rules::new(rules.topology.clone(), rules.target.clone(), Phase::Widened)
        }
        _ => Rules::settled(rules.target.clone()),
    }
}

/// The placements that must be rewritten before the phase of `rules` can end. `narrowed` is the
/// last roster that took a node from a user.
fn unfit_since(
    state: &State,
    rules: &Rules,
    narrowed: Option<dmuss_proto::v1::Stamp>,
) -> HashSet<PlacementId> {
    // Someone may have seen more of such a placement than today's access sets tell.
    let grants_follow = rules.phase != Phase::Widened && !rules.gained_nodes().is_empty();
    let overseen = |placed: &Placed| grants_follow && Some(placed.layout.roster) < narrowed;
    let unfit = (state.placements.iter())
        .filter(|placed| overseen(placed) || !rules.admits(&placed.layout));
    unfit.map(|placed| placed.id()).collect()
}

/// The placements that must be rewritten before the present phase can end.
pub fn unfit(state: &State) -> HashSet<PlacementId> {
    unfit_since(state, &state.rules, state.roster.narrowed)
}

/// What a change would do, for the admin who asks.
pub struct Forecast {
    /// The users whose reads wait while the data moves.
    pub waiting: Vec<String>,
    /// For each phase, the placements that it rewrites.
    rewritten: Vec<HashSet<PlacementId>>,
}

impl Forecast {
    pub fn new(state: &State, phases: &[Rules]) -> Self {
        let mut stamp = state.commit.stamp;
        stamp.sequence += 1;
        let first = phases[0].roster(&state.roster, stamp);
        let mut rewritten = Vec::<HashSet<_>>::new();
        for rules in phases {
            let mut ids = unfit_since(state, rules, first.narrowed);
            // What the first phase wrote lies on the old sets, under the old policy.
            let moves = rules.topology.policy != rules.target.policy
                || rules.topology.users.iter().any(|(user, old)| {
                    rules.target.users.iter().any(|(kept, new)| {
                        kept == user && old.iter().any(|node| !new.contains(node))
                    })
                });
            match rewritten.last() {
                Some(earlier) if moves => ids.extend(earlier),
                Some(earlier) => ids.retain(|id| !earlier.contains(id)),
                None => {}
            }
            rewritten.push(ids);
        }
        let moving = first.users.into_iter().filter(|grant| grant.moving);
        Self {
            waiting: moving.map(|grant| grant.user).collect(),
            rewritten,
        }
    }

    /// The bytes of values that the phases would rewrite.
    pub fn bytes(&self, state: &State, phases: &[Rules], names: &Names) -> u64 {
        let mut bytes = 0;
        for (rules, ids) in phases.iter().zip(&self.rewritten) {
            let placements = state
                .placements
                .iter()
                .filter(|placed| ids.contains(&placed.id()));
            for (_, user, entries) in placements.flat_map(|placed| placed.tenants()) {
                let live = entries.iter().filter(|entry| names.is_live(user, entry));
                if rules.user(user).is_some() {
                    bytes += live.map(|entry| entry.size).sum::<u64>();
                }
            }
        }
        bytes
    }
}

/// Nodes about to get a new reader must hold nothing that has not passed the check. Those that are
/// `owing` have not erased what was replaced.
pub fn check_clean(rules: &Rules, owing: &Failures, health: &Health) -> Result<()> {
    let mut unclean = Failures::new();
    for node in rules.gained_nodes() {
        let unknown = (health.unknown_shares(&node) > 0)
            .then(|| Fault::unwell("holds unknown shares; run `dmuss repair --erase-unknown`"));
        let fault = unknown.or_else(|| owing.get(&node).cloned());
        unclean.extend(fault.map(|fault| (node, fault)));
    }
    if unclean.is_empty() || rules.phase == Phase::Widened {
        return Ok(());
    }
    Err(Error::too_few_nodes(format!(
        "these nodes must erase their old shares first{}",
        fault::describe(&unclean)
    )))
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn reads_go_on_unless_no_code_is_private_against_both_sets() {
        let (widen, narrow) = (
            &[Phase::Preparing, Phase::Widened][..],
            &[Phase::Narrowed][..],
        );
        for (target, down, route) in [
            ("alice: n1 n2 n3 n9, bob: n5 n6 n7 n8", "n4", widen),
            ("alice: n1 n2 n3 n9, bob: n5 n6 n7 n8", "n3 n4", narrow),
            ("alice: n5 n6 n7 n8, bob: n1 n2 n3 n4", "", narrow),
        ] {
            let down = down
                .split_whitespace()
                .map(|node| (node.into(), Fault::timeout()));
            let rules = phases(
                &sample::state(APART).rules,
                &sample::topology(target),
                &down.collect(),
            );
            let found: Vec<_> = rules.unwrap().iter().map(|rules| rules.phase).collect();
            assert_eq!(found, route, "{target}");
        }
    }

    #[test]
    fn only_what_a_grant_would_expose_is_rewritten() {
        let mut state = sample::state(APART);
        for user in ["alice", "bob"] {
            state = sample::after(&state, &sample::put(&state, user, "a"));
        }
        let target = sample::topology(&format!("{APART}, carol: n1 n2 n9 na nb"));
        let phases = phases(&state.rules, &target, &Failures::new()).unwrap();
        let forecast = Forecast::new(&state, &phases);
        assert_eq!(
            forecast.rewritten,
            [[state.placements[0].id()].into(), HashSet::new()]
        );
        assert_eq!(forecast.bytes(&state, &phases, &Names::of(&state)), 10);
    }
}
