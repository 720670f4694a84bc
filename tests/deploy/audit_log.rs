//! The audit logs of real processes, under an operator's tools and signals.

use crate::support::{Processes, dmuss, until};
use std::{fs, path::Path};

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
