//! Plans against reference values and brute force.

use std::collections::BTreeMap;

use dmuss_scheme::{Plan, Planner, Policy, Privacy};
use rand::RngExt;
use rand::seq::index::sample;
use serde::Deserialize;

use crate::common::*;
use crate::oracle::Oracle;

/// Plans, and verifies what every plan promises.
pub fn valid_plan(planner: &Planner, sizes: &[u64]) -> Plan {
    let plan = planner.plan(sizes).unwrap();
    let mut room = vec![0; sizes.len()];
    let mut node_bytes = vec![0; planner.access().nodes().len()];
    for stripe in plan.stripes() {
        let code = stripe.code().code();
        assert!(stripe.width() > 0);
        code.check(planner.access(), planner.policy()).unwrap();
        code.parts()
            .iter()
            .for_each(|part| room[part.user()] += part.rate() as u64 * stripe.width());
        code.columns()
            .iter()
            .for_each(|&node| node_bytes[node] += stripe.width());
    }
    assert!(
        room.iter()
            .zip(sizes)
            .all(|(&room, &size)| room >= size && (size > 0 || room == 0)),
        "{room:?} for {sizes:?}"
    );
    assert_eq!(plan.node_bytes(), node_bytes);
    assert!(plan.best_bound_bytes() >= plan.bound_bytes() * (1.0 - 1e-12));
    assert!(
        (plan.best_bound_bytes() * (1.0 - 1e-12)..=plan.separate_bytes())
            .contains(&(plan.fullest_node_bytes() as f64))
    );
    plan
}

fn gap(plan: &Plan) -> f64 {
    plan.fullest_node_bytes() as f64 / plan.bound_bytes() - 1.0
}

#[derive(Deserialize)]
pub struct Case {
    pub name: String,
    access: BTreeMap<String, Vec<String>>,
    policy: CasePolicy,
    sizes: BTreeMap<String, u64>,
    #[serde(alias = "fault_bound_bytes")]
    pub bound_bytes: f64,
    pub best_known_bytes: f64,
    pub best_known_total_bytes: Option<f64>,
}

#[derive(Deserialize)]
struct CasePolicy {
    privacy: String,
    colluding_users: usize,
    colluding_nodes: usize,
    down_nodes: usize,
    lost_nodes: usize,
}

impl Case {
    pub fn plan(&self) -> Plan {
        let number = |node: &String| node[1..].parse().unwrap();
        let sets: Vec<Vec<usize>> = self
            .access
            .values()
            .map(|set| set.iter().map(number).collect())
            .collect();
        let given = &self.policy;
        let privacy = if given.privacy == "perfect" {
            Privacy::Perfect
        } else {
            Privacy::Pairwise
        };
        let policy = policy(
            privacy,
            [given.colluding_users, given.colluding_nodes],
            [given.down_nodes, given.lost_nodes],
        );
        valid_plan(
            &Planner::new(access(&sets), policy).unwrap(),
            &Vec::from_iter(self.sizes.values().copied()),
        )
    }
}

#[test]
fn reference_cases_are_matched() {
    for case in serde_json::from_str::<Vec<Case>>(include_str!("capacity-cases.json")).unwrap() {
        let plan = case.plan();
        let (name, fullest) = (case.name, plan.fullest_node_bytes() as f64);
        assert!(
            (plan.bound_bytes() - case.bound_bytes).abs() < 0.1,
            "{name}: bound {}",
            plan.bound_bytes()
        );
        assert!(
            fullest <= case.best_known_bytes * 1.001,
            "{name}: {fullest} against {}",
            case.best_known_bytes
        );
    }
}

#[test]
fn the_papers_example_costs_exactly_what_the_theory_says() {
    let sizes = [1000, 2000, 2000, 3000];
    let plan = |policy| valid_plan(&Planner::new(paper_example(), policy).unwrap(), &sizes);
    let pairwise = plan(plain(Privacy::Pairwise));
    assert_eq!(pairwise.node_bytes(), [1000; 8]);
    assert_eq!(pairwise.stripes().len(), 1);
    assert_eq!(pairwise.separate_bytes(), 2500.0);
    assert_eq!(plan(plain(Privacy::Perfect)).fullest_node_bytes(), 1750);
}

#[test]
fn the_papers_opening_example_fills_no_node_beyond_one() {
    let planner = Planner::new(
        access(&[&[1, 2, 3][..], &[2, 4, 5], &[1, 4]]),
        plain(Privacy::Pairwise),
    )
    .unwrap();
    assert_eq!(valid_plan(&planner, &[1, 2, 1]).fullest_node_bytes(), 1);
}

#[test]
fn memory_sharing_reaches_a_fractional_tuple() {
    let planner = Planner::new(paper_example(), plain(Privacy::Pairwise)).unwrap();
    let plan = valid_plan(&planner, &[1500, 1500, 2000, 3000]);
    assert_eq!(plan.node_bytes(), [1000; 8]);
    assert!(plan.stripes().len() > 1);
    assert!(
        plan.stripes()
            .iter()
            .all(|stripe| stripe.code().code().columns().len() == 8)
    );
}

