//! The privacy of a changing topology, over seeded sequences of changes.
//!
//! A [`World`] drives the master's own decisions through writes, outages, crashes and aborts. It keeps
//! its own record of every share that each user could ever have read, and after every step runs the
//! rank check against that. `DMUSS_SEQUENCES` picks other seeds, as in `0..1000`.

mod edits;

use super::exposure::{self, is_private};
use super::fault::{Failures, Fault};
use super::fitness::Fitness;
use super::memory::{self, Sights};
use super::placed::Placed;
use super::route::{self, Route};
use super::rules::{Rules, pairs};
use super::sample;
use super::selection::Omit;
use super::sites;
use super::state::{State, Step};
use dmuss_input::Topology;
use dmuss_proto::format::{PlacementId, layout::Layout, records::Roster};
use dmuss_proto::v1::{AuditResponse, Phase};
use dmuss_scheme::{Planner, Policy, Privacy};
use edits::edited;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

const USERS: [&str; 5] = ["alice", "bob", "carol", "dave", "eve"];
const NODE_COUNT: usize = 14;
const STEPS: usize = 60;

#[derive(Default)]
struct Node {
    is_down: bool,
    /// A node that is down, slow or removed goes on serving an old one.
    roster: Option<Arc<Roster>>,
    /// The placements with a share here, or with one that a repair may bring.
    due: HashSet<PlacementId>,
    /// Those of them that were sent.
    held: HashSet<PlacementId>,
}

/// A placement, live or not, and each user with each node on which it could have read it.
struct Made {
    layout: Arc<Layout>,
    read: BTreeSet<(String, String)>,
}

struct World {
    random: StdRng,
    draws_sites: bool,
    state: Arc<State>,
    /// The two topologies of the change under way, or twice the one in force.
    sides: [Topology; 2],
    nodes: BTreeMap<String, Node>,
    made: HashMap<PlacementId, Made>,
    story: Vec<String>,
}

#[test]
fn nobody_ever_learns_what_the_stricter_policy_forbids() {
    let events = [
        "abort Preparing",
        "abort Widened",
        "abort Narrowed",
        "grant early",
        "vacate",
        "crash",
        "hand over to the first release",
    ];
    run(0..20, false, &events);
}

#[test]
fn no_site_learns_anything_while_sites_are_added_dropped_or_redrawn() {
    let events = [
        "add sites",
        "drop sites",
        "redraw sites",
        "abort Widened",
        "abort Narrowed",
    ];
    run(0..10, true, &events);
}

