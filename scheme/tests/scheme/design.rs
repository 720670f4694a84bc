//! Designed topologies against theory and against chance.

use dmuss_scheme::{DesignError, Plan, PlanError, Planner, Policy, Privacy, design};
use rand::RngExt;
use rand::seq::index::sample;

use crate::common::*;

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
