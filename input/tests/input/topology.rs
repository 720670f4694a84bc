use std::time::Duration;

use dmuss_input::{Result, Topology};
use dmuss_scheme::{Policy, Privacy};

use crate::support::{pairs, refused, saved_forms, write};

const FULL: &str = r#"cluster = "prod"
[policy]
privacy = "pairwise"
down_nodes = 2
[store]
keep_versions = 3
refresh_every = "90m"
[master]
address = "master.example:7400"
standby = ["10.0.0.9:7400"]
[nodes]
n2 = "[2001:db8::1]:7401"
n1 = "10.0.0.1:7401"
"eu.3" = "node_3:7401"
[users]
bob = ["n2", "n1"]
alice = ["eu.3", "n1"]
[writers]
ci = ["alice"]
"#;

fn edited(from: &str, to: &str) -> Result<Topology> {
    assert!(FULL.contains(from), "{from}");
    Topology::parse(&FULL.replacen(from, to, 1), "t.toml")
}

fn full() -> Topology {
    Topology::parse(FULL, "t.toml").unwrap()
}

/// One user, who reads the first `set` of `nodes` nodes.
fn sized(nodes: usize, set: usize) -> Result<Topology> {
    let lines: String = (0..nodes).map(|n| format!("n{n} = ''\n")).collect();
    let set: Vec<String> = (0..set).map(|n| format!("n{n}")).collect();
    Topology::parse(
        &format!("[nodes]\n{lines}[users]\nalice = {set:?}"),
        "t.toml",
    )
}

#[test]
fn every_field_is_read_in_the_files_order() {
    let topology = full();
    assert_eq!(topology.cluster, "prod");
    assert_eq!(topology.policy.privacy, Privacy::Pairwise);
    assert_eq!(
        (topology.policy.down_nodes, topology.policy.lost_nodes),
        (2, 2)
    );
    assert_eq!(topology.keep_versions, 3);
    assert_eq!(topology.refresh_every, Some(Duration::from_secs(5400)));
    assert_eq!(topology.masters, ["master.example:7400", "10.0.0.9:7400"]);
    let first = [("n2", "[2001:db8::1]:7401"), ("n1", "10.0.0.1:7401")];
    assert_eq!(topology.nodes[..2], pairs(&first));
    assert_eq!(
        topology.users[0],
        ("bob".into(), vec!["n2".into(), "n1".into()])
    );
    assert_eq!(topology.writers, [("ci".into(), vec!["alice".into()])]);
    topology.check_addresses().unwrap();
    assert_eq!(topology.warnings(), [""; 0]);
}

#[test]
fn access_sets_are_numbered_in_the_files_order() {
    let mut topology = full();
    let access = topology.access().unwrap();
    assert_eq!(access.nodes(), ["n2", "n1", "eu.3"]);
    assert_eq!(access.users(), ["bob", "alice"]);
    assert_eq!([access.set(0), access.set(1)], [[0, 1], [1, 2]]);
    topology.nodes.pop();
    refused(topology.access(), &["alice lists eu.3"]);
}

#[test]
fn planning_needs_only_nodes_and_users() {
    let topology = sized(3, 3).unwrap();
    assert_eq!(topology.policy, Policy::default());
    assert_eq!((topology.keep_versions, topology.refresh_every), (10, None));
    refused(topology.check_addresses(), &["t.toml", "cluster = "]);
    let mut headless = full();
    headless.masters.clear();
    refused(headless.check_addresses(), &["[master]"]);
    refused(Topology::parse("", "t.toml"), &["no nodes"]);
    refused(Topology::parse("nodes.a = ''", "t.toml"), &["no users"]);
}

#[test]
fn written_topologies_read_back_equal() {
    let mut topologies = vec![full(), sized(3, 2).unwrap()];
    for example in ["paper-example", "paper-intro", "resilient", "three-sites"] {
        let topology = Topology::read(format!("../topologies/{example}.toml")).unwrap();
        assert_eq!(topology.cluster, example);
        topology.check_addresses().unwrap();
        topologies.push(topology);
    }
    for topology in topologies {
        assert_eq!(Topology::parse(&topology.to_toml(), "x").unwrap(), topology);
    }
}

#[test]
fn saved_forms_and_loose_spellings_change_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.toml");
    for form in saved_forms(FULL) {
        write(&path, form);
        assert_eq!(Topology::read(&path).unwrap(), full());
    }
    for (from, to) in [
        ("\"pairwise\"", "' Pairwise '"),
        ("= 2", "= \"2\" # two"),
        ("[\"alice\"]", "\"alice\""),
        ("\"n1\"]", "\" n1\",\n]"),
        ("n1 = ", "\u{a0}n1\u{a0}=\u{3000}"),
        ("cluster", "format = 1\ncluster"),
    ] {
        assert_eq!(edited(from, to).unwrap(), full(), "{to}");
    }
}

#[test]
fn no_slip_weakens_the_policy() {
    for (from, to, line, word) in [
        ("down_nodes", "down_node", 4, "did you mean \"down_nodes\""),
        ("[policy]", "[polcy]", 2, "did you mean \"policy\""),
        ("[policy]", "", 3, "belongs under [policy]"),
        (
            "keep_versions",
            "colluding_users",
            6,
            "belongs under [policy]",
        ),
        (
            "n1 =",
            "colluding_users = 2\nn1 =",
            13,
            "belongs under [policy]",
        ),
        ("pairwise", "prefect", 3, "did you mean \"perfect\""),
        ("= 2", "= 2\ndown_nodes = 0", 5, "twice"),
        ("= 2", "= 2\nlost_nodes = 1", 5, "below down_nodes"),
        ("= 2", "= 2\ncolluding_users = 0", 5, "from 1"),
        ("= 2", "= -1", 4, "whole number"),
        ("= 2", "= 1.5", 4, "whole number"),
        ("= 2", "= 1,5", 4, "comma"),
    ] {
        refused(edited(from, to), &[&format!("t.toml, line {line}:"), word]);
    }
}

