//! A cluster of any topology, in this process, with an operator's hands on its folders.

use crate::clock::{eventually, ms};
use crate::files::{self, Backup};
use dmuss::admin::{self, Status, provision};
use dmuss::{Error, ports::Ports, user};
use dmuss_daemon::{Daemon, bind};
use dmuss_proto::{config::Config, timing::Timing};
use std::collections::{BTreeMap, BTreeSet};
use std::{fs, path::PathBuf};

/// Two users that share no node.
pub const APART: &str = "alice: n1 n2 n3 n4, bob: n5 n6 n7 n8";
pub const ALL: &str = "n1 n2 n3 n4 n5 n6 n7 n8";

/// Methods take daemons as a list of names, such as "n1 n2 master".
pub struct Rig {
    pub admin: admin::Client,
    pub timing: Timing,
    running: BTreeMap<String, Daemon>,
    ports: Ports,
    folder: tempfile::TempDir,
}

/// A topology file from access sets as in [`APART`], and after semicolons any further lines.
fn topology(sketch: &str, ports: &mut Ports) -> String {
    let (sets, policy) = sketch.split_once(';').unwrap_or((sketch, ""));
    let (mut nodes, mut users) = (BTreeSet::new(), String::new());
    for (user, set) in sets.split(',').map(|set| set.split_once(':').unwrap()) {
        let set: Vec<_> = set.split_whitespace().collect();
        users += &format!("{user} = {set:?}\n");
        nodes.extend(set);
    }
    let nodes: String = nodes.iter().map(|node| format!("{node} = ''\n")).collect();
    let policy = policy.replace(';', "\n");
    let text = format!("cluster = 'rig'\n[policy]\n{policy}\n[nodes]\n{nodes}[users]\n{users}");
    ports.localize(&text).unwrap()
}

impl Rig {
    /// For [`crate::clock::simulate`]. Returns once the cluster is healthy.
    pub async fn new(sketch: &str) -> Self {
        let timing = Timing {
            call: ms(3000),
            stall: ms(4000),
            straggler: ms(400),
            probe: ms(250),
            linger: ms(10),
            scrub: ms(60_000),
            failover: ms(4000),
            lease: ms(1000),
            ..Timing::default()
        };
        Self::with(sketch, timing).await
    }

    pub async fn with(sketch: &str, timing: Timing) -> Self {
        let (mut ports, folder) = (Ports::default(), files::scratch());
        let cluster = folder.path().join("cluster");
        provision::init(&topology(sketch, &mut ports), &cluster).unwrap();
        let mut rig = Self {
            admin: admin::Client::open_with(&cluster.join("admin"), timing).unwrap(),
            timing,
            running: BTreeMap::new(),
            ports,
            folder,
        };
        rig.start(&format!("{} master", rig.nodes())).await;
        rig.healthy().await;
        rig
    }

    /// The folder that holds `cluster`.
    pub fn root(&self) -> PathBuf {
        self.folder.path().into()
    }

    /// Every node that has an identity.
    pub fn nodes(&self) -> String {
        let folders = fs::read_dir(self.root().join("cluster/nodes")).unwrap();
        let names: BTreeSet<_> = folders
            .map(|folder| files::name(&folder.unwrap().path()))
            .collect();
        Vec::from_iter(names).join(" ")
    }

    pub fn home(&self, daemon: &str) -> PathBuf {
        let cluster = self.root().join("cluster");
        cluster.join(if daemon.starts_with("master") {
            daemon.into()
        } else {
            format!("nodes/{daemon}")
        })
    }

    pub fn data(&self, daemon: &str) -> PathBuf {
        self.home(daemon).join("data")
    }

    /// Where a daemon's real folder lies while it is not mounted.
    pub fn volume(&self, daemon: &str) -> PathBuf {
        self.home(daemon).join("volume")
    }

    pub fn is_running(&self, daemon: &str) -> bool {
        self.running.contains_key(daemon)
    }

