//! How long planning and checking take, and how close the plans come to the bound.
//!
//! Run with `cargo bench -p dmuss-scheme --bench planner`; add `-- TEXT` for the rows whose name
//! contains TEXT. Exits with an error if a row misses its target.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use dmuss_scheme::{Access, Plan, Planner, Policy, Privacy};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index::sample;
use rand::{RngExt, SeedableRng};

const MAX_RESIDENT_MIB: u64 = 2048;

struct Case {
    name: &'static str,
    access: Access,
    sizes: Vec<u64>,
    runs: usize,
    max_time: Duration,
    /// For policies without parity.
    max_gap: f64,
}

fn main() -> ExitCode {
    let filter = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'))
        .unwrap_or_default();
    let mut met = true;
    println!(
        "{:<44} {:>10} {:>10} {:>8} {:>8} {:>9} {:>6} {:>12}",
        "case", "ms", "CPU ms", "stripes", "gap", "separate", "total", "bound CPU ms"
    );
    for case in cases() {
        for policy in policies() {
            let name = format!(
                "{}, {}, down {}",
                case.name, policy.privacy, policy.down_nodes
            );
            if !name.contains(&filter) {
                continue;
            }
            let (time, cpu_ms, plan) = measure(&case, policy);
            let gap = plan.fullest_node_bytes() as f64 / plan.best_bound_bytes() - 1.0;
            let total = plan.node_bytes().iter().sum::<u64>() as f64;
            let on_target = time < case.max_time && (policy.lost_nodes > 0 || gap <= case.max_gap);
            met &= on_target;
            println!(
                "{name:<44} {:>10.2} {cpu_ms:>10.0} {:>8} {:>7.2}% {:>8.0}% {:>6.2} {:>12.0} {}",
                time.as_secs_f64() * 1e3,
                plan.stripes().len(),
                gap * 100.0,
                (plan.separate_bytes() / plan.best_bound_bytes() - 1.0) * 100.0,
                total / case.sizes.iter().sum::<u64>() as f64,
                fault_bound_ms(&case, policy),
                if on_target { "" } else { "MISSED" },
            );
        }
    }
    if let Some(mib) = peak_resident_mib() {
        println!("peak resident memory: {mib} MiB, of {MAX_RESIDENT_MIB} allowed");
        met &= mib < MAX_RESIDENT_MIB;
    }
    if met {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// The median time to plan and check with a new planner, so that nothing is cached, and the mean
/// CPU time in milliseconds, which is the steadier figure on a busy machine.
fn measure(case: &Case, policy: Policy) -> (Duration, f64, Plan) {
    let cpu_before = cpu_ms();
    let run = |_| {
        let start = Instant::now();
        let planner = Planner::new(case.access.clone(), policy).expect("the policy can be met");
        let plan = planner.plan(&case.sizes).expect("any sizes fit");
        (start.elapsed(), plan)
    };
    let mut runs: Vec<_> = (0..case.runs).map(run).collect();
    runs.sort_by_key(|run| run.0);
    let (time, plan) = runs.swap_remove(case.runs / 2);
    let cpu = cpu_ms()
        .zip(cpu_before)
        .map_or(f64::NAN, |(after, before)| after - before);
    (time, cpu / case.runs as f64, plan)
}

/// The CPU time of the fault bound by itself, as `status` needs it.
fn fault_bound_ms(case: &Case, policy: Policy) -> f64 {
    let planner = Planner::new(case.access.clone(), policy).expect("the policy can be met");
    let before = cpu_ms();
    std::hint::black_box(planner.fault_bound(&case.sizes));
    cpu_ms()
        .zip(before)
        .map_or(f64::NAN, |(after, before)| after - before)
}

fn policies() -> impl Iterator<Item = Policy> {
    [0, 1].into_iter().flat_map(|faults| {
        [Privacy::Pairwise, Privacy::Perfect].map(|privacy| {
            let mut policy = Policy::default();
            policy.privacy = privacy;
            (policy.colluding_nodes, policy.down_nodes, policy.lost_nodes) =
                (faults, faults, faults);
            policy
        })
    })
}

fn cases() -> Vec<Case> {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    let mut random = |node_count, user_count| {
        let sets = (0..user_count)
            .map(|_| sample(rng, node_count, 8).into_vec())
            .collect();
        let sizes: Vec<u64> = (0..user_count)
            .map(|_| rng.random_range(1_000_000..10_000_000))
            .collect();
        (access(node_count, sets), sizes)
    };
    let paper = access(
        8,
        vec![
            vec![0, 5, 6, 7],
            vec![0, 2, 3, 6],
            vec![0, 1, 2, 7],
            vec![1, 3, 4, 5, 6],
        ],
    );
    let (medium, medium_sizes) = random(64, 200);
    let (large, large_sizes) = random(1024, 10_000);
    let medium_case = |name, sizes| Case {
        name,
        access: medium.clone(),
        sizes,
        runs: 1,
        max_time: Duration::from_secs(5),
        max_gap: 0.05,
    };
    vec![
        Case {
            name: "paper's example",
            access: paper,
            sizes: vec![1 << 20, 2 << 20, 2 << 20, 3 << 20],
            runs: 21,
            max_time: Duration::from_millis(10),
            max_gap: 0.001,
        },
        medium_case("64 x 200, equal", vec![1_000_000; 200]),
        medium_case("64 x 200, random", medium_sizes),
        medium_case(
            "64 x 200, Zipf",
            (0..200).map(|rank| 100_000_000 / (rank + 3)).collect(),
        ),
        Case {
            name: "1024 x 10000, random",
            access: large,
            sizes: large_sizes,
            runs: 1,
            max_time: Duration::from_secs(60),
            max_gap: f64::INFINITY,
        },
    ]
}

fn access(node_count: usize, sets: Vec<Vec<usize>>) -> Access {
    let users = sets
        .into_iter()
        .enumerate()
        .map(|(user, set)| (format!("u{user}"), set));
    Access::new(
        (0..node_count).map(|node| format!("n{node}")).collect(),
        users.collect(),
    )
    .expect("the sets are valid")
}

/// Known on Linux only.
fn cpu_ms() -> Option<f64> {
    let times = std::fs::read_to_string("/proc/self/schedstat").ok()?;
    Some(times.split(' ').next()?.parse::<f64>().ok()? / 1e6)
}

/// Known on Linux only.
fn peak_resident_mib() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? / 1024)
}
