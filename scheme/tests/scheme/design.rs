//! Designed topologies against theory and against chance.

use dmuss_scheme::{
    Access, DesignError, Plan, PlanError, Planner, Policy, Privacy, design, design_with_sites,
    extend,
};
use rand::RngExt;
use rand::seq::index::sample;

use crate::common::*;
use crate::threats::Threats;

const SIZE: u64 = 27_720_000;

fn equal_plan(planner: &Planner) -> Plan {
    planner
        .plan(&vec![SIZE; planner.access().users().len()])
        .unwrap()
}

#[test]
fn pairwise_designs_store_no_more_than_the_payload() {
    let small = [(2, 2), (3, 3), (4, 6), (5, 10), (6, 20)]
        .into_iter()
        .flat_map(|(n, most)| (n..=most).map(move |k| (n, k)));
    for (node_count, user_count) in small.chain([
        (7, 22),
        (7, 35),
        (8, 9),
        (8, 29),
        (8, 70),
        (12, 17),
        (11, 300),
        (40, 50),
    ]) {
        let plan = equal_plan(&design(node_count, user_count, &plain(Privacy::Pairwise)).unwrap());
        let ratio =
            plan.node_bytes().iter().sum::<u64>() as f64 / (SIZE * user_count as u64) as f64;
        assert!(
            ratio < 1.001,
            "{node_count} nodes, {user_count} users: {ratio}"
        );
    }
}

#[test]
fn none_of_a_hundred_random_topologies_beats_a_default_design() {
    let rng = &mut rng(8);
    // Where few topologies are possible, a hundred draws can find one that is just as good.
    for (node_count, user_count, may_tie) in
        [(8, 4, true), (10, 3, false), (12, 5, true), (12, 7, false)]
    {
        let random = |_| {
            let size = rng.random_range(3..=node_count * 2 / 3);
            let sets: Vec<Vec<usize>> = (0..user_count)
                .map(|_| {
                    sample(rng, node_count, size)
                        .iter()
                        .map(|node| node + 1)
                        .collect()
                })
                .collect();
            Planner::new(access(&sets), Policy::default()).ok()
        };
        let rivals = (0..)
            .filter_map(random)
            .take(100)
            .map(|planner| equal_plan(&planner).fullest_node_bytes());
        let (rival, designed) = (
            rivals.min().unwrap(),
            design(node_count, user_count, &Policy::default()).unwrap(),
        );
        let designed = equal_plan(&designed).fullest_node_bytes();
        assert!(
            designed < rival || (may_tie && designed == rival),
            "{node_count} nodes, {user_count} users: {designed} against {rival}"
        );
    }
}

#[test]
fn too_few_nodes_are_refused_with_a_number_that_works() {
    // Sperner's theorem gives the first two; the last is the largest code of its kind, A(8, 4, 4).
    for (user_count, policy, least) in [
        (7, plain(Privacy::Pairwise), 5),
        (71, plain(Privacy::Perfect), 9),
        (14, Policy::default(), 8),
    ] {
        let error = design(3, user_count, &policy).unwrap_err();
        assert!(
            matches!(error, DesignError::TooFewNodes { needed, .. } if needed == least),
            "{error}"
        );
        design(least, user_count, &policy).unwrap();
    }
}

#[test]
fn senseless_requests_are_refused() {
    assert_eq!(
        design(0, 1, &Policy::default()).unwrap_err(),
        DesignError::OutOfRange
    );
    assert_eq!(
        design(8, usize::MAX, &Policy::default()).unwrap_err(),
        DesignError::OutOfRange
    );
    let refusal = |colluding, faults| {
        design(8, 100, &policy(Privacy::Perfect, colluding, faults)).unwrap_err()
    };
    assert!(matches!(
        refusal([1, 1], [2, 1]),
        DesignError::Policy(PlanError::LostBelowDown { .. })
    ));
    assert!(matches!(
        refusal([9, 1], [1, 1]),
        DesignError::Policy(PlanError::TooManyCoalitions(_))
    ));
}

