//! Seeded mishaps of an operator's, on a cluster whose policy the seed draws too.
//!
//! Each episode begins with a healthy cluster, goes wrong within the tolerance or far beyond it, and
//! ends when every real disk is back. All that was acknowledged must then be readable, and at no
//! step may a secret have lost a share that no fault took.

use crate::census::Census;
use crate::clock::{ms, simulate};
use crate::drawn::{Drawn, split};
use crate::files::Backup;
use crate::rig::Rig;
use crate::seeded::{QUICK_SEEDS, for_each_seed};
use crate::workload::pick;
use dmuss::ErrorKind;
use dmuss::admin::{HistoryStatus, RepairOptions, Status};
use futures_util::FutureExt;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::collections::{BTreeMap, BTreeSet};
use std::panic::AssertUnwindSafe;

const EPISODES: usize = 2;
const USERS: [&str; 2] = ["alice", "bob"];

#[test]
fn no_mishap_of_an_operator_loses_a_secret() {
    run_seeds(QUICK_SEEDS, Drawn::without_sites);
}

#[test]
fn nor_does_a_mishap_of_whole_sites() {
    run_seeds(1, Drawn::with_sites);
}

fn run_seeds(quick: u64, draw: fn(&mut StdRng) -> Drawn) {
    for_each_seed(quick, |seed| {
        simulate(async {
            let mut operator = Operator::new(seed, draw).await;
            match AssertUnwindSafe(operator.run()).catch_unwind().await {
                Ok(()) => Ok(format!(
                    "{} secrets; {}",
                    operator.stored.len(),
                    operator.log.join("; ")
                )),
                Err(_) => Err(operator.log.join("\n")),
            }
        })
    });
}

struct Operator {
    rig: Rig,
    random: StdRng,
    drawn: Drawn,
    /// The acknowledged secrets. Each name is written once, and its value is the name.
    stored: BTreeSet<String>,
    destroyed: BTreeSet<String>,
    written: usize,
    census: Census,
    missing: BTreeMap<String, usize>,
    backups: Vec<BTreeMap<String, Backup>>,
    log: Vec<String>,
}

