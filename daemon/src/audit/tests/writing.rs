//! What reaches the log, and what stays in it.

use super::support::*;
use crate::audit::Event;
use dmuss_input::limits::{AUDIT_BURST_LINES, AUDIT_OLD_FILES, MAX_AUDITED_NAMES};
use std::{fs, io::Write, time::SystemTime};

const FILE_BYTES: u64 = 4096;

#[test]
fn no_flood_of_changes_displaces_another_callers_lines() {
    let home = Home::new();
    let others = ["admin/admin", "user/alice", "writer/ci.1"];
    for round in 0..3 {
        let log = home.start_with(FILE_BYTES);
        others
            .iter()
            .for_each(|who| change(&log, who, &format!("evidence {round}")));
        (0..150).for_each(|i| change(&log, "writer/ci", &format!("{round} {i:0400}")));
    }
    let calls = home.calls();
    let count = |who| calls.iter().filter(|line| line["who"] == who).count();
    assert_eq!(others.map(count), [3; 3]);
    // The flood displaced its own lines, and took bounded room.
    assert!(
        (8 * 6..12 * 8).contains(&count("writer/ci")),
        "{}",
        count("writer/ci")
    );
    let names = home.file_names();
    assert!(
        names.len() <= 2 * (1 + AUDIT_OLD_FILES as usize) + 1 + 2 * others.len(),
        "{names:?}"
    );
    assert!(home.lines("audit.of.admin.admin.jsonl")[1].contains("evidence 0"));
    home.assert_whole();
}

#[test]
fn a_flood_of_reads_is_cut_short_without_silencing_others_or_changes() {
    let home = Home::new();
    let (log, flood) = (home.start(), 20 * AUDIT_BURST_LINES as usize);
    let read = |who| {
        log.record(&Event {
            changed: false,
            ..event(&caller(who), &[])
        })
    };
    (0..flood).for_each(|_| read("user/alice"));
    read("user/bob");
    change(&log, "user/alice", "x");

    let lines = home.calls();
    assert!(lines.len() < flood / 2);
    assert_eq!(lines[lines.len() - 2]["who"], "user/bob");
    let skipped: u64 = lines
        .iter()
        .filter_map(|line| line["skipped"].as_u64())
        .sum();
    assert_eq!(lines.len() + skipped as usize, flood + 2);
}

#[test]
fn a_change_is_recorded_with_all_its_names_and_long_refusals_are_not() {
    let home = Home::new();
    let (log, who) = (home.start(), &caller("writer/ci"));
    let names: Vec<_> = (0..2 * MAX_AUDITED_NAMES + 1)
        .map(|i| format!("{i:01000}"))
        .collect();
    for _ in 0..20 {
        log.record(&Event {
            changed: false,
            outcome: "denied",
            ..event(who, &names)
        });
    }
    log.record(&event(who, &names));
    drop(log);

    let (refusals, changes): (Vec<_>, Vec<_>) = home
        .calls()
        .into_iter()
        .partition(|line| line["outcome"] == "denied");
    assert_eq!(refusals.len(), 1);
    assert_eq!(refusals[0]["targets"][MAX_AUDITED_NAMES], "and 1001 more");
    let recorded = changes
        .iter()
        .flat_map(|line| line["targets"].as_array().unwrap());
    assert!(recorded.eq(&names));
    let parts = changes
        .iter()
        .map(|line| format!("{}/{}", line["part"], line["parts"]));
    assert!(parts.eq(["1/3", "2/3", "3/3"]));
    home.assert_whole();
}

#[test]
fn a_log_that_is_moved_or_truncated_is_reopened_and_its_chain_goes_on() {
    let home = Home::new();
    let (log, current) = (home.start(), home.path("audit.jsonl"));
    change(&log, "admin/admin", "first");
    fs::rename(&current, home.path("audit.jsonl.1")).unwrap();
    change(&log, "admin/admin", "second");
    fs::copy(&current, home.path("audit.jsonl-20260302")).unwrap();
    fs::write(&current, "").unwrap();
    change(&log, "admin/admin", "third");
    drop(log);
    fs::rename(&current, home.path("audit.jsonl.2")).unwrap();
    change(&home.start(), "admin/admin", "fourth");

    for (name, target) in [
        ("audit.jsonl.1", "first"),
        ("audit.jsonl-20260302", "second"),
        ("audit.jsonl.2", "third"),
        ("audit.jsonl", "fourth"),
    ] {
        assert!(home.lines(name)[1].contains(target), "{name}");
    }
    assert_eq!(home.assert_whole().warnings, [""; 0]);
}

#[test]
fn a_log_of_the_first_release_is_accepted_and_continued() {
    let home = Home::new();
    let old = [OLD_LINE.to_owned(), OLD_LINE.to_owned()];
    home.write("audit.1.jsonl", &old);
    home.write("audit.jsonl", &old);
    let report = home.verify();
    assert_eq!((report.faults.len(), report.unsigned_lines), (0, 4));

    change(&home.start(), "admin/admin", "new");
    // The daemon is put back to that release for a while, and then crashes in mid-line.
    let mut file = fs::File::options()
        .append(true)
        .open(home.path("audit.jsonl"))
        .unwrap();
    write!(file, "{OLD_LINE}\n{}", &OLD_LINE[..30]).unwrap();
    assert_eq!(home.verify().faults, [""; 0]);
    change(&home.start(), "admin/admin", "newer");
    let (report, mut lines) = (home.verify(), home.lines("audit.jsonl"));
    assert_eq!((report.faults.len(), report.unsigned_lines), (0, 6));
    assert_eq!(lines[..2], old);

    // Once taken up, an old line cannot be changed either.
    let genuine = lines.clone();
    lines[0] = OLD_LINE.replace("alice", "bob");
    home.write("audit.jsonl", &lines);
    assert_eq!(home.verify().faults.len(), 1);

    home.write("audit.jsonl", &genuine);
    let log = home.start_with(FILE_BYTES);
    (0..100).for_each(|i| change(&log, "writer/ci", &format!("{i:0400}")));
    drop(log);
    let kept = home
        .calls()
        .into_iter()
        .filter(|line| line["who"] == "admin/admin");
    let marks: Vec<_> = kept.map(|line| line["unsigned"] == true).collect();
    assert_eq!(marks, [true, true, true, true, false, true, false]);
    assert_eq!(home.verify().unsigned_lines, 5);
}

#[test]
fn checkpoints_follow_a_renewed_certificate_and_outlive_an_expired_one() {
    let home = Home::new();
    let log = home.start();
    for end in [
        SystemTime::now() + dmuss_input::limits::CERTIFICATE_LIFETIME,
        SystemTime::now() - dmuss_input::limits::CLOCK_SKEW / 2,
    ] {
        dmuss_admin_client::provision::renew(&home.folder, home.cluster.path(), end).unwrap();
        change(&log, "admin/admin", "x");
        log.sign();
    }
    home.assert_whole();
}

#[test]
fn a_file_that_cannot_be_put_away_is_not_overwritten() {
    let home = Home::new();
    fs::create_dir(home.path("audit.of.admin.admin.jsonl")).unwrap();
    let log = home.start_with(FILE_BYTES);
    change(&log, "admin/admin", "evidence");
    (0..100).for_each(|i| change(&log, "writer/ci", &format!("{i:0400}")));
    drop(log);
    fs::remove_dir(home.path("audit.of.admin.admin.jsonl")).unwrap();
    assert_eq!(home.calls().len(), 101);

    drop(home.start_with(FILE_BYTES));
    assert!(home.lines("audit.of.admin.admin.jsonl")[1].contains("evidence"));
    home.assert_whole();
}
