//! Child processes, and what Linux's `/proc` says of them.

use crate::Result;
use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process, setrlimit};
use std::process::{Child, Command, Stdio};
use std::{fs, time::Duration};

/// Killed when dropped. Daemons also end with their standard input, and so with this program.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Ok(Self(command.stdin(Stdio::piped()).spawn()?))
    }

    pub fn signal(&self, signal: Signal) -> Result {
        Ok(kill_process(Pid::from_child(&self.0), signal)?)
    }

    /// A line of its status that counts bytes, such as `VmRSS:`.
    pub fn memory(&self, key: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(key));
        let kib = line.and_then(|line| line.split_whitespace().next());
        Ok(kib.ok_or("the process has ended")?.parse::<u64>()? << 10)
    }

    /// The time that its threads have run. Those that have ended count too.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0.id()))?;
        let fields = stat
            .rsplit(')')
            .next()
            .unwrap_or_default()
            .split_whitespace();
        let ticks: Result<u64, _> = fields.skip(11).take(2).map(str::parse::<u64>).sum();
        // Linux shows these in hundredths on every architecture that dmuss runs on.
        Ok(ticks? as f64 / 100.0)
    }

    pub fn peak_bytes(&self) -> Result<u64> {
        self.memory("VmHWM:")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// Runs a command to its end, and gives its output unless that was sent elsewhere.
pub fn run(command: &mut Command) -> Result<Vec<u8>> {
    let output = command
        .output()
        .map_err(|error| format!("cannot run {command:?}: {error}"))?;
    if !output.status.success() {
        let message = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{command:?} failed: {message}").into());
    }
    Ok(output.stdout)
}

/// Runs a command to its end, and gives its peak resident bytes. `wait4` would count in those of
/// this program, which the child shares until it calls `exec`.
pub fn run_watched(command: &mut Command) -> Result<u64> {
    let mut child = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()))?;
    let mut peak = 0;
    loop {
        std::thread::sleep(Duration::from_millis(5));
        peak = child.peak_bytes().unwrap_or(peak);
        match child.0.try_wait()? {
            Some(status) if status.success() => return Ok(peak),
            Some(status) => return Err(format!("{command:?} failed: {status}").into()),
            None => {}
        }
    }
}

pub fn load_average() -> String {
    let text = fs::read_to_string("/proc/loadavg").unwrap_or_default();
    text.split_whitespace().next().unwrap_or("unknown").into()
}

pub fn allow_many_files() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).ok();
}
