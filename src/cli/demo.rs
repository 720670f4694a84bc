//! `demo`: the whole system in a few seconds, with real processes.

use super::args::{LogArgs, LogFormat};
use super::daemon::interrupted;
use super::output::{Bar, counted, emit, say};
use super::status::against_bound;
use super::up::Daemons;
use dmuss::admin::{Batch, provision};
use dmuss::{admin, ports::Ports, user};
use dmuss_input::{SecretName, Topology, format_size, limits};
use dmuss_proto::certificate::Role;
use dmuss_proto::{
    Error, ErrorKind, Result, channel::Channel, identity::Identity, v1::ReadRequest,
};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Instant;

/// The paper's users, and the rates at which their sizes fill its nodes evenly.
const USERS: [(&str, u64); 4] = [("alice", 1), ("bob", 2), ("carol", 2), ("dave", 3)];

/// Each user's files, by secret name.
type Files = [BTreeMap<String, PathBuf>; 4];

macro_rules! show {
    ($($words:tt)*) => { emit(format!($($words)*) + "\n")? };
}

pub async fn run(folder: Option<&Path>) -> Result<()> {
    let scratch = tempfile::Builder::new().prefix("dmuss-demo-").tempdir()?;
    let interrupted = interrupted()?;
    let files = match folder {
        Some(folder) => deal(folder)?,
        None => samples(&scratch.path().join("samples"))?,
    };
    let acts = async {
        show!("GF(256) kernel: {}", dmuss_scheme::kernel::name());
        show!("\n1. The paper's example: pairwise privacy, no parity");
        let mut stage =
            Stage::open(dmuss::PAPER_EXAMPLE, &scratch.path().join("paper"), &files).await?;
        stage.daemons.kill("master").await?;
        show!("   killed the master: users do not need it");
        stage.read_all(&files).await?;
        stage.trespass("alice", "n2").await?;
        stage.daemons.stop().await;

        show!("\n2. The default policy on three sites: perfect privacy, and any one site may fail");
        let mut stage = Stage::open(&on_sites(), &scratch.path().join("sites"), &files).await?;
        let (site, nodes) = stage.topology.sites[0].clone();
        for node in &nodes {
            stage.daemons.kill(&format!("nodes/{node}")).await?;
        }
        show!("   killed the site {site}: {}", nodes.join(" "));
        stage.read_all(&files).await?;
        stage.daemons.stop().await;

        show!("\n3. A thief copies disks of that cluster, and runs `dmuss recover` on them");
        let (user, own) = &stage.topology.users[0];
        stage.steal(&format!("all the nodes of {user}"), own, &files, Some(user))?;
        stage.steal(&format!("the whole site {site}"), &nodes, &files, None)?;
        emit("\nEvery byte came back. Both clusters are stopped and removed.\n")
    };
    tokio::select! {
        biased;
        () = interrupted => Err(Error::new(ErrorKind::Io, "interrupted")),
        done = acts => done,
    }
}

/// The shipped topology of three sites, with the paper's users in place of its own.
fn on_sites() -> String {
    let text = include_str!("../../topologies/three-sites.toml").to_owned();
    let names = ["web", "api", "db", "jobs"].into_iter().zip(USERS);
    names.fold(text, |text, (own, (user, _))| {
        text.replace(&format!("\n{own} = "), &format!("\n{user} = "))
    })
}

fn samples(folder: &Path) -> Result<Files> {
    fs::create_dir(folder)?;
    let mut files = Files::default();
    for ((user, rate), files) in USERS.into_iter().zip(&mut files) {
        let text = format!("a line of {user}'s backup\n");
        let backup = text.bytes().cycle().take((rate << 20) as usize).collect();
        for (name, value) in [
            ("backups/app.sql", backup),
            (
                "db/password",
                format!("correct horse of {user}").into_bytes(),
            ),
        ] {
            let path = folder.join(format!("{user}-{}", name.replace('/', "-")));
            fs::write(&path, value)?;
            files.insert(name.into(), path);
        }
    }
    Ok(files)
}

