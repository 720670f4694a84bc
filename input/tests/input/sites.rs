use dmuss_input::{Result, Topology, difference};

use crate::support::refused;

const SITES: &str = "[sites]\nparis = ['a', 'b']\noslo = ['c']\n'eu.3' = ['d']\n";
const REST: &str = "[nodes]\na = 'h:1'\nb = 'H.:2'\nc = 'localhost:3'\nd = '127.0.0.1:4'\n\
                    [users]\nalice = ['a', 'b', 'c', 'd']\n";

fn parse(start: &str) -> Result<Topology> {
    Topology::parse(&format!("{start}{REST}"), "t.toml")
}

#[test]
fn sites_reach_the_planner_and_are_written_back() {
    let topology = parse(&format!("[policy]\ndown_sites = 0\n{SITES}")).unwrap();
    assert_eq!(
        (topology.policy.colluding_sites, topology.policy.down_sites),
        (1, 0)
    );
    let access = topology.access().unwrap();
    assert_eq!(access.sites()[0], ("paris".into(), vec![0, 1]));
    assert_eq!(access.site_of(3), Some(2));
    assert_eq!(Topology::parse(&topology.to_toml(), "x").unwrap(), topology);
    assert_eq!(parse(SITES).unwrap().policy.down_sites, 1);
    assert!(!parse("").unwrap().to_toml().contains("sites"));
}

#[test]
fn mistakes_in_sites_are_refused_with_their_line() {
    for (from, to, words) in [
        (
            "['c']",
            "['c', 'a']",
            &["line 3", "in both sites paris and oslo"][..],
        ),
        ("'a', 'b'", "'a'", &["line 7", "node b is in no site"]),
        ("'a', 'b'", "'a', 'b', 'a'", &["twice"]),
        (
            "['c']",
            "['cc']",
            &["site oslo lists \"cc\"", "not in [nodes]"],
        ),
        ("['c']", "[]", &["site oslo has 0 nodes"]),
        ("oslo", "Paris", &["differ only in case"]),
        ("oslo", "down_sites = 2\noslo", &["belongs under [policy]"]),
        (
            "[sites]",
            "down_sites = 2\n[sites]",
            &["belongs under [policy]"],
        ),
        (SITES, "[sites]\n", &["[sites] is empty"]),
        (
            SITES,
            "[policy]\ndown_sites = 1\n",
            &["line 2", "down_sites needs sites"],
        ),
    ] {
        refused(parse(&SITES.replacen(from, to, 1)), words);
    }
    let appended = Topology::parse(&format!("{SITES}{REST}down_sites = 2"), "t.toml");
    refused(appended, &["belongs under [policy]"]);
}

#[test]
fn names_that_the_first_release_took_are_still_names() {
    let text = "[nodes]\ndown_sites = ''\nsites = ''\n[users]\ncolluding_sites = ['down_sites']\nsites = 'sites'";
    assert_eq!(Topology::parse(text, "t.toml").unwrap().users.len(), 2);
}

#[test]
fn nodes_on_one_host_are_a_warning_until_there_are_sites() {
    let about_hosts = |start| {
        let mut warnings = parse(start).unwrap().warnings();
        warnings.retain(|warning| warning.contains("[sites]"));
        warnings
    };
    let warnings = about_hosts("");
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert!(warnings[0].starts_with("t.toml: nodes a, b share the host h,"));
    assert_eq!(about_hosts(SITES), [""; 0]);
}

#[test]
fn dropping_or_splitting_a_site_weakens() {
    let weakened = |old: &str, new: &str| {
        let all = difference(&parse(old).unwrap(), &parse(new).unwrap());
        assert!(!all.is_empty());
        let weakened = all.iter().filter(|one| one.weakens());
        weakened.map(ToString::to_string).collect::<Vec<_>>()
    };
    let merged = "[sites]\nparis = ['a', 'b', 'c']\n'eu.3' = ['d']\n";
    assert_eq!(
        weakened(SITES, ""),
        [
            "weaken colluding_sites from 1 to 0",
            "weaken down_sites from 1 to 0"
        ]
    );
    assert_eq!(
        weakened(merged, SITES),
        ["weaken site paris by splitting it over oslo, paris"]
    );
    for (old, new) in [
        ("", SITES),
        (SITES, merged),
        (SITES, &SITES.replace("paris", "lyon")),
    ] {
        assert_eq!(weakened(old, new), [""; 0]);
    }
}
