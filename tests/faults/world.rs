//! A cluster with a proxy on every route, whose daemons are tasks or real processes.

use crate::clock::{eventually, ms};
use crate::disk::FaultyDisk;
use crate::files;
use crate::proxy::Proxy;
use dmuss::admin::{self, RepairOptions, provision};
use dmuss::{ports::Ports, user};
use dmuss_daemon::{Daemon, bind};
use dmuss_input::ShareHash;
use dmuss_proto::{config::Config, lock, timing::Timing};
use dmuss_scheme::Privacy;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use tokio::process::{Child, Command};

pub const MASTER: &str = "master";
pub const NODES: [&str; 7] = ["n1", "n2", "n3", "n4", "n5", "n6", "n7"];
pub const USERS: [&str; 3] = ["alice", "bob", "carol"];

/// One of the topologies between which the tests move. Each tolerates one bad node.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shape {
    pub privacy: Privacy,
    pub hash: ShareHash,
    /// n7 stands in for n4. Reads go on during this change.
    pub replaced: bool,
    /// alice and carol have traded a node. No code is private against their old and new sets
    /// together, so they wait during this change.
    pub traded: bool,
}

impl Shape {
    pub fn nodes(self) -> Vec<&'static str> {
        vec![
            "n1",
            "n2",
            "n3",
            if self.replaced { "n7" } else { "n4" },
            "n5",
            "n6",
        ]
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// For [`crate::clock::simulate`].
    Tasks,
    Processes,
}

enum Running {
    Task(Daemon),
    Process(Child),
}

pub struct Host {
    /// Users reach a node through this, and admins the master.
    pub front: Proxy,
    /// The master reaches a node through this.
    pub back: Proxy,
    pub disk: Arc<FaultyDisk>,
    pub address: SocketAddr,
    running: Mutex<Option<Running>>,
}

pub struct World {
    pub admin: admin::Client,
    hosts: BTreeMap<&'static str, Host>,
    kind: Kind,
    timing: Timing,
    _ports: Ports,
    folder: tempfile::TempDir,
}

fn topology(hosts: &BTreeMap<&str, Host>, shape: Shape) -> String {
    let Shape { privacy, hash, .. } = shape;
    let mut text = format!(
        "cluster = \"faults\"\n[policy]\nprivacy = \"{privacy}\"\n[store]\nkeep_versions = 3\nhash = \"{hash}\"\n\
         [master]\naddress = \"{}\"\n[nodes]\n",
        hosts[MASTER].front.address
    );
    let nodes = shape.nodes();
    for node in &nodes {
        text += &format!("{node} = \"{}\"\n", hosts[node].front.address);
    }
    text += "[users]\n";
    let (alices, carols) = if shape.traded { (4, 3) } else { (3, 4) };
    for (user, set) in USERS
        .iter()
        .zip([[0, 1, 2, alices], [2, 3, 4, 5], [0, 1, carols, 5]])
    {
        text += &format!("{user} = {:?}\n", set.map(|node| nodes[node]));
    }
    text
}

impl World {
    /// Returns once the cluster is healthy.
    pub async fn new(kind: Kind, shape: Shape) -> Self {
        let (mut ports, mut hosts) = (Ports::default(), BTreeMap::new());
        for name in NODES.into_iter().chain([MASTER]) {
            let address = ports.address(name).unwrap();
            let (front, back) = (Proxy::new(address).await, Proxy::new(address).await);
            let (disk, running) = Default::default();
            hosts.insert(
                name,
                Host {
                    front,
                    back,
                    disk,
                    address,
                    running,
                },
            );
        }
        let folder = files::scratch();
        let (admin, master) = (folder.path().join("admin"), folder.path().join(MASTER));
        let first = topology(&hosts, shape);
        let other = topology(
            &hosts,
            Shape {
                replaced: !shape.replaced,
                ..shape
            },
        );
        provision::init(&first, &folder).unwrap();
        provision::extend(&first, &other, &admin, &folder).unwrap();
        let mut config = Config::read(&master).unwrap();
        config.routes = NODES
            .map(|node| (node.into(), hosts[node].back.address.to_string()))
            .into();
        config.write(&master).unwrap();

        let timing = match kind {
            Kind::Processes => Timing {
                failover: ms(60_000),
                ..Timing::default()
            },
            Kind::Tasks => Timing {
                call: ms(3000),
                stall: ms(4000),
                straggler: ms(400),
                probe: ms(250),
                linger: ms(10),
                scrub: ms(2000),
                failover: ms(5000),
                ..Timing::default()
            },
        };
        let admin = admin::Client::open_with(&admin, timing).unwrap();
        let world = Self {
            admin,
            hosts,
            kind,
            timing,
            _ports: ports,
            folder,
        };
        for name in NODES.into_iter().chain([MASTER]) {
            world.start(name).await;
        }
        world.healthy().await.unwrap();
        world
    }

