//! The commands of docs/moving.md, as they are written there. OpenBao's command stands in for Vault's.

use crate::clients::{Killed, client, printed};
use crate::support::{Processes, built, until};
use dmuss::ports::Ports;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};
use std::{env, fs};

#[tokio::test]
#[ignore = "needs OpenBao: set DMUSS_TEST_CLIENTS"]
async fn the_guide_moves_secrets_from_an_env_file_and_from_vault() {
    let (cluster, mut ports, work) = (
        Processes::on_sqlite().await,
        Ports::default(),
        tempfile::tempdir().unwrap(),
    );
    let [vault, agent] = ["vault", "agent"].map(|name| ports.address(name).unwrap().to_string());
    symlink(cluster.path(""), work.path().join("cluster")).unwrap();
    symlink(client("bao").get_program(), work.path().join("vault")).unwrap();
    symlink(built(), work.path().join("dmuss")).unwrap();
    fs::write(
        work.path().join(".env"),
        "DB_PASSWORD=pear\nDB_URL=db://app:${DB_PASSWORD}@db\n",
    )
    .unwrap();
    let shell = |script: &str| {
        let mut shell = Command::new("bash");
        shell
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(&work)
            .env_clear()
            .env("HOME", work.path());
        shell.env(
            "PATH",
            format!("{}:{}", work.path().display(), env::var("PATH").unwrap()),
        );
        shell
            .env("VAULT_ADDR", format!("http://{vault}"))
            .env("VAULT_TOKEN", "root");
        shell
    };
    let server =
        format!("exec vault server -dev -dev-root-token-id=root -dev-listen-address={vault}");
    let _vault = Killed(
        shell(&server)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let stock = "vault kv put secret/shop API_KEY=plum; vault kv put secret/mail/smtp PASSWORD=fig";
    until("OpenBao takes secrets", async || {
        shell(stock).output().unwrap().status.success()
    })
    .await;

    let blocks = include_str!("../../docs/moving.md")
        .split("```sh\n")
        .skip(1);
    let script = String::from_iter(blocks.map(|block| block.split("```").next().unwrap()))
        .replace("127.0.0.1:8200", &agent);
    let output = printed(&mut shell(&format!(
        "trap 'kill $(jobs -p)' EXIT\n{script}"
    )));
    for line in [
        "add alice/prod/DB_URL",
        "db://app:pear@db",
        "bob/mail/smtp/PASSWORD",
        "plum",
    ] {
        assert!(
            output.lines().any(|printed| printed == line),
            "no {line:?} in:\n{output}"
        );
    }
}
