//! The crate's one error type.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind};
use std::path::Path;

/// The result of reading or writing what people give to dmuss.
pub type Result<T> = std::result::Result<T, Error>;

/// Bad input, or a failure to read or write a file.
///
/// The message is complete, and fit to show or log: it never holds a secret's value.
#[derive(Clone, Debug)]
pub struct Error {
    message: String,
    io_kind: Option<ErrorKind>,
}

impl Error {
    /// Whether the input or the path was wrong, as opposed to the machine failing (a full disk).
    pub fn is_bad_input(&self) -> bool {
        self.io_kind.is_none_or(|kind| remedy(kind).is_some())
    }

    /// The kind of the I/O error behind this one, if there is any.
    pub fn io_kind(&self) -> Option<ErrorKind> {
        self.io_kind
    }

    pub(crate) fn bad(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            io_kind: None,
        }
    }

    /// `action` completes "cannot …".
    pub(crate) fn io(action: &str, path: &Path, error: impl Into<io::Error>) -> Self {
        let error = error.into();
        let cause = error.to_string();
        let cause = cause.split(" (os error").next().unwrap_or_default();
        let mut message = format!("cannot {action} {}: {cause}", shown_path(path));
        if let Some(remedy) = remedy(error.kind()) {
            message = format!("{message}; {remedy}");
        }
        Self {
            message,
            io_kind: Some(error.kind()),
        }
    }

    /// Says where the error was found.
    pub(crate) fn within(mut self, place: impl Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }

    /// Says where the error was found, given a byte offset into the file's text.
    pub(crate) fn at(self, origin: &str, text: impl AsRef<[u8]>, offset: usize) -> Self {
        self.within(format_args!("{origin}, line {}", line_of(text, offset)))
    }
}

/// What the user can do about an I/O error, for exactly those kinds that mean a wrong path.
fn remedy(kind: ErrorKind) -> Option<&'static str> {
    match kind {
        ErrorKind::NotFound | ErrorKind::NotADirectory => Some("check the path"),
        ErrorKind::IsADirectory => Some("name a file, not a folder"),
        ErrorKind::PermissionDenied => Some("check its owner and permissions"),
        ErrorKind::InvalidFilename => Some("use a shorter path"),
        _ => None,
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// The [`Error`] stays inside, where [`io::Error::downcast`] finds it.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.io_kind.unwrap_or(ErrorKind::InvalidInput), error)
    }
}

/// The number, from 1, of the line that holds a byte offset.
pub(crate) fn line_of(text: impl AsRef<[u8]>, offset: usize) -> usize {
    let before = text.as_ref().iter().take(offset);
    before.filter(|&&byte| byte == b'\n').count() + 1
}

/// A word from the input in quotes, cut short and escaped so that it cannot drive a terminal.
pub(crate) fn quoted(word: &str) -> String {
    const SHOWN_CHARS: usize = 80;
    match word.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}...", &word[..end]),
        None => format!("{word:?}"),
    }
}

/// A path as it is, or escaped if it would not print as one plain line.
pub(crate) fn shown_path(path: &Path) -> String {
    match path.to_str() {
        Some(plain) if !plain.is_empty() && !plain.contains(char::is_control) => plain.to_owned(),
        _ => format!("{path:?}"),
    }
}
