use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use dmuss_input::Result;
use dmuss_input::tree::{self, Scan, SourceFile};
use tempfile::TempDir;

use crate::support::{make_pipe, name, refused, write};

/// A tree whose files hold their own paths.
fn tree_of(paths: &[&str]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for path in paths {
        write(folder.path().join(path), path);
    }
    folder
}

fn scan(folder: &TempDir) -> Result<Scan> {
    tree::scan(folder, &["alice".into(), "bob".into()])
}

fn content(file: &SourceFile) -> String {
    std::io::read_to_string(file.open().unwrap()).unwrap()
}

#[test]
fn files_are_listed_in_order_and_the_rest_is_noted() {
    let stored = [
        "alice/-x y",
        "alice/.env",
        "alice/db.key",
        "alice/db/pw",
        "bob/é",
    ];
    let folder = tree_of(&[&stored[..], &["README", ".git/HEAD"]].concat());
    fs::create_dir(folder.path().join("bob/empty")).unwrap();
    let Scan { files, notes, .. } = scan(&folder).unwrap();
    assert_eq!(files.len(), stored.len());
    for (file, path) in files.iter().zip(stored) {
        assert_eq!(format!("{}/{}", file.user, file.name), path);
        assert_eq!((file.size, content(file)), (path.len() as u64, path.into()));
    }
    assert_eq!(notes.len(), 3);
    for (note, word) in notes.iter().zip([".git", "README", "bob/empty"]) {
        assert!(note.contains(word), "{note}");
    }
}

#[test]
fn one_bad_entry_refuses_the_whole_tree() {
    type Make = fn(&Path);
    let file: Make = |path| write(path, "x");
    let cases: [(&str, Make, &str); 7] = [
        (
            "alice/link",
            |path| symlink("key", path).unwrap(),
            "symbolic link",
        ),
        (
            "alice/loop",
            |path| symlink(".", path).unwrap(),
            "symbolic link",
        ),
        (
            "bob",
            |path| symlink("alice", path).unwrap(),
            "symbolic link",
        ),
        ("alice/pipe", make_pipe, "pipe, socket or device"),
        ("alcie/key", file, "did you mean \"alice\""),
        ("bob", file, "need a folder"),
        ("alice/a\nb", file, "U+000A"),
    ];
    for (path, make, word) in cases {
        let folder = tree_of(&["alice/key"]);
        make(&folder.path().join(path));
        refused(scan(&folder), &[word]);
    }
    refused(scan(&tree_of(&["README"])), &["FOLDER/USER/NAME"]);
    refused(tree::scan("/no/such", &[]), &["/no/such"]);
}

#[test]
fn problems_are_reported_together() {
    let folder = tree_of(&["alice/key"]);
    for number in 0..12 {
        symlink("key", folder.path().join(format!("alice/{number}"))).unwrap();
    }
    refused(
        scan(&folder),
        &["12 problems", "alice/0", "alice/1", "and 2 more"],
    );
}

/// Apple's file systems hold neither two forms of a name nor one that is not UTF-8.
#[cfg(target_os = "linux")]
#[test]
fn names_are_composed_and_must_stay_distinct() {
    use std::os::unix::ffi::OsStrExt;

    let files = scan(&tree_of(&["bob/e\u{301}/a", "bob/é/b"]))
        .unwrap()
        .files;
    assert_eq!(
        (&files[0].name, &files[1].name),
        (&name("é/a"), &name("é/b"))
    );
    refused(
        scan(&tree_of(&["bob/e\u{301}", "bob/é"])),
        &["Unicode form"],
    );
    refused(
        scan(&tree_of(&["bob/e\u{301}", "bob/é/b"])),
        &["Unicode form"],
    );
    let folder = tree_of(&["bob/key"]);
    write(
        folder.path().join(std::ffi::OsStr::from_bytes(b"bob/\xe9")),
        "x",
    );
    refused(scan(&folder), &["not UTF-8"]);
}

