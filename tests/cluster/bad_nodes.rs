//! Reading and writing while nodes are stopped, hung, corrupt or out of date.

use crate::support::*;
use dmuss::{Cluster, ErrorKind, PAPER_EXAMPLE, RESILIENT};
use dmuss_daemon::bind;
use dmuss_proto::format::share::{Run, ShareWriter};
use dmuss_proto::{format::signing::Signer, timing::Timing};
use std::{fs, net::TcpListener, time::Duration};

const ALICE: [&str; 4] = ["n1", "n6", "n7", "n8"];

/// Takes connections and never answers, for as long as the listener lives.
async fn hang(cluster: &mut Cluster, node: &str) -> TcpListener {
    cluster.stop_node(node).await;
    bind(&address(cluster, &format!("nodes/{node}"))).unwrap()
}

async fn assert_reads_around(cluster: &Cluster, node: &str) {
    let (alice, named) = watched(cluster, "alice");
    assert!(*alice.get("data").await.unwrap() == joint_value(0, 300_000));
    assert!(
        named.lock().unwrap().iter().any(|name| name == node),
        "{node} is not among {named:?}"
    );
}

#[tokio::test]
async fn any_one_node_may_be_stopped_hung_or_corrupt_and_is_named() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, 300_000).await;
    cluster.stop_master().await;
    for node in ALICE {
        cluster.stop_node(node).await;
        assert_reads_around(&cluster, node).await;
        let hung = hang(&mut cluster, node).await;
        assert_reads_around(&cluster, node).await;
        drop(hung);

        let path = shares(&cluster, node).remove(0);
        let good = fs::read(&path).unwrap();
        corrupt(&cluster, node);
        cluster.start_node(node).await.unwrap();
        assert_reads_around(&cluster, node).await;
        fs::write(path, good).unwrap();
    }
}

#[tokio::test]
async fn a_corrupt_node_is_named_also_by_a_read_that_meets_a_newer_commit() {
    let cluster = start(RESILIENT).await;
    put(&cluster, "alice", "key", "old").await;
    let (alice, named) = watched(&cluster, "alice");
    alice.get("key").await.unwrap();
    corrupt(&cluster, "n1");
    put(&cluster, "alice", "key", "new").await;
    named.lock().unwrap().clear();
    assert_eq!(*alice.get("key").await.unwrap(), *b"new");
    assert!(named.lock().unwrap().contains(&"n1".into()));
}

#[tokio::test]
async fn a_share_that_was_sealed_for_another_layout_is_not_decoded() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, 300_000).await;
    let name = cluster.admin().unwrap().status().await.unwrap().cluster;
    cluster.stop_master().await;
    let signer = Signer::read(&name, &cluster.folder().join("master")).unwrap();
    let path = shares(&cluster, "n1").remove(0);
    let (layout, data) = open_share(&path);
    let (mut writer, mut file) = (ShareWriter::new(layout.hash), Vec::new());
    writer.push(
        Run::new(layout.hash, 0, noise(9, data.len()).into()),
        &mut file,
    );
    let other = noise(10, layout.encoded.len());
    file.push(writer.finish(&signer, layout.id, "n1", &other).unwrap());
    fs::write(path, file.concat()).unwrap();
    assert_reads_around(&cluster, "n1").await;

    // With one more node gone, the read has no way around it.
    cluster.stop_node("n6").await;
    let refusal = get(&cluster, "alice", "data").await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::TooFewNodes, "{refusal}");
}

#[tokio::test]
async fn a_node_from_an_old_copy_hides_no_write_and_revives_no_secret() {
    let mut cluster = start(RESILIENT).await;
    put(&cluster, "alice", "changed", "old").await;
    put(&cluster, "alice", "deleted", "old").await;
    let copies = tempfile::tempdir().unwrap();
    let save = |cluster: &Cluster, age: &str| {
        ALICE.map(|node| copy_tree(&data(cluster, node), &copies.path().join(age).join(node)))
    };
    save(&cluster, "old");
    let warm = [(); 4].map(|()| cluster.user("alice").unwrap());
    for client in &warm {
        client.get("changed").await.unwrap();
    }
    put(&cluster, "alice", "changed", "new").await;
    cluster
        .admin()
        .unwrap()
        .delete("alice", "deleted")
        .await
        .unwrap();
    cluster.stop_master().await;
    save(&cluster, "new");

    for (node, warm) in ALICE.into_iter().zip(warm) {
        for age in ["old", "new"] {
            cluster.stop_node(node).await;
            fs::remove_dir_all(data(&cluster, node)).unwrap();
            copy_tree(&copies.path().join(age).join(node), &data(&cluster, node));
            cluster.start_node(node).await.unwrap();
            for client in [&warm, &cluster.user("alice").unwrap()] {
                assert_eq!(*client.get("changed").await.unwrap(), *b"new");
                assert_eq!(kind(client.get("deleted").await), ErrorKind::NotFound);
            }
        }
    }
}

