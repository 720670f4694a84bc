//! Compaction, refresh and destroy.

use crate::support::*;
use dmuss::{Cluster, ErrorKind, PAPER_EXAMPLE, RESILIENT};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};

fn all_shares(cluster: &Cluster) -> Vec<std::path::PathBuf> {
    NODES
        .iter()
        .flat_map(|node| shares(cluster, node))
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn after_compact_64_mib_put_singly_is_within_two_percent_of_the_plan() {
    let cluster = start(PAPER_EXAMPLE).await;
    let (admin, value) = (cluster.admin().unwrap(), noise(1, 1 << 20));
    for i in 0..64 {
        admin
            .put(
                USERS[[0, 1, 1, 2, 2, 3, 3, 3][i % 8]],
                &format!("file{i}"),
                &value,
            )
            .await
            .unwrap();
    }
    // However far the background merges have come by now, this leaves them something to merge.
    admin.put("alice", "late", "").await.unwrap();
    assert_eq!(admin.compact().await.unwrap().bytes, 64 << 20);
    let fullest = fullest_bytes(&cluster);
    assert!(fullest <= (8 << 20) * 102 / 100, "{fullest}");
    assert_eq!(
        admin.status().await.unwrap().bound_bytes,
        f64::from(8 << 20)
    );
    assert_eq!(
        admin.compact().await.unwrap().bytes,
        0,
        "there is nothing left to gain"
    );
    assert!(get(&cluster, "dave", "file63").await.unwrap() == value);
}

#[tokio::test]
async fn single_puts_are_merged_in_the_background() {
    let cluster = start(RESILIENT).await;
    let admin = cluster.admin().unwrap();
    for i in 0..40 {
        admin
            .put(USERS[i % 4], &format!("key{i}"), i.to_string())
            .await
            .unwrap();
    }
    eventually("few placements are left", async || {
        admin.status().await.unwrap().placements < 10
    })
    .await;
    eventually("the others are erased", async || {
        shares(&cluster, "n1").len() < 10
    })
    .await;
    for i in 0..40 {
        assert_eq!(
            get(&cluster, USERS[i % 4], &format!("key{i}"))
                .await
                .unwrap(),
            i.to_string().as_bytes()
        );
    }
}

#[tokio::test]
async fn destroy_erases_every_share_of_a_secret_and_names_who_still_owes_that() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, 10_000).await;
    put(&cluster, "alice", "data", "second version").await;
    let before = all_shares(&cluster);
    cluster.stop_node("n6").await;

    run(cluster.folder(), "-i admin destroy alice/data")
        .await
        .exits(0)
        .says("when they return: n6");
    let left: Vec<_> = before
        .iter()
        .filter(|path| path.exists())
        .cloned()
        .collect();
    assert_eq!(left, shares(&cluster, "n6"));
    assert_eq!(
        kind(cluster.user("alice").unwrap().history("data").await),
        ErrorKind::NotFound
    );
    run(cluster.folder(), "-i admin undelete alice/data")
        .await
        .exits(3);
    run(cluster.folder(), "-i admin destroy alice/data")
        .await
        .exits(3);

    // The debt is paid even if the master has forgotten everything since.
    cluster.stop_master().await;
    std::fs::remove_dir_all(cluster.folder().join("master/data")).unwrap();
    cluster.start_master().await.unwrap();
    cluster.admin().unwrap().status().await.unwrap();
    cluster.start_node("n6").await.unwrap();
    cluster.wait_healthy().await.unwrap();
    assert!(!before.iter().any(|path| path.exists()));
    for (index, user) in USERS.into_iter().enumerate().skip(1) {
        assert!(get(&cluster, user, "data").await.unwrap() == joint_value(index, 10_000));
    }
}

/// The dimension, over GF(2), of the span of the bytes that these shares hold at each position.
fn rank(shares: &[&Vec<u8>], positions: usize) -> usize {
    let mut basis: Vec<u64> = Vec::new();
    for at in 0..positions {
        let vector = shares
            .iter()
            .fold(0, |vector, share| vector << 8 | u64::from(share[at]));
        let reduced = basis
            .iter()
            .fold(vector, |vector, known| vector.min(vector ^ known));
        basis.extend((reduced != 0).then_some(reduced));
    }
    basis.len()
}

/// The code is linear, so whatever some shares reveal of a secret of zeros is a linear relation
/// between them. Full rank means that there is none.
#[tokio::test]
async fn too_few_old_shares_with_too_few_new_ones_reveal_nothing() {
    let cluster = start(RESILIENT).await;
    put(&cluster, "alice", "zeros", [0; 8192]).await;
    let take = || ["n1", "n6", "n7", "n8"].map(|node| open_share(&shares(&cluster, node)[0]).1);
    let old = take();
    cluster.admin().unwrap().refresh().await.unwrap();
    let new = take();
    assert_eq!(
        rank(&[&old[0], &old[1], &old[2]], 4096),
        16,
        "three shares of one age give the secret"
    );
    for (a, b) in [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)] {
        for (c, d) in [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)] {
            assert_eq!(rank(&[&old[a], &old[b], &new[c], &new[d]], 4096), 32);
        }
    }
    assert_eq!(get(&cluster, "alice", "zeros").await.unwrap(), [0; 8192]);
}

