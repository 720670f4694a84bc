//! Placing around nodes that are down, for a rewrite that cannot wait for them.

use super::rules::{Rules, SECTIONS, solo};
use dmuss_scheme::Planner;

/// Each user that is tried by itself costs a check of the whole topology.
const MOST_TRIED_ALONE: usize = 16;

/// A planner that gives `users` their full parity on the nodes that are not `down`, at a lower rate.
/// It is private against the same observers. A user with too few nodes for that keeps its whole set,
/// and `None` means that none gains.
pub fn planner(rules: &Rules, users: &[usize], down: impl Fn(&str) -> bool) -> Option<Planner> {
    let (access, policy) = (rules.planner.access(), *rules.planner.policy());
    // What goes without a node that is leaving anyway is moved to its successor afterwards.
    let is_avoided = |node: &str| down(node) && rules.keeps_node(node);
    let around = |detoured: &[usize]| {
        detoured.first()?;
        let keeps =
            |user, node: usize| !detoured.contains(&user) || !is_avoided(&access.nodes()[node]);
        let lends = |node: &str| rules.places_on(node) && !down(node);
        let access = access.placing_only_on(keeps).borrowing_only(lends);
        let has_nodes = detoured.iter().all(|&user| !access.set(user).is_empty());
        let planner = Planner::new(access, policy).ok().filter(|_| has_nodes)?;
        // A node that is leaving may still be in the set.
        let is_whole = |&user: &usize| {
            let is_up = |&node: &usize| !down(&planner.access().nodes()[node]);
            let codes = SECTIONS.map(|section| solo(&planner, user, section));
            codes.iter().all(|code| {
                code.as_ref()
                    .is_ok_and(|code| code.code().columns().iter().all(is_up))
            })
        };
        detoured.iter().all(is_whole).then_some(planner)
    };
    let mut affected = users.to_vec();
    affected.retain(|&user| {
        rules
            .nodes_of(user)
            .chain(
                SECTIONS
                    .iter()
                    .flat_map(|&section| rules.solo_nodes(user, section)),
            )
            .any(is_avoided)
    });
    around(&affected).or_else(|| {
        affected.truncate(MOST_TRIED_ALONE);
        affected.retain(|&user| around(&[user]).is_some());
        around(&affected)
    })
}

#[cfg(test)]
mod tests {
    use super::super::sample;
    use super::*;

    #[test]
    fn whoever_has_nodes_to_spare_keeps_its_full_parity_and_its_privacy() {
        let rules = &sample::state("alice: n1 n2 n3 n4, bob: n1 n5 n6, carol: n7 n8 n9").rules;
        assert!(planner(rules, &[1, 2], |node| node == "n1").is_none());
        let detour = planner(rules, &[0, 1, 2], |node| node == "n1").unwrap();
        let codes = [0, 1].map(|user| detour.solo(user).unwrap().code().clone());
        assert_eq!(
            [codes[0].columns(), codes[1].columns()],
            [[1, 2, 3], [0, 4, 5]]
        );
        assert!(
            codes[0]
                .clone()
                .check(rules.planner.access(), rules.planner.policy())
                .is_ok()
        );
    }

    #[test]
    fn a_way_around_a_site_keeps_the_other_sites_in_mind() {
        let rules = &sample::state("alice: a1 a2 b1 b2 c1 c2 d1 d2; by letter").rules;
        let detour = planner(rules, &[0], |node| node.starts_with('a')).unwrap();
        let code = detour.solo(0).unwrap().code().clone();
        assert!(code.columns().iter().all(|&node| node >= 2));
        assert!(
            code.check(rules.planner.access(), rules.planner.policy())
                .is_ok()
        );
        let three = &sample::state(sample::SPREAD).rules;
        assert!(planner(three, &[0], |node| node.starts_with('a')).is_none());
    }

    #[test]
    fn parity_is_borrowed_from_a_node_that_is_up() {
        let rules = &sample::state("alice: n1 n2 n3, bob: n4 n5 n6; lost_nodes = 2").rules;
        let lender = rules.solo_nodes(0, SECTIONS[0])[3];
        let detour = planner(rules, &[0], |node| node == lender).unwrap();
        let borrowed = detour.solo(0).unwrap().code().columns()[3];
        assert_ne!(rules.planner.access().nodes()[borrowed], lender);
    }
}
