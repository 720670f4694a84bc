//! A request that is sent twice has one outcome, and it is the one that the caller is told.

use crate::clock::{ms, simulate};
use crate::proxy::Link;
use crate::world::{Kind, MASTER, Shape, World};
use dmuss::ErrorKind;
use tokio::time::sleep;

/// Makes a call whose first try meets `link`, and whose second gets through.
async fn tried_twice<T>(world: &World, link: Link, call: impl Future<Output = T>) -> T {
    sleep(ms(50)).await;
    world.host(MASTER).front.set(link);
    let mend = async {
        sleep(ms(38)).await;
        world.host(MASTER).front.set(Link::Sound);
    };
    tokio::join!(call, mend).0
}

#[test]
fn a_retry_after_a_lost_reply_is_told_what_the_first_try_did() {
    simulate(async {
        let world = &World::new(Kind::Tasks, Shape::default()).await;
        let put = world.admin.put("alice", "a", "once");
        let receipt = tried_twice(world, Link::LosingReplies, put).await.unwrap();
        assert_eq!(receipt.version, 1);
        let destroy = world.admin.destroy("alice", "a");
        tried_twice(world, Link::LosingReplies, destroy)
            .await
            .unwrap();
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
        sleep(ms(500)).await;
        assert_eq!(*world.user("alice").get("a").await.unwrap(), *b"kept");
    });
}
