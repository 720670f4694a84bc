//! The command line.

use crate::support::*;
use dmuss::{PAPER_EXAMPLE, RESILIENT, ports::Ports};
use rustix::process::{Pid, Signal, kill_process};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::{fs, io::Write, path::Path};
use tokio::io::AsyncReadExt;

fn write(path: &Path, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

#[tokio::test]
async fn the_demo_stores_a_folder_and_cleans_up() {
    let (scratch, temporary) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    for i in 0..9 {
        write(
            &scratch.path().join(format!("files/sub {}/{i}", i % 2)),
            noise(i, 30_000 * i as usize),
        );
    }
    symlink("/nowhere", scratch.path().join("files/link")).unwrap();
    let output = command(scratch.path(), &["demo", "files"])
        .env("TMPDIR", temporary.path())
        .output()
        .await
        .unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        output.status.success(),
        "{text}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert_eq!(text.matches(": identical").count(), 8, "{text}");
    assert!(
        [
            "stored 9 files",
            "the bound",
            "was refused",
            "without n1",
            "gave the secrets of alice, and no one else's",
            "paris, n1 n2, gave nothing at all"
        ]
        .iter()
        .all(|words| text.contains(words)),
        "{text}"
    );
    assert_eq!(fs::read_dir(temporary.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn init_and_up_run_a_cluster_until_it_is_interrupted() {
    let (scratch, mut ports) = (tempfile::tempdir().unwrap(), Ports::default());
    let dir = scratch.path();
    write(&dir.join("t.toml"), ports.localize(RESILIENT).unwrap());
    run(dir, "init t.toml c").await.exits(0);
    let key = fs::read(dir.join("c/admin/key.pem")).unwrap();
    run(dir, "init t.toml c")
        .await
        .exits(2)
        .says("never overwrites");
    assert_eq!(fs::read(dir.join("c/admin/key.pem")).unwrap(), key);
    let keys: Vec<_> = files(&dir.join("c"))
        .into_iter()
        .filter(|path| fs::read_to_string(path).unwrap().contains("PRIVATE KEY"))
        .collect();
    let distinct: std::collections::HashSet<_> =
        keys.iter().map(|path| fs::read(path).unwrap()).collect();
    assert_eq!(
        (keys.len(), distinct.len()),
        (16, 16),
        "one each, the CA's, and the master's signing key"
    );
    assert!(
        keys.iter()
            .all(|path| mode(path) == 0o600 && mode(path.parent().unwrap()) == 0o700)
    );

    run(dir, "-i c/admin status")
        .await
        .exits(4)
        .says("no master");
    let mut up = command(dir, &["up", "c"])
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    run(dir, "-i c/admin status --wait 60").await.exits(0);
    run(dir, "up c")
        .await
        .exits(1)
        .says("in use by another dmuss daemon");
    run_with(dir, &["-i", "c/admin", "put", "bob/key"], b"v\n")
        .await
        .exits(0)
        .says("version 1");

    // `up` starts the node that `apply` issues.
    write(
        &dir.join("t.toml"),
        ports.localize(&RESILIENT.replace("n3", "n9")).unwrap(),
    );
    run(dir, "-i c/admin apply t.toml")
        .await
        .exits(0)
        .says("issued");
    assert_eq!(run(dir, "-i c/users/bob get key").await.exits(0).out, "v\n");

    kill_process(Pid::from_raw(up.id().unwrap() as i32).unwrap(), Signal::INT).unwrap();
    assert!(up.wait().await.unwrap().success());
    run(dir, "-i c/users/bob get key").await.exits(4);
}

#[tokio::test]
async fn init_refuses_a_set_inside_another_and_leaves_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    write(
        &scratch.path().join("t.toml"),
        PAPER_EXAMPLE.replace(r#"["n1", "n6", "n7", "n8"]"#, r#"["n1", "n3"]"#),
    );
    run(scratch.path(), "init t.toml c")
        .await
        .exits(2)
        .says("alice")
        .says("bob");
    assert!(!scratch.path().join("c").exists());
}

#[tokio::test]
async fn each_failure_has_its_exit_code() {
    let cluster = start(PAPER_EXAMPLE).await;
    let dir = cluster.folder();
    put(&cluster, "alice", "key", "v").await;
    let cases = [
        ("-i admin put alice/key --cas 1", 0, "version 2"),
        ("-i admin put alice/key --cas 1", 6, "is at version 2"),
        ("-i admin put alise/key", 2, "did you mean alice?"),
        ("-i admin put alice", 2, "USER/NAME"),
        ("-i admin put alice/../key", 2, ".."),
        ("-i admin put alice/key missing.txt", 2, "missing.txt"),
        ("-i admin rm alice/other", 3, "does not exist"),
        ("-i users/alice get other", 3, "dmuss ls"),
        ("-i users/alice get key --version 7", 3, "versions 1 to 2"),
        ("-i users/alice history other", 3, "no secret"),
        ("-i users/alice put alice/key", 5, "admin"),
        ("-i admin get key", 5, "user"),
        ("get key", 2, "DMUSS_IDENTITY"),
        ("-i nowhere ls", 2, "not an identity folder"),
        ("frobnicate", 2, "Usage"),
        ("completions bash", 0, "undelete"),
        ("put --help", 0, "Examples:"),
    ];
    for (line, code, words) in cases {
        run(dir, line).await.exits(code).says(words);
    }
    let typed_value = run(dir, "-i admin put alice/key CANARY123")
        .await
        .exits(2)
        .says("never an argument");
    assert!(!typed_value.err.contains("CANARY"));

    let config = dir.join("users/alice/config.toml");
    write(
        &config,
        fs::read_to_string(&config)
            .unwrap()
            .replace("format = 1", "format = 2\nnovel = true"),
    );
    run(dir, "-i users/alice ls")
        .await
        .exits(1)
        .says("format version 2");
}

#[tokio::test]
async fn a_tree_goes_in_and_comes_out() {
    let cluster = start(PAPER_EXAMPLE).await;
    let dir = cluster.folder();
    let tree = [
        ("alice/-dash", noise(1, 10)),
        ("alice/a b/ключ", noise(2, 1_500_000)),
        ("alice/empty", vec![]),
        ("bob/x", noise(3, 99)),
    ];
    tree.iter()
        .for_each(|(name, bytes)| write(&dir.join("in").join(name), bytes));
    write(&dir.join("in/erin/x"), "x");
    run(dir, "-i admin put --tree in")
        .await
        .exits(2)
        .says("no user erin");
    assert_eq!(
        run(dir, "-i users/alice ls").await.exits(0).out,
        "",
        "no part of a batch is stored"
    );
    fs::remove_dir_all(dir.join("in/erin")).unwrap();
    run(dir, "-i admin put --tree in")
        .await
        .exits(0)
        .says("stored 4 secrets");

    let listed = run(dir, "-i users/alice ls").await.out;
    assert_eq!(listed, "-dash\na b/ключ\nempty\n");
    run(dir, "-i users/alice get --tree out").await.exits(0);
    for (name, (_, bytes)) in listed.lines().zip(&tree) {
        assert!(
            run_with(dir, &["-i", "users/alice", "get", "--", name], b"")
                .await
                .exits(0)
                .bytes
                == *bytes
        );
        assert!(fs::read(dir.join("out").join(name)).unwrap() == *bytes);
        assert_eq!(mode(&dir.join("out").join(name)), 0o600);
    }
    run(dir, "-i users/bob get x -o fetched").await.exits(0);
    assert_eq!(
        (
            fs::read(dir.join("fetched")).unwrap(),
            mode(&dir.join("fetched"))
        ),
        (noise(3, 99), 0o600)
    );
    let json: serde_json::Value =
        serde_json::from_str(&run(dir, "-i users/bob ls --json").await.out).unwrap();
    assert_eq!(
        (&json[0]["name"], &json[0]["size"], &json[0]["version"]),
        (&"x".into(), &99.into(), &1.into())
    );

    fs::create_dir_all(dir.join("trap")).unwrap();
    fs::create_dir_all(dir.join("outside")).unwrap();
    symlink(dir.join("outside"), dir.join("trap/a b")).unwrap();
    run(dir, "-i users/alice get --tree trap")
        .await
        .exits(2)
        .says("link");
    assert_eq!(files(&dir.join("outside")).len(), 0);
}

#[tokio::test]
async fn get_into_a_closed_pipe_ends_quietly() {
    let cluster = start(PAPER_EXAMPLE).await;
    run_with(
        cluster.folder(),
        &["-i", "admin", "put", "alice/big"],
        &noise(1, 3 << 20),
    )
    .await
    .exits(0);
    let mut child = command(cluster.folder(), &["-i", "users/alice", "get", "big"])
        .spawn()
        .unwrap();
    assert_eq!(
        child.stdout.take().unwrap().read_u8().await.unwrap(),
        noise(1, 1)[0]
    );
    let output = child.wait_with_output().await.unwrap();
    assert_eq!(
        (
            output.status.code(),
            &*String::from_utf8_lossy(&output.stderr)
        ),
        (Some(0), "")
    );
}

/// A terminal's two ends: the user's, and the program's.
pub fn terminal() -> (fs::File, fs::File) {
    use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
    use std::os::unix::{ffi::OsStrExt, fs::OpenOptionsExt};
    let user = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&user).and_then(|()| unlockpt(&user)).unwrap();
    let name = ptsname(&user, Vec::new()).unwrap();
    let no_control = rustix::fs::OFlags::NOCTTY.bits() as i32;
    let program = fs::File::options()
        .read(true)
        .write(true)
        .custom_flags(no_control)
        .open(std::ffi::OsStr::from_bytes(name.to_bytes()));
    rustix::io::ioctl_fionbio(&user, true).unwrap();
    (user.into(), program.unwrap())
}

/// Adds what the terminal has shown since the last call.
pub fn look(mut user: &fs::File, screen: &mut Vec<u8>) -> String {
    std::io::Read::read_to_end(&mut user, screen).ok();
    String::from_utf8_lossy(screen).into_owned()
}

#[tokio::test]
async fn at_a_terminal_put_prompts_without_echo_and_shows_progress() {
    let cluster = start(PAPER_EXAMPLE).await;
    let ((user, program), mut screen) = (terminal(), Vec::new());
    let put = || {
        let mut command = command(cluster.folder(), &["-i", "admin", "put", "alice/key"]);
        command
            .stderr(program.try_clone().unwrap())
            .env("TERM", "xterm");
        command
    };
    let mut child = put().stdin(program.try_clone().unwrap()).spawn().unwrap();
    eventually("it prompts", async || {
        look(&user, &mut screen).contains("Value for alice/key")
    })
    .await;
    (&user).write_all(b" hunter 2\n").unwrap();
    assert!(child.wait().await.unwrap().success());
    assert!(!look(&user, &mut screen).contains("hunter"));
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b" hunter 2");
    (&user).write_all(b"echoed\n").unwrap();
    eventually("echo is back on", async || {
        look(&user, &mut screen).contains("echoed")
    })
    .await;

    let mut child = put().spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    eventually("a bar appears", async || {
        tokio::io::AsyncWriteExt::write_all(&mut stdin, &[0; 100_000])
            .await
            .unwrap();
        look(&user, &mut screen).contains("uploading")
    })
    .await;
    drop(stdin);
    assert!(child.wait().await.unwrap().success());
}
