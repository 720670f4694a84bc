//! The commands of one build against the daemons of another.

use crate::release::Build::{self, New, Old};
use crate::release::{Shell, start};
use crate::support::Processes;
use rand::{Rng, SeedableRng, rngs::StdRng};
use std::fs;

pub const USERS: [&str; 4] = ["alice", "bob", "carol", "dave"];

fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(seed as u64).fill_bytes(&mut bytes);
    bytes
}

fn joint_value(user: usize) -> Vec<u8> {
    noise(user, [1, 2, 2, 3][user] * 70_000)
}

/// Large enough to be streamed, and to span many chunks.
fn large_value() -> Vec<u8> {
    noise(USERS.len(), 5 << 20)
}

/// Stores secrets of every kind: joint, large, empty, replaced, hidden and destroyed.
pub fn store_samples(admin: &Shell) {
    for (index, user) in USERS.iter().enumerate() {
        admin.write_file(&format!("tree/{user}/joint"), joint_value(index));
    }
    admin.run("-i admin put --tree tree");
    admin.put("bob/large", large_value());
    admin.put("bob/empty", "");
    admin.put("alice/key", "first");
    admin.put("alice/key", "second");
    admin.write_file("sample.env", "TOKEN=s3cret\n");
    admin.run("-i admin import carol/prod sample.env");
    for (verb, secret) in [("rm", "dave/hidden"), ("destroy", "dave/destroyed")] {
        admin.put(secret, "gone");
        admin.run(&format!("-i admin {verb} {secret}"));
    }
}

pub fn check_samples(reader: &Shell) {
    for (index, user) in USERS.iter().enumerate() {
        reader.reads(user, "joint", joint_value(index));
    }
    reader.reads("bob", "large", large_value());
    reader.reads("bob", "empty", "");
    reader.reads("alice", "key", "second");
    reader.reads("alice", "key --version 1", "first");
    assert_eq!(reader.run("-i users/carol ls prod"), b"prod/TOKEN\n");
    let printed = reader.run("-i users/carol exec prod -- /usr/bin/printenv TOKEN");
    assert_eq!(printed, b"s3cret\n");
    reader.exits(3, "-i users/dave get hidden");
    reader.exits(3, "-i users/dave get destroyed");
}

/// Has the master rebuild a node from nothing, and requires reads that depend on that node.
pub fn replace_a_disk(cluster: &mut Processes, nodes: Build, admin: &Shell) {
    cluster.terminate("nodes/n1");
    fs::remove_dir_all(cluster.path("nodes/n1/data")).unwrap();
    cluster.start_from(&nodes.binary(), "nodes/n1", None);
    admin.wait_healthy();
    admin.run("-i admin repair");
    cluster.terminate("nodes/n7");
    check_samples(&Old.shell(cluster));
    cluster.start_from(&nodes.binary(), "nodes/n7", None);
    admin.wait_healthy();
}

/// Every command that talks to a daemon. Both builds read all that is stored.
fn exercise(commands: Build, master: Build, nodes: Build) {
    let mut cluster = start(commands, master, nodes);
    let (shell, readers) = (
        commands.shell(&cluster),
        [Old, New].map(|build| build.shell(&cluster)),
    );
    shell.run("health master");
    shell.run("health nodes/n1");
    store_samples(&shell);
    readers.iter().for_each(check_samples);
    shell.exits(6, "-i admin put alice/key value --cas 1");
    shell.exits(3, "-i admin rm alice/absent");
    shell.exits(5, "-i users/alice put alice/key value");
    shell.run("-i admin compact");
    replace_a_disk(&mut cluster, nodes, &shell);
    shell.run("-i admin refresh");

    let mut topology = cluster.topology.clone();
    let access_set = ["n3", "n5", "n6", "n8"].map(String::from);
    topology.users.push(("erin".into(), access_set.into()));
    shell.write_file("wider.toml", topology.to_toml());
    shell.run("-i admin apply wider.toml --dry-run");
    shell.run("-i admin apply wider.toml");
    shell.put("erin/key", "welcome");
    shell.run("-i admin audit");
    readers.iter().for_each(check_samples);

    shell.run("-i admin undelete dave/hidden");
    shell.run("-i admin cert revoke users/erin");
    shell.wait_healthy();
    for reader in &readers {
        reader.reads("dave", "hidden", "gone");
        reader.exits(5, "-i users/erin get key");
    }
    shell.run("cert renew users/erin");
    for reader in &readers {
        reader.reads("erin", "key", "welcome");
    }
    cluster.terminate("master");
    shell.exits(4, "-i admin rm alice/key");
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn old_commands_work_against_new_daemons() {
    exercise(Old, New, New);
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn new_commands_work_against_old_daemons() {
    exercise(New, Old, Old);
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn a_new_master_works_with_old_nodes() {
    exercise(New, New, Old);
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn an_old_master_works_with_new_nodes() {
    exercise(Old, Old, New);
}
