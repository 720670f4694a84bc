//! Changes of topology that cannot finish: refusing them, getting past them, and aborting them.

use crate::support::*;
use dmuss::admin::{ApplyOptions, Batch, RepairOptions};
use dmuss::{Cluster, Error, ErrorKind};
use dmuss_proto::timing::Timing;
use std::{collections::BTreeSet, fs, time::Duration};

const APART: &str = "alice: n1 n2 n3 n4, bob: n5 n6 n7 n8, carol: c1 c2 c3 c4";

/// From access sets as in [`APART`].
fn topology(sketch: &str) -> String {
    let (mut nodes, mut users) = (BTreeSet::new(), String::new());
    for (user, set) in sketch.split(',').map(|set| set.split_once(':').unwrap()) {
        let set: Vec<_> = set.split_whitespace().collect();
        users += &format!("{user} = {set:?}\n");
        nodes.extend(set);
    }
    let nodes: String = nodes.iter().map(|node| format!("{node} = ''\n")).collect();
    format!("cluster = 'c'\n[nodes]\n{nodes}[users]\n{users}")
}

/// Each user's name is its secret.
async fn filled(sketch: &str) -> Cluster {
    // No scrub finds a test's damage before the change does.
    let timing = Timing {
        scrub: Duration::from_secs(3600),
        ..Timing::default()
    };
    let cluster = Cluster::start_with(&topology(sketch), timing)
        .await
        .unwrap();
    let add = |batch: Batch, user| batch.put(user, "name", user).unwrap();
    let batch = USERS[..3].iter().copied().fold(Batch::new(), add);
    cluster.admin().unwrap().write(batch).await.unwrap();
    cluster
}

async fn assert_reads(cluster: &Cluster, users: &[&str]) {
    for user in users {
        assert_eq!(get(cluster, user, "name").await.unwrap(), user.as_bytes());
    }
}

fn destroying() -> ApplyOptions {
    let mut options = ApplyOptions::default();
    options.destroy_secrets = true;
    options
}

fn dry_run() -> ApplyOptions {
    let mut options = destroying();
    options.dry_run = true;
    options
}

#[track_caller]
fn assert_says(error: &Error, kind: ErrorKind, words: &[&str]) {
    let text = error.to_string();
    assert!(
        error.kind() == kind && words.iter().all(|word| text.contains(word)),
        "{error:?}"
    );
}

async fn held_up_on_the_way_to(target: &str) -> Cluster {
    let mut cluster = filled(APART).await;
    hold_up(&mut cluster, target).await;
    cluster
}

/// Damages alice's secret, which nobody knows until the change has begun and reads it.
async fn hold_up(cluster: &mut Cluster, target: &str) {
    ["n1", "n2"].iter().for_each(|node| corrupt(cluster, node));
    let error = cluster
        .apply(&topology(target), destroying())
        .await
        .unwrap_err();
    assert_says(
        &error,
        ErrorKind::TooFewNodes,
        &["held up", "dmuss repair", "--abort"],
    );
}

async fn until_status_says(cluster: &Cluster, words: &str) {
    eventually(words, async || {
        let status = run(cluster.folder(), "-i admin status").await;
        status.out.contains("the topology change is held up") && status.out.contains(words)
    })
    .await;
}

async fn drop_lost(cluster: &Cluster) -> Vec<String> {
    let mut options = RepairOptions::default();
    options.drop_lost = true;
    cluster.admin().unwrap().repair(options).await.unwrap().lost
}

/// No change is under way, these sets are in force, and nothing is exposed.
async fn assert_settled(cluster: &Cluster, sketch: &str) {
    let admin = cluster.admin().unwrap();
    let status = admin.status().await.unwrap();
    let users = |text: &str| dmuss_input::Topology::parse(text, "").unwrap().users;
    assert_eq!(
        (status.applying, users(&status.topology)),
        (false, users(&topology(sketch)))
    );
    assert_eq!(admin.audit().await.unwrap().exposures.len(), 0);
}

