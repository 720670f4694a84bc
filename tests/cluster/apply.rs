//! Changing the topology of a running cluster.

use crate::support::*;
use dmuss::admin::ApplyOptions;
use dmuss::{Cluster, ErrorKind, PAPER_EXAMPLE, RESILIENT};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::v1::{HeadRequest, InventoryRequest, ReadLayoutRequest};
use dmuss_scheme::{Access, Code, Part, Policy};
use std::collections::{BTreeMap, BTreeSet};
use std::{cell::Cell, fs};

const UNIT: usize = 30_000;
const ALICE: &str = r#"alice = ["n1", "n6", "n7", "n8"]"#;

fn with_nodes(topology: &str, names: &[&str]) -> String {
    let lines: String = names
        .iter()
        .map(|name| format!("{name} = \"\"\n"))
        .collect();
    topology.replace("[nodes]\n", &format!("[nodes]\n{lines}"))
}

fn n1_replaced() -> String {
    RESILIENT
        .replace("n1 =", "n9 =")
        .replace("\"n1\"", "\"n9\"")
}

/// For each placement that a spy could ever read anywhere, the nodes on which it could.
type Seen = BTreeMap<Vec<u8>, (Layout, BTreeSet<String>)>;

/// Tries, as `spy`, every share on each of these nodes, until `done`.
async fn spy_on(cluster_folder: &std::path::Path, spy: &str, done: &Cell<bool>) -> Seen {
    let open = |from: &str, node: &str| {
        let identity =
            dmuss_proto::identity::Identity::open(&cluster_folder.join(from), ROLES).unwrap();
        let address = dmuss_proto::config::Config::read(&cluster_folder.join("nodes").join(node))
            .unwrap()
            .listen
            .unwrap();
        dmuss_proto::channel::Channel::new(
            &identity,
            dmuss_proto::certificate::Role::Node,
            node,
            &address,
            std::time::Duration::from_secs(30),
        )
        .node()
    };
    let mut nodes = NODES.map(|node| {
        (
            node,
            open("master", node),
            open(&format!("users/{spy}"), node),
        )
    });
    let mut seen = Seen::new();
    loop {
        let last = done.get();
        for (name, as_master, as_spy) in &mut nodes {
            let inventory = as_master
                .inventory(InventoryRequest {
                    epoch: u64::MAX,
                    scrub: false,
                    ..Default::default()
                })
                .await
                .unwrap();
            for share in inventory.into_inner().shares {
                if let Ok(reply) = as_spy
                    .read_layout(ReadLayoutRequest {
                        placement: share.placement.clone(),
                    })
                    .await
                {
                    let layout = Layout::parse(&reply.into_inner().layout).unwrap();
                    seen.entry(share.placement.to_vec())
                        .or_insert((layout, BTreeSet::new()))
                        .1
                        .insert((*name).into());
                }
            }
        }
        if last {
            return seen;
        }
    }
}

/// Whether all that a spy ever saw of a placement tells it anything about another user.
fn is_exposed(spy: &str, layout: &Layout, seen: &BTreeSet<String>) -> bool {
    let seen: Vec<_> = seen.iter().filter_map(|node| layout.node(node)).collect();
    let mut users: Vec<_> = layout
        .users
        .iter()
        .map(|user| {
            (
                format!("user-{}", user.name),
                (0..layout.nodes.len()).collect(),
            )
        })
        .collect();
    users.push(("spy".into(), seen));
    let (access, mut policy) = (
        Access::new(layout.nodes.clone(), users).unwrap(),
        Policy::default(),
    );
    policy.colluding_nodes = 0;
    layout.stripes.iter().any(|stripe| {
        // The spy's own rows are no secret from it.
        let parts = stripe.code.parts().iter().map(|part| {
            let user = if layout.users[part.user()].name == spy {
                layout.users.len()
            } else {
                part.user()
            };
            Part::new(
                user,
                part.columns().to_vec(),
                part.decode().to_vec(),
                part.parity().to_vec(),
            )
        });
        let code = Code::new(
            stripe.code.columns().to_vec(),
            parts.collect(),
            stripe.code.parity().to_vec(),
        )
        .unwrap();
        code.exposures(&access, &policy)
            .iter()
            .any(|exposure| exposure.observer == "user spy")
    })
}

