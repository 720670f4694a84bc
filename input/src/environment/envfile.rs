//! `.env` files for readers other than a shell. A value that one of them would misread is refused.

use super::export::{Item, check_importable, select, variable_name};
use super::quoting::{self, ends_line};
use super::{Value, append};
use crate::Result;
use crate::limits::MAX_DOCKER_LINE_BYTES;

/// `NAME=value` lines, named as by [`variables`](super::variables), that python-dotenv, Compose and
/// [`parse`](super::parse) all read back exactly.
///
/// # Errors
/// If a name gives no variable of its own, or no quoting gives all of them a value.
pub fn export_dotenv(prefix: &str, secrets: &[(String, Value)]) -> Result<Value> {
    lines(prefix, secrets, |item, text| {
        // python-dotenv replaces it inside any quotes, and has no escape for it.
        if text
            .split_once("${")
            .is_some_and(|(_, rest)| rest.contains('}'))
        {
            return Err(item.error("holds ${...}, which python-dotenv would replace however it is quoted; use `dmuss exec`, or another --format"));
        }
        let reads_back = |spelt: &Value| {
            let reading = quoting::read(str::from_utf8(spelt).unwrap_or_default());
            reading
                .is_ok_and(|reading| ends_line(reading.rest) && *reading.value == text.as_bytes())
        };
        spellings(text).find(reads_back).ok_or_else(|| {
            item.error("has backslashes or a carriage return that python-dotenv and Compose would not read alike; use `dmuss exec`, or another --format")
        })
    })
}

/// `NAME=value` lines without any quoting, as `docker run --env-file` reads them.
///
/// # Errors
/// If a name gives no variable of its own, or a value has a line break or is not text.
pub fn export_docker(prefix: &str, secrets: &[(String, Value)]) -> Result<Value> {
    lines(prefix, secrets, |item, text| {
        let remedy = "use `dmuss exec -- docker run --env NAME`, which passes any value";
        if text.contains('\n') || text.ends_with('\r') {
            return Err(item.error(&format!(
                "has a line break, which docker's --env-file cannot hold; {remedy}"
            )));
        } else if item.key.len() + 1 + text.len() > MAX_DOCKER_LINE_BYTES {
            return Err(item.error(&format!(
                "is too long for a line of docker's --env-file; {remedy}"
            )));
        }
        Ok(item.value.clone())
    })
}

fn lines(
    prefix: &str,
    secrets: &[(String, Value)],
    spell: impl Fn(&Item, &str) -> Result<Value>,
) -> Result<Value> {
    let mut out = Value::default();
    for item in select(prefix, secrets, variable_name)? {
        item.check_no_nul()?;
        item.check_key_length()?;
        let spelt = spell(&item, item.text()?)?;
        for part in [item.key.as_bytes(), b"=", &spelt, b"\n"] {
            append(&mut out, part);
        }
        check_importable(out.len())?;
    }
    Ok(out)
}

/// The ways to write a value on which the readers agree, the plainest first.
///
/// Compose 2 expands `$` except in single quotes, where it knows only `\'`. python-dotenv knows `\\`
/// there too, turns a bare carriage return into a newline, and before 1.2 took a backslash before the
/// closing quote for an escape even if it was itself escaped.
fn spellings(text: &str) -> impl Iterator<Item = Value> {
    let quoted = |quote: u8, escaped: &'static [(u8, u8)]| {
        let mut out = Value::new(vec![quote]);
        for &byte in text.as_bytes() {
            match escaped.iter().find(|(plain, _)| *plain == byte) {
                Some(&(_, letter)) => append(&mut out, &[b'\\', letter]),
                None => append(&mut out, &[byte]),
            }
        }
        append(&mut out, &[quote]);
        out
    };
    let (can_close, has_dollar) = (!text.ends_with('\\'), text.contains('$'));
    let fits_single =
        can_close && !text.contains('\r') && !text.contains("\\\\") && !text.contains("\\'");
    let fits_double = can_close && !has_dollar;
    let fits_bare = !has_dollar
        && !text.contains(char::is_whitespace)
        && !text.starts_with(['\'', '"', '`', '#']);
    let single = || quoted(b'\'', &[(b'\'', b'\'')]);
    let ways = [
        (fits_single && !text.contains('\'')).then(single),
        fits_double.then(|| {
            quoted(
                b'"',
                &[(b'\\', b'\\'), (b'"', b'"'), (b'\n', b'n'), (b'\r', b'r')],
            )
        }),
        fits_single.then(single),
        fits_bare.then(|| text.as_bytes().to_vec().into()),
    ];
    ways.into_iter().flatten()
}