#[tokio::test]
async fn a_change_that_cannot_finish_does_not_begin() {
    let old = "alice: n1 n2 n3 n4, bob: n1 n5 n6 n7, carol: c1 c2 c3 c4";
    let mut cluster = start(&topology(old)).await;
    for user in &USERS[..3] {
        put(&cluster, user, "name", user).await;
    }
    cluster.stop_node("n1").await;
    cluster.stop_node("n2").await;
    let replaced = "alice: m1 m2 n3 n4, bob: m1 n5 n6 n7";
    for options in [dry_run(), destroying()] {
        let error = cluster
            .apply(&topology(replaced), options)
            .await
            .unwrap_err();
        let words = [
            "nothing has changed",
            "secrets of alice must",
            "--drop-lost",
            "n2",
        ];
        assert_says(&error, ErrorKind::TooFewNodes, &words);
    }
    assert_settled(&cluster, old).await;

    // Her outage does not keep anyone else from being removed.
    let without_carol = "alice: n1 n2 n3 n4, bob: n1 n5 n6 n7";
    let outcome = cluster.apply(&topology(without_carol), destroying()).await;
    assert_eq!(outcome.unwrap().owing_nodes, ["n1", "n2"]);
    assert_eq!(
        kind(get(&cluster, "carol", "name").await),
        ErrorKind::Denied
    );
    assert_reads(&cluster, &["bob"]).await;

    wipe(&mut cluster, "n1").await;
    wipe(&mut cluster, "n2").await;
    assert_eq!(drop_lost(&cluster).await, ["alice/name"]);
    cluster
        .apply(&topology(replaced), destroying())
        .await
        .unwrap();
    assert_settled(&cluster, replaced).await;
    assert_reads(&cluster, &["bob"]).await;
}

#[tokio::test]
async fn a_user_that_cannot_be_read_can_be_removed() {
    let mut cluster = filled(APART).await;
    cluster.stop_node("n1").await;
    cluster.stop_node("n2").await;
    let target = "bob: n5 n6 n7 n8, carol: c1 c2 c3 c4";
    cluster
        .apply(&topology(target), destroying())
        .await
        .unwrap();
    assert!(shares(&cluster, "n3").is_empty());
    assert_settled(&cluster, target).await;
    assert_reads(&cluster, &["bob", "carol"]).await;
}

#[tokio::test]
async fn a_rewrite_without_a_node_says_what_that_costs() {
    // With three nodes alice has none to spare, and with four she has.
    for (sets, is_thin) in [
        (APART.to_owned(), false),
        (APART.replacen("n2", "", 1), true),
    ] {
        let mut cluster = filled(&sets).await;
        cluster.stop_node("n1").await;
        let target = topology(&sets.replace("n4", "m4"));
        let notes = cluster
            .apply(&target, dry_run())
            .await
            .unwrap()
            .notes
            .concat();
        assert!(notes.contains("no share on n1"), "{notes}");
        let notes = cluster
            .apply(&target, destroying())
            .await
            .unwrap()
            .notes
            .concat();
        assert_eq!(
            notes.contains("survives fewer lost disks"),
            is_thin,
            "{notes}"
        );
    }
}

#[tokio::test]
async fn a_bystander_is_moved_while_a_swap_is_held_up_and_an_abort_undoes_both() {
    let cluster =
        held_up_on_the_way_to("alice: c1 c2 c3 c4, bob: m1 m2 m3 m4, carol: n1 n2 n3 n4").await;
    assert_reads(&cluster, &["bob"]).await;
    until_status_says(&cluster, "--abort").await;
    // What is left of alice's secret is still there.
    let mut as_carol = channel(&cluster, "users/carol", "nodes/n3").node();
    let refusal = as_carol.read(dmuss_proto::v1::ReadRequest::default()).await;
    assert_eq!(refusal.unwrap_err().code(), tonic::Code::PermissionDenied);
    put(&cluster, "carol", "later", "v").await;

    cluster.admin().unwrap().abort_apply().await.unwrap();
    assert_settled(&cluster, APART).await;
    assert_reads(&cluster, &["bob", "carol"]).await;
    assert_eq!(get(&cluster, "carol", "later").await.unwrap(), b"v");
    assert!(shares(&cluster, "m1").is_empty());
    assert_eq!(
        shares(&cluster, "n3").len(),
        1,
        "carol's data has left alice's nodes"
    );
}

#[tokio::test]
async fn a_user_reads_on_while_one_of_its_new_nodes_is_dead() {
    let swapped = "alice: c1 c2 c3 c4, bob: n5 n6 n7 n8, carol: n1 n2 n3 n4";
    let mut cluster = filled(APART).await;
    let sound = ["n1", "n2"].map(|node| shares(&cluster, node).remove(0));
    let sound = sound.map(|share| (fs::read(&share).unwrap(), share));
    hold_up(&mut cluster, swapped).await;
    cluster.stop_node("n4").await;
    for (bytes, share) in sound {
        fs::write(share, bytes).unwrap();
    }
    eventually("alice's secret moves", async || {
        get(&cluster, "alice", "name").await.is_ok()
    })
    .await;
    until_status_says(&cluster, "must first erase").await;
    assert_reads(&cluster, &["carol"]).await;

    wipe(&mut cluster, "n4").await;
    cluster.wait_healthy().await.unwrap();
    assert_settled(&cluster, swapped).await;
    assert_reads(&cluster, &USERS[..3]).await;
}

