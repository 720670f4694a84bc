//! Copies from different times and histories: no old value may pass for a current one.

use super::*;
use dmuss::{RESILIENT, admin::Batch};
use dmuss_proto::format::signing::{Kind, Signer};
use dmuss_proto::node_data::slot;
use dmuss_proto::v1::{self, Section, Signed, Stamp};
use prost::Message;

const ALICE: [&str; 4] = ["n1", "n6", "n7", "n8"];

/// A node's newest commit, and its file.
fn newest_commit(node: &Path) -> (PathBuf, v1::Commit) {
    let read = |number| {
        let path = slot::path(&node.join("data"), Kind::Commit, number);
        let body = slot::read(&path).unwrap()?.body;
        Some((path, v1::Commit::decode(body).unwrap()))
    };
    let commits = (0..slot::COUNT).filter_map(read);
    commits.max_by_key(|(_, commit)| commit.stamp).unwrap()
}

/// Leaves a node with one commit: its newest, changed, and signed as its master would.
pub fn sign_anew(master: &Path, node: &Path, change: impl Fn(&mut v1::Commit)) {
    let (_, mut commit) = newest_commit(node);
    change(&mut commit);
    let (signer, body) = (
        Signer::read(&commit.cluster, master),
        commit.encode_to_vec(),
    );
    let signed = Signed {
        signature: signer.unwrap().sign(Kind::Commit, &body).into(),
        body: body.into(),
    };
    fs::write(node.join("data/commit.0"), slot::frame(&signed)).unwrap();
    fs::remove_file(node.join("data/commit.1")).ok();
}

/// Makes the commit that of a master which knew of no earlier one.
fn start_afresh(commit: &mut v1::Commit) {
    let epoch = commit.stamp.unwrap().epoch + 1000;
    commit.stamp = Some(Stamp { epoch, sequence: 1 });
    commit.lineage.clear();
}

const MONDAY: [(&str, &str); 3] = [("alice/gone", "x"), ("alice/key", "old"), ("bob/key", "b")];
const TUESDAY: [(&str, &str); 2] = [("alice/key", "new"), ("bob/key", "b")];

/// Copies of the nodes after each of two batches. The second changes only alice's secrets.
async fn two_days() -> (Cluster, Desk) {
    let (cluster, desk) = (start(RESILIENT).await, Desk::new());
    let first = MONDAY.iter().fold(Batch::new(), |batch, (path, value)| {
        let (user, name) = path.split_once('/').unwrap();
        batch.put(user, name, value).unwrap()
    });
    let second = Batch::new().put("alice", "key", "new").unwrap();
    for (day, batch) in [
        ("mon", first),
        ("tue", second.delete("alice", "gone").unwrap()),
    ] {
        cluster.admin().unwrap().write(batch).await.unwrap();
        desk.back_up(&cluster, day).await;
    }
    (cluster, desk)
}

/// Monday's secrets, where alice's are not known to be current.
fn alice_in_doubt() -> Tree {
    let unsure = [(".unsure/alice/gone", "x"), (".unsure/alice/key", "old")];
    tree_of(&[unsure[0], unsure[1], ("bob/key", "b")])
}

#[tokio::test]
async fn the_newest_commit_in_any_copy_counts() {
    let (_cluster, desk) = two_days().await;
    for folders in ["mon tue", "tue mon", "mon tue/n1 tue/n7 tue/n8"] {
        desk.recover(folders).await.exits(0);
        assert_eq!(desk.out(), tree_of(&TUESDAY), "{folders}");
    }

    // One node of Tuesday has too little of the new placement, and n2 only hears of it.
    for (newer, help) in [
        (
            "tue/n1",
            "the nodes n6 and n7 together would help, and n8 may do",
        ),
        (
            "tue/n2",
            "the nodes n1, n6, n7 and n8 from the time of the commit",
        ),
    ] {
        let ran = desk.recover(&format!("mon {newer}")).await.exits(4);
        let ran = ran.says(help).says("unsure: wrote 2 values");
        assert_eq!(desk.out(), alice_in_doubt());

        let older = stamp_after(&ran.err, "`--commit ");
        let ran = desk.recover(&format!("mon {newer} --commit {older}")).await;
        ran.exits(0).says(&format!("commit {older} is older than"));
        assert_eq!(desk.out(), tree_of(&MONDAY));
    }
}