#[tokio::test]
async fn a_download_goes_on_when_a_node_stops_or_its_data_is_rewritten() {
    let mut cluster = start(RESILIENT).await;
    let value = noise(1, 1 << 20).repeat(16);
    put(&cluster, "alice", "big", &value).await;
    let (alice, named) = watched(&cluster, "alice");
    let (mut download, mut read) = (alice.download("big", None).await.unwrap(), Vec::new());
    for step in 0.. {
        let Some(chunk) = download.next_chunk().await.unwrap() else {
            break;
        };
        read.extend_from_slice(&chunk);
        match step {
            0 => drop(cluster.admin().unwrap().refresh().await.unwrap()),
            7 => cluster.stop_node("n6").await,
            _ => {}
        }
    }
    assert!(read == value);
    assert!(named.lock().unwrap().contains(&"n6".into()), "{named:?}");
}

#[tokio::test]
async fn past_the_tolerance_a_read_fails_and_names_the_nodes() {
    let mut cluster = start(RESILIENT).await;
    put(&cluster, "alice", "key", "v").await;
    cluster.stop_master().await;
    corrupt(&cluster, "n1");
    cluster.stop_node("n7").await;
    fs::write(cluster.folder().join("kept"), "before").unwrap();
    let failed = run(cluster.folder(), "-i users/alice get key")
        .await
        .exits(4)
        .says("n1: sent corrupt data")
        .says("n7: cannot reach");
    assert_eq!(failed.out, "");
    run(cluster.folder(), "-i users/alice get key -o kept")
        .await
        .exits(4);
    assert_eq!(fs::read(cluster.folder().join("kept")).unwrap(), b"before");

    let _hung = [
        hang(&mut cluster, "n1").await,
        hang(&mut cluster, "n7").await,
    ];
    let timing = Timing {
        call: Duration::from_secs(2),
        ..Timing::default()
    };
    let error = dmuss::user::Client::open_with(&cluster.folder().join("users/alice"), timing)
        .unwrap()
        .get("key")
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooFewNodes);
    assert!(
        ["n1: did not answer", "n7: did not answer"]
            .iter()
            .all(|line| error.to_string().contains(line)),
        "{error}"
    );
}

#[tokio::test]
async fn a_get_that_fails_half_way_leaves_no_file() {
    let mut cluster = start(PAPER_EXAMPLE).await;
    put(&cluster, "alice", "big", noise(1, 1 << 20).repeat(6)).await;
    cluster.stop_master().await;
    let path = shares(&cluster, "n1").remove(0);
    let mut bytes = fs::read(&path).unwrap();
    bytes[2_500_000] ^= 1;
    fs::write(path, bytes).unwrap();
    fs::create_dir(cluster.folder().join("out")).unwrap();
    run(cluster.folder(), "-i users/alice get big -o out/big")
        .await
        .exits(4)
        .says("n1");
    run(cluster.folder(), "-i users/alice get --tree out")
        .await
        .exits(4)
        .says("n1");
    assert_eq!(files(&cluster.folder().join("out")).len(), 0);
}

#[tokio::test]
async fn writes_go_on_with_a_node_stopped_or_hung_and_heal_when_it_returns() {
    let mut cluster = start(RESILIENT).await;
    let admin = cluster.admin().unwrap();
    let hung = hang(&mut cluster, "n1").await;
    put_joint(&cluster, 50_000).await;
    drop(hung);
    assert_eq!(
        admin.put("alice", "key", "v").await.unwrap().degraded_nodes,
        ["n1"]
    );
    run(cluster.folder(), "-i admin status --wait 0")
        .await
        .exits(4)
        .says("degraded: 2 of 2 placements");

    cluster.stop_node("n6").await;
    let error = admin.put("alice", "key", "lost").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooFewNodes, "{error}");
    assert!(
        admin.put("bob", "key", "v").await.is_ok(),
        "bob has only n1 down"
    );

    cluster.start_node("n1").await.unwrap();
    cluster.start_node("n6").await.unwrap();
    run(cluster.folder(), "-i admin status --wait 60")
        .await
        .exits(0)
        .says("is healthy");
    cluster.stop_node("n7").await;
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
    assert_joint(&cluster, 50_000).await;
}

#[tokio::test]
async fn one_users_outage_fails_no_write_of_anothers() {
    let mut cluster = start(PAPER_EXAMPLE).await;
    let admin = cluster.admin().unwrap();
    admin.put("bob", "first", "v").await.unwrap();
    // Only dave reads n5, and the master has not noticed yet.
    cluster.stop_node("n5").await;
    let names = Vec::from_iter((0..20).map(|i| (["bob", "dave"][i % 2], format!("key{i}"))));
    let outcomes =
        futures_util::future::join_all(names.iter().map(|(user, name)| admin.put(user, name, "v")))
            .await;
    for ((user, _), outcome) in names.iter().zip(outcomes) {
        assert_eq!(
            outcome.err().map(|error| error.kind()),
            (*user == "dave").then_some(ErrorKind::TooFewNodes)
        );
    }
}
