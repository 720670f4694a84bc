//! What the disks of one site give away.

use super::*;
use dmuss::admin::Batch;
use dmuss_input::Topology;
use dmuss_scheme::{Access, Policy};

const FLAT: &str = "cluster = 'sites'
[nodes]
p1 = ''
p2 = ''
p3 = ''
o1 = ''
o2 = ''
m1 = ''
m2 = ''
[users]
alice = ['p1', 'p2', 'p3', 'o1', 'm1']
bob = ['p3', 'o2', 'm2']
";
const SITES: &str =
    "[sites]\nparis = ['p1', 'p2', 'p3']\noslo = ['o1', 'o2']\nmilan = ['m1', 'm2']\n";

/// How many symbols of the messages the shares of these copies determine, by the ranks of their codes.
fn symbols_shown(desk: &Desk, day: &str, nodes: &[String]) -> usize {
    let files = nodes
        .iter()
        .flat_map(|node| desk.shares(&format!("{day}/{node}")));
    let shown = |file: PathBuf| {
        let (layout, _) = open_share(&file);
        let mut users = Vec::from_iter(layout.users.iter().map(|user| (user.name.clone(), vec![])));
        users.push((
            "thief".into(),
            nodes.iter().filter_map(|node| layout.node(node)).collect(),
        ));
        let access = Access::new(layout.nodes.clone(), users).unwrap();
        let stripes = layout.stripes.iter();
        let found = stripes.flat_map(|stripe| stripe.code.exposures(&access, &Policy::default()));
        found.map(|exposure| exposure.symbols).sum::<usize>()
    };
    files.map(shown).sum()
}

#[tokio::test]
async fn the_disks_of_a_site_show_nothing_once_the_topology_names_it() {
    // Without sites and with one node less, the three nodes in paris are enough for alice.
    let flat = FLAT.replace("'o1', 'm1']", "'o1']");
    let (mut cluster, desk) = (start(&flat).await, Desk::new());
    let secrets = Tree::from([
        ("alice/key".into(), noise(1, 3000)),
        ("bob/key".into(), noise(2, 2000)),
    ]);
    let batch = Batch::new()
        .put("alice", "key", &secrets["alice/key"])
        .unwrap();
    let batch = batch.put("bob", "key", &secrets["bob/key"]).unwrap();
    cluster.admin().unwrap().write(batch).await.unwrap();
    let spread = format!("{FLAT}{SITES}");
    let sites = Topology::parse(&spread, "the test").unwrap().sites;
    let copies = |day: &str, nodes: &[String]| {
        Vec::from_iter(nodes.iter().map(|node| format!("{day}/{node}"))).join(" ")
    };

    desk.back_up(&cluster, "before").await;
    desk.recover(&copies("before", &sites[0].1)).await;
    assert!(desk.out()["alice/key"] == secrets["alice/key"]);
    assert!(symbols_shown(&desk, "before", &sites[0].1) > 0);

    cluster.apply(&spread, Default::default()).await.unwrap();
    run(cluster.folder(), "-i admin audit").await.exits(0);
    desk.back_up(&cluster, "after").await;
    for (site, nodes) in &sites {
        assert_eq!(symbols_shown(&desk, "after", nodes), 0, "{site}");
        let all = format!("{} --commit none", copies("after", nodes));
        desk.recover(&all).await.exits(4);
        assert_eq!(desk.out(), Tree::new(), "{site}");
    }
    let two = [&sites[1].1[..], &sites[2].1].concat();
    desk.recover(&copies("after", &two)).await.exits(0);
    assert!(desk.out() == secrets);

    cluster.stop_node("o1").await;
    let status = run(cluster.folder(), "-i admin status").await.exits(0);
    let rows = status
        .out
        .lines()
        .map(|line| Vec::from_iter(line.split_whitespace().take(3)));
    let rows = Vec::from_iter(rows);
    for row in [
        ["SITE", "UP", "NODE"],
        ["paris", "3/3", "p1"],
        ["oslo", "1/2", "o1"],
    ] {
        assert!(rows.contains(&row.to_vec()), "{}", status.out);
    }
    let json = run(cluster.folder(), "-i admin status --json").await.bytes;
    let json: serde_json::Value = serde_json::from_slice(&json).unwrap();
    assert_eq!(json["nodes"][3]["site"], "oslo");
    assert_eq!(json["sites"][1]["nodes"], serde_json::json!(["o1", "o2"]));
    assert_eq!(json["sites"][1]["nodes_up"], 1);
    // With paris watching and milan down, all of alice's secret must follow from o1.
    assert_eq!(json["fault_bound_bytes"], 3000.0);
    let reason = json["fault_bound_reason"].as_str().unwrap();
    assert!(
        reason.contains("alice") && reason.contains("seen by site"),
        "{reason}"
    );
    status.says(reason);
}

#[tokio::test]
async fn one_site_does_not_vouch_for_a_commit_that_is_torn_elsewhere() {
    let even = FLAT.replace("'p3', 'o1', 'm1']", "'o1', 'o2', 'm1', 'm2']");
    let even = even.replace("bob = ['p3', 'o2', 'm2']\n", "") + SITES;
    let (cluster, desk) = (start(&even).await, Desk::new());
    put(&cluster, "alice", "key", "old").await;
    desk.back_up(&cluster, "mon").await;
    put(&cluster, "alice", "key", "new").await;
    desk.back_up(&cluster, "tue").await;
    // Paris took the shares, and then missed the commit, which is torn on the one other copy.
    for node in ["p1", "p2"] {
        let shares = |day| desk.path(&format!("{day}/{node}/data/shares"));
        copy_tree(&shares("tue"), &shares("mon"));
    }
    for slot in ["commit.0", "commit.1"] {
        fs::write(desk.path("tue/o1/data").join(slot), "torn").unwrap();
    }
    let ran = desk.recover("mon/p1 mon/p2 tue/o1 mon/o2").await;
    ran.exits(4).says("there may be a newer write");
    assert_eq!(desk.out(), tree_of(&[(".unsure/alice/key", "old")]));
}
