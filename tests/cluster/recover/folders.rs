//! The folders that an operator may give, and those that it may write into.

use super::*;
use crate::stored::{MANY, long_name, pattern};
use dmuss_proto::config::Config;
use dmuss_recover::{Listener, Request};
use std::os::unix::fs::{PermissionsExt, symlink};

/// A desk with the stored cluster of this mode in `c`.
fn stored(mode: &str) -> Desk {
    let desk = Desk::new();
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/v1");
    copy_tree(&fixtures.join(mode), &desk.path("c"));
    desk
}

/// The current secrets of the stored clusters.
fn whole() -> Tree {
    let mut secrets = tree_of(&[("alice/key", "three"), ("carol/restored", "back")]);
    secrets.extend((0..4).map(|user| (format!("{}/file", USERS[user]), pattern(user))));
    secrets.extend((0..MANY).map(|i| (format!("dave/{}", long_name(i)), Vec::new())));
    secrets
}

fn each_node(format: impl Fn(&str) -> String) -> String {
    NODES.map(format).join(" ")
}

fn key(desk: &Desk, folder: &str) -> String {
    Config::read(&desk.path(folder)).unwrap().master_key
}

#[tokio::test]
async fn the_first_release_s_folders_give_every_current_secret() {
    for mode in ["perfect", "pairwise"] {
        let desk = stored(mode);
        for file in files(&desk.path("c")) {
            fs::set_permissions(file, PermissionsExt::from_mode(0o400)).unwrap();
        }
        for folders in [
            &each_node(|node| format!("c/nodes/{node}")),
            "c",
            "c/nodes c",
        ] {
            let ran = desk.recover(folders).await.exits(0);
            assert!(!ran.err.contains("warning"), "{}", ran.err);
            ran.says("wrote 2 secrets").says(&key(&desk, "c/admin"));
            assert!(desk.out() == whole(), "{mode}: {folders}");
        }
        let mode = |path| desk.path(path).metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(
            ["out", "out/bob", "out/bob/file"].map(mode),
            [0o700, 0o700, 0o600]
        );
    }
}

#[tokio::test]
async fn one_user_s_nodes_give_its_secrets_and_no_one_else_s() {
    for mode in ["perfect", "pairwise"] {
        let desk = stored(mode);
        let ran = desk.recover("c/nodes/n1 c/nodes/n6 c/nodes/n7 c/nodes/n8");
        let ran = ran
            .await
            .exits(4)
            .says("missing: bob: an index cannot be read");
        ran.says(match mode {
            "perfect" => "any one of the nodes n3 and n4 would help",
            _ => "the nodes n3 and n4 together would help",
        });
        let mut expected = whole();
        expected.retain(|name, _| name.starts_with("alice/"));
        assert!(desk.out() == expected);
        assert_eq!(fs::read_dir(desk.path("out")).unwrap().count(), 1);
    }
}

#[tokio::test]
async fn empty_and_small_values_come_back_beside_large_ones() {
    let (cluster, desk) = (start(SMALL).await, Desk::new());
    let values =
        Tree::from_iter([0, 7, 300_000].map(|size| (format!("alice/{size}"), noise(1, size))));
    let add = |batch: dmuss::admin::Batch, (path, value): (&String, _)| {
        batch.put("alice", &path[6..], value).unwrap()
    };
    cluster
        .admin()
        .unwrap()
        .write(values.iter().fold(Default::default(), add))
        .await
        .unwrap();
    desk.back_up(&cluster, "whole").await;
    desk.recover("whole").await.exits(0);
    assert!(desk.out() == values);
}

#[tokio::test]
async fn bare_data_folders_need_the_key_from_elsewhere() {
    let desk = stored("perfect");
    let bare = each_node(|node| format!("c/nodes/{node}/data"));
    desk.recover(&bare).await.exits(2).says("--master-key");
    assert!(!desk.path("out").exists());
    let option = format!("--master-key {}", key(&desk, "c/admin"));
    for source in ["c/users/bob", "c/master", &option] {
        desk.recover(&format!("{bare} {source}")).await.exits(0);
        assert!(desk.out() == whole());
    }
    let other = key(&stored("pairwise"), "c/admin");
    for (key, words) in [
        (&*other, "no commit and no share"),
        ("abc", "64 hex digits"),
    ] {
        let ran = desk.recover(&format!("c --master-key {key}")).await;
        ran.exits(2).says(words);
        assert!(!desk.path("out").exists());
    }
}

#[tokio::test]
async fn seals_say_whose_a_share_is_whatever_files_and_folders_are_called() {
    // Without parity, every share is needed.
    let desk = stored("pairwise");
    let data = |node: &str| desk.path(&format!("c/nodes/{node}/data"));
    fs::rename(data("n1"), desk.path("c/disk")).unwrap();
    fs::rename(data("n2"), data("n1")).unwrap();
    fs::write(data("n1").join("notes.txt"), "mine").unwrap();
    fs::write(data("n1").join("shares/.DS_Store"), "").unwrap();
    fs::write(desk.path("c/nodes/n3/config.toml"), "\0\0\0").unwrap();
    fs::remove_file(data("n3").join("format")).unwrap();
    symlink("..", desk.path("c/nodes/loop")).unwrap();
    for (node, suffix) in [("n4", "damaged"), ("n5", "unknown"), ("n6", "staging-1f")] {
        for share in desk.shares(&format!("c/nodes/{node}")) {
            let bytes = fs::read(&share).unwrap();
            fs::write(share.with_extension("staging-2e"), &bytes[..200]).unwrap();
            fs::rename(&share, share.with_extension(suffix)).unwrap();
        }
    }
    // The link would lead the test's own listing in circles.
    let ran = run(desk.0.path(), "recover out c").await.exits(0);
    assert_eq!(ran.err.matches("warning").count(), 1, "{}", ran.err);
    ran.says("took no key from c/nodes/n3");
    assert!(desk.out() == whole());
}

