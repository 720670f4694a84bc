use rand::prelude::*;

use crate::support::{import, pairs, refused};

#[test]
fn values_keep_their_spelling() {
    for (token, value) in [
        ("1.10", "1.10"),
        ("-1E+400", "-1E+400"),
        ("007", "007"),
        (
            "123456789012345678901234567890",
            "123456789012345678901234567890",
        ),
        ("false", "false"),
        (r#""\u00e9\ud83d\udd11\r\n\/\u0000""#, "é🔑\r\n/\0"),
        (r#""http://x/*y*/#z""#, "http://x/*y*/#z"),
        (
            "[ 1.0, \"a b\", /* c */ {\"k\" : null},\n[], ]",
            r#"[1.0,"a b",{"k":null},[]]"#,
        ),
    ] {
        let found = import(format!("{{\"a\": {token}}}")).unwrap();
        assert_eq!(found, pairs(&[("a", value)]));
    }
}

#[test]
fn nested_objects_give_names_with_slashes() {
    let file = r#"/* app */ {"z": {"b": {"c": "1"}, "none": {}}, // note
        "a/b": "2", }"#;
    assert_eq!(
        import(file).unwrap(),
        pairs(&[("z/b/c", "1"), ("a/b", "2")])
    );
}

#[test]
fn errors_give_the_line_and_none_of_its_text() {
    for (member, word) in [
        (r#""pw": "CANARY"#, "not closed"),
        (r#""pw": CANARY"#, "double quotes"),
        (r#"'pw': "CANARY""#, "double quotes"),
        (r#""pw" "CANARY""#, "':'"),
        (r#""pw": "a"CANARY""#, "','"),
        (r#""pw": "C:\CANARY""#, "backslash"),
        (r#""pw": "CANARY\ud83d""#, "escape"),
        (r#""CANARY2": null"#, "null"),
        (r#""pw": 1,5"#, "comma"),
        (r#""CANARY/..": 1"#, "component"),
        (r#""": 1"#, "empty"),
        (r#""CANARY/é": 2"#, "already given on line 1"),
        (r#""CANARY/e\u0301": 2"#, "already given on line 1"),
        (r#""CANARY": {"other": 2}"#, "already given on line 1"),
        (r#""a": 1} {"CANARY": 2"#, "one object"),
    ] {
        let file = format!("{{\"CANARY\": {{\"é\": 1}},\n{member}\n}}");
        refused(import(file), &["app, line 2:", word]);
    }
    refused(
        import("{\n\"a\": \"CANARY\",\n"),
        &["line 2", "ends too early"],
    );
    refused(import("[\"CANARY\"]"), &["one JSON object"]);
}

#[test]
fn nesting_is_bounded() {
    let nested = |depth| format!("{}1{}", "{\"a\":".repeat(depth), "}".repeat(depth));
    assert_eq!(import(nested(64)).unwrap()[0].0.len(), 127);
    refused(import(nested(65)), &["64 deep"]);
    refused(
        import(format!("{{\"a\":{}", "[".repeat(100_000))),
        &["64 deep"],
    );
}

#[test]
fn strings_agree_with_serde_json() {
    let pieces: Vec<&str> = r#"\ u \u d83d dd11 00e9 \ud83d \udd11 n b f / + é " 0"#
        .split(' ')
        .collect();
    let mut rng = StdRng::seed_from_u64(2);
    for _ in 0..20_000 {
        let inside = (0..rng.random_range(0..6)).map(|_| *pieces.choose(&mut rng).unwrap());
        let token = format!("\"{}\"", inside.collect::<String>());
        let ours = import(format!("{{\"a\":{token}}}")).ok();
        let theirs = serde_json::from_str::<String>(&token).ok();
        assert_eq!(ours.map(|mut all| all.remove(0).1), theirs, "{token}");
    }
}
