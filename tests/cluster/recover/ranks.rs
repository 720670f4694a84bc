//! From any subset of damaged copies, exactly the secrets that the ranks determine are written.

use super::oracle::{AtHand, Oracle, Parity};
use super::*;
use dmuss::{PAPER_EXAMPLE, admin::Batch};
use dmuss_fetch::{Nodes, Reader};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::{identity::Identity, v1::Section};
use dmuss_recover::{Cause, Help, Report, Request};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::collections::BTreeSet;
use std::{ops::Range, sync::Arc};

const ROUNDS: u64 = 16;

/// One placement, and what it holds.
struct Stored {
    layout: Arc<Layout>,
    /// The share file of each node of the layout.
    files: Vec<Vec<u8>>,
    secrets: Vec<Secret>,
    desk: Desk,
}

struct Secret {
    user: usize,
    path: String,
    place: Range<u64>,
    value: Vec<u8>,
}

fn paper(privacy: &str, down_nodes: usize, lost_nodes: usize) -> String {
    PAPER_EXAMPLE
        .replace("\"pairwise\"", &format!("{privacy:?}"))
        .replace("down_nodes = 0", &format!("down_nodes = {down_nodes}"))
        .replace("lost_nodes = 0", &format!("lost_nodes = {lost_nodes}"))
}

/// Sets that are large enough for parity of each user's own, and more for the whole stripe.
fn wide(privacy: &str) -> String {
    let nodes = NODES.map(|node| format!("{node} = ''\n")).concat();
    format!(
        "cluster = 'wide'\n[policy]\nprivacy = '{privacy}'\ndown_nodes = 1\nlost_nodes = 2\n\
         [nodes]\n{nodes}[users]\nalice = ['n1', 'n2', 'n3', 'n4', 'n5']\n\
         bob = ['n4', 'n5', 'n6', 'n7', 'n8']\n"
    )
}

/// Ten users on five nodes, whose stripes put several columns on a node.
fn crowded() -> String {
    let pairs = (1..=5).flat_map(|a| (a + 1..=5).map(move |b| (a, b)));
    let users = pairs.map(|(a, b)| format!("u{a}{b} = ['n{a}', 'n{b}']\n"));
    let nodes = (1..=5).map(|node| format!("n{node} = ''\n"));
    format!(
        "cluster = 'crowded'\n[policy]\ndown_nodes = 0\n[nodes]\n{}[users]\n{}",
        nodes.collect::<String>(),
        users.collect::<String>()
    )
}

async fn store(topology: &str, random: &mut StdRng) -> Stored {
    let (cluster, desk) = (start(topology).await, Desk::new());
    let admin = cluster.admin().unwrap();
    let (mut batch, mut values) = (Batch::new(), Tree::new());
    for user in admin.status().await.unwrap().users {
        // None is so small that it would get another placement.
        for (name, most) in [("least", 33_000), ("some", 60_000), ("big", 200_000)] {
            let value = noise(random.random(), random.random_range(most / 2..most));
            batch = batch.put(&user.name, name, &value).unwrap();
            values.insert(format!("{}/{name}", user.name), value);
        }
    }
    admin.write(batch).await.unwrap();
    desk.back_up(&cluster, "whole").await;
    let layout = Arc::new(open_share(&desk.shares("whole/n1")[0]).0);

    let master = Identity::open(&cluster.folder().join("master"), ROLES).unwrap();
    let nodes = Nodes::new(master, Default::default());
    let address = |node| address(&cluster, &format!("nodes/{node}"));
    let addresses: Vec<_> = layout.nodes.iter().map(address).collect();
    nodes.set((layout.nodes.iter().zip(&addresses)).map(|(node, at)| (&**node, &**at)));
    let mut secrets = Vec::new();
    for (user, tenant) in layout.users.iter().enumerate() {
        for entry in Reader::new(&nodes).entries(&layout, user).await.unwrap() {
            let path = format!("{}/{}", tenant.name, entry.name);
            secrets.push(Secret {
                user,
                place: entry.range(),
                value: values.remove(&path).unwrap(),
                path,
            });
        }
    }
    assert!(values.is_empty());
    let file = |node| fs::read(&desk.shares(&format!("whole/{node}"))[0]).unwrap();
    Stored {
        files: layout.nodes.iter().map(file).collect(),
        layout,
        secrets,
        desk,
    }
}

impl Stored {
    /// Fills `copies` with none, one or two copies of each node, each damaged in places of its own.
    fn deal(&self, copies: &Path, random: &mut StdRng) -> AtHand {
        let absent = [0.0, 0.1, 0.3][random.random_range(0..3)];
        let rotten = [0.0, 0.03, 0.15][random.random_range(0..3)];
        let mut at_hand = AtHand::new();
        for (node, name) in self.layout.nodes.iter().enumerate() {
            let is_absent = random.random_bool(absent) && node + 1 < self.files.len();
            for copy in 0..u32::from(!is_absent) * (1 + u32::from(random.random_bool(0.2))) {
                let data = copies.join(format!("{node}-{copy}"));
                let commit = |slot| format!("commit.{slot}");
                fs::create_dir_all(data.join("shares")).unwrap();
                for file in (0..2).map(commit) {
                    let from = self.desk.path(&format!("whole/{name}/data/{file}"));
                    fs::copy(from, data.join(file)).unwrap();
                }
                let mut bytes = self.files[node].clone();
                let geometry = self.layout.geometry(node);
                let chunks = 0..geometry.chunk_count();
                let bad: BTreeSet<_> = chunks.filter(|_| random.random_bool(rotten)).collect();
                for &chunk in &bad {
                    let (extents, _) = geometry.extents(chunk..chunk + 1);
                    bytes[random.random_range(extents[0].clone()) as usize] ^= 0x10;
                }
                fs::write(data.join(format!("shares/{}", self.layout.id)), bytes).unwrap();
                let everywhere = at_hand.entry(node).or_insert_with(|| bad.clone());
                everywhere.retain(|chunk| bad.contains(chunk));
            }
        }
        at_hand
    }

