//! What the disks of a cluster give away.

use crate::support::*;
use dmuss::{PAPER_EXAMPLE, RESILIENT, admin::Batch, admin::provision, ports::Ports};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::records::Commit;
use dmuss_proto::format::share::{Run, SEAL_BYTES, ShareWriter};
use dmuss_proto::format::{PlacementId, digest, signing::Signer};
use dmuss_proto::{secrecy::Random, v1};
use dmuss_scheme::{Code, Part};
use futures_util::stream;
use std::os::unix::fs::PermissionsExt;
use std::{fs, path::Path};

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack
        .windows(needle.len())
        .any(|window| window[0] == needle[0] && window == needle)
}

/// Real processes with their most talkative logs.
#[tokio::test]
async fn no_folder_or_log_holds_a_value_or_its_digest_and_no_node_a_name() {
    for topology in [PAPER_EXAMPLE, RESILIENT] {
        let (scratch, mut ports) = (tempfile::tempdir().unwrap(), Ports::default());
        let dir = &scratch.path().join("cluster");
        provision::init(&ports.localize(topology).unwrap(), dir).unwrap();
        let mut daemons = Vec::new();
        for (role, folder) in NODES
            .map(|node| ("node", format!("nodes/{node}")))
            .into_iter()
            .chain([("master", "master".into())])
        {
            let log = fs::File::create(dir.join(&folder).join("log")).unwrap();
            daemons.push(
                command(
                    dir,
                    &[role, &folder, "--log-format=json", "--log-level=trace"],
                )
                .stderr(log)
                .spawn()
                .unwrap(),
            );
        }
        run(dir, "-i admin status --wait 60").await.exits(0);

        let (zeros, text, short) = (
            vec![0; 100_000],
            b"CANARY text. ".repeat(8000),
            b"CANARY-pw".to_vec(),
        );
        let admin = dmuss::admin::Client::open(dir.join("admin")).unwrap();
        let add = |batch: Batch, user| {
            batch
                .put(user, "NAMED/zeros", &zeros)
                .unwrap()
                .put(user, "NAMED/text", &text)
                .unwrap()
        };
        admin
            .write(USERS.into_iter().fold(Batch::new(), add))
            .await
            .unwrap();
        admin.put("dave", "NAMED/short", &short).await.unwrap();
        admin
            .write(
                Batch::new()
                    .put("dave", "NAMED/short", &short)
                    .unwrap()
                    .if_version(9),
            )
            .await
            .unwrap_err();
        assert_eq!(run(dir, "-i users/dave get NAMED/short").await.bytes, short);
        search(dir, [&zeros, &text, &short]);
    }
}

fn search(dir: &Path, values: [&[u8]; 3]) {
    let mut needles = vec![b"CANARY".to_vec()];
    needles.extend(values.iter().flat_map(|value| {
        [
            digest(value).to_vec(),
            hex::encode(digest(value)).into_bytes(),
        ]
    }));
    let all = [files(&dir.join("master")), files(&dir.join("nodes"))].concat();
    let is_share = |path: &Path| path.parent().unwrap().ends_with("shares");
    let roots: Vec<_> = all
        .iter()
        .filter(|path| is_share(path))
        .map(|path| {
            let file = fs::read(path).unwrap();
            (path, file[file.len() - SEAL_BYTES + 44..][..32].to_vec())
        })
        .collect();
    let (mut named, mut squeezed) = (0, 0);
    for path in &all {
        let bytes = fs::read(path).unwrap();
        assert!(
            !needles.iter().any(|needle| contains(&bytes, needle)),
            "{}",
            path.display()
        );
        if contains(&bytes, b"NAMED") {
            assert!(path.starts_with(dir.join("master")), "{}", path.display());
            named += 1;
        }
        if is_share(path) {
            let data = open_share(path).1;
            assert!(
                miniz_oxide::deflate::compress_to_vec(&data, 1).len() >= data.len(),
                "{}",
                path.display()
            );
            squeezed += 1;
        } else {
            assert!(
                !roots.iter().any(|(_, root)| contains(&bytes, root)),
                "a share's digest is in {}",
                path.display()
            );
        }
        assert!(
            path.ends_with("log") || path.metadata().unwrap().permissions().mode() & 0o077 == 0,
            "{}",
            path.display()
        );
    }
    assert!(
        named > 0 && squeezed >= 8,
        "the search must have had something to find"
    );
}

