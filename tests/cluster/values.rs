//! Values and versions, through the libraries.

use crate::support::*;
use dmuss::{ErrorKind, PAPER_EXAMPLE, RESILIENT, admin::Batch};
use dmuss_proto::v1::{Change, WriteRequest};
use futures_util::future::join_all;
use std::io::Cursor;

#[tokio::test]
async fn every_value_comes_back_exactly_after_a_restart_and_without_the_master() {
    let awkward = [
        vec![],
        b"line\n\n".to_vec(),
        vec![0; 300],
        (0..=255).collect(),
    ];
    let sizes = [1, 255, 257, 4097, 65_536, 131_073, 524_288, 2_500_001];
    let values: Vec<_> = awkward
        .into_iter()
        .chain(sizes.map(|size| noise(size as u64, size)))
        .collect();
    for topology in [PAPER_EXAMPLE, RESILIENT] {
        let mut cluster = start(topology).await;
        let admin = cluster.admin().unwrap();
        let mut batch = Batch::new();
        for (i, value) in values.iter().enumerate() {
            batch = batch
                .put(USERS[i % 4], &format!("joint/{i}"), value)
                .unwrap();
            admin
                .put_stream(
                    USERS[i % 4],
                    &format!("single/{i}"),
                    None,
                    Cursor::new(value.clone()),
                )
                .await
                .unwrap();
        }
        admin.write(batch).await.unwrap();

        cluster.stop_master().await;
        for node in NODES {
            cluster.start_node(node).await.unwrap();
        }
        for (i, value) in values.iter().enumerate() {
            for way in ["joint", "single"] {
                assert!(
                    get(&cluster, USERS[i % 4], &format!("{way}/{i}"))
                        .await
                        .unwrap()
                        == *value,
                    "{way}/{i}"
                );
            }
        }
        assert_eq!(
            cluster.user("bob").unwrap().list("").await.unwrap().len(),
            6
        );
        assert_eq!(
            kind(get(&cluster, "bob", "joint/0").await),
            ErrorKind::NotFound
        );
        cluster.start_master().await.unwrap();
        assert_eq!(put(&cluster, "alice", "joint/0", "again").await, 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_of_64_mib_fills_each_node_to_the_bound() {
    let cluster = start(PAPER_EXAMPLE).await;
    let (unit, block) = (8 << 20, noise(1, 1 << 20));
    let add = |batch: Batch, (user, rate): (_, usize)| {
        batch.put(user, "data", block.repeat(8 * rate)).unwrap()
    };
    cluster
        .admin()
        .unwrap()
        .write(USERS.into_iter().zip([1, 2, 2, 3]).fold(Batch::new(), add))
        .await
        .unwrap();
    let fullest = fullest_bytes(&cluster);
    assert!(
        (unit..=unit + unit / 100 + (256 << 10)).contains(&fullest),
        "{fullest}"
    );
    assert!(get(&cluster, "dave", "data").await.unwrap() == block.repeat(24));
}

#[tokio::test]
async fn ten_versions_are_kept_and_a_warm_client_sees_each_change() {
    let cluster = start(RESILIENT).await;
    let (admin, alice) = (cluster.admin().unwrap(), cluster.user("alice").unwrap());
    for version in 1..=12 {
        assert_eq!(
            admin
                .put("alice", "key", format!("v{version}"))
                .await
                .unwrap()
                .version,
            version
        );
        assert_eq!(
            *alice.get("key").await.unwrap(),
            *format!("v{version}").as_bytes()
        );
    }
    for _ in 0..2 {
        let versions: Vec<_> = alice
            .history("key")
            .await
            .unwrap()
            .iter()
            .map(|info| info.version)
            .collect();
        assert_eq!(versions, Vec::from_iter(3..=12));
        assert_eq!(*alice.get_version("key", 3).await.unwrap(), *b"v3");
        assert_eq!(kind(alice.get_version("key", 2).await), ErrorKind::NotFound);
        admin.compact().await.unwrap();
    }

    admin.delete("alice", "key").await.unwrap();
    admin.compact().await.unwrap();
    assert_eq!(kind(alice.get("key").await), ErrorKind::NotFound);
    assert_eq!(kind(alice.get_version("key", 5).await), ErrorKind::NotFound);
    assert_eq!(alice.list("").await.unwrap(), []);
    assert!(
        alice
            .history("key")
            .await
            .unwrap()
            .iter()
            .all(|info| info.deleted)
    );
    assert_eq!(admin.undelete("alice", "key").await.unwrap().version, 12);
    assert_eq!(*alice.get("key").await.unwrap(), *b"v12");
    assert_eq!(
        kind(admin.delete("alice", "other").await),
        ErrorKind::NotFound
    );
}

#[tokio::test]
async fn the_number_of_versions_is_configurable() {
    let cluster = start(&format!("{RESILIENT}\n[store]\nkeep_versions = 2\n")).await;
    for value in ["a", "b", "c"] {
        put(&cluster, "bob", "key", value).await;
    }
    assert_eq!(
        cluster
            .user("bob")
            .unwrap()
            .history("key")
            .await
            .unwrap()
            .len(),
        2
    );
}

#[tokio::test]
async fn of_racing_check_and_sets_exactly_one_wins_and_a_loser_stores_nothing() {
    let cluster = start(RESILIENT).await;
    let admin = cluster.admin().unwrap();
    let attempt = |i: usize| {
        let batch = Batch::new()
            .put(USERS[i % 2], &format!("mark/{i}"), "x")
            .unwrap();
        admin.write(
            batch
                .put("alice", "lock", i.to_string())
                .unwrap()
                .if_version(0),
        )
    };
    let outcomes = join_all((0..16).map(attempt)).await;
    let winners: Vec<_> = (0..16).filter(|&i| outcomes[i].is_ok()).collect();
    assert_eq!(winners.len(), 1);
    assert!(
        outcomes
            .iter()
            .filter_map(|outcome| outcome.as_ref().err())
            .all(|error| error.kind() == ErrorKind::Conflict)
    );
    assert_eq!(
        get(&cluster, "alice", "lock").await.unwrap(),
        winners[0].to_string().as_bytes()
    );
    for i in 0..16 {
        assert_eq!(
            get(&cluster, USERS[i % 2], &format!("mark/{i}"))
                .await
                .is_ok(),
            i == winners[0]
        );
    }
}

#[tokio::test]
async fn a_repeated_request_is_stored_once_even_across_a_restart() {
    let mut cluster = start(RESILIENT).await;
    let change = Change {
        user: "alice".into(),
        name: "key".into(),
        value: "v".into(),
        ..Default::default()
    };
    let request = WriteRequest {
        request_id: vec![7; 16].into(),
        changes: vec![change],
    };
    for _ in 0..2 {
        let mut master = channel(&cluster, "admin", "master").admin();
        for _ in 0..2 {
            assert_eq!(
                master
                    .write(request.clone())
                    .await
                    .unwrap()
                    .into_inner()
                    .version,
                1
            );
        }
        cluster.start_master().await.unwrap();
        cluster.wait_healthy().await.unwrap();
    }
    assert_eq!(
        cluster
            .user("alice")
            .unwrap()
            .history("key")
            .await
            .unwrap()
            .len(),
        1
    );
}

#[tokio::test]
async fn names_are_composed_and_never_both_a_file_and_a_folder() {
    let cluster = start(PAPER_EXAMPLE).await;
    let (admin, alice) = (cluster.admin().unwrap(), cluster.user("alice").unwrap());
    put(&cluster, "alice", "cafe\u{301}/-a b", "1").await;
    assert_eq!(put(&cluster, "alice", "caf\u{e9}/-a b", "2").await, 2);
    assert_eq!(*alice.get("cafe\u{301}/-a b").await.unwrap(), *b"2");
    put(&cluster, "alice", "caf\u{e9}s", "3").await;
    assert_eq!(alice.list("cafe\u{301}/").await.unwrap().len(), 1);
    for name in [
        "caf\u{e9}",
        "caf\u{e9}/-a b/c",
        "../x",
        "/x",
        "a//b",
        "a\nb",
        "",
    ] {
        assert_eq!(
            kind(admin.put("alice", name, "x").await),
            ErrorKind::BadInput,
            "{name}"
        );
    }
    admin.delete("alice", "caf\u{e9}/-a b").await.unwrap();
    put(&cluster, "alice", "caf\u{e9}", "4").await;
    assert_eq!(
        kind(admin.undelete("alice", "caf\u{e9}/-a b").await),
        ErrorKind::BadInput
    );

    // The master checks names itself, whatever client it is given.
    let change = Change {
        user: "alice".into(),
        name: "../x".into(),
        ..Default::default()
    };
    let request = WriteRequest {
        request_id: vec![1; 16].into(),
        changes: vec![change],
    };
    let refusal = channel(&cluster, "admin", "master")
        .admin()
        .write(request)
        .await
        .unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::InvalidArgument);
}

#[tokio::test]
async fn thousands_of_secrets_are_found_through_a_paged_index() {
    let cluster = start(PAPER_EXAMPLE).await;
    let name = |i: usize| format!("app{}/key{i:04}", i % 3);
    let batch = (0..3000).fold(Batch::new(), |batch, i| {
        batch.put("dave", &name(i), name(i).repeat(i % 40)).unwrap()
    });
    cluster.admin().unwrap().write(batch).await.unwrap();
    let dave = cluster.user("dave").unwrap();
    for i in (0..3000).step_by(97) {
        assert_eq!(
            *dave.get(&name(i)).await.unwrap(),
            *name(i).repeat(i % 40).as_bytes()
        );
    }
    let (mut downloads, mut count) = (dave.download_all("app1").await.unwrap(), 0);
    while let Some(info) = downloads.next_secret() {
        let mut value = Vec::new();
        while let Some(chunk) = downloads.next_chunk().await.unwrap() {
            value.extend_from_slice(&chunk);
        }
        assert_eq!(
            value,
            info.name
                .repeat(info.name[8..].parse::<usize>().unwrap() % 40)
                .as_bytes()
        );
        count += 1;
    }
    assert_eq!(count, 1000);
}

#[tokio::test]
async fn a_batch_whose_file_changes_stores_nothing() {
    let cluster = start(PAPER_EXAMPLE).await;
    let path = cluster.folder().join("moving");
    std::fs::write(&path, noise(1, 2 << 20)).unwrap();
    let batch = Batch::new()
        .put("alice", "still", "x")
        .unwrap()
        .put_file("bob", "moving", &path)
        .unwrap();
    std::fs::write(&path, noise(2, 2 << 20)).unwrap();
    let error = cluster.admin().unwrap().write(batch).await.unwrap_err();
    assert!(error.to_string().contains("changed"), "{error}");
    assert_eq!(
        kind(get(&cluster, "alice", "still").await),
        ErrorKind::NotFound
    );
}