    fn knows_index(&self, at_hand: &AtHand, parity: Parity, user: usize) -> bool {
        let index = 0..self.layout.users[user].index_bytes;
        (self.oracle(at_hand, parity)).determines(user, Section::Index, index)
    }

    fn determines(&self, at_hand: &AtHand, parity: Parity, secret: &Secret) -> bool {
        let oracle = self.oracle(at_hand, parity);
        self.knows_index(at_hand, parity, secret.user)
            && oracle.determines(secret.user, Section::Payload, secret.place.clone())
    }

    fn oracle<'a>(&'a self, at_hand: &'a AtHand, parity: Parity) -> Oracle<'a> {
        Oracle {
            layout: &self.layout,
            at_hand,
            parity,
        }
    }

    /// Checks what the report says of a secret that is not determined, and names the case.
    fn check_missing(&self, report: &Report, at_hand: &AtHand, secret: &Secret) -> &'static str {
        let (user, name) = secret.path.split_once('/').unwrap();
        let user = report.users.iter().find(|u| u.name == user).unwrap();
        if !self.knows_index(at_hand, Parity::All, secret.user) {
            assert!(!user.doubts.is_empty());
            return "a lost index";
        }
        let missing = user.missing.iter().find(|missing| missing.name == name);
        let remedies = match &missing.unwrap().cause {
            Cause::TooFewShares(Help::AnyOf(nodes)) => nodes.chunks(1).collect(),
            Cause::TooFewShares(Help::AllOf { nodes, .. }) => vec![&nodes[..]],
            cause => panic!("{cause:?}"),
        };
        // Damage further on in the value is not looked for, and may call for more.
        if at_hand.values().any(|bad| !bad.is_empty()) {
            return "a lost value";
        }
        for nodes in remedies {
            let mut more = at_hand.clone();
            more.extend((nodes.iter()).map(|node| (self.layout.node(node).unwrap(), [].into())));
            assert!(self.determines(&more, Parity::All, secret), "{nodes:?}");
        }
        "a remedy that works"
    }

    /// One draw of copies. Notes which kinds of case it had.
    fn check(&self, seed: u64, seen: &mut BTreeSet<&'static str>) {
        let scratch = Desk::new();
        let at_hand = self.deal(&scratch.path("copies"), &mut StdRng::seed_from_u64(seed));
        let before = fingerprint(&scratch.path("copies"));
        let identity = dmuss_proto::config::Config::read(&self.desk.path("whole/n1"));
        let request = Request {
            out: scratch.path("out"),
            folders: vec![scratch.path("copies")],
            master_key: Some(identity.unwrap().master_key),
            ..Request::default()
        };
        let report = dmuss_recover::recover(&request, &mut Vec::new()).unwrap();
        assert!(before == fingerprint(&scratch.path("copies")));

        let (mut out, mut undamaged, mut complete) = (scratch.out(), at_hand.clone(), true);
        undamaged.retain(|_, bad| bad.is_empty());
        for secret in &self.secrets {
            let (written, path) = (out.remove(&secret.path), &secret.path);
            let expected = self.determines(&at_hand, Parity::All, secret);
            assert_eq!(written.is_some(), expected, "seed {seed}: {path}");
            complete &= expected;
            let Some(written) = written else {
                seen.insert(self.check_missing(&report, &at_hand, secret));
                continue;
            };
            assert!(written == secret.value, "seed {seed}: {path}");
            if !self.determines(&at_hand, Parity::Own, secret) {
                seen.insert("parity that is not the user's own");
            }
            if !self.determines(&undamaged, Parity::All, secret) {
                seen.insert("sound chunks of damaged shares");
            }
        }
        assert_eq!((out.len(), report.is_complete()), (0, complete), "{seed}");
    }
}

#[tokio::test]
async fn exactly_what_the_ranks_determine_is_written() {
    let topologies = [
        paper("perfect", 1, 1),
        paper("perfect", 0, 1),
        wide("perfect"),
        paper("pairwise", 0, 0),
        paper("pairwise", 0, 1),
        wide("pairwise"),
        crowded(),
        wide("cipher") + "[store]\nhash = 'blake3'\n",
    ];
    let mut seen = BTreeSet::new();
    for (number, topology) in (0..).zip(topologies) {
        let stored = store(&topology, &mut StdRng::seed_from_u64(number)).await;
        let mut holders = stored.layout.stripes.iter().flat_map(|s| s.holders());
        if holders.any(|(_, columns)| columns.len() > 1) {
            seen.insert("several columns on a node");
        }
        for round in 0..ROUNDS {
            stored.check(number * ROUNDS + round, &mut seen);
        }
    }
    let cases = [
        "a lost index",
        "a lost value",
        "a remedy that works",
        "parity that is not the user's own",
        "several columns on a node",
        "sound chunks of damaged shares",
    ];
    assert_eq!(seen, cases.into());
}
