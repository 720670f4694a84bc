//! No command or flag has gone, nor a flag's variable, default or choice. `--help` lists them.

use crate::release::{Build, assert_nothing_gone};
use crate::support::command;
use std::collections::BTreeSet;

/// Commands that `--help` leaves out, although Compose files run them.
const HIDDEN: [&str; 1] = ["idle"];

fn surface(build: Build) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    let mut pending: Vec<Vec<String>> = vec![Vec::new()];
    pending.extend(HIDDEN.map(|name| vec![name.into()]));
    while let Some(words) = pending.pop() {
        // The short form keeps each flag's description in one paragraph.
        let output = command(&build.binary()).args(&words).arg("-h").output();
        let output = output.unwrap();
        assert!(output.status.success(), "{build:?} {words:?}: {output:?}");
        let help = String::from_utf8(output.stdout).unwrap();
        let name = format!("dmuss {}", words.join(" ")).trim().to_owned();
        lines.insert(name.clone());

        let mut section = "";
        let mut flag = "";
        for line in help.lines() {
            let entry = line.trim_start();
            let spelling = entry.split("  ").next().unwrap();
            if !line.starts_with(' ') {
                (section, flag) = (line, "");
            } else if section.starts_with("Commands") && spelling != "help" {
                pending.push([&words[..], &[spelling.into()]].concat());
            } else if entry.starts_with('-') && !section.starts_with("Example") {
                let (names, value) = spelling.split_once(" <").unzip();
                let takes = if value.is_some() { " VALUE" } else { "" };
                for spelled in names.unwrap_or(spelling).split(", ") {
                    lines.insert(format!("{name} {spelled}{takes}"));
                    flag = spelled;
                }
            }
            lines.extend(notes(entry).map(|note| format!("{name} {flag} {note}")));
        }
    }
    lines
}

/// What clap puts in brackets, such as `[default: text]`. A default in words is only prose.
fn notes(entry: &str) -> impl Iterator<Item = String> {
    let bracketed = entry.split('[').skip(1);
    let notes = bracketed.filter_map(|rest| rest.split_once(']')?.0.split_once(": "));
    notes.flat_map(|(kind, values)| {
        let values = values.split(", ").filter(|value| !value.contains(' '));
        values.map(move |value| format!("[{kind}: {}]", value.trim_end_matches('=')))
    })
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn no_command_or_flag_has_gone() {
    assert_nothing_gone(
        &surface(Build::Old),
        &surface(Build::New),
        &[
            "dmuss cert renew --days VALUE",
            "dmuss get -o VALUE",
            "dmuss master --catalog [env: DMUSS_CATALOG]",
            "dmuss node --log-format [possible values: json]",
            "dmuss repair --drop-lost",
        ],
    );
}
