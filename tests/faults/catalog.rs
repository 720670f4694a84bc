//! A master without its catalog never erases what it merely does not know.

use crate::clock::{ms, simulate};
use crate::files::Backup;
use crate::proxy::Link;
use crate::world::{Kind, MASTER, NODES, Shape, World};
use dmuss::admin::RepairOptions;
use tokio::time::sleep;

async fn lose_catalog(world: &World) {
    world.crash(MASTER).await;
    Backup::default().restore(&world.data(MASTER));
    world.start(MASTER).await;
}

#[test]
fn a_master_that_reaches_only_wiped_nodes_does_not_start_afresh() {
    simulate(async {
        let world = &World::new(Kind::Tasks, Shape::default()).await;
        world.admin.put("alice", "a", "kept").await.unwrap();
        let link_others = |link| {
            NODES[1..]
                .iter()
                .for_each(|node| world.host(node).back.set(link))
        };
        link_others(Link::Cut);
        world.crash("n1").await;
        Backup::default().restore(&world.data("n1"));
        lose_catalog(world).await;
        world.start("n1").await;

        let waiting = world.admin.put("alice", "a", "new").await.unwrap_err();
        assert!(
            waiting.to_string().contains("waits for more nodes"),
            "{waiting}"
        );
        link_others(Link::Sound);
        world.converged().await.unwrap();
        assert_eq!(*world.user("alice").get("a").await.unwrap(), *b"kept");
    });
}

#[test]
fn shares_of_a_forgotten_commit_stay_until_an_admin_erases_them() {
    simulate(async {
        let world = &World::new(Kind::Tasks, Shape::default()).await;
        let backups = NODES.map(|node| Backup::of(&world.data(node)));
        world.admin.put("alice", "a", "forgotten").await.unwrap();
        let share = world.shares("n1").pop_first().unwrap();
        // Everything but n1 goes back to before the put, and n1 is away when the master starts.
        world.crash(MASTER).await;
        world.crash("n1").await;
        for (node, backup) in NODES.iter().zip(backups).skip(1) {
            world.crash(node).await;
            backup.restore(&world.data(node));
            world.start(node).await;
        }
        lose_catalog(world).await;
        world.admin.put("bob", "b", "later").await.unwrap();
        world.start("n1").await;

        world.admin.repair(RepairOptions::default()).await.unwrap();
        world.admin.refresh().await.unwrap();
        sleep(ms(3000)).await;
        assert_eq!(world.shares("n1"), [share.clone()].into());
        assert!(!world.admin.status().await.unwrap().healthy);
        world.admin.keep_history("current").await.unwrap();
        assert_eq!(world.shares("n1"), [format!("{share}.unknown")].into());
        let status = world.admin.status().await.unwrap();
        assert_eq!(status.nodes[0].unknown_shares, 1);
        assert!(
            status.warnings.concat().contains("--erase-unknown"),
            "{status:?}"
        );

        let mut options = RepairOptions::default();
        options.erase_unknown = true;
        world.admin.repair(options).await.unwrap();
        world.converged().await.unwrap();
    });
}
