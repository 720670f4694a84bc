//! Sites as observers and as outages, and the topologies that are refused.

use dmuss_scheme::{Access, AccessError, PlanError, Planner, Policy, Privacy, Violation};
use rand::RngExt;

use crate::checking::Definition;
use crate::coding::exercise;
use crate::common::*;
use crate::threats::Threats;

fn refusal(access: Access, policy: Policy) -> String {
    Planner::new(access, policy).unwrap_err().to_string()
}

/// Three users with one node in each of three sites of two.
fn three_sites() -> Access {
    let sets = [[1, 3, 5], [1, 4, 6], [2, 3, 6]];
    in_sites(access(&sets), &[&[1, 2], &[3, 4], &[5, 6]])
}

#[test]
fn whatever_the_bound_allows_is_planned_and_keeps_every_promise() {
    let rng = &mut rng(11);
    let (mut refused, mut planned, mut copied, mut borrowed) = (0, 0, 0, 0);
    for _ in 0..case_count(2500) {
        let mut policy = random_policy(rng);
        policy.lost_nodes += usize::from(rng.random_ratio(1, 4));
        let mut access = random_access(rng);
        if rng.random() {
            (access, policy) = with_random_sites(rng, access, policy);
        }
        let threats = Threats::new(&access, &policy);
        let outcome = Planner::new(access.clone(), policy);
        assert_eq!(
            outcome.is_err(),
            threats.is_impossible(),
            "{access:?} {policy:?} {:?}",
            outcome.err()
        );
        let Ok(planner) = outcome else {
            refused += 1;
            continue;
        };
        planned += 1;
        for user in 0..access.users().len() {
            let solo = planner.solo(user).unwrap();
            let columns = solo.code().columns();
            copied += usize::from(columns.windows(2).any(|pair| pair[0] == pair[1]));
            borrowed += usize::from(columns.len() > solo.code().parts()[0].columns().len());
            assert_eq!(Definition(solo.code()).verdict(&threats), "passes");
        }
    }
    let counts = [refused, planned, copied, borrowed];
    assert!(counts.iter().all(|&count| count > 0), "{counts:?}");
}

#[test]
fn joint_stripes_hide_from_any_site_and_are_read_without_it() {
    let rng = &mut rng(12);
    let mut joint = 0;
    for _ in 0..30 {
        let planner = random_planner_with_sites(rng);
        let threats = Threats::new(planner.access(), planner.policy());
        let plan = planner.plan(&random_sizes(rng, &planner)).unwrap();
        for stripe in plan.stripes() {
            assert_eq!(Definition(stripe.code().code()).verdict(&threats), "passes");
            exercise(&planner, stripe.code(), 5, rng);
            joint += usize::from(stripe.code().code().parts().len() > 1);
        }
    }
    assert!(joint >= 10, "{joint}");
}

#[test]
fn a_code_made_for_single_nodes_fails_the_check_for_sites() {
    let apart = access(&[[1, 2, 3, 4]]);
    let planner = Planner::new(apart.clone(), Policy::default()).unwrap();
    let sited = in_sites(apart, &[&[1, 2], &[3], &[4]]);
    let violation = |sites| {
        let policy = with_sites(Policy::default(), sites);
        planner.solo(0).unwrap().code().check(&sited, &policy).err()
    };
    assert_eq!(violation([0, 0]), None);
    assert_eq!(
        violation([1, 0]).unwrap().to_string(),
        "site s1 can learn 1 symbol of the data of alice"
    );
    assert_eq!(
        violation([0, 1]).unwrap().to_string(),
        "alice cannot read without n1 and n2"
    );
}

#[test]
fn a_user_with_many_nodes_in_one_site_leaves_some_out() {
    let policy = with_sites(Policy::default(), [1, 1]);
    for crowd in [3, 30] {
        let crowded = Vec::from_iter(5..5 + crowd);
        let access = access(&[Vec::from_iter(1..5 + crowd)]);
        let access = in_sites(access, &[&[1, 2], &[3, 4], &crowded]);
        let solo = Planner::new(access, policy).unwrap().solo(0).unwrap();
        assert_eq!(solo.code().parts()[0].rate(), 2);
        assert_eq!(solo.code().columns().len(), 6);
    }
}

