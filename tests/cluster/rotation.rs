//! Replacing the master's signing key.

use crate::support::*;
use dmuss::{Cluster, ErrorKind};
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::signing::{Kind, Signer};
use dmuss_proto::node_data::slot;
use dmuss_proto::v1::{self, Stamp};
use std::fs;

/// What a thief of `signer` would show: an empty store for alice on n1 alone, at a stamp that nothing
/// will pass.
async fn forgery(cluster: &Cluster, signer: &Signer) -> (Commit, Roster) {
    let head = channel(cluster, "master", "nodes/n1")
        .node()
        .head(v1::HeadRequest::default())
        .await;
    let roster = head.unwrap().into_inner().roster.unwrap();
    let mut body: v1::Roster = prost::Message::decode(roster.body).unwrap();
    (body.down_nodes, body.users[0].nodes) = (0, vec!["n1".into()]);
    let stamp = Stamp {
        epoch: u64::MAX / 2,
        sequence: 1,
    };
    (
        Commit::sign(signer, stamp, stamp, Vec::new(), Vec::new(), None),
        Roster::sign(signer, stamp, body),
    )
}

#[tokio::test]
async fn after_a_rotation_users_read_on_and_the_old_key_signs_nothing_that_is_accepted() {
    let mut cluster = start(SMALL).await;
    let dir = &cluster.folder().to_owned();
    let (large, old) = (
        noise(1, 100_000),
        Signer::read("small", &dir.join("master")).unwrap(),
    );
    put(&cluster, "alice", "key", &large).await;
    let (admin, running) = (cluster.admin().unwrap(), cluster.user("alice").unwrap());
    running.get("key").await.unwrap();
    let old_shares = shares(&cluster, "n1");

    let writes = async {
        for round in 1..=3 {
            assert_eq!(
                admin
                    .put("bob", "key", round.to_string())
                    .await
                    .unwrap()
                    .version,
                round
            );
            assert!(*running.get("key").await.unwrap() == *large);
        }
    };
    let (outcome, ()) = tokio::join!(admin.rotate_key(), writes);
    assert!(outcome.unwrap().bytes >= 100_000);
    let new = Signer::read("small", &dir.join("master")).unwrap();
    assert_eq!(admin.status().await.unwrap().signing_keys, [new.key_hex()]);
    assert_ne!(new.key_hex(), old.key_hex());
    assert!(!old_shares.iter().any(|share| share.exists()));
    assert!(get(&cluster, "alice", "key").await.unwrap() == large);

    // A node takes no forged record, not even from the true master, nor after a restart.
    let (commit, roster) = forgery(&cluster, &old).await;
    cluster.stop_master().await;
    cluster.start_node("n2").await.unwrap();
    let request = v1::AnnounceRequest {
        commit: Some(commit.signed.clone()),
        roster: Some(roster.signed.clone()),
        ..Default::default()
    };
    let refusal = channel(&cluster, "master", "nodes/n2")
        .node()
        .announce(request)
        .await
        .unwrap_err();
    assert!(refusal.message().contains("rotate-key"), "{refusal}");

    // A user that has read since is not fooled by a node that serves one.
    cluster.stop_node("n1").await;
    fs::remove_dir_all(data(&cluster, "n1")).unwrap();
    fs::create_dir(data(&cluster, "n1")).unwrap();
    for (kind, signed) in [
        (Kind::Commit, &commit.signed),
        (Kind::Roster, &roster.signed),
    ] {
        fs::write(
            slot::path(&data(&cluster, "n1"), kind, 0),
            slot::frame(signed),
        )
        .unwrap();
    }
    cluster.start_node("n1").await.unwrap();
    assert!(*running.get("key").await.unwrap() == *large);
    assert!(get(&cluster, "alice", "key").await.unwrap() == large);

    // With no honest node to hear, it fails. One that has not read since is fooled, as the manual says.
    for node in ["n2", "n3"] {
        cluster.stop_node(node).await;
    }
    assert_eq!(
        kind(get(&cluster, "alice", "key").await),
        ErrorKind::TooFewNodes
    );
    fs::remove_file(dir.join("users/alice/grant")).unwrap();
    assert_eq!(
        kind(get(&cluster, "alice", "key").await),
        ErrorKind::NotFound
    );
    for node in ["n2", "n3"] {
        cluster.start_node(node).await.unwrap();
    }

    // A master that has lost its catalog is not fooled, and mends the node.
    fs::remove_dir_all(dir.join("master/data")).unwrap();
    cluster.start_master().await.unwrap();
    cluster.wait_healthy().await.unwrap();
    assert_eq!(get(&cluster, "bob", "key").await.unwrap(), b"3");
}

