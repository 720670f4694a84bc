//! Released readers and nodes in clusters with sites and partial stripes, which they know nothing of.

use crate::release::Build::{New, Old};
use crate::support::Processes;
use std::process::Command;

/// A master of this build, with released nodes.
fn start(nodes: &str, rest: &str) -> Processes {
    let nodes = String::from_iter(nodes.split(' ').map(|node| format!("{node} = ''\n")));
    let text = format!("cluster = 'sites'\n[nodes]\n{nodes}{rest}");
    let mut cluster = Processes::init_from(&text, &New.binary(), 1);
    for node in cluster.node_folders() {
        cluster.start_from(&Old.binary(), &node, None);
    }
    cluster.start_from(&New.binary(), "master", None);
    New.shell(&cluster).wait_healthy();
    cluster
}

fn stop(cluster: &mut Processes, nodes: &str) {
    (nodes.split(' ')).for_each(|node| cluster.kill(&format!("nodes/{node}")));
}

fn restart(cluster: &mut Processes, nodes: &str) {
    for node in nodes.split(' ').map(|node| format!("nodes/{node}")) {
        cluster.start_from(&Old.binary(), &node, None);
    }
    let shell = New.shell(cluster);
    let started = std::time::Instant::now();
    for node in nodes.split(' ') {
        while !shell
            .attempt(&format!("health nodes/{node}"))
            .status
            .success()
        {
            assert!(
                started.elapsed() < crate::support::PATIENCE,
                "{node} did not start"
            );
        }
    }
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn a_released_reader_decodes_partial_stripes_and_misses_no_write_that_a_site_did() {
    let rest = "[sites]\na = ['a1', 'a2', 'a3']\nb = ['b1', 'b2', 'b3']\nc = ['c1', 'c2']\n\
                [users]\nalice = ['a1', 'a2', 'a3', 'b1', 'b2', 'c1']\nbob = ['a1', 'a2', 'a3', 'b3', 'c2']";
    let mut cluster = start("a1 a2 a3 b1 b2 c1 b3 c2", rest);
    let (old, new) = (Old.shell(&cluster), New.shell(&cluster));
    let large = Vec::from_iter((0..700_000_u32).map(|at| (at % 251) as u8));
    new.put("alice/large", &large);
    new.put("alice/key", "old");
    let is_empty = |node: &&String| {
        let shares = std::fs::read_dir(cluster.path(node).join("data/shares"));
        shares.unwrap().next().is_none()
    };
    let alices = &cluster.node_folders()[..6];
    assert!(alices.iter().filter(is_empty).count() > 1);
    old.reads("alice", "large", &large);
    stop(&mut cluster, "c1");
    old.reads("alice", "large", &large);
    restart(&mut cluster, "c1");
    new.wait_healthy();

    stop(&mut cluster, "a1 a2 a3");
    new.put("alice/key", "new");
    new.put("bob/key", "first");
    new.reads("alice", "key", "new");
    old.exits(4, "-i users/alice get key");
    cluster.kill("master");
    restart(&mut cluster, "a1 a2 a3");
    old.reads("alice", "key", "new");
    old.reads("bob", "key", "first");
    // By the commit in the first site, bob would have no secret.
    stop(&mut cluster, "b3 c2");
    old.exits(4, "-i users/bob get key");
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn a_released_reader_does_not_take_one_restored_site_for_a_quorum() {
    // Any three nodes can decode, and would be all that such a reader waits for if it saw the policy.
    let rest = "[policy]\ndown_nodes = 2\ncolluding_sites = 0\n\
                [sites]\na = ['a1', 'a2', 'a3']\nb = ['b1']\nc = ['c1']\n\
                [users]\nalice = ['a1', 'a2', 'a3', 'b1', 'c1']";
    let mut cluster = start("a1 a2 a3 b1 c1", rest);
    let (old, new, root) = (Old.shell(&cluster), New.shell(&cluster), cluster.path(""));
    let run = |script: &str| {
        let status = Command::new("sh")
            .args(["-ec", script])
            .current_dir(&root)
            .status();
        assert!(status.unwrap().success(), "{script}");
    };
    new.put("alice/key", "old");
    stop(&mut cluster, "a1 a2 a3");
    run("for n in nodes/a?; do cp -a $n/data $n/copy; done");
    restart(&mut cluster, "a1 a2 a3");
    new.wait_healthy();
    new.put("alice/key", "new");

    cluster.kill("master");
    stop(&mut cluster, "a1 a2 a3");
    run("for n in nodes/a?; do rm -r $n/data; mv $n/copy $n/data; done");
    restart(&mut cluster, "a1 a2 a3");
    old.reads("alice", "key", "new");
    stop(&mut cluster, "b1 c1");
    old.exits(4, "-i users/alice get key");
}