/// The `quick` seeds must come to each of the `expected` events.
fn run(quick: std::ops::Range<u64>, draws_sites: bool, expected: &[&str]) {
    let asked = std::env::var("DMUSS_SEQUENCES").ok().map(|range| {
        let (first, end) = range.split_once("..").expect("a range, such as 0..1000");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let mut events = BTreeSet::new();
    for seed in asked.clone().unwrap_or(quick) {
        let mut world = World::new(seed, draws_sites);
        (0..STEPS).for_each(|_| world.step());
        world
            .nodes
            .values_mut()
            .for_each(|node| node.is_down = false);
        (0..2).for_each(|_| world.carry_on(0.0));
        world.require(
            world.state.rules.phase == Phase::Settled,
            "the change never ends",
        );
        events.extend(world.story);
    }
    for &event in expected {
        assert!(
            asked.is_some() || events.contains(event),
            "no seed came to: {event}"
        );
    }
}

/// What happens.
impl World {
    fn new(seed: u64, draws_sites: bool) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let first = "alice: n0 n1 n2 n3 n4, bob: n0 n5 n6 n7 n8, carol: n1 n5 n9 n10 n11";
        let sketch = edited(&sample::topology(first), draws_sites, &mut random);
        let state = sample::state(&sketch);
        Self {
            random,
            draws_sites,
            sides: [state.rules.target.clone(), state.rules.target.clone()],
            state,
            nodes: (0..NODE_COUNT)
                .map(|n| (format!("n{n}"), Node::default()))
                .collect(),
            made: HashMap::new(),
            story: vec![format!("seed {seed}: {sketch}")],
        }
    }

    fn step(&mut self) {
        let is_settled = self.state.rules.phase == Phase::Settled;
        match self.random.random_range(0..20) {
            0..=3 => self.write(),
            4 => self.compact(),
            5 => {
                let name = format!("n{}", self.random.random_range(0..NODE_COUNT));
                self.story.push(format!("stop {name}"));
                self.nodes.get_mut(&name).unwrap().is_down = true;
            }
            6 => {
                // They hear of the roster before they erase anything.
                self.story.push("start all".into());
                self.nodes
                    .values_mut()
                    .for_each(|node| node.is_down = false);
                self.advance(self.state.clone());
            }
            7 => self.crash(),
            _ if is_settled => self.begin(),
            8 | 9 => self.abort(),
            _ => self.carry_on(0.15),
        }
    }

    fn write(&mut self) {
        let mut users = Vec::from_iter(
            USERS
                .into_iter()
                .filter(|user| self.state.rules.user(user).is_some()),
        );
        users.shuffle(&mut self.random);
        users.truncate(self.random.random_range(1..=2));
        self.story.push(format!("write {users:?}"));
        self.place(users, Step::default());
    }

    fn compact(&mut self) {
        if let Some(placed) = self.state.placements.choose(&mut self.random).cloned() {
            self.story.push("compact".into());
            self.rewrite(&[placed], &BTreeSet::new());
        }
    }

    fn crash(&mut self) {
        self.story.push("crash".into());
        let mut state = sample::restarted(&self.state, self.state.commit.stamp.epoch + 1);
        if state.rules.turns == 0 && self.random.random_bool(0.2) {
            self.story.push("hand over to the first release".into());
            state = sample::as_first_release(&state);
        }
        let rules = Rules::of(&state.roster).unwrap().into();
        self.advance(
            State {
                rules,
                ..State::clone(&state)
            }
            .into(),
        );
    }

    fn begin(&mut self) {
        let sketch = edited(&self.state.rules.target, self.draws_sites, &mut self.random);
        let route = Route::begin(&self.state, &sample::topology(&sketch), &self.down()).unwrap();
        self.story
            .push(format!("begin {:?} {sketch}", route.phases[0].phase));
        self.sides[1] = route.target().clone();
        match self.sides.each_ref().map(|side| &side.sites[..]) {
            [old, new] if old == new => {}
            [[], _] => self.story.push("add sites".into()),
            [_, []] => self.story.push("drop sites".into()),
            _ => self.story.push("redraw sites".into()),
        }
        self.advance(sample::under(&self.state, route.phases[0].clone()));
    }

    /// Also goes forward again after an abort.
    fn abort(&mut self) {
        let phase = self.state.rules.phase;
        if let Ok(route) = Route::turn_round(&self.state) {
            self.story.push(format!("abort {phase:?}"));
            if phase == Phase::Preparing {
                self.sides = [route.target().clone(), route.target().clone()];
            }
            self.advance(sample::under(&self.state, route.phases[0].clone()));
        }
    }

    /// One round of a change, in which each user's data is stuck with the chance `trouble`.
    fn carry_on(&mut self, trouble: f64) {
        if self.state.rules.phase == Phase::Settled {
            return;
        }
        let fitness = Fitness::of(&self.state);
        let stuck = USERS
            .into_iter()
            .filter(|_| self.random.random_bool(trouble))
            .collect();
        self.story.push(format!("carry on without {stuck:?}"));
        let mut unfit = self.state.placements.clone();
        unfit.retain(|placed| fitness.unfit.contains(&placed.id()));
        self.rewrite(&unfit, &stuck);

        let state = self.state.clone();
        for (name, _) in state.roster.addresses() {
            let node = self.nodes.get_mut(name).unwrap();
            if !node.is_down {
                node.roster = Some(state.roster.clone());
                node.due.retain(|&id| state.commit.lists(id));
                node.held.retain(|&id| state.commit.lists(id));
            }
        }
        let standing = fitness.standing(&state, &self.down());
        if standing.is_over {
            let next = route::next(&state.rules).unwrap();
            self.story.push(format!("enter {:?}", next.phase));
            self.advance(sample::under(&state, next));
        } else if !standing.grants.is_empty() {
            self.story.push("grant early".into());
            let step = Step {
                grants: standing.grants,
                ..Step::default()
            };
            self.advance(sample::after(&state, &step));
        }
    }

    fn rewrite(&mut self, placements: &[Arc<Placed>], stuck: &BTreeSet<&str>) {
        let rules = self.state.rules.clone();
        let mut users = BTreeSet::from_iter(placements.iter().flat_map(|placed| placed.users()));
        users.retain(|user| !stuck.contains(user) && rules.user(user).is_some());
        let omit = Omit::AllBut(users.iter().map(|&user| user.into()).collect());
        let step = omit.leaving(placements, &rules);
        self.story
            .extend((!step.vacate.is_empty()).then(|| "vacate".into()));
        self.place(users.into_iter().collect(), step);
    }

    fn place(&mut self, users: Vec<&str>, mut step: Step) {
        let state = self.state.clone();
        if let Some(user) = users.first() {
            let entries = sample::put(&state, user, "a")
                .added()
                .next()
                .unwrap()
                .tenants()
                .next()
                .unwrap()
                .2
                .to_vec();
            let placed = sample::placed(
                &state,
                users.iter().map(|&user| (user, entries.clone())).collect(),
            );
            for name in &placed.layout.nodes {
                let node = self.nodes.get_mut(name).unwrap();
                node.due.insert(placed.id());
                let has_roster = |roster: &Arc<Roster>| roster.stamp() >= placed.layout.roster;
                if !node.is_down && node.roster.as_ref().is_some_and(has_roster) {
                    node.held.insert(placed.id());
                }
            }
            self.require(
                self.is_kept_from_sites(&placed.layout),
                "a site learns of a new placement",
            );
            let (layout, read) = (placed.layout.clone(), BTreeSet::new());
            self.made.insert(placed.id(), Made { layout, read });
            step.add.push((placed, state.rules.clone()));
        }
        self.advance(sample::after(&state, &step));
    }

    fn down(&self) -> Failures {
        let down = self.nodes.iter().filter(|(_, node)| node.is_down);
        down.map(|(name, _)| (name.clone(), Fault::timeout()))
            .collect()
    }
}

/// What must hold.
impl World {
    /// Puts a state in force, lets every user read all that it can, and checks the result.
    fn advance(&mut self, state: Arc<State>) {
        self.state = state.clone();
        for (name, _) in state.roster.addresses() {
            let node = self.nodes.get_mut(name).unwrap();
            if !node.is_down && self.random.random_bool(0.9) {
                node.roster = Some(state.roster.clone());
            }
        }
        for id in self.read_everything() {
            self.require(
                self.may_be_shown(&self.made[&id]),
                "a new sight exposes a placement",
            );
        }
        let (rules, roster) = (&state.rules, &state.roster);
        if rules.phase == Phase::Settled {
            self.sides = [rules.target.clone(), rules.target.clone()];
        }
        let mut report = AuditResponse::default();
        for placed in &state.placements {
            let (layout, read) = (&placed.layout, sights(&self.made[&placed.id()]));
            let is_kept = rules.phase != Phase::Settled
                || is_private(layout, &read, rules.target.policy, &[&rules.target]);
            self.require(is_kept, "a live placement breaks the policy in force");
            self.check_sites_may_go_down(placed);
            let is_remembered =
                !memory::is_complete(roster, layout) || memory::seen(roster, layout) == read;
            self.require(
                is_remembered,
                "the roster remembers otherwise than the users",
            );
            exposure::audit(roster, rules, layout, &mut report).unwrap();
            for grant in placed.users().filter_map(|user| roster.grant(user)) {
                let is_granted = |node: &str| grant.nodes.iter().any(|other| other == node);
                let reads = grant.moving || placed.is_readable(&grant.user, is_granted);
                self.require(reads, "a user neither waits nor can read");
            }
        }
        // Without the stamp at which a change began, an audit may take old sights for new ones.
        let is_foreign = rules.phase != Phase::Settled && roster.change.is_none();
        self.require(
            is_foreign || report.exposures.is_empty(),
            "the audit raises a false alarm",
        );
    }

    /// Gives the placements of which more is known now.
    fn read_everything(&mut self) -> HashSet<PlacementId> {
        let mut grown = HashSet::new();
        for (name, node) in &self.nodes {
            // A user may take over the nodes that it is granted, whatever they have heard.
            let own = node.roster.iter().map(|roster| (roster, &node.held));
            for (roster, ids) in own.chain([(&self.state.roster, &node.due)]) {
                for (user, _) in memory::granted(roster).filter(|(_, granted)| granted == name) {
                    for id in ids {
                        let made = self.made.get_mut(id).unwrap();
                        if made.read.insert((user.into(), name.clone())) {
                            grown.insert(*id);
                        }
                    }
                }
            }
        }
        grown
    }

    /// Where the target's own sets cannot meet the stricter policy, what the target alone shows is
    /// held to its own.
    fn may_be_shown(&self, made: &Made) -> bool {
        let (read, target, strict) = (sights(made), &self.state.rules.target, self.strict());
        is_private(&made.layout, &read, strict, &[])
            || Planner::new(target.access().unwrap(), strict).is_err()
                && read.is_subset(&pairs(&target.users).collect())
                && is_private(&made.layout, &read, target.policy, &[])
    }

    /// The sites that are being left count too, unless the target's own sets can keep nothing from them.
    fn is_kept_from_sites(&self, layout: &Layout) -> bool {
        let (target, strict) = (&self.state.rules.target, self.strict());
        let is_kept_from = |side| is_private(layout, &Sights::new(), target.policy, &[side]);
        let is_hopeless = |side| {
            let access = sites::observed(target.access().unwrap(), side).unwrap();
            self.state.rules.phase == Phase::Narrowed && Planner::new(access, strict).is_err()
        };
        is_kept_from(target)
            && (self.sides.iter()).all(|side| is_kept_from(side) || is_hopeless(side))
    }

    /// Whatever site the roster lets a reader do without, it can. Once settled, those are the policy's.
    fn check_sites_may_go_down(&self, placed: &Placed) {
        let (rules, roster) = (&self.state.rules, &self.state.roster);
        for (_, site) in self.sides.iter().flat_map(|side| &side.sites) {
            for grant in placed.users().filter_map(|user| roster.grant(user)) {
                let (down, up): (Vec<_>, Vec<_>) = grant
                    .nodes
                    .iter()
                    .map(String::as_str)
                    .partition(|&node| site.iter().any(|n| n == node));
                let is_allowed = roster.tolerance().allows(down);
                let is_promised =
                    rules.phase == Phase::Settled && rules.target.policy.down_sites > 0;
                self.require(is_allowed || !is_promised, "a reader waits for a site");
                // On the narrow route a user may have only some of its nodes so far.
                let is_due = is_allowed && rules.phase != Phase::Narrowed;
                let reads = placed.is_readable(&grant.user, |node| up.contains(&node));
                self.require(reads || !is_due, "a user cannot read without a site");
            }
        }
    }

    fn strict(&self) -> Policy {
        let [a, b] = self.sides.each_ref().map(|side| side.policy);
        let mut strict = self.state.rules.target.policy;
        strict.colluding_users = a.colluding_users.max(b.colluding_users);
        strict.colluding_nodes = a.colluding_nodes.max(b.colluding_nodes);
        let is_asked = |kind: &Privacy| [a.privacy, b.privacy].contains(kind);
        strict.privacy = Privacy::ALL.into_iter().find(is_asked).unwrap();
        strict
    }

    #[track_caller]
    fn require(&self, holds: bool, failure: &str) {
        assert!(holds, "{failure}, after:\n{}", self.story.join("\n"));
    }
}

fn sights(made: &Made) -> Sights<'_> {
    let read = made.read.iter();
    read.map(|(user, node)| (user.as_str(), node.as_str()))
        .collect()
}