#[tokio::test]
async fn short_values_make_shares_of_one_size() {
    let cluster = start(RESILIENT).await;
    for (name, len) in [("a", 0), ("a-longer-name", 9), ("b", 200)] {
        put(&cluster, "alice", name, vec![b'x'; len]).await;
    }
    let sizes: Vec<_> = shares(&cluster, "n1")
        .iter()
        .map(|path| path.metadata().unwrap().len())
        .collect();
    assert_eq!(sizes, [sizes[0]; 3]);
}

#[tokio::test]
async fn large_values_of_like_size_make_shares_of_one_size() {
    let cluster = start(SMALL).await;
    let admin = cluster.admin().unwrap();
    for lengths in [[4097, 4200], [697_000, 700_000]] {
        let (first, second) = (noise(1, lengths[0]), noise(2, lengths[1]));
        let before = shares(&cluster, "n1");
        admin.put("alice", "a", &first).await.unwrap();
        admin
            .put_stream("alice", "b", None, std::io::Cursor::new(second.clone()))
            .await
            .unwrap();
        let new = shares(&cluster, "n1")
            .into_iter()
            .filter(|share| !before.contains(share));
        let shown = |share: std::path::PathBuf| {
            (
                open_share(&share).0.users[0].payload_bytes,
                open_share(&share).1.len(),
            )
        };
        let shown = Vec::from_iter(new.map(shown));
        assert_eq!(shown, [shown[0]; 2]);
        assert!(
            get(&cluster, "alice", "a").await.unwrap() == first
                && get(&cluster, "alice", "b").await.unwrap() == second
        );
    }
}

/// alice holds her nodes, and knows that everyone but bob stores zeros. Those users' rows are then
/// as good as parity to her, and give her bob's rows.
#[tokio::test]
async fn the_attack_that_breaks_the_raw_scheme_yields_only_ciphertext() {
    const WIDTH: usize = 8192;
    let cluster = start(PAPER_EXAMPLE).await;
    let secret = b"bob's secret....".repeat(2 * WIDTH / 16);
    let messages = [
        vec![0; WIDTH],
        secret.clone(),
        vec![0; 2 * WIDTH],
        vec![0; 3 * WIDTH],
    ];
    let batch = USERS
        .iter()
        .zip(&messages)
        .fold(Batch::new(), |batch, (user, value)| {
            batch.put(user, "data", value).unwrap()
        });
    cluster.admin().unwrap().write(batch).await.unwrap();

    let (layout, _) = open_share(&shares(&cluster, "n1")[0]);
    let code = &layout.stripes[0].code;
    assert_eq!(
        (code.parts().len(), layout.stripes[0].cut.width),
        (4, WIDTH as u64),
        "one joint stripe"
    );
    let bob = code
        .parts()
        .iter()
        .position(|part| part.user() == 1)
        .unwrap();
    let known = code.parts().iter().map(|part| {
        let parity = if part.user() == 1 {
            Vec::new()
        } else {
            part.decode().to_vec()
        };
        Part::new(
            part.user(),
            part.columns().to_vec(),
            part.decode().to_vec(),
            parity,
        )
    });
    let name = |node: usize| layout.nodes[node].as_str();
    let held: Vec<_> = code
        .columns()
        .iter()
        .map(|&node| ["n1", "n6", "n7", "n8"].contains(&name(node)))
        .collect();
    let solver = Code::new(code.columns().to_vec(), known.collect(), Vec::new())
        .unwrap()
        .decoder(bob, &held)
        .unwrap();
    let attack = |columns: &[Vec<u8>]| {
        let mut guess = vec![0; 2 * WIDTH];
        let inputs: Vec<_> = solver
            .inputs()
            .iter()
            .map(|&column| &columns[column][..WIDTH])
            .collect();
        solver.apply(&inputs, &mut guess.chunks_mut(WIDTH).collect::<Vec<_>>());
        guess
            .iter()
            .zip(&secret)
            .filter(|(guess, truth)| guess == truth)
            .count()
    };

    let topology = dmuss_input::Topology::parse(PAPER_EXAMPLE, "").unwrap();
    let numbered = code
        .columns()
        .iter()
        .map(|&node| NODES.iter().position(|other| *other == name(node)).unwrap());
    let raw = Code::new(numbered.collect(), code.parts().to_vec(), Vec::new()).unwrap();
    let raw = raw
        .check(&topology.access().unwrap(), &topology.policy)
        .unwrap();
    let rows: Vec<_> = code
        .parts()
        .iter()
        .flat_map(|part| messages[part.user()].chunks(WIDTH))
        .collect();
    let mut columns = vec![vec![0; WIDTH]; 8];
    raw.encode(
        &rows,
        &mut columns
            .iter_mut()
            .map(|column| &mut column[..])
            .collect::<Vec<_>>(),
        &mut |bytes| Random::default().fill(bytes),
    );
    assert_eq!(
        attack(&columns),
        secret.len(),
        "the raw scheme gives everything away"
    );

    let stored: Vec<_> = code
        .columns()
        .iter()
        .map(|&node| open_share(&shares(&cluster, name(node))[0]).1)
        .collect();
    assert!(
        attack(&stored) < 2 * secret.len() / 256,
        "no better than guessing"
    );
}