/// Applies `target` while everyone reads and alice takes all that she can get.
async fn apply_under_watch(cluster: &mut Cluster, target: &str) -> dmuss::admin::Outcome {
    let (done, folder) = (Cell::new(false), cluster.folder().to_owned());
    let readers = USERS.map(|user| cluster.user(user).unwrap());
    let read = async {
        while !done.get() {
            for (index, reader) in readers.iter().enumerate() {
                assert!(*reader.get("data").await.unwrap() == joint_value(index, UNIT));
            }
        }
    };
    let before = spy_on(&folder, "alice", &Cell::new(true)).await;
    let apply = async {
        let outcome = cluster
            .apply(target, ApplyOptions::default())
            .await
            .unwrap();
        done.set(true);
        outcome
    };
    let (outcome, mut seen, ()) = tokio::join!(apply, spy_on(&folder, "alice", &done), read);
    for (id, (layout, nodes)) in before {
        seen.entry(id)
            .or_insert((layout, BTreeSet::new()))
            .1
            .extend(nodes);
    }
    assert!(
        !seen.is_empty()
            && !seen
                .values()
                .any(|(layout, nodes)| is_exposed("alice", layout, nodes))
    );
    assert_joint(cluster, UNIT).await;
    assert_eq!(
        cluster
            .admin()
            .unwrap()
            .audit()
            .await
            .unwrap()
            .exposures
            .len(),
        0
    );
    cluster.wait_healthy().await.unwrap();
    outcome
}

fn perfect_without_parity() -> String {
    PAPER_EXAMPLE.replace("\"pairwise\"", "\"perfect\"")
}

#[tokio::test]
async fn a_set_is_widened_only_after_what_it_would_expose_is_rewritten() {
    let mut cluster = start(&perfect_without_parity()).await;
    put_joint(&cluster, UNIT).await;
    let (old, _) = open_share(&shares(&cluster, "n1")[0]);
    let widened = ["n1", "n3", "n6", "n7", "n8"].map(String::from).into();
    assert!(
        is_exposed("alice", &old, &widened),
        "granting n3 at once would leak"
    );

    let target =
        perfect_without_parity().replace(ALICE, r#"alice = ["n1", "n3", "n6", "n7", "n8"]"#);
    let mut dry = ApplyOptions::default();
    dry.dry_run = true;
    assert_eq!(
        cluster.apply(&target, dry).await.unwrap().bytes,
        8 * UNIT as u64
    );
    assert_eq!(
        open_share(&shares(&cluster, "n1")[0]).0.id,
        old.id,
        "a dry run changes nothing"
    );
    let outcome = apply_under_watch(&mut cluster, &target).await;
    assert_eq!((outcome.bytes, outcome.notes.len()), (8 * UNIT as u64, 0));
}

#[tokio::test]
async fn two_users_can_swap_their_sets() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, UNIT).await;
    let target = RESILIENT
        .replace("alice =", "was-bob =")
        .replace("bob = [\"n1\", \"n3", "alice = [\"n1\", \"n3")
        .replace("was-bob =", "bob =");
    let outcome = apply_under_watch(&mut cluster, &target).await;
    assert!(
        outcome.notes[0].contains("wait while the data moves"),
        "{outcome:?}"
    );
}

#[tokio::test]
async fn the_policy_can_be_raised_and_lowered() {
    let mut cluster = start(&PAPER_EXAMPLE.replace("paper-example", "resilient")).await;
    put_joint(&cluster, UNIT).await;
    cluster
        .apply(RESILIENT, ApplyOptions::default())
        .await
        .unwrap();
    assert!(!open_share(&shares(&cluster, "n1")[0]).0.enciphered);
    cluster.stop_node("n7").await;
    assert_joint(&cluster, UNIT).await;
    cluster.start_node("n7").await.unwrap();
    cluster
        .apply(
            &PAPER_EXAMPLE.replace("paper-example", "resilient"),
            ApplyOptions::default(),
        )
        .await
        .unwrap();
    assert_joint(&cluster, UNIT).await;
}

#[tokio::test]
async fn a_dead_node_is_replaced_and_users_need_no_new_files() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, UNIT).await;
    cluster.stop_node("n1").await;
    let outcome = cluster
        .apply(&n1_replaced(), ApplyOptions::default())
        .await
        .unwrap();
    assert!(outcome.owing_nodes.is_empty());
    assert!(
        outcome
            .notes
            .iter()
            .any(|note| note.contains("n1 is removed while it cannot be reached"))
    );
    cluster.wait_healthy().await.unwrap();
    assert_joint(&cluster, UNIT).await;
    // Her config.toml now names two dead nodes, so this rests on what she has learnt.
    cluster.stop_node("n6").await;
    assert!(get(&cluster, "alice", "data").await.unwrap() == joint_value(0, UNIT));
}

#[tokio::test]
async fn a_user_follows_the_roster_to_a_wholly_new_set() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, UNIT).await;
    let target =
        with_nodes(RESILIENT, &["m1", "m2", "m3"]).replace(ALICE, r#"alice = ["m1", "m2", "m3"]"#);
    cluster
        .apply(&target, ApplyOptions::default())
        .await
        .unwrap();
    assert!(!cluster.folder().join("users/alice/grant").exists());
    assert_joint(&cluster, UNIT).await;
    let refusal = channel(&cluster, "users/alice", "nodes/n1")
        .node()
        .read(dmuss_proto::v1::ReadRequest::default())
        .await;
    assert_eq!(refusal.unwrap_err().code(), tonic::Code::PermissionDenied);
}

