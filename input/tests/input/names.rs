use dmuss_input::{SecretName, check_identifier, parse_prefix, split_user};

use crate::support::{name, refused};

#[test]
fn composed_and_decomposed_are_one_name() {
    assert_eq!(name("cafe\u{301}/x").as_str(), "caf\u{e9}/x");
    assert_eq!(parse_prefix("cafe\u{301}/").unwrap(), "caf\u{e9}");
    // Limits count the composed form, or one spelling of a name would fail.
    assert_eq!(name(&"e\u{301}".repeat(127)).as_str().len(), 254);
}

#[test]
fn unusual_names_are_kept_as_they_are() {
    let longest = format!("{}bbbb", "aaa/".repeat(255));
    for text in [
        "-rf",
        " a b ",
        "пароль/鍵",
        ".env",
        "...",
        "a\\b",
        "می\u{200c}شود",
        &longest,
    ] {
        assert_eq!(name(text).as_str(), text);
    }
}

#[test]
fn names_that_are_no_relative_path_are_refused() {
    for (text, word) in [
        ("", "empty"),
        ("/etc/passwd", "slash"),
        ("a//b", "slash"),
        ("a/", "slash"),
        ("../a", "component"),
        ("a/./b", "component"),
        ("a\nb", "U+000A"),
        ("a\0", "U+0000"),
        ("a\u{9b}", "U+009B"),
        ("a\u{202e}b", "U+202E"),
        (&"a".repeat(256), "255"),
        (&format!("{}b", "aaa/".repeat(256)), "1024"),
        (&"é/".repeat(9999), "1024"),
    ] {
        refused(SecretName::parse(text), &[word]);
    }
    let message = SecretName::parse("\x1b[2J").unwrap_err().to_string();
    assert!(!message.contains('\x1b'));
}

#[test]
fn a_user_is_split_from_the_name() {
    assert_eq!(
        split_user("bob/a/b").unwrap(),
        ("bob".into(), Some(name("a/b")))
    );
    assert_eq!(split_user("bob").unwrap(), ("bob".into(), None));
    assert_eq!(split_user("bob/").unwrap(), ("bob".into(), None));
    refused(split_user("/a"), &["USER/NAME"]);
    refused(split_user("../a"), &["user name"]);
    refused(split_user("bob//a"), &["slash"]);
    assert_eq!(parse_prefix("").unwrap(), "");
    refused(parse_prefix("../"), &["component"]);
}

#[test]
fn identifiers_fit_folders_and_uris() {
    for good in ["n1", "1", "eu-west_1.a", &"a".repeat(63)] {
        check_identifier("node", good).unwrap();
    }
    for bad in ["", ".a", "-a", "a b", "a/b", "é", &"a".repeat(64)] {
        refused(check_identifier("node", bad), &["node name"]);
    }
}
