//! Where `put` takes a value from, and writes that leave out what is unchanged.

use crate::process::at_a_terminal;
use crate::support::*;
use dmuss::admin::{self, Batch, Source, WriteOptions};
use dmuss::{Cluster, ErrorKind};
use std::fs;

async fn version(cluster: &Cluster, name: &str) -> u64 {
    cluster
        .user("alice")
        .unwrap()
        .get(name)
        .await
        .unwrap()
        .version()
}

#[tokio::test]
async fn a_commands_output_is_stored_only_if_it_succeeds() {
    let cluster = start(SMALL).await;
    let dir = cluster.folder();
    fs::write(dir.join("dump"), noise(1, 900_000)).unwrap();
    let put = async |users: &str, script: &str| {
        run_with(
            dir,
            &[
                "-i",
                "admin",
                "put",
                &format!("{users}/key"),
                "--",
                "sh",
                "-c",
                script,
            ],
            b"",
        )
        .await
    };
    put("alice", "cat dump").await.exits(0).says("version 1");
    for (users, script) in [
        ("alice", "exit 3"),
        ("alice", "echo half; kill $$"),
        ("alice", "cat dump; exit 3"),
        ("alice,bob", "cat dump; exit 3"),
    ] {
        put(users, script).await.exits(1).says("nothing was stored");
    }
    assert!(
        !run(dir, "-i admin put alice/key -- CANARY")
            .await
            .exits(2)
            .err
            .contains("CANARY")
    );
    assert_eq!(version(&cluster, "key").await, 1);
    put("alice,bob", "cat dump").await.exits(0);
    assert!(get(&cluster, "bob", "key").await.unwrap() == noise(1, 900_000));

    // Two dashes have always ended the options.
    fs::write(dir.join("-file"), "its bytes").unwrap();
    for (line, name) in [("put alice/a -- -file", "a"), ("put -- alice/b -file", "b")] {
        run(dir, &format!("-i admin {line}")).await.exits(0);
        assert_eq!(get(&cluster, "alice", name).await.unwrap(), b"its bytes");
    }
}

#[tokio::test]
async fn a_generated_value_is_the_same_for_its_users_and_is_not_shown() {
    let cluster = start(SMALL).await;
    let mut seen = Vec::new();
    for (arguments, length) in [
        ("alice,bob/pw --generate", 32),
        ("--generate bob,alice/pw", 32),
        ("alice,bob/pw --generate 50", 50),
    ] {
        let ran = run(cluster.folder(), &format!("-i admin put {arguments}"))
            .await
            .exits(0);
        let value = String::from_utf8(get(&cluster, "alice", "pw").await.unwrap()).unwrap();
        assert_eq!(get(&cluster, "bob", "pw").await.unwrap(), value.as_bytes());
        assert!(
            value.len() == length
                && !seen.contains(&value)
                && ran.out.is_empty()
                && !ran.err.contains(&value)
        );
        seen.push(value);
    }
    run(cluster.folder(), "-i admin put alice,bbo/pw --generate")
        .await
        .exits(2)
        .says("did you mean bob?");
    run(
        cluster.folder(),
        "-i admin put alice,bob,alice/pw --generate",
    )
    .await
    .exits(2)
    .says("name each user once");
    assert_eq!(version(&cluster, "pw").await, 3);
}

#[tokio::test]
async fn a_paste_of_several_lines_is_never_cut() {
    let cluster = start(SMALL).await;
    for paste in [
        "one\ntwo\n",
        "one\ntwo",
        "one\rtwo",
        "one\n\nthree",
        "-----BEGIN KEY-----\n",
    ] {
        let (code, screen) = at_a_terminal(
            cluster.folder(),
            "-i admin put alice/key",
            "Value for",
            paste,
        )
        .await;
        assert!(
            code == 2 && screen.contains("nothing was stored"),
            "{paste:?}: {screen}"
        );
    }
    assert_eq!(
        kind(get(&cluster, "alice", "key").await),
        ErrorKind::NotFound
    );
}

