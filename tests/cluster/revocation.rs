//! Revoking identities, names that are given out again, named admins, and `cert ls`.

use crate::support::*;
use dmuss::admin::{self, ApplyOptions, RevokeOptions};
use dmuss::{Cluster, ErrorKind, ports::Ports};
use dmuss_proto::certificate::Certificate;
use dmuss_proto::identity::Identity;
use std::fs;
use std::sync::{Arc, atomic::AtomicBool, atomic::Ordering};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::test]
async fn revoking_an_identity_refuses_a_key_that_was_copied_before_a_renewal() {
    let mut cluster = start(SMALL).await;
    let dir = &cluster.folder().to_owned();
    put(&cluster, "alice", "key", "v").await;
    for copy in ["first", "second"] {
        steal(&cluster, "users/alice", copy);
        run(dir, "cert renew users/alice").await.exits(0);
    }
    // A script that puts the old folder aside, renews, and revokes the old one keeps the new one.
    run(dir, "-i admin cert revoke second")
        .await
        .exits(0)
        .says("stays valid");
    run(dir, "-i first get key").await.exits(5).says("revoked");
    run(dir, "-i users/alice get key").await.exits(0);

    steal(&cluster, "users/alice", "third");
    run(dir, "cert renew users/alice").await.exits(0);
    run(dir, "-i admin cert revoke users/alice").await.exits(0);
    run(dir, "-i users/alice get key").await.exits(5);
    run(dir, "cert renew users/alice").await.exits(0);
    cluster.stop_master().await;
    for node in ["n1", "n2", "n3"] {
        cluster.start_node(node).await.unwrap();
    }
    run(dir, "-i third get key").await.exits(5).says("revoked");
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
}

#[tokio::test]
async fn a_name_that_is_added_again_has_a_new_key_and_the_old_one_stays_refused() {
    let full = format!("{SMALL}[writers]\nci = ['alice']\n");
    let mut cluster = start(&full).await;
    let dir = &cluster.folder().to_owned();
    for (identity, copy) in [
        ("users/bob", "bob"),
        ("writers/ci", "ci"),
        ("nodes/n5", "n5"),
    ] {
        steal(&cluster, identity, copy);
    }
    let less = SMALL.replace("bob =", "#").replace("n5 =", "#");
    cluster.apply(&less, Default::default()).await.unwrap();
    cluster.apply(&full, Default::default()).await.unwrap();
    put(&cluster, "bob", "key", "the newcomer's").await;

    assert_eq!(
        get(&cluster, "bob", "key").await.unwrap(),
        b"the newcomer's"
    );
    run(dir, "-i writers/ci put alice/key").await.exits(0);
    run(dir, "-i bob get key")
        .await
        .exits(5)
        .says("was removed");
    run(dir, "-i ci put alice/key")
        .await
        .exits(5)
        .says("was removed");
    cluster.stop_node("n5").await;
    copy_tree(&dir.join("n5"), &dir.join("nodes/n5"));
    cluster.start_node("n5").await.unwrap();
    run(dir, "-i admin status")
        .await
        .says("node/n5 was revoked when that name was removed");
}

#[tokio::test]
async fn a_revoked_certificate_holds_no_connection() {
    let cluster = start(SMALL).await;
    let credentials = Identity::open(&cluster.folder().join("users/alice"), ROLES)
        .unwrap()
        .credentials();
    let connect = async || {
        let tcp = tokio::net::TcpStream::connect(address(&cluster, "nodes/n1"))
            .await
            .unwrap();
        let connector = tokio_rustls::TlsConnector::from(credentials.client.clone());
        let mut stream = connector
            .connect(std::net::Ipv4Addr::LOCALHOST.into(), tcp)
            .await
            .unwrap();
        // HTTP/2's preface and empty settings. The server's first frame shows that it has let us in.
        stream
            .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0")
            .await
            .unwrap();
        stream.read_exact(&mut [0; 9]).await.unwrap();
        stream
    };
    let earlier = connect().await;
    let admin = cluster.admin().unwrap();
    admin
        .revoke_identity("user/alice", RevokeOptions::default())
        .await
        .unwrap();
    for mut stream in [earlier, connect().await] {
        // A valid certificate would keep it for a minute, until a ping went unanswered.
        let mut rest = Vec::new();
        let closed = tokio::time::timeout(
            dmuss_input::limits::STALL_TIME,
            stream.read_to_end(&mut rest),
        );
        closed.await.expect("the connection is still open").ok();
    }
}

