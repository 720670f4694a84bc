//! Disks that are full, that fail to sync, or whose files are cut short or zeroed.

use crate::clock::simulate;
use crate::disk::Condition;
use crate::files::{self, Damage};
use crate::workload::Workload;
use crate::world::{Kind, MASTER, NODES, Shape, World};
use dmuss::ErrorKind;
use dmuss::admin::RepairOptions;
use rand::{SeedableRng, rngs::StdRng};

fn fill(world: &World, node: &str) {
    let data = world.data(node);
    let used = files::bytes_in(&data);
    world.host(node).disk.set(Condition::Full(data, used));
}

#[test]
fn full_nodes_refuse_puts_and_still_serve_reads_and_deletes() {
    simulate(async {
        let world = &World::new(Kind::Tasks, Shape::default()).await;
        let (admin, alice) = (&world.admin, world.user("alice"));
        admin.put("alice", "a", "first").await.unwrap();
        let batch = dmuss::admin::Batch::new()
            .put("alice", "b", [2; 3000])
            .unwrap();
        admin
            .write(batch.put("alice", "c", [3; 3000]).unwrap())
            .await
            .unwrap();

        NODES.iter().for_each(|node| fill(world, node));
        let before = NODES.map(|node| world.shares(node));
        let refused = admin.put("alice", "a", "second").await.unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::TooFewNodes);
        assert!(
            refused.to_string().contains("n1: its disk is full"),
            "{refused}"
        );
        assert_eq!(NODES.map(|node| world.shares(node)), before);
        assert_eq!(*alice.get("a").await.unwrap(), *b"first");

        admin.delete("alice", "a").await.unwrap();
        assert!(
            admin
                .destroy("alice", "b")
                .await
                .unwrap()
                .owing_nodes
                .is_empty()
        );
        for gone in ["a", "b"] {
            assert_eq!(
                alice.get(gone).await.unwrap_err().kind(),
                ErrorKind::NotFound
            );
        }
        assert_eq!(*alice.get("c").await.unwrap(), [3; 3000]);

        // One full node is within the tolerance, and catches up once it has room.
        NODES[1..]
            .iter()
            .for_each(|node| world.host(node).disk.set(Condition::Sound));
        let receipt = admin.put("alice", "a", [4; 100_000]).await.unwrap();
        assert_eq!(
            (receipt.version, receipt.degraded_nodes),
            (2, vec!["n1".into()])
        );
        world.host("n1").disk.set(Condition::Sound);
        world.converged().await.unwrap();
    });
}

#[test]
fn a_failed_fsync_is_never_acknowledged() {
    // A share's bytes, its name, and the commit. By the last, the write is decided.
    let syncs = [
        ("staging", ErrorKind::TooFewNodes),
        ("shares", ErrorKind::TooFewNodes),
        ("commit", ErrorKind::NoMaster),
    ];
    for (part, kind) in syncs {
        simulate(async {
            let world = &World::new(Kind::Tasks, Shape::default()).await;
            world.host("n1").disk.set(Condition::FailingSync(part));
            let receipt = world.admin.put("alice", "a", "first").await.unwrap();
            assert_eq!(receipt.degraded_nodes, ["n1"], "{part}");

            world.host("n2").disk.set(Condition::FailingSync(part));
            let error = world.admin.put("alice", "a", "second").await.unwrap_err();
            assert_eq!(error.kind(), kind, "{part}: {error}");

            NODES
                .iter()
                .for_each(|node| world.host(node).disk.set(Condition::Sound));
            world.converged().await.unwrap();
            let value = world.user("alice").get("a").await.unwrap();
            let undecided = kind == ErrorKind::NoMaster && *value == *b"second";
            assert!(*value == *b"first" || undecided, "{part}");
        });
    }
}

/// Damages each file of a stopped daemon in turn, in each way.
fn damage_every_file(name: &str, kinds: &[&str]) {
    simulate(async {
        let world = &World::new(Kind::Tasks, Shape::default()).await;
        let workload = Workload::new(world);
        workload.put_all(&mut StdRng::seed_from_u64(0)).await;
        let files = files::under(&world.data(name));
        for kind in kinds {
            assert!(
                files
                    .iter()
                    .any(|path| path.to_string_lossy().contains(kind)),
                "{kind}"
            );
        }
        for path in files {
            let is_share = path.parent().unwrap().ends_with("shares");
            // A flipped bit leaves a share's length and seal whole, so that only a scrub finds it.
            let flip = is_share.then_some(Damage::Flip(0));
            for damage in [Damage::Halve, Damage::Empty, Damage::Zero]
                .into_iter()
                .chain(flip)
            {
                world.crash(name).await;
                let share = is_share.then(|| std::fs::read(&path).unwrap());
                damage.strike(&path);
                world.host(name).disk.forget();
                world.start(name).await;
                world.admin.repair(RepairOptions::default()).await.unwrap();
                let outcome = world.converged().await.and(workload.verdict().await);
                outcome.unwrap_or_else(|why| panic!("{damage:?} {}: {why}", path.display()));
                // The cluster's own verdict rests on the scrub, so the bytes are compared here.
                let mended = share.is_none_or(|share| share == std::fs::read(&path).unwrap());
                assert!(mended, "{damage:?} {}", path.display());
            }
        }
    });
}

#[test]
fn any_damaged_file_of_a_node_is_mended() {
    damage_every_file(
        "n1",
        &[
            "format", "reserve", "commit.0", "commit.1", "roster.0", "shares/",
        ],
    );
}

#[test]
fn any_damaged_file_of_the_master_is_mended() {
    damage_every_file(MASTER, &["format", "reserve", "catalog.sqlite"]);
}

#[test]
fn records_that_rot_under_a_running_node_are_written_again() {
    simulate(async {
        let world = &World::new(Kind::Tasks, Shape::default()).await;
        world.admin.put("alice", "a", "kept").await.unwrap();
        for name in ["roster.0", "commit.0", "commit.1"] {
            Damage::Zero.strike(&world.data("n1").join(name));
        }
        world.admin.repair(RepairOptions::default()).await.unwrap();

        // With no master to mend it after the restart, n1 has to stand in for n2.
        for name in [MASTER, "n1", "n2"] {
            world.crash(name).await;
        }
        world.start("n1").await;
        assert_eq!(*world.user("alice").get("a").await.unwrap(), *b"kept");
    });
}
