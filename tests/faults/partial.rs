//! Placements that leave out some of their users' nodes, or that lend parity to others.

use crate::clock::{ms, simulate};
use crate::proxy::{Link, Proxy};
use crate::rig::{ALL, Rig};
use dmuss::admin::Batch;
use dmuss_proto::config::Config;
use tokio::time::Instant;

/// Bob's three nodes are worth one to alice, whose own stripe thus leaves out two of them.
const PARTIAL: &str = "alice: n1 n2 n3 n4 n5 n6, bob: n1 n2 n3 n7 n8";

/// Those of alice's nodes that hold a share, and the others.
fn holders(rig: &Rig) -> (Vec<&'static str>, Vec<&'static str>) {
    let (used, unused): (Vec<_>, Vec<_>) =
        (ALL.split(' ').take(6)).partition(|node| !rig.shares(node).is_empty());
    assert_eq!(unused.len(), 2, "the stripe is not partial");
    (used, unused)
}

#[test]
fn the_papers_example_survives_any_two_wiped_nodes() {
    simulate(async {
        let sets = "alice: n1 n6 n7 n8, bob: n1 n3 n4 n7, carol: n1 n2 n3 n8, dave: n2 n4 n5 n6 n7";
        let mut rig = Rig::new(&format!("{sets}; lost_nodes = 2")).await;
        let values = [("alice", 1), ("bob", 2), ("carol", 2), ("dave", 3)]
            .map(|(user, size)| (user, user[..3].repeat(400 * size)));
        let put =
            |batch: Batch, (user, value): &(&str, String)| batch.put(user, "key", value).unwrap();
        rig.admin
            .write(values.iter().fold(Batch::new(), put))
            .await
            .unwrap();
        let clients = values.each_ref().map(|(user, _)| rig.user(user));
        let (nodes, mut rewrites) = (Vec::from_iter(ALL.split(' ')), 0);
        for (first, second) in (0..8).flat_map(|a| (a + 1..8).map(move |b| (a, b))) {
            let (wiped, before) = (
                format!("{} {}", nodes[first], nodes[second]),
                rig.shares(ALL),
            );
            rig.wipe(&wiped).await;
            rig.start(&wiped).await;
            let status = rig.healthy().await;
            assert_eq!(
                (status.lost.len(), status.warnings.len()),
                (0, 0),
                "{wiped}"
            );
            rewrites += usize::from(!rig.shares(ALL).is_subset(&before));
            for (client, (user, value)) in clients.iter().zip(&values) {
                let read = client.get("key").await;
                assert!(
                    read.is_ok_and(|read| *read == *value.as_bytes()),
                    "{user} after {wiped}"
                );
            }
        }
        assert!(rewrites > 0, "every share was rebuilt byte for byte");
    });
}

#[test]
fn a_partial_stripe_needs_only_its_own_nodes_after_the_catalog_is_lost() {
    simulate(async {
        let mut rig = Rig::new(PARTIAL).await;
        rig.put("alice/key", "kept").await;
        let (used, unused) = holders(&rig);
        rig.wipe(&format!("master {}", used[0])).await;
        rig.start(&format!("{} master", used[0])).await;
        rig.healthy().await;
        assert_eq!(holders(&rig).1, unused);

        // A refresh goes on without a node that neither the old stripes nor the new ones use.
        rig.stop(unused[0]).await;
        rig.admin.refresh().await.unwrap();
        assert_eq!(rig.status().await.degraded_placements, 0);
        assert_eq!(rig.get("alice/key").await.unwrap(), "kept");
    });
}

#[test]
fn a_second_read_of_a_partial_stripe_takes_one_round_trip_and_is_fresh() {
    simulate(async {
        let rig = Rig::new(PARTIAL).await;
        rig.put("alice/key", "old").await;
        holders(&rig);
        let (folder, delay) = (rig.root().join("cluster/users/alice"), ms(60));
        let (mut config, mut proxies) = (Config::read(&folder).unwrap(), Vec::new());
        for (node, address) in &config.nodes {
            let proxy = Proxy::new(address.parse().unwrap()).await;
            proxy.set(Link::Slow(delay));
            config
                .routes
                .insert(node.clone(), proxy.address.to_string());
            proxies.push(proxy);
        }
        config.write(&folder).unwrap();
        let client = rig.user("alice");
        client.get("key").await.unwrap();
        // What is left of the first read must not queue in the proxies ahead of the second.
        rig.settle().await;
        let started = Instant::now();
        client.get("key").await.unwrap();
        assert!(started.elapsed() < 4 * delay, "{:?}", started.elapsed());
        rig.put("alice/key", "new").await;
        assert_eq!(&*client.get("key").await.unwrap(), b"new");
    });
}

#[test]
fn a_large_put_for_one_user_mixes_partial_stripes() {
    simulate(async {
        let sets = "alice: n1 n2 n3 n4 n5 n6 n7, bob: n3 n5 n7 m1 m2 m3";
        let sites =
            "a = ['n1', 'n5', 'm1']; b = ['n2', 'n3', 'm2']; c = ['n4', 'n7', 'm3']; d = ['n6']";
        let mut rig = Rig::new(&format!("{sets}; [sites]; {sites}")).await;
        let value = "0123456".repeat(600_000);
        rig.put("alice/large", &value).await;
        // No single stripe of hers has a rate above 2.
        let fullest = rig.healthy().await.fullest_node_bytes;
        assert!(fullest < value.len() as u64 * 45 / 100, "{fullest}");
        assert_eq!(rig.admin.compact().await.unwrap().bytes, 0);
        rig.stop("n1 n5 m1").await;
        assert!(rig.get("alice/large").await.unwrap() == value);
    });
}

#[test]
fn batches_that_are_stored_while_a_node_is_down_can_be_merged() {
    simulate(async {
        let mut rig = Rig::new(PARTIAL).await;
        rig.put("alice/key", "kept").await;
        // Her own stripe has this node, while a plan takes turns between it and two others.
        rig.stop(holders(&rig).0[0]).await;
        rig.settle().await;
        for name in ["a", "b"] {
            let put = |batch: Batch, user| batch.put(user, name, vec![0; 6000]).unwrap();
            let batch = ["alice", "bob"].into_iter().fold(Batch::new(), put);
            rig.admin.write(batch).await.unwrap();
        }
        rig.admin.compact().await.unwrap();
        assert_eq!(rig.status().await.placements, 2);
    });
}
