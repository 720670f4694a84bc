//! `import`, `export` and `exec`.

use crate::support::*;
use dmuss::PAPER_EXAMPLE;
use std::os::unix::process::ExitStatusExt;

const DOTENV: &str = "\u{feff}# comment\r\nexport A=1\r\nPW=pa$sword\r\nB=a=b#c\r\nKEY=\"x\ny\"\nQUOTE=\"it's `id`\"\nEMPTY=";

#[tokio::test]
async fn an_environment_survives_export_and_import_in_both_formats() {
    let cluster = start(PAPER_EXAMPLE).await;
    let dir = cluster.folder();
    run_with(
        dir,
        &["-i", "admin", "import", "alice/prod/", "-"],
        DOTENV.as_bytes(),
    )
    .await
    .exits(0)
    .says("6 secrets");
    assert_eq!(
        get(&cluster, "alice", "prod/PW").await.unwrap(),
        b"pa$sword"
    );
    let original = run(dir, "-i users/alice export prod --format json")
        .await
        .exits(0)
        .out;
    for format in ["env", "json"] {
        let exported = run(
            dir,
            &format!("-i users/alice export prod --format {format}"),
        )
        .await
        .exits(0)
        .bytes;
        run_with(
            dir,
            &["-i", "admin", "import", &format!("bob/{format}"), "-"],
            &exported,
        )
        .await
        .exits(0);
        assert_eq!(
            run(dir, &format!("-i users/bob export {format} --format json"))
                .await
                .out,
            original
        );
    }

    let broken = run_with(
        dir,
        &["-i", "admin", "import", "carol", "-"],
        b"A=1\nPW=\"CANARY123\n",
    )
    .await
    .exits(2)
    .says("2");
    assert!(!broken.err.contains("CANARY"));
    assert_eq!(run(dir, "-i users/carol ls").await.out, "");
}

#[tokio::test]
async fn exec_becomes_its_command() {
    let cluster = start(PAPER_EXAMPLE).await;
    let dir = cluster.folder();
    put(&cluster, "alice", "prod/db/password", "it's $HOME\n").await;
    let shell = |script| {
        [
            "-i",
            "users/alice",
            "exec",
            "prod",
            "--",
            "sh",
            "-c",
            script,
        ]
    };
    assert_eq!(
        run_with(dir, &shell("printf %s \"$DB_PASSWORD\"; exit 42"), b"")
            .await
            .exits(42)
            .out,
        "it's $HOME\n"
    );
    let child = command(dir, &shell("echo $$; kill -TERM $$"))
        .spawn()
        .unwrap();
    let (id, output) = (child.id().unwrap(), child.wait_with_output().await.unwrap());
    assert_eq!(
        (output.stdout, output.status.signal()),
        (format!("{id}\n").into_bytes(), Some(15))
    );

    run(dir, "-i users/alice exec prod -- no-such-command")
        .await
        .exits(127);
    run(dir, "-i users/alice exec prud -- true").await.exits(3);
    put(&cluster, "alice", "prod/DB_PASSWORD", "twin").await;
    run(dir, "-i users/alice exec prod -- true")
        .await
        .exits(2)
        .says("prod/db/password")
        .says("prod/DB_PASSWORD");
    put(&cluster, "alice", "binary/key", [0, 1]).await;
    run(dir, "-i users/alice exec binary -- true")
        .await
        .exits(2)
        .says("NUL");
}

#[tokio::test]
async fn exec_warns_of_variables_that_run_code_and_only_keeps_them_out() {
    let cluster = start(PAPER_EXAMPLE).await;
    let dir = cluster.folder();
    let path = std::env::var("PATH").unwrap() + ":/planted";
    let batch = [
        ("A", "1"),
        ("BASH_ENV", "/planted"),
        ("DB_PATH", "2"),
        ("PATH", &path),
        ("ld/preload", ""),
    ];
    let add = |batch: dmuss::admin::Batch, (name, value)| {
        batch.put("alice", &format!("prod/{name}"), value).unwrap()
    };
    let batch = batch.into_iter().fold(dmuss::admin::Batch::new(), add);
    cluster.admin().unwrap().write(batch).await.unwrap();
    let ran = run(dir, "-i users/alice exec prod -- env").await.exits(0);
    let warned = ran.err.lines().filter_map(|line| {
        line.strip_prefix("warning: a secret sets ")?
            .split(',')
            .next()
    });
    assert_eq!(
        warned.collect::<Vec<_>>(),
        ["BASH_ENV", "PATH", "LD_PRELOAD"]
    );
    assert!(ran.out.contains("BASH_ENV=/planted"));

    // Without --only, each of these would stop the command from starting.
    put(&cluster, "alice", "prod/binary", noise(1, 300_000)).await;
    put(&cluster, "alice", "prod/LD_PRELOAD", "/planted").await;
    put(&cluster, "alice", "prod/caf\u{e9}", "v").await;
    let only = async |names: &str| {
        run(
            dir,
            &format!("-i users/alice exec prod --only {names} -- env"),
        )
        .await
    };
    let ran = only("A,DB_PATH")
        .await
        .exits(0)
        .says("A=1\n")
        .says("DB_PATH=2\n");
    assert!(!ran.out.contains("planted") && ran.err.is_empty());
    assert_eq!(only("PATH").await.exits(0).says(":/planted").err, "");
    only("A,B,C").await.exits(3).says("no secret gives B, C;");
    only("A,").await.exits(2).says("not the name of a variable");
}