/// `DMUSS_ORACLE_CASES` asks for a longer run.
#[test]
fn small_plans_match_brute_force() {
    for seed in 0..case_count(60) {
        let rng = &mut rng(seed);
        let policy = random_policy(rng);
        let planner = random_planner(rng, policy);
        let sizes = random_sizes(rng, &planner);
        let plan = valid_plan(&planner, &sizes);
        let fullest = plan.fullest_node_bytes() as f64;
        let oracle = Oracle::new(planner.access(), policy);
        assert_eq!(plan.bound_bytes(), oracle.bound(&sizes), "seed {seed}");

        let (best, best_total) = oracle.optimum(&sizes, 1);
        assert!(
            fullest <= best * 1.001,
            "seed {seed}: {fullest} against {best}"
        );
        if fullest >= best * 0.999 {
            let total = plan.node_bytes().iter().sum::<u64>() as f64;
            assert!(
                total <= best_total * 1.01,
                "seed {seed}: {total} in total against {best_total}"
            );
        }
        if policy.privacy == Privacy::Pairwise && policy.lost_nodes == 0 {
            assert!(gap(&plan) <= 0.001, "seed {seed}");
        }
        for per_node in (2..=3).take_while(|_| gap(&plan) > 0.01) {
            let (best, _) = oracle.optimum(&sizes, per_node);
            assert!(
                fullest <= best * 1.01,
                "seed {seed}: {fullest} against {best} with {per_node} columns"
            );
        }
    }
}

#[test]
fn zero_tiny_and_huge_sizes_fit() {
    let rng = &mut rng(5);
    for _ in 0..150 {
        let policy = random_policy(rng);
        let planner = random_planner(rng, policy);
        let choices = [0, 0, 1, 2, 3, 100, 1 << 20, 1 << 49];
        let most = rng.random_range(1..=choices.len());
        let sizes: Vec<u64> = planner
            .access()
            .users()
            .iter()
            .map(|_| choices[rng.random_range(0..most)])
            .collect();
        let plan = valid_plan(&planner, &sizes);
        if policy.privacy == Privacy::Pairwise && policy.lost_nodes == 0 {
            assert!(
                plan.fullest_node_bytes() as f64 <= plan.bound_bytes() * 1.001 + 12.0,
                "{sizes:?}"
            );
        }
    }
}

#[test]
fn larger_topologies_come_close_to_the_bound() {
    let rng = &mut rng(6);
    for (node_count, user_count, policy, most_gap) in [
        (20, 24, plain(Privacy::Pairwise), 0.001),
        (24, 30, plain(Privacy::Perfect), 0.05),
        (150, 300, plain(Privacy::Pairwise), 0.1),
    ] {
        let sets: Vec<Vec<usize>> = (0..user_count)
            .map(|_| {
                sample(rng, node_count, 6)
                    .iter()
                    .map(|node| node + 1)
                    .collect()
            })
            .collect();
        let planner = Planner::new(access(&sets), policy).unwrap();
        let gap = gap(&valid_plan(&planner, &random_sizes(rng, &planner)));
        assert!(gap <= most_gap, "{node_count} nodes: {gap}");
    }
}

#[test]
fn many_nodes_with_parity_beat_separate_sharing() {
    let rng = &mut rng(7);
    let sets: Vec<Vec<usize>> = (0..80)
        .map(|_| sample(rng, 160, 8).iter().map(|node| node + 1).collect())
        .collect();
    let planner = Planner::new(access(&sets), Policy::default()).unwrap();
    let plan = valid_plan(&planner, &random_sizes(rng, &planner));
    assert!((plan.fullest_node_bytes() as f64) < plan.separate_bytes() * 0.9);
}

#[test]
fn codes_are_checked_once_and_plans_repeat() {
    let planner = Planner::new(paper_example(), Policy::default()).unwrap();
    assert!(std::ptr::eq(
        planner.solo(1).unwrap().code(),
        planner.solo(1).unwrap().code()
    ));
    let single = planner.plan(&[0, 77, 0, 0]).unwrap();
    assert!(std::ptr::eq(
        single.stripes()[0].code().code(),
        planner.solo(1).unwrap().code()
    ));

    let [first, second] = [(); 2].map(|()| planner.plan(&[1000, 2000, 2000, 3000]).unwrap());
    assert_eq!(first.node_bytes(), second.node_bytes());
    for (a, b) in first.stripes().iter().zip(second.stripes()) {
        assert!(std::ptr::eq(a.code().code(), b.code().code()));
    }
}

#[test]
fn a_solo_stripe_is_perfectly_private_under_either_policy() {
    let planner = Planner::new(paper_example(), plain(Privacy::Pairwise)).unwrap();
    for (user, rate) in [2, 2, 2, 3].into_iter().enumerate() {
        let solo = planner.solo(user).unwrap();
        assert_eq!(solo.code().parts()[0].rate(), rate);
        solo.code()
            .check(planner.access(), &plain(Privacy::Perfect))
            .unwrap();
    }
}

#[test]
fn data_is_placed_on_sets_and_hidden_from_reach() {
    let access = access(&[&[1, 2, 3, 4][..], &[4, 5, 6], &[]]);
    let before = Planner::new(access.clone(), plain(Privacy::Perfect)).unwrap();
    let widened = access
        .with_reach(vec![vec![0, 1, 2, 3], vec![3, 4, 5], vec![0, 1]])
        .unwrap();
    assert!(
        before
            .solo(0)
            .unwrap()
            .code()
            .check(&widened, before.policy())
            .is_err()
    );

    let during = Planner::new(widened, *before.policy()).unwrap();
    assert_eq!(during.solo(0).unwrap().code().parts()[0].rate(), 2);
    assert_eq!(
        valid_plan(&during, &[600, 100, 0]).fullest_node_bytes(),
        300
    );
    assert!(
        during
            .plan(&[1, 1, 1])
            .unwrap_err()
            .to_string()
            .contains("carol's access set is too small")
    );
}
