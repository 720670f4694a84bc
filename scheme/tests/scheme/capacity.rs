//! The capacity region, and the policies and topologies that are refused.

use dmuss_scheme::{Access, AccessError, PlanError, Planner, Policy, Privacy};

use crate::common::*;

/// The inequalities that the paper lists for its example, with users numbered from one.
const INEQUALITIES: [(&[usize], u64); 15] = [
    (&[1], 2),
    (&[2], 2),
    (&[3], 2),
    (&[4], 3),
    (&[1, 2], 6),
    (&[1, 3], 6),
    (&[1, 4], 7),
    (&[2, 3], 6),
    (&[2, 4], 7),
    (&[3, 4], 8),
    (&[1, 2, 3], 7),
    (&[2, 3, 4], 8),
    (&[1, 2, 4], 8),
    (&[1, 3, 4], 8),
    (&[1, 2, 3, 4], 8),
];

#[test]
fn the_region_of_the_papers_example_is_exactly_its_inequalities() {
    let planner = Planner::new(paper_example(), plain(Privacy::Pairwise)).unwrap();
    for index in 0..8u64.pow(4) {
        let halves = [0, 1, 2, 3].map(|user| index >> (3 * user) & 7);
        let ratio = |&(users, limit): &(&[usize], u64)| {
            users.iter().map(|user| halves[user - 1]).sum::<u64>() as f64 / limit as f64
        };
        assert_eq!(
            planner.bound(&halves),
            INEQUALITIES.iter().map(ratio).fold(0.0, f64::max),
            "{halves:?}"
        );
    }
}

#[test]
fn tuples_just_outside_name_each_kind_of_inequality() {
    let broken = |access: Access, policy, millionths: &[u64]| {
        let planner = Planner::new(access, policy).unwrap();
        let tightest = planner.region().tightest(millionths).unwrap();
        assert_eq!(
            tightest.total(millionths),
            tightest.limit as u128 * 1_000_000 + 1
        );
        (
            tightest.users,
            tightest
                .observer
                .map(|observer| observer.describe(planner.access())),
        )
    };
    let (pairwise, perfect) = (plain(Privacy::Pairwise), plain(Privacy::Perfect));
    assert_eq!(
        broken(paper_example(), pairwise, &[0, 0, 0, 3_000_001]),
        (vec![3], Some("user alice".into()))
    );
    assert_eq!(
        broken(
            paper_example(),
            pairwise,
            &[1_000_001, 2_000_000, 2_000_000, 3_000_000]
        ),
        (vec![0, 1, 2, 3], None)
    );
    assert_eq!(
        broken(paper_example(), perfect, &[0, 1_500_000, 1_500_001, 0]),
        (vec![1, 2], Some("user alice".into()))
    );

    let crowded = access(&[[1, 2], [1, 3], [1, 4], [2, 3], [2, 4], [5, 6]]);
    let sizes = [800_001, 800_000, 800_000, 800_000, 800_000, 1];
    assert_eq!(
        broken(crowded, pairwise, &sizes),
        (vec![0, 1, 2, 3, 4], None)
    );
    let apart = || access(&[[1, 2, 3], [4, 5, 6]]);
    assert_eq!(
        broken(
            apart(),
            policy(Privacy::Perfect, [1, 2], [0, 0]),
            &[1_000_001, 5]
        ),
        (vec![0], Some("nodes n1 and n2".into()))
    );
    let chain = access(&[&[1, 2, 3][..], &[1, 4], &[2, 5]]);
    let colluding = policy(Privacy::Perfect, [2, 0], [0, 0]);
    assert_eq!(
        broken(chain, colluding, &[1_000_001, 0, 0]),
        (vec![0], Some("users bob and carol".into()))
    );
}

#[test]
fn a_set_inside_another_is_refused_with_ways_out_that_work() {
    let refusal = Planner::new(
        access(&[&[1, 2][..], &[1, 2, 3], &[4]]),
        plain(Privacy::Perfect),
    )
    .unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "alice's secrets cannot be kept private from user bob: 0 of alice's nodes are out of that \
         observer's sight, and the policy needs 1; give alice 1 more node, such as n4, or take n1 \
         away from user bob"
    );
    Planner::new(
        access(&[&[1, 2][..], &[2, 3], &[4]]),
        plain(Privacy::Perfect),
    )
    .unwrap();
    Planner::new(
        access(&[&[1, 2, 4][..], &[1, 2, 3], &[4, 5]]),
        plain(Privacy::Perfect),
    )
    .unwrap();
}

