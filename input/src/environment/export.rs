//! From secrets to variables, `.env` text and JSON text.

use std::collections::HashMap;

use super::{Value, append};
use crate::error::quoted;
use crate::limits::{MAX_BATCH_SECRETS, MAX_COMPONENT_BYTES, MAX_TEXT_BYTES, MAX_VARIABLE_BYTES};
use crate::{Error, Result, format_size};

/// Variables that sh or bash evaluates or overrides, beside all of `BASH_*`.
///
/// Quoting is no defence: bash runs the command in `RANDOM='a[$(command)]'`.
const SHELL_VARIABLES: &str = "_ BASHOPTS BASHPID DIRSTACK EPOCHREALTIME EPOCHSECONDS EUID \
    FUNCNAME GROUPS HISTCMD LINENO MAILCHECK MAILPATH OPTIND PIPESTATUS PPID PROMPT_COMMAND \
    PS0 PS1 PS2 PS3 PS4 RANDOM SECONDS SHELLOPTS SRANDOM UID";

/// The secrets under `prefix` as environment variables for a command, in the order given.
///
/// The prefix is dropped. What remains is kept if it is a valid variable name; otherwise it goes to
/// upper case with `_` for punctuation, so `db/admin-key` gives `DB_ADMIN_KEY`. A secret named
/// exactly `prefix` goes by its last component, and secrets outside the prefix are left out.
///
/// # Errors
/// If a name is not ASCII, two names give one variable, or a value holds a NUL byte or passes
/// [`MAX_VARIABLE_BYTES`].
pub fn variables(prefix: &str, secrets: &[(String, Value)]) -> Result<Vec<(String, Value)>> {
    let variable = |item: Item| {
        item.check_no_nul()?;
        if item.key.len() + 1 + item.value.len() > MAX_VARIABLE_BYTES {
            return Err(item.error(
                "is too long for an environment variable; fetch it into a file with `dmuss get`",
            ));
        }
        Ok((item.key, item.value.clone()))
    };
    let items = select(prefix, secrets, variable_name)?;
    items.into_iter().map(variable).collect()
}

/// The variable that [`variables`] makes of the secret `name`, if it makes one.
pub fn variable_of(prefix: &str, name: &str) -> Option<String> {
    variable_name(relative_name(prefix.trim_end_matches('/'), name)?)
}

/// `NAME='value'` lines, named as by [`variables`], that a shell and [`parse`](super::parse) both
/// read back exactly.
///
/// # Errors
/// If a name gives no variable of its own or one that shells interpret, a value is not text, or
/// the whole would be too large to import.
pub fn export_env(prefix: &str, secrets: &[(String, Value)]) -> Result<Value> {
    let mut out = Value::default();
    for item in select(prefix, secrets, variable_name)? {
        item.check_no_nul()?;
        item.text()?;
        let key = item.key.as_str();
        item.check_key_length()?;
        let special = key.starts_with("BASH_") || SHELL_VARIABLES.split(' ').any(|v| v == key);
        // A plain number is harmless, and UID=1000 is common.
        if special && !item.value.iter().all(u8::is_ascii_digit) {
            return Err(item.error(&format!(
                "would set {key}, which a shell does not keep as text; rename it or export JSON"
            )));
        }
        append(&mut out, key.as_bytes());
        append(&mut out, b"='");
        let mut previous = 0;
        for &byte in item.value.iter() {
            match byte {
                b'\'' => append(&mut out, b"'\\''"),
                // Empty quotes part the two, or they would be read as a Windows line end.
                b'\n' if previous == b'\r' => append(&mut out, b"''\n"),
                _ => append(&mut out, &[byte]),
            }
            previous = byte;
        }
        append(&mut out, b"'\n");
        check_importable(out.len())?;
    }
    Ok(out)
}

/// One flat JSON object of the secrets under `prefix`, which [`parse`](super::parse) reads back
/// exactly, names included. The prefix is dropped as by [`variables`].
///
/// # Errors
/// If a value is not UTF-8 text, or the whole would be too large to import.
pub fn export_json(prefix: &str, secrets: &[(String, Value)]) -> Result<Value> {
    let mut out = Value::new(b"{".to_vec());
    let items = select(prefix, secrets, |name| Some(name.to_owned()))?;
    for (position, item) in items.iter().enumerate() {
        item.text()?;
        append(&mut out, b"\n  ");
        append_json_string(&mut out, item.key.as_bytes());
        append(&mut out, b": ");
        append_json_string(&mut out, item.value);
        let is_last = position + 1 == items.len();
        append(&mut out, if is_last { b"\n" } else { b"," });
        check_importable(out.len() + b"}\n".len())?;
    }
    append(&mut out, b"}\n");
    Ok(out)
}