fn with_admins(topology: &str, admins: &str) -> String {
    format!("admins = [{admins}]\n{topology}")
}

fn admin_named(cluster: &Cluster, name: &str) -> admin::Client {
    admin::Client::open(cluster.folder().join("admins").join(name)).unwrap()
}

#[tokio::test]
async fn one_admin_is_revoked_alone_and_its_waiting_job_with_it() {
    let cluster = start(&with_admins(SMALL, "'day', 'night'")).await;
    put(&cluster, "bob", "key", "v").await;
    let (day, is_waiting) = (
        admin_named(&cluster, "day"),
        Arc::new(AtomicBool::new(false)),
    );
    let flag = is_waiting.clone();
    let night = admin_named(&cluster, "night").on_progress(move |progress| {
        flag.fetch_or(progress.step.contains("waiting for n6"), Ordering::Relaxed);
    });
    // The change would destroy bob's secrets, and waits for a node that is not running.
    let (current, mut ports) = (day.status().await.unwrap().topology, Ports::default());
    let target = (current
        .replace("bob =", "#")
        .replace("\"n2\", \"n3\"]", "\"n2\", \"n3\", \"n6\"]"))
    .replace(
        "[nodes]",
        &format!("[nodes]\nn6 = '{}'", ports.address("n6").unwrap()),
    );
    let mut options = ApplyOptions::default();
    options.destroy_secrets = true;
    let revoke = async {
        eventually("the change waits", async || {
            is_waiting.load(Ordering::Relaxed)
        })
        .await;
        day.revoke_identity("admin/night", RevokeOptions::default())
            .await
            .unwrap();
    };
    let (applied, ()) = tokio::join!(night.apply(&target, options), revoke);
    assert_eq!(kind(applied), ErrorKind::Denied);
    assert_eq!(kind(night.status().await), ErrorKind::Denied);
    // This needs the lock that the waiting change had.
    day.apply(&current, Default::default()).await.unwrap();
    assert_eq!(get(&cluster, "bob", "key").await.unwrap(), b"v");
    eventually("the log says who acted", async || {
        let log = fs::read_to_string(cluster.folder().join("master/audit.jsonl")).unwrap();
        log.lines().any(|line| {
            line.contains("admin/day") && line.contains("every certificate of admin/night")
        })
    })
    .await;
}

#[tokio::test]
async fn admins_are_added_and_removed_but_none_shuts_itself_out() {
    let mut cluster = start(SMALL).await;
    let refusal = cluster
        .apply(&with_admins(SMALL, "'ops'"), Default::default())
        .await
        .unwrap_err();
    assert!(
        refusal.to_string().contains("would shut out admin/admin"),
        "{refusal}"
    );
    cluster
        .apply(&with_admins(SMALL, "'admin', 'ops'"), Default::default())
        .await
        .unwrap();
    let ops = admin_named(&cluster, "ops");
    let alone = ops
        .status()
        .await
        .unwrap()
        .topology
        .replace("\"admin\", ", "");
    ops.apply(&alone, Default::default()).await.unwrap();
    // Not even a certificate that is issued later brings an unlisted admin back, on any daemon.
    run(cluster.folder(), "cert renew admin").await.exits(0);
    run(cluster.folder(), "-i admin status")
        .await
        .exits(5)
        .says("not among the `admins`");
    channel(&cluster, "admin", "nodes/n1")
        .check_health()
        .await
        .unwrap_err();
    channel(&cluster, "admins/ops", "nodes/n1")
        .check_health()
        .await
        .unwrap();
}