#[test]
fn mistakes_are_named_with_their_line() {
    for (from, to, line, word) in [
        ("cluster", "future = 1\nformat = 2\ncluster", 2, "format 2"),
        ("prod", "my cluster", 1, "cluster name"),
        ("= 3", "= 0", 6, "from 1"),
        ("90m", "90", 7, "unit"),
        ("90m", "0s", 7, "zero"),
        ("address", "#", 10, "needs a master"),
        ("n1 =", "n2 =", 13, "\"n2\" is given twice"),
        ("n1 =", "N2 =", 13, "only in case"),
        ("\"eu.3\" =", "eu.3 =", 14, "needs quotes"),
        ("bob", "Alice", 17, "only in case"),
        ("bob", "\"../bob\"", 16, "user name"),
        ("[\"n2\", \"n1\"]", "[]", 16, "has 0 nodes"),
        ("[\"n2\", \"n1\"]", "\"n2, n1\"", 16, "a list"),
        ("\"n1\"]", "\n\"N1\"]", 17, "did you mean \"n1\""),
        ("\"n1\"]", "\"n2\"]", 16, "n2 twice"),
        ("[\"alice\"]", "[\"alcie\"]", 19, "did you mean \"alice\""),
    ] {
        refused(edited(from, to), &[&format!("t.toml, line {line}:"), word]);
    }
}

#[test]
fn limits_hold_exactly() {
    assert_eq!(sized(255, 255).unwrap().users[0].1.len(), 255);
    refused(sized(256, 256), &["256 nodes", "255"]);
    assert_eq!(sized(4096, 1).unwrap().nodes.len(), 4096);
    refused(sized(4097, 1), &["4096 nodes"]);
    refused(Topology::read("/dev/zero"), &["16 MiB"]);
    let nested = format!("a = {}", "[".repeat(100_000));
    refused(Topology::parse(&nested, "t.toml"), &["t.toml"]);
}

#[test]
fn addresses_are_checked_apart_from_parsing() {
    for (address, word) in [
        ("", "no port"),
        ("host", "no port"),
        ("[::1]", "no port"),
        (":7401", "no host"),
        ("host:70000", "65535"),
        ("::1:7401", "brackets"),
        ("[host]:1", "IPv6"),
        ("https://host:1", "scheme"),
        ("10.0.0.256:1", "IPv4"),
        ("my host:1", "host name"),
        ("0.0.0.0:1", "wildcard"),
        ("[2001:DB8:0::1]:7401", "so has node n2"),
        ("Master.Example.:7400", "so has the master"),
        ("[::ffff:10.0.0.9]:7400", "so has standby 1"),
    ] {
        let topology = edited("10.0.0.1:7401", address).unwrap();
        refused(topology.check_addresses(), &["line 13: node n1", word]);
    }
    let mut topology = full();
    for (_, address) in &mut topology.nodes {
        *address = "127.0.0.1:0".into();
    }
    topology.check_addresses().unwrap();
    assert!(topology.warnings()[0].contains("loopback"));
}

#[test]
fn an_unused_node_is_a_warning() {
    let warnings = sized(3, 2).unwrap().warnings();
    assert_eq!(warnings.len(), 1);
    assert!(warnings[0].starts_with("t.toml, line 4: node n2 is in no access set"));
}

#[test]
fn admins_scopes_and_keep_for_are_read_and_written_back() {
    let text = FULL
        .replace("[policy]", "admins = ['ops', ' night']\n[policy]")
        .replace("[store]", "[store]\nkeep_for = '30d'")
        .replace(
            "[\"alice\"]",
            "['alice/prod/', 'bob/', 'alice/cafe\u{301}']",
        );
    let topology = Topology::parse(&text, "t.toml").unwrap();
    assert_eq!(topology.admin_names(), ["ops", "night"]);
    assert_eq!(topology.keep_for, Some(Duration::from_secs(30 * 86_400)));
    assert_eq!(
        topology.writers[0].1,
        ["alice/prod", "bob", "alice/caf\u{e9}"]
    );
    assert_eq!(Topology::parse(&topology.to_toml(), "x").unwrap(), topology);
    assert_eq!(
        (full().admin_names(), full().keep_for),
        (vec!["admin"], None)
    );
}

#[test]
fn slips_in_admins_scopes_and_keep_for_are_refused_with_a_remedy() {
    for (from, to, word) in [
        ("[\"alice\"]", "['alise/prod']", "did you mean \"alice\""),
        ("[\"alice\"]", "['alice/prod/*']", "wildcard"),
        ("[\"alice\"]", "['alice/../bob']", "spell the name out"),
        ("[\"alice\"]", "['alice/a', 'alice/a/']", "twice"),
        ("[policy]", "admins = []\n[policy]", "leave the key out"),
        ("[policy]", "admins = ['ops', 'Ops']\n[policy]", "keep one"),
        (
            "[policy]",
            "admins = ['o p s']\n[policy]",
            "not a valid admin name",
        ),
        (
            "[writers]",
            "[writers]\nadmins = ['ops']",
            "belongs at the top of the file",
        ),
        (
            "[writers]",
            "[writers]\nkeep_for = '30d'",
            "belongs under [store]",
        ),
        ("[store]", "[store]\nkeep_for = '0d'", "leave it out"),
    ] {
        refused(edited(from, to), &[word]);
    }
    assert_eq!(
        edited("bob =", "keep_for =").unwrap().users[0].0,
        "keep_for"
    );
}
