//! No JSON field has gone or changed its type, in a command's output or in a daemon's logs.

use crate::release::{Build, assert_nothing_gone, start};
use dmuss_proto::v1;
use serde_json::Value;
use std::collections::BTreeSet;

/// Adds the path and type of every value. A null only shows that its field exists.
fn add_fields(lines: &mut BTreeSet<String>, path: &str, value: &Value) {
    lines.insert(path.into());
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(items) => {
            for item in items {
                add_fields(lines, &format!("{path}[]"), item);
            }
            "array"
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                add_fields(lines, &format!("{path}.{name}"), field);
            }
            "object"
        }
    };
    lines.insert(format!("{path}: {kind}"));
}

fn surface(build: Build) -> BTreeSet<String> {
    let mut cluster = start(build, build, build);
    let (shell, mut lines) = (build.shell(&cluster), BTreeSet::new());
    shell.put("alice/TOKEN", "s3cret");
    // A node that is down has a `problem`.
    cluster.terminate("nodes/n2");
    for (name, line) in [
        ("status", "-i admin status --json"),
        ("audit", "-i admin audit --json"),
        ("ls", "-i users/alice ls --json"),
        ("history", "-i users/alice history TOKEN --json"),
        ("export", "-i users/alice export --format json"),
        ("plan", "plan topology.toml --json"),
    ] {
        // An audit that misses a node prints its report, and has not passed.
        let code = if name == "audit" && matches!(build, Build::New) {
            4
        } else {
            0
        };
        let printed = serde_json::from_slice(&shell.exits(code, line)).expect(line);
        add_fields(&mut lines, name, &printed);
    }
    for daemon in ["master", "nodes/n1"] {
        cluster.terminate(daemon);
        for file in ["log", "audit.jsonl"] {
            for line in cluster.lines(daemon, file) {
                add_fields(&mut lines, &format!("{daemon}/{file}"), &line);
            }
        }
    }
    lines
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn no_json_field_has_gone() {
    assert_nothing_gone(
        &surface(Build::Old),
        &surface(Build::New),
        &[
            "status.nodes[].problem: string",
            "history[].version: integer",
            "plan.stripes[].width: integer",
            "master/log.request_id: string",
            "nodes/n1/audit.jsonl.targets[]: string",
        ],
    );
}

/// A sound cluster has no exposure to print, so its fields are listed here.
#[test]
fn an_exposure_keeps_its_json_fields() {
    let audit = dmuss::admin::Audit::from(v1::AuditResponse {
        exposures: vec![Default::default()],
        ..Default::default()
    });
    let mut new = BTreeSet::new();
    let audit = serde_json::to_value(audit).unwrap();
    add_fields(&mut new, "", &audit["exposures"][0]);
    let old = [
        ".placement: string",
        ".observer: string",
        ".users: array",
        ".bytes: integer",
    ];
    assert_nothing_gone(&old.map(String::from).into(), &new, &[]);
}
