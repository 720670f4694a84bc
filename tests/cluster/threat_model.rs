//! The threat model names a test for each thing that an attacker cannot do.

use crate::support::files;
use std::{fs, path::Path};

#[test]
fn each_cannot_names_a_test_that_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let folders = [
        "tests",
        "master/src",
        "proto/src",
        "daemon/src",
        "scheme/tests",
    ];
    let sources = folders.iter().flat_map(|folder| files(&root.join(folder)));
    let sources = sources.filter(|file| file.extension().is_some_and(|kind| kind == "rs"));
    let code: String = sources
        .map(|file| fs::read_to_string(file).unwrap())
        .collect();
    let page = fs::read_to_string(root.join("docs/threat-model.md")).unwrap();
    let tables = page.split("| Cannot | Tried by |\n|---|---|\n").skip(1);
    let rows = Vec::from_iter(
        tables.flat_map(|table| table.lines().take_while(|line| line.starts_with('|'))),
    );
    assert!(rows.len() > 20, "the tables have changed their form");
    for row in rows {
        let tests = Vec::from_iter(row.split('|').nth(2).unwrap().split('`').skip(1).step_by(2));
        assert!(!tests.is_empty(), "{row}");
        for test in tests {
            assert!(
                code.contains(&format!("fn {test}()")),
                "there is no test {test}"
            );
        }
    }
}
