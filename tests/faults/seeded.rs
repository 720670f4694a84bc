//! Runs schedules against a whole cluster, and checks each history against the model.
//!
//! A seed fixes the faults, the calls and their times. Keys, shares and the order of threads still
//! vary, so a rare failure may take several runs of its seed: `DMUSS_REPEAT=N`.

use crate::clock::{eventually, ms, simulate};
use crate::disk::Condition;
use crate::files::{self, Backup};
use crate::history::Event;
use crate::proxy::Link;
use crate::schedule::{Episode, Job, MasterFault, NodeFault, Schedule, Timed};
use crate::workload::{Excuses, Workload};
use crate::world::{Kind, MASTER, NODES, Shape, World};
use dmuss::admin::{ApplyOptions, RepairOptions};
use dmuss::{Error, ErrorKind};
use dmuss_proto::lock;
use futures_util::{FutureExt, future::join_all};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use tokio::time::{sleep, timeout};

pub const QUICK_SEEDS: u64 = 6;

#[test]
fn histories_fit_the_model() {
    for_each_seed(QUICK_SEEDS, |seed| simulate(run(&Schedule::of(seed))));
}

/// Runs the seeds that the environment asks for, or else `quick` of them. Each gives a summary, or a
/// report of its failure.
pub fn for_each_seed(quick: u64, run: impl Fn(u64) -> Result<String, String>) {
    let number = |name| Some(std::env::var(name).ok()?.parse::<u64>().expect(name));
    let first = number("DMUSS_SEED");
    let count = number("DMUSS_SEEDS").unwrap_or(first.map_or(quick, |_| 1));
    let mut failed = Vec::new();
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        for _ in 0..number("DMUSS_REPEAT").unwrap_or(1) {
            match run(seed) {
                Ok(summary) => println!("seed {seed}: {summary}"),
                Err(report) => {
                    println!("{report}\nseed {seed} FAILED; replay it with DMUSS_SEED={seed}");
                    failed.push(seed);
                }
            }
        }
    }
    assert!(
        failed.is_empty(),
        "replay each of {failed:?} with DMUSS_SEED"
    );
}

#[test]
fn the_schedules_take_both_routes_of_apply() {
    simulate(async {
        let (first, mut options) = (Shape::default(), ApplyOptions::default());
        let world = World::new(Kind::Tasks, first).await;
        options.dry_run = true;
        for traded in [false, true] {
            let target = world.topology(Shape {
                traded,
                replaced: !traded,
                ..first
            });
            let notes = world.admin.apply(&target, options).await.unwrap().notes;
            assert_eq!(notes.concat().contains("wait"), traded, "{notes:?}");
        }
    });
}

async fn run(schedule: &Schedule) -> Result<String, String> {
    let world = World::new(Kind::Tasks, schedule.shape).await;
    let workload = Workload::new(&world);
    let played = timeout(ms(600_000), play(&workload, schedule, Condition::Sound));
    let outcome = match AssertUnwindSafe(played).catch_unwind().await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(_)) => Err("a call never returned".into()),
        Err(_) => Err("panicked".into()),
    };
    outcome.map_err(|why| format!("{}\nverdict: {why}", workload.history.transcript()))?;
    let calls = workload.history.calls();
    let count =
        |wanted: fn(&Event) -> bool| calls.iter().filter(|call| wanted(&call.event)).count();
    Ok(format!(
        "{} writes, {} acknowledged, {} reads",
        count(|event| matches!(event, Event::Write(..))),
        count(|event| matches!(event, Event::Write(_, Ok(_)))),
        count(|event| matches!(event, Event::Read(..))),
    ))
}

/// `disks` is the condition of the disks whenever no fault is on them.
pub async fn play(
    workload: &Workload<'_>,
    schedule: &Schedule,
    disks: Condition,
) -> Result<(), String> {
    let world = workload.world;
    let mut player = Player {
        workload,
        world,
        disks,
        shape: schedule.shape,
        backups: HashMap::new(),
    };
    NODES
        .iter()
        .for_each(|node| world.host(node).disk.set(player.disks.clone()));
    for episode in &schedule.episodes {
        workload.history.note(format_args!("{episode:?}"));
        if let Err(why) = player.episode(episode).await {
            // What the clients saw says more than that the cluster is ill.
            return workload
                .verdict()
                .await
                .and(Err(String::new()))
                .map_err(|seen| format!("{seen}\n{why}"));
        }
    }
    workload.verdict().await?;
    world.converged().await
}

