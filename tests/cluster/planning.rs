//! `plan` and `design` on the command line.

use crate::support::*;
use std::fs;

fn scratch() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("t.toml"), dmuss::PAPER_EXAMPLE).unwrap();
    folder
}

#[tokio::test]
async fn plan_answers_for_sizes_and_rates() {
    let folder = scratch();
    let dir = folder.path();
    let sizes = "plan t.toml --size alice=1000 --size bob=2000 --size carol=2000 dave=3000";
    let json = run(dir, &format!("{sizes} --json --svg plan.svg"))
        .await
        .exits(0)
        .out;
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!(
        (&json["fullest_node_bytes"], &json["separate_bytes"]),
        (&1000.into(), &2500.0.into())
    );
    assert!(
        fs::read_to_string(dir.join("plan.svg"))
            .unwrap()
            .contains(">alice")
    );

    let cases = [
        (sizes, 0, "dave"),
        (
            "plan t.toml --rate alice=1 --rate bob=2 --rate carol=2 --rate dave=3",
            0,
            "nside",
        ),
        (
            "plan t.toml --rate alice=3/2 --rate bob=2 --rate carol=2 --rate dave=3",
            1,
            "utside",
        ),
        ("plan t.toml --region alice,bob", 0, "<svg"),
        ("plan t.toml --region alice,alice", 2, "two different users"),
        ("plan t.toml --size alise=1", 2, "did you mean alice?"),
        ("plan t.toml --size alice=1,5", 2, "1,5"),
        ("plan t.toml --size alice=1 --size alice=2", 2, "twice"),
        ("plan t.toml --rate alice=1/0", 2, "1/0"),
    ];
    for (line, code, words) in cases {
        run(dir, line).await.exits(code).says(words);
    }
}

#[tokio::test]
async fn a_designed_topology_runs_and_an_impossible_one_says_what_is_needed() {
    let folder = scratch();
    let designed = run(folder.path(), "design --nodes 6 --users 3")
        .await
        .exits(0)
        .out;
    let cluster = start(&designed).await;
    let user = &cluster.admin().unwrap().status().await.unwrap().users[0].name;
    put(&cluster, user, "key", "v").await;
    assert_eq!(get(&cluster, user, "key").await.unwrap(), b"v");
    run(folder.path(), "design --nodes 3 --users 9")
        .await
        .exits(2)
        .says("nodes");
}

#[tokio::test]
async fn a_design_with_sites_is_planned_and_extended() {
    let folder = scratch();
    let dir = folder.path();
    let line = "design --sites 3 --nodes 6 --users web,api,db";
    let designed = run(dir, line).await.exits(0).out;
    fs::write(dir.join("s.toml"), &designed).unwrap();
    let line = "design --extend s.toml --users jobs";
    let extended = run(dir, line).await.exits(0).out;
    assert!(
        extended
            .strip_prefix(&designed)
            .unwrap()
            .starts_with("jobs = [")
    );
    fs::write(dir.join("e.toml"), extended).unwrap();
    let crowded = dmuss::PAPER_EXAMPLE.replace("127.0.0.1", "10.0.0.1");
    fs::write(dir.join("host.toml"), crowded).unwrap();

    for (line, code, words) in [
        ("plan e.toml", 0, "no scheme can do better"),
        ("plan e.toml --json", 0, "\"fault_bound_bytes\":2097152.0"),
        ("plan host.toml", 0, "share the host 10.0.0.1"),
        ("init host.toml cluster", 0, "share the host 10.0.0.1"),
        ("design --extend e.toml --users 1", 0, "u1 = ["),
        (
            "design --extend e.toml --users web",
            2,
            "already a user web",
        ),
        ("design --extend e.toml --users x --nodes 9", 2, "--nodes"),
        ("design --sites 3 --nodes 6 --users 9", 2, "use 9 nodes"),
        (
            "design --sites 3 --nodes 11 --users 16",
            0,
            "as little as 3x",
        ),
        ("design --sites 2 --nodes 6 --users 2", 2, "more sites"),
        ("design --nodes 6 --users 2 --down-sites 1", 2, "--sites"),
        ("design --nodes 6 --users 2.5", 2, "whole number"),
    ] {
        run(dir, line).await.exits(code).says(words);
    }
}

#[tokio::test]
async fn secrets_survive_the_loss_of_parity_that_cannot_be_computed_again() {
    let mut cluster = start(&dmuss::RESILIENT.replace("lost_nodes = 1", "lost_nodes = 2")).await;
    put(&cluster, "alice", "key", "v").await;
    // The first pair holds only parity of alice's, and the second is half of her own nodes.
    for pair in [["n3", "n5"], ["n1", "n6"]] {
        assert!(pair.iter().all(|node| !shares(&cluster, node).is_empty()));
        cluster.stop_master().await;
        for node in pair {
            wipe(&mut cluster, node).await;
        }
        cluster.start_master().await.unwrap();
        cluster.wait_healthy().await.unwrap();
        assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
    }
}
