//! What the master does, and leaves undone, while nodes are away or wrong.

use crate::clock::{eventually, ms, simulate};
use crate::files;
use crate::rig::{ALL, APART, Rig};
use dmuss::ErrorKind;
use dmuss::admin::{Batch, RepairOptions};
use dmuss_proto::{config::Config, timing::Timing};
use std::time::{Duration, SystemTime};
use std::{fs, io::Write};

fn drop_lost() -> RepairOptions {
    let mut options = RepairOptions::default();
    options.drop_lost = true;
    options
}

#[test]
fn nothing_is_rewritten_without_a_node_that_is_merely_off() {
    simulate(async {
        let mut rig = Rig::new(&format!("{APART}; [store]; refresh_every = '1s'")).await;
        rig.put("alice/old", "kept").await;
        rig.healthy().await;
        rig.stop("n1").await;
        rig.status().await;
        for count in 0..8 {
            rig.put(&format!("{}/new{count}", ["alice", "bob"][count % 2]), "v")
                .await;
        }
        rig.until("all but the old placement are merged", |status| {
            status.placements <= 3
        })
        .await;
        let bobs = rig.shares("n5");
        assert!(
            eventually(ms(100), async || rig.shares("n5").is_disjoint(&bobs)).await,
            "bob's refresh goes on"
        );
        assert!(
            rig.admin
                .compact()
                .await
                .unwrap()
                .notes
                .concat()
                .contains("left as they are")
        );
        assert_eq!(
            rig.admin.refresh().await.unwrap_err().kind(),
            ErrorKind::TooFewNodes
        );

        rig.wipe("n2").await;
        rig.start("n1 n2").await;
        let lost = rig.admin.repair(drop_lost()).await.unwrap().lost;
        assert!(
            lost.iter().all(|name| name.starts_with("alice/new")),
            "{lost:?}"
        );
        assert_eq!(rig.get("alice/old").await.unwrap(), "kept");
    });
}

#[test]
fn a_destroy_during_an_outage_leaves_the_other_secrets_their_parity() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        let add = |batch: Batch, name| batch.put("alice", name, "kept").unwrap();
        rig.admin
            .write(["a", "leaked"].into_iter().fold(Batch::new(), add))
            .await
            .unwrap();
        rig.stop("n1").await;
        rig.status().await;
        assert_eq!(
            rig.admin
                .destroy("alice", "leaked")
                .await
                .unwrap()
                .owing_nodes,
            ["n1"]
        );
        rig.wipe("n2").await;
        rig.start("n1 n2").await;
        rig.healthy().await;
        assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
        assert!(eventually(ms(100), async || rig.shares("n1").is_empty()).await);
    });
}

#[tokio::test]
async fn the_cluster_is_not_healthy_while_a_write_goes_on_without_a_node() {
    let mut rig = Rig::with("alice: n1 n2 n3 n4", Timing::default()).await;
    rig.stop("n1").await;
    rig.status().await;
    let (admin, (source, mut pipe)) = (rig.admin.clone(), std::io::pipe().unwrap());
    let put = tokio::spawn(async move { admin.put_stream("alice", "a", None, source).await });
    let fill = move || pipe.write_all(&vec![7; 8 << 20]).map(|()| pipe).unwrap();
    let pipe = tokio::task::spawn_blocking(fill).await.unwrap();
    assert!(eventually(ms(20), async || !rig.shares("n2").is_empty()).await);
    rig.start("n1").await;
    assert!(
        !rig.until("n1 is up", |status| status.nodes[0].up)
            .await
            .healthy
    );
    drop(pipe);
    put.await.unwrap().unwrap();
    rig.healthy().await;
    assert_eq!(rig.shares("n1").len(), 1);
}

#[test]
fn what_was_lost_is_judged_again_when_its_nodes_return() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        for value in ["first", "second"] {
            rig.put("alice/a", value).await;
        }
        rig.wipe("master").await;
        rig.unmount("n1 n2").await;
        rig.start("n1 n2 master").await;
        rig.until("alice's secrets are lost", |status| !status.lost.is_empty())
            .await;
        // It would be version 1, and the index that comes back would hide it.
        assert_eq!(
            rig.try_put("alice/a", "hidden").await.unwrap_err().kind(),
            ErrorKind::TooFewNodes
        );
        rig.put("bob/b", "unaffected").await;

        rig.stop("n1").await;
        assert_eq!(
            rig.admin.repair(drop_lost()).await.unwrap_err().kind(),
            ErrorKind::TooFewNodes
        );
        rig.mount("n1 n2").await;
        assert!(rig.admin.repair(drop_lost()).await.unwrap().lost.is_empty());
        assert_eq!(rig.get("alice/a").await.unwrap(), "second");
        assert_eq!(rig.put("alice/a", "third").await, 3);
    });
}

#[test]
fn in_a_small_set_writes_give_way_so_that_no_read_is_stale() {
    simulate(async {
        let mut rig = Rig::new(&format!("{APART}; down_nodes = 2")).await;
        rig.put("alice/a", "old").await;
        rig.stop("n1").await;
        rig.put("alice/a", "new").await;
        rig.stop("n2").await;
        assert_eq!(
            rig.try_put("alice/a", "unsafe").await.unwrap_err().kind(),
            ErrorKind::TooFewNodes
        );
        assert_eq!(
            rig.admin.destroy("alice", "a").await.unwrap_err().kind(),
            ErrorKind::TooFewNodes
        );
        assert_eq!(rig.get("alice/a").await.unwrap(), "new");
    });
}

