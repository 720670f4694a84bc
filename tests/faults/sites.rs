//! Whole sites that stop, hang, lose their disks or are replaced.

use crate::clock::simulate;
use crate::rig::Rig;
use dmuss::ErrorKind;
use dmuss::admin::Batch;
use tokio::time::Instant;

/// Alice has two nodes in each site. Bob has two in one, which his stripes need not both use.
const SETS: &str = "alice: a1 a2 b1 b2 c1 c2, bob: a2 a3 b3 c3";
const SITES: &str =
    "[sites]; a = ['a1', 'a2', 'a3']; b = ['b1', 'b2', 'b3']; c = ['c1', 'c2', 'c3']";
const A: &str = "a1 a2 a3";
const B: &str = "b1 b2 b3";
const C: &str = "c1 c2 c3";

async fn write(rig: &Rig, value: &str) {
    let batch = Batch::new().put("alice", "key", value).unwrap();
    let batch = batch.put("bob", "key", value).unwrap();
    rig.admin.write(batch).await.unwrap();
}

async fn assert_all_read(rig: &Rig, value: &str) {
    for secret in ["alice/key", "bob/key"] {
        assert!(rig.get(secret).await.unwrap() == value, "{secret}");
    }
}

#[test]
fn with_a_site_down_or_hung_writes_go_on_and_reads_are_fresh() {
    simulate(async {
        let mut rig = Rig::new(&format!("{SETS}; {SITES}")).await;
        rig.put("alice/key", "first").await;
        let warm = rig.user("alice");
        warm.get("key").await.unwrap();

        // It is too large for a read to ask every node at once.
        let large = "hung ".repeat(60_000);
        let hung = rig.hang(A).await;
        write(&rig, &large).await;
        let started = Instant::now();
        assert_all_read(&rig, &large).await;
        assert!(
            started.elapsed() < rig.timing.call,
            "a read waited for the site"
        );
        assert!(*warm.get("key").await.unwrap() == *large.as_bytes());
        drop(hung);

        write(&rig, "down").await;
        assert_all_read(&rig, "down").await;
        rig.stop("b1").await;
        let refusal = rig.try_put("alice/key", "too few").await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::TooFewNodes);

        // The site returns with its old commit, and no master brings it up to date.
        rig.stop("master").await;
        rig.start(&format!("{A} b1")).await;
        assert_all_read(&rig, "down").await;
        // By that commit alone, bob would have no secret.
        rig.stop(&format!("{B} {C}")).await;
        for secret in ["alice/key", "bob/key"] {
            assert_eq!(
                rig.get(secret).await.unwrap_err().kind(),
                ErrorKind::TooFewNodes
            );
        }
    });
}

#[test]
fn a_wiped_site_is_rebuilt_and_a_dead_one_is_replaced() {
    simulate(async {
        let mut rig = Rig::new(&format!("{SETS}; {SITES}")).await;
        write(&rig, "kept").await;
        rig.wipe(&format!("{A} master")).await;
        rig.start(&format!("{A} master")).await;
        assert_eq!(rig.healthy().await.warnings, [""; 0]);

        rig.wipe(C).await;
        assert_all_read(&rig, "kept").await;
        let target = format!("{SETS}; {SITES}").replace("c = ", "d = ");
        let target = (1..=3).fold(target, |text, n| {
            text.replace(&format!("c{n}"), &format!("d{n}"))
        });
        rig.apply(&target).await;
        rig.healthy().await;
        rig.stop(B).await;
        assert_all_read(&rig, "kept").await;
    });
}

#[test]
fn a_running_cluster_gains_sites_and_loses_them_again() {
    simulate(async {
        let mut rig = Rig::new(SETS).await;
        write(&rig, "kept").await;
        rig.stop(A).await;
        assert_eq!(
            rig.get("alice/key").await.unwrap_err().kind(),
            ErrorKind::TooFewNodes
        );
        rig.start(A).await;
        rig.healthy().await;

        rig.apply(&format!("{SETS}; {SITES}")).await;
        rig.stop(A).await;
        assert_all_read(&rig, "kept").await;
        let flat = rig.prepare(SETS).await;
        let refusal = rig
            .admin
            .apply(&flat, Default::default())
            .await
            .unwrap_err();
        assert!(
            refusal.to_string().contains("nothing has changed"),
            "{refusal}"
        );
        rig.start(A).await;
        rig.healthy().await;
        rig.apply(SETS).await;
        assert!(rig.healthy().await.sites.is_empty());
        assert_all_read(&rig, "kept").await;
    });
}