#[tokio::test]
async fn a_torn_commit_matters_only_if_no_other_copy_has_it() {
    let (_cluster, desk) = two_days().await;
    for node in ALICE {
        let (path, _) = newest_commit(&desk.path("tue").join(node));
        let bytes = fs::read(&path).unwrap();
        fs::write(&path, &bytes[..80]).unwrap();
    }
    let ran = desk.recover("tue").await.exits(0);
    ran.says("ignoring tue/n1/data/commit.");
    assert_eq!(desk.out(), tree_of(&TUESDAY));

    let ran = desk.recover("tue/n1 tue/n6 tue/n7 tue/n8 mon/n3").await;
    ran.exits(4).says("there may be a newer write");
    assert_eq!(desk.out(), alice_in_doubt());

    // With sound commit files, a share that none lists is a write that was never acknowledged.
    for node in ALICE {
        let shares = |day| desk.path(&format!("{day}/{node}/data/shares"));
        copy_tree(&shares("tue"), &shares("mon"));
    }
    desk.recover("mon").await.exits(0).says("--commit none");
    assert_eq!(desk.out(), tree_of(&MONDAY));
}

#[tokio::test]
async fn histories_that_disagree_are_shown_and_an_empty_one_never_wins() {
    let (cluster, desk) = two_days().await;
    let master = cluster.folder().join("master");
    sign_anew(&master, &desk.path("mon/n1"), start_afresh);
    let ran = desk.recover("tue mon/n1").await.exits(2);
    assert!(!desk.path("out").exists());
    let ran = ran.says("histories that disagree");
    let sides: Vec<_> = ran.err.lines().filter(|l| l.starts_with("  ")).collect();
    assert_eq!(sides.len(), 2, "{}", ran.err);
    for (side, holds, place, secrets) in [
        (sides[0], "2 secrets of alice and", "in mon/n1", &MONDAY[..]),
        (sides[1], "1 secret of alice and", "in tue/n1", &TUESDAY),
    ] {
        assert!(side.contains(holds) && side.contains(place), "{side}");
        let line = format!("tue mon/n1 --commit {}", stamp_after(side, "commit "));
        desk.recover(&line).await.exits(0);
        assert_eq!(desk.out(), tree_of(secrets));
    }

    sign_anew(&master, &desk.path("mon/n1"), |c| c.placements.clear());
    let ran = desk.recover("tue mon/n1").await.exits(0);
    ran.says("no other holds data")
        .says("no secrets; in mon/n1");
    assert_eq!(desk.out(), tree_of(&TUESDAY));
}

#[tokio::test]
async fn shares_whose_commits_are_gone_are_written_as_unsure() {
    let (cluster, desk) = two_days().await;
    let unsure = tree_of(&[(".unsure/alice/key", "new"), (".unsure/bob/key", "b")]);
    desk.recover("tue --commit none").await.exits(4);
    assert_eq!(desk.out(), unsure);

    // An empty history has overwritten every commit.
    let master = cluster.folder().join("master");
    for node in NODES {
        sign_anew(&master, &desk.path("tue").join(node), |commit| {
            start_afresh(commit);
            commit.placements.clear();
        });
    }
    let ran = desk.recover("tue").await.exits(4);
    ran.says("shares of another history");
    assert_eq!(desk.out(), unsure);

    for node in NODES {
        fs::remove_file(desk.path(&format!("tue/{node}/data/commit.0"))).unwrap();
    }
    desk.recover("tue").await.exits(4).says("without a commit");
    assert_eq!(desk.out(), unsure);
}

#[tokio::test]
async fn an_older_copy_revives_nothing_that_was_destroyed() {
    let (cluster, desk) = two_days().await;
    for (user, name) in [("alice", "gone"), ("alice", "key"), ("bob", "key")] {
        cluster.admin().unwrap().destroy(user, name).await.unwrap();
    }
    desk.back_up(&cluster, "wed").await;
    let ran = desk.recover("mon tue wed/n5").await.exits(0);
    ran.says("nothing was written");
    assert_eq!(desk.out(), Tree::new());
}