/// Deals a folder's files to the users, largest first, so that their sizes come near their rates.
fn deal(folder: &Path) -> Result<Files> {
    if !folder.is_dir() {
        return Err(Error::bad_input(format!(
            "{} is not a folder; give one, or none for built-in samples",
            folder.display()
        )));
    }
    let (mut found, mut unlisted, mut skipped) = (BTreeMap::new(), vec![folder.to_owned()], 0_u64);
    while let Some(next) = unlisted.pop() {
        for entry in fs::read_dir(next)
            .inspect_err(|_| skipped += 1)
            .into_iter()
            .flatten()
            .flatten()
        {
            let (path, kind) = (entry.path(), entry.metadata()?);
            let name = path
                .strip_prefix(folder)
                .ok()
                .and_then(|name| SecretName::parse(name.to_str()?).ok());
            match name.filter(|name| !found.contains_key(name)) {
                _ if kind.is_dir() => unlisted.push(path),
                Some(name) if kind.is_file() && File::open(&path).is_ok() => {
                    _ = found.insert(name, (kind.len(), path))
                }
                _ => skipped += 1,
            }
        }
    }
    if skipped > 0 {
        say!(
            "note: left out {}: links, special or unreadable files, or names that a secret cannot have",
            counted(skipped, "item")
        );
    }
    if found.is_empty() {
        return Err(Error::bad_input(format!(
            "{} holds no files; give another folder, or none for built-in samples",
            folder.display()
        )));
    }
    let mut found = Vec::from_iter(found);
    found.sort_by_key(|(_, (size, _))| std::cmp::Reverse(*size));
    let (mut files, mut dealt) = (Files::default(), [0; 4]);
    for (name, (size, path)) in found {
        let user = (0..4)
            .rev()
            .min_by_key(|&user| 6 * dealt[user] / USERS[user].1)
            .unwrap_or(0);
        dealt[user] += size + 1;
        files[user].insert(name.into_string(), path);
    }
    Ok(files)
}

/// A running cluster that holds the files.
struct Stage {
    dir: PathBuf,
    topology: Topology,
    daemons: Daemons,
    _ports: Ports,
}

impl Stage {
    async fn open(topology: &str, dir: &Path, files: &Files) -> Result<Self> {
        let mut ports = Ports::default();
        let text = ports.localize(topology)?;
        let topology = Topology::parse(&text, "the topology")?;
        provision::init(&text, dir)?;
        let daemons = Daemons::start(
            dir,
            LogArgs {
                log_format: LogFormat::Text,
                log_level: tracing::Level::ERROR,
            },
        )?;
        let bar = Bar::new();
        let admin = admin::Client::open(dir.join("admin"))?.on_progress(bar.follower());
        admin.wait_healthy(limits::LOCAL_HEALTHY_TIME).await?;
        show!(
            "   started a master and {} as processes, on mutual TLS",
            counted(topology.nodes.len(), "storage node")
        );

        let mut batch = Batch::new();
        for ((user, _), files) in USERS.iter().zip(files) {
            batch = files.iter().try_fold(batch, |batch, (name, path)| {
                batch.put_file(user, name, path)
            })?;
        }
        let (count, bytes, started) = (batch.len(), batch.bytes(), Instant::now());
        let written = admin.write(batch).await;
        bar.clear();
        written?;
        show!(
            "   stored {}, {}, coded jointly, in {:.2?}",
            counted(count, "file"),
            format_size(bytes),
            started.elapsed()
        );
        show!("   {}", against_bound(&admin.status().await?));
        Ok(Self {
            dir: dir.into(),
            topology,
            daemons,
            _ports: ports,
        })
    }