#[cfg(target_os = "linux")]
#[test]
fn unreadable_files_and_folders_refuse_the_tree() {
    use std::os::unix::fs::PermissionsExt;

    crate::support::unprivileged(|| {
        for path in ["bob/db/pw", "bob/db"] {
            let folder = tree_of(&["alice/key", "bob/db/pw"]);
            let chmod = |mode| {
                fs::set_permissions(folder.path().join(path), PermissionsExt::from_mode(mode))
            };
            chmod(0).unwrap();
            refused(scan(&folder), &[path, "permissions"]);
            chmod(0o700).unwrap();
        }
    });
}

#[test]
fn a_changed_file_never_delivers_its_last_byte() {
    let changes: [fn(&Path, &File); 4] = [
        |_, file| file.set_len(3).unwrap(),
        |_, file| file.write_all_at(b"more", 7).unwrap(),
        |_, file| {
            let modified = file.metadata().unwrap().modified().unwrap();
            file.write_all_at(b"X", 0).unwrap();
            file.set_modified(modified).unwrap();
        },
        |path, _| {
            fs::remove_file(path).unwrap();
            make_pipe(path);
        },
    ];
    for change in changes {
        let folder = tree_of(&["bob/key"]);
        let source = scan(&folder).unwrap().files.remove(0);
        let mut reader = source.open().unwrap();
        reader.read_exact(&mut [0; 2]).unwrap();
        let path = source.path();
        change(path, &File::options().write(true).open(path).unwrap());
        let error = reader.read_exact(&mut [0; 5]).unwrap_err();
        refused::<()>(Err(error.downcast().unwrap()), &["bob/key changed"]);
        refused(source.open(), &["changed"]);
    }
}

#[test]
fn a_single_file_is_sized_unless_it_must_be_streamed() {
    let folder = tree_of(&["key"]);
    let at = |path: &str| folder.path().join(path);
    let single = |path: &str| SourceFile::single("bob", name("a"), at(path));
    symlink("key", at("link")).unwrap();
    write(at("empty"), "");
    make_pipe(&at("pipe"));
    assert_eq!(content(&single("link").unwrap().unwrap()), "key");
    assert_eq!(content(&single("empty").unwrap().unwrap()), "");
    assert!(single("pipe").unwrap().is_none());
    assert!(single("/dev/null").unwrap().is_none());
    #[cfg(target_os = "linux")]
    assert!(single("/proc/version").unwrap().is_none());
    refused(single("."), &["--tree"]);
    refused(single("missing"), &["missing"]);
}

#[test]
fn a_kubernetes_volume_gives_the_keys_that_it_shows_and_no_link_leads_out_of_it() {
    let folder = tree_of(&[
        "alice/..new/key",
        "alice/..new/tls/crt",
        "alice/..new/unshown",
        "alice/..old/key",
        "bob/own",
    ]);
    let link =
        |target: &str, name: &str| symlink(target, folder.path().join("alice").join(name)).unwrap();
    for (target, name) in [
        ("..new", "..data"),
        ("..data/key", "key"),
        ("..data/tls", "tls"),
    ] {
        link(target, name);
    }
    let files = scan(&folder).unwrap().files;
    let found = Vec::from_iter(
        files
            .iter()
            .map(|file| format!("{} {}", file.name, content(file))),
    );
    assert_eq!(
        found,
        [
            "key alice/..new/key",
            "tls/crt alice/..new/tls/crt",
            "own bob/own"
        ]
    );

    for (target, name) in [
        ("..data/../../bob/own", "out"),
        ("../../bob/own", "..new/tls/out"),
        ("../bob", "..data"),
    ] {
        let path = folder.path().join("alice").join(name);
        fs::remove_file(&path).ok();
        link(target, name);
        refused(scan(&folder), &["symbolic link"]);
        fs::remove_file(path).unwrap();
    }
}
