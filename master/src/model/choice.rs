//! The histories between which an admin may choose, and the commit that a choice makes.

use super::health::{Health, Hold};
use super::history::{History, Scope};
use super::joined::Joined;
use super::state::State;
use dmuss_proto::format::provenance::Aside;
use dmuss_proto::format::records::{Listing, Roster};
use dmuss_proto::format::signing::Signer;
use dmuss_proto::v1::{HistoryStatus, Stamp};
use dmuss_proto::{Error, Result};
use std::{cmp::Reverse, collections::BTreeSet};

/// The id of the master's own side.
pub const CURRENT: &str = "current";

/// A history for which some nodes are held.
struct Side<'a> {
    history: &'a History,
    scope: Scope,
    nodes: Vec<String>,
}

/// The newest first.
fn sides<'a>(state: &'a State, health: &'a Health) -> Vec<Side<'a>> {
    let held =
        |(node, _): (&'a str, _)| Some((node, health.hold(node)?, health.held_history(node)?));
    let mut held: Vec<_> = state.roster.addresses().filter_map(held).collect();
    held.sort_by_key(|(.., history)| Reverse(history.commit.stamp));
    let mut sides = Vec::<Side>::new();
    for (node, hold, history) in held {
        let (Hold::Rival(scope) | Hold::Older(scope)) = hold else {
            continue;
        };
        // A rival that merely lags behind another is of its side. An older copy is only if it has the
        // same to say, since a lag there may be the very thing that was to be undone.
        let is_its = |side: &&mut Side| match hold {
            Hold::Rival(_) => side.history.commit.covers(&history.commit),
            _ => {
                let differing = side.history.commit.differing_users(&history.commit);
                let here =
                    |user: &String| history.nodes_of(user).iter().any(|theirs| theirs == node);
                side.history.has_topology_of(history) && !differing.iter().any(here)
            }
        };
        match sides.iter_mut().find(is_its) {
            Some(side) => {
                side.scope = side.scope.clone().join(scope);
                side.nodes.push(node.into());
            }
            None => sides.push(Side {
                history,
                scope: scope.clone(),
                nodes: vec![node.into()],
            }),
        }
    }
    sides
}

pub fn is_disputed(state: &State, health: &Health) -> bool {
    !sides(state, health).is_empty()
}

/// Every history that `keep-history` takes, the current one first. Empty if it is the only one.
pub fn histories(state: &State, health: &Health) -> Vec<HistoryStatus> {
    let status = |id: String, nodes, users: BTreeSet<String>, placements: &[Listing]| {
        let theirs = placements
            .iter()
            .filter(|listing| listing.users.iter().any(|user| users.contains(user)));
        HistoryStatus {
            id,
            nodes,
            placements: theirs.count() as u64,
            users: users.into_iter().collect(),
        }
    };
    let mut all = Vec::new();
    for Side {
        history,
        scope,
        nodes,
    } in sides(state, health)
    {
        let mut users = state.commit.differing_users(&history.commit);
        users.retain(|user| scope.has(user));
        all.push(status(
            history.commit.stamp.to_string(),
            nodes,
            users,
            &history.commit.placements,
        ));
    }
    for aside in &state.commit.provenance.aside {
        let users = aside.users.iter().cloned().collect();
        all.push(status(
            aside.stamp.to_string(),
            Vec::new(),
            users,
            &aside.placements,
        ));
    }
    if !all.is_empty() {
        let users = all.iter().flat_map(|other| other.users.clone()).collect();
        let nodes = state
            .roster
            .addresses()
            .filter(|(node, _)| health.is_admitted(node));
        let nodes = nodes.map(|(node, _)| node.into()).collect();
        all.insert(
            0,
            status(CURRENT.into(), nodes, users, &state.commit.placements),
        );
    }
    all
}

/// Refuses to erase what was set aside while a choice may still need it.
pub fn check_settled(state: &State, health: &Health) -> Result<()> {
    let mut reasons = String::new();
    for (node, _) in state.roster.addresses() {
        reasons.extend(health.hold(node).map(|hold| format!("\n  {node}: {hold}")));
    }
    for aside in &state.commit.provenance.aside {
        for user in &aside.users {
            let has_share = |node: &str, id| health.has_share(node, id);
            if !state
                .commit
                .placements_of(user)
                .all(|listing| state.reads(listing.id, user, has_share))
            {
                let id = aside.stamp;
                reasons += &format!(
                    "\n  {user}: cannot read all of the history that was kept; start its nodes, keep {id}, or run `dmuss repair --drop-lost`"
                );
            }
        }
    }
    match reasons.is_empty() {
        true => Ok(()),
        false => Err(Error::bad_input(format!(
            "nothing was erased, as it may still be needed{reasons}"
        ))),
    }
}

/// The history that follows if the admin keeps the one called `id`. What the other sides hold for
/// the users in dispute is set aside, so that a wrong choice erases nothing and can be made again.
/// A side that differs for further users stays in dispute.
pub fn keep(state: &State, health: &Health, id: &str, signer: &Signer) -> Result<History> {
    let (ours, mut sides) = (state.history(), sides(state, health));
    let stamp = Stamp {
        sequence: ours.commit.stamp.sequence + 1,
        ..ours.commit.stamp
    };
    let mut joined = Joined::new(&ours);
    let chosen = sides
        .iter()
        .find(|side| side.history.commit.stamp.to_string() == id);
    let aside = ours
        .commit
        .provenance
        .aside
        .iter()
        .find(|aside| aside.stamp.to_string() == id);
    let scope = match (chosen, aside) {
        (Some(chosen), _) => {
            joined.take(chosen.history, &chosen.scope);
            chosen.scope.clone()
        }
        (None, _) if id == CURRENT && !sides.is_empty() => (sides.iter())
            .fold(Scope::Users(BTreeSet::new()), |scope, side| {
                scope.join(&side.scope)
            }),
        (None, Some(aside)) if sides.is_empty() => take_back(&mut joined, aside, signer)?,
        (None, Some(_)) => {
            return Err(Error::bad_input(format!(
                "history {id} was set aside; first choose among those that nodes hold"
            )));
        }
        (None, None) => {
            return Err(Error::bad_input(format!(
                "there is no history {id} to keep; `dmuss status` lists them whenever there is a choice"
            )));
        }
    };

    joined.set_aside(&ours, &scope);
    joined.remember(&ours.roster, stamp);
    // A side that stays in dispute has still lost for these users, whose nodes may now be admitted.
    if let Scope::Users(users) = &scope {
        for side in sides.iter().filter(|side| !scope.includes(&side.scope)) {
            let decided = users.iter().filter(|user| side.scope.has(user));
            joined.set_aside(side.history, &Scope::Users(decided.cloned().collect()));
        }
    }
    sides.retain(|side| scope.includes(&side.scope));
    for side in &sides {
        joined.set_aside(side.history, &side.scope);
        joined.remember(&side.history.roster, stamp);
        side.nodes
            .iter()
            .filter_map(|node| health.held_history(node))
            .for_each(|held| joined.absorb(held));
    }
    // These nodes are no longer suspected of having gone back: the admin has spoken.
    let provenance = &mut joined.provenance;
    let is_decided = |node: &String| sides.iter().any(|side| side.nodes.contains(node));
    provenance.heard.retain(|node, _| !is_decided(node));
    provenance.stand_ins.retain(|node| !is_decided(node));
    match scope {
        Scope::Users(users) => provenance
            .users
            .extend(users.into_iter().map(|user| (user, stamp))),
        Scope::Whole => {
            provenance.users.clear();
            provenance.other_users = Some(stamp);
        }
    }
    Ok(joined.sign(stamp, signer))
}

/// Puts what was set aside back in force, and gives the part that it replaces.
fn take_back(joined: &mut Joined, aside: &Aside, signer: &Signer) -> Result<Scope> {
    let scope = match &aside.roster {
        Some(roster) => {
            joined.set_roster(&Roster::verify(&signer.verifier(), roster)?, aside.topology);
            Scope::Whole
        }
        None if aside.topology == joined.provenance.topology => {
            Scope::Users(aside.users.iter().cloned().collect())
        }
        None => {
            return Err(Error::bad_input(format!(
                "history {} was set aside under another topology, and may not be private under this one; \
                 `dmuss recover --commit none` reads it from copies of the nodes' folders",
                aside.stamp
            )));
        }
    };
    joined.provenance.aside.retain(|other| other != aside);
    joined.replace(&aside.placements, &scope);
    Ok(scope)
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    fn older(user: &str) -> Hold {
        Hold::Older(Scope::Users([user.into()].into()))
    }

    fn then(state: &State, kept: History) -> State {
        State::new(kept, state.rules.clone(), |_| None)
    }

    #[test]
    fn a_choice_decides_only_for_the_users_of_its_side() {
        let (signer, monday) = (
            Signer::for_tests(),
            sample::stored(&sample::state(APART), "alice"),
        );
        let friday = sample::stored(&sample::compacted(&monday), "bob");
        let now = sample::destroyed(&sample::destroyed(&friday, "alice"), "bob");
        let mut health = sample::health(&[("n1", &monday), ("n5", &friday)], &[]);
        health.note_hold("n1", older("alice"));
        health.note_hold("n5", older("bob"));
        // A held node that falls silent can still be chosen.
        health.note_down("n1", &super::super::fault::Fault::timeout());
        let kept = keep(&now, &health, &monday.commit.stamp.to_string(), &signer).unwrap();
        assert!(kept.commit.lists(monday.placements[0].id()));
        assert_eq!(
            kept.commit.provenance.changed("bob"),
            now.commit.provenance.changed("bob")
        );
        assert!(check_settled(&now, &health).is_err());
    }

    #[test]
    fn a_third_side_is_set_aside_for_the_users_that_were_decided() {
        let empty = sample::state(APART);
        let backup = sample::stored(&sample::stored(&empty, "alice"), "bob");
        let now = sample::compacted(&backup);
        let mut health = sample::health(&[("n1", &empty), ("n2 n5", &backup)], &[]);
        for (node, user) in [("n1", "alice"), ("n2", "alice"), ("n5", "bob")] {
            health.note_hold(node, older(user));
        }
        let id = empty.commit.stamp.to_string();
        let kept = keep(&now, &health, &id, &Signer::for_tests()).unwrap();
        let is_aside = |at: usize| kept.commit.provenance.is_aside(backup.placements[at].id());
        assert_eq!([is_aside(0), is_aside(1)], [true, false]);
    }

    #[test]
    fn one_history_can_be_set_aside_for_one_user_after_another() {
        let backup = sample::stored(&sample::stored(&sample::state(APART), "alice"), "bob");
        let mut state = State::clone(&sample::destroyed(
            &sample::destroyed(&backup, "alice"),
            "bob",
        ));
        for (node, user) in [("n1", "alice"), ("n5", "bob")] {
            let mut health = sample::health(&[(node, &backup)], &[]);
            health.note_hold(node, older(user));
            state = then(
                &state,
                keep(&state, &health, CURRENT, &Signer::for_tests()).unwrap(),
            );
        }
        assert!(
            backup
                .placements
                .iter()
                .all(|placed| state.commit.provenance.is_aside(placed.id()))
        );
    }

    #[test]
    fn a_history_with_another_topology_comes_back_whole_and_is_kept_while_it_may_be_needed() {
        let (signer, real) = (
            Signer::for_tests(),
            sample::stored(&sample::state("alice: n1 n2 n3"), "alice"),
        );
        let mistaken = sample::stored(&sample::founded(APART, 9), "alice");
        let mut health = sample::health(&[("n1", &real)], &[]);
        health.note_hold("n1", Hold::Rival(Scope::Whole));
        let state = then(
            &mistaken,
            keep(&mistaken, &health, CURRENT, &signer).unwrap(),
        );
        assert!(
            check_settled(&state, &Health::default())
                .unwrap_err()
                .to_string()
                .contains("alice: cannot read")
        );
        let undone = keep(
            &state,
            &Health::default(),
            &real.commit.stamp.to_string(),
            &signer,
        )
        .unwrap();
        assert_eq!(
            (&undone.roster.topology, &undone.commit.placements),
            (&real.roster.topology, &real.commit.placements)
        );
    }

    #[test]
    fn a_choice_keeps_the_other_side_and_can_be_made_again() {
        let (signer, base) = (
            Signer::for_tests(),
            sample::stored(&sample::state(APART), "bob"),
        );
        let theirs = sample::stored(&base, "alice");
        let ours = sample::stored(&sample::restarted(&base, 2), "alice");
        let mut health = sample::health(&[("n1 n2 n3", &theirs)], &[("n4 n5", &ours)]);
        for node in ["n1", "n2", "n3"] {
            health.note_hold(node, Hold::Rival(Scope::Users(["alice".into()].into())));
        }
        let ids = |history: &History| {
            Vec::from_iter(history.commit.placements.iter().map(|listing| listing.id))
        };
        let listed = histories(&ours, &health);
        assert_eq!(
            Vec::from_iter(listed.iter().map(|side| side.nodes.join(" "))),
            ["n4 n5", "n1 n2 n3"]
        );
        assert!(keep(&ours, &health, "7.7", &signer).is_err());

        let kept = keep(&ours, &health, &listed[1].id, &signer).unwrap();
        assert_eq!(ids(&kept), ids(&theirs.history()));
        assert!(kept.commit.covers(&ours.commit) && kept.commit.covers(&theirs.commit));
        assert!(kept.commit.provenance.is_aside(ours.placements[1].id()));

        let kept = Joined::new(&kept).sign(sample::stamp(3, 9), &signer);
        let (state, health) = (
            State::new(kept, ours.rules.clone(), |_| None),
            Health::default(),
        );
        let undone = keep(&state, &health, &histories(&state, &health)[1].id, &signer).unwrap();
        assert_eq!(ids(&undone), ids(&ours.history()));
        assert!(undone.commit.provenance.is_aside(theirs.placements[1].id()));
    }
}