#[test]
fn an_unmeetable_policy_names_the_key_to_lower() {
    let refusal = |access, colluding, faults| {
        Planner::new(access, policy(Privacy::Perfect, colluding, faults))
            .unwrap_err()
            .to_string()
    };
    assert!(
        refusal(paper_example(), [1, 1], [2, 2]).ends_with("lower down_nodes and lost_nodes to 1")
    );
    assert!(refusal(paper_example(), [1, 3], [1, 1]).contains("lower colluding_nodes to 2"));
    assert!(refusal(paper_example(), [3, 0], [0, 0]).contains("lower colluding_users below"));
    assert!(refusal(paper_example(), [0, 0], [0, 0]).contains("at least 1"));
    assert!(refusal(paper_example(), [1, 0], [1, 0]).contains("raise lost_nodes"));
    assert!(refusal(access(&[[1]]), [1, 0], [1, 1]).contains("it has 1 of the 2 nodes needed"));
    assert!(
        refusal(paper_example(), [usize::MAX; 2], [usize::MAX; 2])
            .contains("cannot be kept private")
    );
    assert!(refusal(paper_example(), [1, 1], [0, usize::MAX]).ends_with("lower lost_nodes to 1"));
}

#[test]
fn a_loss_that_leaves_only_an_observers_nodes_is_refused() {
    let refusal = Planner::new(paper_example(), policy(Privacy::Perfect, [1, 1], [1, 3]));
    assert_eq!(
        refusal.unwrap_err().to_string(),
        "alice's secrets cannot both be kept private from user dave and survive the loss of nodes \
         n1, n3 and n8: that observer sees every node that alice would have left; add 1 node for \
         alice alone, or take n6 away from user dave, or lower lost_nodes to 2"
    );
}

#[test]
fn too_many_coalitions_are_refused_with_the_limit() {
    let sets: Vec<[usize; 1]> = (1..=200).map(|node| [node]).collect();
    let refusal = |colluding| {
        Planner::new(access(&sets), policy(Privacy::Perfect, colluding, [0, 0]))
            .unwrap_err()
            .to_string()
    };
    assert!(refusal([20, 0]).ends_with("the limit is 100000; lower colluding_users to 2"));
    assert!(refusal([1, 20]).ends_with("the limit is 100000; lower colluding_nodes to 2"));
}

#[test]
fn parity_for_lost_nodes_may_lie_outside_a_small_access_set() {
    let planner = Planner::new(
        access(&[[1, 2], [2, 3], [4, 5]]),
        policy(Privacy::Perfect, [1, 0], [0, 1]),
    )
    .unwrap();
    let solo = planner.solo(0).unwrap();
    assert_eq!(solo.code().columns(), [0, 1, 3]);
    assert!(solo.code().decoder(0, &[true, true, false]).is_some());
}

#[test]
fn bad_sizes_and_users_are_refused() {
    let planner = Planner::new(paper_example(), Policy::default()).unwrap();
    assert!(matches!(
        planner.plan(&[1]),
        Err(PlanError::SizeCount { .. })
    ));
    assert!(matches!(
        planner.plan(&[u64::MAX; 4]),
        Err(PlanError::TooLarge)
    ));
    assert!(matches!(
        planner.solo(4),
        Err(PlanError::UnknownUser { .. })
    ));
}

#[test]
fn bad_access_sets_are_refused() {
    let new = |nodes: [&str; 2], users: &[(&str, &[usize])]| {
        Access::new(
            nodes.map(String::from).to_vec(),
            users
                .iter()
                .map(|&(name, set)| (name.into(), set.to_vec()))
                .collect(),
        )
    };
    assert!(matches!(
        new(["a", "a"], &[]),
        Err(AccessError::DuplicateNode { .. })
    ));
    assert!(matches!(
        new(["a", "b"], &[("u", &[0]), ("u", &[1])]),
        Err(AccessError::DuplicateUser { .. })
    ));
    assert!(matches!(
        new(["a", "b"], &[("u", &[2])]),
        Err(AccessError::UnknownNode { .. })
    ));
    assert!(matches!(
        new(["a", "b"], &[("u", &[1, 0, 1])]),
        Err(AccessError::RepeatedNode { .. })
    ));
    let reach = |reach| new(["a", "b"], &[("u", &[0])]).unwrap().with_reach(reach);
    assert!(matches!(reach(vec![]), Err(AccessError::ReachCount { .. })));
    assert!(matches!(
        reach(vec![vec![1]]),
        Err(AccessError::ReachTooSmall { .. })
    ));
}