    pub fn topology(&self, shape: Shape) -> String {
        topology(&self.hosts, shape)
    }

    pub fn host(&self, name: &str) -> &Host {
        &self.hosts[name]
    }

    pub fn identity(&self, name: &str) -> PathBuf {
        self.folder.path().join(match name {
            MASTER => name.into(),
            _ if USERS.contains(&name) => format!("users/{name}"),
            _ => format!("nodes/{name}"),
        })
    }

    pub fn data(&self, name: &str) -> PathBuf {
        self.identity(name).join("data")
    }

    /// The names of a node's share files.
    pub fn shares(&self, node: &str) -> BTreeSet<String> {
        let shares = files::under(&self.data(node).join("shares"));
        shares.iter().map(|path| files::name(path)).collect()
    }

    pub fn user(&self, name: &str) -> user::Client {
        user::Client::open_with(&self.identity(name), self.timing).unwrap()
    }

    pub fn command(&self, name: &str, listen: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dmuss"));
        command
            .arg(if name == MASTER { MASTER } else { "node" })
            .arg(self.identity(name));
        command
            .args(["--listen", listen])
            .stdin(Stdio::null())
            .kill_on_drop(true);
        command
    }

    /// Starts a daemon, unless it is running.
    pub async fn start(&self, name: &str) {
        let (host, folder) = (self.host(name), self.identity(name));
        if lock(&host.running).is_some() {
            return;
        }
        let address = host.address.to_string();
        let running = if self.kind == Kind::Processes {
            let child = self.command(name, &address).stderr(Stdio::null()).spawn();
            let listens = async || tokio::net::TcpStream::connect(&address).await.is_ok();
            assert!(eventually(ms(5), listens).await, "{name} did not start");
            Running::Process(child.unwrap())
        } else if name == MASTER {
            let mut options = dmuss_master::Options::default();
            options.timing = self.timing;
            Running::Task(
                dmuss_master::start(folder, bind(&address).unwrap(), options)
                    .await
                    .unwrap(),
            )
        } else {
            let mut options = dmuss_storage_node::Options::default();
            options.timing = self.timing;
            options.disk = Some(host.disk.clone());
            Running::Task(
                dmuss_storage_node::start(folder, bind(&address).unwrap(), options)
                    .await
                    .unwrap(),
            )
        };
        *lock(&host.running) = Some(running);
    }

    /// Stops a daemon in mid-call; a process gets SIGKILL.
    pub async fn crash(&self, name: &str) {
        let running = lock(&self.host(name).running).take();
        match running {
            Some(Running::Task(daemon)) => daemon.abort().await,
            Some(Running::Process(mut child)) => child.kill().await.unwrap(),
            None => {}
        }
    }

    /// Restarts a node with a new key, as one needs whose name may have been removed before.
    pub async fn rekey(&self, node: &str) {
        self.crash(node).await;
        // Certificates are dated in whole seconds of real time, and the removal may have been in this one.
        let fraction = dmuss_proto::timing::now().subsec_nanos();
        std::thread::sleep(Duration::from_secs(1) - Duration::from_nanos(fraction.into()));
        let expires = SystemTime::now() + Duration::from_secs(365 * 86_400);
        provision::renew(self.identity(node), &self.folder, expires).unwrap();
        self.start(node).await;
    }

    pub fn take_process(&self, name: &str) -> Child {
        match lock(&self.host(name).running).take() {
            Some(Running::Process(child)) => child,
            _ => panic!("{name} is not a running process"),
        }
    }

    pub async fn healthy(&self) -> Result<admin::Status, String> {
        let patience = match self.kind {
            Kind::Tasks => ms(20_000),
            Kind::Processes => ms(120_000),
        };
        match self.admin.wait_healthy(patience).await {
            Ok(status) if status.healthy => Ok(status),
            other => Err(format!("the cluster did not heal: {other:#?}")),
        }
    }

    /// Requires full health, no file beyond the shares of live placements, every share sound, and
    /// every stored code private.
    pub async fn converged(&self) -> Result<(), String> {
        self.healthy().await?;
        let mut held = BTreeSet::new();
        let tidy = async || {
            let Ok(status) = self.admin.status().await else {
                return false;
            };
            held = status
                .nodes
                .iter()
                .flat_map(|node| self.shares(&node.name))
                .collect();
            held.len() as u64 == status.placements && held.iter().all(|name| !name.contains('.'))
        };
        if !eventually(ms(200), tidy).await {
            return Err(format!("shares are left over among {held:?}"));
        }
        match self.admin.repair(RepairOptions::default()).await {
            Ok(outcome) if outcome.bytes == 0 && outcome.lost.is_empty() => {}
            other => return Err(format!("a healthy cluster needed repair: {other:?}")),
        }
        match self.admin.audit().await {
            Ok(audit) if audit.exposures.is_empty() => Ok(()),
            other => Err(format!("the audit failed: {other:?}")),
        }
    }
}
