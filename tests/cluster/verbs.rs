//! An admin's verbs on stored secrets. `pinned` has what they print.

use crate::process::at_a_terminal;
use crate::support::*;
use dmuss::{Cluster, ErrorKind, admin::Batch};
use dmuss_proto::v1;

async fn stock(cluster: &Cluster, names: &[&str]) {
    let add = |batch: Batch, name: &&str| batch.put("alice", name, name).unwrap();
    cluster
        .admin()
        .unwrap()
        .write(names.iter().fold(Batch::new(), add))
        .await
        .unwrap();
}

/// What a user reads, as `NAME=value`.
async fn holdings(cluster: &Cluster, user: &str) -> String {
    let (client, mut all) = (cluster.user(user).unwrap(), Vec::new());
    for secret in client.list("").await.unwrap() {
        let value = client.get(&secret.name).await.unwrap();
        all.push(format!(
            "{}={}",
            secret.name,
            String::from_utf8_lossy(&value)
        ));
    }
    all.join(" ")
}

#[tokio::test]
async fn values_are_copied_moved_and_rolled_back_byte_for_byte() {
    let cluster = start(&format!("{SMALL}[policy]\nprivacy = 'pairwise'\n")).await;
    let admin = cluster.admin().unwrap();
    // In several placements, stored in another order than their names have.
    let values = [
        ("app/z", noise(1, 1_200_000)),
        ("app/empty", vec![]),
        ("app/db/pw", noise(2, 20)),
        ("app/a", noise(3, 5000)),
    ];
    for pair in values.chunks(2) {
        admin
            .write(pair.iter().fold(Batch::new(), |batch, (name, value)| {
                batch.put("alice", name, value).unwrap()
            }))
            .await
            .unwrap();
    }
    stock(&cluster, &["app/gone", "apple"]).await;
    admin.delete("alice", "app/gone").await.unwrap();
    assert_eq!(
        admin
            .copy(("alice", "app"), ("alice", "app/copy"))
            .await
            .unwrap()
            .count,
        4
    );
    assert_eq!(
        admin
            .rename(("alice", "app/copy/"), ("bob", "new"))
            .await
            .unwrap()
            .count,
        4
    );
    for (name, value) in &values {
        assert!(
            get(&cluster, "alice", name).await.unwrap() == *value,
            "{name}"
        );
        assert!(
            get(&cluster, "bob", &name.replace("app", "new"))
                .await
                .unwrap()
                == *value,
            "{name}"
        );
    }
    assert_eq!(
        cluster
            .user("alice")
            .unwrap()
            .list("app")
            .await
            .unwrap()
            .len(),
        4
    );
    assert_eq!(admin.list("bob", "").await.unwrap().len(), 4);

    put(&cluster, "alice", "app/z", "a mistake").await;
    admin.delete("alice", "app/z").await.unwrap();
    assert_eq!(
        admin.rollback("alice", "app/z", 1).await.unwrap().version,
        3
    );
    assert!(get(&cluster, "alice", "app/z").await.unwrap() == values[0].1);
    let sizes = admin
        .history("alice", "app/z")
        .await
        .unwrap()
        .into_iter()
        .map(|secret| secret.size);
    assert_eq!(Vec::from_iter(sizes), [1_200_000, 9, 1_200_000]);

    // One name of these would be both a file and a folder, so none of them moves.
    put(&cluster, "bob", "app/db", "in the way").await;
    assert_eq!(
        kind(admin.rename(("alice", "app"), ("bob", "")).await),
        ErrorKind::BadInput
    );
    assert_eq!(
        admin
            .list("", "app/a")
            .await
            .unwrap()
            .iter()
            .filter(|secret| !secret.deleted)
            .count(),
        1
    );
    assert!(admin.audit().await.unwrap().exposures.is_empty());
    let log = std::fs::read_to_string(cluster.folder().join("master/audit.jsonl")).unwrap();
    // This line is written whether or not the caller stays.
    let words = [
        "started",
        "mv from alice/app/copy to bob/new",
        "rm alice/app/copy/z",
        "put bob/new/z",
    ];
    assert!(
        log.lines()
            .any(|line| words.iter().all(|word| line.contains(word)))
    );
}

