//! `privacy = "cipher"`: what it stores, what it hides, and the change to it and back.

use crate::support::*;
use dmuss::{Cluster, RESILIENT, admin::Batch};
use dmuss_proto::v1::Section;
use std::fs;

const SIZE: usize = 600_000;

fn cipher() -> String {
    RESILIENT.replace("perfect", "cipher")
}

fn stored_per_byte(cluster: &Cluster) -> f64 {
    let paths = NODES.iter().flat_map(|node| shares(cluster, node));
    paths
        .map(|path| fs::metadata(path).unwrap().len())
        .sum::<u64>() as f64
        / SIZE as f64
}

#[tokio::test]
async fn bob_stores_four_thirds_and_fetches_what_he_stored() {
    let mut cluster = start(&cipher()).await;
    put(&cluster, "bob", "zeros", vec![0; SIZE]).await;
    assert!((1.33..1.36).contains(&stored_per_byte(&cluster)));
    for node in ["n1", "n3", "n4", "n7"] {
        // A code without random columns would turn zeros into zeros.
        let (layout, data) = open_share(&shares(&cluster, node)[0]);
        assert!(data.iter().filter(|&&byte| byte == 0).count() < data.len() / 200);
        let code = &layout.stripes[0].code;
        let read = code.decoder(0, &[true; 4]).unwrap().inputs().len();
        assert_eq!(
            (layout.stripes[0].section, code.parts()[0].rate(), read),
            (Section::Payload, 3, 3)
        );
    }
    cluster.stop_node("n3").await;
    assert!(get(&cluster, "bob", "zeros").await.unwrap() == vec![0; SIZE]);
    cluster.start_node("n3").await.unwrap();
    wipe(&mut cluster, "n1").await;
    cluster.wait_healthy().await.unwrap();
    cluster.stop_node("n4").await;
    assert!(get(&cluster, "bob", "zeros").await.unwrap() == vec![0; SIZE]);
}

#[tokio::test]
async fn a_user_s_nodes_or_a_site_give_no_name_and_no_key_of_another() {
    let sites = include_str!("../../topologies/three-sites.toml");
    for text in [cipher(), sites.replace("perfect", "cipher")] {
        let (cluster, topology) = (
            start(&text).await,
            dmuss_input::Topology::parse(&text, "it").unwrap(),
        );
        let users = topology.users.iter().map(|(user, _)| user);
        let batch = users.fold(Batch::new(), |batch, user| {
            batch.put(user, "file", vec![7; 40_000]).unwrap()
        });
        cluster.admin().unwrap().write(batch).await.unwrap();
        for (observer, nodes) in topology.users.iter().take(2).chain(&topology.sites) {
            let out = tempfile::tempdir().unwrap();
            let request = dmuss_recover::Request {
                out: out.path().join("out"),
                folders: Vec::from_iter(
                    nodes
                        .iter()
                        .map(|node| cluster.folder().join("nodes").join(node)),
                ),
                ..Default::default()
            };
            dmuss_recover::recover(&request, &mut Vec::new()).unwrap();
            let is_user = topology.users.iter().any(|(user, _)| user == observer);
            let own = is_user.then(|| request.out.join(observer).join("file"));
            assert_eq!(files(out.path()), Vec::from_iter(own), "{observer}");
        }
        let audit = run(cluster.folder(), "-i admin audit").await.exits(0);
        assert!(audit.out.contains("is computational"));
    }
}

#[tokio::test]
async fn compact_shrinks_after_the_change_to_cipher_and_the_way_back_rewrites_at_once() {
    let (mut cluster, value) = (start(RESILIENT).await, noise(1, SIZE));
    let admin = cluster.admin().unwrap();
    put(&cluster, "bob", "backup", &value).await;
    let perfect = stored_per_byte(&cluster);
    for (stricter, enciphered) in [
        (RESILIENT.replace("perfect", "pairwise"), 1),
        (RESILIENT.into(), 0),
    ] {
        let outcome = cluster.apply(&cipher(), Default::default()).await.unwrap();
        assert!(
            outcome.bytes == 0 && outcome.notes[0].contains("computational"),
            "{outcome:?}"
        );
        admin.compact().await.unwrap();
        assert!(perfect > 3.0 && stored_per_byte(&cluster) < 1.36);
        assert!(get(&cluster, "bob", "backup").await.unwrap() == value);

        let outcome = cluster.apply(&stricter, Default::default()).await.unwrap();
        assert!(
            outcome.notes[0].contains("keeps their ciphertext"),
            "{outcome:?}"
        );
        assert!(outcome.bytes == SIZE as u64 && stored_per_byte(&cluster) > 3.0);
        let audit = admin.audit().await.unwrap();
        assert_eq!(
            (audit.exposures.len(), audit.computational),
            (0, enciphered)
        );
        assert!(get(&cluster, "bob", "backup").await.unwrap() == value);
    }
}

#[tokio::test]
async fn plan_shows_the_three_kinds_side_by_side() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("t.toml"), cipher()).unwrap();
    let plan = run(folder.path(), "plan t.toml --size bob=3MiB")
        .await
        .exits(0);
    let text = plan.out;
    let words = Vec::from_iter(text.split_whitespace()).join(" ");
    for line in [
        "perfect 3 MiB 4x 3x nothing",
        "pairwise 3 MiB 4x 3x AES",
        "cipher (this plan) 1 MiB 1.333x 1x AES",
    ] {
        assert!(words.contains(line), "{text}");
    }
    let picture = run(folder.path(), "plan t.toml --region alice,bob")
        .await
        .exits(0);
    picture
        .says("R(bob) ≤ 4")
        .says("R(alice) + R(bob) ≤ 6")
        .says("R(bob) ≤ 2")
        .says("R(alice) + R(bob) ≤ 3");
    let designed = run(
        folder.path(),
        "design --nodes 9 --users 3 --sites 3 --privacy cipher",
    )
    .await
    .exits(0);
    let text = designed.out;
    assert!(
        text.contains("1.5x the payload") && text.contains("hash = \"blake3\""),
        "{text}"
    );
}
