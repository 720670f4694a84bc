//! The same promises and the same model, with real processes and real signals.

use crate::clock::{eventually, ms};
use crate::files::{self, Backup, Damage};
use crate::history::Value;
use crate::proxy::Link;
use crate::workload::{Workload, bytes};
use crate::world::{Kind, MASTER, NODES, Shape, World};
use dmuss_proto::lock;
use rand::{SeedableRng, rngs::StdRng};
use rustix::process::{Pid, Signal, kill_process};
use std::io::{self, Cursor, Read};
use std::sync::mpsc;

/// Its link from the master is slowed, so that each step lasts long enough to be interrupted.
const LAGGARD: &str = "n1";

async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    assert!(
        eventually(ms(1), async || condition()).await,
        "never saw {what}"
    );
}

fn is_staging(world: &World, node: &str) -> bool {
    world
        .shares(node)
        .iter()
        .any(|name| name.contains("staging"))
}

/// Yields nothing, once its sender is dropped.
struct Gate(mpsc::Receiver<()>);

impl Read for Gate {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.recv().ok();
        Ok(0)
    }
}

/// Streams a value, and runs `interruption` while its shares are half staged.
async fn during_put(
    workload: &Workload<'_>,
    random: &mut StdRng,
    interruption: impl Future<Output = ()>,
) {
    let (value, (open, gate)) = (bytes(random, 12 << 20), mpsc::channel());
    let (head, tail) = value.split_at(value.len() - 1000);
    let source = Cursor::new(head.to_vec())
        .chain(Gate(gate))
        .chain(Cursor::new(tail.to_vec()));
    tokio::join!(
        workload.stream(("alice", "a"), Value::of(&value), source),
        async {
            until("a staged share", || is_staging(workload.world, LAGGARD)).await;
            interruption.await;
            drop(open);
        }
    );
}

async fn kill_at_every_step(victim: &str, shape: Shape) {
    let world = &World::new(Kind::Processes, shape).await;
    let (workload, random) = (Workload::new(world), &mut StdRng::seed_from_u64(1));
    let kill = async || {
        world.crash(victim).await;
        // Whatever the crash left half done, users read on.
        workload.read_all().await;
        world.host(LAGGARD).back.set(Link::Sound);
        world.start(victim).await;
    };
    let lag = || world.host(LAGGARD).back.set(Link::Slow(ms(100)));
    let check = async |step: &str| {
        let outcome = workload.verdict().await.and(world.converged().await);
        outcome.unwrap_or_else(|why| {
            panic!("{}\nkilled in {step}: {why}", workload.history.transcript())
        });
        lock(&workload.excuses).streams = false;
    };
    workload.put_all(random).await;
    world.healthy().await.unwrap();

    lock(&workload.excuses).streams = victim == MASTER;
    during_put(&workload, random, kill()).await;
    workload.destroy(("alice", "a")).await;
    check("put").await;

    let commits =
        || ["commit.0", "commit.1"].map(|name| std::fs::read(world.data("n2").join(name)).ok());
    let before = commits();
    lag();
    tokio::join!(workload.put_all(random), async {
        until("a new commit", || commits() != before).await;
        kill().await;
    });
    workload.put_all(random).await;
    check("commit").await;

    world.crash(LAGGARD).await;
    Backup::default().restore(&world.data(LAGGARD));
    lag();
    world.start(LAGGARD).await;
    until("a rebuilt share", || !world.shares(LAGGARD).is_empty()).await;
    kill().await;
    check("repair").await;

    let old = world.shares("n2");
    lag();
    tokio::join!(workload.destroy(("bob", "b")), async {
        until("an erased share", || !world.shares("n2").is_superset(&old)).await;
        kill().await;
    });
    check("erase").await;
}

#[tokio::test]
async fn killing_the_master_in_put_commit_repair_and_erase_loses_nothing() {
    kill_at_every_step(MASTER, Shape::default()).await;
}

#[tokio::test]
async fn killing_a_node_in_put_commit_repair_and_erase_loses_nothing() {
    kill_at_every_step(
        LAGGARD,
        Shape {
            privacy: dmuss_scheme::Privacy::Pairwise,
            ..Shape::default()
        },
    )
    .await;
}

#[tokio::test]
async fn sigterm_lets_a_put_finish_and_then_exits() {
    let world = &World::new(Kind::Processes, Shape::default()).await;
    let (workload, random) = (Workload::new(world), &mut StdRng::seed_from_u64(2));
    // With n2 down the put cannot do without n1, and a stream is never sent twice.
    world.crash("n2").await;
    for name in [LAGGARD, MASTER] {
        let mut process = world.take_process(name);
        let pid = Pid::from_raw(process.id().unwrap() as i32).unwrap();
        let (_, before) = (world.admin.status().await.unwrap(), world.shares(LAGGARD));
        let terminate = async {
            kill_process(pid, Signal::TERM).unwrap();
            let refuses = async || {
                tokio::net::TcpStream::connect(world.host(name).address)
                    .await
                    .is_err()
            };
            assert!(eventually(ms(1), refuses).await, "{name} still listens");
        };
        // A node finishes the share; the commit is a new call, which n2 takes in its place.
        during_put(&workload, random, async {
            terminate.await;
            world.start("n2").await;
        })
        .await;
        assert!(process.wait().await.unwrap().success());
        assert!(
            world
                .shares(LAGGARD)
                .difference(&before)
                .any(|share| !share.contains('.'))
        );
        world.start(name).await;
        world.healthy().await.unwrap();
    }
    workload.verdict().await.unwrap();
}

#[tokio::test]
async fn a_second_daemon_on_one_data_folder_refuses() {
    let world = &World::new(Kind::Processes, Shape::default()).await;
    for name in [MASTER, "n1"] {
        let second = world.command(name, "127.0.0.1:0").output();
        let second = tokio::time::timeout(ms(60_000), second)
            .await
            .unwrap()
            .unwrap();
        let message = String::from_utf8_lossy(&second.stderr);
        assert_eq!(second.status.code(), Some(1), "{message}");
        assert!(
            message.contains("in use by another dmuss daemon"),
            "{message}"
        );
    }
    let receipt = world.admin.put("alice", "a", "still served").await.unwrap();
    assert_eq!(receipt.version, 1);
}

#[tokio::test]
async fn a_catalog_that_is_deleted_old_or_damaged_is_rebuilt() {
    let world = &World::new(Kind::Processes, Shape::default()).await;
    let (workload, random) = (Workload::new(world), &mut StdRng::seed_from_u64(3));
    let data = &world.data(MASTER);
    workload.put_all(random).await;
    let old = Backup::of(data);
    let strike = |damage: Damage| {
        files::under(data)
            .iter()
            .for_each(|path| damage.strike(path))
    };
    let losses: [&dyn Fn(); 4] = [
        &|| Backup::default().restore(data),
        &|| old.restore(data),
        &|| strike(Damage::Halve),
        &|| strike(Damage::Zero),
    ];
    for lose in losses {
        // Versions go on from the right number, and a destroyed secret stays so.
        workload.put_all(random).await;
        workload.destroy(("carol", "c")).await;
        world.converged().await.unwrap();
        world.crash(MASTER).await;
        let held = NODES.map(|node| world.shares(node));
        lose();
        world.start(MASTER).await;
        world.converged().await.unwrap();
        assert_eq!(NODES.map(|node| world.shares(node)), held);
        workload.verdict().await.unwrap();
    }
}