    pub async fn try_start(&mut self, daemon: &str, timing: Timing) -> Result<(), Error> {
        if self.is_running(daemon) {
            return Ok(());
        }
        let home = self.home(daemon);
        let listener = bind(&Config::read(&home)?.listen.unwrap())?;
        let running = if daemon.starts_with("master") {
            let mut options = dmuss_master::Options::default();
            options.timing = timing;
            dmuss_master::start(home, listener, options).await?
        } else {
            let mut options = dmuss_storage_node::Options::default();
            options.timing = timing;
            dmuss_storage_node::start(home, listener, options).await?
        };
        self.running.insert(daemon.into(), running);
        Ok(())
    }

    pub async fn start(&mut self, daemons: &str) {
        for daemon in daemons.split_whitespace() {
            // A process that another test is spawning may hold a copy of the lock for a moment.
            let mut started = self.try_start(daemon, self.timing).await;
            for _ in 0..500 {
                if !started
                    .as_ref()
                    .is_err_and(|error| error.to_string().contains("in use by another"))
                {
                    break;
                }
                std::thread::sleep(ms(10));
                tokio::task::yield_now().await;
                started = self.try_start(daemon, self.timing).await;
            }
            started.unwrap();
        }
    }

    pub async fn stop(&mut self, daemons: &str) {
        for daemon in daemons.split_whitespace() {
            if let Some(running) = self.running.remove(daemon) {
                running.abort().await;
            }
        }
    }

    /// Stops the daemons, and leaves their ports taking connections that are never answered, until
    /// the result is dropped.
    pub async fn hang(&mut self, daemons: &str) -> Vec<std::net::TcpListener> {
        self.stop(daemons).await;
        let listen = |daemon| bind(&Config::read(&self.home(daemon))?.listen.unwrap());
        daemons
            .split_whitespace()
            .map(|daemon| listen(daemon).unwrap())
            .collect()
    }

    /// Stops the daemons and removes their data.
    pub async fn wipe(&mut self, daemons: &str) {
        self.stop(daemons).await;
        daemons
            .split_whitespace()
            .for_each(|daemon| _ = fs::remove_dir_all(self.data(daemon)));
    }

    /// Stops the daemons, and takes their data away whole.
    pub async fn unmount(&mut self, daemons: &str) {
        self.stop(daemons).await;
        for daemon in daemons.split_whitespace() {
            fs::rename(self.data(daemon), self.volume(daemon)).unwrap();
        }
    }

    /// Restarts the daemons with the data that was taken away. What stood in for it is gone.
    pub async fn mount(&mut self, daemons: &str) {
        self.wipe(daemons).await;
        for daemon in daemons.split_whitespace() {
            fs::rename(self.volume(daemon), self.data(daemon)).unwrap();
        }
        self.start(daemons).await;
    }

    /// Stops two nodes, and gives each the data of the other.
    pub async fn swap(&mut self, one: &str, other: &str) {
        self.unmount(&format!("{one} {other}")).await;
        fs::rename(self.volume(one), self.data(other)).unwrap();
        fs::rename(self.volume(other), self.data(one)).unwrap();
    }

    /// Copies the data of every daemon, while the master is stopped.
    pub async fn back_up(&mut self) -> BTreeMap<String, Backup> {
        self.stop("master").await;
        let all = format!("{} master", self.nodes());
        let copies = all
            .split(' ')
            .map(|daemon| (daemon.into(), Backup::of(&self.data(daemon))))
            .collect();
        self.start("master").await;
        self.status().await;
        copies
    }

    /// Stops the daemons, and puts their copies back.
    pub async fn restore(&mut self, daemons: &str, copies: &BTreeMap<String, Backup>) {
        self.stop(daemons).await;
        for daemon in daemons.split_whitespace() {
            fs::create_dir_all(self.data(daemon)).unwrap();
            copies
                .get(daemon)
                .cloned()
                .unwrap_or_default()
                .restore(&self.data(daemon));
        }
    }

