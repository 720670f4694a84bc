//! Masters that share a catalog in a real PostgreSQL, over TLS. To run these:
//!
//! `.ci/with-postgres cargo test --test deploy -- --ignored --nocapture`

use crate::database::{Database, trust_postgres};
use crate::support::{Processes, dmuss, until};
use dmuss::ErrorKind;
use dmuss_proto::v1::{self, HeadRequest, InventoryRequest, StageRequest};
use prost::Message;
use rustix::process::Signal;
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

async fn until_serving(cluster: &Processes, master: &str, serving: bool) {
    until(&format!("{master} has serving = {serving}"), async || {
        cluster.serves(master, "dmuss.v1.Admin").await == Some(serving)
    })
    .await;
}

/// Starts the masters in turn, so that the first is the active one.
async fn start(masters: &[&str]) -> (Processes, Database) {
    let (database, mut cluster) = (Database::create(), Processes::nodes(masters.len()));
    for master in masters {
        trust_postgres(&cluster, master);
        cluster.start(master, Some(&database.url));
        until_serving(&cluster, master, *master == masters[0]).await;
    }
    cluster.wait_healthy().await;
    (cluster, database)
}

/// Two clients that store numbered secrets until stopped, and note each acknowledgement.
struct Writers {
    acknowledged: Arc<Mutex<Vec<(String, u64, Instant)>>>,
    tasks: tokio::task::JoinSet<()>,
}

impl Writers {
    fn start(cluster: &Processes) -> Self {
        let mut writers = Self {
            acknowledged: Arc::default(),
            tasks: Default::default(),
        };
        for writer in 0..2 {
            let (admin, acknowledged) = (cluster.admin(), writers.acknowledged.clone());
            writers.tasks.spawn(async move {
                for name in (0..100_000).map(|n| format!("{writer}/{n}")) {
                    if let Ok(receipt) = admin.put("alice", &name, &name).await {
                        let noted = (name, receipt.version, Instant::now());
                        acknowledged.lock().unwrap().push(noted);
                    }
                }
            });
        }
        writers
    }

    async fn make_progress(&self) {
        let count = || self.acknowledged.lock().unwrap().len();
        let goal = count() + 10;
        until("more writes are acknowledged", async || count() >= goal).await;
    }