#[tokio::test]
async fn an_abort_before_any_grant_brings_back_no_removed_user() {
    let mut cluster =
        held_up_on_the_way_to("alice: n1 n2 n3 n4, bob: n5 n6 n7 n8, eve: n3 n4 m1 m2 m3").await;
    assert_eq!(kind(get(&cluster, "eve", "name").await), ErrorKind::Denied);
    let third = cluster
        .apply(&topology("bob: n5 n6 n7 n8"), dry_run())
        .await;
    assert_says(&third.unwrap_err(), ErrorKind::BadInput, &["--abort"]);
    cluster.admin().unwrap().abort_apply().await.unwrap();
    assert_settled(&cluster, "alice: n1 n2 n3 n4, bob: n5 n6 n7 n8").await;
    assert!(shares(&cluster, "c1").is_empty());
    for user in ["carol", "eve"] {
        assert_eq!(kind(get(&cluster, user, "name").await), ErrorKind::Denied);
    }
    assert_reads(&cluster, &["bob"]).await;
}

#[tokio::test]
async fn an_abort_destroys_no_secret_of_a_new_user() {
    let target = "alice: n1 n2 n3 m5, bob: m1 m2 m3 m4, carol: c1 c2 c3 c4, eve: e1 e2 e3";
    let mut cluster = held_up_on_the_way_to(target).await;
    put(&cluster, "eve", "name", "eve").await;
    put(&cluster, "bob", "later", "v").await;
    cluster.start_master().await.unwrap();
    let dir = cluster.folder();
    run(dir, "-i admin apply --abort")
        .await
        .exits(2)
        .says("cannot go back")
        .says("eve")
        .says("--destroy-secrets");
    assert_reads(&cluster, &["bob", "carol", "eve"]).await;

    run(dir, "-i admin destroy eve/name").await.exits(0);
    run(dir, "-i admin apply --abort").await.exits(0);
    assert_settled(&cluster, APART).await;
    assert_reads(&cluster, &["bob", "carol"]).await;
    assert_eq!(get(&cluster, "bob", "later").await.unwrap(), b"v");
    run(dir, "-i admin apply --abort")
        .await
        .exits(0)
        .says("no change is under way");
    run(dir, "-i admin apply --abort t.toml").await.exits(2);
    run(dir, "-i admin apply").await.exits(2);
}

#[tokio::test]
async fn the_earlier_topology_turns_a_change_round_and_adds_its_users_anew() {
    let mut cluster = filled(APART).await;
    let old = format!("{APART}, dave: d1 d2 d3");
    cluster.apply(&topology(&old), destroying()).await.unwrap();
    hold_up(
        &mut cluster,
        &format!("{}, eve: e1 e2 e3", APART.replace("n4", "m4")),
    )
    .await;
    put(&cluster, "eve", "name", "eve").await;

    cluster.apply(&topology(&old), destroying()).await.unwrap();
    assert_settled(&cluster, &old).await;
    assert!(shares(&cluster, "e1").is_empty());
    put(&cluster, "dave", "name", "anew").await;
    assert_eq!(get(&cluster, "dave", "name").await.unwrap(), b"anew");
}

#[tokio::test]
async fn an_audit_that_could_not_check_everything_has_not_passed() {
    let mut cluster = start(&topology("bob: n1 n2 n3")).await;
    put(&cluster, "bob", "name", "bob").await;
    let dir = &cluster.folder().to_owned();
    run(dir, "-i admin audit").await.exits(0);
    cluster.stop_node("n1").await;
    run(dir, "-i admin audit")
        .await
        .exits(4)
        .says("not checked: node n1");
    cluster.stop_master().await;
    for node in ["n1", "n2", "n3"] {
        cluster.stop_node(node).await;
        shares(&cluster, node)
            .iter()
            .for_each(|share| fs::remove_file(share).unwrap());
        cluster.start_node(node).await.unwrap();
    }
    cluster.start_master().await.unwrap();
    run(dir, "-i admin audit --json")
        .await
        .exits(4)
        .says("no node that answers has it");
}
