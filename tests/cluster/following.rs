//! The commands that watch: `exec --watch`, `render` and `get --tree --watch`.

use crate::process::Process;
use crate::support::*;
use dmuss::{Cluster, admin::Batch};
use rustix::process::{Pid, Signal, kill_process};
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

fn watched_shell(cluster: &Cluster, flags: &str, script: &str) -> Process {
    let line = format!("-i users/alice exec app --watch {flags} -- sh -c");
    Process::start(
        cluster.folder(),
        &Vec::from_iter(line.split(' ').chain([script])),
    )
}

const IDLE: &str = "for i in $(seq 600); do sleep 0.2 & wait; done";

#[tokio::test]
async fn a_command_is_restarted_once_for_a_burst_and_runs_on_through_trouble() {
    let mut cluster = start(SMALL).await;
    let admin = cluster.admin().unwrap();
    put(&cluster, "alice", "app/A", "1").await;
    let script = format!(
        "trap 'echo stops $A; exit 7' TERM; trap 'echo got USR1' USR1; echo runs $A; {IDLE}"
    );
    let mut exec = watched_shell(&cluster, "--settle 3s", &script);
    exec.says("runs 1").await;
    for (name, value) in [("app/A", "2"), ("other", "v"), ("app/A", "3")] {
        admin.put("alice", name, value).await.unwrap();
    }
    exec.says("runs 3").await;

    admin.put("alice", "app/B", [0]).await.unwrap();
    exec.says("keeping the last values").await;
    // The variables are then as they were.
    admin.delete("alice", "app/B").await.unwrap();
    for node in ["n1", "n2"] {
        cluster.stop_node(node).await;
    }
    exec.says("too few good nodes").await;
    exec.signal(Signal::USR1);
    exec.says("got USR1").await;
    exec.signal(Signal::TERM);
    exec.exits(7).await;
    let said = exec.said();
    let story = said
        .lines()
        .filter(|line| line.starts_with("runs") || line.starts_with("stops"));
    assert_eq!(
        Vec::from_iter(story),
        ["runs 1", "stops 1", "runs 3", "stops 3"]
    );
}

#[tokio::test]
async fn a_command_may_be_signalled_instead_and_is_killed_if_it_will_not_stop() {
    let cluster = start(SMALL).await;
    put(&cluster, "alice", "app/A", "1").await;
    let mut signalled = watched_shell(
        &cluster,
        "--settle 0 --signal sigusr1",
        &format!("trap 'echo reloads; exit 42' USR1; echo runs $A; {IDLE}"),
    );
    // The command ends when told, but what it has started does not, and holds a lock.
    let holder = format!("(trap '' TERM; flock -n 9 && echo runs $A; {IDLE}) 9>lock & wait");
    let mut stubborn = watched_shell(&cluster, "--settle 0 --grace 300ms", &holder);
    for exec in [&signalled, &stubborn] {
        exec.says("runs 1").await;
    }
    put(&cluster, "alice", "app/A", "2").await;
    signalled.exits(42).await;
    stubborn.says("runs 2").await;
    assert!(stubborn.said().contains("is killed"));
    stubborn.signal(Signal::TERM);
    stubborn.exits(128 + 15).await;
    eventually("nothing is left of it", async || {
        fs::File::open(cluster.folder().join("lock"))
            .unwrap()
            .try_lock()
            .is_ok()
    })
    .await;

    run(
        cluster.folder(),
        "-i users/alice exec app --watch -- no-such-command",
    )
    .await
    .exits(127);
    run(cluster.folder(), "-i users/alice exec typo --watch -- true")
        .await
        .exits(3);
}

#[tokio::test]
async fn a_command_outlives_an_ignored_hangup_and_at_a_terminal_leaves_no_orphan() {
    let cluster = start(SMALL).await;
    put(&cluster, "alice", "app/A", "1").await;
    let ((_user, terminal), said) = (crate::commands::terminal(), cluster.folder().join("said"));
    let script = format!("(flock -n 9 && echo runs $A >>said; {IDLE}) 9>lock & wait");
    let mut exec = tokio::process::Command::new("sh");
    exec.args([
        "-c",
        "trap '' HUP; exec \"$@\"",
        "sh",
        env!("CARGO_BIN_EXE_dmuss"),
    ]);
    exec.args("-i users/alice exec app --watch --settle 0 -- sh -c".split(' '))
        .arg(script);
    let mut exec = exec
        .current_dir(cluster.folder())
        .stdin(terminal)
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let id = Pid::from_raw(exec.id().unwrap() as i32).unwrap();
    let says = async |words| {
        eventually(words, async || {
            fs::read_to_string(&said).is_ok_and(|said| said == words)
        })
        .await
    };
    says("runs 1\n").await;
    kill_process(id, Signal::HUP).unwrap();
    put(&cluster, "alice", "app/A", "2").await;
    says("runs 1\nruns 2\n").await;
    kill_process(id, Signal::TERM).unwrap();
    assert_eq!(exec.wait().await.unwrap().code(), Some(128 + 15));
}

