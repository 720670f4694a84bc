//! The text of the Compose file. `deploy/smoke-test` runs it.

use crate::support::{checkout, dmuss};
use dmuss_input::Topology;
use dmuss_proto::config::Config;
use std::collections::{BTreeMap, BTreeSet};
use std::{fs, path::Path, process::Output};

fn compose(topology: &str, folder: &Path) -> Output {
    fs::write(folder.join("topology.toml"), topology).unwrap();
    let arguments = ["compose", "topology.toml", "--init", "cluster"];
    dmuss()
        .current_dir(folder)
        .args(arguments)
        .output()
        .unwrap()
}

#[test]
fn the_committed_file_is_current() {
    let folder = tempfile::tempdir().unwrap();
    let printed = compose(dmuss::RESILIENT, folder.path()).stdout;
    assert_eq!(
        String::from_utf8(printed).unwrap(),
        fs::read_to_string(checkout("deploy/docker-compose.yml")).unwrap(),
        "run `dmuss compose topologies/resilient.toml > deploy/docker-compose.yml`"
    );
}

/// Each service's name and networks, by the identity folder that it mounts.
fn services(file: &str) -> BTreeMap<&str, (&str, BTreeSet<&str>)> {
    fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
        let rest = text.split_once(start).unwrap().1;
        rest.split_once(end).unwrap().0
    }
    let blocks = between(file, "\nservices:\n", "\n\nnetworks:").split("\n\n");
    // A sidecar is its user's twin, which `a_sidecar_has_just_what_its_user_has` shows.
    blocks
        .filter(|block| !block.contains("*agent"))
        .map(|block| {
            assert_eq!(block.matches("./cluster/").count(), 1, "{block}");
            let networks = between(block, "networks: [", "]").split(", ").collect();
            let service = (between(block, "  ", ":"), networks);
            (between(block, "./cluster/", ":"), service)
        })
        .collect()
}

#[test]
fn a_user_shares_networks_with_its_own_nodes_alone_whatever_their_names() {
    let long = "n".repeat(63);
    let text = format!(
        "[nodes]\nmaster = ''\n'Rack.1' = ''\nrack1 = ''\nrack1- = ''\n{long} = ''\nno = ''\n\
         [users]\nshares = ['master', 'Rack.1', 'rack1']\nadmin = ['rack1-', '{long}', 'no']\n\
         [writers]\nci = ['admin']"
    );
    let folder = tempfile::tempdir().unwrap();
    let output = compose(&text, folder.path());
    assert!(output.status.success(), "{output:?}");
    let file = String::from_utf8(output.stdout).unwrap();
    let services = services(&file);
    let names: BTreeSet<_> = services.values().map(|(name, _)| name).collect();
    assert_eq!(names.len(), 11, "{file}");

    let neighbours = |own: &str| -> BTreeSet<String> {
        let near = services.iter().filter(|(other, (_, networks))| {
            **other != own && !networks.is_disjoint(&services[own].1)
        });
        near.map(|(other, _)| other.to_string()).collect()
    };
    for (user, set) in Topology::parse(&text, "test").unwrap().users {
        let user = format!("users/{user}");
        let expected = set.iter().map(|node| format!("nodes/{node}")).collect();
        assert_eq!(neighbours(&user), expected);
        let config = Config::read(&folder.path().join("cluster").join(user)).unwrap();
        for (node, address) in config.nodes {
            let (service, _) = services[&*format!("nodes/{node}")];
            assert_eq!(address, format!("{service}:7400"));
        }
    }
    assert_eq!(
        neighbours("writers/ci"),
        ["admin", "master"].map(String::from).into()
    );
}

#[test]
fn a_sidecar_has_just_what_its_user_has() {
    let file = fs::read_to_string(checkout("deploy/docker-compose.yml")).unwrap();
    let settings = |kind: &str| {
        let anchor = format!("<<: *{kind}\n");
        Vec::from_iter(
            file.split("\n\n")
                .filter_map(|block| Some(block.split_once(&anchor)?.1)),
        )
    };
    assert_eq!(
        (settings("agent").len(), settings("agent")),
        (4, settings("user"))
    );
}

#[test]
fn a_topology_that_cannot_be_private_gives_no_file_and_no_keys() {
    let text =
        "[nodes]\na = ''\nb = ''\nc = ''\n[users]\nalice = ['a', 'b', 'c']\nbob = ['a', 'b', 'c']";
    let folder = tempfile::tempdir().unwrap();
    let output = compose(text, folder.path());
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    assert!(output.stdout.is_empty() && !folder.path().join("cluster").exists());
}

#[test]
fn each_node_is_labelled_with_its_site() {
    let text = fs::read_to_string(checkout("topologies/three-sites.toml")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let file = String::from_utf8(compose(&text, folder.path()).stdout).unwrap();
    for (site, nodes) in Topology::parse(&text, "the test").unwrap().sites {
        let label = format!("labels: {{dmuss.site: \"{site}\"}}");
        let labelled = file.split("\n\n").filter(|block| block.contains(&label));
        let names = labelled.map(|block| block.split_once(':').unwrap().0.replace("  node-", ""));
        assert_eq!(Vec::from_iter(names), nodes);
    }
}
