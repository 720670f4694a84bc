use std::collections::BTreeMap;
use std::process::Command;

use dmuss_input::environment::{Value, export_env, export_json, variables};
use dmuss_input::limits::MAX_VARIABLE_BYTES;
use rand::prelude::*;

use crate::support::{import, pairs, refused, write};

fn secrets<N: AsRef<str>, V: AsRef<[u8]>>(pairs: &[(N, V)]) -> Vec<(String, Value)> {
    let secret = |(n, v): &(N, V)| (n.as_ref().to_owned(), v.as_ref().to_vec().into());
    pairs.iter().map(secret).collect()
}

/// Values made of all that a shell or a decoder might act on.
fn awkward() -> Vec<(String, String)> {
    let pieces: Vec<&str> = "'|\"|\\|\n|\r|\r\n| |\t|#|$HOME|$(echo x)|`echo x`|!|~|*|;|\\n|é\
        |\u{feff}|\u{a0}|\u{1a}|\u{1}|\u{7f}|“|a"
        .split('|')
        .collect();
    let mut rng = StdRng::seed_from_u64(3);
    let pair = |number| {
        let value = (0..rng.random_range(0..8)).map(|_| *pieces.choose(&mut rng).unwrap());
        (format!("V{number}"), value.collect())
    };
    (0..2000).map(pair).collect()
}

#[test]
fn export_then_import_is_lossless() {
    let mut values = awkward();
    values.push(("export".into(), "1".into()));
    let env = export_env("", &secrets(&values)).unwrap();
    assert_eq!(import(&env).unwrap(), values);

    values.extend(pairs(&[("a", "\0"), ("a/\"é\" \\", "x")]));
    let json = export_json("", &secrets(&values)).unwrap();
    assert_eq!(import(&json).unwrap(), values);
    let by_serde: BTreeMap<String, String> = serde_json::from_slice(&json).unwrap();
    assert_eq!(by_serde, BTreeMap::from_iter(values));

    assert_eq!(*export_json("", &[]).unwrap(), b"{}\n");
}

#[test]
fn shells_source_every_value_as_text() {
    let values = awkward();
    let folder = tempfile::tempdir().unwrap();
    let mut script = export_env("", &secrets(&values)).unwrap().to_vec();
    for (name, _) in &values {
        script.extend(format!("printf '%s\\0' \"${name}\"\n").bytes());
    }
    write(folder.path().join("app.env"), script);
    let expected: String = values
        .iter()
        .map(|(_, value)| format!("{value}\0"))
        .collect();
    for shell in ["sh", "bash"] {
        let mut command = Command::new(shell);
        command.args(["-c", ". ./app.env"]).current_dir(&folder);
        let output = command.output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{shell}");
        assert!(
            output.stdout == expected.as_bytes(),
            "{shell} changed a value"
        );
    }
}

#[test]
fn names_under_the_prefix_become_variables() {
    let names = [
        "app/db/admin-key",
        "app/http_proxy",
        "app/2fa",
        "app",
        "apple/x",
    ];
    let all = secrets(&names.map(|name| (name, b"\xff")));
    let found = variables("app", &all).unwrap();
    let expected = ["DB_ADMIN_KEY", "http_proxy", "_2FA", "app"];
    assert_eq!(found, secrets(&expected.map(|name| (name, b"\xff"))));
}

#[test]
fn what_cannot_be_exported_is_named() {
    let twins = secrets(&[("a/b", "CANARY"), ("A_B", "CANARY")]);
    refused(variables("", &twins), &["\"a/b\" and \"A_B\"", "rename"]);
    refused(export_env("", &twins), &["both become A_B"]);
    let nul = secrets(&[("key", "CANARY\0")]);
    refused(variables("", &nul), &["\"key\"", "NUL"]);
    refused(export_env("", &nul), &["\"key\"", "NUL"]);
    let binary = secrets(&[("key", b"CANARY\xff")]);
    refused(export_env("", &binary), &["\"key\"", "UTF-8"]);
    refused(export_json("", &binary), &["\"key\"", "UTF-8"]);
    refused(variables("", &secrets(&[("ключ", "CANARY")])), &["ASCII"]);
    refused(
        export_env("", &secrets(&[("RANDOM", "CANARY")])),
        &["shell"],
    );
    assert_eq!(
        *export_env("", &secrets(&[("UID", "7")])).unwrap(),
        b"UID='7'\n"
    );
}

#[test]
fn the_longest_variable_reaches_a_command() {
    let value = "x".repeat(MAX_VARIABLE_BYTES - "A=".len());
    variables("", &secrets(&[("A", &value)])).unwrap();
    assert!(
        Command::new("true")
            .env("A", &value)
            .status()
            .unwrap()
            .success()
    );
    refused(variables("", &secrets(&[("AB", &value)])), &["too long"]);
}
