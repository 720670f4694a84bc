//! The catalog: keyed rows that only the holder of the lease can change.
//!
//! The lease is a row that starts with its holder's mark. The holder gives it a new value in every
//! transaction, which commits only if the mark is still there. A standby takes the lease over once
//! it has stood still for a while, and only if it is then still the same. So the database orders the
//! masters, and no clocks are compared.

mod database;
mod postgres;
mod sqlite;
mod transaction;

pub use database::Location;
pub use transaction::WriteError;

use crate::model::state::Space;
use database::Database;
use dmuss_daemon::Tasks;
use dmuss_proto::{Error, Result, secrecy::os_random};
use std::{collections::BTreeMap, time::Duration};
use tokio::time::{Instant, sleep};
use transaction::{Expected, Holder, LEASE, Transaction};

const CATALOG_FORMAT: u32 = 1;
const FORMAT: &str = "format";
/// How often a standby reads the lease within its length.
const LOOKS_PER_LEASE: u32 = 16;

pub struct Catalog {
    location: Location,
    database: Database,
    holder: Holder,
}

pub type Rows = BTreeMap<String, Vec<u8>>;

/// Rows to store, and with `None` rows to delete.
pub type Edits = Vec<(String, Option<Vec<u8>>)>;

/// The key of a row, and what takes its value.
pub type Follower<'a> = (&'static str, &'a (dyn Fn(&[u8]) + Sync));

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
        let catalog = Self::connect(location, os_random(), tasks).await;
        let catalog = catalog.map_err(OpenError::Unavailable)?;
        let format = catalog.format().await.map_err(OpenError::Unavailable)?;
        dmuss_proto::format::check_version(&"the catalog", format, CATALOG_FORMAT)
            .map_err(OpenError::Newer)?;
        Ok(catalog)
    }

    /// A further connection, which holds the lease whenever this one does.
    pub async fn connect_again(&self, tasks: &Tasks) -> Result<Self> {
        Self::connect(&self.location, self.holder, tasks).await
    }

    async fn connect(location: &Location, holder: Holder, tasks: &Tasks) -> Result<Self> {
        Ok(Self {
            location: location.clone(),
            database: Database::open(location, tasks).await?,
            holder,
        })
    }

    /// The version of its format. A new catalog gets this release's.
    async fn format(&self) -> Result<u32> {
        if self.row(FORMAT).await?.is_none() {
            let format = (FORMAT.into(), CATALOG_FORMAT.to_string().into());
            let first = vec![format, (LEASE.into(), Vec::new())];
            self.database.add_missing(first).await?;
        }
        let text = self.row(FORMAT).await?.unwrap_or_default();
        Ok(String::from_utf8_lossy(&text).parse().unwrap_or(0))
    }

    async fn row(&self, key: &'static str) -> Result<Option<Vec<u8>>> {
        Ok(self.database.rows(key).await?.pop().map(|(_, value)| value))
    }

    pub async fn rows(&self) -> Result<Rows> {
        let rows = self.database.rows("%").await?.into_iter();
        Ok(rows
            .filter(|(key, _)| key != FORMAT && key != LEASE)
            .collect())
    }

    /// Whether other masters can reach it. SQLite is behind the lock of the data folder.
    pub fn is_shared(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    #[cfg(test)]
    pub async fn acquire(&mut self, patience: Duration) -> Result<()> {
        self.acquire_following(patience, None).await
    }

    /// Waits until the lease is free or has stood still for `patience`, and takes it. While another
    /// master renews it, the `follower` is shown its row now and then.
    pub async fn acquire_following(
        &mut self,
        patience: Duration,
        follower: Option<Follower<'_>>,
    ) -> Result<()> {
        let (mut last, mut seen_at, mut shown_at) = (Vec::new(), Instant::now(), None::<Instant>);
        loop {
            // A slow answer says how the lease stood when it was asked for, and not since.
            let still_for = seen_at.elapsed();
            let lease = self.row(LEASE).await?.unwrap_or_default();
            let stale = lease == last && still_for >= patience;
            if lease != last {
                (last, seen_at) = (lease.clone(), Instant::now());
                if let Some((key, show)) = follower
                    && shown_at.is_none_or(|at| at.elapsed() >= patience / 2)
                {
                    self.row(key).await?.inspect(|row| show(row));
                    shown_at = Some(Instant::now());
                }
            }
            if lease.is_empty() || !self.is_shared() || stale {
                let unchanged = Expected::Unchanged(lease);
                if self.commit(unchanged, Vec::new(), Space::Reserve).await? {
                    return Ok(());
                }
            }
            sleep(patience / LOOKS_PER_LEASE).await;
        }
    }

    /// Writes durably, and renews the lease.
    pub async fn write(&mut self, edits: Edits, space: Space) -> Result<(), WriteError> {
        let held = Expected::HeldBy(self.holder);
        if self.commit(held, edits, space).await? {
            return Ok(());
        }
        Err(WriteError::Doubtful(Error::no_master(
            "another master has taken over the catalog",
        )))
    }

    /// Frees the lease. If that fails, it runs out by itself.
    pub async fn release(&mut self) {
        let transaction = Transaction {
            expected: Expected::HeldBy(self.holder),
            next_lease: Vec::new(),
            edits: Default::default(),
        };
        self.database.commit(transaction, Space::Reserve).await.ok();
    }

    async fn commit(
        &mut self,
        expected: Expected,
        edits: Edits,
        space: Space,
    ) -> Result<bool, WriteError> {
        let transaction = Transaction {
            expected,
            next_lease: [self.holder, os_random()].concat(),
            edits: edits.into_iter().collect(),
        };
        self.database.commit(transaction, space).await
    }
}

/// Copies every row into a catalog that is empty, or that holds just this copy already.
pub async fn copy(from: &Location, to: &Location, tasks: &Tasks) -> Result<usize> {
    let rows = Catalog::open(from, tasks).await?.rows().await?;
    let mut target = Catalog::open(to, tasks).await?;
    // Read first, so that the copy fails if a master writes after the rows were looked at.
    let unchanged = Expected::Unchanged(target.row(LEASE).await?.unwrap_or_default());
    let present = target.rows().await?;
    if !present.is_empty() && present != rows {
        return Err(Error::bad_input(
            "that database already holds a dmuss catalog; give an empty one",
        ));
    }
    let count = rows.len();
    let edits = rows.into_iter().map(|(key, value)| (key, Some(value)));
    match target
        .commit(unchanged, edits.collect(), Space::Reserve)
        .await?
    {
        true => Ok(count),
        false => Err(Error::no_master(
            "a master is using that database; stop it, or give an empty one",
        )),
    }
}

#[cfg(test)]
mod tests;