fn site_policy() -> Policy {
    with_sites(Policy::default(), [1, 1])
}

/// The bytes on all nodes for each byte of payload.
fn blowup(planner: &Planner) -> f64 {
    let total = equal_plan(planner).node_bytes().iter().sum::<u64>();
    total as f64 / (SIZE * planner.access().users().len() as u64) as f64
}

#[test]
fn designs_with_sites_store_the_least_that_any_scheme_can() {
    for (site_count, per_site) in [(3, 1), (3, 2), (3, 3), (3, 6), (4, 3), (5, 4), (6, 5)] {
        let (node_count, user_count) = (site_count * per_site, per_site * per_site);
        let planner =
            design_with_sites(site_count, node_count, user_count, &site_policy()).unwrap();
        let least = site_count as f64 / (site_count - 2) as f64;
        assert!(
            (blowup(&planner) - least).abs() < 1e-6,
            "{site_count} x {per_site}"
        );
    }
}

#[test]
fn too_few_nodes_or_sites_are_refused_with_what_works() {
    for (site_count, user_count, least) in [(3, 5, 8), (3, 9, 9), (3, 16, 11), (5, 1, 5), (5, 4, 6)]
    {
        let design = |nodes| design_with_sites(site_count, nodes, user_count, &site_policy());
        let error = design(2).unwrap_err();
        assert!(
            matches!(error, DesignError::TooFewNodes { needed, .. } if needed == least),
            "{error}"
        );
    }
    design_with_sites(3, 8, 5, &site_policy()).unwrap();
    design_with_sites(5, 6, 4, &site_policy()).unwrap();
    let error = design_with_sites(2, 8, 2, &site_policy()).unwrap_err();
    assert!(matches!(error, DesignError::TooFewSites { .. }));
}

/// Adds `count` users, and verifies that nobody else's set has changed.
fn extended(access: &Access, policy: Policy, count: usize) -> Planner {
    let names =
        Vec::from_iter((0..count).map(|number| format!("new{}", access.users().len() + number)));
    let planner = extend(access, &policy, &names).unwrap();
    assert_eq!(planner.access().users(), [access.users(), &names].concat());
    assert!((0..access.users().len()).all(|user| planner.access().set(user) == access.set(user)));
    planner
}

#[test]
fn new_users_fill_the_present_nodes_before_any_is_added() {
    let sites: [&[usize]; 3] = [&[1, 2, 3], &[4, 5, 6], &[7, 8, 9]];
    let three = in_sites(access(&[[1, 4, 7], [2, 5, 9], [3, 4, 9]]), &sites);
    let full = extended(&three, site_policy(), 6);
    assert_eq!((full.access().nodes().len(), blowup(&full)), (9, 3.0));
    let beyond = extended(full.access(), site_policy(), 1);
    assert_eq!(beyond.access().nodes()[9..], ["n10", "n11"]);
    assert_ne!(beyond.access().site_of(9), beyond.access().site_of(10));
}

#[test]
fn a_node_is_added_only_if_no_set_would_do() {
    let rng = &mut rng(15);
    let mut outcomes = [0; 2];
    while outcomes.iter().any(|&count| count < 3) {
        let present = random_planner(rng, Policy::default()).access().clone();
        let node_count = present.nodes().len();
        let fits = |nodes: u32| {
            let mut threats = Threats::new(&present, &Policy::default());
            threats.observers.push((1 << threats.sets.len(), nodes));
            threats.sets.push(nodes);
            !threats.is_impossible()
        };
        let is_roomy = node_count > 7 || (1..1 << node_count).any(fits);
        if node_count <= 7 && outcomes[usize::from(is_roomy)] < 3 {
            outcomes[usize::from(is_roomy)] += 1;
            let after = extended(&present, Policy::default(), 1);
            assert_eq!(
                after.access().nodes().len() == node_count,
                is_roomy,
                "{present:?}"
            );
        }
    }
}
