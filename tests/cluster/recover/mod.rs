//! `dmuss recover`, on copies of real clusters' folders.

mod folders;
mod oracle;
mod ranks;
mod sites;
mod times;

use crate::support::*;
use dmuss::Cluster;
use dmuss_proto::format::share::{CHUNK_BYTES, Geometry};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, time::SystemTime};
use tempfile::TempDir;

type Tree = BTreeMap<String, Vec<u8>>;

/// Every file under a folder, by its path there.
fn tree(folder: &Path) -> Tree {
    let read = |file: PathBuf| {
        let name = file.strip_prefix(folder).unwrap().to_str().unwrap();
        (name.to_owned(), fs::read(&file).unwrap())
    };
    files(folder).into_iter().map(read).collect()
}

fn tree_of(files: &[(&str, &str)]) -> Tree {
    let file = |&(name, value): &(&str, &str)| (name.into(), value.into());
    files.iter().map(file).collect()
}

/// Every file's bytes, and when each file and folder was last changed.
fn fingerprint(folder: &Path) -> (Tree, Vec<SystemTime>) {
    let changed = |path: &Path| path.metadata().unwrap().modified().unwrap();
    let times = |file: PathBuf| [changed(&file), changed(file.parent().unwrap())];
    let times = files(folder).into_iter().flat_map(times);
    (tree(folder), times.collect())
}

/// A folder with an operator's copies in it, and the folder that is recovered into.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    /// Copies every node's identity folder to `NAME/NODE`, once all nodes are up to date.
    async fn back_up(&self, cluster: &Cluster, name: &str) {
        cluster.wait_healthy().await.unwrap();
        let (from, to) = (cluster.folder().join("nodes"), self.path(name));
        eventually("no merge is under way", async || {
            let listed = files(&from);
            let copy = |file: &PathBuf| {
                let copy = to.join(file.strip_prefix(&from).unwrap());
                fs::create_dir_all(copy.parent().unwrap()).unwrap();
                fs::copy(file, copy).is_ok()
            };
            fs::remove_dir_all(&to).ok();
            listed.iter().all(copy) && files(&from) == listed
        })
        .await;
    }

    /// The share files of a copy such as `monday/n1`.
    fn shares(&self, copy: &str) -> Vec<PathBuf> {
        files(&self.path(copy).join("data/shares"))
    }

    /// Runs `recover out ARGS`, and checks that nothing but `out` changes.
    async fn recover(&self, args: &str) -> Ran {
        fs::remove_dir_all(self.path("out")).ok();
        let before = fingerprint(self.0.path());
        let ran = run(self.0.path(), &format!("recover out {args}")).await;
        let written = tempfile::tempdir().unwrap();
        let aside = written.path().join("out");
        fs::rename(self.path("out"), &aside).ok();
        assert!(before == fingerprint(self.0.path()), "the copies changed");
        fs::rename(aside, self.path("out")).ok();
        assert_eq!(ran.out, "");
        ran
    }

    fn out(&self) -> Tree {
        tree(&self.path("out"))
    }
}

/// Flips a bit in one chunk of a share file.
fn damage(share: &Path, chunk: u64) {
    let data_bytes = (chunk + 1) * CHUNK_BYTES;
    let (extents, _) = Geometry { data_bytes }.extents(chunk..chunk + 1);
    let mut bytes = fs::read(share).unwrap();
    bytes[extents[0].start as usize] ^= 1;
    fs::write(share, bytes).unwrap();
}

/// What follows `before` in a message, up to the first character that is no part of a stamp.
fn stamp_after(message: &str, before: &str) -> String {
    let (_, rest) = message.split_once(before).expect(message);
    let is_stamp = |c: &char| c.is_ascii_digit() || *c == '.';
    rest.chars().take_while(is_stamp).collect()
}
