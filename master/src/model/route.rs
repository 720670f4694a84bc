//! The route by which a topology changes, with no moment in which anyone can learn too much.
//!
//! There are two routes, and the roster records the phase, so either resumes after a crash:
//!
//! - *Preparing*, then *widened*: keep data on the old sets while making it private against the
//!   union of old and new, grant that union, move the data, and drop the old nodes. Reads go on.
//! - *Narrowed*, when no code is private against the union: take the old nodes away first, move the
//!   data, then grant the new ones. A user whose set changes waits for its own part of that.
//!
//! An abort is one more change, from the phase in force to the topology that was being left. What
//! each phase must do before it ends is a matter of [fitness](super::fitness).

use super::fault::Failures;
use super::fitness::Fitness;
use super::names::Names;
use super::quorum::Quorum;
use super::rules::{self, Rules};
use super::sites;
use super::state::State;
use dmuss_input::Topology;
use dmuss_proto::format::PlacementId;
use dmuss_proto::tolerance::Tolerance;
use dmuss_proto::v1::{self, Phase};
use dmuss_proto::{Error, Result};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

/// What a topology file means, given the rules in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Course {
    InForce,
    Begin,
    /// It is the target of the change under way, perhaps with other addresses.
    Resume,
    /// It is the topology that the change under way is leaving.
    TurnRound,
}

pub fn course(rules: &Rules, target: &Topology) -> Result<Course> {
    let (ours, theirs) = (&rules.topology.cluster, &target.cluster);
    if ours != theirs {
        return Err(Error::bad_input(format!(
            "this is cluster {ours}, but the topology describes {theirs}; a cluster cannot be renamed"
        )));
    }
    target.check_user_count(rules.topology.users.len().max(rules.target.users.len()))?;
    if rules.phase == Phase::Settled {
        super::sites::check_no_node_moves(&rules.topology, target)?;
    }
    let is_like = |other| without_addresses(target) == without_addresses(other);
    match rules.phase {
        Phase::Settled if *target == rules.topology => Ok(Course::InForce),
        Phase::Settled => Ok(Course::Begin),
        _ if is_like(&rules.target) => Ok(Course::Resume),
        _ if is_like(&rules.topology) => Ok(Course::TurnRound),
        _ if rules.is_going_back() => Err(Error::bad_input(
            "an aborted change is still being undone; `dmuss status` says what holds that up",
        )),
        _ => Err(Error::bad_input(
            "another topology is still being applied; let it finish, or undo it with `dmuss apply --abort`. \
             `dmuss status` says what holds it up",
        )),
    }
}

fn without_addresses(topology: &Topology) -> Topology {
    let mut topology = topology.clone();
    topology.masters.clear();
    topology.nodes.iter_mut().for_each(|node| node.1.clear());
    topology
}

/// The rules that follow once the phase of `rules` has ended.
pub fn next(rules: &Rules) -> Result<Rules> {
    let phase = |phase| rules.towards(rules.target.clone(), phase);
    match rules.phase {
        Phase::Preparing => match phase(Phase::Widened) {
            Ok(widened) if rules.is_strict() && widened.is_strict() => Ok(widened),
            // The first release began on this route whether or not the stricter policy allows it.
            _ => phase(Phase::Narrowed),
        },
        _ => Rules::settled(rules.target.clone()),
    }
}

/// The phases from the present state to a topology, and what they would do.
pub struct Route {
    pub phases: Vec<Arc<Rules>>,
    /// For each phase, the placements that it rewrites.
    pub rewritten: Vec<HashSet<PlacementId>>,
    /// The users whose reads wait while their data moves.
    pub waiting: Vec<String>,
}

