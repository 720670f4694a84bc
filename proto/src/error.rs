//! The error that every dmuss library returns.

use std::{fmt, io, path::Path};
use tonic::{Code, Status};

/// What went wrong, in the terms that a caller acts on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, file or argument is not acceptable. Repeating the call will not help.
    BadInput,
    /// There is no such secret or version, or it was deleted.
    NotFound,
    /// Too few good nodes. A write that fails this way changed nothing.
    TooFewNodes,
    /// No active master answered. A write that fails this way may have been committed.
    NoMaster,
    /// The identity is expired, revoked, removed, or not allowed to do this.
    Denied,
    /// A check-and-set found another version.
    Conflict,
    /// A stored record is damaged, or has a format that this release does not know.
    Format,
    /// A local file, socket or database failed.
    Io,
}

/// A failure, with a message for people that never holds a secret's value.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

#[doc(hidden)]
impl Error {
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self { kind, message }
    }

    pub fn bad_input(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::BadInput, message)
    }

    pub fn format(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Format, message)
    }

    pub fn denied(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Denied, message)
    }

    pub fn too_few_nodes(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::TooFewNodes, message)
    }

    pub fn no_master(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::NoMaster, message)
    }

    /// For `map_err`: "cannot VERB PATH: cause".
    pub fn file<'a>(verb: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Self + 'a {
        move |cause| {
            let path = path.display();
            Self::new(ErrorKind::Io, format!("cannot {verb} {path}: {cause}"))
        }
    }

    pub fn context(self, context: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{context}: {}", self.message))
    }
}

impl From<dmuss_input::Error> for Error {
    fn from(error: dmuss_input::Error) -> Self {
        let kind = if error.is_bad_input() {
            ErrorKind::BadInput
        } else {
            ErrorKind::Io
        };
        Self::new(kind, error)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(ErrorKind::Io, error)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error.kind {
            ErrorKind::BadInput => Code::InvalidArgument,
            ErrorKind::NotFound => Code::NotFound,
            ErrorKind::TooFewNodes => Code::FailedPrecondition,
            ErrorKind::NoMaster => Code::Unavailable,
            ErrorKind::Denied => Code::PermissionDenied,
            ErrorKind::Conflict => Code::Aborted,
            ErrorKind::Format => Code::DataLoss,
            ErrorKind::Io => Code::ResourceExhausted,
        };
        Self::new(code, error.message)
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let kind = match status.code() {
            Code::InvalidArgument | Code::OutOfRange | Code::Unimplemented => ErrorKind::BadInput,
            Code::NotFound => ErrorKind::NotFound,
            Code::FailedPrecondition => ErrorKind::TooFewNodes,
            Code::PermissionDenied | Code::Unauthenticated => ErrorKind::Denied,
            Code::Aborted => ErrorKind::Conflict,
            Code::DataLoss => ErrorKind::Format,
            Code::ResourceExhausted => ErrorKind::Io,
            // The transport reports a broken connection with several codes.
            _ => ErrorKind::NoMaster,
        };
        Self::new(kind, crate::peer_text::message(status.message()))
    }
}
