//! A cluster of real processes, which log JSON and serve metrics.

use dmuss::{admin, ports::Ports, user};
use dmuss_input::Topology;
use dmuss_proto::certificate::Role;
use dmuss_proto::{channel::Channel, identity::Identity};
use rustix::process::{Pid, Signal, kill_process};
use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

pub const PATIENCE: Duration = Duration::from_secs(60);

/// The binary that was built with these tests.
pub fn built() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_dmuss"))
}

pub fn dmuss() -> Command {
    command(built())
}

/// A binary, without the settings of whoever runs the tests.
pub fn command(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    command.env_clear();
    command
}

pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Daemons go by their folders: `master`, `standby` and `nodes/NAME`.
pub struct Processes {
    pub topology: Topology,
    children: HashMap<String, Child>,
    ports: Ports,
    folder: tempfile::TempDir,
}

impl Processes {
    /// Has `binary` write the folders. With two masters, `standby` is a copy of `master`.
    pub fn init(binary: &Path, master_count: usize) -> Self {
        Self::init_from(dmuss::RESILIENT, binary, master_count)
    }

    /// The same for any topology file's text.
    pub fn init_from(topology: &str, binary: &Path, master_count: usize) -> Self {
        let (mut ports, folder) = (Ports::default(), tempfile::tempdir().unwrap());
        let mut topology = Topology::parse(topology, "test").unwrap();
        topology.masters = (1..=master_count).map(|i| format!("master:{i}")).collect();
        let text = ports.localize(&topology.to_toml()).unwrap();
        fs::write(folder.path().join("topology.toml"), &text).unwrap();
        let mut init = command(binary);
        let init = init.args(["init", "topology.toml", "."]);
        let init = init.current_dir(&folder).output().unwrap();
        assert!(init.status.success(), "{init:?}");
        let cluster = Self {
            topology: Topology::parse(&text, "test").unwrap(),
            children: HashMap::new(),
            ports,
            folder,
        };
        if master_count > 1 {
            fs::create_dir(cluster.path("standby")).unwrap();
            for file in fs::read_dir(cluster.path("master")).unwrap().flatten() {
                fs::copy(file.path(), cluster.path("standby").join(file.file_name())).unwrap();
            }
        }
        cluster
    }

    /// Starts the nodes alone.
    pub fn nodes(master_count: usize) -> Self {
        let mut cluster = Self::init(built(), master_count);
        for node in cluster.node_folders() {
            cluster.start(&node, None);
        }
        cluster
    }

    pub fn node_folders(&self) -> Vec<String> {
        let nodes = self.topology.nodes.iter();
        nodes.map(|(name, _)| format!("nodes/{name}")).collect()
    }

    pub async fn on_sqlite() -> Self {
        let mut cluster = Self::nodes(1);
        cluster.start("master", None);
        cluster.wait_healthy().await;
        cluster
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        self.folder.path().join(inside)
    }

    fn address(&self, daemon: &str) -> &str {
        match daemon.strip_prefix("nodes/") {
            Some(name) => {
                let mut nodes = self.topology.nodes.iter();
                &nodes.find(|(node, _)| node == name).unwrap().1
            }
            None => &self.topology.masters[usize::from(daemon == "standby")],
        }
    }

    fn metrics_address(&mut self, daemon: &str) -> String {
        let address = self.ports.address(&format!("metrics/{daemon}"));
        address.unwrap().to_string()
    }

    pub fn start(&mut self, daemon: &str, catalog: Option<&str>) {
        self.start_from(built(), daemon, catalog);
    }

    pub fn start_from(&mut self, binary: &Path, daemon: &str, catalog: Option<&str>) {
        let is_node = daemon.starts_with("nodes/");
        let log = self.path(daemon).join("log");
        let child = command(binary)
            .arg(if is_node { "node" } else { "master" })
            .arg(self.path(daemon))
            .args(["--log-format", "json", "--until-stdin-ends"])
            .args(["--listen", self.address(daemon)])
            .args(["--metrics", &self.metrics_address(daemon)])
            .envs(catalog.map(|url| ("DMUSS_CATALOG", url)))
            .stdin(Stdio::piped())
            .stderr(File::options().create(true).append(true).open(log).unwrap())
            .spawn();
        self.children.insert(daemon.into(), child.unwrap());
    }

    pub fn signal(&self, daemon: &str, signal: Signal) {
        kill_process(Pid::from_child(&self.children[daemon]), signal).unwrap();
    }

    pub fn kill(&mut self, daemon: &str) {
        let mut child = self.children.remove(daemon).unwrap();
        child.kill().unwrap();
        child.wait().unwrap();
    }

    /// Stops a daemon as a service manager does, and requires a clean exit.
    pub fn terminate(&mut self, daemon: &str) {
        self.signal(daemon, Signal::TERM);
        let mut child = self.children.remove(daemon).unwrap();
        // Waiting would close it, which is another reason to stop.
        let _stdin = child.stdin.take();
        let status = child.wait().unwrap();
        assert!(status.success(), "{daemon} ended with {status}");
    }

    pub fn admin(&self) -> admin::Client {
        admin::Client::open(self.path("admin")).unwrap()
    }

    pub fn user(&self, name: &str) -> user::Client {
        user::Client::open(self.path("users").join(name)).unwrap()
    }

    pub async fn wait_healthy(&self) {
        let admin = self.admin();
        until("the cluster is healthy", async || {
            admin.status().await.is_ok_and(|status| status.healthy)
        })
        .await;
    }

    /// A connection to a daemon, as the identity in the folder `caller`.
    pub fn channel(&self, caller: &str, daemon: &str) -> Channel {
        let roles = [Role::Admin, Role::Master, Role::User];
        let identity = Identity::open(&self.path(caller), &roles).unwrap();
        let (role, name) = match daemon.strip_prefix("nodes/") {
            Some(name) => (Role::Node, name),
            None => (Role::Master, ""),
        };
        Channel::new(&identity, role, name, self.address(daemon), PATIENCE)
    }

    /// What the standard health service says of one service; nothing if it does not answer.
    pub async fn serves(&self, daemon: &str, service: &str) -> Option<bool> {
        let service = service.into();
        let mut health = HealthClient::new(self.channel("admin", daemon));
        let reply = health.check(HealthCheckRequest { service }).await.ok()?;
        Some(reply.get_ref().status() == ServingStatus::Serving)
    }

    pub async fn metrics(&mut self, daemon: &str) -> String {
        let address = self.metrics_address(daemon);
        let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
        let request = b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n";
        socket.write_all(request).await.unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).await.unwrap();
        let (head, page) = reply.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with("HTTP/1.1 200"), "{head}");
        page.into()
    }

    /// The finished lines of a daemon's `log` or `audit.jsonl`, each of which must be JSON.
    pub fn lines(&self, daemon: &str, file: &str) -> Vec<serde_json::Value> {
        let text = fs::read_to_string(self.path(daemon).join(file)).unwrap();
        let finished = text.split_inclusive('\n').filter(|l| l.ends_with('\n'));
        finished
            .map(|line| serde_json::from_str(line).expect(line))
            .collect()
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        for child in self.children.values_mut() {
            child.kill().ok();
            child.wait().ok();
        }
        if !std::thread::panicking() {
            return;
        }
        for daemon in ["master", "standby"] {
            let log = fs::read_to_string(self.path(daemon).join("log")).unwrap_or_default();
            let events = log.lines().filter(|line| !line.contains("request_id"));
            events.for_each(|line| eprintln!("{daemon}: {line}"));
        }
    }
}
