//! How often a client that has read before must go to its nodes.

use crate::support::*;
use dmuss::{Cluster, RESILIENT};
use std::fs;

/// The most calls that one node has logged for alice. Each is a round trip.
async fn most_calls(cluster: &mut Cluster) -> usize {
    let mut most = 0;
    for node in NODES {
        // Which writes its log out.
        cluster.stop_node(node).await;
        let log = cluster
            .folder()
            .join("nodes")
            .join(node)
            .join("audit.jsonl");
        let log = fs::read_to_string(log).unwrap();
        most = most.max(
            log.lines()
                .filter(|line| line.contains("user/alice"))
                .count(),
        );
    }
    most
}

#[tokio::test]
async fn news_come_with_the_first_read_of_a_warm_client() {
    // The first `get` takes two calls: for the commit, and for the index with its value.
    for (changed, value, calls) in [("alice", "new", 2 + 2), ("bob", "old", 2 + 1)] {
        let mut cluster = start(RESILIENT).await;
        put(&cluster, "alice", "key", "old").await;
        let alice = cluster.user("alice").unwrap();
        assert_eq!(*alice.get("key").await.unwrap(), *b"old");
        put(&cluster, changed, "key", "new").await;
        cluster.wait_healthy().await.unwrap();
        assert_eq!(*alice.get("key").await.unwrap(), *value.as_bytes());
        assert_eq!(
            most_calls(&mut cluster).await,
            calls,
            "after a put for {changed}"
        );
    }
}

#[tokio::test]
async fn news_of_other_nodes_are_not_confirmed_by_those_that_were_asked_before() {
    let mut cluster = start(SMALL).await;
    put(&cluster, "alice", "key", "value").await;
    let alice = cluster.user("alice").unwrap();
    alice.get("key").await.unwrap();
    let mut wider = dmuss_input::Topology::parse(SMALL, "it").unwrap();
    wider.nodes.push(("extra".into(), "127.0.0.1:1".into()));
    wider.users[0].1.push("extra".into());
    cluster
        .apply(&wider.to_toml(), Default::default())
        .await
        .unwrap();
    alice.get("key").await.unwrap();
    cluster.stop_node("extra").await;
    let log = fs::read_to_string(cluster.folder().join("nodes/extra/audit.jsonl")).unwrap();
    assert!(log.lines().any(|line| line.contains("user/alice")), "{log}");
}
