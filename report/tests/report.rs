//! What `dmuss plan` and `dmuss design` print.

use dmuss_input::Topology;
use dmuss_report::{
    Error, Verdict, design_toml, plan_json, plan_svg, plan_table, rate_verdict, region_svg,
};
use dmuss_scheme::{Access, Code, Part, Planner, Policy, Privacy};
use serde_json::Value;

const SIZES: [u64; 4] = [1 << 20, 2 << 20, 2 << 20, 3 << 20];

fn planner_of(text: &str) -> Planner {
    let topology = Topology::parse(text, "test").unwrap();
    Planner::new(topology.access().unwrap(), topology.policy).unwrap()
}

fn paper() -> Planner {
    planner_of(include_str!("../../topologies/paper-example.toml"))
}

fn resilient() -> Planner {
    planner_of(include_str!("../../topologies/resilient.toml"))
}

fn verdict(privacy: Privacy, rates: &str) -> Result<Verdict, Error> {
    let mut policy = *paper().policy();
    policy.privacy = privacy;
    rate_verdict(
        paper().access(),
        &policy,
        &rates
            .split(' ')
            .map(String::from)
            .enumerate()
            .collect::<Vec<_>>(),
    )
}

/// The text of every `text` element of a well-formed picture.
fn labels(svg: &str) -> Vec<String> {
    assert!(!svg.contains("NaN") && !svg.contains("inf"));
    let document = roxmltree::Document::parse(svg).unwrap();
    document
        .descendants()
        .filter(|node| node.has_tag_name("text"))
        .map(|node| node.text().unwrap().to_owned())
        .collect()
}

