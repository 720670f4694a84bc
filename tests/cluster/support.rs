//! What the tests of this binary share.

use dmuss::{Cluster, Error, ErrorKind, admin::Batch, user};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::share::{SEAL_BYTES, Seal};
use dmuss_proto::{certificate::Role, channel::Channel, config::Config, identity::Identity};
use rand::{Rng, SeedableRng, rngs::StdRng};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, process::Stdio, time::Duration};
use tokio::io::AsyncWriteExt;

pub const USERS: [&str; 4] = ["alice", "bob", "carol", "dave"];
pub const NODES: [&str; 8] = ["n1", "n2", "n3", "n4", "n5", "n6", "n7", "n8"];
pub const ROLES: &[Role] = &[
    Role::Master,
    Role::Node,
    Role::Admin,
    Role::Writer,
    Role::User,
];

/// A cheap cluster under the default policy. Further tables may be appended.
pub const SMALL: &str = r#"cluster = "small"
[nodes]
n1 = ""
n2 = ""
n3 = ""
n4 = ""
n5 = ""
[users]
alice = ["n1", "n2", "n3"]
bob = ["n3", "n4", "n5"]
"#;

/// Copies an identity folder without its data, as a thief would.
pub fn steal(cluster: &Cluster, identity: &str, copy: &str) -> PathBuf {
    let (from, to) = (cluster.folder().join(identity), cluster.folder().join(copy));
    fs::create_dir(&to).unwrap();
    for file in files(&from)
        .iter()
        .filter(|file| file.parent() == Some(&from))
    {
        fs::copy(file, to.join(file.file_name().unwrap())).unwrap();
    }
    to
}

/// Runs a master from a copy of its folder, on a port of its own.
pub async fn second_master(folder: &Path) -> dmuss_master::Daemon {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    dmuss_master::start(folder, listener, Default::default())
        .await
        .unwrap()
}

/// Changes where an admin's or a writer's folder looks for the masters.
pub fn set_masters(folder: &Path, masters: &[String]) {
    let masters = masters.into();
    Config {
        masters,
        ..Config::read(folder).unwrap()
    }
    .write(folder)
    .unwrap();
}

pub async fn start(topology: &str) -> Cluster {
    Cluster::start(topology).await.unwrap()
}

/// A cluster whose nodes rename no share while a test damages or copies it.
pub async fn without_scrubs() -> Cluster {
    let timing = dmuss_proto::timing::Timing {
        scrub: std::time::Duration::from_secs(3600),
        ..Default::default()
    };
    Cluster::start_with(dmuss::RESILIENT, timing).await.unwrap()
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub async fn put(cluster: &Cluster, user: &str, name: &str, value: impl AsRef<[u8]>) -> u64 {
    cluster
        .admin()
        .unwrap()
        .put(user, name, value)
        .await
        .unwrap()
        .version
}

/// Reads with a client that knows nothing yet.
pub async fn get(cluster: &Cluster, user: &str, name: &str) -> Result<Vec<u8>, Error> {
    Ok(cluster.user(user)?.get(name).await?.to_vec())
}

pub fn kind<T: std::fmt::Debug>(result: Result<T, Error>) -> ErrorKind {
    result.unwrap_err().kind()
}

/// What [`put_joint`] stores for a user.
pub fn joint_value(user: usize, unit: usize) -> Vec<u8> {
    noise(user as u64, [1, 2, 2, 3][user] * unit)
}

/// Stores `data` for each user in one batch, sized 1:2:2:3.
pub async fn put_joint(cluster: &Cluster, unit: usize) {
    let add =
        |batch: Batch, (index, user)| batch.put(user, "data", joint_value(index, unit)).unwrap();
    cluster
        .admin()
        .unwrap()
        .write(USERS.into_iter().enumerate().fold(Batch::new(), add))
        .await
        .unwrap();
}

pub async fn assert_joint(cluster: &Cluster, unit: usize) {
    for (index, user) in USERS.into_iter().enumerate() {
        assert!(
            get(cluster, user, "data").await.unwrap() == joint_value(index, unit),
            "{user}"
        );
    }
}

/// A client, and the nodes that it has reported.
pub fn watched(cluster: &Cluster, user: &str) -> (user::Client, Arc<Mutex<Vec<String>>>) {
    let named = Arc::<Mutex<Vec<String>>>::default();
    let list = named.clone();
    (
        cluster
            .user(user)
            .unwrap()
            .on_bad_node(move |bad| list.lock().unwrap().push(bad.node.clone())),
        named,
    )
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait)
        .await
        .unwrap_or_else(|_| panic!("never: {what}"));
}

