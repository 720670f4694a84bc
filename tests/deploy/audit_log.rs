//! The audit logs of real processes, under an operator's tools and signals.

use crate::support::{Processes, dmuss, until};
use dmuss::{admin::provision, ports::Ports};
use rustix::process::{Pid, Signal, kill_process};
use std::{fs, path::Path, time::SystemTime};

/// The exit code of `audit-log verify`, and all that it printed.
fn verify(folder: &Path, flags: &[&str]) -> (i32, String) {
    let mut command = dmuss();
    let output = command
        .args(["audit-log", "verify"])
        .arg(folder)
        .args(flags)
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

#[tokio::test]
async fn a_running_daemon_signs_its_log_and_verify_finds_an_edit() {
    let mut cluster = Processes::on_sqlite().await;
    cluster.admin().put("alice", "evidence", "v").await.unwrap();
    let log = cluster.path("master/audit.jsonl");
    for daemon in ["master", "nodes/n1"] {
        until("every line is signed", async || {
            let is_logged = fs::read_to_string(&log).unwrap().contains("evidence");
            let (code, text) = verify(&cluster.path(daemon), &[]);
            assert_eq!(code, 0, "{text}");
            is_logged && text.contains("all are as the daemon signed them")
        })
        .await;
    }
    cluster.kill("master");
    let (master, genuine) = (cluster.path("master"), fs::read_to_string(&log).unwrap());
    let (_, text) = verify(&master, &[]);
    let (_, hash) = text.trim_end().rsplit_once(' ').unwrap();
    assert_eq!(verify(&master, &["--expect", hash]).0, 0);

    fs::write(&log, genuine.replace("evidence", "harmless")).unwrap();
    let (code, text) = verify(&master, &[]);
    assert!(code == 1 && text.contains("was edited"), "{text}");
    fs::write(&log, genuine.split_inclusive('\n').next().unwrap()).unwrap();
    assert_eq!(verify(&master, &["--expect", hash]).0, 1);

    assert_eq!(verify(&master, &["--expect", "abc"]).0, 2);
    assert_eq!(verify(&cluster.path("admin"), &[]).0, 2);
    fs::remove_file(&log).unwrap();
    assert_eq!(verify(&master, &[]).0, 3);
}

#[tokio::test]
async fn sighup_has_up_and_its_daemons_reload_and_go_on() {
    let (mut ports, scratch) = (Ports::default(), tempfile::tempdir().unwrap());
    let (dir, log) = (scratch.path().join("c"), scratch.path().join("log"));
    provision::init(&ports.localize(dmuss::PAPER_EXAMPLE).unwrap(), &dir).unwrap();
    let up = tokio::process::Command::from(dmuss())
        .arg("up")
        .arg(&dir)
        .stderr(fs::File::create(&log).unwrap())
        .kill_on_drop(true)
        .spawn();
    let (mut up, logged) = (up.unwrap(), || fs::read_to_string(&log).unwrap());
    until("all daemons listen", async || {
        logged().matches("listening").count() == 9
    })
    .await;

    let node = dir.join("nodes/n1");
    fs::rename(node.join("audit.jsonl"), node.join("audit.jsonl.1")).unwrap();
    provision::renew(
        &node,
        &dir,
        SystemTime::now() + provision::CERTIFICATE_LIFETIME,
    )
    .unwrap();
    let renewed = dmuss_proto::certificate::Certificate::read(&node.join("cert.pem")).unwrap();
    let pid = Pid::from_raw(up.id().unwrap() as i32).unwrap();
    kill_process(pid, Signal::HUP).unwrap();
    until("all daemons reload", async || {
        logged().matches("reloaded").count() == 9
    })
    .await;
    assert!(logged().contains(&hex::encode(&renewed.id().serial)));
    assert!(
        fs::read_to_string(node.join("audit.jsonl"))
            .unwrap()
            .contains("reopen")
    );
    let admin = dmuss::admin::Client::open(dir.join("admin")).unwrap();
    assert!(
        admin
            .wait_healthy(crate::support::PATIENCE)
            .await
            .unwrap()
            .healthy
    );

    kill_process(pid, Signal::TERM).unwrap();
    assert!(up.wait().await.unwrap().success());
    for daemon in [node, dir.join("master")] {
        let (code, text) = verify(&daemon, &[]);
        assert!(
            code == 0 && text.contains("had stopped") && !text.contains("warning"),
            "{text}"
        );
    }
}

#[test]
fn a_log_on_standard_output_can_be_saved_and_checked() {
    let (mut ports, scratch) = (Ports::default(), tempfile::tempdir().unwrap());
    let (dir, saved) = (scratch.path().join("c"), scratch.path().join("saved"));
    provision::init(&ports.localize(dmuss::PAPER_EXAMPLE).unwrap(), &dir).unwrap();
    for (role, folder) in [
        ("master", dir.join("master")),
        ("node", dir.join("nodes/n1")),
    ] {
        let run = || {
            let mut command = dmuss();
            command
                .arg(role)
                .arg(&folder)
                .args(["--until-stdin-ends", "--audit-log", "stdout"]);
            String::from_utf8(command.output().unwrap().stdout).unwrap()
        };
        let (text, flags) = (run() + &run(), ["--file", saved.to_str().unwrap()]);
        assert!(!folder.join("audit.jsonl").exists());
        fs::write(&saved, &text).unwrap();
        let (code, said) = verify(&folder, &flags);
        assert!(code == 0 && said.contains("checked 4 lines"), "{said}");
        assert!(said.contains("a new chain begins at line 3"), "{said}");
        fs::write(&saved, text.replacen("stop", "periodic", 1)).unwrap();
        assert_eq!(verify(&folder, &flags).0, 1);
    }
}
