use dmuss_input::environment;
use rand::prelude::*;

use crate::support::{import, make_pipe, pairs, refused};

#[test]
fn values_are_stored_as_typed() {
    for (line, value) in [
        ("export A=1", "1"),
        ("\t export  A = 1 \t", "1"),
        ("\u{a0}A\u{a0}=1", "1"),
        ("A=\"x y\"", "x y"),
        ("A=a=b#c", "a=b#c"),
        ("A=#c", "#c"),
        ("A=a b # note", "a b"),
        ("A=' x # y ' # it's a note", " x # y "),
        ("A=", ""),
        ("A= # note", ""),
        ("A=''", ""),
        ("A=\"\"", ""),
        ("A=pa$sword", "pa$sword"),
        ("A=\"${HOME} `id` $(id)\"", "${HOME} `id` $(id)"),
        ("A=it's \"so\"", "it's \"so\""),
        (r"A=C:\new\", r"C:\new\"),
        (r"A='C:\new\'", r"C:\new\"),
        (r#"A="\d+\.\"""#, r#"\d+\.""#),
        (r#"A="a\nb\t\\\$""#, "a\nb\t\\$"),
        (r"A='it'\''s'", "it's"),
        (r#"A='it'"'"'s'"#, "it's"),
        ("A=\"one \r\n\r\n# two\r\nB=3\"", "one \n\n# two\nB=3"),
        ("A='e\u{301}\n'", "e\u{301}\n"),
    ] {
        let found = import(format!("{line}\nZ=9\n")).unwrap();
        assert_eq!(found, pairs(&[("A", value), ("Z", "9")]), "{line}");
    }
}

#[test]
fn keys_become_names() {
    let found = import("export=1\nexporter=2\ndb/e\u{301}.x-y=3\na=4\nA=5").unwrap();
    let names: Vec<_> = found.iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["export", "exporter", "db/é.x-y", "a", "A"]);
    refused(import("# A=CANARY\n\n"), &["app has only comments"]);
}

#[test]
fn errors_give_the_line_and_none_of_its_text() {
    for (line, word) in [
        ("PW=\"CANARY123", "never closed"),
        ("PW='CANARY123", "never closed"),
        ("PW=\"CANARY\\\"", "never closed"),
        ("PW=\"CANARY\nB=\"x\"", "closes on line 4"),
        ("PW=\"CANARY\nB=\"#x\"", "closes on line 4"),
        ("PW='CANARY''s'", "more text"),
        ("CANARY123", "no '='"),
        ("PW: CANARY=1", "NAME=value"),
        ("=CANARY", "NAME=value"),
        ("../CANARY=1", "component"),
        ("CANARY=2", "already given on line 1"),
        ("PW=“CANARY”", "curly"),
        ("PW=CANARY\u{a0}", "non-breaking"),
        ("PW=CANARY\rB=1", "line ends"),
        (r#"PW="C:\CANARY\new""#, "single quotes"),
    ] {
        refused(
            import(format!("CANARY=1\n\n{line}\n")),
            &["app, line 3:", word],
        );
    }
}

#[test]
fn a_pipe_is_read_to_its_end() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pipe");
    make_pipe(&path);
    let long = "x".repeat(300_000);
    let secrets = std::thread::scope(|scope| {
        scope.spawn(|| std::fs::write(&path, format!("A={long}")).unwrap());
        environment::read(&path).unwrap()
    });
    assert_eq!(*secrets[0].1, long.as_bytes());
}

#[test]
fn random_files_neither_panic_nor_leak() {
    let pieces: Vec<&str> = "A=|B=|CANARY|export |'|\"|\\|\n|\r| |#|=|é|\u{feff}|/|{|}|[|]|:|,\
        |\"k\":|\\u|d83d|1|null|/*|*/|`|$'|$|${A}|declare -x |- |: |&a |*a |<<: |!|>"
        .split('|')
        .collect();
    let mut rng = StdRng::seed_from_u64(1);
    let mut accepted = 0;
    for _ in 0..30_000 {
        let mut file = ["A=", "{\"a\":", "Z=1\n", "y: 1\n"]
            .choose(&mut rng)
            .unwrap()
            .to_string();
        file.extend((0..rng.random_range(0..10)).map(|_| *pieces.choose(&mut rng).unwrap()));
        match import(&file) {
            Ok(_) => accepted += 1,
            error => refused(error, &["app, line "]),
        }
    }
    assert!((1000..29_000).contains(&accepted), "{accepted}");
}