/// A secret, and the key that it is exported under.
pub(super) struct Item<'a> {
    name: &'a str,
    pub key: String,
    pub value: &'a Value,
}

impl Item<'_> {
    pub fn check_key_length(&self) -> Result<()> {
        if self.key.len() > MAX_COMPONENT_BYTES {
            return Err(self.error(&format!(
                "gives a variable name of over {MAX_COMPONENT_BYTES} bytes, which could not be \
                 imported again; give a longer prefix or export JSON"
            )));
        }
        Ok(())
    }

    pub fn check_no_nul(&self) -> Result<()> {
        if self.value.contains(&0) {
            return Err(self.error(
                "holds a NUL byte, which no variable can; fetch it with `dmuss get`, \
                 and choose a prefix that leaves it out",
            ));
        }
        Ok(())
    }

    pub fn text(&self) -> Result<&str> {
        str::from_utf8(self.value).map_err(|_| {
            self.error(
                "is not UTF-8 text; fetch it with `dmuss get`, \
                 and choose a prefix that leaves it out",
            )
        })
    }

    pub fn error(&self, cause: &str) -> Error {
        Error::bad(format!("the secret {} {cause}", quoted(self.name)))
    }
}

pub(super) fn select<'a>(
    prefix: &str,
    secrets: &'a [(String, Value)],
    key_for: impl Fn(&str) -> Option<String>,
) -> Result<Vec<Item<'a>>> {
    let prefix = prefix.trim_end_matches('/');
    let mut items = Vec::new();
    let mut owners = HashMap::new();
    for (name, value) in secrets {
        let Some(relative) = relative_name(prefix, name) else {
            continue;
        };
        let key = key_for(relative).ok_or_else(|| {
            Error::bad(format!(
                "the secret {} gives no variable name, as those are ASCII; \
                 rename it, or choose a prefix that leaves it out",
                quoted(name)
            ))
        })?;
        if let Some(other) = owners.insert(key.clone(), name) {
            return Err(Error::bad(format!(
                "the secrets {} and {} would both become {key}; rename one",
                quoted(other),
                quoted(name)
            )));
        }
        if items.len() == MAX_BATCH_SECRETS {
            return Err(Error::bad(format!(
                "more than {MAX_BATCH_SECRETS} secrets match; choose a longer prefix"
            )));
        }
        items.push(Item { name, key, value });
    }
    Ok(items)
}

fn relative_name<'a>(prefix: &str, name: &'a str) -> Option<&'a str> {
    if prefix.is_empty() {
        return Some(name);
    }
    match name.strip_prefix(prefix)? {
        "" => name.rsplit('/').next(),
        rest => rest.strip_prefix('/'),
    }
}

pub(super) fn variable_name(name: &str) -> Option<String> {
    if name.is_empty() || !name.is_ascii() {
        return None;
    }
    let invalid = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    let starts_with_digit = name.starts_with(|c: char| c.is_ascii_digit());
    if !starts_with_digit && !name.contains(invalid) {
        return Some(name.to_owned());
    }
    let lead = if starts_with_digit { "_" } else { "" };
    Some(format!("{lead}{}", name.replace(invalid, "_")).to_ascii_uppercase())
}

pub(super) fn append_json_string(out: &mut Value, text: &[u8]) {
    append(out, b"\"");
    for &byte in text {
        match byte {
            b'"' | b'\\' => append(out, &[b'\\', byte]),
            b'\n' => append(out, b"\\n"),
            b'\r' => append(out, b"\\r"),
            b'\t' => append(out, b"\\t"),
            ..0x20 => {
                let low = b"0123456789abcdef"[usize::from(byte & 15)];
                append(out, &[b'\\', b'u', b'0', b'0', b'0' + (byte >> 4), low]);
            }
            _ => append(out, &[byte]),
        }
    }
    append(out, b"\"");
}

pub(super) fn check_importable(bytes: usize) -> Result<()> {
    if bytes > MAX_TEXT_BYTES {
        return Err(Error::bad(format!(
            "the export would pass {}, the most that can be imported again; \
             choose a longer prefix, or use `dmuss get --tree`",
            format_size(MAX_TEXT_BYTES as u64)
        )));
    }
    Ok(())
}