impl Route {
    /// From a settled topology, given the nodes that are `down`.
    pub fn begin(state: &State, target: &Topology, down: &Failures) -> Result<Self> {
        let phase = |phase| state.rules.towards(target.clone(), phase);
        let narrowed = phase(Phase::Narrowed)?;
        if let (Ok(preparing), Ok(widened)) = (phase(Phase::Preparing), phase(Phase::Widened))
            && preparing.is_strict()
            && widened.is_strict()
        {
            let route = Self::new(state, vec![preparing, widened]);
            let preparing = &route.phases[0];
            let users = tenants(state, &route.rewritten[0]).filter_map(|user| preparing.user(user));
            if preparing.quorum(users).holds_despite(down) {
                return Ok(route);
            }
        }
        Ok(Self::new(state, vec![narrowed]))
    }

    /// The rest of the change under way, with the addresses of `target`.
    pub fn resume(state: &State, target: &Topology) -> Result<Self> {
        let mut phases = vec![state.rules.towards(target.clone(), state.rules.phase)?];
        if state.rules.phase == Phase::Preparing {
            phases.push(next(&phases[0])?);
        }
        Ok(Self::new(state, phases))
    }

    /// To the topology that the change under way is leaving.
    pub fn turn_round(state: &State) -> Result<Self> {
        let (rules, back) = (&state.rules, way_back(&state.rules)?);
        let turned = match rules.phase {
            // Nothing was granted and nothing has moved, so only the removed users' data is left to go.
            Phase::Preparing => Rules::new(back.clone(), back, Phase::Widened),
            phase => Rules::new(rules.target.clone(), back, phase),
        };
        Ok(Self::new(state, vec![turned?.after_turns(rules.turns + 1)]))
    }

    fn new(state: &State, phases: Vec<Rules>) -> Self {
        let (mut roster, mut stamp) = (v1::Roster::clone(&state.roster), state.commit.stamp);
        let (mut rewritten, mut waiting) = (Vec::<HashSet<_>>::new(), Vec::new());
        for rules in &phases {
            stamp.sequence += 1;
            roster = rules.roster(&roster, stamp);
            let moving = roster.users.iter().filter(|grant| grant.moving);
            waiting.extend(moving.map(|grant| grant.user.clone()));
            let mut ids = Fitness::new(state, rules, &roster).unfit;
            match rewritten.last() {
                Some(earlier) if moves_again(rules) => ids.extend(earlier),
                Some(earlier) => ids.retain(|id| !earlier.contains(id)),
                None => {}
            }
            rewritten.push(ids);
        }
        Self {
            phases: phases.into_iter().map(Arc::new).collect(),
            rewritten,
            waiting,
        }
    }

    pub fn target(&self) -> &Topology {
        &self.phases[0].target
    }

    /// The bytes of values that the phases would rewrite.
    pub fn bytes(&self, state: &State, names: &Names) -> u64 {
        let mut bytes = 0;
        for (rules, ids) in self.phases.iter().zip(&self.rewritten) {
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

    /// The users with data in a placement that is rewritten.
    pub fn movers<'a>(&self, state: &'a State) -> BTreeSet<&'a str> {
        let mut movers = BTreeSet::new();
        for ids in &self.rewritten {
            movers.extend(tenants(state, ids));
        }
        movers
    }

    /// The nodes that a change cannot begin without. A user whom it leaves alone has no say.
    pub fn needs(&self, state: &State) -> Needs {
        let (old, target) = (&state.rules.target, self.target());
        let (movers, expected) = (self.movers(state), expected_nodes(state, target));
        let had: HashSet<_> = rules::pairs(&old.users).collect();
        let has: HashSet<_> = rules::pairs(&target.users).collect();
        let changed = had.symmetric_difference(&has).map(|&(user, _)| user);
        let changed: HashSet<_> = changed.collect();
        let (mut quorum, alters_outages) = (Quorum::default(), sites::changes_outages(old, target));
        let tolerance = Tolerance::of(&sites::outage(target, old));
        for (user, set) in &target.users {
            if (state.rules.phase == Phase::Settled && movers.contains(user.as_str()))
                || changed.contains(user.as_str())
                || set.iter().any(|node| expected.contains(node))
                || alters_outages
            {
                quorum.require(set, &tolerance);
            }
        }
        let gained = has.difference(&had).map(|&(_, node)| node.into());
        Needs {
            gained: gained.collect(),
            quorum,
        }
    }
}

