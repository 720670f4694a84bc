//! What keeps a change of topology from beginning or from ending, and the ways out of that.

use super::fault::{self, Failures, Fault};
use super::health::Health;
use super::names::Names;
use super::placed::{Index, Placed};
use super::route::{self, Route};
use super::rules::Rules;
use super::sites;
use super::state::State;
use dmuss_input::Topology;
use dmuss_proto::format::PlacementId;
use dmuss_proto::{Error, Result, v1::Phase};
use std::collections::{BTreeSet, HashSet};

/// What becomes of the secrets of a user that a change removes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Orphans {
    Refuse,
    Destroy,
}

/// Gives a note for each removed user that still has secrets.
pub fn check_removals(
    state: &State,
    target: &Topology,
    names: &Names,
    orphans: Orphans,
) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    for (user, _) in &state.rules.target.users {
        if target.users.iter().any(|kept| kept.0 == *user) {
            continue;
        }
        let secrets = match names.heads(user).count() {
            _ if state.check_known([user.as_str()]).is_err() => {
                "an unknown number of secrets".into()
            }
            0 => continue,
            count => format!("{count} secrets"),
        };
        if orphans == Orphans::Refuse {
            return Err(Error::bad_input(format!(
                "the topology removes {user}, who still has {secrets} (deleted ones count); \
                 give the topology file with --destroy-secrets to destroy them"
            )));
        }
        notes.push(format!("removing {user} destroys {secrets}"));
    }
    Ok(notes)
}

/// The nodes as a change will find them.
pub struct Outlook<'a> {
    state: &'a State,
    health: &'a Health,
    /// These are taken to be well, as they are yet to be started.
    expected: BTreeSet<String>,
    pub down: Failures,
}

/// The users whose data must move and cannot.
#[derive(Default)]
pub struct Stuck {
    unreadable: BTreeSet<String>,
    unwritable: BTreeSet<String>,
    /// The change has not begun, so it can still be another one.
    may_remove: bool,
    down: Failures,
}

impl<'a> Outlook<'a> {
    pub fn new(state: &'a State, health: &'a Health, target: &Topology) -> Self {
        let expected = route::expected_nodes(state, target);
        let known = state.roster.addresses().map(|(node, _)| node);
        let down = known
            .filter(|node| !expected.contains(*node))
            .filter_map(|node| Some((node.into(), health.get(node)?.down.clone()?)))
            .collect();
        Self {
            state,
            health,
            expected,
            down,
        }
    }

    /// Who cannot take part in a rewrite of some placements under `rules`.
    pub fn stuck(&self, rules: &Rules, ids: &HashSet<PlacementId>) -> Stuck {
        let (mut stuck, state) = (Stuck::default(), self.state);
        let unread = state.unread().flat_map(|listing| &listing.users);
        let staying = unread.filter(|user| rules.user(user).is_some());
        stuck.unreadable.extend(staying.cloned());
        for placed in (state.placements.iter()).filter(|placed| ids.contains(&placed.id())) {
            for (tenant, name, _) in placed.tenants() {
                let Some(user) = rules.user(name) else {
                    continue;
                };
                if placed.indexes[tenant] == Index::Unknown || !self.reads(placed, name) {
                    stuck.unreadable.insert(name.into());
                } else if !rules.quorum([user]).holds_despite(&self.down) {
                    stuck.unwritable.insert(name.into());
                }
            }
        }
        stuck.may_remove = state.rules.phase == Phase::Settled;
        stuck.down.clone_from(&self.down);
        stuck
    }

    /// A damaged share counts, since most of its chunks may be good.
    fn reads(&self, placed: &Placed, user: &str) -> bool {
        let (id, health, prefix) = (placed.id(), self.health, format!("{user}/"));
        let mut lost = health.lost.get(&id).into_iter().flatten();
        let has_share =
            |node: &str| !self.down.contains_key(node) && !health.lacks_wholly(node, id);
        !lost.any(|name| name.starts_with(&prefix)) && placed.is_readable(user, has_share)
    }

    /// Refuses a route on which some data could not move, or that would deepen a dispute.
    pub fn check(&self, route: &Route) -> Result<()> {
        let mut held = self.down.clone();
        held.retain(|_, fault| matches!(fault, Fault::Held(_)));
        if !held.is_empty() {
            return Err(Error::too_few_nodes(format!(
                "the topology cannot change while it is in doubt what was committed{}",
                fault::describe(&held)
            )));
        }
        let mut phases = route.phases.iter().zip(&route.rewritten);
        phases.try_for_each(|(rules, ids)| self.stuck(rules, ids).check())
    }

