//! Sets of secrets as `.env` files, JSON files and environment variables.
//!
//! The two parsers are this crate's own because the usual ones expand `$`, quote the line in their
//! errors, or leave copies of values in memory that is never wiped.

mod dotenv;
mod export;
mod hazard;
mod json;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use zeroize::Zeroizing;

pub use export::{export_env, export_json, variable_of, variables};
pub use hazard::can_run_code;

use crate::error::{line_of, shown_path};
use crate::limits::{MAX_BATCH_SECRETS, MAX_IMPORT_NAME_BYTES, MAX_TEXT_BYTES};
use crate::{Error, Result, SecretName, format_size, text};

/// A secret's bytes, wiped when dropped.
pub type Value = Zeroizing<Vec<u8>>;

/// Reads and [`parse`]s a file, or standard input if the path is `-`.
///
/// # Errors
/// As [`text::read`] and [`parse`].
pub fn read(path: impl AsRef<Path>) -> Result<Vec<(SecretName, Value)>> {
    let mut path = path.as_ref();
    let file = if path == Path::new("-") {
        path = Path::new("standard input");
        // The standard handle would keep a copy in its buffer.
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    let file = file.map_err(|error| Error::io("read", path, error))?;
    parse(
        &text::read_bytes(file, path, MAX_TEXT_BYTES)?,
        &shown_path(path),
    )
}

/// The secrets in a `.env` or JSON file, in the file's order. `origin` names it in messages.
///
/// A file that starts with `{`, comments aside, is JSON, and its nested objects give `a/b` names.
///
/// ```
/// let secrets = dmuss_input::environment::parse(b"export PW=pa$sword\r\n", "app.env")?;
/// assert_eq!(secrets[0].0.as_str(), "PW");
/// assert_eq!(*secrets[0].1, b"pa$sword");
/// # Ok::<(), dmuss_input::Error>(())
/// ```
///
/// # Errors
/// If the file is empty, malformed or ambiguous. The message gives a line's number, not its text.
pub fn parse(bytes: &[u8], origin: &str) -> Result<Vec<(SecretName, Value)>> {
    let text = text::decode(bytes, origin)?;
    if text.chars().all(is_blank) {
        // Success here would hide the failure of whatever was to write the file.
        return Err(Error::bad(format!(
            "{origin} is empty; check the file, or the command that wrote it"
        )));
    }
    let mut batch = Batch {
        text: &text,
        origin,
        secrets: Vec::new(),
        offsets: HashMap::new(),
        name_bytes: 0,
    };
    if json::is_json(&text) {
        json::parse(&mut batch)?;
    } else {
        dotenv::parse(&mut batch)?;
    }
    Ok(batch.secrets)
}

/// A file being parsed and the secrets found so far. Offsets count bytes of `text`.
///
/// Messages leave out even keys: after a slip in the quoting, a key may be part of a value.
struct Batch<'a> {
    text: &'a str,
    origin: &'a str,
    secrets: Vec<(SecretName, Value)>,
    offsets: HashMap<SecretName, usize>,
    name_bytes: usize,
}

impl Batch<'_> {
    fn add(&mut self, offset: usize, name: &str, value: Value) -> Result<()> {
        let name = self.name(offset, name)?;
        if self.secrets.len() == MAX_BATCH_SECRETS {
            let cause = format!("more than {MAX_BATCH_SECRETS} secrets; split the file");
            return Err(self.error(offset, cause));
        }
        if let Some(first) = self.offsets.insert(name.clone(), offset) {
            return Err(self.repeated(first, offset));
        }
        self.secrets.push((name, value));
        Ok(())
    }

    fn name(&mut self, offset: usize, name: &str) -> Result<SecretName> {
        self.name_bytes += name.len();
        if self.name_bytes > MAX_IMPORT_NAME_BYTES {
            let limit = format_size(MAX_IMPORT_NAME_BYTES as u64);
            return Err(self.error(offset, format!("the names pass {limit}; split the file")));
        }
        SecretName::checked(name)
            .map_err(|cause| self.error(offset, format!("the key cannot name a secret: {cause}")))
    }

    fn repeated(&self, first: usize, again: usize) -> Error {
        let line = line_of(self.text, first);
        self.error(
            again,
            format!("this key is already given on line {line}; keep one of the two"),
        )
    }

    fn error(&self, offset: usize, cause: impl Into<String>) -> Error {
        Error::bad(cause).at(self.origin, self.text, offset)
    }
}

/// Appends to a value. Growth is by hand, as a reallocation would leave an unwiped copy.
fn append(value: &mut Value, bytes: &[u8]) {
    let needed = value.len() + bytes.len();
    if needed > value.capacity() {
        let mut larger = Vec::with_capacity(needed.max(value.capacity() * 2));
        larger.extend_from_slice(value);
        *value = Zeroizing::new(larger);
    }
    value.extend_from_slice(bytes);
}

/// Space between tokens, with the invisible kinds that pasting and joining files bring in.
fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200b}' | '\u{feff}')
}