/// The nodes that a change needs.
pub struct Needs {
    /// Each gets a new reader, so it must first show that it holds nothing revealing.
    pub gained: BTreeSet<String>,
    quorum: Quorum,
}

impl Needs {
    pub fn are_met_despite(&self, failures: &Failures) -> bool {
        !self.gained.iter().any(|node| failures.contains_key(node))
            && self.quorum.holds_despite(failures)
    }
}

/// The nodes that are new, or at a new address. Nothing that the master has heard applies to them.
pub fn expected_nodes(state: &State, target: &Topology) -> BTreeSet<String> {
    let known: HashSet<_> = state.roster.addresses().collect();
    let nodes = target.nodes.iter();
    let expected =
        nodes.filter(|(name, address)| !known.contains(&(name.as_str(), address.as_str())));
    expected.map(|(name, _)| name.clone()).collect()
}

/// The users of some placements. Some may repeat.
fn tenants<'a>(state: &'a State, ids: &HashSet<PlacementId>) -> impl Iterator<Item = &'a str> {
    let placements = state.placements.iter();
    let chosen = placements.filter(|placed| ids.contains(&placed.id()));
    chosen.flat_map(|placed| placed.users())
}

/// Whether what was rewritten while preparing, on the old sets, for the old faults and with the old hash, must move again.
fn moves_again(rules: &Rules) -> bool {
    let (old, new) = (rules.topology.policy, rules.target.policy);
    let kept: HashSet<_> = rules::pairs(&rules.target.users).collect();
    rules.topology.hash != rules.target.hash
        || old.down_nodes < new.down_nodes
        || old.lost_nodes < new.lost_nodes
        || new.down_sites > 0 && sites::changes_outages(&rules.topology, &rules.target)
        || rules::pairs(&rules.topology.users)
            .any(|pair| rules.user(pair.0).is_some() && !kept.contains(&pair))
}

/// The topology that a change is leaving, less what cannot be undone. Removed users stay removed, as
/// some of their secrets may be gone, and so do removed writers. Daemons stay at their new addresses,
/// and the admins stay those of the change.
fn way_back(rules: &Rules) -> Result<Topology> {
    let (mut back, target) = (rules.topology.clone(), &rules.target);
    let names = |entries: &[(String, Vec<String>)]| -> HashSet<String> {
        entries.iter().map(|(name, _)| name.clone()).collect()
    };
    let (users, writers) = (names(&target.users), names(&target.writers));
    back.users.retain(|(user, _)| users.contains(user));
    back.writers.retain_mut(|(writer, written)| {
        written.retain(|scope| {
            users.contains(scope.split_once('/').map_or(&**scope, |(user, _)| user))
        });
        writers.contains(writer) && !written.is_empty()
    });
    let addresses: HashMap<_, _> = target.nodes.iter().cloned().collect();
    for (node, address) in &mut back.nodes {
        if let Some(in_force) = addresses.get(node) {
            address.clone_from(in_force);
        }
    }
    back.masters.clone_from(&target.masters);
    back.admins.clone_from(&target.admins);
    if back.users.is_empty() {
        return Err(Error::bad_input(
            "the change has removed every earlier user",
        ));
    }
    // Every later master must be able to read it from the roster.
    let back = Topology::parse(&back.to_toml(), "the earlier topology")?;
    Rules::settled(back.clone())?;
    Ok(back)
}

#[cfg(test)]
mod tests {
    use super::super::fault::Fault;
    use super::super::sample::{self, APART};
    use super::*;

    const SWAPPED: &str = "alice: n5 n6 n7 n8, bob: n1 n2 n3 n4";

    fn down(nodes: &str) -> Failures {
        let nodes = nodes.split_whitespace();
        nodes.map(|node| (node.into(), Fault::timeout())).collect()
    }