struct Player<'a> {
    workload: &'a Workload<'a>,
    world: &'a World,
    disks: Condition,
    shape: Shape,
    backups: HashMap<&'static str, Backup>,
}

impl Player<'_> {
    async fn episode(&mut self, episode: &Episode) -> Result<(), String> {
        let mut seeds = StdRng::seed_from_u64(episode.seed);
        for name in NODES.into_iter().chain([MASTER]) {
            if seeds.random_bool(0.5) || !self.backups.contains_key(name) {
                self.backups
                    .insert(name, Backup::of(&self.world.data(name)));
            }
        }
        // A stale node does most harm when it is the nearest to its users.
        for node in NODES {
            let delay = ms(seeds.random_range(1..6));
            let bad = episode.node.is_some_and(|timed| timed.fault.0 == node);
            let link = if bad { Link::Sound } else { Link::Slow(delay) };
            self.world.host(node).front.set(link);
        }
        let target = match episode.job {
            Some((_, Job::Apply(target))) => target,
            _ => self.shape,
        };
        for node in target.nodes() {
            if !self.shape.nodes().contains(&node) {
                self.world.rekey(node).await;
            }
        }
        *lock(&self.workload.excuses) = Excuses {
            writes: episode.master.is_some() || episode.blackout.is_some(),
            reads: episode.blackout.is_some(),
            streams: target != self.shape,
            moving: target.traded != self.shape.traded,
        };
        let mut random = || StdRng::from_rng(&mut seeds);
        let writers = join_all([(); 3].map(|()| self.workload.write_some(random(), 4)));
        let readers = join_all([(); 2].map(|()| self.workload.read_some(random(), 6)));
        let (.., lost_at, ()) = tokio::join!(
            writers,
            readers,
            self.job(episode),
            self.node_fault(episode.node, random()),
            self.master_fault(episode.master),
            self.blackout(episode.blackout, random()),
        );
        let healed = self.heal(episode, target, lost_at.is_some()).await;
        self.shape = target;
        healed
    }

    async fn heal(&self, episode: &Episode, target: Shape, amnesia: bool) -> Result<(), String> {
        // Rot shows only in a scrub, and until then the cluster would pass for healthy.
        let rotten = matches!(
            episode.node,
            Some(Timed {
                fault: (_, NodeFault::Rot(_)),
                ..
            })
        );
        let mut last = Ok(());
        let settled = async || {
            last = async {
                if amnesia || rotten {
                    self.forget_stray_commits().await?;
                    let mut options = RepairOptions::default();
                    options.erase_unknown = amnesia;
                    self.world.admin.repair(options).await?;
                }
                if target != self.shape {
                    self.run_job(Job::Apply(target)).await?;
                }
                Ok::<_, Error>(())
            }
            .await;
            !last
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::NoMaster)
        };
        eventually(ms(100), settled).await;
        last.map_err(|error| format!("a job failed with no fault left: {error}"))?;
        self.world.healthy().await.map(drop)
    }

    /// Without its catalog the master may not know a commit that only the bad node heard of.
    async fn forget_stray_commits(&self) -> Result<(), Error> {
        sleep(ms(1000)).await;
        let status = self.world.admin.status().await?;
        if status
            .histories
            .iter()
            .skip(1)
            .any(|other| !other.nodes.is_empty())
        {
            self.workload
                .history
                .note(format_args!("keeping the first of {:?}", status.histories));
            self.world.admin.keep_history("current").await?;
        }
        Ok(())
    }

    async fn run_job(&self, job: Job) -> Result<(), Error> {
        let admin = &self.world.admin;
        match job {
            Job::Compact => admin.compact().await,
            Job::Refresh => admin.refresh().await,
            Job::Apply(shape) => {
                admin
                    .apply(&self.world.topology(shape), ApplyOptions::default())
                    .await
            }
        }
        .map(drop)
    }

    async fn job(&self, episode: &Episode) {
        let Some((after, job)) = episode.job else {
            return;
        };
        sleep(after).await;
        self.workload.history.note("the job begins");
        match self.run_job(job).await {
            Ok(()) => self.workload.history.note("the job is done"),
            Err(error) => {
                // A change of topology waits for a node that gains a reader, and the other jobs do
                // not go without a node that holds a share.
                let excused = episode.node.is_some() || lock(&self.workload.excuses).writes;
                self.workload.failed("the job", &error, excused);
            }
        }
    }

    async fn node_fault(&self, timed: Option<Timed<(&str, NodeFault)>>, mut random: StdRng) {
        let Some(Timed {
            after,
            lasting,
            fault: (node, fault),
        }) = timed
        else {
            return;
        };
        let (world, host, data) = (self.world, self.world.host(node), self.world.data(node));
        sleep(after).await;
        self.workload.history.note("the node's fault begins");
        match fault {
            NodeFault::Crash => world.crash(node).await,
            NodeFault::PowerLoss => self.lose_power(&[node], &mut random).await,
            NodeFault::Wipe | NodeFault::Restore => {
                world.crash(node).await;
                host.disk.forget();
                match fault {
                    NodeFault::Wipe => Backup::default().restore(&data),
                    _ => self.backups[node].restore(&data),
                }
            }
            NodeFault::Rot(damage) => {
                let struck = files::under(&data)
                    .into_iter()
                    .filter(|_| random.random_bool(0.6));
                struck.for_each(|path| damage.strike(&path));
            }
            NodeFault::FailingSync(part) => host.disk.set(Condition::FailingSync(part)),
            NodeFault::Network(front, back) => {
                host.front.set(front);
                host.back.set(back);
            }
        }
        sleep(lasting).await;
        host.front.set(Link::Sound);
        host.back.set(Link::Sound);
        host.disk.set(self.disks.clone());
        world.start(node).await;
        self.workload.history.note("the node's fault ends");
    }

    /// Gives the moment at which the catalog was lost, if it was.
    async fn master_fault(&self, timed: Option<Timed<MasterFault>>) -> Option<u64> {
        let (
            Timed {
                after,
                lasting,
                fault,
            },
            world,
        ) = (timed?, self.world);
        let history = &self.workload.history;
        let isolate = |link| {
            NODES
                .iter()
                .for_each(|node| world.host(node).back.set(link))
        };
        sleep(after).await;
        history.note("the master's fault begins");
        let start = history.now();
        match fault {
            MasterFault::Network(link) => world.host(MASTER).front.set(link),
            MasterFault::Isolated(link) => isolate(link),
            MasterFault::Flapping(link) => {
                for _ in 0..6 {
                    world.host(MASTER).front.set(link);
                    sleep(ms(20)).await;
                    world.host(MASTER).front.set(Link::Sound);
                    sleep(ms(70)).await;
                }
            }
            _ => world.crash(MASTER).await,
        }
        let catalog = match fault {
            MasterFault::LostCatalog => Some(&Backup::default()),
            MasterFault::OldCatalog => Some(&self.backups[MASTER]),
            _ => None,
        };
        catalog.inspect(|catalog| catalog.restore(&world.data(MASTER)));
        sleep(lasting).await;
        world.host(MASTER).front.set(Link::Sound);
        if let MasterFault::Isolated(_) = fault {
            isolate(Link::Sound);
        }
        world.start(MASTER).await;
        history.note("the master's fault ends");
        catalog?;
        history.record(start, Event::Amnesia);
        Some(start)
    }

    async fn blackout(&self, timed: Option<Timed<()>>, mut random: StdRng) {
        let Some(Timed { after, lasting, .. }) = timed else {
            return;
        };
        sleep(after).await;
        self.workload.history.note("the power fails");
        tokio::join!(self.lose_power(&NODES, &mut random), async {
            sleep(ms(30)).await;
            self.world.crash(MASTER).await;
        });
        sleep(lasting).await;
        for name in NODES.into_iter().chain([MASTER]) {
            self.world.host(name).disk.set(self.disks.clone());
            self.world.start(name).await;
        }
        self.workload.history.note("the power is back");
    }

    /// A node stops only between calls to its disk, so the disk dies first, in the middle of one.
    async fn lose_power(&self, nodes: &[&str], random: &mut StdRng) {
        if let Condition::Sound = self.disks {
            for node in nodes {
                self.world
                    .host(node)
                    .disk
                    .set(Condition::Dying(random.random_range(0..16)));
            }
        }
        sleep(ms(30)).await;
        join_all(nodes.iter().map(|node| self.world.crash(node))).await;
        nodes
            .iter()
            .for_each(|node| self.world.host(node).disk.lose_power(random));
    }
}
