use std::fmt::Debug;
use std::fs;
use std::path::Path;
use std::process::Command;

use dmuss_input::environment::{Import, ImportOptions};
use dmuss_input::{Result, SecretName, environment};

/// Asserts that the input was refused with all these words, and without the canary.
#[track_caller]
pub fn refused<T: Debug>(outcome: Result<T>, words: &[&str]) {
    let error = outcome.expect_err("the input was accepted");
    let message = error.to_string();
    assert!(error.is_bad_input(), "not bad input: {message}");
    assert!(!format!("{error:?}").contains("CANARY"), "{message}");
    for word in words {
        assert!(message.contains(word), "no {word:?} in: {message}");
    }
}

pub fn name(text: &str) -> SecretName {
    SecretName::parse(text).unwrap()
}

pub fn import(bytes: impl AsRef<[u8]>) -> Result<Vec<(String, String)>> {
    let secrets = environment::parse(bytes.as_ref(), "app")?.into_iter();
    let text = |value: &[u8]| String::from_utf8(value.to_vec()).unwrap();
    Ok(secrets.map(|(n, v)| (n.into_string(), text(&v))).collect())
}

/// `NAME=value` for each secret, and then each remark up to its cause, as `note: app, line 2`.
pub fn outcome(bytes: impl AsRef<[u8]>, options: ImportOptions) -> Result<Vec<String>> {
    let import = Import::parse(bytes.as_ref(), "app", options)?;
    let secrets = import
        .secrets
        .iter()
        .map(|(name, value)| format!("{name}={}", String::from_utf8_lossy(value)));
    let remarks = [("note", &import.notes), ("warning", &import.warnings)]
        .into_iter()
        .flat_map(|(kind, remarks)| {
            remarks.iter().map(move |remark| {
                assert!(!remark.contains("pear"), "{remark}");
                format!("{kind}: {}", remark.split(": ").next().unwrap())
            })
        });
    Ok(secrets.chain(remarks).collect())
}

/// Requires a file to give this [`outcome`] in every encoding and with every line end.
#[track_caller]
pub fn gives(text: &str, expected: &[&str]) {
    for form in saved_forms(text).iter().filter(|form| {
        !form.windows(2).any(|pair| pair == b" \t")
            && !form.windows(3).any(|three| three == b" \0\t")
    }) {
        let found = outcome(form, ImportOptions::default())
            .unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!(found, expected, "{text}");
    }
}

pub fn pairs(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    let owned = |&(a, b): &(&str, &str)| (a.to_owned(), b.to_owned());
    pairs.iter().map(owned).collect()
}

/// The same text as editors and shells of several systems save it.
pub fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let mut forms = Vec::new();
    for line_end in ["\n", "\r\n", "\r", " \t\r\n"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", text.replace('\n', line_end));
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            forms.push(text.trim_end().into());
            forms.push(text.into());
        }
    }
    forms
}

pub fn write(path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

pub fn make_pipe(path: &Path) {
    assert!(Command::new("mkfifo").arg(path).status().unwrap().success());
}

/// Runs on a thread for which file permissions count, also when the tests run as root.
#[cfg(target_os = "linux")]
pub fn unprivileged<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let run = || {
        if rustix::process::geteuid().is_root() {
            rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65534)).unwrap();
        }
        work()
    };
    std::thread::scope(|scope| scope.spawn(run).join().unwrap())
}
