//! A request that is sent twice has one outcome, and it is the one that the caller is told.

use crate::clock::{eventually, ms, simulate};
use crate::proxy::Link;
use crate::world::{Kind, MASTER, Shape, World};
use dmuss::ErrorKind;
use tokio::time::sleep;

/// Makes a call whose first try meets `link`, and whose second gets through.
async fn tried_twice<T>(world: &World, link: Link, call: impl Future<Output = T>) -> T {
    // Lets the connection fall quiet, so that it is this call which breaks it.
    sleep(ms(50)).await;
    let front = &world.host(MASTER).front;
    front.set(link);
    let mend = async {
        front.next_break().await;
        front.set(Link::Overtaking);
    };
    tokio::join!(biased; mend, call).1
}

/// Waits until the master's audit log has `count` calls of a method, and gives their request ids.
async fn tries(world: &World, method: &str, count: usize) -> Vec<String> {
    let mut ids = Vec::new();
    let logged = async || {
        let log = std::fs::read_to_string(world.identity(MASTER).join("audit.jsonl")).unwrap();
        let lines = log.lines().map(|line| serde_json::from_str(line).unwrap());
        ids = lines
            .filter(|line: &serde_json::Value| line["action"] == method)
            .map(|line| line["request_id"].as_str().unwrap().to_owned())
            .collect();
        ids.len() >= count
    };
    eventually(ms(100), logged).await;
    assert_eq!(ids.len(), count, "the calls of {method} were {ids:?}");
    ids
}

#[test]
fn a_retry_after_a_lost_reply_is_told_what_the_first_try_did() {
    simulate(async {
        let world = &World::new(Kind::Tasks, Shape::default()).await;
        let put = world.admin.put("alice", "a", "once");
        let receipt = tried_twice(world, Link::LosingReplies, put).await.unwrap();
        assert_eq!(receipt.version, 1);
        let ids = tries(world, "Write", 2).await;
        assert_eq!(ids[0], ids[1]);
        assert_eq!(world.user("alice").history("a").await.unwrap().len(), 1);

        let destroy = world.admin.destroy("alice", "a");
        tried_twice(world, Link::LosingReplies, destroy)
            .await
            .unwrap();
        let ids = tries(world, "Destroy", 2).await;
        assert_eq!(ids[0], ids[1]);
        assert_eq!(world.user("alice").list("").await.unwrap(), []);
    });
}

#[test]
fn a_try_that_arrives_after_its_refusal_changes_nothing() {
    simulate(async {
        let world = &World::new(Kind::Tasks, Shape::default()).await;
        let delete = world.admin.delete("alice", "a");
        let refused = tried_twice(world, Link::Straying, delete).await;
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::NotFound);
        world.admin.put("alice", "a", "kept").await.unwrap();

        world.host(MASTER).front.set(Link::Sound);
        // The second try, the put, and only then the first try.
        let ids = tries(world, "Write", 3).await;
        assert!(ids[0] == ids[2] && ids[0] != ids[1], "{ids:?}");
        // Writes are committed in order, so the late try has had its turn once this returns.
        world.admin.put("alice", "b", "later").await.unwrap();
        assert_eq!(*world.user("alice").get("a").await.unwrap(), *b"kept");
    });
}