#[tokio::test]
async fn a_lost_page_of_an_index_puts_only_its_own_names_in_doubt() {
    let (cluster, desk) = (start(RESILIENT).await, Desk::new());
    let names: Vec<_> = (0..120)
        .map(|i| format!("{i:03}{}", format!("/{}", "x".repeat(200)).repeat(4)))
        .collect();
    let mut known = Vec::new();
    for value in ["old", "new"] {
        known = shares(&cluster, "n1");
        let add = |batch: Batch, name| batch.put("alice", name, value).unwrap();
        let batch = names.iter().map(String::as_str).fold(Batch::new(), add);
        cluster.admin().unwrap().write(batch).await.unwrap();
        cluster.wait_healthy().await.unwrap();
    }
    desk.back_up(&cluster, "c").await;
    for node in ALICE {
        let mut shares = desk.shares(&format!("c/{node}"));
        shares.retain(|share| share.file_name() != known[0].file_name());
        let (layout, _) = open_share(&shares[0]);
        let (stripe, _) = layout.parts_of(0, Section::Index).next().unwrap();
        let index = layout.stripes[stripe].share_offset(0, 0);
        damage(&shares[0], index / CHUNK_BYTES + 2);
    }
    run(desk.0.path(), "recover out c").await.exits(4);
    let out = desk.out();
    let has = |folder: &str, name: &str, value: &str| {
        out.get(&format!("{folder}/{name}")) == Some(&value.into())
    };
    let sure = names
        .iter()
        .filter(|name| has("alice", name, "new"))
        .count();
    let unsure = names
        .iter()
        .filter(|name| has(".unsure/alice", name, "old"));
    assert_eq!((sure + unsure.count(), out.len()), (120, 120));
    assert!((60..120).contains(&sure), "{sure}");
}

#[tokio::test]
async fn a_copy_from_before_a_rewrite_supplies_the_same_version() {
    let (cluster, desk) = (without_scrubs().await, Desk::new());
    let value = noise(1, 100_000);
    put(&cluster, "alice", "key", noise(2, 100_000)).await;
    desk.back_up(&cluster, "namesake").await;
    let admin = cluster.admin().unwrap();
    admin.destroy("alice", "key").await.unwrap();
    put(&cluster, "alice", "key", &value).await;
    desk.back_up(&cluster, "before").await;
    admin.refresh().await.unwrap();
    cluster.wait_healthy().await.unwrap();
    for node in ALICE {
        damage(&shares(&cluster, node)[0], 1);
    }
    copy_tree(&cluster.folder().join("nodes"), &desk.path("damaged"));
    run(cluster.folder(), "-i admin repair --drop-lost").await;
    desk.back_up(&cluster, "given-up").await;

    for (later, cause) in [
        ("damaged", "too few sound"),
        ("given-up", "it was given up"),
    ] {
        let ran = desk.recover(&format!("namesake {later}")).await.exits(4);
        ran.says(&format!("missing: alice/key: {cause}"));
        assert_eq!(desk.out(), Tree::new());
        let all = format!("namesake before {later}");
        desk.recover(&all).await.exits(0);
        assert!(desk.out() == Tree::from([("alice/key".into(), value.clone())]));
    }
}

#[tokio::test]
async fn a_removed_user_s_secrets_are_not_current() {
    let (mut cluster, desk) = two_days().await;
    let lines = RESILIENT.lines().filter(|line| !line.starts_with("bob"));
    let without_bob: String = lines.flat_map(|line| [line, "\n"]).collect();
    let mut options = dmuss::admin::ApplyOptions::default();
    options.destroy_secrets = true;
    cluster.apply(&without_bob, options).await.unwrap();
    desk.back_up(&cluster, "wed").await;
    desk.recover("tue wed").await.exits(0);
    assert_eq!(desk.out(), tree_of(&[("alice/key", "new")]));

    // While the change runs, the roster lacks bob but the placements still have him.
    let (_, before) = newest_commit(&desk.path("tue/n1"));
    let master = cluster.folder().join("master");
    sign_anew(&master, &desk.path("wed/n1"), |commit| {
        commit.placements.clone_from(&before.placements);
    });
    let ran = desk.recover("tue wed/n1").await.exits(4);
    ran.says("bob: the user was being removed");
    let expected = [(".unsure/bob/key", "b"), ("alice/key", "new")];
    assert_eq!(desk.out(), tree_of(&expected));
}

#[tokio::test]
async fn a_name_that_the_output_cannot_hold_costs_no_other_secret() {
    let (cluster, desk) = two_days().await;
    cluster
        .admin()
        .unwrap()
        .destroy("bob", "key")
        .await
        .unwrap();
    put(&cluster, "bob", "key/below", "c").await;
    put(&cluster, "dave", "key", "d").await;
    desk.back_up(&cluster, "wed").await;
    let ran = desk.recover("tue wed --commit none").await.exits(4);
    ran.says("cannot write the secret");
    let out = desk.out();
    assert_eq!((out.len(), &*out[".unsure/dave/key"]), (3, &b"d"[..]));
}
