//! A command that goes on running, and what it has printed so far.

use crate::support::{command, eventually};
use rustix::process::{Pid, Signal, kill_process};
use std::path::Path;
use std::process::Stdio;
use std::{fs, time::Duration};
use tempfile::NamedTempFile;

pub struct Process {
    child: tokio::process::Child,
    /// Standard output and standard error together.
    output: NamedTempFile,
}

impl Process {
    pub fn start(folder: &Path, args: &[&str]) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = || fs::File::options().append(true).open(&output).unwrap();
        let child = command(folder, args)
            .stdin(Stdio::null())
            .stdout(file())
            .stderr(file())
            .spawn();
        Self {
            child: child.unwrap(),
            output,
        }
    }

    /// Of a command line, split at spaces.
    pub fn of(folder: &Path, line: &str) -> Self {
        Self::start(folder, &Vec::from_iter(line.split(' ')))
    }

    pub fn said(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into()
    }

    pub async fn says(&self, words: &str) {
        eventually(words, async || self.said().contains(words)).await;
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(
            Pid::from_raw(self.child.id().unwrap() as i32).unwrap(),
            signal,
        )
        .unwrap();
    }

    pub async fn exits(&mut self, code: i32) {
        let ended = tokio::time::timeout(Duration::from_secs(60), self.child.wait()).await;
        assert_eq!(ended.expect("it goes on").unwrap().code(), Some(code));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the process said:\n{}", self.said());
        }
    }
}
