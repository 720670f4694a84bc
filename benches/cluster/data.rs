//! The inputs, and the check that they come back.

use crate::{MIB, Result, process::Process};
use dmuss_proto::secrecy::Random;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

/// The users of both sample topologies, and the paper's rates for them.
pub const USERS: [(&str, u64); 4] = [("alice", 1), ("bob", 2), ("carol", 2), ("dave", 3)];

/// The one file of each user in a tree.
pub const FILE: &str = "data";

/// A value of 100 bytes that no other name has.
pub fn value_of(name: &str) -> Vec<u8> {
    format!("{name:.<100}").into()
}

/// Synced, so that writing it back does not fall into a sample.
pub fn random_file(path: &Path, bytes: u64) -> Result {
    let (mut file, mut random) = (File::create(path)?, Random::default());
    let mut buffer = vec![0; MIB as usize];
    for start in (0..bytes).step_by(buffer.len()) {
        random.fill(&mut buffer);
        file.write_all(&buffer[..MIB.min(bytes - start) as usize])?;
    }
    Ok(file.sync_all()?)
}

/// Writes `folder/USER/data` of each size.
pub fn tree<'a>(folder: &Path, sizes: impl IntoIterator<Item = (&'a str, u64)>) -> Result {
    for (user, bytes) in sizes {
        fs::create_dir_all(folder.join(user))?;
        random_file(&folder.join(user).join(FILE), bytes)?;
    }
    Ok(())
}

/// `bytes` in all, divided at the paper's rates.
pub fn paper_sizes(bytes: u64) -> [(&'static str, u64); 4] {
    USERS.map(|(user, rate)| (user, bytes / 8 * rate))
}

pub fn expect_same(found: &[u8], expected: &[u8]) -> Result {
    if found != expected {
        return Err("wrong bytes came back".into());
    }
    Ok(())
}

/// Checks that a command prints exactly a file.
pub fn expect_output(command: &mut Command, path: &Path) -> Result {
    let mut child = Process::spawn(command.stdout(Stdio::piped()))?;
    let mut output = child.0.stdout.take().ok_or("no output")?;
    let mut file = File::open(path)?;
    let (mut found, mut expected) = (Vec::new(), Vec::new());
    loop {
        found.clear();
        expected.clear();
        (&mut output).take(MIB).read_to_end(&mut found)?;
        (&mut file).take(MIB).read_to_end(&mut expected)?;
        expect_same(&found, &expected)?;
        if expected.is_empty() {
            break;
        }
    }
    if !child.0.wait()?.success() {
        return Err(format!("{command:?} failed").into());
    }
    Ok(())
}
