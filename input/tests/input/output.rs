use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use dmuss_input::Result;
use dmuss_input::output::{AtomicFile, Tree};

use crate::support::{make_pipe, name, refused, write};

fn put(file: Result<AtomicFile>, content: &str) {
    let mut file = file.unwrap();
    file.write_all(content.as_bytes()).unwrap();
    file.commit().unwrap();
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

fn mode(path: impl AsRef<Path>) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

fn count(folder: impl AsRef<Path>) -> usize {
    fs::read_dir(folder).unwrap().count()
}

#[test]
fn only_a_commit_replaces_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("k".repeat(255));
    drop(AtomicFile::create(&path).unwrap());
    assert_eq!(count(&folder), 0);

    write(&path, "old");
    let mut file = AtomicFile::create(&path).unwrap();
    file.write_all(b"half").unwrap();
    drop(file);
    assert_eq!((read(&path), count(&folder)), ("old".into(), 1));

    put(AtomicFile::create(&path), "new");
    assert_eq!(
        (read(&path), mode(&path), count(&folder)),
        ("new".into(), 0o600, 1)
    );
}

/// What has no name cannot outlive a killed process.
#[cfg(target_os = "linux")]
#[test]
fn an_unfinished_file_has_no_name_where_the_disk_allows() {
    use rustix::fs::{Mode, OFlags};

    crate::support::unprivileged(|| {
        let folder = tempfile::tempdir().unwrap();
        let probe = rustix::fs::open(folder.path(), OFlags::TMPFILE | OFlags::WRONLY, Mode::RUSR);
        let file = AtomicFile::create(folder.path().join("key"));
        assert_eq!(count(&folder), usize::from(probe.is_err()));
        put(file, "new");
        assert_eq!(read(folder.path().join("key")), "new");
    });
}

#[test]
fn a_link_named_by_the_user_is_kept_and_followed() {
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("link");
    symlink("target", &link).unwrap();
    for content in ["created", "replaced"] {
        put(AtomicFile::create(&link), content);
        assert!(link.is_symlink());
        assert_eq!(read(folder.path().join("target")), content);
    }
}

#[test]
fn pipes_and_descriptors_are_written_through() {
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    make_pipe(&pipe);
    std::thread::scope(|scope| {
        scope.spawn(|| put(AtomicFile::create(&pipe), "piped"));
        assert_eq!(read(&pipe), "piped");
    });

    let log = folder.path().join("log");
    write(&log, "before ");
    let open = File::options().append(true).open(&log).unwrap();
    put(
        AtomicFile::create(format!("/dev/fd/{}", open.as_raw_fd())),
        "after",
    );
    assert_eq!(read(&log), "before after");
}

#[test]
fn a_closed_pipe_keeps_its_kind_and_is_not_bad_input() {
    let (reader, writer) = std::io::pipe().unwrap();
    let mut file = AtomicFile::create(format!("/dev/fd/{}", writer.as_raw_fd())).unwrap();
    drop(reader);
    let error = file.write_all(&[0; 1 << 20]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::BrokenPipe);
    assert!(
        !error
            .downcast::<dmuss_input::Error>()
            .unwrap()
            .is_bad_input()
    );
}

#[test]
fn wrong_paths_are_refused_at_once() {
    let folder = tempfile::tempdir().unwrap();
    let at = |path: &str| folder.path().join(path);
    refused(AtomicFile::create(&folder), &["folder"]);
    refused(AtomicFile::create(at("new/")), &["folder"]);
    refused(
        AtomicFile::create(at("no/key")),
        &["no/key", "check the path"],
    );
    write(at("file"), "");
    refused(Tree::open(at("file")), &["file", "check the path"]);
}

#[test]
fn a_tree_is_owner_only_and_can_be_fetched_again() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().join("new/out");
    for content in ["first", "second"] {
        let tree = Tree::open(&out).unwrap();
        put(tree.create(&name("db/é x/-pw")), content);
        put(tree.create(&name("top")), content);
        drop(tree.create(&name("abandoned")).unwrap());
        tree.finish().unwrap();
        assert_eq!(read(out.join("db/é x/-pw")), content);
        assert_eq!(count(&out), 2);
    }
    let modes = ["", "db", "db/é x", "db/é x/-pw"].map(|path| mode(out.join(path)));
    assert_eq!(modes, [0o700, 0o700, 0o700, 0o600]);
}

#[test]
fn no_link_leads_out_of_a_tree() {
    let (inside, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let at = |path: &str| inside.path().join(path);
    let victim = outside.path().join("victim");
    write(&victim, "untouched");
    symlink(&outside, at("folder")).unwrap();
    symlink(&victim, at("file")).unwrap();
    symlink(outside.path().join("new"), at("dangling")).unwrap();
    fs::hard_link(&victim, at("hard")).unwrap();

    let tree = Tree::open(&inside).unwrap();
    for path in [
        "folder/victim",
        "folder/a/b",
        "file",
        "dangling",
        "dangling/a",
    ] {
        refused(tree.create(&name(path)), &[path, "symbolic link"]);
    }
    put(tree.create(&name("hard")), "secret");
    let late = tree.create(&name("late"));
    symlink(&victim, at("late")).unwrap();
    put(late, "secret");
    assert_eq!((read(&victim), count(&outside)), ("untouched".into(), 1));
}

#[test]
fn secrets_never_overwrite_one_another() {
    let folder = tempfile::tempdir().unwrap();
    let tree = Tree::open(&folder).unwrap();
    put(tree.create(&name("a")), "1");
    put(tree.create(&name("b/c")), "2");
    refused(
        tree.create(&name("a/b")),
        &["\"a/b\"", "a file where a folder"],
    );
    refused(tree.create(&name("b")), &["\"b\"", "a folder where a file"]);
    // A second name for the file is what a disk that ignores case shows.
    fs::hard_link(folder.path().join("a"), folder.path().join("alias")).unwrap();
    refused(tree.create(&name("alias")), &["\"a\" and \"alias\""]);
    assert_eq!(read(folder.path().join("a")), "1");
}