#[tokio::test]
async fn folders_of_different_clusters_are_never_mixed() {
    let desk = stored("perfect");
    copy_tree(&stored("pairwise").path("c"), &desk.path("other"));
    for intruder in ["other/nodes", "other/nodes/n1/data", "other/users/bob"] {
        let ran = desk.recover(&format!("c/nodes {intruder}")).await;
        ran.exits(2).says("different clusters").says(intruder);
        assert!(!desk.path("out").exists());
    }
    let chosen = format!("other c --master-key {}", key(&desk, "c/admin"));
    let ran = desk.recover(&chosen).await.exits(0);
    ran.says("ignoring 3 shares in other/nodes/n1/data");
    assert!(desk.out() == whole());
}

#[tokio::test]
async fn an_unknown_format_is_refused_by_name() {
    let desk = stored("perfect");
    for share in desk.shares("c/nodes/n1") {
        let mut bytes = fs::read(&share).unwrap();
        let end = bytes.len();
        bytes[end - 12] = 3;
        fs::write(share, bytes).unwrap();
    }
    let ran = desk.recover("c").await.exits(0);
    ran.says("in c/nodes/n1/data: a share has format version 3");
    assert!(desk.out() == whole());

    let refused = async |file: &str| {
        let ran = desk.recover("c").await.exits(1);
        ran.says(file).says("format version 99");
        assert!(!desk.path("out").exists());
    };
    super::times::sign_anew(&desk.path("c/master"), &desk.path("c/nodes/n4"), |commit| {
        commit.format = 99;
    });
    refused("c/nodes/n4/data/commit.0").await;
    fs::write(desk.path("c/nodes/n3/data/format"), "dmuss node 99\n").unwrap();
    refused("c/nodes/n3/data").await;
    fs::write(desk.path("c/nodes/n2/config.toml"), "format = 99\n").unwrap();
    refused("c/nodes/n2/config.toml").await;
}

#[tokio::test]
async fn the_output_goes_only_into_an_empty_folder_outside_the_copies() {
    let desk = stored("perfect");
    fs::write(desk.path("file"), "").unwrap();
    fs::create_dir(desk.path("empty")).unwrap();
    symlink("c/nodes/n1/data", desk.path("link")).unwrap();
    let before = fingerprint(desk.0.path());
    for (line, words) in [
        ("c/nodes/n1 c/nodes/n2", "not a new or empty folder"),
        ("file c", "not a new or empty folder"),
        ("new/../c/users c/nodes", "not a new or empty folder"),
        ("c/nodes/n1/data/out c/nodes", "lies inside"),
        ("c/a/b c", "lies inside"),
        ("link/out c/nodes/n1", "lies inside"),
        ("new/../link/out c/nodes/n1", "lies inside"),
        ("out c/nodes/n9", "cannot open c/nodes/n9"),
        ("out c file", "file is not a folder"),
        (
            "out empty c/master",
            "none of these folders holds a node's data",
        ),
        ("out c --commit yesterday", "give a stamp"),
        ("out c --commit 1.1", "no commit 1.1, but 4 others"),
        ("out", "<FOLDER>"),
    ] {
        let ran = run(desk.0.path(), &format!("recover {line}")).await;
        ran.exits(2).says(words);
        assert!(before == fingerprint(desk.0.path()), "{line}");
        assert!(!desk.path("out").exists() && !desk.path("new").exists());
    }
    run(desk.0.path(), "recover empty c").await.exits(0);
    assert!(tree(&desk.path("empty")) == whole());
}

#[tokio::test]
async fn running_nodes_give_a_value_of_many_windows_past_damage_in_each_share() {
    let (mut cluster, desk) = (without_scrubs().await, Desk::new());
    let value = noise(1, 5_000_000);
    put(&cluster, "alice", "big", &value).await;
    cluster.wait_healthy().await.unwrap();
    cluster.stop_master().await;
    for (i, node) in ["n1", "n6", "n7", "n8"].into_iter().enumerate() {
        damage(&shares(&cluster, node)[0], 126 + i as u64);
    }
    // The nodes hold the locks on these folders.
    let folders = format!("{}/nodes", cluster.folder().display());
    let ran = desk.recover(&folders).await.exits(0);
    ran.says("has damaged chunks");
    assert!(desk.out() == Tree::from([("alice/big".into(), value)]));

    damage(&shares(&cluster, "n6")[0], 126);
    let ran = desk.recover(&folders).await.exits(4);
    ran.says(
        "missing: alice/big: too few sound shares; a sound copy of any one of the nodes n1 and n6",
    );
    assert_eq!(desk.out(), Tree::new());
}

/// Renames shares as a scrub would, once the first bytes are recovered.
struct Scrub(Vec<PathBuf>);

impl Listener for Scrub {
    fn warn(&mut self, warning: String) {
        panic!("{warning}");
    }

    fn progress(&mut self, _: u64) {
        for share in self.0.drain(..) {
            fs::rename(&share, share.with_extension("damaged")).unwrap();
        }
    }
}

#[test]
fn a_share_that_its_node_sets_aside_meanwhile_is_still_read() {
    let desk = stored("pairwise");
    let shares = NODES.map(|node| desk.shares(&format!("c/nodes/{node}")));
    let request = Request {
        out: desk.path("out"),
        folders: vec![desk.path("c")],
        ..Request::default()
    };
    let mut scrub = Scrub(shares.concat());
    dmuss_recover::recover(&request, &mut scrub).unwrap();
    assert!(scrub.0.is_empty() && desk.out() == whole());
}