impl Operator {
    async fn new(seed: u64, draw: fn(&mut StdRng) -> Drawn) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let drawn = draw(&mut random);
        Self {
            rig: Rig::new(&drawn.sketch()).await,
            log: vec![drawn.sketch()],
            random,
            drawn,
            stored: BTreeSet::new(),
            destroyed: BTreeSet::new(),
            written: 0,
            census: Census::default(),
            missing: BTreeMap::new(),
            backups: Vec::new(),
        }
    }

    async fn run(&mut self) {
        for episode in 0..EPISODES {
            self.work(Writes::MustSucceed).await;
            self.backups.push(self.rig.back_up().await);
            self.work(Writes::MustSucceed).await;
            self.rig.settle().await;
            self.check_shares();
            // With sites, the first mishap is one of the two that they are there for.
            let kinds = if episode == 0 && !self.drawn.sites().is_empty() {
                2
            } else {
                8
            };
            match self.random.random_range(0..kinds) {
                0 => self.outage().await,
                1 => self.lose_disks().await,
                2 => self.unmount().await,
                3 | 4 => self.restore().await,
                5 => self.swap().await,
                6 => self.second_master().await,
                _ => self.change_topology().await,
            }
            self.check_all_is_back().await;
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Writes {
    MustSucceed,
    MayFail,
    /// They land on folders that will be discarded, and promise nothing.
    Doomed,
}

/// The side that has all the promised writes, if the master asks.
#[derive(Clone, Copy, PartialEq)]
enum Keep {
    Current,
    RealFolders,
}

/// The mishaps.
impl Operator {
    async fn outage(&mut self) {
        let nodes = self.some_nodes();
        self.log.push(format!("{nodes} stop"));
        self.rig.stop(&nodes).await;
        self.upset_master().await;
        let tolerated = self.drawn.writes_without(&nodes);
        self.work(if tolerated {
            Writes::MustSucceed
        } else {
            Writes::MayFail
        })
        .await;
        self.jobs().await;
        // Nothing is lost while nodes are merely off, so this must give nothing up.
        assert!(
            self.repair(Repair::DropLost)
                .await
                .unwrap_or_default()
                .is_empty()
        );
        self.rig.start(&nodes).await;
    }

    async fn lose_disks(&mut self) {
        let mut nodes = self.drawn.nodes();
        nodes.shuffle(&mut self.random);
        let nodes = (self.some_site()).unwrap_or_else(|| nodes[..self.drawn.lost_nodes].join(" "));
        self.log.push(format!("{nodes} lose their disks"));
        self.rig.wipe(&nodes).await;
        self.accept_fault();
        self.upset_master().await;
        self.rig.start(&nodes).await;
        self.work(Writes::MayFail).await;
        assert!(
            self.repair(Repair::DropLost)
                .await
                .unwrap_or_default()
                .is_empty()
        );
    }

    async fn unmount(&mut self) {
        let nodes = self.some_nodes();
        self.log.push(format!("{nodes} are not mounted"));
        self.rig.unmount(&nodes).await;
        self.upset_master().await;
        self.rig.start(&nodes).await;
        let tolerated = self.drawn.reads_without(&nodes);
        if tolerated || self.random.random() {
            self.work(if tolerated {
                Writes::MayFail
            } else {
                Writes::Doomed
            })
            .await;
        }
        self.jobs().await;
        self.bring_back(
            &nodes,
            if tolerated {
                Keep::Current
            } else {
                Keep::RealFolders
            },
        )
        .await;
    }

    /// The real folders are kept, and put back after a while.
    async fn restore(&mut self) {
        let (nodes, all) = (self.some_nodes(), self.rig.nodes());
        let backup = self.random.random_range(0..self.backups.len());
        self.log.push(format!("{nodes} go back to copy {backup}"));
        self.rig.stop(&format!("master {all}")).await;
        self.rig.unmount(&nodes).await;
        self.rig.restore(&nodes, &self.backups[backup]).await;
        self.upset_master().await;
        self.rig.start(&all).await;
        self.rig.settle().await;
        self.repair(Repair::Only).await;
        self.bring_back(&nodes, Keep::RealFolders).await;
    }

    async fn swap(&mut self) {
        let (one, other) = (
            self.drawn.sets[0][0].clone(),
            self.drawn.sets[self.random.random_range(0..2)][1].clone(),
        );
        self.log.push(format!("{one} and {other} are swapped"));
        self.rig.swap(&one, &other).await;
        for node in [&one, &other] {
            self.rig.try_start(node, self.rig.timing).await.unwrap_err();
        }
        self.accept_fault();
        self.repair(Repair::DropLost).await;
        self.rig.swap(&one, &other).await;
        self.rig.start(&format!("{one} {other}")).await;
    }

    async fn second_master(&mut self) {
        self.log.push("a second master".into());
        let both = self.rig.copy_master();
        let first = std::mem::replace(&mut self.rig.admin, both);
        self.rig.start("master2").await;
        self.work(Writes::MayFail).await;
        self.rig.stop("master2").await;
        self.work(Writes::MayFail).await;
        self.rig.admin = first;
    }

    /// Replaces a node. Another may stop in the middle, and the change is then aborted.
    async fn change_topology(&mut self) {
        let drawn = self.drawn.replacing_first(format!("m{}", self.written));
        let (sets, target) = (&drawn.sets, self.rig.prepare(&drawn.sketch()).await);
        let (victim, delay) = (
            self.random
                .random_bool(0.7)
                .then(|| sets[0][self.random.random_range(0..2)].clone()),
            ms(self.random.random_range(0..40)),
        );
        self.log.push(format!(
            "{} is replaced, and {victim:?} stops after {delay:?}",
            self.drawn.sets[0][0]
        ));
        let admin = self.rig.admin.clone();
        let stop = async {
            tokio::time::sleep(delay).await;
            self.rig.stop(victim.as_deref().unwrap_or_default()).await;
        };
        let (applied, ()) = tokio::join!(admin.apply(&target, Default::default()), stop);
        assert!(applied.is_ok() || victim.is_some(), "{applied:?}");
        if applied.is_err() {
            self.log
                .push(format!("abort: {:?}", admin.abort_apply().await.map(drop)));
        }
        // An admin's change may go without a node that is down, as long as it is tolerated.
        self.accept_fault();
        self.rig.start(victim.as_deref().unwrap_or_default()).await;
        if self.rig.healthy().await.topology.contains(&sets[0][0]) {
            self.drawn = drawn;
        }
    }

    /// Mostly the nodes of one site, if there are sites.
    fn some_site(&mut self) -> Option<String> {
        let sites = self.drawn.sites();
        (!sites.is_empty() && self.random.random_bool(0.7))
            .then(|| sites[self.random.random_range(0..sites.len())].join(" "))
    }

    fn some_nodes(&mut self) -> String {
        if let Some(site) = self.some_site() {
            return site;
        }
        let density = pick(&mut self.random, &[0.15, 0.15, 0.5, 0.9, 1.0]);
        let nodes = self.drawn.nodes().into_iter();
        Vec::from_iter(nodes.filter(|_| self.random.random_bool(density))).join(" ")
    }

    async fn upset_master(&mut self) {
        let choice = self.random.random_range(0..5);
        self.log.push(
            [
                "the master goes on",
                "it restarts",
                "it loses its catalog",
                "and its memory",
                "it gets an old catalog",
            ][choice]
                .into(),
        );
        match choice {
            0 => {}
            1 => self.rig.stop("master").await,
            4 => self.rig.restore("master", &self.backups[0]).await,
            _ => self.rig.wipe("master").await,
        }
        if choice == 3 && self.drawn.nodes().iter().all(|node| node.starts_with('n')) {
            std::fs::remove_file(self.rig.home("master").join("last-known")).unwrap();
        }
        self.rig.start("master").await;
    }

    async fn bring_back(&mut self, nodes: &str, keep: Keep) {
        self.check_shares();
        self.log.push("the real folders are back".into());
        self.rig.mount(nodes).await;
        self.accept_fault();
        self.rig.settle().await;
        let is_settled = |status: &Status| {
            status.healthy || !status.lost.is_empty() || !rivals(status).is_empty()
        };
        for _ in 0..4 {
            let status = self
                .rig
                .until("nothing is left to wait for", is_settled)
                .await;
            if rivals(&status).is_empty() {
                break;
            }
            let real = rivals(&status)
                .into_iter()
                .find(|side| keep == Keep::RealFolders && !split(&side.nodes, nodes).0.is_empty());
            let id = real.map_or("current", |side| &side.id);
            self.log
                .push(format!("keep {id} of {:?}", status.histories));
            self.rig.admin.keep_history(id).await.unwrap();
            self.rig.settle().await;
        }
        let lost = self.repair(Repair::DropLost).await.unwrap();
        assert!(
            lost.iter().all(|name| !self.stored.contains(name)),
            "{lost:?}"
        );
        self.repair(Repair::EraseUnknown).await.unwrap();
    }
}

/// The histories that nodes hold against the master's.
fn rivals(status: &Status) -> Vec<&HistoryStatus> {
    status
        .histories
        .iter()
        .skip(1)
        .filter(|other| !other.nodes.is_empty())
        .collect()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Repair {
    Only,
    DropLost,
    EraseUnknown,
}

/// Daily work, and the checks.
impl Operator {
    async fn work(&mut self, writes: Writes) {
        for _ in 0..self.random.random_range(1..5) {
            self.written += 1;
            let secret = format!("{}/s{}", pick(&mut self.random, &USERS), self.written);
            match self.rig.try_put(&secret, &secret).await {
                Ok(_) if writes == Writes::Doomed => {}
                Ok(_) => _ = self.stored.insert(secret),
                Err(error) => assert!(writes != Writes::MustSucceed, "{secret}: {error}"),
            }
            self.check_shares();
        }
        // A destroy may go without a node that is down, so only with all up must it keep every share.
        let is_whole = self
            .drawn
            .nodes()
            .iter()
            .all(|node| self.rig.is_running(node));
        if writes == Writes::MustSucceed
            && is_whole
            && self.random.random_bool(0.4)
            && let Some(secret) = self.stored.pop_first()
        {
            let (user, name) = secret.split_once('/').unwrap();
            self.rig.admin.destroy(user, name).await.unwrap();
            self.destroyed.insert(secret);
            self.check_shares();
        }
    }

    /// They may be refused, and may do no harm.
    async fn jobs(&mut self) {
        self.rig.settle().await;
        self.check_shares();
        match self.random.random_range(0..3) {
            0 => _ = self.rig.admin.compact().await,
            1 => _ = self.rig.admin.refresh().await,
            _ => _ = self.repair(Repair::Only).await,
        }
        self.check_shares();
    }

    /// Gives what is lost, unless the repair was refused.
    async fn repair(&mut self, repair: Repair) -> Option<Vec<String>> {
        let mut options = RepairOptions::default();
        (options.drop_lost, options.erase_unknown) =
            (repair == Repair::DropLost, repair == Repair::EraseUnknown);
        let outcome = self.rig.admin.repair(options).await;
        self.log.extend(
            outcome
                .as_ref()
                .err()
                .map(|error| format!("{repair:?}: {error}")),
        );
        self.check_shares();
        Some(outcome.ok()?.lost)
    }

    fn accept_fault(&mut self) {
        self.missing = self.census.missing_shares(&self.rig);
    }

    #[track_caller]
    fn check_shares(&mut self) {
        let before = std::mem::take(&mut self.missing);
        self.accept_fault();
        for (value, before) in before
            .iter()
            .filter(|(value, _)| self.stored.contains(value.split(' ').next().unwrap()))
        {
            let now = self.missing.get(value);
            assert!(
                now.is_some_and(|now| now <= before),
                "{value} lacked {before} shares, and now {now:?}"
            );
        }
    }

    async fn check_all_is_back(&mut self) {
        self.rig.healthy().await;
        self.check_shares();
        for user in USERS {
            let client = self.rig.user(user);
            for secret in self
                .stored
                .iter()
                .chain(&self.destroyed)
                .filter(|secret| secret.starts_with(user))
            {
                let read = client.get(&secret[user.len() + 1..]).await;
                match read.map(|value| value.to_vec()) {
                    Ok(value) => assert!(
                        value == secret.as_bytes() && self.stored.contains(secret),
                        "{secret} is back"
                    ),
                    Err(error) => assert!(
                        error.kind() == ErrorKind::NotFound && self.destroyed.contains(secret),
                        "{secret}: {error}"
                    ),
                }
            }
        }
        for secret in &self.stored {
            assert_eq!(
                self.missing[&format!("{secret} 1")],
                0,
                "{secret} is not whole"
            );
        }
    }
}
