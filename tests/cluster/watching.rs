//! The nodes' `Watch`, and the library's `watch`.

use crate::hostile::{Lie, liar};
use crate::support::*;
use dmuss::{ErrorKind, user::Watch};
use dmuss_input::limits::MAX_USER_CALLS;
use dmuss_proto::v1::{ReadRequest, WatchRequest};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

/// Well within the time after which a watcher checks unprompted.
const PATIENCE: Duration = Duration::from_secs(40);

/// The names and versions that a watch gives next.
async fn next(watch: &mut Watch) -> String {
    let secrets = tokio::time::timeout(PATIENCE, watch.next())
        .await
        .expect("no change came");
    let words = secrets
        .unwrap()
        .into_iter()
        .map(|secret| format!("{} {}", secret.name, secret.version));
    Vec::from_iter(words).join(", ")
}

#[tokio::test]
async fn a_watch_wakes_for_its_own_prefix_and_for_nothing_else() {
    let cluster = start(SMALL).await;
    let (admin, alice) = (cluster.admin().unwrap(), cluster.user("alice").unwrap());
    let (mut own, mut all) = (alice.watch("db/").unwrap(), alice.watch("").unwrap());
    assert_eq!([next(&mut own).await, next(&mut all).await], ["", ""]);
    // It waits all along, so that whatever wakes it ends it.
    let waiting = tokio::spawn(async move { (next(&mut own).await, own) });
    put(&cluster, "bob", "db/key", "v").await;
    put(&cluster, "alice", "dbx", "v").await;
    assert_eq!(next(&mut all).await, "dbx 1");
    admin.refresh().await.unwrap();
    put(&cluster, "alice", "db/key", "v").await;
    let (first, mut own) = waiting.await.unwrap();
    assert_eq!(first, "db/key 1");

    put(&cluster, "alice", "db/key", "v").await;
    assert_eq!(next(&mut own).await, "db/key 2");
    admin.delete("alice", "db/key").await.unwrap();
    assert_eq!(next(&mut own).await, "");
    admin.undelete("alice", "db/key").await.unwrap();
    assert_eq!(next(&mut own).await, "db/key 2");
    admin.destroy("alice", "db/key").await.unwrap();
    assert_eq!(next(&mut own).await, "");
}

#[tokio::test]
async fn a_node_tells_only_the_users_concerned_and_watches_hold_up_no_read() {
    let cluster = start(SMALL).await;
    let mut node = channel(&cluster, "users/alice", "nodes/n3").node();
    let mut streams = Vec::new();
    for _ in 0..=MAX_USER_CALLS {
        let opened = tokio::time::timeout(PATIENCE, node.watch(WatchRequest {})).await;
        streams.push(opened.unwrap().unwrap().into_inner());
    }
    streams[0].message().await.unwrap();
    put(&cluster, "bob", "key", "v").await;
    let bobs = node
        .read(ReadRequest::default())
        .await
        .unwrap()
        .into_inner()
        .commit;
    put(&cluster, "alice", "key", "v").await;
    assert!(streams[0].message().await.unwrap().unwrap().commit > bobs);
}

#[tokio::test]
async fn a_watch_goes_on_without_the_master_through_an_outage_and_to_other_nodes() {
    let mut cluster = start(SMALL).await;
    put(&cluster, "alice", "key", "v").await;
    cluster.stop_master().await;
    let outage = Arc::new(Notify::new());
    let told = outage.clone();
    let mut watch = cluster
        .user("alice")
        .unwrap()
        .watch("")
        .unwrap()
        .on_outage(move |_| told.notify_one());
    assert_eq!(next(&mut watch).await, "key 1");

    for node in ["n1", "n2", "n3"] {
        cluster.stop_node(node).await;
    }
    let waiting = tokio::spawn(async move { (next(&mut watch).await, watch) });
    tokio::time::timeout(PATIENCE, outage.notified())
        .await
        .unwrap();
    for node in ["n2", "n3"] {
        cluster.start_node(node).await.unwrap();
    }
    cluster.start_master().await.unwrap();
    put(&cluster, "alice", "key", "v").await;
    let (answer, mut watch) = waiting.await.unwrap();
    assert_eq!(answer, "key 2");

    cluster.start_node("n1").await.unwrap();
    cluster.wait_healthy().await.unwrap();
    let moved = SMALL.replace(r#"["n1", "n2", "n3"]"#, r#"["n6", "n7", "n8"]"#);
    let moved = moved.replace("[users]", "n6 = ''\nn7 = ''\nn8 = ''\n[users]");
    cluster.apply(&moved, Default::default()).await.unwrap();
    for version in [3, 4] {
        put(&cluster, "alice", "key", "v").await;
        assert_eq!(next(&mut watch).await, format!("key {version}"));
    }

    run(cluster.folder(), "-i admin cert revoke users/alice")
        .await
        .exits(0);
    assert_eq!(
        kind(tokio::time::timeout(PATIENCE, watch.next()).await.unwrap()),
        ErrorKind::Denied
    );
}

#[tokio::test]
async fn a_watch_that_is_cancelled_all_the_time_still_ends_an_outage() {
    let mut cluster = start(SMALL).await;
    for node in ["n1", "n2"] {
        cluster.stop_node(node).await;
    }
    let mut watch = cluster.user("alice").unwrap().watch("").unwrap();
    let mut answers = async || {
        tokio::time::timeout(Duration::from_secs(1), watch.next())
            .await
            .is_ok()
    };
    for _ in 0..3 {
        assert!(!answers().await);
    }
    cluster.start_node("n1").await.unwrap();
    eventually("it answers", answers).await;
}

#[tokio::test]
async fn a_lying_node_neither_wakes_a_watch_nor_keeps_it_asleep() {
    let mut cluster = start(SMALL).await;
    cluster.stop_node("n1").await;
    for (version, lie) in [(1, Lie::Empty), (2, Lie::Garbage), (3, Lie::Boastful)] {
        let liar = liar(&cluster, "nodes/n1", lie);
        let mut watch = cluster.user("alice").unwrap().watch("").unwrap();
        next(&mut watch).await;
        let (answer, _) = tokio::join!(next(&mut watch), put(&cluster, "alice", "key", "v"));
        assert_eq!(answer, format!("key {version}"), "{lie:?}");
        liar.abort().await;
    }
}