#[tokio::test]
async fn a_rendered_file_is_whole_private_and_replaced_only_when_it_changes() {
    let cluster = start(SMALL).await;
    let (dir, admin) = (cluster.folder(), cluster.admin().unwrap());
    let store = async |value: u32| {
        let batch = Batch::new()
            .put("alice", "db/user", value.to_string())
            .unwrap();
        admin
            .write(batch.put("alice", "db/pw", value.to_string()).unwrap())
            .await
            .unwrap();
    };
    fs::write(
        dir.join("t.j2"),
        "{{ secret('db/user') }}:{{ secrets('db').pw }}\n",
    )
    .unwrap();
    fs::write(dir.join("out"), "old").unwrap();
    let out = || fs::read_to_string(dir.join("out")).unwrap();
    run(dir, "-i users/alice render t.j2 -o out")
        .await
        .exits(3)
        .says("t.j2, line 1: there is no secret db/user");
    run(dir, "-i users/alice render t.j2 -o ./t.j2")
        .await
        .exits(2)
        .says("names the template");
    assert_eq!(out(), "old");
    store(0).await;
    run(dir, "-i users/alice render t.j2 -o out -- false")
        .await
        .exits(1)
        .says("the output is written, but false failed");
    let written = dir.join("out").metadata().unwrap();
    assert_eq!((out(), written.mode() & 0o777), ("0:0\n".into(), 0o600));
    fs::set_permissions(dir.join("out"), fs::Permissions::from_mode(0o644)).unwrap();
    run(dir, "-i users/alice render t.j2 -o out -- false")
        .await
        .exits(0);
    let kept = dir.join("out").metadata().unwrap();
    assert_eq!((kept.ino(), kept.mode()), (written.ino(), written.mode()));

    let mut render = Process::of(dir, "-i users/alice render t.j2 -o out --watch -- cat out");
    for value in 1..=10 {
        store(value).await;
    }
    render.says("10:10").await;
    put(&cluster, "alice", "other", "v").await;
    admin.delete("alice", "db/user").await.unwrap();
    render.says("keeping the last values").await;
    assert_eq!(out(), "10:10\n");
    store(11).await;
    render.says("11:11").await;
    render.signal(Signal::TERM);
    render.exits(0).await;
    let said = render.said();
    let seen = Vec::from_iter(said.lines().filter_map(|line| {
        let (user, password) = line.split_once(':')?;
        Some((user.parse::<u32>().ok()?, password.parse::<u32>().ok()?))
    }));
    assert!(
        seen.iter().all(|pair| pair.0 == pair.1) && seen.is_sorted_by(|a, b| a < b),
        "{seen:?}"
    );
}

#[tokio::test]
async fn a_watched_folder_is_kept_current_and_loses_only_what_was_written_into_it() {
    let cluster = start(SMALL).await;
    let (admin, out) = (cluster.admin().unwrap(), cluster.folder().join("out"));
    let batch = ["a/b/c", "edited", "kept", "own/key"].iter();
    admin
        .write(batch.fold(Batch::new(), |batch, name| {
            batch.put("alice", name, "1").unwrap()
        }))
        .await
        .unwrap();
    fs::create_dir_all(out.join("own")).unwrap();
    fs::write(out.join("mine"), "x").unwrap();
    let holds = async |expected: &str| {
        let describe = |path: &std::path::PathBuf| {
            format!(
                "{}={}",
                path.strip_prefix(&out).unwrap().display(),
                fs::read_to_string(path).unwrap_or_default()
            )
        };
        eventually(expected, async || {
            Vec::from_iter(files(&out).iter().map(describe)).join(" ") == expected
        })
        .await
    };
    let mut watcher = Process::of(cluster.folder(), "-i users/alice get --tree out --watch");
    holds("a/b/c=1 edited=1 kept=1 mine=x own/key=1").await;
    // After this it is at rest, and would not write the file again that is edited below.
    put(&cluster, "alice", "later", "1").await;
    holds("a/b/c=1 edited=1 kept=1 later=1 mine=x own/key=1").await;
    let untouched = || out.join("kept").metadata().unwrap().ino();
    let before = untouched();

    fs::write(out.join("edited"), "by hand").unwrap();
    let batch = ["a/b/c", "edited", "own/key"]
        .iter()
        .fold(Batch::new(), |batch, name| {
            batch.delete("alice", name).unwrap()
        });
    admin
        .write(batch.put("alice", "a", "2").unwrap())
        .await
        .unwrap();
    holds("a=2 edited=by hand kept=1 later=1 mine=x").await;
    assert!(out.join("own").is_dir() && untouched() == before);
    // A file of the user's is in the way of the first of these.
    let batch = Batch::new().put("alice", "mine/x", "1").unwrap();
    admin
        .write(batch.put("alice", "later", "2").unwrap())
        .await
        .unwrap();
    holds("a=2 edited=by hand kept=1 later=2 mine=x").await;
    admin.delete("alice", "mine/x").await.unwrap();
    watcher.signal(Signal::INT);
    watcher.exits(0).await;

    fs::rename(out.join("kept"), out.join("kept.old")).unwrap();
    admin.delete("alice", "later").await.unwrap();
    put(&cluster, "alice", "kept", "2").await;
    let _watcher = Process::of(cluster.folder(), "-i users/alice get --tree out --watch");
    let has_marks = rustix::fs::setxattr(
        out.join("mine"),
        "user.test",
        b"",
        rustix::fs::XattrFlags::empty(),
    )
    .is_ok();
    holds(&format!(
        "a=2 edited=by hand kept=2 kept.old=1 {}mine=x",
        if has_marks { "" } else { "later=2 " }
    ))
    .await;
}
