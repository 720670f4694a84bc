//! What users may remember: the nodes that they once could read, and no longer can.
//!
//! Placements never change, so a share that was read once is known for as long as its placement
//! lives. The roster therefore keeps each lost grant until every placement older than it is gone.

use dmuss_proto::format::layout::Layout;
use dmuss_proto::v1::{self, Stamp};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

/// Each a user, and a node on which it sees its share of one placement.
pub type Sights<'a> = BTreeSet<(&'a str, &'a str)>;

/// The pairs of a user and a node that concern a placement.
pub fn of_layout<'a>(
    layout: &Layout,
    pairs: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Sights<'a> {
    let nodes: HashSet<_> = layout.nodes.iter().map(String::as_str).collect();
    let pairs = pairs.into_iter();
    pairs.filter(|(_, node)| nodes.contains(node)).collect()
}

/// Each user with each node that it may read now.
pub fn granted(roster: &v1::Roster) -> impl Iterator<Item = (&str, &str)> {
    roster.users.iter().flat_map(|grant| {
        let nodes = grant.nodes.iter();
        nodes.map(|node| (grant.user.as_str(), node.as_str()))
    })
}

/// Each user with each node that it has lost, and the roster that took it away.
pub fn lost(roster: &v1::Roster) -> impl Iterator<Item = ((&str, &str), Stamp)> {
    let lost = roster.memory.iter().flat_map(|memory| &memory.lost_grants);
    lost.flat_map(|grant| {
        let until = grant.until.unwrap_or_default();
        let nodes = grant.nodes.iter();
        nodes.map(move |node| ((grant.user.as_str(), node.as_str()), until))
    })
}

/// All that anyone could have read of a placement until now, if that [is known](is_complete).
pub fn seen<'a>(roster: &'a v1::Roster, layout: &Layout) -> Sights<'a> {
    let once = lost(roster).filter(|&(_, until)| layout.roster < until);
    of_layout(layout, granted(roster).chain(once.map(|(pair, _)| pair)))
}

/// False if someone may have read more of a placement than the roster tells.
pub fn is_complete(roster: &v1::Roster, layout: &Layout) -> bool {
    Some(layout.roster) >= complete_since(roster)
}

/// A master of the first release notes only when a grant was last lost, and drops the rest.
fn complete_since(roster: &v1::Roster) -> Option<Stamp> {
    let memory = roster.memory.as_ref();
    memory.map_or(roster.narrowed, |memory| memory.complete_since)
}

/// Has `roster`, which follows `previous` as the commit `stamp`, remember what it takes away.
pub fn follow(roster: &mut v1::Roster, previous: &v1::Roster, stamp: Stamp) {
    let kept: HashSet<_> = granted(roster).collect();
    let taken = granted(previous).filter(|pair| !kept.contains(pair));
    let taken: Vec<_> = taken.map(|pair| (pair, stamp)).collect();
    roster.narrowed = (!taken.is_empty()).then_some(stamp).or(previous.narrowed);
    roster.memory = Some(memory(
        complete_since(previous),
        lost(previous).chain(taken),
    ));
}

/// Forgets the grants that were lost before any of these placements was made.
pub fn keep_only_for<'a>(roster: &mut v1::Roster, layouts: impl Iterator<Item = &'a Layout>) {
    let mut oldest = HashMap::<&str, Stamp>::new();
    for layout in layouts {
        for node in &layout.nodes {
            let stamp = oldest.entry(node).or_insert(layout.roster);
            *stamp = layout.roster.min(*stamp);
        }
    }
    let mut last = HashMap::<(String, String), Stamp>::new();
    for ((user, node), until) in lost(roster) {
        let known = last.entry((user.into(), node.into())).or_default();
        *known = until.max(*known);
    }
    // The last loss of a grant covers the others, but an audit during a change tells them apart.
    let is_settled = roster.phase() == v1::Phase::Settled;
    let matters = |&((user, node), until): &((&str, &str), Stamp)| {
        oldest.get(node).is_some_and(|&made| made < until)
            && (!is_settled || last[&(user.to_owned(), node.to_owned())] == until)
    };
    roster.memory = Some(memory(complete_since(roster), lost(roster).filter(matters)));
}

/// Declares that it is not known who has read the placements made before `stamp`.
pub fn doubt(roster: &mut v1::Roster, stamp: Stamp) {
    roster.memory = Some(memory(Some(stamp), lost(roster)));
    roster.narrowed = Some(stamp);
}

fn memory<'a>(
    complete_since: Option<Stamp>,
    lost: impl Iterator<Item = ((&'a str, &'a str), Stamp)>,
) -> v1::Memory {
    let mut grants = BTreeMap::<_, Vec<String>>::new();
    for ((user, node), until) in lost {
        grants.entry((user, until)).or_default().push(node.into());
    }
    let grant = |((user, until), nodes): ((&str, _), _)| v1::LostGrant {
        user: user.into(),
        nodes,
        until: Some(until),
    };
    v1::Memory {
        complete_since,
        lost_grants: grants.into_iter().map(grant).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn a_lost_grant_is_kept_for_the_placements_that_are_older() {
        let shared = "alice: n1 n2 n3 n4, bob: n4 n5 n6 n7 n8";
        let before = sample::stored(&sample::state(shared), "alice");
        let after = sample::stored(&sample::settled(&before, APART), "alice");
        let bob_saw = |roster, placement: usize| {
            seen(roster, &after.placements[placement].layout).contains(&("bob", "n4"))
        };
        assert!(bob_saw(&after.roster, 0) && !bob_saw(&after.roster, 1));

        let emptied = sample::settled(&sample::destroyed(&after, "alice"), APART);
        assert_eq!(lost(&emptied.roster).count(), 0);
    }

    #[test]
    fn what_a_master_of_the_first_release_has_narrowed_stays_in_doubt() {
        let before = sample::stored(&sample::state(APART), "alice");
        let narrowed = sample::settled(&before, "alice: n1 n2 n3 n4");
        let layout = &before.placements[0].layout;
        assert!(is_complete(&narrowed.roster, layout));

        let released = sample::as_first_release(&narrowed);
        let later = sample::stored(&sample::settled(&released, APART), "bob");
        assert!(!is_complete(&later.roster, layout));
        assert!(is_complete(&later.roster, &later.placements[1].layout));
    }
}
