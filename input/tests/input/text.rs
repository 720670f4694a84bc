use dmuss_input::text;
use serde::Deserialize;

use crate::support::{import, pairs, refused, saved_forms, write};

#[test]
fn every_saved_form_gives_the_same_secrets() {
    let expected = pairs(&[("A", "é 日本 🔑"), ("B", "2")]);
    for file in [
        "# note\nA=é 日本 🔑\n\nB='2'\n",
        "// note\n{\n\"A\": \"é 日本 🔑\",\n\"B\": 2\n}\n",
    ] {
        for form in saved_forms(file) {
            assert_eq!(import(&form).unwrap(), expected, "{form:?}");
        }
    }
}

#[test]
fn a_carriage_return_inside_a_line_stays() {
    assert_eq!(*text::decode(b"a\rb\r\nc\n", "f").unwrap(), "a\rb\nc\n");
}

#[test]
fn other_encodings_are_refused_with_the_line() {
    let decode = |bytes: &[u8]| text::decode(bytes, "f");
    refused(decode(b"A=1\nB=CANARY\xe9\n"), &["f, line 2", "code page"]);
    refused(decode(b"\xff\xfe\0\0A\0\0\0"), &["UTF-32"]);
    refused(decode(b"\xff\xfeA\0\n\0B"), &["line 2", "cut short"]);
    refused(decode(b"\xff\xfeA\0\0\xd8B\0"), &["line 1", "damaged"]);
    refused(decode(b"A=1\nB\0=\x002\0\n\0"), &["line 2", "mixes"]);
}

#[test]
fn an_empty_or_fenced_file_is_refused() {
    refused(import("\u{feff} \n"), &["app is empty"]);
    refused(import("\n```env\nA=CANARY\n```\n"), &["line 2", "fence"]);
}

#[test]
fn endless_missing_and_wrong_paths_are_refused() {
    refused(text::read("/dev/zero"), &["/dev/zero", "64 MiB"]);
    refused(text::read("/no/such/file"), &["/no/such/file", "check"]);
    refused(text::read("/"), &["folder"]);
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
struct Config {
    database: String,
    port: Option<u16>,
    role: Option<Role>,
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Role {
    Master,
    Node,
}

fn config(bytes: impl AsRef<[u8]>) -> dmuss_input::Result<Config> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("config.toml");
    write(&path, bytes);
    text::read_toml(&path)
}

#[test]
fn a_config_reads_in_every_saved_form() {
    let expected = Config {
        database: "é".into(),
        port: Some(7),
        role: Some(Role::Node),
    };
    for form in saved_forms("database = 'é'\nport = 7\nrole = 'node'\n") {
        assert_eq!(config(form).unwrap(), expected);
    }
}

#[test]
fn config_errors_give_the_line_and_never_a_value() {
    for (line, word) in [
        ("databse = 'CANARY'", "did you mean \"database\""),
        ("database = 'CANARY'", "twice"),
        ("port = 'CANARY'", "whole number"),
        ("port = 'x, expected CANARY'", "whole number"),
        ("port = 70000", "65535"),
        ("port = 1,5", "comma"),
        ("role = 'CANARY'", "master, node"),
        ("role = 'CANARY`, expected `CANARY'", "master, node"),
        ("role = \"CANARY", "string"),
        ("role = CANARY", "quoted"),
        ("role = “CANARY”", "curly"),
        ("role = \"C:\\CANARY\"", "single quotes"),
        ("role\u{a0}= 'CANARY'", "non-breaking"),
    ] {
        let outcome = config(format!("database = 'CANARY'\n{line}\n"));
        refused(outcome, &["config.toml, line 2", word]);
    }
    refused(config("port = 1"), &["\"database\" is missing"]);
}
