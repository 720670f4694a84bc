//! Rebuilding shares, and saying what is lost.

use crate::support::*;
use dmuss::{Cluster, ErrorKind, PAPER_EXAMPLE, RESILIENT};
use dmuss_proto::timing::Timing;
use std::{fs, time::Duration};

fn contents(cluster: &Cluster, node: &str) -> Vec<Vec<u8>> {
    shares(cluster, node)
        .iter()
        .filter_map(|path| fs::read(path).ok())
        .collect()
}

#[tokio::test]
async fn wiped_nodes_are_rebuilt_byte_for_byte() {
    let one_lost = PAPER_EXAMPLE.replace("lost_nodes = 0", "lost_nodes = 1");
    let two_lost = "cluster = 'wide'\n[policy]\nlost_nodes = 2\n[nodes]\n".to_owned()
        + &NODES.map(|node| format!("{node} = ''\n")).concat()
        + "[users]\nalice = ['n1', 'n2', 'n3', 'n4', 'n5']\nbob = ['n4', 'n5', 'n6', 'n7', 'n8']\n";
    for (topology, wiped) in [
        (RESILIENT, &["n7"][..]),
        (&one_lost, &["n1"]),
        (&two_lost, &["n1", "n2"]),
    ] {
        let mut cluster = start(topology).await;
        let batch = dmuss::admin::Batch::new()
            .put("alice", "a", noise(1, 700_000))
            .unwrap()
            .put("bob", "b", noise(2, 900_001))
            .unwrap();
        cluster.admin().unwrap().write(batch).await.unwrap();
        let before: Vec<_> = wiped.iter().map(|node| contents(&cluster, node)).collect();
        cluster.stop_master().await;
        for node in wiped {
            wipe(&mut cluster, node).await;
        }
        cluster.start_master().await.unwrap();
        cluster.wait_healthy().await.unwrap();
        assert!(
            wiped
                .iter()
                .zip(before)
                .all(|(node, before)| !before.is_empty() && contents(&cluster, node) == before)
        );
    }
}

#[tokio::test]
async fn a_scrub_finds_corruption_and_the_master_mends_it_unasked() {
    let timing = Timing {
        scrub: Duration::from_millis(100),
        ..Timing::default()
    };
    let cluster = Cluster::start_with(RESILIENT, timing).await.unwrap();
    put_joint(&cluster, 20_000).await;
    let before = contents(&cluster, "n3");
    corrupt(&cluster, "n3");
    eventually("the share is whole again", async || {
        contents(&cluster, "n3") == before
    })
    .await;
}

#[tokio::test]
async fn repair_mends_two_shares_that_are_damaged_in_different_places() {
    let cluster = without_scrubs().await;
    put(&cluster, "alice", "big", noise(1, 1_500_000)).await;
    let before = ["n1", "n6"].map(|node| contents(&cluster, node));
    for (node, at) in [("n1", 10), ("n6", 1_200_000)] {
        // In place, since a probe that saw the file cut short would give up on all of it.
        let flipped = [contents(&cluster, node)[0][at] ^ 1];
        let file = fs::File::options()
            .write(true)
            .open(&shares(&cluster, node)[0]);
        std::os::unix::fs::FileExt::write_all_at(&file.unwrap(), &flipped, at as u64).unwrap();
    }
    run(cluster.folder(), "-i admin repair").await.exits(0);
    // The repair in the background may have begun a file of its own.
    let is_mended = async || ["n1", "n6"].map(|node| contents(&cluster, node)) == before;
    eventually("both shares are as before", is_mended).await;
}

#[tokio::test]
async fn past_the_tolerance_exactly_the_lost_secrets_are_named() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, 20_000).await;
    put(&cluster, "alice", "single", "v").await;
    cluster.stop_master().await;
    // alice loses two of her nodes; bob, carol and dave each lose at most one.
    wipe(&mut cluster, "n6").await;
    wipe(&mut cluster, "n8").await;
    cluster.start_master().await.unwrap();

    let lost = run(cluster.folder(), "-i admin repair").await.exits(4).out;
    let unreadable = async |cluster: &Cluster| {
        let mut names = String::new();
        for (user, name) in [
            ("alice", "data"),
            ("alice", "single"),
            ("bob", "data"),
            ("carol", "data"),
            ("dave", "data"),
        ] {
            if get(cluster, user, name).await.is_err() {
                names += &format!("{user}/{name}\n");
            }
        }
        names
    };
    assert!(
        lost.contains("alice/single\n") && lost.lines().all(|name| name.starts_with("alice/")),
        "{lost}"
    );
    run(cluster.folder(), "-i admin status")
        .await
        .says("lost: alice/single");

    assert_eq!(
        run(cluster.folder(), "-i admin repair --drop-lost")
            .await
            .exits(0)
            .out,
        lost
    );
    cluster.wait_healthy().await.unwrap();
    assert_eq!(unreadable(&cluster).await, lost);
    assert_eq!(
        kind(get(&cluster, "alice", "single").await),
        ErrorKind::NotFound
    );
    assert_eq!(put(&cluster, "alice", "single", "again").await, 2);
}