#[test]
fn one_users_trouble_does_not_keep_the_master_from_starting() {
    // The policy, the nodes that are down, and what is wiped.
    for (policy, down, wiped) in [
        ("down_nodes = 2", "n1 n2", ""),
        ("", "n1 n2 n3 n4", ""),
        ("", "n1 n2 n3", "master"),
        ("", "", "master n1 n2 n3 n4"),
    ] {
        simulate(async {
            let mut rig = Rig::new(&format!("{APART}; {policy}")).await;
            rig.put("alice/a", "a").await;
            rig.put("bob/b", "b").await;
            rig.stop(&format!("master {down}")).await;
            rig.wipe(wiped).await;
            rig.start(&format!("{wiped} master")).await;
            assert_eq!(rig.put("bob/b", "again").await, 2);
            rig.admin.destroy("bob", "b").await.unwrap();
            assert!(rig.shares("n5").is_empty());

            rig.start(down).await;
            let lost = rig.admin.repair(drop_lost()).await.unwrap().lost;
            assert_eq!(lost.len(), usize::from(wiped.contains("n1")), "{lost:?}");
            rig.healthy().await;
            rig.put("alice/a", "again").await;
        });
    }
}

#[test]
fn a_lost_catalog_is_rebuilt_after_every_node_was_replaced() {
    simulate(async {
        let mut rig = Rig::new("alice: n1 n2 n3").await;
        rig.put("alice/a", "a").await;
        rig.apply("alice: m1 m2 m3").await;
        rig.wipe("master n1 n2 n3").await;
        rig.start("master").await;
        assert_eq!(rig.put("alice/a", "b").await, 2);

        // A master whose folder is read-only needs a route to one of them.
        rig.wipe("master").await;
        fs::remove_file(rig.home("master").join("last-known")).unwrap();
        rig.start("master").await;
        assert!(
            rig.try_put("alice/a", "c")
                .await
                .unwrap_err()
                .to_string()
                .contains("[routes]")
        );
        rig.stop("master").await;
        let mut config = Config::read(&rig.home("master")).unwrap();
        config.routes.insert(
            "m2".into(),
            Config::read(&rig.home("m2")).unwrap().listen.unwrap(),
        );
        config.write(&rig.home("master")).unwrap();
        rig.start("master").await;
        assert_eq!(rig.put("alice/a", "c").await, 3);
    });
}

#[test]
fn shares_that_were_copied_between_nodes_hold_up_no_job() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        let add = |batch: Batch, key| batch.put("alice", &format!("k{key}"), "v").unwrap();
        rig.admin
            .write((0..2000).fold(Batch::new(), add))
            .await
            .unwrap();
        rig.put("bob/b", "b").await;
        let swap = async |rig: &mut Rig| {
            rig.stop("n1 n2").await;
            let [one, other] =
                ["n1", "n2"].map(|node| files::under(&rig.data(node).join("shares")).remove(0));
            let bytes = fs::read(&one).unwrap();
            fs::copy(&other, &one)
                .and_then(|_| fs::write(&other, bytes))
                .unwrap();
            rig.start("n1 n2").await;
        };
        swap(&mut rig).await;
        assert_eq!(
            rig.admin
                .repair(RepairOptions::default())
                .await
                .unwrap()
                .lost
                .len(),
            2000
        );
        rig.admin.destroy("bob", "b").await.unwrap();
        swap(&mut rig).await;
        assert!(rig.healthy().await.lost.is_empty());
    });
}

#[test]
fn a_wrong_clock_is_named_and_decides_nothing() {
    const DAY: i64 = 86_400_000;
    simulate(async {
        let mut rig = Rig::new(&format!("{APART}; [store]; refresh_every = '1d'")).await;
        rig.put("alice/a", "first").await;
        let shares = rig.shares(ALL);
        for (daemon, host, clock_error) in [
            ("master", "the master", 400 * DAY),
            ("master", "the master", -DAY),
            ("n1", "node n1", DAY),
        ] {
            rig.stop(daemon).await;
            rig.try_start(
                daemon,
                Timing {
                    clock_error,
                    ..rig.timing
                },
            )
            .await
            .unwrap();
            let warnings = rig.healthy().await.warnings;
            assert!(
                warnings.len() == 1 && warnings[0].contains(&format!("the clock of {host}")),
                "{warnings:?}"
            );
            rig.settle().await;
            assert!(
                rig.shares(ALL).is_superset(&shares),
                "nothing is refreshed early"
            );
            if daemon == "master" {
                rig.put("alice/a", "later").await;
            }
            rig.stop(daemon).await;
            rig.start(daemon).await;
        }
        let versions = rig.user("alice").history("a").await.unwrap();
        assert!(versions.is_sorted_by_key(|version| version.created));
        let is_recent = |at: SystemTime| {
            (at + Duration::from_secs(3600))
                .duration_since(SystemTime::now())
                .is_ok_and(|left| left.as_secs() < 3700)
        };
        assert!(
            versions.iter().all(|version| is_recent(version.created)),
            "{versions:?}"
        );
    });
}