#[test]
fn a_user_for_whom_no_subset_works_gets_a_sum_of_pieces() {
    let watched = access(&[&[1, 2, 3, 4, 5][..], &[], &[], &[]]);
    let reach = vec![Vec::from_iter(0..5), vec![0, 3], vec![1, 4], vec![2, 3]];
    let access = in_sites(
        watched.with_reach(reach).unwrap(),
        &[&[1, 2, 3], &[4], &[5]],
    );
    let planner = Planner::new(access, with_sites(Policy::default(), [1, 1])).unwrap();
    let solo = planner.solo(0).unwrap();
    assert!(solo.code().columns().len() > 5);
    exercise(&planner, &solo, 9, &mut rng(13));
}

#[test]
fn the_sites_of_two_topologies_observe_at_once() {
    let policy = with_sites(policy(Privacy::Perfect, [1, 1], [0, 0]), [1, 0]);
    let rows = in_sites(access(&[[1, 2, 3, 4, 5, 6]]), &[&[1, 2], &[3, 4], &[5, 6]]);
    let halves = vec![
        ("east".into(), vec![0, 2, 4]),
        ("west".into(), vec![1, 3, 5]),
    ];
    let both = rows.clone().with_observing_sites(halves, 1).unwrap();
    let both = both.with_reach(vec![Vec::from_iter(0..6)]).unwrap();
    let both = both.placing_only_on(|_, _| true);
    let solo = |access: &Access| {
        Planner::new(access.clone(), policy)
            .unwrap()
            .solo(0)
            .unwrap()
    };
    assert!(matches!(
        solo(&rows).code().check(&both, &policy),
        Err(Violation::Exposed(exposure)) if exposure.observer == "site east"
    ));
    assert_eq!(solo(&both).code().parts()[0].rate(), 3);
}

#[test]
fn a_refusal_names_the_user_the_site_and_changes_that_work() {
    let policy = with_sites(Policy::default(), [1, 1]);
    Planner::new(three_sites(), policy).unwrap();
    let sites: [&[usize]; 3] = [&[1, 2], &[3, 4], &[5, 6]];
    let lopsided = |set: &[usize]| in_sites(access(&[set, &[2, 4, 6]]), &sites);
    assert_eq!(
        refusal(lopsided(&[1, 2, 3]), policy),
        "alice's secrets cannot both be kept private from site s1 and be read while site s2 is \
         down: that observer sees every node that alice would have left; give alice n5 in site s3"
    );
    Planner::new(lopsided(&[1, 2, 3, 5]), policy).unwrap();

    let crowded = in_sites(access(&[[1, 2, 3], [1, 2, 4]]), &[&[1], &[2], &[3, 4]]);
    let message = refusal(crowded, policy);
    assert!(
        message.contains("from user bob and be read while site s3 is down"),
        "{message}"
    );
    assert!(
        message.ends_with("add 1 node in site s1 for alice alone"),
        "{message}"
    );

    let two = in_sites(access(&[[1, 2, 3, 4]]), &[&[1, 2], &[3, 4]]);
    assert!(refusal(two, policy).ends_with(
        "spread alice's nodes over 3 sites, where the topology has 2, \
         or lower down_sites to 0, or lower colluding_sites to 0"
    ));
    let absurd = with_sites(policy, [usize::MAX; 2]);
    assert!(matches!(
        Planner::new(three_sites(), absurd),
        Err(PlanError::Conflict { .. })
    ));
}

#[test]
fn a_node_is_in_one_site() {
    let sites = |first: &str, second: usize| {
        paper_example().with_sites(vec![(first.into(), vec![0]), ("b".into(), vec![second])])
    };
    assert_eq!(sites("a", 1).unwrap().site_of(1), Some(1));
    assert!(matches!(
        sites("b", 1),
        Err(AccessError::DuplicateSite { .. })
    ));
    assert!(matches!(
        sites("a", 0),
        Err(AccessError::NodeInTwoSites { .. })
    ));
    assert!(matches!(
        sites("a", 8),
        Err(AccessError::UnknownNode { .. })
    ));
}
