//! `up`: a cluster's daemons as child processes.

use super::args::{LogArgs, LogFormat};
use super::daemon::interrupted;
use super::output::{counted, say};
use dmuss::admin::provision;
use dmuss_input::limits;
use dmuss_proto::{Error, ErrorKind, Result};
use rustix::process::{Pid, Signal, kill_process};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, timeout};

/// The daemons of one cluster folder. They stop when this is dropped or its process dies.
pub struct Daemons {
    dir: PathBuf,
    log: LogArgs,
    /// By identity folder; `None` once it has ended.
    children: BTreeMap<PathBuf, Option<Child>>,
}

impl Daemons {
    pub fn start(dir: &Path, log: LogArgs) -> Result<Self> {
        let mut daemons = Self {
            dir: dir.into(),
            log,
            children: BTreeMap::new(),
        };
        daemons.start_new()?;
        if daemons.children.is_empty() {
            return Err(Error::bad_input(format!(
                "{} holds no master and no nodes; write them with `dmuss init`",
                dir.display()
            )));
        }
        Ok(daemons)
    }

    /// Starts the daemons whose folders have appeared, as `apply` makes them do.
    fn start_new(&mut self) -> Result<()> {
        for folder in provision::folders(&self.dir).into_iter().rev() {
            let role = if folder.starts_with(self.dir.join("nodes")) {
                "node"
            } else {
                "master"
            };
            if (role == "node" || folder == self.dir.join("master"))
                && !self.children.contains_key(&folder)
            {
                let format = if self.log.log_format == LogFormat::Json {
                    "json"
                } else {
                    "text"
                };
                let mut command = Command::new(std::env::current_exe()?);
                command.args([
                    role,
                    "--until-stdin-ends",
                    "--log-format",
                    format,
                    "--log-level",
                    self.log.log_level.as_str(),
                    "--",
                ]);
                // These would give every child the same address, or mix their audit logs.
                command
                    .arg(&folder)
                    .env_remove("DMUSS_LISTEN")
                    .env_remove("DMUSS_METRICS")
                    .env_remove("DMUSS_AUDIT_LOG");
                self.children.insert(
                    folder,
                    Some(command.stdin(Stdio::piped()).kill_on_drop(true).spawn()?),
                );
            }
        }
        Ok(())
    }

    /// The folders of the daemons that have ended since the last call, and how.
    fn ended(&mut self) -> Vec<String> {
        let ended = self.children.iter_mut().filter_map(|(folder, child)| {
            let status = child.as_mut()?.try_wait().ok()??;
            *child = None;
            Some(format!("{} ended ({status})", folder.display()))
        });
        ended.collect()
    }

    /// Passes SIGHUP on. A child has no id once it was waited for, so no stranger gets the signal.
    fn reload(&self) {
        let ids = self.children.values().flatten().filter_map(Child::id);
        for pid in ids.filter_map(|id| Pid::from_raw(id as i32)) {
            kill_process(pid, Signal::HUP).ok();
        }
    }

    /// Ends one daemon as a crash would.
    pub async fn kill(&mut self, identity: &str) -> Result<()> {
        if let Some(mut child) = self
            .children
            .get_mut(&self.dir.join(identity))
            .and_then(Option::take)
        {
            child.kill().await?;
        }
        Ok(())
    }

    /// The master goes first, so that it can finish its writes.
    pub async fn stop(&mut self) {
        let master = self.children.remove(&self.dir.join("master")).flatten();
        for mut group in [
            Vec::from_iter(master),
            std::mem::take(&mut self.children)
                .into_values()
                .flatten()
                .collect(),
        ] {
            group.iter_mut().for_each(|child| drop(child.stdin.take()));
            for child in &mut group {
                timeout(2 * limits::DRAIN_TIME, child.wait()).await.ok();
            }
        }
    }
}

pub async fn run(dir: &Path, log: LogArgs) -> Result<()> {
    let (interrupted, started) = (interrupted()?, Instant::now());
    let mut hangups = signal(SignalKind::hangup())?;
    let mut daemons = Daemons::start(dir, log)?;
    say!(
        "started {}; Ctrl-C stops them",
        counted(daemons.children.len(), "daemon")
    );
    let watch = async {
        loop {
            if timeout(limits::CHILD_POLL_TIME, hangups.recv())
                .await
                .is_ok()
            {
                daemons.reload();
            }
            let ended = daemons.ended();
            if !ended.is_empty()
                && (started.elapsed() < limits::STARTUP_TIME
                    || daemons.children.values().all(Option::is_none))
            {
                return Err(Error::new(ErrorKind::Io, ended.join("; ")));
            }
            ended
                .iter()
                .for_each(|line| say!("warning: {line}; the others go on"));
            daemons.start_new()?;
        }
    };
    let result = tokio::select! {
        biased;
        () = interrupted => Ok(()),
        failed = watch => failed,
    };
    daemons.stop().await;
    result
}
