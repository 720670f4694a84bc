//! Starting a user's command, and saying how it ended as a shell would.

use super::{Limits, output::say};
use rustix::process::{Pid, Signal};
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::{fs, io};

/// The signals that a user may name.
const SIGNALS: [(&str, Signal); 8] = [
    ("HUP", Signal::HUP),
    ("INT", Signal::INT),
    ("QUIT", Signal::QUIT),
    ("TERM", Signal::TERM),
    ("USR1", Signal::USR1),
    ("USR2", Signal::USR2),
    ("ALRM", Signal::ALARM),
    ("WINCH", Signal::WINCH),
];

/// Those that `exec --watch` passes on. One that is ignored, as under `nohup`, is left alone, so
/// that the command ignores it too. Only Linux says which those are.
pub fn signals() -> impl Iterator<Item = Signal> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let all = SIGNALS.into_iter().map(|(_, signal)| signal);
    all.filter(move |signal| mask.unwrap_or(0) >> (signal.as_raw() - 1) & 1 == 0)
}

/// The children of this thread. Only Linux says which those are.
pub fn children() -> Vec<Pid> {
    let ids = fs::read_to_string("/proc/thread-self/children").unwrap_or_default();
    ids.split_whitespace()
        .filter_map(|id| Pid::from_raw(id.parse().ok()?))
        .collect()
}

pub fn parse_signal(text: &str) -> Result<Signal, String> {
    let text = text.trim().to_ascii_uppercase();
    let name = text.strip_prefix("SIG").unwrap_or(&text);
    let mut known = SIGNALS.iter();
    let found = known.find(|(known, signal)| *known == name || signal.as_raw().to_string() == text);
    found
        .map(|&(_, signal)| signal)
        .ok_or_else(|| format!("give one of {}", SIGNALS.map(|(name, _)| name).join(", ")))
}

/// A command that gets the limits which this process was started with.
pub fn unbound(words: &[OsString], limits: &Limits) -> Command {
    prepared(words, *limits, None)
}

/// The same, and it does not outlive this process. Spawn it on the main thread: Linux ties it to
/// the thread, and not to the process.
pub fn command(words: &[OsString], limits: &Limits) -> Command {
    prepared(words, *limits, Some(Signal::TERM))
}

#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
fn prepared(words: &[OsString], limits: Limits, when_orphaned: Option<Signal>) -> Command {
    let mut command = Command::new(&words[0]);
    let prepare = move || {
        limits.restore();
        #[cfg(target_os = "linux")]
        rustix::process::set_parent_process_death_signal(when_orphaned)?;
        Ok(())
    };
    // SAFETY: `prepare` only makes system calls. It allocates nothing and takes no lock.
    #[allow(unsafe_code, reason = "nothing else runs code between fork and exec")]
    unsafe {
        command.args(&words[1..]).pre_exec(prepare)
    };
    command
}

/// Says why a command did not start, and gives the exit code that a shell would.
pub fn not_started(words: &[OsString], error: &io::Error) -> ExitCode {
    say!("error: cannot run {}: {error}", words[0].display());
    ExitCode::from(if error.kind() == io::ErrorKind::NotFound {
        127
    } else {
        126
    })
}