    #[test]
    fn reads_go_on_unless_no_code_is_private_against_both_sets() {
        let (widen, narrow) = (
            &[Phase::Preparing, Phase::Widened][..],
            &[Phase::Narrowed][..],
        );
        let state = sample::stored(&sample::state(APART), "alice");
        let onto_alice = "alice: n1 n2 na nb nc, bob: n1 n2 n5 n6 n7 n8";
        let only_if_lax = format!("{APART}, eve: n1 n2 n9 na; colluding_nodes = 0");
        let strict = sample::state(&format!("{APART}; colluding_users = 2"));
        let crowded = format!("{APART}, eve: n1 n2 n9 na nb, fay: n3 nc nd ne");
        for (state, target, dead, route) in [
            (&state, "alice: n1 n2 n3 n9, bob: n5 n6 n7 n8", "n4", widen),
            (
                &state,
                "alice: n1 n2 n3 n4, bob: n5 n6 n7 n9",
                "n3 n4",
                widen,
            ),
            (&state, onto_alice, "", widen),
            (&state, onto_alice, "n3 n4", narrow),
            (&state, SWAPPED, "", narrow),
            (&state, &only_if_lax, "", widen),
            (&strict, &crowded, "", narrow),
        ] {
            let found = Route::begin(state, &sample::topology(target), &down(dead)).unwrap();
            let found: Vec<_> = found.phases.iter().map(|rules| rules.phase).collect();
            assert_eq!(found, route, "{target}");
        }
    }

    #[test]
    fn only_what_a_grant_would_expose_is_rewritten() {
        let state = sample::stored(&sample::stored(&sample::state(APART), "alice"), "bob");
        let target = sample::topology(&format!("{APART}, carol: n1 n2 n9 na nb"));
        let route = Route::begin(&state, &target, &Failures::new()).unwrap();
        assert_eq!(
            route.rewritten,
            [[state.placements[0].id()].into(), HashSet::new()]
        );
        assert_eq!(route.bytes(&state, &Names::of(&state)), 10);

        let needs = route.needs(&state);
        for (dead, met) in [
            ("n3", true),
            ("n5 n6", true),
            ("n1", false),
            ("n3 n4", false),
        ] {
            assert_eq!(needs.are_met_despite(&down(dead)), met, "{dead}");
        }
    }

    #[test]
    fn a_change_of_the_first_release_leaves_a_route_that_the_stricter_policy_forbids() {
        let target =
            "alice: n1 n2 n3 n4 nf ng, bob: n5 n6 n7 n8, eve: n1 n2 n9 na nb, fay: n3 nc nd ne";
        for (policy, expected) in [(1, Phase::Widened), (2, Phase::Narrowed)] {
            let target = format!("{target}; colluding_users = {policy}");
            let state = sample::entered(&sample::state(APART), &target, Phase::Preparing);
            let resumed = Rules::of(&sample::as_first_release(&state).roster).unwrap();
            assert_eq!(next(&resumed).unwrap().phase, expected);
        }
    }

    #[test]
    fn going_back_restores_all_but_the_users_that_were_removed() {
        let state = sample::state(&format!("{APART}, carol: na nb nc nd"));
        let target = "alice: n1 n2 n3 n9, bob: n5 n6 n7 n8, eve: ne nf ng nh; colluding_users = 2";
        for phase in [Phase::Preparing, Phase::Widened, Phase::Narrowed] {
            let begun = sample::entered(&state, target, phase);
            let back = Route::turn_round(&begun).unwrap();
            let rules = &back.phases[0];
            assert_eq!(rules.target.users, sample::topology(APART).users);
            assert_eq!(rules.target.policy, state.rules.target.policy);
            assert!(rules.is_going_back());
            assert_eq!(back.waiting.is_empty(), phase != Phase::Narrowed);

            let course = |sketch| course(&begun.rules, &sample::topology(sketch)).ok();
            assert_eq!(
                (course(target), course(SWAPPED)),
                (Some(Course::Resume), None)
            );
            assert_eq!(
                course(&format!("{APART}, carol: na nb nc nd")),
                Some(Course::TurnRound)
            );
        }
        let strangers = sample::entered(&state, "eve: n1 n2 n3 n4", Phase::Preparing);
        assert!(Route::turn_round(&strangers).is_err());
    }
}