    /// Copies the master's folder without its data, as `master2`. Gives a client that reaches both.
    pub fn copy_master(&mut self) -> admin::Client {
        let (cluster, address) = (
            self.root().join("cluster"),
            self.ports.address("master2").unwrap().to_string(),
        );
        for (from, to) in [("master", "master2"), ("admin", "admin2")] {
            fs::remove_dir_all(cluster.join(to)).ok();
            fs::create_dir(cluster.join(to)).unwrap();
            let files = fs::read_dir(cluster.join(from))
                .unwrap()
                .map(|file| file.unwrap().path());
            for file in files.filter(|path| path.is_file()) {
                fs::copy(&file, cluster.join(to).join(files::name(&file))).unwrap();
            }
            let mut config = Config::read(&cluster.join(to)).unwrap();
            match &mut config.listen {
                Some(listen) => listen.clone_from(&address),
                None => config.masters.push(address.clone()),
            }
            config.write(&cluster.join(to)).unwrap();
        }
        admin::Client::open_with(&cluster.join("admin2"), self.timing).unwrap()
    }

    /// Issues and starts the new nodes of another topology, and gives its text.
    pub async fn prepare(&mut self, sketch: &str) -> String {
        let (cluster, target) = (
            self.root().join("cluster"),
            topology(sketch, &mut self.ports),
        );
        let current = self.status().await.topology;
        for folder in provision::extend(&current, &target, cluster.join("admin"), &cluster).unwrap()
        {
            if Config::read(&folder).unwrap().listen.is_some() {
                self.start(&files::name(&folder)).await;
            }
        }
        target
    }

    pub async fn apply(&mut self, sketch: &str) {
        let target = self.prepare(sketch).await;
        self.admin.apply(&target, Default::default()).await.unwrap();
    }

    /// The names of some nodes' share files, each after its node's.
    pub fn shares(&self, nodes: &str) -> BTreeSet<String> {
        let of = |node| {
            files::under(&self.data(node).join("shares"))
                .into_iter()
                .map(move |path| format!("{node}/{}", files::name(&path)))
        };
        nodes.split_whitespace().flat_map(of).collect()
    }

    pub fn user(&self, name: &str) -> user::Client {
        user::Client::open_with(&self.root().join("cluster/users").join(name), self.timing).unwrap()
    }

    /// `secret` is USER/NAME.
    pub async fn try_put(&self, secret: &str, value: &str) -> Result<u64, Error> {
        let (user, name) = secret.split_once('/').unwrap();
        Ok(self.admin.put(user, name, value).await?.version)
    }

    pub async fn put(&self, secret: &str, value: &str) -> u64 {
        self.try_put(secret, value).await.unwrap()
    }

    /// Reads with a client that knows nothing yet.
    pub async fn get(&self, secret: &str) -> Result<String, Error> {
        let (user, name) = secret.split_once('/').unwrap();
        Ok(String::from_utf8(self.user(user).get(name).await?.to_vec()).unwrap())
    }

    /// Waits for a master.
    pub async fn status(&self) -> Status {
        self.until("a master answers", |_| true).await
    }

    pub async fn healthy(&self) -> Status {
        self.until("the cluster is healthy", |status| status.healthy)
            .await
    }

    pub async fn until(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
        let mut last = None;
        let check = async || {
            last.insert(self.admin.status().await)
                .as_ref()
                .is_ok_and(&holds)
        };
        assert!(
            eventually(self.timing.probe, check).await,
            "never: {what}; {last:#?}"
        );
        last.unwrap().unwrap()
    }

    /// Gives every background job several rounds. In simulated time, that is all that they need.
    pub async fn settle(&self) {
        tokio::time::sleep(2 * self.timing.job_rest()).await;
    }
}