    async fn read_all(&self, files: &Files) -> Result<()> {
        for ((name, nodes), files) in self.topology.users.iter().zip(files) {
            let (report, bad) = std::sync::mpsc::channel();
            let client = user::Client::open(self.dir.join("users").join(name))?
                .on_bad_node(move |bad| _ = report.send(bad.node.clone()));
            let mut downloads = client.download_all("").await?;
            let differs = |secret: &str| {
                Error::format(format!(
                    "{name}/{secret} differs from its file; did the file change meanwhile?"
                ))
            };
            let mut unread = files.clone();
            while let Some(secret) = downloads.next_secret() {
                let path = unread
                    .remove(&secret.name)
                    .ok_or_else(|| differs(&secret.name))?;
                let mut file = File::open(&path).map_err(Error::file("open", &path))?;
                while let Some(chunk) = downloads.next_chunk().await? {
                    let mut original = vec![0; chunk.len()];
                    if file.read_exact(&mut original).is_err() || original != *chunk {
                        return Err(differs(&secret.name));
                    }
                }
                if file.read(&mut [0])? > 0 {
                    return Err(differs(&secret.name));
                }
            }
            if let Some(secret) = unread.keys().next() {
                return Err(differs(secret));
            }
            let without: String = bad
                .try_iter()
                .map(|node| format!(", without {node}"))
                .collect();
            let (count, size) = (
                counted(files.len(), "file"),
                format_size(downloads.total_bytes()),
            );
            show!(
                "   {name} read {count}, {size}, from {}{without}: identical",
                nodes.join(" ")
            );
        }
        Ok(())
    }

    /// Requires copies of these nodes to give all the files of `owner`, and none of anyone else's.
    fn steal(
        &self,
        what: &str,
        nodes: &[String],
        files: &Files,
        owner: Option<&str>,
    ) -> Result<()> {
        let loot = tempfile::tempdir_in(&self.dir)?;
        let (disks, out) = (loot.path().join("disks"), loot.path().join("out"));
        for node in nodes {
            copy_folder(&self.dir.join("nodes").join(node), &disks.join(node))?;
        }
        let request = dmuss_recover::Request {
            out: out.clone(),
            folders: vec![disks],
            ..Default::default()
        };
        let report = dmuss_recover::recover(&request, &mut Vec::new())?;
        let mut findings = Vec::new();
        for ((user, _), files) in USERS.iter().zip(files) {
            let found = report.users.iter().find(|found| found.name == *user);
            let count = found.map_or(0, |found| found.secrets + found.unsure);
            let due = Vec::from_iter(files.iter().filter(|_| owner == Some(user)));
            let is_back = |(name, path): &(&String, &PathBuf)| {
                are_equal(&out.join(user).join(name), path).unwrap_or(false)
            };
            if count != due.len() as u64 || !due.iter().all(is_back) {
                return Err(Error::format(format!(
                    "{what} gave {} of {user}'s, which is wrong",
                    counted(count, "file")
                )));
            }
            findings.push(format!("{count} of {user}'s {}", files.len()));
        }
        let verdict = owner.map_or("nothing at all".into(), |owner| {
            format!("the secrets of {owner}, and no one else's")
        });
        show!(
            "   {what}, {}, gave {verdict}:\n     {} files",
            nodes.join(" "),
            findings.join(", ")
        );
        Ok(())
    }

    /// The client never calls a node outside its access set, so this makes the call by hand.
    async fn trespass(&self, user: &str, node: &str) -> Result<()> {
        let identity = Identity::open(&self.dir.join("users").join(user), &[Role::User])?;
        let address = self
            .topology
            .nodes
            .iter()
            .find(|(name, _)| name == node)
            .map_or("", |(_, address)| address);
        let channel = Channel::new(&identity, Role::Node, node, address, limits::HANDSHAKE_TIME);
        match channel
            .node()
            .read(ReadRequest::default())
            .await
            .map_err(Error::from)
        {
            Err(refusal) if refusal.kind() == ErrorKind::Denied => emit(format!(
                "   {user} tried to read {node}, and was refused: {refusal}\n"
            )),
            Err(error) => Err(error),
            Ok(_) => Err(Error::format(format!("{node} let {user} read"))),
        }
    }
}

fn copy_folder(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let (from, to) = entry.map(|entry| (entry.path(), to.join(entry.file_name())))?;
        match from.is_dir() {
            true => copy_folder(&from, &to)?,
            false => drop(fs::copy(from, to)?),
        }
    }
    Ok(())
}

fn are_equal(first: &Path, second: &Path) -> std::io::Result<bool> {
    let files = [File::open(first)?, File::open(second)?];
    loop {
        let mut pieces = [Vec::new(), Vec::new()];
        for (file, piece) in files.iter().zip(&mut pieces) {
            file.take(1 << 20).read_to_end(piece)?;
        }
        if pieces[0] != pieces[1] || pieces[0].is_empty() {
            return Ok(pieces[0] == pieces[1]);
        }
    }
}
