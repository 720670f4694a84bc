//! What the master's audit log says of changes.

use crate::support::*;
use dmuss::{Cluster, PAPER_EXAMPLE, admin::Batch};
use dmuss_input::limits::MAX_AUDITED_NAMES;
use serde_json::Value;
use std::fs;

/// The targets of all lines with this action and outcome, once there are at least `count`.
async fn logged(cluster: &Cluster, action: &str, outcome: &str, count: usize) -> Vec<Value> {
    let mut targets = Vec::new();
    eventually("the call is logged", async || {
        let text = fs::read_to_string(cluster.folder().join("master/audit.jsonl")).unwrap();
        let lines = text
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap());
        targets = lines
            .filter(|line| line["action"] == action && line["outcome"] == outcome)
            .flat_map(|line| line["targets"].as_array().cloned().unwrap_or_default())
            .collect();
        targets.len() >= count
    })
    .await;
    targets
}

#[tokio::test]
async fn every_name_of_a_large_batch_is_logged() {
    let cluster = start(PAPER_EXAMPLE).await;
    // The first is one message, and the second is streamed.
    for (action, size) in [("Write", 1), ("Upload", 500)] {
        let names = (0..MAX_AUDITED_NAMES + 2).map(|i| format!("{action}/{i:04}"));
        let add = |batch: Batch, name: String| batch.put("alice", &name, vec![0; size]).unwrap();
        let batch = names.clone().fold(Batch::new(), add);
        cluster.admin().unwrap().write(batch).await.unwrap();
        let expected: Vec<_> = names.map(|name| format!("put alice/{name}")).collect();
        assert!(logged(&cluster, action, "ok", MAX_AUDITED_NAMES + 1).await == expected);
    }
}

#[tokio::test]
async fn an_apply_is_logged_with_its_difference_when_it_starts_and_when_it_ends() {
    let with_store = |versions| format!("{PAPER_EXAMPLE}\n[store]\nkeep_versions = {versions}\n");
    let mut cluster = start(&with_store(5)).await;
    let target = with_store(2) + "[writers]\nci = ['alice']\n";
    cluster.apply(&target, Default::default()).await.unwrap();
    for outcome in ["started", "ok"] {
        assert_eq!(
            logged(&cluster, "Apply", outcome, 1).await,
            [
                "weaken keep_versions from 5 to 2",
                "add writer ci for alice"
            ]
        );
    }
}