#[tokio::test]
async fn refresh_runs_on_a_schedule() {
    let cluster = start(&format!(
        "{PAPER_EXAMPLE}\n[store]\nrefresh_every = \"1s\"\n"
    ))
    .await;
    put_joint(&cluster, 1000).await;
    for _ in 0..2 {
        let before = all_shares(&cluster);
        eventually("every share is replaced", async || {
            !before.iter().any(|path| path.exists())
        })
        .await;
    }
    assert_joint(&cluster, 1000).await;
}

/// A disk on which the first share that ends, or else the first commit after one, waits to be let go.
struct Stalling {
    gate: Mutex<Option<mpsc::Receiver<()>>>,
    at_commit: bool,
    has_share: AtomicBool,
}

impl Stalling {
    /// Restarts n1 on one. It goes on once the sender is dropped.
    async fn under_n1(cluster: &mut Cluster, at_commit: bool) -> (Arc<Self>, mpsc::Sender<()>) {
        let ((release, gate), mut options) =
            (mpsc::channel(), dmuss_storage_node::Options::default());
        let disk = Arc::new(Self {
            gate: Some(gate).into(),
            at_commit,
            has_share: false.into(),
        });
        options.disk = Some(disk.clone());
        cluster.start_node_with("n1", options).await.unwrap();
        cluster.wait_healthy().await.unwrap();
        (disk, release)
    }

    async fn stuck(&self) {
        eventually("the node is stuck", async || {
            self.gate.lock().unwrap().is_none()
        })
        .await;
    }

    fn wait_if(&self, is_due: bool) {
        let gate = self.gate.lock().unwrap().take_if(|_| is_due);
        gate.map(|gate| gate.recv());
    }
}

impl dmuss_storage_node::disk::Disk for Stalling {
    fn rename(&self, from: &std::path::Path, to: &std::path::Path) -> std::io::Result<()> {
        self.has_share.store(true, Ordering::SeqCst);
        self.wait_if(!self.at_commit);
        std::fs::rename(from, to)
    }

    fn sync(&self, file: &std::fs::File) -> std::io::Result<()> {
        self.wait_if(self.has_share.load(Ordering::SeqCst) && self.at_commit);
        file.sync_data()
    }
}

/// Every node is needed, and bob lacks n1.
async fn with_a_leak() -> Cluster {
    // No share is given up on.
    let timing = dmuss_proto::timing::Timing {
        stall: std::time::Duration::from_secs(3600),
        ..Default::default()
    };
    let cluster = Cluster::start_with(&format!("{SMALL}[policy]\ndown_nodes = 0\n"), timing)
        .await
        .unwrap();
    let add = |batch: dmuss::admin::Batch, (user, name)| batch.put(user, name, name).unwrap();
    let secrets = [("alice", "key"), ("bob", "leaked"), ("bob", "kept")];
    cluster
        .admin()
        .unwrap()
        .write(secrets.into_iter().fold(Default::default(), add))
        .await
        .unwrap();
    cluster
}

#[tokio::test]
async fn a_destroy_interrupts_a_refresh_which_then_ends_too() {
    let mut cluster = with_a_leak().await;
    let ((disk, release), admin) = (
        Stalling::under_n1(&mut cluster, false).await,
        cluster.admin().unwrap(),
    );
    let old = shares(&cluster, "n3");
    let destroy = async {
        disk.stuck().await;
        let erased = async {
            eventually("the share is erased", async || !old[0].exists()).await;
            drop(release);
        };
        tokio::join!(admin.destroy("bob", "leaked"), erased)
            .0
            .unwrap();
    };
    tokio::join!(admin.refresh(), destroy).0.unwrap();
    assert_eq!(
        kind(get(&cluster, "bob", "leaked").await),
        ErrorKind::NotFound
    );
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"key");
    assert_eq!(get(&cluster, "bob", "kept").await.unwrap(), b"kept");
}

#[tokio::test]
async fn a_destroy_erases_a_placement_that_is_still_being_announced() {
    let mut cluster = with_a_leak().await;
    let ((disk, release), admin) = (
        Stalling::under_n1(&mut cluster, true).await,
        cluster.admin().unwrap(),
    );
    let destroy = async {
        disk.stuck().await;
        let old = shares(&cluster, "n3");
        let erased = async {
            eventually("the shares are erased", async || {
                !old.iter().any(|share| share.exists())
            })
            .await;
            drop(release);
        };
        tokio::join!(admin.destroy("bob", "leaked"), erased)
            .0
            .unwrap();
    };
    // Had the shares stayed until the refresh gave up on its node, this would fail.
    tokio::join!(admin.refresh(), destroy).0.unwrap();
}

#[tokio::test]
async fn a_copy_that_is_held_up_neither_delays_a_destroy_of_its_source_nor_outlives_it() {
    let mut cluster = start(&format!("{SMALL}[policy]\ndown_nodes = 0\n")).await;
    put(&cluster, "bob", "leaked", "v").await;
    let ((disk, release), admin) = (
        Stalling::under_n1(&mut cluster, false).await,
        cluster.admin().unwrap(),
    );
    let destroy = async {
        disk.stuck().await;
        put(&cluster, "bob", "other", "v").await;
        admin.destroy("bob", "leaked").await.unwrap();
        drop(release);
    };
    let (copied, ()) = tokio::join!(admin.copy(("bob", "leaked"), ("alice", "")), destroy);
    assert_eq!(
        [kind(copied), kind(get(&cluster, "alice", "leaked").await)],
        [ErrorKind::NotFound; 2]
    );
}