#[tokio::test]
async fn a_move_loses_no_write_that_races_it_and_is_done_once_if_repeated() {
    let cluster = start(SMALL).await;
    let admin = cluster.admin().unwrap();
    for round in 0..4 {
        let (from, to) = (format!("from{round}"), format!("to{round}"));
        put(&cluster, "alice", &from, noise(1, 600_000)).await;
        let (moved, stored, refreshed) = tokio::join!(
            admin.rename(("alice", &from), ("bob", &to)),
            admin.put("alice", &from, "newer"),
            admin.refresh()
        );
        moved.and(stored).and(refreshed).unwrap();
        let (left, arrived) = (
            get(&cluster, "alice", &from).await.ok(),
            get(&cluster, "bob", &to).await.unwrap(),
        );
        assert!(
            left.as_deref() == Some(b"newer") && arrived == noise(1, 600_000)
                || left.is_none() && arrived == b"newer",
            "{round}"
        );
    }

    stock(&cluster, &["app/a", "app/b"]).await;
    let request = v1::CopyRequest {
        request_id: vec![7; 16].into(),
        from_user: "alice".into(),
        from: "app".into(),
        to_user: "bob".into(),
        delete: true,
        ..Default::default()
    };
    let mut master = channel(&cluster, "admin", "master").admin();
    for _ in 0..2 {
        assert_eq!(
            master
                .copy(request.clone())
                .await
                .unwrap()
                .into_inner()
                .count,
            2
        );
    }
    assert_eq!(admin.history("bob", "app/a").await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_prefix_is_removed_or_destroyed_whole_and_only_with_consent() {
    let cluster = start(SMALL).await;
    let (dir, admin) = (cluster.folder(), cluster.admin().unwrap());
    stock(&cluster, &["app/a", "app/db/pw", "app-x", "apple"]).await;
    put(&cluster, "bob", "app/a", "his").await;
    let (all, rest) = (
        "app-x=app-x app/a=app/a app/db/pw=app/db/pw apple=apple",
        "app-x=app-x apple=apple",
    );
    for (verb, question) in [
        ("rm", "Delete 2 secrets under alice/app?"),
        ("destroy", "Destroy for good 2 secrets"),
    ] {
        assert_eq!(
            at_a_terminal(
                dir,
                &format!("-i admin {verb} -r alice/app"),
                question,
                "\n"
            )
            .await
            .0,
            1
        );
    }
    run(dir, "-i admin destroy -r alice/app")
        .await
        .exits(2)
        .says("--yes");
    run(dir, "-i admin destroy -r alice/ --yes").await.exits(2);
    assert_eq!(
        kind(admin.destroy_prefix("alice", "", None).await),
        ErrorKind::BadInput
    );
    assert_eq!(
        kind(admin.destroy_prefix("alice", "app", Some(1)).await),
        ErrorKind::Conflict
    );
    assert_eq!(holdings(&cluster, "alice").await, all);

    assert_eq!(
        at_a_terminal(dir, "-i admin rm -r alice/app/", "[y/N]", "y\n")
            .await
            .0,
        0
    );
    assert_eq!(holdings(&cluster, "alice").await, rest);
    assert_eq!(
        admin
            .undelete_prefix("alice", "app", Some(2))
            .await
            .unwrap()
            .count,
        2
    );
    assert_eq!(holdings(&cluster, "alice").await, all);

    admin.delete("alice", "app/a").await.unwrap();
    let before = shares(&cluster, "n1");
    run(dir, "-i admin destroy -r alice/app --yes")
        .await
        .exits(0)
        .says("destroyed 2 secrets");
    let log = std::fs::read_to_string(dir.join("master/audit.jsonl")).unwrap();
    let words = ["started", "DestroyPrefix", "alice/app/db/pw"];
    assert!(
        log.lines()
            .any(|line| words.iter().all(|word| line.contains(word)))
    );
    assert!(
        shares(&cluster, "n1")
            .iter()
            .all(|share| !before.contains(share))
    );
    assert_eq!(
        kind(admin.undelete("alice", "app/a").await),
        ErrorKind::NotFound
    );
    assert_eq!(
        [
            holdings(&cluster, "alice").await,
            holdings(&cluster, "bob").await
        ],
        [rest, "app/a=his"]
    );
    assert_eq!(put(&cluster, "alice", "app/a", "anew").await, 1);
}
