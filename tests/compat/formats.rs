//! Released readers and nodes, and the ways of storing shares that came after them.

use crate::release::Build::{New, Old};
use crate::release::{Shell, start};
use crate::support::Processes;
use std::fs;

fn write_topology(cluster: &Processes, shell: &Shell, privacy: &str, hash: &str) {
    let first = fs::read_to_string(cluster.path("master/topology.toml")).unwrap();
    let text = first.replace("perfect", privacy) + &format!("[store]\nhash = '{hash}'\n");
    shell.write_file("next.toml", text);
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn blake3_waits_for_every_node_and_is_refused_by_name_where_cipher_is_read() {
    let mut cluster = start(New, New, Old);
    let (old, new) = (Old.shell(&cluster), New.shell(&cluster));
    let says = |shell: &Shell, line: &str, words: &str| {
        let output = shell.attempt(line);
        let said = [output.stdout, output.stderr].concat();
        let said = String::from_utf8_lossy(&said);
        assert!(
            !output.status.success() && said.contains(words),
            "{line}: {said}"
        );
    };
    let value = Vec::from_iter((0..200_000_u32).map(|at| (at % 251) as u8));
    write_topology(&cluster, &new, "cipher", "sha256");
    new.run("-i admin apply next.toml");
    new.put("bob/backup", &value);
    old.reads("bob", "backup", &value);

    write_topology(&cluster, &new, "cipher", "blake3");
    says(
        &new,
        "-i admin apply next.toml",
        "upgrade them first: n1, n2",
    );
    for node in cluster.node_folders() {
        cluster.kill(&node);
        cluster.start_from(&New.binary(), &node, None);
    }
    new.wait_healthy();
    new.run("-i admin apply next.toml");
    new.reads("bob", "backup", &value);
    says(&old, "-i users/bob get backup", "format version 2");

    new.put("carol/key", "leaked");
    cluster.kill("nodes/n2");
    cluster.start_from(&Old.binary(), "nodes/n2", None);
    let began = std::time::Instant::now();
    while !String::from_utf8_lossy(&new.attempt("-i admin status").stdout)
        .contains("too old for shares")
    {
        assert!(
            began.elapsed() < crate::support::PATIENCE,
            "status does not name the old node"
        );
    }
    new.attempt("-i admin destroy carol/key");
    while fs::read_dir(cluster.path("nodes/n2/data/shares"))
        .unwrap()
        .count()
        > 0
    {
        assert!(
            began.elapsed() < crate::support::PATIENCE,
            "the old node keeps a destroyed share"
        );
        new.attempt("-i admin status");
    }
    write_topology(&cluster, &new, "cipher", "sha256");
    new.run("-i admin apply next.toml");
    new.wait_healthy();
    old.reads("bob", "backup", &value);
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn a_long_value_passes_between_the_releases_in_both_directions() {
    let value = Vec::from_iter((0..12_000_000_u32).map(|at| (at % 251) as u8));
    for (own, other) in [(New, Old), (Old, New)] {
        let cluster = start(own, own, other);
        other.shell(&cluster).put("bob/backup", &value);
        own.shell(&cluster).reads("bob", "backup", &value);
        own.shell(&cluster).put("bob/again", &value[1..]);
        other.shell(&cluster).reads("bob", "again", &value[1..]);
    }
}