#[tokio::test]
async fn users_are_added_and_removed_from_the_command_line() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, UNIT).await;
    let dir = &cluster.folder().to_owned();
    let current = cluster.admin().unwrap().status().await.unwrap().topology;
    fs::write(dir.join("next.toml"), current.replace("alice =", "erin =")).unwrap();
    let (alice, mut open) = (
        cluster.user("alice").unwrap(),
        channel(&cluster, "users/alice", "nodes/n1").node(),
    );
    alice.get("data").await.unwrap();
    open.head(HeadRequest::default()).await.unwrap();
    let before = shares(&cluster, "n8");

    run(dir, "-i admin apply next.toml --dry-run --destroy-secrets")
        .await
        .exits(0)
        .says("(210000 bytes)")
        .says("removing alice destroys");
    run(dir, "-i admin apply next.toml")
        .await
        .exits(2)
        .says("--destroy-secrets");
    assert!(!dir.join("users/erin").exists());
    run(dir, "-i admin apply next.toml --destroy-secrets")
        .await
        .exits(0)
        .says("issued");
    assert!(
        !before.iter().any(|path| path.exists()),
        "erin has alice's nodes, so her data must be gone"
    );
    assert_eq!(
        open.head(HeadRequest::default()).await.unwrap_err().code(),
        tonic::Code::PermissionDenied
    );
    assert_eq!(kind(alice.get("data").await), ErrorKind::Denied);
    put(&cluster, "erin", "key", "v").await;
    run(dir, "-i admin apply next.toml")
        .await
        .exits(0)
        .says("already in force");

    cluster.stop_master().await;
    for node in NODES {
        cluster.start_node(node).await.unwrap();
    }
    run(dir, "-i users/alice ls").await.exits(5);
    assert_eq!(run(dir, "-i users/erin ls").await.exits(0).out, "key\n");
    assert!(get(&cluster, "bob", "data").await.unwrap() == joint_value(1, UNIT));
}

#[tokio::test]
async fn a_node_moves_to_another_address() {
    let mut cluster = start(PAPER_EXAMPLE).await;
    put_joint(&cluster, UNIT).await;
    let (dir, mut ports) = (&cluster.folder().to_owned(), dmuss::ports::Ports::default());
    let (old, new) = (
        address(&cluster, "nodes/n1"),
        ports.address("n1").unwrap().to_string(),
    );
    let current = cluster.admin().unwrap().status().await.unwrap().topology;
    fs::write(
        dir.join("next.toml"),
        current.replace(&format!("\"{old}\""), &format!("\"{new}\"")),
    )
    .unwrap();
    let restart = async {
        eventually("apply writes the address", async || {
            address(&cluster, "nodes/n1") == new
        })
        .await;
        cluster.start_node("n1").await.unwrap();
    };
    let (applied, ()) = tokio::join!(run(dir, "-i admin apply next.toml"), restart);
    applied.exits(0).says("rewrote 0 B");
    assert_joint(&cluster, UNIT).await;
}

#[tokio::test]
async fn a_topology_that_cannot_be_private_changes_nothing() {
    let mut cluster = start(RESILIENT).await;
    let target = RESILIENT.replace(ALICE, r#"alice = ["n1", "n3", "n4"]"#);
    let error = cluster
        .admin()
        .unwrap()
        .apply(&target, ApplyOptions::default())
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::BadInput);
    assert!(
        error.to_string().contains("alice") && error.to_string().contains("bob"),
        "{error}"
    );
    assert_eq!(
        kind(cluster.apply(PAPER_EXAMPLE, ApplyOptions::default()).await),
        ErrorKind::BadInput,
        "another cluster's name"
    );
    assert!(cluster.admin().unwrap().status().await.unwrap().healthy);
}

#[tokio::test]
async fn a_node_that_holds_only_borrowed_parity_is_emptied_before_it_leaves() {
    // alice's two nodes cannot hold her data, its privacy and a lost node's parity.
    let topology = "cluster = 'c'\n[policy]\ndown_nodes = 0\nlost_nodes = 1\n[nodes]\n".to_owned()
        + &NODES[..5]
            .iter()
            .map(|node| format!("{node} = ''\n"))
            .collect::<String>()
        + "[users]\nalice = ['n1', 'n2']\nbob = ['n3', 'n4', 'n5']\n";
    let mut cluster = start(&topology).await;
    put(&cluster, "alice", "key", "v").await;
    let borrowed = *NODES[2..5]
        .iter()
        .find(|node| !shares(&cluster, node).is_empty())
        .unwrap();
    let outcome = cluster
        .apply(&topology.replace(borrowed, "n9"), ApplyOptions::default())
        .await
        .unwrap();
    assert_eq!((outcome.bytes, shares(&cluster, borrowed).len()), (1, 0));
    wipe(&mut cluster, "n1").await;
    cluster.wait_healthy().await.unwrap();
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
}