pub fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let mut all: Vec<_> = entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect();
    all.sort();
    all
}

pub fn copy_tree(from: &Path, to: &Path) {
    for file in files(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

pub fn data(cluster: &Cluster, node: &str) -> PathBuf {
    cluster.folder().join("nodes").join(node).join("data")
}

pub fn shares(cluster: &Cluster, node: &str) -> Vec<PathBuf> {
    files(&data(cluster, node).join("shares"))
}

pub fn fullest_bytes(cluster: &Cluster) -> u64 {
    let bytes = |node| {
        files(&data(cluster, node))
            .iter()
            .map(|file| file.metadata().map_or(0, |file| file.len()))
            .sum()
    };
    NODES.into_iter().map(bytes).max().unwrap()
}

/// The layout and the data of a share file.
pub fn open_share(path: &Path) -> (Layout, Vec<u8>) {
    let file = fs::read(path).unwrap();
    let geometry = Seal::parse(&file[file.len() - SEAL_BYTES..])
        .unwrap()
        .geometry();
    let layout =
        Layout::parse(&file[geometry.layout_offset() as usize..file.len() - SEAL_BYTES]).unwrap();
    let (extents, _) = geometry.extents(0..geometry.chunk_count());
    (
        layout,
        extents
            .iter()
            .flat_map(|at| &file[at.start as usize..at.end as usize])
            .copied()
            .collect(),
    )
}

/// Flips a bit in every chunk of a node's shares.
pub fn corrupt(cluster: &Cluster, node: &str) {
    for path in shares(cluster, node) {
        let mut bytes = fs::read(&path).unwrap();
        let end = bytes.len() - SEAL_BYTES;
        bytes[..end]
            .iter_mut()
            .step_by(8192)
            .for_each(|byte| *byte ^= 1);
        fs::write(path, bytes).unwrap();
    }
}

pub async fn wipe(cluster: &mut Cluster, node: &str) {
    cluster.stop_node(node).await;
    fs::remove_dir_all(data(cluster, node)).unwrap();
    cluster.start_node(node).await.unwrap();
}

/// Where the daemon of an identity, such as `nodes/n1`, listens.
pub fn address(cluster: &Cluster, daemon: &str) -> String {
    Config::read(&cluster.folder().join(daemon))
        .unwrap()
        .listen
        .unwrap()
}

/// A bare connection from one identity to a daemon.
pub fn channel(cluster: &Cluster, from: &str, to: &str) -> Channel {
    let identity = Identity::open(&cluster.folder().join(from), ROLES).unwrap();
    let (role, name) = to
        .strip_prefix("nodes/")
        .map_or((Role::Master, ""), |name| (Role::Node, name));
    Channel::new(
        &identity,
        role,
        name,
        &address(cluster, to),
        Duration::from_secs(30),
    )
}

pub struct Ran {
    pub code: i32,
    pub bytes: Vec<u8>,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(
            self.err.contains(words) || self.out.contains(words),
            "no {words:?} in: {}{}",
            self.out,
            self.err
        );
        self
    }
}

/// The command, to be run in `folder`.
pub fn command(folder: &Path, args: &[&str]) -> tokio::process::Command {
    let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_dmuss"));
    command
        .args(args)
        .current_dir(folder)
        .env_remove("DMUSS_IDENTITY")
        .kill_on_drop(true);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

pub async fn run_with(folder: &Path, args: &[&str], input: &[u8]) -> Ran {
    let mut child = command(folder, args).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let (_, output) = tokio::join!(
        async move { stdin.write_all(input).await },
        child.wait_with_output()
    );
    let output = output.unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ran {
        code: output.status.code().unwrap_or(-1),
        out: text(&output.stdout),
        err: text(&output.stderr),
        bytes: output.stdout.clone(),
    }
}

/// Runs a command line, split at spaces, in `folder`.
pub async fn run(folder: &Path, line: &str) -> Ran {
    run_with(folder, &line.split(' ').collect::<Vec<_>>(), b"").await
}
