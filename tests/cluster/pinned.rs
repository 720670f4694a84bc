//! Help and messages, word for word. `TRYCMD=overwrite cargo test --test cluster pinned` rewrites the cases.

use crate::support::*;
use std::path::PathBuf;

/// Runs the commands of one file in `pinned/`, as an identity if one is given.
fn check(case: &str, identity: Option<PathBuf>) {
    let cases = trycmd::TestCases::new();
    cases.register_bin("dmuss", PathBuf::from(env!("CARGO_BIN_EXE_dmuss")));
    if let Some(identity) = identity {
        cases.env("DMUSS_IDENTITY", identity.to_str().unwrap());
    }
    cases
        .case(format!("tests/cluster/pinned/{case}.trycmd"))
        .run();
}

#[test]
fn help() {
    check("help", None);
}

#[tokio::test]
async fn messages() {
    let cluster = start(&format!("{SMALL}[writers]\nci = ['alice']\n")).await;
    // Each goes on from what the one before has stored.
    for (case, identity) in [
        ("admin", "admin"),
        ("user", "users/alice"),
        ("writer", "writers/ci"),
    ] {
        let identity = cluster.folder().join(identity);
        dmuss_proto::blocking(move || check(case, Some(identity))).await;
    }
}
