//! Clusters that earlier releases stored must open, whole, in this one.
//!
//! Never change a folder under `tests/stored`. For a new format, add one beside the others:
//! `DMUSS_STORE=tests/stored/v3 cargo test --test cluster store_clusters -- --ignored`.

use crate::support::*;
use dmuss::admin::{Batch, provision};
use dmuss::{ErrorKind, PAPER_EXAMPLE, RESILIENT, admin, ports::Ports, user};
use dmuss_daemon::bind;
use dmuss_proto::config::Config;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{collections::BTreeMap, fs};

/// Enough for an index of several pages.
pub const MANY: usize = 20;

/// Spelled out, so that no dependency's generator can change it.
pub fn pattern(user: usize) -> Vec<u8> {
    (0..9000 * [1, 2, 2, 3][user])
        .map(|i| (i * (user + 3) % 251) as u8)
        .collect()
}

pub fn long_name(i: usize) -> String {
    format!("many/{}{i:02}", format!("{}/", "x".repeat(240)).repeat(4))
}

#[tokio::test]
#[ignore = "writes a new fixture into DMUSS_STORE"]
async fn store_clusters() {
    for mode in ["cipher", "perfect"] {
        let topology = RESILIENT.replace("perfect", mode);
        let rest = "[store]\nhash = \"blake3\"\n[writers]\nci = [\"alice\"]";
        let mut cluster = start(&format!("{topology}\n{rest}\n")).await;
        let admin = cluster.admin().unwrap();
        let joint = (0..4).fold(Batch::new(), |batch, user| {
            batch.put(USERS[user], "file", pattern(user)).unwrap()
        });
        let joint = (0..MANY).fold(joint, |batch, i| {
            batch.put("dave", &long_name(i), "").unwrap()
        });
        let joint = [
            ("alice", "key", "one"),
            ("bob", "deleted", "hidden"),
            ("carol", "restored", "back"),
        ]
        .into_iter()
        .fold(joint, |batch, (user, name, value)| {
            batch.put(user, name, value).unwrap()
        });
        admin.write(joint).await.unwrap();
        let later = Batch::new()
            .put("alice", "key", "two")
            .unwrap()
            .delete("bob", "deleted")
            .unwrap();
        admin
            .write(later.delete("carol", "restored").unwrap())
            .await
            .unwrap();
        admin
            .write(
                Batch::new()
                    .put("alice", "key", "three")
                    .unwrap()
                    .undelete("carol", "restored")
                    .unwrap(),
            )
            .await
            .unwrap();

        cluster.stop_master().await;
        for node in NODES {
            cluster.stop_node(node).await;
        }
        let target = PathBuf::from(std::env::var("DMUSS_STORE").unwrap()).join(mode);
        assert!(!target.exists(), "{} is already there", target.display());
        copy_tree(cluster.folder(), &target);
        for path in files(&target) {
            if path.ends_with("reserve")
                || path.ends_with("audit.jsonl")
                || path.ends_with("ca/key.pem")
            {
                fs::remove_file(path).unwrap();
            } else if path.ends_with("key.pem") || path.ends_with("signing.pem") {
                let marked = format!(
                    "TEST KEY: it is public, and protects nothing.\n{}",
                    fs::read_to_string(&path).unwrap()
                );
                fs::write(path, marked).unwrap();
            }
        }
    }
}

/// Gives a stored cluster today's certificates and free ports, as an admin who moves one would.
fn revive(dir: &Path, ports: &mut Ports) {
    let fresh = tempfile::tempdir().unwrap();
    provision::init(
        &fs::read_to_string(dir.join("master/topology.toml")).unwrap(),
        fresh.path(),
    )
    .unwrap();
    let mut address = |name: &str| ports.address(name).unwrap().to_string();
    let routes: BTreeMap<_, _> = NODES
        .into_iter()
        .map(|node| (node.to_owned(), address(node)))
        .collect();
    for folder in provision::folders(dir) {
        dmuss_proto::identity::Identity::open(&folder, ROLES)
            .expect("the stored identity opens as it is");
        fs::copy(fresh.path().join("ca/ca.pem"), folder.join("ca.pem")).unwrap();
        provision::renew(
            &folder,
            fresh.path(),
            SystemTime::now() + Duration::from_secs(86_400),
        )
        .unwrap();
        let config = Config::read(&folder).unwrap();
        Config {
            routes: routes.clone(),
            masters: vec![address("master")],
            ..config
        }
        .write(&folder)
        .unwrap();
    }
}

