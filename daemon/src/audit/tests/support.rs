//! A daemon's folder, and ways to write and read its log.

use crate::audit::verify::{Options, Report, verify};
use crate::audit::{AuditLog, Event, Recorder};
use dmuss_proto::certificate::{Principal, Role};
use dmuss_proto::identity::Identity;
use serde_json::Value;
use std::{fs, path::PathBuf};

const TOPOLOGY: &str = "cluster = 'c'\n[master]\naddress = '127.0.0.1:1'\n\
    [nodes]\na = '127.0.0.1:2'\nb = '127.0.0.1:3'\nc = '127.0.0.1:4'\n[users]\nalice = ['a', 'b', 'c']";

/// As the first release wrote it.
pub const OLD_LINE: &str = r#"{"time":"2026-03-02T09:14:07.318Z","who":"admin/admin","action":"Write","targets":["put alice/old"],"outcome":"ok"}"#;

pub struct Home {
    pub cluster: tempfile::TempDir,
    pub folder: PathBuf,
}

impl Home {
    pub fn new() -> Self {
        let cluster = tempfile::tempdir().unwrap();
        dmuss_admin_client::provision::init(TOPOLOGY, cluster.path()).unwrap();
        let folder = cluster.path().join("master");
        Self { cluster, folder }
    }

    pub fn start(&self) -> Recorder {
        self.start_with(u64::MAX)
    }

    pub fn start_with(&self, file_bytes: u64) -> Recorder {
        let mut log = AuditLog::open(&self.folder).unwrap();
        log.file_bytes = file_bytes;
        log.start(&Identity::open(&self.folder, &[Role::Master]).unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn lines(&self, name: &str) -> Vec<String> {
        let text = fs::read_to_string(self.path(name)).unwrap();
        text.lines().map(String::from).collect()
    }

    pub fn write(&self, name: &str, lines: &[String]) {
        let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
        fs::write(self.path(name), text).unwrap();
    }

    pub fn file_names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.folder).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.filter(|name| name.starts_with("audit")).collect()
    }

    /// The lines of all files that are about calls.
    pub fn calls(&self) -> Vec<Value> {
        let lines = self
            .file_names()
            .into_iter()
            .flat_map(|name| self.lines(&name));
        let lines = lines.map(|line| serde_json::from_str::<Value>(&line).unwrap());
        lines
            .filter(|line| line["action"] != "Checkpoint")
            .collect()
    }

    pub fn verify(&self) -> Report {
        verify(&self.folder, &Options::default()).unwrap()
    }

    /// Asserts that every line is sound and signed.
    #[track_caller]
    pub fn assert_whole(&self) -> Report {
        let report = self.verify();
        assert!(
            report.faults.is_empty() && report.unsigned_lines == 0,
            "{report:?}"
        );
        report
    }
}

pub fn caller(who: &str) -> Principal {
    let (role, name) = who.split_once('/').unwrap();
    Principal::new("c", Role::parse(role).unwrap(), name)
}

pub fn event<'a>(who: &'a Principal, targets: &'a [String]) -> Event<'a> {
    Event {
        who,
        action: "Write",
        targets,
        outcome: "ok",
        request_id: "",
        changed: true,
    }
}

pub fn change(log: &Recorder, who: &str, target: &str) {
    log.record(&event(&caller(who), &[target.into()]));
}