    /// As [`Self::check`], for a change that has not begun and so can wait for every node it needs.
    pub fn check_beginning(&self, route: &Route) -> Result<()> {
        self.check(route)?;
        let needs = route.needs(self.state);
        if !needs.are_met_despite(&self.down) {
            return Err(absent(&self.down));
        }
        check_heard(&sites::misleading(&route.phases[0], &self.down))?;
        let mut unclean = unclean(self.state, Failures::new(), self.health);
        unclean.retain(|node, _| needs.gained.contains(node) && !self.expected.contains(node));
        check_clean(&unclean)
    }

    /// A warning if the route would rewrite without some nodes.
    pub fn thin_warning(&self, route: &Route) -> Option<String> {
        let movers = route.movers(self.state);
        let sets = route.target().users.iter();
        let nodes = sets.filter(|(user, _)| movers.contains(user.as_str()));
        let nodes = nodes.flat_map(|(_, set)| set).cloned();
        let down: BTreeSet<_> = nodes.filter(|node| self.down.contains_key(node)).collect();
        (!down.is_empty()).then(|| {
            format!(
                "what is rewritten gets no share on {}; a user with no nodes to spare then survives fewer lost disks until that is up and repaired",
                listed(&down)
            )
        })
    }
}

impl Stuck {
    pub fn has(&self, user: &str) -> bool {
        self.unreadable.contains(user) || self.unwritable.contains(user)
    }

    pub fn check(&self) -> Result<()> {
        let down = fault::describe(&self.down);
        if !self.unreadable.is_empty() {
            let users = listed(&self.unreadable);
            let remove = self
                .may_remove
                .then(|| format!("; or remove {users} from the topology"));
            return Err(Error::too_few_nodes(format!(
                "secrets of {users} must be read for this change, and cannot be. Bring their nodes back with \
                 their data; or start those with an empty data folder and run `dmuss repair --drop-lost`{}{down}",
                remove.unwrap_or_default()
            )));
        } else if !self.unwritable.is_empty() {
            return Err(Error::too_few_nodes(format!(
                "too few nodes are up to take the secrets of {}; start them (an empty data folder will do){down}",
                listed(&self.unwritable)
            )));
        }
        Ok(())
    }
}

fn listed(names: &BTreeSet<String>) -> String {
    Vec::from_iter(names.iter().map(String::as_str)).join(", ")
}

/// The refusal of a change that cannot begin without some of these nodes.
pub fn absent(nodes: &Failures) -> Error {
    Error::too_few_nodes(format!(
        "start these nodes (an empty data folder will do), then apply again{}",
        fault::describe(nodes)
    ))
}

/// The nodes that may hold more than the live placements. A sweep has left those that are `owing`.
pub fn unclean(state: &State, mut owing: Failures, health: &Health) -> Failures {
    for (node, _) in state.roster.addresses() {
        if health.unknown_shares(node) > 0 && !health.is_down(node) {
            let fault = Fault::unwell("holds unknown shares; run `dmuss repair --erase-unknown`");
            owing.insert(node.into(), fault);
        }
    }
    owing
}

pub fn check_clean(unclean: &Failures) -> Result<()> {
    if unclean.is_empty() {
        return Ok(());
    }
    Err(Error::too_few_nodes(format!(
        "these nodes get a new reader, and must first erase their old shares; start any that is down \
         (an empty data folder will do){}",
        fault::describe(unclean)
    )))
}

pub fn check_heard(misleading: &Failures) -> Result<()> {
    if misleading.is_empty() {
        return Ok(());
    }
    Err(Error::too_few_nodes(format!(
        "these nodes must hear of the change, or a reader could take their old data for the newest; \
         start any that is down (an empty data folder will do){}",
        fault::describe(misleading)
    )))
}

/// Adds the way out that every change has.
pub fn held_up(cause: Error, rules: &Rules) -> Error {
    let other_way = match rules.is_going_back() {
        false => "It goes on by itself once that is mended, or `dmuss apply --abort` undoes it.",
        true if rules.topology == rules.target => {
            "The abort goes on by itself once that is mended."
        }
        true => {
            "The abort goes on by itself once that is mended, or `dmuss apply` with the aborted topology goes forward again."
        }
    };
    Error::new(cause.kind(), format!("{cause}\n  {other_way}"))
}

/// Adds the way forward to the reason why a change cannot be undone.
pub fn no_way_back(cause: Error) -> Error {
    let forward = "The change goes on, and `dmuss status` says what it needs to finish. After that, any topology can be applied.";
    Error::new(
        cause.kind(),
        format!("cannot go back: {cause}\n  {forward}"),
    )
}

