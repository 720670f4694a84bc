//! The histories between which an admin may choose, and the commit that a choice makes.

use super::health::{Health, Hold};
use super::history::{History, Scope, Verdict};
use super::joined::Joined;
use super::state::State;
use dmuss_proto::format::records::Listing;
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
    let held = |(node, _): (&'a str, _)| Some((node, health.hold(node)?, health.history_of(node)?));
    let mut held: Vec<_> = state.roster.addresses().filter_map(held).collect();
    held.sort_by_key(|(.., history)| Reverse(history.commit.stamp));
    let mut sides = Vec::<Side>::new();
    for (node, hold, history) in held {
        let (Hold::Rival(scope) | Hold::Older(scope)) = hold else {
            continue;
        };
        // A rival that merely lags behind another is of its side. Each older copy is one of its own.
        let is_its = |side: &&mut Side| match hold {
            Hold::Rival(_) => side.history.commit.covers(&history.commit),
            _ => side.history.commit.stamp == history.commit.stamp,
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

/// The history that follows if the admin keeps the one called `id`. What the other sides hold for
/// the users in dispute is set aside, so that a wrong choice erases nothing and can be made again.
pub fn keep(state: &State, health: &Health, id: &str, signer: &Signer) -> Result<History> {
    let (ours, sides) = (state.history(), sides(state, health));
    let stamp = Stamp {
        sequence: ours.commit.stamp.sequence + 1,
        ..ours.commit.stamp
    };
    let mut joined = Joined::new(&ours);
    let mut scope = sides
        .iter()
        .fold(Scope::Users(BTreeSet::new()), |scope, side| {
            scope.join(&side.scope)
        });
    let reports = health.reports();
    for side in sides.iter().rev() {
        if let Verdict::Dispute { safe, .. } = ours.judge(side.history, &reports) {
            joined.take(side.history, &Scope::Users(safe));
        }
    }

    let chosen = sides
        .iter()
        .find(|side| side.history.commit.stamp.to_string() == id);
    let aside = ours
        .commit
        .provenance
        .aside
        .iter()
        .find(|aside| aside.stamp.to_string() == id);
    match (chosen, aside) {
        (Some(chosen), _) => {
            if ours.has_topology_of(chosen.history) && scope == Scope::Whole {
                scope = Scope::Users(ours.commit.differing_users(&chosen.history.commit));
            }
            joined.take(chosen.history, &scope);
        }
        (None, _) if id == CURRENT && !sides.is_empty() => {}
        (None, Some(aside))
            if sides.is_empty() && aside.topology == ours.commit.provenance.topology =>
        {
            scope = Scope::Users(aside.users.iter().cloned().collect());
            joined.provenance.aside.retain(|other| other != aside);
            joined.replace(&aside.placements, &scope);
        }
        (None, Some(_)) => {
            return Err(Error::bad_input(match sides.is_empty() {
                true => format!(
                    "history {id} was set aside under another topology, and may not be private under this one"
                ),
                false => {
                    format!("history {id} was set aside; first choose among those that nodes hold")
                }
            }));
        }
        (None, None) => {
            return Err(Error::bad_input(format!(
                "there is no history {id} to keep; `dmuss status` lists them whenever there is a choice"
            )));
        }
    }

    joined.set_aside(&ours, &scope);
    joined.remember(&ours.roster, stamp);
    for side in &sides {
        joined.set_aside(side.history, &side.scope);
        for node in &side.nodes {
            joined.absorb(health.history_of(node).unwrap_or(side.history));
        }
        joined.remember(&side.history.roster, stamp);
    }
    // These nodes are no longer suspected of having gone back: the admin has spoken.
    joined
        .provenance
        .heard
        .retain(|node, _| !sides.iter().any(|side| side.nodes.contains(node)));
    let provenance = &mut joined.provenance;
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

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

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
