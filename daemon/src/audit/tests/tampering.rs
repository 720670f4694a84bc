//! What `verify` finds, and what it says of that which it cannot.

use super::support::*;
use crate::audit::line::{Chained, Draft, Position};
use crate::audit::verify::{Options, verify};
use dmuss_proto::ErrorKind;
use std::fs;

const LOG: &str = "audit.jsonl";

/// Two runs of a daemon, with a checkpoint in the middle of each.
fn written() -> (Home, Vec<String>) {
    let home = Home::new();
    for run in 0..2 {
        let log = home.start();
        change(&log, "admin/admin", &format!("put alice/a{run}"));
        change(&log, "writer/ci", "put alice/\",\"hash\":\"");
        log.sign();
        change(&log, "admin/admin", "rm alice/b");
    }
    assert_eq!(home.assert_whole().lines, 12);
    let lines = home.lines(LOG);
    (home, lines)
}

fn faults(home: &Home, lines: &[String]) -> String {
    home.write(LOG, lines);
    home.verify().faults.concat()
}

/// Gives the lines numbers and hashes that fit, as anyone can. Their signatures stay as they were.
fn rechained(lines: &[String]) -> Vec<String> {
    let mut position = Position::default();
    let relink = |text: &String| {
        let line = Chained::parse(text.as_bytes()).unwrap();
        let draft = Draft::new(line.fields, position);
        position = draft.position;
        draft.text(line.signature.as_deref()).trim_end().to_owned()
    };
    lines.iter().map(relink).collect()
}

#[test]
fn an_edit_anywhere_in_any_line_is_found() {
    let (home, genuine) = written();
    for (index, line) in genuine.iter().enumerate() {
        for at in (index..line.len()).step_by(7).chain([0, line.len() - 1]) {
            let (mut lines, mut bytes) = (genuine.clone(), line.clone().into_bytes());
            bytes[at] = if bytes[at] == b'0' { b'2' } else { b'0' };
            lines[index] = String::from_utf8(bytes).unwrap();
            home.write(LOG, &lines);
            match verify(&home.folder, &Options::default()) {
                Ok(report) => assert_eq!(report.faults.len(), 1, "{}", lines[index]),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Format),
            }
        }
    }
    let mut lines = genuine;
    lines[4] = lines[4].replace("alice", "bob");
    assert!(faults(&home, &lines).ends_with("audit.jsonl: line 5 was edited"));
}

#[test]
fn a_removed_reordered_repeated_or_inserted_line_is_found() {
    let (home, genuine) = written();
    for index in 0..genuine.len() - 1 {
        let mut variants = [(); 4].map(|()| genuine.clone());
        variants[0].remove(index);
        variants[1].swap(index, index + 1);
        variants[2].insert(index + 2, genuine[index].clone());
        variants[3].insert(index, OLD_LINE.into());
        for lines in variants.into_iter().chain([genuine[index + 1..].to_vec()]) {
            assert_ne!(faults(&home, &lines), "", "{index}: {lines:#?}");
        }
    }
}

#[test]
fn new_hashes_do_not_hide_a_change_from_the_signatures() {
    let (home, genuine) = written();
    assert_eq!(rechained(&genuine), genuine);
    let (mut edited, mut shortened) = (genuine.clone(), genuine);
    edited[1] = edited[1].replace("alice", "bob");
    assert!(faults(&home, &rechained(&edited)).contains("line 4 lacks the daemon's signature"));
    shortened.remove(1);
    assert!(faults(&home, &rechained(&shortened)).contains("line 3 lacks the daemon's signature"));
}

#[test]
fn a_log_signed_by_another_daemon_or_under_another_ca_is_refused() {
    let ((home, genuine), stranger) = (written(), Home::new());
    assert!(faults(&stranger, &genuine).contains("no trusted CA"));
    let options = Options {
        authorities: vec![stranger.path("ca.pem"), home.path("ca.pem")],
        ..Options::default()
    };
    assert_eq!(verify(&stranger.folder, &options).unwrap().faults, [""; 0]);

    let node = home.cluster.path().join("nodes/a");
    fs::copy(home.path(LOG), node.join(LOG)).unwrap();
    assert_eq!(verify(&node, &Options::default()).unwrap().faults.len(), 1);
}

#[test]
fn a_cut_off_end_is_found_only_against_a_noted_hash() {
    let (home, genuine) = written();
    let last = home.verify().last.unwrap();
    let options = Options {
        expected: Some(last.hash),
        ..Options::default()
    };
    assert!(last.stopped && verify(&home.folder, &options).unwrap().faults.is_empty());
    assert_eq!(faults(&home, &genuine[..6]), "");
    drop(home.start());
    assert!(verify(&home.folder, &options).unwrap().faults[0].contains("expected hash"));
}

#[test]
fn a_restart_does_not_vouch_for_lines_that_were_added_while_the_daemon_was_down() {
    let (home, genuine) = written();
    let forged = genuine[1].replace("alice", "bob");
    let after_stop = rechained(&[&genuine[..], std::slice::from_ref(&forged)].concat());
    assert!(faults(&home, &after_stop).contains("line 13 does not follow"));

    // Without the last checkpoint, it looks as if the daemon had crashed.
    home.write(LOG, &rechained(&[&genuine[..11], &[forged]].concat()));
    drop(home.start());
    let report = home.verify();
    assert_eq!(report.unsigned_lines, 2);
    assert!(report.warnings[0].contains("who wrote lines 11 to 12"));
}

#[test]
fn a_file_that_is_missing_or_shortened_between_others_is_found() {
    let home = Home::new();
    let log = home.start_with(1);
    (0..4).for_each(|i| change(&log, "admin/admin", &i.to_string()));
    drop(log);
    home.assert_whole();
    for name in ["audit.1.jsonl", "audit.2.jsonl", "audit.3.jsonl"] {
        let genuine = home.lines(name);
        for kept in usize::from(name == "audit.3.jsonl")..genuine.len() {
            home.write(name, &genuine[..kept]);
            assert_eq!(home.verify().faults.len(), 1, "{name}, {kept}");
        }
        home.write(name, &genuine);
    }
    // The oldest may have been deleted in good order.
    fs::remove_file(home.path("audit.3.jsonl")).unwrap();
    assert!(home.assert_whole().warnings[0].contains("3 lines before it are no longer here"));
}

#[test]
fn an_old_file_that_was_tampered_with_is_set_aside_and_not_signed_anew() {
    let tamperings: [fn(&mut Vec<String>); 2] = [
        |lines| lines[1] = lines[1].replace("alice", "bob"),
        |lines| lines.truncate(1),
    ];
    for tamper in tamperings {
        let home = Home::new();
        let log = home.start_with(1);
        change(&log, "admin/admin", "put alice/a");
        change(&log, "writer/ci", "x");
        let mut lines = home.lines("audit.1.jsonl");
        tamper(&mut lines);
        home.write("audit.1.jsonl", &lines);
        (0..8).for_each(|_| change(&log, "writer/ci", "x"));
        drop(log);
        assert!(!home.path("audit.of.admin.admin.jsonl").exists());
        assert!(home.verify().faults.concat().contains("audit.unverified."));
    }
}

#[test]
fn an_unknown_format_is_refused_by_its_number() {
    let (home, mut lines) = written();
    lines[0] = lines[0].replace("\"format\":1", "\"format\":7");
    home.write(LOG, &lines);
    let refusal = verify(&home.folder, &Options::default()).unwrap_err();
    assert!(refusal.kind() == ErrorKind::Format && refusal.to_string().contains("format 7"));
}
