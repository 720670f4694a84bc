//! The manual's recipes for stolen keys, and a rotation with two masters.

use crate::clock::{eventually, ms, simulate};
use crate::recipe::{Recipe, rig};
use crate::rig::Rig;
use dmuss_proto::format::signing::Signer;
use dmuss_proto::timing::Timing;
use dmuss_proto::{certificate::Role, channel::Channel, config::Config, identity::Identity};
use std::path::{Path, PathBuf};

const KEYS: &str = include_str!("../../docs/keys.md");
const SMALL: &str = "alice: n1 n2 n3";

fn steal(rig: &Rig, identity: &str) -> PathBuf {
    let (from, copy) = (
        rig.root().join("cluster").join(identity),
        rig.root().join("stolen"),
    );
    std::fs::create_dir(&copy).unwrap();
    for file in ["ca.pem", "cert.pem", "key.pem", "config.toml"] {
        std::fs::copy(from.join(file), copy.join(file)).unwrap();
    }
    copy
}

fn to_node(rig: &Rig, folder: &Path) -> Channel {
    let identity = Identity::open(folder, &[Role::Master, Role::User]).unwrap();
    let address = Config::read(&rig.home("n1")).unwrap().listen.unwrap();
    Channel::new(&identity, Role::Node, "n1", &address, rig.timing.call)
}

#[tokio::test]
async fn a_users_folder_is_stolen() {
    let rig = rig(SMALL).await;
    let thief = to_node(&rig, &steal(&rig, "users/alice"));
    thief.check_health().await.unwrap();
    Recipe::of(KEYS, "A folder is stolen").step(&rig).await;
    thief.check_health().await.unwrap_err();
    assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
}

#[tokio::test]
async fn the_masters_folder_is_stolen() {
    let rig = rig(SMALL).await;
    let thief = to_node(&rig, &steal(&rig, "master"));
    thief.check_health().await.unwrap();
    let (key, shares) = (
        Signer::read("rig", &rig.home("master")).unwrap(),
        rig.shares("n1 n2 n3"),
    );
    Recipe::of(KEYS, "The master's folder is stolen")
        .step(&rig)
        .await;
    thief.check_health().await.unwrap_err();
    assert!(!rig.healthy().await.signing_keys.contains(&key.key_hex()));
    assert!(rig.shares("n1 n2 n3").is_disjoint(&shares));
    rig.put("alice/b", "new").await;
    assert_eq!(rig.get("alice/a").await.unwrap(), "kept");
}

#[tokio::test]
async fn the_ca_is_replaced() {
    let rig = rig(SMALL).await;
    let (stolen, running) = (steal(&rig, "users/alice"), rig.user("alice"));
    let (thief, mut recipe) = (to_node(&rig, &stolen), Recipe::of(KEYS, "Replacing the CA"));
    for step in 0..3 {
        // Its connection was made under the old CA, and stays open until the last step.
        thief.check_health().await.unwrap();
        recipe.step(&rig).await;
        rig.put("alice/a", &step.to_string()).await;
        assert_eq!(
            *running.get("a").await.unwrap(),
            *step.to_string().as_bytes()
        );
    }
    thief.check_health().await.unwrap_err();
    // Nor does it help to trust the new CA, with a certificate of the old.
    std::fs::copy(rig.root().join("cluster/ca/ca.pem"), stolen.join("ca.pem")).unwrap();
    to_node(&rig, &stolen).check_health().await.unwrap_err();
    rig.healthy().await;
}

#[test]
fn a_master_that_slept_through_a_rotation_makes_way() {
    simulate(async {
        let mut rig = Rig::new(SMALL).await;
        rig.stop("master").await;
        let asleep = Timing {
            probe: ms(3_600_000),
            ..rig.timing
        };
        rig.try_start("master", asleep).await.unwrap();
        rig.put("alice/a", "kept").await;
        let both = rig.copy_master();
        rig.start("master2").await;
        let folder = rig.root().join("cluster/admin2");
        let mut config = Config::read(&folder).unwrap();
        config.masters.remove(0);
        config.write(&folder).unwrap();
        let second = dmuss::admin::Client::open_with(&folder, rig.timing).unwrap();
        second.rotate_key().await.unwrap();

        // It takes some calls to wake the sleeper, which does not probe by itself.
        let is_stored = async || both.put("alice", "b", "new").await.is_ok();
        assert!(eventually(rig.timing.probe, is_stored).await);
        assert_eq!(rig.get("alice/b").await.unwrap(), "new");
    });
}
