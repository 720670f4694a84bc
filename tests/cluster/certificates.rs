//! Renewal, revocation, outside authorities and the audit log.

use crate::support::*;
use dmuss::{ErrorKind, RESILIENT, admin::provision};
use dmuss_proto::certificate::Certificate;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, SanType};
use std::fs;

#[tokio::test]
async fn a_revoked_user_is_refused_on_open_connections_until_renewed() {
    let mut cluster = start(RESILIENT).await;
    put(&cluster, "alice", "key", "v").await;
    let alice = cluster.user("alice").unwrap();
    let mut thief = channel(&cluster, "users/alice", "nodes/n1").node();
    copy_tree(
        &cluster.folder().join("users/alice"),
        &cluster.folder().join("stolen"),
    );
    alice.get("key").await.unwrap();
    thief
        .head(dmuss_proto::v1::HeadRequest::default())
        .await
        .unwrap();

    run(cluster.folder(), "-i admin cert revoke users/alice")
        .await
        .exits(0);
    assert!(
        thief
            .head(dmuss_proto::v1::HeadRequest::default())
            .await
            .unwrap_err()
            .message()
            .contains("revoked")
    );
    assert_eq!(kind(alice.get("key").await), ErrorKind::Denied);

    run(cluster.folder(), "cert renew users/alice")
        .await
        .exits(0);
    assert_eq!(*alice.get("key").await.unwrap(), *b"v");
    cluster.stop_master().await;
    for node in NODES {
        cluster.start_node(node).await.unwrap();
    }
    run(cluster.folder(), "-i stolen get key")
        .await
        .exits(5)
        .says("revoked");
}

#[tokio::test]
async fn daemons_take_up_renewed_certificates_without_a_restart() {
    let cluster = start(RESILIENT).await;
    let dir = cluster.folder();
    let old = ["master", "nodes/n1"].map(|daemon| {
        Certificate::read(&dir.join(daemon).join("cert.pem"))
            .unwrap()
            .id()
            .serial
            .clone()
    });
    run(dir, "-i admin cert revoke master")
        .await
        .exits(2)
        .says("renew it first");
    run(dir, "cert renew . --days 20").await.exits(0);
    let status = run(dir, "-i admin status").await.exits(0);
    status
        .says("node/n1 expires in 20 days")
        .says("the master expires")
        .says("user/bob expires");

    run(dir, "cert renew .").await.exits(0);
    for serial in old {
        run(
            dir,
            &format!("-i admin cert revoke --serial {}", hex::encode(serial)),
        )
        .await
        .exits(0);
    }
    cluster.wait_healthy().await.unwrap();
    assert!(
        cluster
            .admin()
            .unwrap()
            .put("alice", "key", "v")
            .await
            .unwrap()
            .degraded_nodes
            .is_empty()
    );
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
    assert_eq!(
        cluster.admin().unwrap().status().await.unwrap().warnings,
        [""; 0]
    );
}

#[tokio::test]
async fn a_revoked_node_gets_no_shares_and_is_read_around() {
    let cluster = start(RESILIENT).await;
    let admin = cluster.admin().unwrap();
    assert_eq!(
        admin
            .revoke(cluster.folder().join("nodes/n1/cert.pem"))
            .await
            .unwrap()
            .owing_nodes,
        ["n1"]
    );
    assert_eq!(
        admin.put("alice", "key", "v").await.unwrap().degraded_nodes,
        ["n1"]
    );
    assert_eq!(shares(&cluster, "n1").len(), 0);
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
    run(cluster.folder(), "cert renew nodes/n1").await.exits(0);
    cluster.wait_healthy().await.unwrap();
}

#[tokio::test]
async fn certificates_from_an_outside_ca_need_only_the_uri_name() {
    let mut cluster = start(RESILIENT).await;
    put(&cluster, "alice", "key", "v").await;
    let authority = |name: &str| {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        (
            params,
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap(),
        )
    };
    let ((root, root_key), (middle, middle_key)) = (authority("root"), authority("intermediate"));
    let root_pem = root.self_signed(&root_key).unwrap().pem();
    let middle_pem = middle
        .signed_by(&middle_key, &Issuer::new(root, root_key))
        .unwrap()
        .pem();
    let issuer = Issuer::new(middle, middle_key);
    for folder in provision::folders(cluster.folder()) {
        let uri = Certificate::read(&folder.join("cert.pem"))
            .unwrap()
            .principal
            .uri();
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.subject_alt_names = vec![SanType::URI(uri.try_into().unwrap())];
        fs::write(
            folder.join("cert.pem"),
            params.signed_by(&key, &issuer).unwrap().pem() + &middle_pem,
        )
        .unwrap();
        fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
        fs::write(folder.join("ca.pem"), &root_pem).unwrap();
    }
    cluster.start_master().await.unwrap();
    assert_eq!(put(&cluster, "alice", "key", "w").await, 2);
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"w");
}

#[tokio::test]
async fn the_audit_logs_say_who_did_what_and_how_it_ended() {
    let cluster = start(RESILIENT).await;
    put(&cluster, "alice", "db/password", "v").await;
    get(&cluster, "alice", "db/password").await.unwrap();
    channel(&cluster, "users/dave", "nodes/n1")
        .node()
        .read(dmuss_proto::v1::ReadRequest::default())
        .await
        .unwrap_err();
    let logged = async |daemon: &str, who: &str, action: &str, outcome: &str| {
        let mut found = None;
        eventually("the call is logged", async || {
            let text =
                fs::read_to_string(cluster.folder().join(daemon).join("audit.jsonl")).unwrap();
            let mut lines = text
                .lines()
                .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
            found = lines.find(|line| {
                line["who"] == who && line["action"] == action && line["outcome"] == outcome
            });
            found.is_some()
        })
        .await;
        found.unwrap()
    };
    let write = logged("master", "admin/admin", "Write", "ok").await;
    assert_eq!(write["targets"][0], "put alice/db/password");
    write["time"]
        .as_str()
        .unwrap()
        .parse::<jiff::Timestamp>()
        .unwrap();
    assert_eq!(
        logged("nodes/n1", "master", "Stage", "ok").await["request_id"],
        write["request_id"]
    );
    logged("nodes/n1", "user/alice", "Head", "ok").await;
    logged("nodes/n1", "user/dave", "Read", "denied").await;
}