/// Has the nodes commit a placement in which alice's row is one share of n1, which bob reads too.
async fn plant_leaky_code(cluster: &dmuss::Cluster) {
    let signer = Signer::read("paper-example", &cluster.folder().join("master")).unwrap();
    let mut node = channel(cluster, "master", "nodes/n1").node();
    let head = node
        .head(v1::HeadRequest::default())
        .await
        .unwrap()
        .into_inner();
    let last = Commit::verify(&signer.verifier(), &head.commit.unwrap()).unwrap();
    let id = PlacementId::fresh(last.stamp.epoch);

    let (index, root_bytes) =
        dmuss_proto::format::index::write(&Default::default(), &[], &mut Random::default());
    let part = v1::StripePart {
        user: 0,
        columns: vec![0],
        decode: vec![1].into(),
        parity: Default::default(),
    };
    let width = index.len() as u64;
    let stripe = v1::Stripe {
        section: v1::Section::Index.into(),
        width,
        block: 4096,
        columns: vec![0],
        parts: vec![part],
        ..Default::default()
    };
    let tenant = v1::Tenant {
        name: "alice".into(),
        payload_bytes: 0,
        index_bytes: width,
        root_bytes,
    };
    let layout = v1::Layout {
        id: id.to_bytes(),
        nodes: vec!["n1".into()],
        users: vec![tenant],
        stripes: vec![stripe],
        ..Default::default()
    };
    let layout = Layout::encode(layout, Default::default()).unwrap();

    let (mut writer, mut file) = (ShareWriter::new(layout.hash), Vec::new());
    writer.push(Run::new(layout.hash, 0, index.to_vec().into()), &mut file);
    file.push(writer.finish(&signer, id, "n1", &layout.encoded).unwrap());
    let share = v1::StageRequest {
        epoch: last.stamp.epoch,
        placement: id.to_bytes(),
        data: file.concat().into(),
        last: true,
        urgent: false,
    };
    node.stage(stream::iter([share])).await.unwrap();
    let stamp = v1::Stamp {
        sequence: last.stamp.sequence + 1,
        ..last.stamp
    };
    let commit = Commit::sign(
        &signer,
        stamp,
        last.roster,
        [last.placements, vec![layout.listing()]].concat(),
        last.lineage,
        None,
    );
    node.announce(v1::AnnounceRequest {
        commit: Some(commit.signed),
        roster: None,
        ..Default::default()
    })
    .await
    .unwrap();
}

#[tokio::test]
async fn audit_finds_a_leaky_code_on_the_nodes_and_refresh_removes_it() {
    let mut cluster = start(PAPER_EXAMPLE).await;
    put_joint(&cluster, 5000).await;
    run(cluster.folder(), "-i admin audit")
        .await
        .exits(0)
        .says("in 1 placement");

    cluster.stop_master().await;
    plant_leaky_code(&cluster).await;
    cluster.start_master().await.unwrap();
    run(cluster.folder(), "-i admin audit")
        .await
        .exits(1)
        .says("user bob can learn 256 B of the secrets of alice");
    let json: serde_json::Value = serde_json::from_str(
        &run(cluster.folder(), "-i admin audit --json")
            .await
            .exits(1)
            .out,
    )
    .unwrap();
    assert_eq!(
        json["exposures"].as_array().unwrap().len(),
        2,
        "bob and carol read n1: {json}"
    );

    run(cluster.folder(), "-i admin refresh").await.exits(0);
    run(cluster.folder(), "-i admin audit").await.exits(0);
    assert_joint(&cluster, 5000).await;
}
