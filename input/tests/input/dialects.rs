//! `.env` files as other tools write them.

use std::process::Command;

use dmuss_input::environment::{self, ImportOptions};

use crate::support::{gives, import, outcome, refused};

#[test]
fn a_form_with_one_reading_is_read_without_a_remark() {
    for (line, value) in [
        (r"A='we\'re open'", "we're open"),
        (r"A='\'both\'' # note", "'both'"),
        ("A='one\\'s\ntwo'", "one's\ntwo"),
        (r"A='C:\dir\'", r"C:\dir\"),
        (r"A='C:\dir\' # it's here", r"C:\dir\"),
        (r#"declare -x A="pear \"\$\\""#, r#"pear "$\"#),
        (r#"typeset -rx -- A="1""#, "1"),
        (r"export A=$'one\ntwo'", "one\ntwo"),
        (r"A=$'\q\x\''", r"\q\x'"),
        // These only start as quotes do.
        ("A=$'pear", "$'pear"),
        ("A=$'a'b", "$'a'b"),
        ("A=`a`b", "`a`b"),
        (r#"A="\d\!""#, r"\d\!"),
        ("A='${Z}'", "${Z}"),
        (r#"A="\${Z} $UNKNOWN $$Z""#, "${Z} $UNKNOWN $$Z"),
    ] {
        gives(&format!("{line}\nZ='9'\n"), &[&format!("A={value}"), "Z=9"]);
    }
    gives(
        "export=1\ndeclare = 2\na: = 3\n",
        &["export=1", "declare=2", "a:=3"],
    );
}

#[test]
fn where_tools_disagree_the_likelier_reading_is_taken_and_its_line_named() {
    for (line, value, kind) in [
        (r#"A="it's a pear\!""#, "it's a pear!", "note"),
        (r#"A="pear\!\n""#, "pear!\n", "note"),
        (r#"A=`say "pear" #1`"#, r#"say "pear" #1"#, "note"),
        ("A=`one\nB=pear`", "one\nB=pear", "note"),
        (r"A='a\\b\'s'", r"a\b's", "note"),
        (r"A='it\' #1'", r"it\", "note"),
        (r"A=a\ pear", r"a\ pear", "note"),
        (r"A=pear\", r"pear\", "warning"),
        ("A=\"pear\\\nb\"", "pear\\\nb", "warning"),
        ("A=x${Y}", "x${Y}", "warning"),
        ("A=\"$Z/pear\"", "$Z/pear", "warning"),
    ] {
        gives(
            &format!("Y=0\n{line}\nZ=9\n"),
            &[
                "Y=0",
                &format!("A={value}"),
                "Z=9",
                &format!("{kind}: app, line 2"),
            ],
        );
    }
    gives(
        "declare -x OLDPWD\nexport B\nA=1\n",
        &["A=1", "note: app, line 1", "note: app, line 2"],
    );
    let many = outcome("export B\n".repeat(100), ImportOptions::default()).unwrap();
    assert_eq!(many.len(), 21);
}

#[test]
fn what_no_reading_can_store_is_refused() {
    for (lines, word) in [
        ("A=1\ndeclare -ax CANARY=([0]=\"x\")", "array"),
        ("A=1\nB=$'CANARY\\0'", "NUL"),
        ("A=one\\\n  CANARY", "ends in a backslash"),
    ] {
        refused(import(lines), &["app, line 2:", word]);
    }
}

#[test]
fn whatever_bash_exports_comes_back() {
    use std::os::unix::ffi::OsStrExt;
    let mut values: Vec<Vec<u8>> = (1..=255)
        .map(|byte| vec![b'a', byte, b'7', b'\n'])
        .collect();
    values.extend(["it's \"$A\" `b` \\ !", "é\u{2028}🔑\t", ""].map(Into::into));
    let mut bash = Command::new("bash");
    bash.env_clear().env("PATH", std::env::var("PATH").unwrap());
    for (number, value) in values.iter().enumerate() {
        bash.env(format!("V{number}"), std::ffi::OsStr::from_bytes(value));
    }
    let script = r#"export -p; printf 'Q=%q\n' "$V9"; printf '%s\n' 'E=$'"'"'\e\cA\c?\101\x41\u00e9\U0001F511\?'"'""#;
    let secrets =
        environment::parse(&bash.args(["-c", script]).output().unwrap().stdout, "app").unwrap();
    let find = |name: &str| {
        secrets
            .iter()
            .find(|secret| secret.0.as_str() == name)
            .unwrap()
            .1
            .to_vec()
    };
    for (number, value) in values.iter().enumerate() {
        assert_eq!(find(&format!("V{number}")), *value);
    }
    assert_eq!(
        (find("Q"), find("E")),
        (values[9].clone(), "\x1b\x01\x7fAAé🔑?".into())
    );
}

#[test]
fn expand_resolves_the_files_own_keys_and_nothing_else() {
    let mut options = ImportOptions::default();
    options.expand = true;
    let expanded = |line: &str| {
        outcome(
            format!("P=pe$ar\nE=\nA={line}\n").replace("pe$ar", "'p$E'"),
            options,
        )
        .map(|mut all| all.split_off(2).join("; "))
    };
    for (line, expected) in [
        ("app:${P}@$P/x", "A=app:p$E@p$E/x"),
        (r#""\$P ${P}""#, "A=$P p$E"),
        ("'${P}'", "A=${P}"),
        ("${E:-a}${E-b}${N:-c}${N-d}${P:-e}", "A=acdp$E"),
        ("pa$PATH", "A=pa$PATH; warning: app, line 3"),
    ] {
        assert_eq!(expanded(line).unwrap(), expected);
    }
    for (line, word) in [
        ("${PATH}", "no earlier line"),
        ("${P:?CANARY}", "only ${NAME}"),
        ("${N:-${P}}", "another reference"),
    ] {
        refused(expanded(line), &["app, line 3:", word]);
    }
    let doubling = String::from_iter(
        (0..40).map(|number| format!("K{}=${{K{number}}}${{K{number}}}\n", number + 1)),
    );
    refused(
        outcome(format!("K0=CANARY\n{doubling}"), options),
        &["too large"],
    );
    refused(outcome("{}", options), &["--expand"]);
}
