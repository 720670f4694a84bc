//! The SQLite catalog on a real file system that is full.

use super::*;
use std::io::Write;
use std::{env, fs, path::Path, process::Command};

const SMALL_DISK: &str = "DMUSS_TEST_SMALL_DISK";

/// Takes all the room that there is, as a runaway log would.
fn fill(disk: &Path) {
    let mut options = fs::File::options();
    let filler = options.create(true).append(true).open(disk.join("filler"));
    let mut filler = filler.unwrap();
    let full = (0..2000).any(|_| filler.write_all(&[7; 4096]).is_err());
    assert!(full, "the disk is not small");
}

async fn restart_on_a_full_disk(disk: &Path) {
    let location = Location::Sqlite(Arc::new(DataFolder::open(disk, "master").unwrap()));
    let mut catalog = holder(&location).await;
    for key in ["a", "b", "c", "d", "kept"] {
        let edits = vec![put(key, &[1; 500])];
        catalog.write(edits, Space::Free).await.unwrap();
    }
    for key in ["a", "b", "c", "d"] {
        drop(catalog);
        fill(disk);
        // A master opens its catalog once to check the version, and again to use it.
        drop(open(&location).await);
        catalog = holder(&location).await;
        fill(disk);
        let refused = catalog
            .write(vec![put("new", &[2; 1 << 20])], Space::Free)
            .await;
        assert!(
            matches!(refused, Err(WriteError::Refused(_))),
            "{refused:?}"
        );
        let edits = vec![(key.into(), None), put("commit", key.as_bytes())];
        catalog.write(edits, Space::Reserve).await.unwrap();
        fill(disk);
    }
    fs::remove_file(disk.join("filler")).unwrap();
    let edits = vec![put("new", b"")];
    catalog.write(edits, Space::Free).await.unwrap();
    drop(catalog);
    assert_eq!(keys(&location).await, ["commit", "kept", "new"]);
}

/// Runs itself again, in a mount namespace of its own that has a disk of 2 MiB.
#[tokio::test]
#[ignore = "needs root, to mount a small disk"]
async fn a_master_that_restarts_on_a_full_disk_still_deletes() {
    if let Some(disk) = env::var_os(SMALL_DISK) {
        return restart_on_a_full_disk(disk.as_ref()).await;
    }
    let disk = tempfile::tempdir().unwrap();
    let script = format!("mount -t tmpfs -o size=2m none \"${SMALL_DISK}\" && exec \"$@\"");
    let output = Command::new("unshare")
        .args(["--mount", "sh", "-c", &script, "sh"])
        .arg(env::current_exe().unwrap())
        .args(["--ignored", "restarts_on_a_full_disk"])
        .env(SMALL_DISK, disk.path())
        .output()
        .unwrap();
    let said = [output.stdout, output.stderr].concat();
    let said = String::from_utf8_lossy(&said);
    assert!(said.contains("ok. 1 passed"), "{said}");
}

#[tokio::test]
async fn the_room_that_a_stopped_master_keeps_holds_no_deleted_row() {
    let folder = tempfile::tempdir().unwrap();
    let data = Arc::new(DataFolder::open(folder.path(), "master").unwrap());
    let mut catalog = holder(&Location::Sqlite(data.clone())).await;
    let is_on_disk = || {
        let mut files = fs::read_dir(data.path()).unwrap();
        let holds = |bytes: Vec<u8>| bytes.windows(8).any(|part| part == b"telltale");
        files.any(|file| holds(fs::read(file.unwrap().path()).unwrap()))
    };
    for edit in [put("a", b"telltale"), ("a".into(), None)] {
        catalog.write(vec![edit], Space::Free).await.unwrap();
    }
    assert!(is_on_disk());
    drop(catalog);
    assert!(!is_on_disk());
}
