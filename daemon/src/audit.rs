//! The audit log: one JSON line for each call, saying who did what, when, and how it ended.

use dmuss_input::limits::{
    AUDIT_BURST_LINES, AUDIT_FILE_BYTES, AUDIT_LINE_BYTES, AUDIT_LINES_PER_SECOND, AUDIT_OLD_FILES,
};
use dmuss_proto::certificate::Principal;
use dmuss_proto::folder::private_file;
use dmuss_proto::{Error, Result, lock};
use serde::Serialize;
use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::{sync::Mutex, time::Instant};

const FILE_NAME: &str = "audit.jsonl";

pub struct AuditLog {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    file: File,
    bytes: u64,
    failing: bool,
    allowances: HashMap<Principal, Allowance>,
}

/// A token bucket, so that one caller's flood cannot push the others out of the log.
struct Allowance {
    lines: f64,
    updated: Instant,
    skipped: u64,
}

pub struct Event<'a> {
    pub who: &'a Principal,
    pub action: &'a str,
    pub targets: &'a [String],
    pub outcome: &'a str,
    pub request_id: &'a str,
    /// It changed what is stored, so it is never left out.
    pub changed: bool,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    who: String,
    action: &'a str,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    targets: &'a [String],
    outcome: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    request_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    skipped: Option<u64>,
}

impl AuditLog {
    /// Logs into the identity folder, or into its `data/` if the folder is read-only.
    pub fn open(folder: &Path) -> Result<Self> {
        Self::at(folder.join(FILE_NAME)).or_else(|_| Self::at(folder.join("data").join(FILE_NAME)))
    }

    fn at(path: PathBuf) -> Result<Self> {
        let file = private_file()
            .append(true)
            .open(&path)
            .map_err(Error::file("open", &path))?;
        let bytes = file.metadata()?.len();
        let state = State {
            file,
            bytes,
            failing: false,
            allowances: HashMap::new(),
        };
        Ok(Self {
            path,
            state: Mutex::new(state),
        })
    }

    /// A full disk loses lines rather than refusing reads and deletes.
    pub fn record(&self, event: &Event<'_>) {
        let mut state = lock(&self.state);
        let now = Instant::now();
        let burst = f64::from(AUDIT_BURST_LINES);
        let fresh = Allowance {
            lines: burst,
            updated: now,
            skipped: 0,
        };
        let allowance = state.allowances.entry(event.who.clone()).or_insert(fresh);
        let earned = (now - allowance.updated).as_secs_f64() * f64::from(AUDIT_LINES_PER_SECOND);
        (allowance.lines, allowance.updated) = ((allowance.lines + earned).min(burst), now);
        if !event.changed {
            if allowance.lines < 1.0 {
                allowance.skipped += 1;
                return;
            }
            // It may run into debt, so that a long line is written at all.
            let bytes =
                event.request_id.len() + event.targets.iter().map(String::len).sum::<usize>();
            allowance.lines -= (1 + bytes / AUDIT_LINE_BYTES) as f64;
        }
        let line = Line {
            time: format!("{:.3}", jiff::Timestamp::now()),
            who: event.who.to_string(),
            action: event.action,
            targets: event.targets,
            outcome: event.outcome,
            request_id: event.request_id,
            skipped: Some(std::mem::take(&mut allowance.skipped)).filter(|&count| count > 0),
        };
        let mut text = serde_json::to_vec(&line).unwrap_or_default();
        text.push(b'\n');
        let written = self.append(&mut state, &text);
        if let (Err(error), false) = (&written, state.failing) {
            tracing::error!("cannot write {}: {error}", self.path.display());
        }
        state.failing = written.is_err();
    }

    fn append(&self, state: &mut State, text: &[u8]) -> std::io::Result<()> {
        if state.bytes >= AUDIT_FILE_BYTES {
            let numbered = |n| self.path.with_extension(format!("{n}.jsonl"));
            for n in (1..AUDIT_OLD_FILES).rev() {
                fs::rename(numbered(n), numbered(n + 1)).ok();
            }
            fs::rename(&self.path, numbered(1)).ok();
            (state.file, state.bytes) = (private_file().append(true).open(&self.path)?, 0);
        }
        // Half a line would spoil the next one too.
        state.file.write_all(text).inspect_err(|_| {
            state.file.set_len(state.bytes).ok();
        })?;
        state.bytes += text.len() as u64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use dmuss_proto::certificate::Role;

    #[test]
    fn long_refusals_cannot_push_the_history_out() {
        let folder = tempfile::tempdir().unwrap();
        let (log, who) = (
            AuditLog::open(folder.path()).unwrap(),
            &Principal::new("c", Role::Writer, "ci"),
        );
        let targets = &vec!["x".repeat(1000); 1000];
        for _ in 0..100 {
            log.record(&Event {
                who,
                action: "Write",
                targets,
                outcome: "denied",
                request_id: "",
                changed: false,
            });
        }
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        assert!(folder.path().join(FILE_NAME).metadata().unwrap().len() < 3 << 20);
    }

    #[test]
    fn a_flood_is_cut_short_without_silencing_others_or_changes() {
        let folder = tempfile::tempdir().unwrap();
        let log = AuditLog::open(folder.path()).unwrap();
        let record = |name, changed| {
            let who = &Principal::new("c", Role::User, name);
            log.record(&Event {
                who,
                action: "Read",
                targets: &[],
                outcome: "ok",
                request_id: "",
                changed,
            });
        };
        let flood = 20 * AUDIT_BURST_LINES as usize;
        (0..flood).for_each(|_| record("alice", false));
        record("bob", false);
        record("alice", true);

        let text = fs::read_to_string(folder.path().join(FILE_NAME)).unwrap();
        let lines: Vec<serde_json::Value> = text
            .lines()
            .map(|l| serde_json::from_str(l).unwrap())
            .collect();
        assert!(lines.len() < flood / 2);
        assert_eq!(lines[lines.len() - 2]["who"], "user/bob");
        let skipped: u64 = lines
            .iter()
            .filter_map(|line| line["skipped"].as_u64())
            .sum();
        assert_eq!(lines.len() + skipped as usize, flood + 2);
    }
}
