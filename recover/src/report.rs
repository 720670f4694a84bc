//! What a recovery tells its caller.

use crate::help::Help;
use dmuss_proto::{Error, v1::Stamp};
use std::{fmt, path::PathBuf};

/// Hears how a recovery goes.
pub trait Listener {
    /// Something is wrong with the copies, which need not cost a secret.
    fn warn(&mut self, warning: String);

    /// The bytes of values that were decoded so far.
    fn progress(&mut self, _done_bytes: u64) {}
}

impl Listener for Vec<String> {
    fn warn(&mut self, warning: String) {
        self.push(warning);
    }
}

#[derive(Debug)]
pub struct Report {
    /// The key that everything was verified with and where it came from, in words.
    pub key: String,
    /// `None` if the shares were read without one.
    pub commit: Option<Stamp>,
    /// By name.
    pub users: Vec<UserReport>,
    /// Other ways to get at what is missing.
    pub advice: Vec<String>,
}

impl Report {
    /// Whether every current secret of the commit was written.
    pub fn is_complete(&self) -> bool {
        let whole = |user: &UserReport| user.doubts.is_empty() && user.missing.is_empty();
        self.commit.is_some() && self.users.iter().all(whole)
    }
}

#[derive(Debug, Default)]
pub struct UserReport {
    pub name: String,
    /// Secrets that were written as current.
    pub secrets: u64,
    /// The size of those.
    pub bytes: u64,
    /// Values that were written apart, because of the doubts.
    pub unsure: u64,
    /// Why the user may have secrets, or newer versions, that are not even known by name.
    pub doubts: Vec<Doubt>,
    /// Secrets that are known by name, but were not written. By name.
    pub missing: Vec<Missing>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// An index, or a page of one, is not determined.
    LostIndex(Help),
    /// This copy holds a share that its unreadable commit may have listed.
    TornCommit(PathBuf),
    Removed,
    NoCommit,
}

#[derive(Debug)]
pub struct Missing {
    pub name: String,
    pub cause: Cause,
}

#[derive(Debug)]
pub enum Cause {
    TooFewShares(Help),
    /// `repair --drop-lost` marked its newest version as lost.
    GivenUp,
    /// It was undeleted, and the entry of its newest version cannot be read.
    LostIndex,
    /// The output folder cannot hold a file of this name.
    Unwritable(Error),
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LostIndex(help) => write!(
                f,
                "an index cannot be read, so some names and newest versions are unknown; {help}"
            ),
            Self::TornCommit(copy) => write!(
                f,
                "{} has a share that no commit lists, and a damaged or missing commit file, so \
                 there may be a newer write; copies of more of the user's nodes would help",
                copy.display()
            ),
            Self::Removed => f.write_str("the user was being removed, with all its secrets"),
            Self::NoCommit => {
                f.write_str("without a commit, nothing says which values are current")
            }
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooFewShares(help) => write!(f, "too few sound shares; {help}"),
            Self::GivenUp => f.write_str(
                "it was given up with `repair --drop-lost`; copies of the user's nodes from before \
                 the loss would help",
            ),
            Self::LostIndex => f.write_str("its value is listed in an index that cannot be read"),
            Self::Unwritable(error) => error.fmt(f),
        }
    }
}