#[tokio::test]
async fn a_node_that_missed_the_rotation_catches_up_and_a_master_that_did_stays_out() {
    let mut cluster = start(SMALL).await;
    let (dir, standby) = (
        &cluster.folder().to_owned(),
        steal(&cluster, "master", "standby"),
    );
    put(&cluster, "alice", "key", "v").await;
    cluster.stop_node("n1").await;
    copy_tree(&dir.join("nodes"), &dir.join("before"));
    let rotated = run(dir, "-i admin rotate-key")
        .await
        .exits(0)
        .says("when they return: n1");
    assert!(
        fs::read_to_string(dir.join("users/bob/config.toml"))
            .unwrap()
            .contains(rotated.out.trim())
    );
    cluster.start_node("n1").await.unwrap();
    cluster.wait_healthy().await.unwrap();

    let standby = second_master(&standby).await;
    let behind = steal(&cluster, "admin", "behind");
    set_masters(&behind, &[standby.address().to_string()]);
    eventually("it says what it lacks", async || {
        let identity = dmuss_proto::identity::Identity::open(&behind, ROLES).unwrap();
        let address = standby.address().to_string();
        let channel = dmuss_proto::channel::Channel::new(
            &identity,
            dmuss_proto::certificate::Role::Master,
            "",
            &address,
            dmuss_input::limits::CALL_TIME,
        );
        let answer = channel.admin().status(v1::StatusRequest {}).await;
        answer
            .unwrap_err()
            .message()
            .contains("copy signing.pem from the master")
    })
    .await;
    put(&cluster, "alice", "key", "w").await;

    // `recover` follows the rotation from the first key, and reads an older copy with that key.
    let first = dmuss_proto::config::Config::read(&dir.join("nodes/n1"))
        .unwrap()
        .master_key;
    run(dir, "recover now nodes users/bob").await.exits(0);
    run(dir, &format!("recover then before --master-key {first}"))
        .await
        .exits(0);
    assert_eq!(
        [dir.join("now"), dir.join("then")].map(|out| fs::read(out.join("alice/key")).unwrap()),
        [b"w", b"v"]
    );

    run(dir, "cert renew master").await.exits(0);
    run(dir, "-i admin cert revoke --name master")
        .await
        .exits(0);

    // A backup from before it cannot come back, and is not overwritten either.
    for node in ["n1", "n2", "n3"] {
        cluster.stop_node(node).await;
        fs::remove_dir_all(data(&cluster, node)).unwrap();
    }
    for node in ["n1", "n2", "n3"] {
        copy_tree(
            &dir.join("before").join(node).join("data"),
            &data(&cluster, node),
        );
        cluster.start_node(node).await.unwrap();
    }
    cluster.start_master().await.unwrap();
    run(dir, "-i admin status")
        .await
        .says("from before the signing key was replaced");
    let refusal = channel(&cluster, "standby", "nodes/n1")
        .check_health()
        .await
        .unwrap_err();
    assert!(refusal.message().contains("revoked"), "{refusal}");
    run(
        dir,
        &format!("recover again nodes/n1 nodes/n2 nodes/n3 --master-key {first}"),
    )
    .await
    .exits(0);
    assert_eq!(fs::read(dir.join("again/alice/key")).unwrap(), b"v");
}

#[tokio::test]
async fn a_rotation_that_cannot_end_is_refused_and_one_that_was_cut_short_is_ended() {
    let mut cluster = start(SMALL).await;
    let (admin, home) = (cluster.admin().unwrap(), cluster.folder().join("master"));
    put(&cluster, "alice", "key", "v").await;
    let keys = async || admin.status().await.unwrap().signing_keys;
    let first = keys().await;
    for node in ["n1", "n2"] {
        cluster.stop_node(node).await;
    }
    assert_eq!(kind(admin.rotate_key().await), ErrorKind::TooFewNodes);
    assert_eq!(keys().await, first);
    for node in ["n1", "n2"] {
        cluster.start_node(node).await.unwrap();
    }

    // The master dies just after it has written its new key.
    cluster.stop_master().await;
    let second = Signer::read("small", &home).unwrap().replaced().unwrap();
    second.write(&home).unwrap();
    cluster.start_master().await.unwrap();
    assert!(admin.status().await.unwrap().warnings[0].contains("run `dmuss rotate-key` again"));
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
    admin.rotate_key().await.unwrap();
    assert_eq!(keys().await, [second.key_hex()]);
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
}

#[tokio::test]
async fn a_user_whose_first_nodes_are_gone_reads_on_with_the_new_key() {
    let mut cluster = start(&SMALL.replace("bob =", "#")).await;
    put(&cluster, "alice", "key", "v").await;
    let moved = "cluster = 'small'\n[nodes]\nm1 = ''\nm2 = ''\nm3 = ''\n[users]\nalice = ['m1', 'm2', 'm3']";
    cluster.apply(moved, Default::default()).await.unwrap();
    get(&cluster, "alice", "key").await.unwrap();
    for node in ["n1", "n2", "n3"] {
        cluster.stop_node(node).await;
    }
    run(cluster.folder(), "-i admin rotate-key").await.exits(0);
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
}

#[tokio::test]
async fn one_node_that_was_told_of_a_false_successor_does_not_stop_the_master() {
    let mut cluster = start(SMALL).await;
    let thief = Signer::read("small", &cluster.folder().join("master"))
        .unwrap()
        .replaced()
        .unwrap();
    let claim = dmuss_proto::format::claim::Claim::sign(&thief, u64::MAX / 2);
    let request = v1::InventoryRequest {
        epoch: claim.epoch,
        claim: Some(claim.signed),
        ..Default::default()
    };
    channel(&cluster, "master", "nodes/n1")
        .node()
        .inventory(request)
        .await
        .unwrap();
    cluster.start_master().await.unwrap();
    put(&cluster, "alice", "key", "v").await;
    cluster.admin().unwrap().rotate_key().await.unwrap();
    wipe(&mut cluster, "n1").await;
    cluster.wait_healthy().await.unwrap();
}
