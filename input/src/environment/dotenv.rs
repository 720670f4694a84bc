//! The `.env` parser. Nothing is ever expanded.

use super::{Batch, Value, append, is_blank};
use crate::Result;
use crate::error::line_of;

/// A cause and its remedy, or a value and the text after it.
type Parsed<'a> = std::result::Result<(Value, &'a str), &'static str>;

const UNCLOSED: &str = "the quote that opens this value is never closed; add the closing one";
const SPACES: [char; 2] = [' ', '\t'];

pub(super) fn parse(batch: &mut Batch) -> Result<()> {
    let text = batch.text;
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches(is_blank);
        if rest.is_empty() {
            return Ok(());
        }
        if rest.starts_with('#') {
            rest = split_line(rest).1;
            continue;
        }
        let offset = text.len() - rest.len();
        let (key, after_key) = key(rest).map_err(|cause| batch.error(offset, cause))?;
        let (value, after_value) = value(after_key).map_err(|cause| batch.error(offset, cause))?;
        let (trailer, next) = split_line(after_value);
        let comment = trailer.trim_start_matches(is_blank);
        if !(comment.is_empty() || comment.starts_with('#') && comment.len() < trailer.len()) {
            let line = line_of(text, text.len() - after_value.len());
            return Err(batch.error(
                offset,
                format!(
                    "the value's quote closes on line {line} and more text follows; add a missing \
                     quote, or put a value that holds quotes inside the other kind"
                ),
            ));
        }
        batch.add(offset, key, value)?;
        rest = next;
    }
}

fn split_line(text: &str) -> (&str, &str) {
    text.split_at(text.find('\n').unwrap_or(text.len()))
}

/// The key that starts `text`, and what follows its `=`.
fn key(text: &str) -> std::result::Result<(&str, &str), &'static str> {
    let equals = split_line(text).0.find('=').ok_or(
        "the line has no '='; write NAME=value, with quotes around a value of several lines",
    )?;
    let key = text[..equals].trim_end_matches(is_blank);
    let key = match key.strip_prefix("export") {
        Some(name) if name.starts_with(is_blank) => name.trim_start_matches(is_blank),
        _ => key,
    };
    let allowed = |c: char| match c {
        '_' | '.' | '-' | '/' | ':' => true,
        _ if c.is_ascii() => c.is_ascii_alphanumeric(),
        _ => !is_blank(c),
    };
    if key.is_empty() || !key.chars().all(allowed) {
        return Err("a name of letters, digits and _.-/: must stand before '='; write NAME=value");
    }
    Ok((key, &text[equals + 1..]))
}

fn value(text: &str) -> Parsed<'_> {
    let start = text.trim_start_matches(SPACES);
    if start.starts_with('\'') {
        single_quoted(start)
    } else if let Some(inside) = start.strip_prefix('"') {
        double_quoted(inside)
    } else {
        unquoted(text)
    }
}

fn unquoted(text: &str) -> Parsed<'_> {
    let (line, rest) = split_line(text);
    let mut hashes = line.match_indices('#').map(|(offset, _)| offset);
    let comment = hashes.find(|&offset| line[..offset].ends_with(SPACES));
    let value = line[..comment.unwrap_or(line.len())].trim_matches(SPACES);
    if value.starts_with(['“', '”', '„', '‘', '’']) {
        return Err("the value starts with a curly quote; put straight quotes around it");
    }
    if value.starts_with(is_blank) || value.ends_with(is_blank) {
        return Err(
            "the value starts or ends with a non-breaking or invisible space; \
                    remove that, or put the value in quotes to keep it",
        );
    }
    if value.contains('\r') {
        return Err("the file mixes kinds of line ends; save it with LF or CRLF");
    }
    Ok((value.as_bytes().to_vec().into(), rest))
}

/// Literal text, but for the ways in which shells' own output leaves the quotes and comes back.
///
/// `'it''s'` is not among them: a shell would drop the apostrophe that its writer meant.
fn single_quoted(mut rest: &str) -> Parsed<'_> {
    let mut value = Value::default();
    while let Some(inside) = rest.strip_prefix('\'') {
        let (part, after) = inside.split_once('\'').ok_or(UNCLOSED)?;
        append(&mut value, part.as_bytes());
        rest = after;
        let mut resumes = part.ends_with('\r') && rest.starts_with("'\n");
        while let Some(after) = rest.strip_prefix("\\'").or(rest.strip_prefix("\"'\"")) {
            append(&mut value, b"'");
            (rest, resumes) = (after, true);
        }
        if !resumes {
            break;
        }
    }
    Ok((value, rest))
}

fn double_quoted(mut rest: &str) -> Parsed<'_> {
    let mut value = Value::default();
    let (mut has_escape, mut has_plain_backslash) = (false, false);
    loop {
        let (part, special) = rest.split_at(rest.find(['"', '\\']).ok_or(UNCLOSED)?);
        append(&mut value, part.as_bytes());
        let (byte, length) = match special.as_bytes() {
            [b'"', ..] => {
                rest = &special[1..];
                break;
            }
            [_, b'n', ..] => (b'\n', 2),
            [_, b'r', ..] => (b'\r', 2),
            [_, b't', ..] => (b'\t', 2),
            [_, byte @ (b'\\' | b'"' | b'$' | b'`'), ..] => (*byte, 2),
            _ => (b'\\', 1),
        };
        has_plain_backslash |= length == 1;
        has_escape |= length == 2 && b"\n\r\t\\".contains(&byte);
        append(&mut value, &[byte]);
        rest = &special[length..];
    }
    // "C:\Users\nina" is a path, and reading its \n as a line break would corrupt it.
    if has_escape && has_plain_backslash {
        return Err(
            "some backslashes in the value look like escapes and others do not; \
                    use single quotes to keep them all, or double each plain one",
        );
    }
    Ok((value, rest))
}
