//! The one way in for every file that people type.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::error::shown_path;
use crate::limits::{MAX_TEXT_BYTES, MAX_TOML_BYTES};
use crate::{Error, Result, format_size, toml_error};

/// Reads a text file, pipe or device and [`decode`]s it.
///
/// # Errors
/// If it cannot be read, is longer than [`MAX_TEXT_BYTES`], or is not Unicode text.
pub fn read(path: impl AsRef<Path>) -> Result<Zeroizing<String>> {
    read_capped(path.as_ref(), MAX_TEXT_BYTES)
}

/// Turns a file's bytes into text with `\n` line ends and no byte-order mark.
///
/// It takes UTF-8, and UTF-16 with or without a mark. A carriage return inside a line stays,
/// unless the file has no other kind of line end. `origin` names the file in messages.
///
/// # Errors
/// If there are more than [`MAX_TEXT_BYTES`], or they are binary data or in a legacy code page.
pub fn decode(bytes: &[u8], origin: &str) -> Result<Zeroizing<String>> {
    check_length(bytes.len(), MAX_TEXT_BYTES, origin)?;
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err(Error::bad("the file is UTF-32; save it as UTF-8").within(origin));
    }
    match utf16_order(bytes) {
        Some(unit) => clean(&from_utf16(bytes, unit, origin)?, origin),
        None => {
            let text = str::from_utf8(bytes).map_err(|error| {
                Error::bad(
                    "the text is not UTF-8, and a legacy code page such as Windows-1252 \
                     cannot be guessed safely; save the file as UTF-8",
                )
                .at(origin, bytes, error.valid_up_to())
            })?;
            clean(text, origin)
        }
    }
}

/// Reads a TOML file into `T`, suggesting a key where `T` denies an unknown one.
///
/// # Errors
/// As [`read`], with [`MAX_TOML_BYTES`] as the limit, and if the text does not describe a `T`.
/// The message gives the line's number and never a value, which may be a password.
pub fn read_toml<T: DeserializeOwned>(path: impl AsRef<Path>) -> Result<T> {
    let path = path.as_ref();
    let text = read_capped(path, MAX_TOML_BYTES)?;
    toml::from_str(&text).map_err(|error| toml_error::explain(&error, &text, &shown_path(path)))
}

pub(crate) fn read_capped(path: &Path, max_bytes: usize) -> Result<Zeroizing<String>> {
    let file = File::open(path).map_err(|error| Error::io("read", path, error))?;
    decode(&read_bytes(file, path, max_bytes)?, &shown_path(path))
}

/// Reads to the end. The buffer grows by hand, as a reallocation would leave an unwiped copy.
pub(crate) fn read_bytes(
    mut source: impl Read,
    path: &Path,
    max_bytes: usize,
) -> Result<Zeroizing<Vec<u8>>> {
    let mut buffer = Zeroizing::new(vec![0; 16 << 10]);
    let mut filled = 0;
    loop {
        if filled == buffer.len() {
            let mut larger = Zeroizing::new(vec![0; (filled * 8).min(max_bytes + 1)]);
            larger[..filled].copy_from_slice(&buffer);
            buffer = larger;
        }
        match source.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(Error::io("read", path, error)),
        }
        check_length(filled, max_bytes, &shown_path(path))?;
    }
    buffer.truncate(filled);
    Ok(buffer)
}

pub(crate) fn check_length(bytes: usize, max_bytes: usize, origin: &str) -> Result<()> {
    if bytes <= max_bytes {
        return Ok(());
    }
    Err(Error::bad(format!(
        "{origin} is longer than {}, the limit for this kind of file; \
         check that it is the right one",
        format_size(max_bytes as u64)
    )))
}

type CodeUnit = fn([u8; 2]) -> u16;

/// Without a mark, UTF-16 shows itself by the zero byte in each ASCII character.
fn utf16_order(bytes: &[u8]) -> Option<CodeUnit> {
    let head = &bytes[..bytes.len().min(4096)];
    let zeros = |first: usize| {
        let half = head.iter().skip(first).step_by(2);
        half.filter(|&&byte| byte == 0).count()
    };
    let dominates = |many: usize, few: usize| many * 16 > head.len() && many > few * 2;
    // PowerShell's `>>` appends UTF-16 to a UTF-8 file, which must not pass for UTF-16 whole.
    let starts_as_utf8 = head.len() >= 4 && head[..4].iter().all(|byte| (1..128).contains(byte));
    match head {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes),
        _ if starts_as_utf8 => None,
        _ if dominates(zeros(1), zeros(0)) => Some(u16::from_le_bytes),
        _ if dominates(zeros(0), zeros(1)) => Some(u16::from_be_bytes),
        _ => None,
    }
}

fn from_utf16(bytes: &[u8], unit: CodeUnit, origin: &str) -> Result<Zeroizing<String>> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = Zeroizing::new(String::with_capacity(pairs.len() * 3));
    let damaged = |text: &str| {
        Error::bad("the UTF-16 text is damaged or cut short; save the file again as UTF-8").at(
            origin,
            text,
            text.len(),
        )
    };
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let character = character.map_err(|_| damaged(&text))?;
        text.push(character);
    }
    if !odd_byte.is_empty() {
        return Err(damaged(&text));
    }
    Ok(text)
}

fn clean(text: &str, origin: &str) -> Result<Zeroizing<String>> {
    if let Some(offset) = text.find('\0') {
        return Err(Error::bad(
            "a NUL byte: the file is binary or mixes encodings; save it as UTF-8 text",
        )
        .at(origin, text, offset));
    }
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}');
    let text = text.strip_suffix('\u{1a}').unwrap_or(text);
    if text.trim_start().starts_with("```") {
        let cause = "the text is inside a Markdown code fence; remove the lines of backticks";
        return Err(Error::bad(cause).at(origin, text, text.len() - text.trim_start().len()));
    }
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    let mut cleaned = Zeroizing::new(String::with_capacity(text.len()));
    for (number, line) in text.split(line_end).enumerate() {
        if number > 0 {
            cleaned.push('\n');
        }
        cleaned.push_str(line.trim_end_matches('\r'));
    }
    Ok(cleaned)
}