#[tokio::test]
async fn admins_and_writers_refuse_a_revoked_master() {
    let cluster = start(&format!("{SMALL}[writers]\nci = ['alice']\n")).await;
    let (dir, stolen) = (cluster.folder(), steal(&cluster, "master", "stolen"));
    run(dir, "cert renew master").await.exits(0);
    run(dir, "-i admin cert revoke --name master")
        .await
        .exits(0)
        .says("the master's certificate in use");
    run(dir, "-i writers/ci put alice/key").await.exits(0);

    assert_eq!(cluster.admin().unwrap().warnings(), [""; 0]);
    // Not even root can write a file where there is a folder.
    fs::remove_file(steal(&cluster, "writers/ci", "stuck").join("revoked")).unwrap();
    let stuck = admin::Client::open(dir.join("stuck")).unwrap();
    fs::create_dir(dir.join("stuck/revoked")).unwrap();
    stuck.put("alice", "key", "v").await.unwrap();
    assert!(stuck.warnings()[0].contains("will not remember"));

    let thief = second_master(&stolen).await;
    let refusals = ["admin", "writers/ci"].map(async |identity| {
        set_masters(&dir.join(identity), &[thief.address().to_string()]);
        run(dir, &format!("-i {identity} put alice/key"))
            .await
            .exits(4)
            .says(&format!(
                "{}: the certificate of master is revoked",
                thief.address()
            ));
    });
    futures_util::future::join_all(refusals).await;
    // Nor do the nodes let it take over.
    channel(&cluster, "stolen", "nodes/n1")
        .check_health()
        .await
        .unwrap_err();
}

#[tokio::test]
async fn cert_ls_shows_each_certificate_with_its_last_use_and_state() {
    let cluster = start(SMALL).await;
    let dir = cluster.folder();
    let serial = |identity: &str| {
        hex::encode(
            &Certificate::read(&dir.join(identity).join("cert.pem"))
                .unwrap()
                .id()
                .serial,
        )
    };
    let old = serial("users/alice");
    run(dir, "-i users/alice ls").await.exits(0);
    run(dir, "-i admin cert revoke users/alice").await.exits(0);
    run(dir, "cert renew users/alice --days 9").await.exits(0);
    run(dir, "-i admin cert revoke --name user/alise")
        .await
        .exits(2)
        .says("did you mean user/alice");
    fs::remove_dir_all(dir.join("users/bob")).unwrap();

    let listed = run(dir, "-i admin cert ls --json").await.exits(0);
    let listed: serde_json::Value = serde_json::from_str(&listed.out).unwrap();
    let line = |one: &serde_json::Value| {
        let text = |field: &str| one[field].as_str().unwrap_or("-").to_owned();
        assert_eq!(one["expires_at"].is_i64(), one["serial"].is_string());
        format!(
            "{} {} {} {}",
            text("identity"),
            text("serial"),
            one["last_use"].is_i64(),
            text("state")
        )
    };
    let lines = Vec::from_iter(listed["certificates"].as_array().unwrap().iter().map(line));
    let mut expected = vec![
        format!("admin/admin {} true valid", serial("admin")),
        format!("master {} true valid", serial("master")),
    ];
    expected.extend(
        (1..=5).map(|n| format!("node/n{n} {} true valid", serial(&format!("nodes/n{n}")))),
    );
    expected.extend([
        format!("user/alice {} false expiring", serial("users/alice")),
        format!("user/alice {old} true revoked"),
        "user/bob - false unseen".into(),
    ]);
    assert_eq!(lines, expected);
    run(dir, "-i admin cert ls").await.exits(0).says(&old);
}

#[tokio::test]
async fn the_last_use_outlives_a_restart() {
    let mut cluster = start(SMALL).await;
    cluster.stop_master().await;
    let admin_folder = cluster.folder().join("admin");
    let first = Certificate::read(&admin_folder.join("cert.pem")).unwrap();
    for round in 0..2 {
        let master = second_master(&cluster.folder().join("master")).await;
        set_masters(&admin_folder, &[master.address().to_string()]);
        let listed = cluster
            .admin()
            .unwrap()
            .certificates(&[])
            .await
            .unwrap()
            .certificates;
        let own = Vec::from_iter(listed.iter().filter(|one| one.identity == "admin/admin"));
        assert_eq!(own.len(), round + 1);
        assert!(
            own.iter()
                .any(|one| one.serial == Some(hex::encode(&first.id().serial)))
        );
        master.shutdown().await;
        run(cluster.folder(), "cert renew admin").await.exits(0);
    }
}
