use dmuss_input::{format_size, parse_duration, parse_size, suggest};

use crate::support::refused;

#[test]
fn sizes_are_read_exactly() {
    for (text, bytes) in [
        ("0", 0),
        ("1000", 1000),
        ("1_000 bytes", 1000),
        ("4mib", 4 << 20),
        (" 4 MiB ", 4 << 20),
        ("4\u{a0}Mi", 4 << 20),
        ("4M", 4 << 20),
        ("4MB", 4_000_000),
        ("1.5GiB", 3 << 29),
        (".5k", 512),
        ("1.1KiB", 1127),
        ("18446744073709551615", u64::MAX),
    ] {
        assert_eq!(parse_size(text).unwrap(), bytes, "{text}");
    }
}

#[test]
fn unclear_sizes_are_refused() {
    for (text, word) in [
        ("1,5MiB", "comma"),
        ("1.000", "whole"),
        ("-1", "negative"),
        ("", "number"),
        ("1.2.3k", "number"),
        ("4 megs", "unit"),
        ("4é", "unit"),
        ("1e6", "unit"),
        ("16EiB", "too large"),
        ("999999999999999999999999999999EiB", "too large"),
    ] {
        refused(parse_size(text), &[word]);
    }
}

#[test]
fn sizes_are_shown_short() {
    for (bytes, text) in [
        (0, "0 B"),
        (1000, "1000 B"),
        (1750, "1.71 KiB"),
        (100 << 20, "100 MiB"),
        ((1 << 20) - 1, "1 MiB"),
        (u64::MAX, "16 EiB"),
    ] {
        assert_eq!(format_size(bytes), text);
    }
}

#[test]
fn durations_need_a_unit() {
    for (text, millis) in [
        ("0", 0),
        ("250ms", 250),
        ("90s", 90_000),
        ("15m", 900_000),
        ("1h 30m", 5_400_000),
        ("1.5H", 5_400_000),
        ("30 days", 2_592_000_000),
    ] {
        assert_eq!(parse_duration(text).unwrap().as_millis(), millis, "{text}");
    }
    refused(parse_duration("90"), &["unit"]);
    refused(parse_duration("1h30"), &["unit"]);
    refused(parse_duration("1M"), &["months"]);
    refused(parse_duration("1,5h"), &["comma"]);
    refused(parse_duration("101y"), &["century"]);
}

#[test]
fn the_closest_word_is_suggested() {
    let close = |word| suggest(word, ["colluding_users", "colluding_nodes", "down_nodes"]);
    assert_eq!(close("coluding_nodes").unwrap(), "colluding_nodes");
    assert_eq!(close("DOWN_NODES").unwrap(), "down_nodes");
    assert_eq!(close("down").unwrap(), "down_nodes");
    assert_eq!(close("replicas"), None);
}
