//! One user's trouble is its own.

use crate::clock::{ms, simulate};
use crate::files;
use crate::rig::{APART, Rig};
use dmuss::admin::Batch;
use std::pin::pin;

/// Awaits `quick`, and requires it to end before `slow`, which gets a head start.
async fn overtake<T, U>(slow: impl Future<Output = T>, quick: impl Future<Output = U>) -> (U, T) {
    let mut slow = pin!(slow);
    let quick = async {
        tokio::time::sleep(ms(100)).await;
        quick.await
    };
    tokio::select! {
        biased;
        _ = &mut slow => panic!("it waited for the other"),
        done = quick => (done, slow.await),
    }
}

#[test]
fn a_hung_node_holds_up_no_write_and_no_destroy_of_a_user_that_lacks_it() {
    simulate(async {
        let mut rig = Rig::new("alice: n1 n2 n3 n4, bob: n4 n5 n6 n7; down_nodes = 0").await;
        rig.put("bob/key", "old").await;
        // Its port goes on taking the connections of a master that has noticed nothing.
        let _hung = rig.hang("n1").await;
        let bob = async {
            rig.put("bob/key", "new").await;
            rig.admin
                .put("bob", "large", vec![1; 600_000])
                .await
                .unwrap();
            rig.admin.destroy("bob", "large").await.unwrap();
        };
        let ((), alice) = overtake(rig.try_put("alice/key", "v"), bob).await;
        assert!(alice.is_err());
        assert_eq!(rig.get("bob/key").await.unwrap(), "new");
    });
}

#[test]
fn a_destroy_touches_nothing_large_and_nothing_of_a_stranger() {
    simulate(async {
        let mut rig = Rig::new(APART).await;
        let values = [
            ("alice", "key", 8),
            ("alice", "file", 300_000),
            ("bob", "one", 8),
            ("bob", "file", 300_000),
            ("bob", "two", 8),
        ];
        let add =
            |batch: Batch, (user, name, size)| batch.put(user, name, "x".repeat(size)).unwrap();
        rig.admin
            .write(values.into_iter().fold(Batch::new(), add))
            .await
            .unwrap();
        rig.admin.refresh().await.unwrap();
        rig.stop("n1 n2").await;
        let before = rig.shares("n3 n5");
        rig.admin.destroy("bob", "one").await.unwrap();
        let after = rig.shares("n3 n5");
        assert_eq!(
            (before.len(), after.len(), after.difference(&before).count()),
            (4, 4, 1)
        );
        assert_eq!(rig.get("bob/two").await.unwrap(), "x".repeat(8));
        assert!(rig.get("bob/one").await.is_err());
    });
}

#[test]
fn a_placement_that_cannot_be_read_does_not_stop_the_merging_of_the_others() {
    simulate(async {
        let rig = Rig::new("alice: n1 n2 n3 n4").await;
        // Its index lies in a later chunk.
        let value = "v".repeat(40_000);
        rig.put("alice/damaged", &value).await;
        for share in ["n1", "n2"]
            .into_iter()
            .flat_map(|node| files::under(&rig.data(node).join("shares")))
        {
            let mut bytes = std::fs::read(&share).unwrap();
            bytes[0] ^= 1;
            std::fs::write(share, bytes).unwrap();
        }
        // No scrub finds that meanwhile.
        for count in 0..9 {
            rig.put(&format!("alice/new{count}"), &value).await;
        }
        rig.settle().await;
        rig.settle().await;
        assert!(rig.status().await.placements <= 6);
        assert!(rig.get("alice/new0").await.unwrap() == value);
    });
}