#[tokio::test]
async fn an_unchanged_value_gets_no_version_wherever_it_comes_from_and_a_changed_one_does() {
    let cluster = start(&format!("{SMALL}[writers]\nci = ['alice']\n")).await;
    let dir = cluster.folder();
    for (name, size) in [("empty", 0), ("small", 20), ("large", 900_000)] {
        let (mut value, secret) = (noise(1, size), format!("alice/{name}"));
        let piped = async |flag: &str, value: &[u8]| {
            run_with(dir, &["-i", "admin", "put", &secret, flag], value)
                .await
                .exits(0)
        };
        piped("--if-changed", &value).await.says("version 1");
        piped("--if-changed", &value).await.says("is unchanged");
        fs::write(dir.join("file"), &value).unwrap();
        run(dir, &format!("-i admin put {secret} file --if-changed"))
            .await
            .exits(0)
            .says("is unchanged");
        run(
            dir,
            &format!("-i admin put {secret} file --if-changed --cas 7"),
        )
        .await
        .exits(6);
        // Of the same size, so that only its bytes tell.
        let Some(last) = value.last_mut() else {
            continue;
        };
        *last ^= 1;
        assert_eq!(
            piped("--dry-run", &value).await.out,
            format!("change {secret}\n")
        );
        assert_eq!(version(&cluster, name).await, 1);
        piped("--if-changed", &value).await.says("version 2");
        assert!(get(&cluster, "alice", name).await.unwrap() == value);
    }
    cluster
        .admin()
        .unwrap()
        .delete("alice", "empty")
        .await
        .unwrap();
    run(dir, "-i admin put alice/empty --if-changed")
        .await
        .exits(0)
        .says("version 2");

    let (writer, mut options) = (
        admin::Client::open(dir.join("writers/ci")).unwrap(),
        WriteOptions::default(),
    );
    options.dry_run = true;
    assert_eq!(
        kind(
            writer
                .put_from(&["alice"], "small", Source::bytes("a guess"), None, options)
                .await
        ),
        ErrorKind::Denied
    );
    run(dir, "-i writers/ci import alice file --sync")
        .await
        .exits(5)
        .says("guess");
}

#[tokio::test]
async fn a_sync_of_any_size_is_one_commit_and_keeps_to_its_prefix() {
    let cluster = start(SMALL).await;
    let admin = cluster.admin().unwrap();
    let batch = |names: &[&str], size| {
        names.iter().fold(Batch::new(), |batch, name| {
            batch
                .put("alice", name, noise(name.len() as u64, size))
                .unwrap()
        })
    };
    admin
        .write(batch(
            &["app/file", "app/old", "app/same", "apple"],
            400_000,
        ))
        .await
        .unwrap();
    let mut watch = cluster.user("alice").unwrap().watch("").unwrap();
    watch.next().await.unwrap();
    let wanted = batch(&["app/file/inside", "app/same", "app/z"], 400_000);
    let written = admin
        .sync("alice", "app", wanted, Default::default())
        .await
        .unwrap();
    assert_eq!(
        [
            written.added.len(),
            written.unchanged.len(),
            written.removed.len()
        ],
        [2, 1, 2]
    );
    let seen = watch
        .next()
        .await
        .unwrap()
        .into_iter()
        .map(|secret| format!("{} {}", secret.name, secret.version));
    assert_eq!(
        Vec::from_iter(seen),
        ["app/file/inside 1", "app/same 1", "app/z 1", "apple 1"]
    );
    assert!(get(&cluster, "alice", "app/z").await.unwrap() == noise(5, 400_000));
    assert_eq!(
        kind(
            admin
                .sync("alice", "app", Batch::new(), Default::default())
                .await
        ),
        ErrorKind::BadInput
    );
}

#[tokio::test]
async fn a_sync_that_looks_like_a_slip_is_refused_and_a_dry_run_fails_as_the_write_would() {
    let cluster = start(SMALL).await;
    let dir = cluster.folder();
    for (file, text) in [("good", "A=1\nB=2\n"), ("page", "404: Not Found\n")] {
        fs::write(dir.join(file), text).unwrap();
    }
    run(dir, "-i admin import alice/app good").await.exits(0);
    for (line, code, words) in [
        ("import alice/app page --sync", 2, "the wrong file"),
        ("import alice/ good --sync", 2, "prefix after the slash"),
        ("put alice/new good --cas 5 --dry-run", 6, "does not exist"),
        (
            "import alice/app/A good --dry-run",
            2,
            "both a file and a folder",
        ),
    ] {
        run(dir, &format!("-i admin {line}"))
            .await
            .exits(code)
            .says(words);
    }
    let admin = cluster.admin().unwrap();
    let astray = Batch::import("alice", "apple", dir.join("good"), Default::default()).unwrap();
    assert_eq!(
        kind(admin.sync("alice", "app", astray, Default::default()).await),
        ErrorKind::BadInput
    );
    assert_eq!(
        cluster.user("alice").unwrap().list("").await.unwrap().len(),
        2
    );
    let (_, screen) = at_a_terminal(dir, "-i admin put alice/key", "Value for", "\n").await;
    assert!(screen.contains("warning: the value is empty"), "{screen}");
}
