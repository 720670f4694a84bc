//! A throwaway cluster of real processes: dmuss's own, or the bare ones of the baselines.

use crate::process::{self, Process};
use crate::{Bench, Result, bare, data, relay};
use dmuss::{admin, ports::Ports, user};
use dmuss_input::Topology;
use dmuss_scheme::Planner;
use rustix::process::Signal;
use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use tokio::task::JoinSet;

const DMUSS: &str = env!("CARGO_BIN_EXE_dmuss");

pub struct Daemons {
    /// By identity folder, such as `nodes/n1`.
    pub processes: BTreeMap<String, Process>,
    pub topology: Topology,
    relays: JoinSet<()>,
    ports: Ports,
    folder: tempfile::TempDir,
}

impl Daemons {
    pub fn start(bench: &Bench, topology: &str) -> Result<Self> {
        Self::start_distant(bench, topology, None)
    }

    /// With a `delay`, bytes take that long to reach a node, and as long to come back.
    pub fn start_distant(bench: &Bench, topology: &str, delay: Option<Duration>) -> Result<Self> {
        let mut daemons = Self::init(bench, topology)?;
        for (name, address) in daemons.topology.nodes.clone() {
            let identity = format!("nodes/{name}");
            let mut command = daemons.daemon("node", &identity);
            if let Some(delay) = delay {
                let behind = daemons.ports.address(&identity)?;
                command.arg("--listen").arg(behind.to_string());
                let listener = dmuss_daemon::bind(&address)?;
                let relay = relay::serve(listener, behind, delay);
                daemons.relays.spawn_on(relay, bench.runtime.handle());
            }
            let node = Process::spawn(&mut command)?;
            daemons.processes.insert(identity, node);
        }
        daemons.start_master()?;
        process::run(daemons.as_admin().args(["status", "--wait", "120"]))?;
        Ok(daemons)
    }

    /// Kills the one that runs.
    pub fn start_master(&mut self) -> Result {
        self.processes.remove("master");
        let master = Process::spawn(&mut self.daemon("master", "master"))?;
        self.processes.insert("master".into(), master);
        Ok(())
    }

    pub fn start_bare(bench: &Bench, topology: &str) -> Result<Self> {
        let mut daemons = Self::init(bench, topology)?;
        let nodes = daemons.topology.nodes.iter();
        let nodes = nodes.map(|(name, _)| format!("nodes/{name}"));
        for identity in nodes.chain(["master".into()]) {
            let mut command = bare::command("serve", &daemons.path(&identity))?;
            let mut daemon = Process::spawn(command.stdout(Stdio::piped()))?;
            // It prints a line once it listens.
            let mut output = daemon.0.stdout.take().ok_or("no output")?;
            output.read_exact(&mut [0])?;
            daemons.processes.insert(identity, daemon);
        }
        Ok(daemons)
    }

    fn init(bench: &Bench, topology: &str) -> Result<Self> {
        let (mut ports, folder) = (Ports::default(), bench.scratch()?);
        let topology = ports.localize(topology)?;
        admin::provision::init(&topology, folder.path())?;
        Ok(Self {
            processes: BTreeMap::new(),
            topology: Topology::parse(&topology, "the topology")?,
            relays: JoinSet::new(),
            ports,
            folder,
        })
    }

    fn daemon(&self, role: &str, identity: &str) -> Command {
        let mut command = Command::new(DMUSS);
        command.args([role, "--until-stdin-ends", "--log-level", "error"]);
        command.arg(self.path(identity));
        command
    }

    pub fn path(&self, identity: &str) -> PathBuf {
        self.folder.path().join(identity)
    }

    pub fn as_admin(&self) -> Command {
        client_command(&self.path("admin"))
    }

    pub fn as_user(&self, user: &str) -> Command {
        client_command(&self.path("users").join(user))
    }

    pub fn admin(&self) -> Result<admin::Client> {
        Ok(admin::Client::open(self.path("admin"))?)
    }

    pub fn user(&self, user: &str) -> Result<user::Client> {
        Ok(user::Client::open(self.path("users").join(user))?)
    }

    /// Stores a secret of alice's, with the value that goes with its name.
    pub fn put(&self, bench: &Bench, name: &str) -> Result {
        let admin = self.admin()?;
        let put = admin.put("alice", name, data::value_of(name));
        Ok(bench.runtime.block_on(put).map(drop)?)
    }

    /// Reads such a secret with a new process, and checks it.
    pub fn cold_get(&self, name: &str) -> Result {
        let value = process::run(self.as_user("alice").args(["get", name]))?;
        data::expect_same(&value, &data::value_of(name))
    }

    /// Checks that each user of a tree reads its file back.
    pub fn expect_tree(&self, tree: &Path) -> Result {
        for (user, _) in &self.topology.users {
            let file = tree.join(user).join(data::FILE);
            data::expect_output(self.as_user(user).args(["get", data::FILE]), &file)?;
        }
        Ok(())
    }

    /// Runs `work` with every daemon stopped, so that their background jobs slow no baseline.
    pub fn paused<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let signal = |signal| (self.processes.values()).try_for_each(|one| one.signal(signal));
        signal(Signal::STOP)?;
        let result = work();
        signal(Signal::CONT).and(result)
    }

    /// The highest peak of resident bytes among the daemons whose folders start with `prefix`.
    pub fn peak_bytes(&self, prefix: &str) -> Result<u64> {
        let mut chosen = (self.processes.iter()).filter(|(name, _)| name.starts_with(prefix));
        chosen.try_fold(0, |peak, (_, one)| Ok(one.peak_bytes()?.max(peak)))
    }
}

fn client_command(identity: &Path) -> Command {
    let mut command = Command::new(DMUSS);
    command.arg("-i").arg(identity);
    command
}

pub fn planner(topology: &str) -> Result<Planner> {
    let topology = Topology::parse(topology, "the topology")?;
    Ok(Planner::new(topology.access()?, topology.policy)?)
}
