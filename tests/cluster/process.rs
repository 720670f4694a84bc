//! A command that goes on running, and what it has printed so far.

use crate::commands::{look, terminal};
use crate::support::{command, eventually};
use rustix::process::{Pid, Signal, kill_process};
use std::io::Write;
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

/// Runs a command line at a terminal, and types something once `question` has been asked. Gives
/// the exit code and what the terminal showed.
pub async fn at_a_terminal(
    folder: &Path,
    line: &str,
    question: &str,
    typed: &str,
) -> (i32, String) {
    let ((user, program), mut screen) = (terminal(), Vec::new());
    let mut command = command(folder, &Vec::from_iter(line.split(' ')));
    let mut child = command
        .stdin(program.try_clone().unwrap())
        .stderr(program)
        .spawn()
        .unwrap();
    eventually(question, async || {
        look(&user, &mut screen).contains(question)
    })
    .await;
    (&user).write_all(typed.as_bytes()).unwrap();
    let code = child.wait().await.unwrap().code().unwrap();
    (code, look(&user, &mut screen))
}