#[cfg(test)]
mod tests {
    use super::super::health::Hold;
    use super::super::sample::{self, APART};
    use super::*;

    const ALL: &str = "n1 n2 n3 n4 n5 n6 n7 n8";
    const MOVED: &str = "alice: m1 m2 n3 n4, bob: n5 n6 n7 n8";

    /// The refusal, or else the warning, or else nothing.
    fn answer(state: &State, health: &Health, target: &str) -> String {
        let target = sample::topology(target);
        let outlook = Outlook::new(state, health, &target);
        let route = Route::begin(state, &target, &outlook.down).unwrap();
        match outlook.check_beginning(&route) {
            Ok(()) => outlook.thin_warning(&route).unwrap_or_default(),
            Err(refusal) => refusal.to_string(),
        }
    }

    #[track_caller]
    fn assert_says(answer: &str, words: &str) {
        assert!(
            answer.contains(words) && answer.is_empty() == words.is_empty(),
            "{answer:?}"
        );
    }

    #[test]
    fn a_change_is_refused_only_for_the_trouble_of_those_it_concerns() {
        let state = sample::stored(&sample::stored(&sample::state(APART), "alice"), "bob");
        let onto_n1 = "alice: n1 n2 n3 n4, bob: n1 n5 n6 n7 n8";
        for (down, target, words) in [
            ("", MOVED, ""),
            ("n1", MOVED, ""),
            ("n3", MOVED, "no share on n3; a user with no nodes to spare"),
            ("n1 n2", MOVED, "secrets of alice must be read"),
            ("n1 n2", "bob: n5 n6 n7 n8", ""),
            ("n1 n2", "alice: n1 n2 n3 n4, bob: n5 n6 n7 n9", ""),
            ("n1", onto_n1, "start these nodes"),
        ] {
            let mut health = sample::health(&[], &[(ALL, &state)]);
            (down.split_whitespace()).for_each(|node| health.note_down(node, &Fault::timeout()));
            assert_says(&answer(&state, &health, target), words);
        }

        let mut health = sample::health(&[], &[(ALL, &state)]);
        health.node("n1").stock.unknown = 1;
        assert_says(&answer(&state, &health, MOVED), "");
        assert_says(&answer(&state, &health, onto_n1), "--erase-unknown");
        for node in ["n1", "n2"] {
            sample::note_gone(&mut health, node, state.placements[0].id());
        }
        assert_says(&answer(&state, &health, MOVED), "--drop-lost");
        health.note_hold("n8", Hold::Unsure("bob".into()));
        assert_says(&answer(&state, &health, "bob: n5 n6 n7 n8"), "in doubt");
    }

    #[test]
    fn what_is_unknown_cannot_move_and_is_not_destroyed_unasked() {
        let state = sample::stored(&sample::state(APART), "alice");
        let health = sample::health(&[], &[(ALL, &state)]);
        let unread = State::new(state.history(), state.rules.clone(), |_| None);
        let (layout, listing) = (&state.placements[0].layout, &state.commit.placements[0]);
        let unindexed = unread.with(&Placed::unindexed(layout.clone(), listing).into());
        for unknown in [&unindexed.unwrap(), &unread] {
            assert_says(&answer(unknown, &health, MOVED), "secrets of alice");
            assert_says(&answer(unknown, &health, "bob: n5 n6 n7 n8"), "");
            let (without, names) = (sample::topology("bob: n5 n6 n7 n8"), Names::of(unknown));
            assert!(check_removals(unknown, &without, &names, Orphans::Refuse).is_err());
            assert!(check_removals(unknown, &without, &names, Orphans::Destroy).is_ok());
        }
    }

    #[test]
    fn a_site_that_is_down_holds_up_only_a_change_that_cannot_do_without_it() {
        let spread = sample::stored(&sample::state(sample::SPREAD), "alice");
        let lax = sample::state("alice: a1 a2 a3 b1 c1; down_nodes = 2");
        for (state, target, words) in [
            (&spread, "alice: b1 b2 c1 c2 d1 d2; by letter", ""),
            (&spread, "alice: a1 a2 b1 b2 c1 c2", "start"),
            (
                &lax,
                "alice: a1 a2 a3 b1 c1; by letter",
                "must hear of the change",
            ),
        ] {
            let mut health = sample::health(&[], &[("b1 b2 c1 c2", state)]);
            for node in ["a1", "a2", "a3"] {
                health.note_down(node, &Fault::timeout());
            }
            assert_says(&answer(state, &health, target), words);
        }
    }
}
