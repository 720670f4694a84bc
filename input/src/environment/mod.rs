//! Sets of secrets as `.env`, JSON and YAML files, and as environment variables.
//!
//! The parsers of `.env` and JSON are this crate's own because the usual ones expand `$`, quote the
//! line in their errors, or leave copies of values in memory that is never wiped.

mod batch;
mod dotenv;
mod envfile;
mod export;
mod hazard;
mod json;
mod node;
mod quoting;
mod references;
mod wrappers;
mod yaml;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use zeroize::Zeroizing;

pub use envfile::{export_docker, export_dotenv};
pub use export::{export_env, export_json, variable_of, variables};
pub use hazard::can_run_code;

use self::batch::Batch;
use crate::error::shown_path;
use crate::limits::MAX_TEXT_BYTES;
use crate::{Error, Result, SecretName, text};

/// A secret's bytes, wiped when dropped.
pub type Value = Zeroizing<Vec<u8>>;

/// A kind of file that holds secrets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Lines of `NAME=value`.
    Env,
    /// One object.
    Json,
    /// One mapping.
    Yaml,
}

/// How to read a file.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// Read it as plainly this. Otherwise its text tells, and what `kubectl`, `vault` or `aws` has
    /// wrapped around the secrets is taken off.
    pub format: Option<Format>,
    /// In a `.env` file, replace `${NAME}` and `$NAME` by the value that an earlier line gives `NAME`.
    pub expand: bool,
}

/// What a file holds. Remarks give a line's number, and none of its text.
#[non_exhaustive]
pub struct Import {
    /// In the file's order.
    pub secrets: Vec<(SecretName, Value)>,
    /// How something was read that tools disagree about.
    pub notes: Vec<String>,
    /// What is likely not stored as it was meant.
    pub warnings: Vec<String>,
}

impl Import {
    /// Reads and [parses](Self::parse) a file, or standard input if the path is `-`.
    ///
    /// # Errors
    /// As [`text::read`] and [`Self::parse`].
    pub fn read(path: impl AsRef<Path>, options: ImportOptions) -> Result<Self> {
        let mut path = path.as_ref();
        let file = if path == Path::new("-") {
            path = Path::new("standard input");
            // The standard handle would keep a copy in its buffer.
            io::stdin().as_fd().try_clone_to_owned().map(File::from)
        } else {
            File::open(path)
        };
        let file = file.map_err(|error| Error::io("read", path, error))?;
        Self::parse(
            &text::read_bytes(file, path, MAX_TEXT_BYTES)?,
            &shown_path(path),
            options,
        )
    }

    /// `origin` names the file in messages. Nested objects and mappings give `a/b` names.
    ///
    /// # Errors
    /// If the file is empty, malformed, ambiguous or still encrypted. The message gives a line's
    /// number, not its text.
    pub fn parse(bytes: &[u8], origin: &str, options: ImportOptions) -> Result<Self> {
        wrappers::check_not_enciphered(bytes, origin)?;
        let text = text::decode(bytes, origin)?;
        // Success in these two cases would hide the failure of whatever was to write the file.
        if text.chars().all(is_blank) {
            return Err(Error::bad(format!(
                "{origin} is empty; check the file, or the command that wrote it"
            )));
        } else if json::skip_blanks(&text).is_empty() {
            return Err(Error::bad(format!(
                "{origin} has only comments; is it a template that was never filled in?"
            )));
        }
        let format = options.format.unwrap_or_else(|| guess(&text));
        if options.expand && format != Format::Env {
            return Err(Error::bad(format!(
                "{origin} is no .env file, and only those refer to their own keys; leave out --expand"
            )));
        }
        let mut batch = Batch::new(&text, origin);
        let tree = match format {
            Format::Env => dotenv::parse(&mut batch, options.expand).map(|()| None),
            Format::Json => json::parse(&batch).map(Some),
            Format::Yaml => yaml::parse(&mut batch).map(Some),
        };
        if let Some(mut members) = tree? {
            wrappers::check_tree_is_plain(&batch, &members)?;
            if options.format.is_none() {
                members = wrappers::unwrap(&mut batch, members, format)?;
            }
            node::flatten(&mut batch, "", members)?;
        }
        wrappers::check_secrets_are_plain(&mut batch)?;
        Ok(batch.finish())
    }
}

/// The secrets that [`Import::read`] gives by default.
///
/// # Errors
/// As that.
pub fn read(path: impl AsRef<Path>) -> Result<Vec<(SecretName, Value)>> {
    Import::read(path, ImportOptions::default()).map(|import| import.secrets)
}

/// The secrets that [`Import::parse`] gives by default.
///
/// ```
/// let secrets = dmuss_input::environment::parse(b"export PW=pa$sword\r\n", "app.env")?;
/// assert_eq!(secrets[0].0.as_str(), "PW");
/// assert_eq!(*secrets[0].1, b"pa$sword");
/// # Ok::<(), dmuss_input::Error>(())
/// ```
///
/// # Errors
/// As that.
pub fn parse(bytes: &[u8], origin: &str) -> Result<Vec<(SecretName, Value)>> {
    Import::parse(bytes, origin, ImportOptions::default()).map(|import| import.secrets)
}

fn guess(text: &str) -> Format {
    let start = json::skip_blanks(text);
    if start.starts_with(['{', '[']) || start.starts_with("/*") {
        return Format::Json;
    }
    let line = start.lines().next().unwrap_or_default();
    let before_equals = line.split('=').next().unwrap_or_default();
    // `a: = 1` is a line of a `.env` file, whose keys may have colons.
    let is_mapping = before_equals
        .split_once(": ")
        .is_some_and(|(_, rest)| !rest.trim().is_empty() || !line.contains('='))
        || before_equals.contains(":\t")
        || before_equals == line && line.trim_end().ends_with(':');
    match is_mapping || line.starts_with("%YAML") || line.split_whitespace().next() == Some("---") {
        true => Format::Yaml,
        false => Format::Env,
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
