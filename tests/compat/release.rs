//! The two builds, and running commands from either.

use crate::support::{self, Processes};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Output;
use std::{env, fs};

/// A file that `.ci/compat` kept from the build of a release.
pub fn released(file: &str) -> PathBuf {
    let folder = env::var_os("DMUSS_TEST_RELEASE").expect("run this through .ci/compat");
    Path::new(&folder).join(file)
}

#[derive(Clone, Copy, Debug)]
pub enum Build {
    Old,
    New,
}

impl Build {
    pub fn binary(self) -> PathBuf {
        match self {
            Self::Old => released("dmuss"),
            Self::New => support::built().into(),
        }
    }

    /// This build's commands, in a cluster's folder.
    pub fn shell(self, cluster: &Processes) -> Shell {
        Shell {
            build: self,
            folder: cluster.path(""),
        }
    }
}

/// Starts a cluster with one master, and waits until `commands` finds it healthy.
pub fn start(commands: Build, master: Build, nodes: Build) -> Processes {
    let mut cluster = Processes::init(&commands.binary(), 1);
    for node in cluster.node_folders() {
        cluster.start_from(&nodes.binary(), &node, None);
    }
    cluster.start_from(&master.binary(), "master", None);
    commands.shell(&cluster).wait_healthy();
    cluster
}

/// Runs command lines, which are split at spaces.
#[derive(Clone)]
pub struct Shell {
    build: Build,
    folder: PathBuf,
}

impl Shell {
    pub fn attempt(&self, line: &str) -> Output {
        let mut command = support::command(&self.build.binary());
        let command = command.args(line.split(' ')).current_dir(&self.folder);
        command.output().unwrap()
    }

    /// Gives the standard output.
    #[track_caller]
    pub fn exits(&self, code: i32, line: &str) -> Vec<u8> {
        let output = self.attempt(line);
        let (build, said) = (self.build, String::from_utf8_lossy(&output.stderr));
        let ended = output.status.code();
        assert_eq!(ended, Some(code), "{build:?} `dmuss {line}`: {said}");
        output.stdout
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> Vec<u8> {
        self.exits(0, line)
    }

    pub fn write_file(&self, path: &str, bytes: impl AsRef<[u8]>) {
        let path = self.folder.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    #[track_caller]
    pub fn put(&self, secret: &str, value: impl AsRef<[u8]>) {
        self.write_file("value", value);
        self.run(&format!("-i admin put {secret} value"));
    }

    #[track_caller]
    pub fn reads(&self, user: &str, name: &str, value: impl AsRef<[u8]>) {
        let read = self.run(&format!("-i users/{user} get {name}"));
        let build = self.build;
        assert!(read == value.as_ref(), "{build:?} misread {user}/{name}");
    }

    #[track_caller]
    pub fn wait_healthy(&self) {
        self.run("-i admin status --wait 300");
    }
}

/// Requires this build to have all that the release has. `landmarks` are known to be in every
/// release, and show that the lists were read properly.
#[track_caller]
pub fn assert_nothing_gone(old: &BTreeSet<String>, new: &BTreeSet<String>, landmarks: &[&str]) {
    for landmark in landmarks {
        assert!(old.contains(*landmark), "no {landmark:?} in {old:#?}");
    }
    let gone: Vec<_> = old.difference(new).collect();
    assert!(gone.is_empty(), "gone or changed since release: {gone:#?}");
}