    /// Requires every acknowledged write to be stored, and stored once.
    async fn verify(mut self, cluster: &Processes, fault: &str) {
        self.tasks.shutdown().await;
        cluster.wait_healthy().await;
        let acknowledged = self.acknowledged.lock().unwrap().clone();
        let alice = cluster.user("alice");
        for (name, version, _) in &acknowledged {
            assert_eq!(*alice.get(name).await.unwrap(), *name.as_bytes());
            assert_eq!((*version, alice.history(name).await.unwrap().len()), (1, 1));
        }
        let pauses = acknowledged.windows(2).map(|pair| pair[1].2 - pair[0].2);
        println!(
            "{fault}: writes paused for {:.1?} at most",
            pauses.max().unwrap()
        );
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn killing_the_active_master_loses_no_write() {
    let (mut cluster, database) = start(&["master", "standby"]).await;
    let encrypted = "SELECT bool_and(ssl), count(*) > 3 FROM pg_stat_ssl JOIN pg_stat_activity \
        USING (pid) WHERE datname = current_database() AND backend_type = 'client backend'";
    // The active master has two connections, and the standby and this query one each.
    until("all are connected over TLS", async || {
        database.query(encrypted) == "t|t"
    })
    .await;
    let writers = Writers::start(&cluster);
    for master in ["master", "standby"] {
        writers.make_progress().await;
        cluster.kill(master);
        writers.make_progress().await;
        cluster.start(master, Some(&database.url));
        until_serving(&cluster, master, false).await;
    }
    writers.verify(&cluster, "SIGKILL").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_rotation_loses_no_write_and_a_standby_follows_once_it_has_the_key() {
    let (mut cluster, _database) = start(&["master", "standby"]).await;
    let writers = Writers::start(&cluster);
    writers.make_progress().await;
    cluster.admin().rotate_key().await.unwrap();
    writers.verify(&cluster, "rotate-key").await;
    until_serving(&cluster, "standby", false).await;

    let key = |master: &str| cluster.path(master).join("signing.pem");
    std::fs::copy(key("master"), key("standby")).unwrap();
    cluster.kill("master");
    cluster.admin().put("alice", "after", "v").await.unwrap();
    assert_eq!(*cluster.user("alice").get("after").await.unwrap(), *b"v");
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_standby_refuses_a_revoked_certificate_on_a_connection_that_it_holds() {
    let (cluster, _database) = start(&["master", "standby"]).await;
    let held = cluster.channel("users/alice", "standby");
    let code = async || held.check_health().await.unwrap_err().code();
    assert_eq!(code().await, tonic::Code::PermissionDenied);
    let revoke = ["-i", "admin", "cert", "revoke", "users/alice"];
    let revoked = dmuss().args(revoke).current_dir(cluster.path("")).output();
    assert!(revoked.unwrap().status.success());
    until("the standby knows of the revocation", async || {
        code().await == tonic::Code::Unauthenticated
    })
    .await;
    assert_eq!(
        cluster.serves("standby", "dmuss.v1.Admin").await,
        Some(false)
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_frozen_master_is_replaced_and_wakes_as_a_standby() {
    let (cluster, _database) = start(&["master", "standby"]).await;
    let writers = Writers::start(&cluster);
    for master in ["master", "standby"] {
        writers.make_progress().await;
        cluster.signal(master, Signal::STOP);
        writers.make_progress().await;
        cluster.signal(master, Signal::CONT);
        until_serving(&cluster, master, false).await;
    }
    writers.make_progress().await;
    writers.verify(&cluster, "SIGSTOP").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn writes_resume_after_the_database_drops_its_connections() {
    let (cluster, database) = start(&["master", "standby"]).await;
    let writers = Writers::start(&cluster);
    writers.make_progress().await;
    let dropped = database.query(
        "SELECT count(pg_terminate_backend(pid)) >= 2 FROM pg_stat_activity \
         WHERE datname = current_database() AND pid <> pg_backend_pid()",
    );
    assert_eq!(dropped, "t");
    writers.make_progress().await;
    writers.verify(&cluster, "dropped connections").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn nodes_refuse_the_epoch_of_a_deposed_master() {
    let (mut cluster, _database) = start(&["master", "standby"]).await;
    let mut node = cluster.channel("master", "nodes/n1").node();
    let mut head = node.clone();
    let mut current_epoch = async || {
        let reply = head.head(HeadRequest::default()).await.unwrap();
        let commit = v1::Commit::decode(reply.into_inner().commit.unwrap().body);
        commit.unwrap().stamp.unwrap().epoch
    };
    let old = current_epoch().await;
    let mut calls = async |epoch| {
        let stage = StageRequest {
            epoch,
            placement: dmuss_proto::format::PlacementId::fresh(epoch).to_bytes(),
            last: true,
            ..Default::default()
        };
        let erase = v1::EraseRequest {
            epoch,
            ..Default::default()
        };
        [
            node.stage(futures_util::stream::iter([stage])).await.err(),
            node.erase(erase).await.err(),
            node.inventory(InventoryRequest {
                epoch,
                scrub: false,
                ..Default::default()
            })
            .await
            .err(),
        ]
        .map(|error| error.is_some_and(|status| status.code() == tonic::Code::Aborted))
    };
    assert_eq!(calls(old).await, [false; 3]);
    cluster.kill("master");
    until("the standby starts an epoch", async || {
        current_epoch().await > old
    })
    .await;
    assert_eq!(calls(old).await, [true; 3]);
}

/// The rival here is `psql`, which tells the nodes nothing. So only the catalog is in the way.
#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_master_without_the_lease_cannot_commit() {
    let (cluster, database) = start(&["master"]).await;
    cluster.admin().put("alice", "key", "before").await.unwrap();
    let renew = "UPDATE dmuss_catalog SET value = random()::text::bytea WHERE key = 'lease'";
    let mut rival = Command::new("psql")
        .args(["-Xq", &database.url])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let renewals = format!("{renew}; SELECT pg_sleep(0.1);\n").repeat(500);
    let mut script = rival.stdin.take().unwrap();
    script.write_all(renewals.as_bytes()).unwrap();
    drop(script);
    database.query(renew);

    let timing = dmuss_proto::timing::Timing {
        failover: Duration::from_secs(1),
        ..Default::default()
    };
    let hasty = dmuss::admin::Client::open_with(&cluster.path("admin"), timing).unwrap();
    let refused = hasty.put("alice", "key", "deposed").await;
    rival.kill().unwrap();
    rival.wait().unwrap();
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::NoMaster);

    cluster.wait_healthy().await;
    assert_eq!(*cluster.user("alice").get("key").await.unwrap(), *b"before");
    let receipt = cluster.admin().put("alice", "key", "after").await;
    assert_eq!(receipt.unwrap().version, 2);
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_catalog_moves_from_sqlite_to_postgres() {
    let (database, mut cluster) = (Database::create(), Processes::on_sqlite().await);
    cluster.admin().put("alice", "key", "first").await.unwrap();
    let folder = cluster.path("master");
    let attempt = |url: &str, succeeds, message: &str| {
        let output = dmuss()
            .args(["catalog", "move"])
            .arg(&folder)
            .arg(url)
            .output();
        let output = output.unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.success() == succeeds && said.contains(message),
            "{said}"
        );
        let password = database.url.split([':', '@']).nth(2).unwrap();
        assert!(!said.contains(password), "{said}");
    };
    attempt(&database.url, false, "stop that one first");
    cluster.terminate("master");
    attempt(
        &database.url,
        false,
        "put the server's CA in postgres-ca.pem",
    );
    trust_postgres(&cluster, "master");
    attempt("sqlite:other", false, "must look like postgres://");
    let (_other, taken) = start(&["master"]).await;
    attempt(&taken.url, false, "already holds a dmuss catalog");
    attempt(&database.url, true, "now names the PostgreSQL catalog");

    // Looked at before the start, as a master would rebuild an empty catalog from the nodes.
    let placements = "SELECT count(*) FROM dmuss_catalog WHERE key LIKE 'placement/%'";
    assert_ne!(database.query(placements), "0");
    let commit = "SELECT value FROM dmuss_catalog WHERE key = 'commit'";
    let moved = database.query(commit);
    cluster.start("master", None);
    cluster.wait_healthy().await;
    let receipt = cluster.admin().put("alice", "key", "second").await;
    assert_eq!(receipt.unwrap().version, 2);
    assert_ne!(database.query(commit), moved);
    let first = cluster.user("alice").get_version("key", 1).await;
    assert_eq!(*first.unwrap(), *b"first");
}
