//! The catalog: keyed rows that only the holder of the lease can change.
//!
//! The lease is a row that its holder replaces in every transaction, and only if it still holds
//! the holder's last value. A standby takes it over the same way once it has stood still for a
//! while. So the database orders the masters, and no clocks are compared.

mod database;

pub use database::{Location, WriteError};

use crate::model::state::Space;
use database::{Database, Statement};
use dmuss_daemon::Tasks;
use dmuss_proto::{Error, Result};
use std::{collections::BTreeMap, time::Duration};
use tokio::time::{Instant, sleep};

const CATALOG_FORMAT: u32 = 1;
/// How often a standby reads the lease within its length.
const LOOKS_PER_LEASE: u32 = 16;
const FORMAT: &str = "format";
const LEASE: &str = "lease";

pub struct Catalog {
    database: Database,
    lease: Vec<u8>,
}

pub type Rows = BTreeMap<String, Vec<u8>>;

/// Rows to store, and with `None` rows to delete.
pub type Edits = Vec<(String, Option<Vec<u8>>)>;

fn insert_if_absent(key: &str, value: Vec<u8>) -> Statement {
    let sql = "INSERT INTO dmuss_catalog (key, value) VALUES ($1, $2) ON CONFLICT (key) DO NOTHING";
    Statement {
        sql,
        key: key.into(),
        values: vec![value],
        required: false,
    }
}

/// Why the catalog did not open.
#[derive(Debug)]
pub enum OpenError {
    /// A later release wrote it.
    Newer(Error),
    /// It may open at another try.
    Unavailable(Error),
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        let (OpenError::Newer(error) | OpenError::Unavailable(error)) = error;
        error
    }
}

impl Catalog {
    pub async fn open(location: &Location, tasks: &Tasks) -> Result<Self, OpenError> {
        let (catalog, format) = Self::connect(location, tasks)
            .await
            .map_err(OpenError::Unavailable)?;
        dmuss_proto::format::check_version(&"the catalog", format, CATALOG_FORMAT)
            .map_err(OpenError::Newer)?;
        Ok(catalog)
    }

    /// Also gives the version of its format.
    async fn connect(location: &Location, tasks: &Tasks) -> Result<(Self, u32)> {
        let mut catalog = Self {
            database: Database::open(location, tasks).await?,
            lease: Vec::new(),
        };
        if catalog.row(FORMAT).await?.is_none() {
            let first = vec![
                insert_if_absent(FORMAT, CATALOG_FORMAT.to_string().into()),
                insert_if_absent(LEASE, Vec::new()),
            ];
            catalog.database.transact(first, Space::Reserve).await?;
        }
        let format = catalog
            .row(FORMAT)
            .await?
            .and_then(|text| String::from_utf8(text).ok()?.parse().ok());
        Ok((catalog, format.unwrap_or(0)))
    }

    async fn row(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.database.rows(key).await?.pop().map(|(_, value)| value))
    }

    pub async fn rows(&self) -> Result<Rows> {
        Ok(self
            .database
            .rows("")
            .await?
            .into_iter()
            .filter(|(key, _)| key != FORMAT && key != LEASE)
            .collect())
    }

    /// Whether other masters can reach it. SQLite is behind the lock of the data folder.
    pub fn is_shared(&self) -> bool {
        matches!(self.database, Database::Postgres(_))
    }

    /// Waits until the lease is free or has stood still for `patience`, and takes it.
    pub async fn acquire(&mut self, patience: Duration) -> Result<()> {
        let mut changed_at = Instant::now();
        loop {
            let seen = self.row(LEASE).await?.unwrap_or_default();
            if seen != self.lease {
                (self.lease, changed_at) = (seen, Instant::now());
            }
            let free =
                self.lease.is_empty() || !self.is_shared() || changed_at.elapsed() >= patience;
            if free && self.try_write(Vec::new(), Space::Reserve).await? {
                return Ok(());
            }
            sleep(patience / LOOKS_PER_LEASE).await;
        }
    }

    /// Writes durably, and renews the lease.
    pub async fn write(&mut self, edits: Edits, space: Space) -> Result<(), WriteError> {
        if self.try_write(edits, space).await? {
            return Ok(());
        }
        Err(WriteError::Doubtful(Error::no_master(
            "another master has taken over the catalog",
        )))
    }

    async fn try_write(&mut self, edits: Edits, space: Space) -> Result<bool, WriteError> {
        let next = dmuss_proto::secrecy::os_random::<16>().to_vec();
        let sql = "UPDATE dmuss_catalog SET value = $2 WHERE key = $1 AND value = $3";
        let values = vec![next.clone(), self.lease.clone()];
        let mut statements = vec![Statement {
            sql,
            key: LEASE.into(),
            values,
            required: true,
        }];
        statements.extend(edits.into_iter().map(|(key, value)| {
            let sql = match value {
                Some(_) => {
                    "INSERT INTO dmuss_catalog (key, value) VALUES ($1, $2) \
                    ON CONFLICT (key) DO UPDATE SET value = excluded.value"
                }
                None => "DELETE FROM dmuss_catalog WHERE key = $1",
            };
            Statement {
                sql,
                key,
                values: value.into_iter().collect(),
                required: false,
            }
        }));
        let held = self.database.transact(statements, space).await?;
        if held {
            self.lease = next;
        }
        Ok(held)
    }
}

/// Copies every row into a catalog that is empty, or that holds just this copy already.
pub async fn copy(from: &Location, to: &Location, tasks: &Tasks) -> Result<usize> {
    let rows = Catalog::open(from, tasks).await?.rows().await?;
    let mut target = Catalog::open(to, tasks).await?;
    let present = target.rows().await?;
    if !present.is_empty() && present != rows {
        return Err(Error::bad_input(
            "that database already holds a dmuss catalog; give an empty one",
        ));
    }
    target.lease = target.row(LEASE).await?.unwrap_or_default();
    let count = rows.len();
    target
        .write(
            rows.into_iter()
                .map(|(key, value)| (key, Some(value)))
                .collect(),
            Space::Reserve,
        )
        .await?;
    Ok(count)
}

#[cfg(test)]
mod tests;
