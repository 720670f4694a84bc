//! The model alone, under an operator who does everything wrong. There are no sockets, and a share
//! is only its id, so a seed takes milliseconds. `DMUSS_MODEL_SEEDS=N` runs N seeds, and
//! `DMUSS_SEED=S` starts at seed S.

mod master;
mod world;

use super::{choice, rules::Rules};
use master::Crash;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use world::{Node, Policies, World};

const QUICK_SEEDS: u64 = 100;
const STEPS: usize = 30;

#[test]
fn no_mishap_loses_an_acknowledged_secret_or_leaves_the_cluster_stuck() {
    run_seeds(QUICK_SEEDS, Policies::draw);
}

#[test]
fn nor_does_a_mishap_of_whole_sites() {
    run_seeds(QUICK_SEEDS / 2, Policies::draw_sites);
}

fn run_seeds(quick: u64, draw: fn(&mut Policies, &mut StdRng) -> Arc<Rules>) {
    let number = |name| Some(std::env::var(name).ok()?.parse::<u64>().expect(name));
    let first = number("DMUSS_SEED");
    let count = number("DMUSS_MODEL_SEEDS").unwrap_or(first.map_or(quick, |_| 1));
    let (mut policies, mut failed, mut totals) = (Policies::default(), Vec::new(), [0; 3]);
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut world = World::new(draw(&mut policies, random));
        if catch_unwind(AssertUnwindSafe(|| run(&mut world, random))).is_err() {
            if failed.len() < 3 {
                println!("{}\nseed {seed} FAILED", world.log.join("\n"));
            }
            failed.push(seed);
        }
        let counts = [world.acknowledged, world.erased, world.choices];
        totals
            .iter_mut()
            .zip(counts)
            .for_each(|(total, count)| *total += count);
    }
    println!("{count} seeds: {totals:?} acknowledged writes, erased shares and choices");
    assert!(
        failed.is_empty(),
        "{} failed; replay each of {failed:?} with DMUSS_SEED",
        failed.len()
    );
    assert!(
        count < quick || !totals.contains(&0),
        "the seeds have stopped reaching something"
    );
}

fn run(world: &mut World, random: &mut StdRng) {
    // Without mishaps to the disks, reads must also be fresh after every step.
    let is_tame = random.random_bool(0.25);
    world.take_over();
    for _ in 0..STEPS {
        let user = random.random_range(0..world.users.len());
        let density = [0.15, 0.5, 0.9][random.random_range(0..3)];
        let some = Vec::from_iter((0..world.nodes.len()).filter(|_| random.random_bool(density)));
        let some = world.pick_site(random).unwrap_or(some);
        let crash = match random.random_range(0..12) {
            0 => Crash::AfterStaging,
            1 => Crash::AfterTelling(random.random_range(0..4)),
            _ => Crash::Never,
        };
        match random.random_range(0..if is_tame { 17 } else { 24 }) {
            0..5 => world.put(user, crash),
            5..7 => world.compact(crash),
            7 => world.destroy(random.random(), crash),
            8..11 => world.probe_these(&some),
            11 => world.settle(),
            12 if world.has_sites() => some.iter().for_each(|&node| world.stop(node)),
            12 => world.stop(random.random_range(0..world.nodes.len())),
            13 | 14 => world.start(&some),
            15 | 16 => world.take_over(),
            17 => world.lose_catalog(random.random_bool(0.5).then(|| random.random())),
            18 => world.back_up(),
            19 => world.stand_in(&some, None),
            20 => world.stand_in(&some, Some(random.random())),
            21 => world.bring_back(&some),
            22 => some.iter().for_each(|&node| world.stop(node)),
            _ => world.second_master(user),
        }
        world.check_nothing_is_lost();
        if is_tame {
            world.check_reads_are_fresh();
        }
    }

    let all = Vec::from_iter(0..world.nodes.len());
    world.bring_back(&all);
    world.start(&all);
    world.settle();
    for _ in 0..2 + world.nodes.len() {
        world.check_nothing_is_lost();
        world.check_all_is_accounted_for();
        let Some(master) = &world.master else {
            assert_eq!(world.secrets_on_disk(), 0, "no master became active");
            return;
        };
        if !choice::is_disputed(&master.state, &master.health) {
            let is_admitted = |node: &Node| master.health.is_admitted(&node.name);
            assert!(
                world.nodes.iter().all(is_admitted),
                "a node is held for good"
            );
            return check_writes_go_on_without_a_site(world, random);
        }
        assert!(!is_tame, "crashes alone have led to a dispute");
        world.choose(random.random());
        world.settle();
    }
    panic!("choosing does not end the dispute");
}

fn check_writes_go_on_without_a_site(world: &mut World, random: &mut StdRng) {
    if let Some(site) = world.pick_site(random) {
        site.iter().for_each(|&node| world.stop(node));
        let before = world.acknowledged;
        world.put(0, Crash::Never);
        assert!(world.acknowledged > before, "a write waits for a site");
    }
}
