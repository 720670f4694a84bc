//! How many random topologies get a plan that a bound proves optimal.
//!
//! Run with `cargo bench -p dmuss-scheme --bench optimality`; add `-- TEXT` for the rows whose name
//! contains TEXT.

use std::time::Instant;

use dmuss_scheme::{Access, Planner, Policy, Privacy};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};

const TOPOLOGIES: usize = 500;

/// Sizes are multiples of this, which has many small divisors, so that rounding plays no part.
const UNIT_BYTES: u64 = 720_720;

/// A plan this close to a bound meets it.
const TOLERANCE: f64 = 1e-4;

fn main() {
    let mut arguments = std::env::args().skip(1);
    let filter = arguments.find(|argument| !argument.starts_with('-'));
    let changed = |change: fn(&mut Policy)| {
        let mut policy = Policy::default();
        change(&mut policy);
        policy
    };
    println!(
        "{:<20} {:>11} {:>12} {:>12} {:>9} {:>8}",
        "policy", "fault bound", "either bound", "more columns", "worst gap", "mean ms"
    );
    for (name, policy) in [
        ("default", Policy::default()),
        (
            "colluding_nodes = 2",
            changed(|policy| policy.colluding_nodes = 2),
        ),
        (
            "down_nodes = 2",
            changed(|policy| (policy.down_nodes, policy.lost_nodes) = (2, 2)),
        ),
        ("lost_nodes = 2", changed(|policy| policy.lost_nodes = 2)),
        (
            "sites",
            changed(|policy| (policy.colluding_sites, policy.down_sites) = (1, 1)),
        ),
        (
            "pairwise",
            changed(|policy| policy.privacy = Privacy::Pairwise),
        ),
    ] {
        if filter.as_ref().is_none_or(|filter| name.contains(filter)) {
            measure(name, policy);
        }
    }
}

fn measure(name: &str, policy: Policy) {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut at_fault_bound, mut optimal, mut deep) = (0, 0, 0);
    let (mut worst, mut seconds) = (0.0f64, 0.0);
    for _ in 0..TOPOLOGIES {
        let planner = random_planner(rng, policy);
        let users = planner.access().users().iter();
        let sizes: Vec<u64> = users
            .map(|_| rng.random_range(1..=4) * UNIT_BYTES)
            .collect();
        let start = Instant::now();
        let plan = planner.plan(&sizes).expect("any sizes fit");
        seconds += start.elapsed().as_secs_f64();
        let gap = |bound: f64| plan.fullest_node_bytes() as f64 / bound - 1.0;
        let fault_bound = plan.fault_bound().expect("there are bytes").bytes();
        assert!(
            gap(plan.best_bound_bytes()) > -1e-9,
            "a plan is below a bound"
        );
        at_fault_bound += usize::from(gap(fault_bound) < TOLERANCE);
        optimal += usize::from(gap(plan.best_bound_bytes()) < TOLERANCE);
        worst = worst.max(gap(plan.best_bound_bytes()));
        let mut columns = plan
            .stripes()
            .iter()
            .map(|stripe| stripe.code().code().columns());
        deep += usize::from(columns.any(|nodes| nodes.windows(2).any(|pair| pair[0] == pair[1])));
    }
    println!(
        "{name:<20} {at_fault_bound:>11} {optimal:>12} {deep:>12} {:>8.0}% {:>8.1}",
        worst * 100.0,
        seconds * 1e3 / TOPOLOGIES as f64
    );
}

/// From 6 to 10 nodes, in five sites if the policy has sites, and 3 or 4 users with 3 to 7 nodes
/// each. A second down node adds 3 nodes, and one to each user. Topologies that cannot meet the policy are drawn again.
fn random_planner(rng: &mut Xoshiro256PlusPlus, policy: Policy) -> Planner {
    let (user_count, more): (usize, usize) = (rng.random_range(3..=4), policy.down_nodes - 1);
    loop {
        let node_count: usize = rng.random_range(6..=10) + 3 * more;
        let user = |user| {
            let size = rng.random_range(3..=node_count.min(7)) + more;
            (format!("u{user}"), sample(rng, node_count, size).into_vec())
        };
        let users = (0..user_count).map(user).collect();
        let nodes = (0..node_count).map(|node| format!("n{node}")).collect();
        let site = |site| (format!("s{site}"), (site..node_count).step_by(5).collect());
        let access = Access::new(nodes, users)
            .and_then(|access| access.with_sites((0..5 * policy.down_sites).map(site).collect()));
        if let Ok(planner) = Planner::new(access.expect("the sets are valid"), policy) {
            return planner;
        }
    }
}