#[test]
fn the_pictures_in_the_manual_are_current() {
    let planner = paper();
    let plan = plan_svg(&planner, &planner.plan(&SIZES).unwrap(), &SIZES);
    // The README's first cluster.
    let (names, mut policy) = (
        ["alice", "bob", "carol", "dave"].map(String::from),
        Policy::default(),
    );
    (policy.colluding_sites, policy.down_sites) = (1, 1);
    let sites = planner_of(&dmuss_report::design_toml_for(3, 6, &names, &policy).unwrap());
    for (name, svg) in [
        ("plan.svg", plan),
        (
            "sites.svg",
            plan_svg(&sites, &sites.plan(&[1 << 20; 4]).unwrap(), &[1 << 20; 4]),
        ),
        ("region.svg", region_svg(&planner, 1, 2)),
    ] {
        let path = format!("{}/../docs/{name}", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("DMUSS_UPDATE_PICTURES").is_some() {
            std::fs::write(&path, &svg).unwrap();
        }
        assert!(
            std::fs::read_to_string(&path).unwrap() == svg,
            "set DMUSS_UPDATE_PICTURES=1 to redraw {name}"
        );
    }
}

#[test]
fn the_table_in_the_manual_is_current() {
    let table = plan_table(&paper(), &paper().plan(&SIZES).unwrap(), &SIZES);
    assert!(
        include_str!("../../docs/topology.md").contains(&table),
        "{table}"
    );
}

#[test]
fn the_table_shows_what_parity_costs() {
    let table = plan_table(&resilient(), &resilient().plan(&SIZES).unwrap(), &SIZES);
    for expected in [
        "1 (2 without parity)",
        "Fullest node       4 MiB     at the bound: no scheme can do better",
        "4 MiB must fit on n3: the data of bob and carol,",
        "is seen by user alice or may be missing",
        "Without parity     1.75 MiB",
    ] {
        assert!(table.contains(expected), "{table}");
    }
}

#[test]
fn only_a_plan_at_a_bound_is_called_the_best() {
    let mut policy = *resilient().policy();
    policy.privacy = Privacy::Pairwise;
    let planner = Planner::new(paper().access().clone(), policy).unwrap();
    let plan = planner.plan(&SIZES).unwrap();
    let table = plan_table(&planner, &plan, &SIZES);
    assert!(
        table.contains("25.0% above the bound") && !table.contains("no scheme"),
        "{table}"
    );
    let json: Value = serde_json::from_str(&plan_json(&planner, &plan)).unwrap();
    assert_eq!(json["fault_bound_bytes"], f64::from(2 << 20));
    assert_eq!(json["bound_bytes"], f64::from(1 << 20));
}

#[test]
fn nodes_are_shown_site_by_site() {
    let text = include_str!("../../topologies/three-sites.toml");
    let planner = planner_of(
        &text
            .replace("[\"n1\", \"n2\"]", "[\"n2\", \"n1\"]")
            .replace("n1 = ", "n7 = ''\nn1 = ")
            .replace("milan = [", "milan = ['n7', "),
    );
    let plan = planner.plan(&[1 << 20; 4]).unwrap();
    let table = plan_table(&planner, &plan, &[1 << 20; 4]);
    assert!(
        table.contains("paris  4 MiB   n1    2 MiB   2097152\n               n2"),
        "{table}"
    );
    assert!(
        table.contains("milan  4 MiB   n7") && !table.contains("Note"),
        "{table}"
    );
    let svg = plan_svg(&planner, &plan, &[1 << 20; 4]);
    let document = roxmltree::Document::parse(&svg).unwrap();
    let x = |text: &str| {
        let label = document
            .descendants()
            .find(|node| node.text() == Some(text));
        label
            .unwrap()
            .attribute("x")
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    assert!(
        ["paris", "n1", "n2", "oslo", "n3", "n4", "milan", "n7", "n5"]
            .map(x)
            .is_sorted()
    );
}

#[test]
fn the_table_says_where_writes_tolerate_less_than_reads() {
    let table = |alice: &str| {
        let nodes: String = ('a'..='e').map(|node| format!("{node} = ''\n")).collect();
        let planner = planner_of(&format!(
            "[policy]\ndown_nodes = 2\n[nodes]\n{nodes}[users]\nalice = {alice}"
        ));
        plan_table(&planner, &planner.plan(&[100]).unwrap(), &[100])
    };
    assert!(table("['a', 'b', 'c', 'd']").contains("writes for alice need 3 nodes up"));
    assert!(!table("['a', 'b', 'c', 'd', 'e']").contains("writes"));

    let planner = planner_of(
        "[policy]\ncolluding_sites = 0\n[nodes]\na = ''\nb = ''\nc = ''\nd = ''\n\
         [sites]\nx = ['a', 'b']\ny = ['c', 'd']\n[users]\nalice = ['a', 'b', 'c', 'd']",
    );
    let table = plan_table(&planner, &planner.plan(&[100]).unwrap(), &[100]);
    assert!(table.contains("writes for alice can stop while a site is down"));
}

#[test]
fn nothing_to_store_is_still_shown() {
    let plan = paper().plan(&[0; 4]).unwrap();
    assert!(plan_table(&paper(), &plan, &[0; 4]).ends_with("There is nothing to store.\n"));
    assert!(labels(&plan_svg(&paper(), &plan, &[0; 4])).contains(&"bound: 0 B".to_owned()));
    assert!(plan_json(&paper(), &plan).contains(r#""bound_bytes":0.0"#));
}

#[test]
fn names_stay_text_whatever_they_contain() {
    let users = vec![
        ("a<&>".to_owned(), vec![0, 1]),
        ("bob".to_owned(), vec![1, 2]),
    ];
    let nodes = ["n1", "n2", "a-rather-long-name"]
        .map(String::from)
        .to_vec();
    let planner = Planner::new(Access::new(nodes, users).unwrap(), *paper().policy()).unwrap();
    let shown = labels(&plan_svg(
        &planner,
        &planner.plan(&[5, 7]).unwrap(),
        &[5, 7],
    ));
    assert!(
        planner
            .access()
            .users()
            .iter()
            .chain(planner.access().nodes())
            .all(|name| shown.contains(name))
    );
    assert!(labels(&region_svg(&planner, 0, 1)).contains(&"R(a<&>)".to_owned()));
}

#[test]
fn only_perfect_privacy_limits_the_sum_of_bob_and_carol() {
    let mut sums = labels(&region_svg(&paper(), 1, 2));
    sums.retain(|label| label.contains('+') || label.starts_with('p'));
    assert_eq!(sums, ["pairwise", "perfect", "R(bob) + R(carol) ≤ 3"]);
}

#[test]
fn the_region_of_cipher_privacy_is_drawn_only_for_a_topology_that_has_it() {
    let mut policy = *paper().policy();
    policy.privacy = Privacy::Cipher;
    let cipher = Planner::new(paper().access().clone(), policy).unwrap();
    let shown = labels(&region_svg(&cipher, 1, 2));
    let legend = shown.iter().skip_while(|label| *label != "cipher").take(3);
    assert!(
        legend.eq(["cipher", "R(bob) ≤ 4", "R(carol) ≤ 4"]),
        "{shown:?}"
    );
    assert!(!labels(&region_svg(&paper(), 1, 2)).contains(&"cipher".into()));
}

#[test]
fn the_json_alone_passes_the_check() {
    let mut policy = *resilient().policy();
    (policy.privacy, policy.down_nodes) = (Privacy::Pairwise, 0);
    for planner in [
        paper(),
        resilient(),
        Planner::new(paper().access().clone(), policy).unwrap(),
    ] {
        let access = planner.access();
        let json: Value =
            serde_json::from_str(&plan_json(&planner, &planner.plan(&SIZES).unwrap())).unwrap();
        let rows = |value: &Value| serde_json::from_value::<Vec<Vec<u8>>>(value.clone()).unwrap();
        let (mut room, mut node_bytes) = ([0; 4], [0; 8]);
        for stripe in json["stripes"].as_array().unwrap() {
            let width = stripe["width"].as_u64().unwrap();
            let node = |name: &Value| access.nodes().iter().position(|node| node == name).unwrap();
            let columns: Vec<usize> = stripe["columns"]
                .as_array()
                .unwrap()
                .iter()
                .map(node)
                .collect();
            columns.iter().for_each(|&node| node_bytes[node] += width);
            let parts = (0..4).filter_map(|user| {
                let decode = rows(stripe["decode"].get(&access.users()[user])?);
                room[user] += decode.len() as u64 * width;
                let own: Vec<usize> = (0..columns.len())
                    .filter(|&column| decode.iter().any(|row| row[column] != 0))
                    .collect();
                let entries = decode
                    .iter()
                    .flat_map(|row| own.iter().map(|&column| row[column]))
                    .collect();
                Some(Part::new(user, own, entries, Vec::new()))
            });
            let code = Code::new(
                columns.clone(),
                parts.collect(),
                rows(&stripe["parity"]).concat(),
            )
            .unwrap();
            code.check(access, planner.policy()).unwrap();
        }
        assert!(room.iter().zip(SIZES).all(|(&room, size)| room >= size));
        assert!(
            access
                .nodes()
                .iter()
                .zip(node_bytes)
                .all(|(node, bytes)| json["node_bytes"][node] == bytes)
        );
        assert_eq!(
            json["fullest_node_bytes"],
            node_bytes.into_iter().max().unwrap()
        );
    }
}

#[test]
fn rates_on_the_boundary_are_inside() {
    for rates in [
        "1 2 2 3",
        "3/2 1.5 2 3",
        "5/3 5/3 5/3 3",
        "0 0",
        ".5 2. 0/7",
    ] {
        assert!(verdict(Privacy::Pairwise, rates).unwrap().inside, "{rates}");
    }
    assert!(
        verdict(Privacy::Perfect, "4/7 8/7 8/7 12/7")
            .unwrap()
            .inside
    );
}

#[test]
fn rates_just_outside_name_the_inequality() {
    for (privacy, rates, broken) in [
        (
            Privacy::Pairwise,
            "2.000000000000000001",
            "R(alice) = 2000000000000000001/1000000000000000000 > 2, since alice reads 2 nodes that user bob cannot see",
        ),
        (
            Privacy::Pairwise,
            "1001/1000 2 2 3",
            "R(alice) + R(bob) + R(carol) + R(dave) = 8001/1000 > 8, since together they read 8 nodes",
        ),
        (
            Privacy::Perfect,
            "0 2 1.01",
            "R(bob) + R(carol) = 301/100 > 3, since together they read 3 nodes that user",
        ),
    ] {
        let verdict = verdict(privacy, rates).unwrap();
        assert!(
            !verdict.inside && verdict.text.contains(broken),
            "{}",
            verdict.text
        );
    }
}

#[test]
fn bad_rates_are_refused() {
    for rate in [
        "",
        ".",
        "-1",
        "+1",
        "1/0",
        "0/0",
        "1/2/3",
        "1.2.3",
        "1e3",
        "NaN",
        "1.5/2",
        "99999999999999999999",
    ] {
        assert!(
            matches!(verdict(Privacy::Pairwise, rate), Err(Error::BadRate { .. })),
            "{rate}"
        );
    }
    assert_eq!(
        verdict(Privacy::Pairwise, "1/9999999999 1/9999999998"),
        Err(Error::RatesTooFine)
    );
    let twice = [(0, "1".to_owned()), (0, "2".to_owned())];
    assert!(matches!(
        rate_verdict(paper().access(), paper().policy(), &twice),
        Err(Error::RepeatedRate { .. })
    ));
}

#[test]
fn a_topology_that_cannot_be_private_still_has_a_region() {
    let users = vec![
        ("alice".to_owned(), vec![0]),
        ("bob".to_owned(), vec![0, 1]),
    ];
    let access = Access::new(vec!["n1".into(), "n2".into()], users).unwrap();
    let inside = |user| {
        rate_verdict(&access, paper().policy(), &[(user, "1".into())])
            .unwrap()
            .inside
    };
    assert_eq!([inside(0), inside(1)], [false, true]);
}

#[test]
fn a_design_is_a_topology_that_costs_what_it_says() {
    let text = design_toml(10, 3, &Policy::default()).unwrap();
    Topology::parse(&text, "design")
        .unwrap()
        .check_addresses()
        .unwrap();
    let planner = planner_of(&text);
    assert_eq!(planner.policy(), &Policy::default());
    let fullest = planner.plan(&[1000; 3]).unwrap().fullest_node_bytes();
    assert!(
        text.contains(&format!(
            "# the fullest node holds {} S",
            fullest as f64 / 1000.0
        )),
        "{text}"
    );
    assert!(
        design_toml(5, 10, paper().policy())
            .unwrap()
            .contains("hold 1x the payload")
    );
    assert!(
        design_toml(4, 7, paper().policy())
            .unwrap_err()
            .to_string()
            .contains("use 5 nodes")
    );
}

#[test]
fn one_mistyped_node_is_mended_by_a_swap() {
    let text = include_str!("../../topologies/three-sites.toml");
    let mut topology = dmuss_input::Topology::parse(text, "three sites").unwrap();
    topology.users[0].1[1] = "n2".into();
    let refusal = dmuss_scheme::Planner::new(topology.access().unwrap(), topology.policy)
        .err()
        .unwrap();
    assert!(refusal.to_string().contains("in place of n2"), "{refusal}");
}