async fn assert_whole(dir: &Path) {
    let users = USERS.map(|name| user::Client::open(dir.join("users").join(name)).unwrap());
    for (index, client) in users.iter().enumerate() {
        assert!(*client.get("file").await.unwrap() == pattern(index));
        assert_eq!(
            client.list("").await.unwrap().len(),
            [2, 1, 2, MANY + 1][index]
        );
    }
    let [alice, bob, carol, dave] = users;
    for (version, value) in (1..).zip(["one", "two", "three"]) {
        assert_eq!(
            *alice.get_version("key", version).await.unwrap(),
            *value.as_bytes()
        );
    }
    assert_eq!(kind(bob.get("deleted").await), ErrorKind::NotFound);
    assert_eq!(*carol.get("restored").await.unwrap(), *b"back");
    assert_eq!(dave.get(&long_name(MANY - 1)).await.unwrap().len(), 0);
}

#[tokio::test]
async fn every_stored_cluster_opens_whole() {
    let releases =
        fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored")).unwrap();
    let releases: Vec<_> = releases
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
        .collect();
    let modes = releases
        .iter()
        .flat_map(|release| fs::read_dir(release).unwrap());
    let clusters = Vec::from_iter(modes.map(|mode| mode.unwrap().path()));
    assert!(clusters.len() >= 4);
    for stored in clusters {
        let (scratch, mut ports) = (tempfile::tempdir().unwrap(), Ports::default());
        let dir = scratch.path();
        copy_tree(&stored, dir);
        revive(dir, &mut ports);
        let mut listen = |name: &str| bind(&ports.address(name).unwrap().to_string()).unwrap();
        let mut daemons = Vec::new();
        for node in NODES {
            daemons.push(
                dmuss_storage_node::start(
                    dir.join("nodes").join(node),
                    listen(node),
                    Default::default(),
                )
                .await
                .unwrap(),
            );
        }
        assert_whole(dir).await;

        daemons.push(
            dmuss_master::start(dir.join("master"), listen("master"), Default::default())
                .await
                .unwrap(),
        );
        let admin = admin::Client::open(dir.join("admin")).unwrap();
        assert!(
            admin
                .wait_healthy(Duration::from_secs(60))
                .await
                .unwrap()
                .healthy
        );
        // The master would rebuild a catalog that it could not read, and this test must not let it.
        let log = fs::read_to_string(dir.join("nodes/n1/audit.jsonl")).unwrap();
        assert!(
            !log.lines()
                .any(|line| line.contains("\"master\"") && line.contains("ReadLayout"))
        );
        assert_eq!(admin.repair(Default::default()).await.unwrap().bytes, 0);
        assert_eq!(admin.audit().await.unwrap().exposures.len(), 0);
        admin.refresh().await.unwrap();
        assert_whole(dir).await;
        admin.undelete("bob", "deleted").await.unwrap();
        assert_eq!(
            *user::Client::open(dir.join("users/bob"))
                .unwrap()
                .get("deleted")
                .await
                .unwrap(),
            *b"hidden"
        );
        let writer = admin::Client::open(dir.join("writers/ci")).unwrap();
        assert_eq!(writer.put("alice", "key", "four").await.unwrap().version, 4);
    }
}

#[tokio::test]
async fn a_data_folder_of_a_later_release_is_refused_by_name() {
    let mut cluster = start(PAPER_EXAMPLE).await;
    cluster.stop_node("n1").await;
    fs::write(data(&cluster, "n1").join("format"), "dmuss node 2\n").unwrap();
    let error = cluster.start_node("n1").await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Format && error.to_string().contains("format version 2"),
        "{error}"
    );
}

#[tokio::test]
async fn a_mark_or_a_memory_of_a_later_release_is_refused_by_name() {
    let mut cluster = start(PAPER_EXAMPLE).await;
    cluster.stop_node("n1").await;
    let sum = hex::encode(&dmuss_proto::format::digest(b"dmuss owner 2")[..4]);
    fs::write(
        data(&cluster, "n1").join("owner"),
        format!("dmuss owner 2 {sum}\n"),
    )
    .unwrap();
    let error = cluster.start_node("n1").await.unwrap_err();
    assert!(error.to_string().contains("format version 2"), "{error}");

    cluster.stop_master().await;
    // A `LastKnown` whose first field, the format, is 2.
    fs::write(cluster.folder().join("master/last-known"), [8, 2]).unwrap();
    let error = cluster.start_master().await.unwrap_err();
    assert!(error.to_string().contains("format version 2"), "{error}");
}
