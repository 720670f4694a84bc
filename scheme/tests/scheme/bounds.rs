//! The bounds that count faults, and the plans that should meet them.

use dmuss_scheme::{Bound, Planner, Policy, Privacy};
use rand::RngExt;
use rand::seq::index::sample;

use crate::checking::Definition;
use crate::common::*;
use crate::oracle::Oracle;
use crate::planning::{Case, valid_plan};
use crate::threats::Threats;

fn total(plan: &dmuss_scheme::Plan) -> f64 {
    plan.node_bytes().iter().sum::<u64>() as f64
}

/// The users are confined to the nodes, and their sizes are what the bound says.
fn assert_is_sound(planner: &Planner, threats: &Threats, sizes: &[u64], bound: &Bound) {
    let seen = |&(members, seen): &(u32, u32)| {
        let known = bound.nodes.iter().fold(seen, |all, node| all | 1 << node);
        let is_confined = |&user: &usize| members >> user & 1 == 0 && threats.confines(user, known);
        bound.users.iter().all(is_confined)
    };
    let names_one = threats.observer(planner.access(), bound.observer.as_ref());
    assert!(
        threats.observers.contains(&names_one) && seen(&names_one),
        "{bound:?}"
    );
    let bytes: u64 = bound.users.iter().map(|&user| sizes[user]).sum();
    assert_eq!(bound.total_bytes, bytes as f64);
}

#[test]
fn reference_cases_with_faults_are_matched() {
    let cases: Vec<Case> = serde_json::from_str(include_str!("fault-capacity-cases.json")).unwrap();
    for case in cases {
        let (name, plan) = (&case.name, case.plan());
        let fullest = plan.fullest_node_bytes() as f64;
        assert_eq!(
            plan.fault_bound().unwrap().bytes(),
            case.bound_bytes,
            "{name}"
        );
        assert!(plan.best_bound_bytes() <= fullest, "{name}");
        assert!(
            fullest <= case.best_known_bytes * 1.001,
            "{name}: {fullest}"
        );
        let most = case.best_known_total_bytes.unwrap() * 1.001;
        assert!(total(&plan) <= most, "{name}: {} in all", total(&plan));
    }
}

#[test]
fn the_papers_example_meets_the_fault_bound_with_partial_stripes() {
    let planner = Planner::new(paper_example(), Policy::default()).unwrap();
    let plan = valid_plan(&planner, &[1000, 2000, 2000, 3000]);
    assert_eq!((plan.fullest_node_bytes(), total(&plan)), (4000, 24_000.0));
    let bound = plan.fault_bound().unwrap();
    assert_eq!(
        (&bound.users[..], &bound.nodes[..]),
        (&[1, 2][..], &[2][..])
    );
    assert_eq!(plan.separate_bytes(), 5000.0);
    assert_eq!(planner.solo(2).unwrap().code().columns(), [1, 2, 7]);
}

#[test]
fn the_papers_example_survives_two_lost_nodes() {
    let policy = policy(Privacy::Perfect, [1, 1], [1, 2]);
    let planner = Planner::new(paper_example(), policy).unwrap();
    let threats = Threats::new(planner.access(), &policy);
    for stripe in valid_plan(&planner, &[1000, 2000, 2000, 3000]).stripes() {
        assert_eq!(Definition(stripe.code().code()).verdict(&threats), "passes");
    }
}

#[test]
fn the_fault_bound_is_the_largest_there_is_and_no_plan_is_below_either_bound() {
    let mut sharper = 0;
    for seed in 0..case_count(150) {
        let rng = &mut rng(seed);
        let planner = match random_policy(rng) {
            _ if seed % 3 == 0 => random_planner_with_sites(rng),
            _ if seed % 3 == 1 => loop {
                let planner = random_planner(rng, Policy::default());
                if planner.access().users().len() > 2 {
                    break planner;
                }
            },
            policy => random_planner(rng, policy),
        };
        let mut sizes = random_sizes(rng, &planner);
        sizes[0] *= u64::from(seed % 5 > 0);
        let threats = Threats::new(planner.access(), planner.policy());
        let bound = planner.fault_bound(&sizes).unwrap();
        assert_eq!(bound.bytes(), threats.fault_bound(&sizes), "seed {seed}");
        assert_is_sound(&planner, &threats, &sizes, &bound);
        if planner.policy().down_nodes > 0 {
            sharper += usize::from(valid_plan(&planner, &sizes).sharper_bound().is_some());
        }
    }
    assert!(sharper > 0);
}

#[test]
fn redundancy_proves_a_plan_optimal_where_the_fault_bound_cannot() {
    let sets: [&[usize]; 3] = [
        &[3, 4, 6, 8, 10],
        &[1, 2, 3, 5, 6, 7],
        &[1, 2, 4, 5, 7, 9, 10],
    ];
    let planner = Planner::new(access(&sets), Policy::default()).unwrap();
    let plan = valid_plan(&planner, &[400; 3]);
    assert_eq!(plan.fault_bound().unwrap().bytes(), 400.0);
    let sharper = plan.sharper_bound().unwrap();
    assert_eq!(
        (&sharper.nodes[..], &sharper.redundant_users[..]),
        (&[2, 5][..], &[1][..])
    );
    assert_eq!((sharper.bytes(), plan.fullest_node_bytes()), (600.0, 600));
}

#[test]
fn a_crowded_corner_of_a_large_topology_is_found() {
    let rng = &mut rng(14);
    let random = |_| Vec::from_iter(sample(rng, 16, 8).iter().map(|node| node + 9));
    let mut sets = vec![vec![1, 6, 7, 8], vec![1, 3, 4, 7], vec![1, 2, 3, 8]];
    sets.extend((0..8).map(random));
    let planner = Planner::new(access(&sets), Policy::default()).unwrap();
    let mut sizes = vec![100; sets.len()];
    sizes[1..3].fill(2000);
    let bound = planner.fault_bound(&sizes).unwrap();
    assert_eq!(bound.bytes(), 4000.0);
    let threats = Threats::new(planner.access(), planner.policy());
    assert_is_sound(&planner, &threats, &sizes, &bound);
}

#[test]
fn partial_stripes_match_brute_force_over_every_set_of_nodes() {
    for seed in 0..case_count(40) {
        let rng = &mut rng(seed);
        let privacy = [Privacy::Perfect, Privacy::Pairwise][usize::from(seed % 3 == 0)];
        let faults = [[1, 1], [1, 1], [1, 1], [0, 1], [1, 2], [0, 0]][rng.random_range(0..6)];
        let policy = policy(privacy, [1, rng.random_range(1..=2)], faults);
        let planner = std::iter::repeat_with(|| random_planner(rng, policy))
            .find(|planner| {
                let access = planner.access();
                access.nodes().len() <= 10 && (3..=4).contains(&access.users().len())
            })
            .unwrap();
        let sizes = random_sizes(rng, &planner);
        let plan = valid_plan(&planner, &sizes);
        let fullest = plan.fullest_node_bytes() as f64;
        let (best, best_total) = Oracle::new(planner.access(), policy).partial_optimum(&sizes);
        assert!(
            fullest <= best * 1.001,
            "seed {seed}: {fullest} against {best}"
        );
        assert!(
            fullest < best * 0.999 || total(&plan) <= best_total * 1.005,
            "seed {seed}: {} in all against {best_total}",
            total(&plan)
        );
    }
}
