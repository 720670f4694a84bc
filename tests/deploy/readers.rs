//! `export --format dotenv` and `docker`, as python-dotenv, Compose and Docker read them.

use crate::clients::{client, printed};
use dmuss_input::environment::{Value, export_docker, export_dotenv};
use rand::prelude::*;
use std::collections::BTreeMap;
use std::process::Command;
use std::{fs, path::Path};

type Export = fn(&str, &[(String, Value)]) -> dmuss_input::Result<Value>;

/// No format may refuse one of these, but for a line break.
const AWKWARD: [&str; 16] = [
    "",
    " padded ",
    "it's",
    "say \"hi\"",
    "it's \"both\"",
    "pa$sword",
    "it's $5",
    "$$ $HOME `id` $(id)",
    "a #b",
    "#first",
    r"C:\new\table",
    r"C:\dir\",
    r"\\host\share",
    "a=b\tc",
    "é🔑",
    "one\ntwo\r\n",
];

/// Writes the file `values`, with all that the format holds of many values, and gives those.
fn export(folder: &Path, export: Export) -> BTreeMap<String, String> {
    let (pieces, mut rng) = (
        [
            "'", "\"", "\\", "$", "{", "}", "#", " ", "\n", "\r", "`", "n", "é", "\u{85}",
        ],
        StdRng::seed_from_u64(4),
    );
    let mut random = || {
        String::from_iter((0..rng.random_range(1..7)).map(|_| *pieces.choose(&mut rng).unwrap()))
    };
    let values = AWKWARD
        .map(String::from)
        .into_iter()
        .chain((0..400).map(|_| random()));
    let (mut file, mut held) = (Vec::new(), BTreeMap::new());
    for (number, value) in values.enumerate() {
        match export(
            "",
            &[(format!("V{number}"), value.as_bytes().to_vec().into())],
        ) {
            Ok(line) => {
                file.extend_from_slice(&line);
                held.insert(format!("V{number}"), value);
            }
            Err(error) => assert!(
                number >= AWKWARD.len() || error.to_string().contains("line break"),
                "{value:?}: {error}"
            ),
        }
    }
    fs::write(folder.join("values"), file).unwrap();
    held
}

#[track_caller]
fn assert_read(found: BTreeMap<String, String>, held: &BTreeMap<String, String>) {
    assert!(held.len() > 250);
    for (name, value) in held {
        assert_eq!(found.get(name), Some(value), "{name}");
    }
}

/// An image with nothing in it, and at most one container of its name, which is never started.
struct Scratch(String);

impl Scratch {
    fn new() -> Self {
        let name = format!("dmuss-test-{:x}", rand::random::<u64>());
        printed(Command::new("sh").args([
            "-c",
            "head -c 1024 /dev/zero | docker import - \"$0\"",
            &name,
        ]));
        Self(name)
    }

    fn environment(&self) -> BTreeMap<String, String> {
        let json = printed(Command::new("docker").args([
            "container",
            "inspect",
            "--format",
            "{{json .Config.Env}}",
            &self.0,
        ]));
        let lines: Vec<String> = serde_json::from_str(&json).unwrap();
        lines
            .iter()
            .filter_map(|line| line.split_once('='))
            .map(|(name, value)| (name.into(), value.into()))
            .collect()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for kind in ["container", "image"] {
            Command::new("docker")
                .args([kind, "rm", &self.0])
                .output()
                .ok();
        }
    }
}

#[test]
#[ignore = "needs python-dotenv and Compose: set DMUSS_TEST_CLIENTS"]
fn python_dotenv_and_compose_read_the_format_dotenv() {
    let folder = tempfile::tempdir().unwrap();
    let held = export(folder.path(), export_dotenv);
    let load = "import dotenv, json; print(json.dumps(dotenv.dotenv_values('values')))";
    assert_read(
        serde_json::from_str(&printed(
            client("python").args(["-c", load]).current_dir(&folder),
        ))
        .unwrap(),
        &held,
    );

    let scratch = Scratch::new();
    let service = serde_json::json!({"image": scratch.0, "container_name": scratch.0, "command": "none", "network_mode": "none", "env_file": "values"});
    fs::write(
        folder.path().join("docker-compose.yml"),
        serde_json::json!({"services": {"app": service}}).to_string(),
    )
    .unwrap();
    let up = "source \"$0\" && compose --project-name \"$1\" up --no-start";
    printed(
        Command::new("bash")
            .args(["-c", up])
            .arg(crate::support::checkout("deploy/common.sh"))
            .arg(&scratch.0)
            .current_dir(&folder),
    );
    assert_read(scratch.environment(), &held);
}

#[test]
#[ignore = "needs Docker"]
fn docker_reads_the_format_docker() {
    let (folder, scratch) = (tempfile::tempdir().unwrap(), Scratch::new());
    let held = export(folder.path(), export_docker);
    let create = [
        "create",
        "--network",
        "none",
        "--env-file",
        "values",
        "--name",
        &scratch.0,
        &scratch.0,
        "none",
    ];
    printed(Command::new("docker").args(create).current_dir(&folder));
    assert_read(scratch.environment(), &held);
}
