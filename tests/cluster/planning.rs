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
