//! Shares whose trees are of BLAKE3, and the change from one hash to the other.

use crate::support::*;
use dmuss::{Cluster, PAPER_EXAMPLE, RESILIENT, admin::ApplyOptions};
use dmuss_input::{ShareHash, Topology};
use std::{collections::BTreeSet, fs};

const SHIPPED: &str = include_str!("../../topologies/resilient.toml");

/// The format versions in the seals of all shares.
fn versions(cluster: &Cluster) -> Vec<u8> {
    let paths = NODES.iter().flat_map(|node| shares(cluster, node));
    let files = paths.map(|path| fs::read(path).unwrap());
    Vec::from_iter(BTreeSet::from_iter(files.map(|file| file[file.len() - 12])))
}

#[test]
fn the_library_s_samples_are_the_shipped_files_without_their_store() {
    let paper = include_str!("../../topologies/paper-example.toml");
    for (sample, shipped) in [(RESILIENT, SHIPPED), (PAPER_EXAMPLE, paper)] {
        let [appended, shipped] = [&format!("{sample}[store]\nhash = 'BLAKE3'"), shipped]
            .map(|text| Topology::parse(text, "the sample").unwrap());
        assert_eq!((&appended, shipped.hash), (&shipped, ShareHash::Blake3));
        assert_eq!(Topology::parse(&shipped.to_toml(), "it").unwrap(), shipped);
        assert!(
            !Topology::parse(sample, "it")
                .unwrap()
                .to_toml()
                .contains("hash")
        );
    }
    let typo = Topology::parse(&SHIPPED.replace("blake3", "blake2"), "it").unwrap_err();
    assert!(
        typo.to_string().contains("did you mean \"blake3\""),
        "{typo}"
    );
}

#[tokio::test]
async fn a_damaged_share_is_read_around_and_rebuilt_byte_for_byte() {
    let mut cluster = start(SHIPPED).await;
    put_joint(&cluster, 100_000).await;
    let path = shares(&cluster, "n1").remove(0);
    let (good, (_, data)) = (fs::read(&path).unwrap(), open_share(&path));
    assert_eq!(
        good[data.len()..][..32],
        *blake3::hash(&data[..16_384]).as_bytes()
    );
    cluster.stop_master().await;
    corrupt(&cluster, "n1");
    assert_joint(&cluster, 100_000).await;
    cluster.start_master().await.unwrap();
    cluster
        .admin()
        .unwrap()
        .repair(Default::default())
        .await
        .unwrap();
    assert!(fs::read(&path).unwrap() == good);
}

#[tokio::test]
async fn apply_rewrites_every_share_with_the_other_hash_and_warns_of_old_readers() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, 50_000).await;
    let mut dry = ApplyOptions::default();
    dry.dry_run = true;
    let outcome = cluster.apply(SHIPPED, dry).await.unwrap();
    assert!(
        outcome.notes[0].contains("readers of the first release refuse"),
        "{outcome:?}"
    );
    assert_eq!((outcome.bytes, versions(&cluster)), (400_000, vec![1]));
    for (topology, version) in [(SHIPPED, 2), (RESILIENT, 1)] {
        cluster.apply(topology, Default::default()).await.unwrap();
        put(&cluster, "alice", "small", "value").await;
        assert_eq!(versions(&cluster), [version]);
        assert_joint(&cluster, 50_000).await;
    }
}
