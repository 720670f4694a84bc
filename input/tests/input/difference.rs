use dmuss_input::{Topology, difference};

const OLD: &str = r#"cluster = "prod"
admins = ["ops"]
[policy]
privacy = "perfect"
colluding_users = 1
colluding_nodes = 1
down_nodes = 1
lost_nodes = 2
[store]
keep_versions = 5
keep_for = "7d"
refresh_every = "30d"
[master]
address = "m:1"
[nodes]
n1 = "a:1"
n2 = "b:1"
n3 = "c:1"
n4 = "d:1"
[users]
alice = ["n1", "n2"]
bob = ["n1", "n3"]
[writers]
ci = ["alice"]
"#;

fn edited(edits: &[(&str, &str)]) -> Topology {
    let edit = |text: String, &(from, to): &(&str, &str)| text.replace(from, to);
    Topology::parse(&edits.iter().fold(OLD.into(), edit), "test").unwrap()
}

fn lines(old: &Topology, new: &Topology) -> Vec<String> {
    let all = difference(old, new);
    assert!(
        all.iter()
            .all(|one| one.weakens() == one.to_string().starts_with("weaken"))
    );
    all.iter().map(ToString::to_string).collect()
}

#[test]
fn each_change_is_named_in_both_directions() {
    let old = edited(&[]);
    assert_eq!(lines(&old, &old), [""; 0]);
    #[rustfmt::skip]
    let cases = [
        ("perfect", "pairwise", "weaken privacy from perfect to pairwise", "change privacy from pairwise to perfect"),
        ("users = 1", "users = 2", "change colluding_users from 1 to 2", "weaken colluding_users from 2 to 1"),
        ("ing_nodes = 1", "ing_nodes = 0", "weaken colluding_nodes from 1 to 0", "change colluding_nodes from 0 to 1"),
        ("down_nodes = 1", "down_nodes = 0", "weaken down_nodes from 1 to 0", "change down_nodes from 0 to 1"),
        ("lost_nodes = 2", "lost_nodes = 1", "weaken lost_nodes from 2 to 1", "change lost_nodes from 1 to 2"),
        ("versions = 5", "versions = 4", "weaken keep_versions from 5 to 4", "change keep_versions from 4 to 5"),
        ("30d", "31d", "weaken refresh_every from 30d to 31d", "change refresh_every from 31d to 30d"),
        ("refresh_every", "#", "weaken refresh_every from 30d to never", "change refresh_every from never to 30d"),
        ("7d", "6d", "weaken keep_for from 7d to 6d", "change keep_for from 6d to 7d"),
        ("keep_for", "#", "weaken keep_for from 7d to off", "change keep_for from off to 7d"),
        ("admins", "#", "weaken admins from ops to any name", "change admins from any name to ops"),
        ("\"ops\"", "\"ops\", \"night\"", "add admin night", "remove admin night"),
        ("prod", "test", "rename the cluster from prod to test", "rename the cluster from test to prod"),
        ("m:1", "m:2", "move the masters from m:1 to m:2", "move the masters from m:2 to m:1"),
        ("d:1", "e:1", "move node n4 from d:1 to e:1", "move node n4 from e:1 to d:1"),
        ("n4 =", "#", "remove node n4", "add node n4 at d:1"),
        ("bob =", "#", "remove user bob", "add user bob with the nodes n1, n3"),
        ("\"n2\"]", "\"n2\", \"n4\"]", "grant n4 to user alice", "take n4 from user alice"),
        ("ci =", "#", "remove writer ci", "add writer ci for alice"),
        ("\"alice\"]", "\"alice\", \"bob\"]", "grant bob to writer ci", "take bob from writer ci"),
        ("\"n1\", \"n3\"", "\"n3\", \"n1\"", "change the order of entries", "change the order of entries"),
    ];
    for (from, to, there, back) in cases {
        let new = edited(&[(from, to)]);
        assert_eq!(lines(&old, &new), [there]);
        assert_eq!(lines(&new, &old), [back]);
    }
}

#[test]
fn weakened_guarantees_come_first() {
    let new = edited(&[
        ("users = 1", "users = 2"),
        ("30d", "31d"),
        ("\"n2\"]", "\"n4\"]"),
    ]);
    assert_eq!(
        lines(&edited(&[]), &new),
        [
            "weaken refresh_every from 30d to 31d",
            "change colluding_users from 1 to 2",
            "grant n4 to user alice",
            "take n2 from user alice",
        ]
    );
}
