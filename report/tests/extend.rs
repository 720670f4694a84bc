//! What `dmuss design --extend` makes of a file.

use dmuss_input::Topology;
use dmuss_report::extend_toml;
use dmuss_scheme::Planner;

const THREE_SITES: &str = include_str!("../../topologies/three-sites.toml");

/// The new text, which must be a topology that works.
fn extended(text: &str, name: &str) -> String {
    let text = extend_toml(text, "t.toml", &[name.into()]).unwrap().text;
    let topology = Topology::parse(&text, "new").unwrap();
    topology.check_addresses().unwrap();
    Planner::new(topology.access().unwrap(), topology.policy).unwrap();
    text
}

#[test]
fn a_user_that_fits_adds_one_line() {
    let (three, _) = THREE_SITES.split_once("jobs").unwrap();
    assert_eq!(extended(three, "jobs"), THREE_SITES);
    assert!(extended(three, "eu.jobs").contains("\n\"eu.jobs\" = ["));
}

#[test]
fn new_nodes_join_their_sites_and_comments_stay_where_they_were() {
    let text = THREE_SITES
        .replace(
            "[\"n1\", \"n2\"]",
            "[\n  'n1', # old\n  'n2', # new\n] # France",
        )
        .replace("[\"n3\", \"n4\"]", "[ 'n3', 'n4' ] # Norway");
    let new = extended(&text, "mail");
    for piece in [
        "n7 = \"127.0.0.1:7407\"\nn8 = \"127.0.0.1:7408\"\n",
        "  'n2', # new\n  \"n7\",\n] # France",
        "[ 'n3', 'n4', \"n8\" ] # Norway",
    ] {
        assert!(new.contains(piece), "{new}");
    }
    let mut lines = new.lines();
    let mut kept = text.lines().filter(|line| !line.contains("Norway"));
    assert!(kept.all(|line| lines.any(|other| other == line)), "{new}");
}

#[test]
fn other_spellings_of_a_topology_are_extended_too() {
    let text = "cluster = 'c'\nmaster.address = 'm:1'\nnodes = { 1 = 'a:1', n4 = 'b:1', c = 'c:1' }\n\
                users.alice = [1, 'n4', 'c']\n[sites]\nx\u{a0}= '1' # first\ny = 'n4'\nz = 'c'\n";
    let new = extended(text, "bob");
    assert!(
        new.contains("['1', \"n5\"] # first") && new.contains("\"n5.example:7401\""),
        "{new}"
    );
}

#[test]
fn names_that_cannot_be_added_are_refused() {
    for (name, words) in [
        ("WEB", "already a user WEB"),
        ("a b", "a b"),
        ("privacy", "is no user"),
    ] {
        let error = extend_toml(THREE_SITES, "t.toml", &[name.into()]).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}
