//! TOML errors in words that help, and that hold no value from the file.

use crate::Error;
use crate::error::quoted;
use crate::suggest::advice;

/// The library's own rendering quotes the line, so only its bare message is used.
pub(crate) fn explain(error: &toml::de::Error, text: &str, origin: &str) -> Error {
    let message = error.message().trim();
    let Some(span) = error.span() else {
        return Error::bad(reword(message, "")).within(origin);
    };
    let mut cause = reword(message, text.get(span.clone()).unwrap_or_default());
    if message.starts_with("missing field") && span.start == 0 {
        return Error::bad(cause).within(origin);
    }
    let before = text.get(..span.start).unwrap_or_default();
    let line_start = before.rfind('\n').map_or(0, |end| end + 1);
    if let Some(hint) = text[line_start..].lines().next().and_then(hint) {
        cause = format!("{cause}; {hint}");
    }
    Error::bad(cause).at(origin, text, span.start)
}

fn reword(message: &str, spanned: &str) -> String {
    let (found, expected) = message.rsplit_once(", expected ").unwrap_or((message, ""));
    let choices: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
    let word = found.split('`').nth(1).unwrap_or_default();
    if found.starts_with("unknown field") {
        format!("unknown key {}; {}", quoted(word), advice(word, &choices))
    } else if found.starts_with("unknown variant") {
        format!("unknown value; {}", advice(word, &choices))
    } else if found.starts_with("missing field") {
        format!("the key {} is missing; add it", quoted(word))
    } else if found.starts_with("invalid type") || found.starts_with("invalid value") {
        format!("wrong kind of value; expected {}", plain_type(expected))
    } else if found.starts_with("duplicate key") {
        format!("{} is given twice; keep one", quoted(spanned))
    } else {
        // A type's own message may quote what it was given.
        let value = spanned.trim_matches(['"', '\'']);
        if value.len() > 3 && message.contains(value) {
            "this value is not valid here; check its spelling and quotes".to_owned()
        } else {
            message.replace('\n', "; ")
        }
    }
}

fn plain_type(expected: &str) -> &str {
    match expected {
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" | "u64" | "usize" => "a whole number, not negative",
        "a sequence" => "a list in square brackets",
        "a map" => "a table",
        _ if expected.starts_with("struct ") => "a table",
        _ => expected,
    }
}

/// Slips that a parser's message does not make plain.
fn hint(line: &str) -> Option<&'static str> {
    let code = line.split('#').next().unwrap_or_default();
    let value = code.split_once('=').map_or("", |(_, value)| value.trim());
    let numeric = |part: &str| part.trim().parse::<u64>().is_ok();
    if code.contains(['“', '”', '‘', '’']) {
        Some("replace the curly quotes with straight ones")
    } else if code.contains(|c: char| !c.is_ascii() && c.is_whitespace())
        || code.contains(['\u{200b}', '\u{feff}'])
    {
        Some("the line holds a non-breaking or invisible space, so type it again")
    } else if value.contains(',') && value.split(',').all(numeric) {
        Some("a comma in a number is ambiguous, so write digits only")
    } else if value.starts_with('"') && value.contains('\\') {
        Some("put text with backslashes in single quotes")
    } else {
        None
    }
}
