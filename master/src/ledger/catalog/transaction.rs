//! What a transaction does: it edits rows, and replaces the lease if that is as expected.

use dmuss_proto::Error;
use std::collections::BTreeMap;

pub const SCHEMA: &str =
    "CREATE TABLE IF NOT EXISTS dmuss_catalog (key TEXT PRIMARY KEY, value BYTEA NOT NULL)";
pub const LEASE: &str = "lease";

pub type Row = (String, Vec<u8>);

/// Names one opening of the catalog. Each value that it gives the lease starts with this.
pub type Holder = [u8; 16];

pub enum Expected {
    /// The lease has stood still at this value.
    Unchanged(Vec<u8>),
    HeldBy(Holder),
}

pub struct Transaction {
    pub expected: Expected,
    pub next_lease: Vec<u8>,
    /// Rows to store, and with `None` rows to delete.
    pub edits: BTreeMap<String, Option<Vec<u8>>>,
}

/// Why a transaction failed.
#[derive(Debug)]
pub enum WriteError {
    /// Nothing was written.
    Refused(Error),
    /// The master no longer knows what the catalog holds, and must step down.
    Doubtful(Error),
}

impl From<WriteError> for Error {
    fn from(error: WriteError) -> Self {
        let (WriteError::Refused(error) | WriteError::Doubtful(error)) = error;
        error
    }
}
