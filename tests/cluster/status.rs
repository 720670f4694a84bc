//! What `status` and `apply` tell an admin.

use crate::process::at_a_terminal;
use crate::support::*;
use std::fs;

#[tokio::test]
async fn status_leads_with_who_cannot_read_and_lists_what_runs() {
    let mut cluster = start(SMALL).await;
    let (dir, admin) = (cluster.folder().to_owned(), cluster.admin().unwrap());
    put(&cluster, "alice", "key", "v").await;
    let status = async || run(&dir, "-i admin status").await.exits(0);
    let healthy = status().await.says("small secrets mostly are");
    assert!(
        healthy
            .out
            .starts_with("cluster small is healthy: every user can read")
            && !healthy.out.contains("times)")
    );
    put(&cluster, "bob", "large", noise(1, 400_000)).await;
    status().await.says("times)");

    cluster.stop_node("n1").await;
    cluster.stop_node("n3").await;
    let first = status().await.out.lines().next().unwrap().to_owned();
    assert_eq!(
        first,
        "cluster small is degraded: alice cannot read, and bob is one fault from that; start n1 and n3, or replace them"
    );
    assert!(
        get(&cluster, "alice", "key").await.is_err() && get(&cluster, "bob", "large").await.is_ok()
    );

    for node in ["n1", "n3"] {
        cluster.start_node(node).await.unwrap();
    }
    cluster.wait_healthy().await.unwrap();
    // It waits for a node that never starts, and so is still running.
    let mut ports = dmuss::ports::Ports::default();
    let mut topology =
        dmuss_input::Topology::parse(&admin.status().await.unwrap().topology, "it").unwrap();
    topology
        .nodes
        .push(("n9".into(), ports.address("n9").unwrap().to_string()));
    topology.users[0].1.push("n9".into());
    let text = topology.to_toml();
    tokio::select! {
        ended = admin.apply(&text, Default::default()) => panic!("{ended:?}"),
        () = eventually("it is listed", async || status().await.out.contains("running: apply: waiting for n9")) => {}
    }
}

#[tokio::test]
async fn apply_shows_the_difference_asks_before_it_weakens_and_promises_nothing_of_a_dead_node() {
    let mut cluster = start(
        &SMALL
            .replace(r#"["n3", "n4", "n5"]"#, r#"["n3", "n4", "n5", "n6"]"#)
            .replace("[users]", "n6 = ''\n[users]"),
    )
    .await;
    let (dir, admin) = (cluster.folder().to_owned(), cluster.admin().unwrap());
    put(&cluster, "bob", "key", "v").await;
    let before = admin.status().await.unwrap().topology;
    let mut topology = dmuss_input::Topology::parse(&before, "it").unwrap();
    topology.nodes.pop();
    topology.users[1].1.pop();
    topology.keep_versions = 2;
    fs::write(dir.join("t.toml"), topology.to_toml()).unwrap();
    cluster.stop_node("n6").await;

    let shown = run(&dir, "-i admin apply t.toml --dry-run")
        .await
        .exits(0)
        .says("node n6 is removed while it cannot be reached");
    assert_eq!(
        shown.out,
        "weaken keep_versions from 10 to 2\ntake n6 from user bob\nremove node n6\nwould rewrite 1 B (1 bytes)\n"
    );
    let (code, screen) = at_a_terminal(&dir, "-i admin apply t.toml", "Go on?", "n\n").await;
    assert!(
        code == 1 && screen.contains("weaken keep_versions"),
        "{screen}"
    );
    assert_eq!(admin.status().await.unwrap().topology, before);
    let (code, screen) = at_a_terminal(&dir, "-i admin apply t.toml", "Go on?", "yes\n").await;
    assert!(
        code == 0 && screen.contains("delete its folder") && !screen.contains("when they return"),
        "{screen}"
    );
}
