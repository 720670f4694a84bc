//! The lines of a `.env` file. [`quoting`](super::quoting) reads their values.

use super::quoting::{self, Reading, Remark, split_line};
use super::references::References;
use super::{Batch, is_blank};
use crate::Result;
use crate::error::line_of;

pub(super) fn parse(batch: &mut Batch, expand: bool) -> Result<()> {
    let (text, mut references) = (batch.text, References::new(expand));
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches(is_blank);
        if rest.is_empty() {
            references.warn(batch);
            return Ok(());
        }
        if rest.starts_with('#') {
            rest = split_line(rest).1;
            continue;
        }
        let offset = text.len() - rest.len();
        let line = declaration(rest);
        if line.is_declared && is_key(split_line(line.rest).0.trim_end_matches(is_blank)) {
            batch.note(offset, "this name has no value, and is left out");
            rest = split_line(rest).1;
            continue;
        }
        let refuse = |cause: &str| {
            match text[..offset].trim_end_matches([' ', '\t']).ends_with("\\\n") {
            true => batch.error(offset, "the line before ends in a backslash, which only a shell joins to this one; make them one line"),
            false => batch.error(offset, cause),
        }
        };
        if line.is_array {
            return Err(refuse(
                "this declares an array, which is no one value; remove the line",
            ));
        }
        let (key, after_key) = key(line.rest).map_err(refuse)?;
        let Reading {
            value,
            dollars,
            remark,
            rest: after,
        } = quoting::read(after_key).map_err(refuse)?;
        if !quoting::ends_line(after) {
            let line = line_of(text, text.len() - after.len());
            return Err(refuse(&format!(
                "the value's quote closes on line {line} and more text follows; add a missing \
                 quote, or put a value that holds quotes inside the other kind"
            )));
        }
        match remark {
            Some(Remark::Note(note)) => batch.note(offset, note),
            Some(Remark::Warning(warning)) => batch.warn(offset, warning),
            None => {}
        }
        let value = references.resolve(batch, offset, value, &dollars)?;
        batch.add(offset, key, value)?;
        rest = split_line(after).1;
    }
}

/// A line, less the words with which a shell declares a variable.
struct Declaration<'a> {
    rest: &'a str,
    is_declared: bool,
    is_array: bool,
}

fn declaration(text: &str) -> Declaration<'_> {
    let in_line = |c: char| c != '\n' && is_blank(c);
    let after_word = |text: &'_ str| text.find(|c| is_blank(c) || c == '=').unwrap_or(text.len());
    let (word, rest) = text.split_at(after_word(text));
    let mut line = Declaration {
        rest: rest.trim_start_matches(in_line),
        is_declared: true,
        is_array: false,
    };
    // `export = 1` sets a key of that name.
    if !matches!(word, "export" | "declare" | "typeset")
        || line.rest.starts_with(['=', '\n'])
        || line.rest.is_empty()
    {
        return Declaration {
            rest: text,
            is_declared: false,
            is_array: false,
        };
    }
    while line.rest.starts_with('-') {
        let (flags, rest) = line.rest.split_at(after_word(line.rest));
        let rest = rest.trim_start_matches(in_line);
        if rest.starts_with('=') {
            break;
        }
        line.is_array |= flags.contains(['a', 'A']);
        line.rest = rest;
    }
    line
}

fn is_key(text: &str) -> bool {
    let allowed = |c: char| match c {
        '_' | '.' | '-' | '/' | ':' => true,
        _ if c.is_ascii() => c.is_ascii_alphanumeric(),
        _ => !is_blank(c),
    };
    !text.is_empty() && text.chars().all(allowed)
}

/// The key that starts `text`, and what follows its `=`.
fn key(text: &str) -> std::result::Result<(&str, &str), &'static str> {
    let equals = split_line(text).0.find('=').ok_or(
        "the line has no '='; write NAME=value, with quotes around a value of several lines",
    )?;
    match text[..equals].trim_end_matches(is_blank) {
        key if is_key(key) => Ok((key, &text[equals + 1..])),
        _ => Err("a name of letters, digits and _.-/: must stand before '='; write NAME=value"),
    }
}
