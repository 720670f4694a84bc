//! Changes to a roster's grants that no phase of a change makes.

use super::{memory, sites};
use dmuss_proto::v1::{self, Grant};
use std::collections::{HashMap, HashSet};

/// Lets a user read `nodes`, which include those that it has, and ends its wait.
pub fn grant(roster: &mut v1::Roster, user: &str, nodes: &[String]) {
    let before = roster.users.iter().position(|grant| grant.user == user);
    let mut former_nodes = before.map_or_else(Vec::new, |at| roster.users.remove(at).former_nodes);
    former_nodes.retain(|node| !nodes.contains(node));
    roster.users.push(Grant {
        user: user.into(),
        nodes: nodes.into(),
        former_nodes,
        moving: false,
    });
    let outages = roster.outages.clone();
    sites::set_outages(roster, outages);
}

/// Users may have followed `other`, a roster of an abandoned history. Its nodes must still show them
/// the way, and they remember what they have read there.
pub fn keep_grants_in_mind(roster: &mut v1::Roster, other: &v1::Roster, stamp: v1::Stamp) {
    let theirs: HashMap<_, _> = other
        .users
        .iter()
        .map(|grant| (&grant.user, grant))
        .collect();
    for grant in &mut roster.users {
        for node in theirs
            .get(&grant.user)
            .into_iter()
            .flat_map(|theirs| &theirs.nodes)
        {
            if !grant.nodes.contains(node) && !grant.former_nodes.contains(node) {
                grant.former_nodes.push(node.clone());
            }
        }
    }
    // Which placements were still there when a node was granted, that history does not tell.
    let granted: HashSet<_> = memory::granted(roster).collect();
    if memory::granted(other).any(|pair| !granted.contains(&pair))
        || other.narrowed > roster.narrowed
    {
        memory::doubt(roster, stamp);
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn a_restore_leaves_in_doubt_what_an_abandoned_history_has_shown() {
        let restored = sample::stored(&sample::state(APART), "alice");
        let wider = sample::settled(&restored, "alice: n1 n2 n3 n4, bob: n4 n5 n6 n7 n8");
        let stricter = sample::settled(&restored, &format!("{APART}; colluding_users = 2"));
        for (abandoned, is_known) in [
            (&stricter, true),
            (&wider, false),
            (&sample::settled(&wider, APART), false),
        ] {
            let mut roster = v1::Roster::clone(&restored.roster);
            keep_grants_in_mind(&mut roster, &abandoned.roster, sample::stamp(2, 9));
            assert_eq!(
                memory::is_complete(&roster, &restored.placements[0].layout),
                is_known
            );
        }
    }
}
