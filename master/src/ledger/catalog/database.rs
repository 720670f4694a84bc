//! SQLite and PostgreSQL behind the same three calls.

use super::postgres::{Address, Postgres};
use super::sqlite::Sqlite;
use super::transaction::{Row, Transaction, WriteError};
use crate::model::state::Space;
use dmuss_daemon::Tasks;
use dmuss_proto::{Result, folder::DataFolder, lock};
use std::path::Path;
use std::sync::{Arc, Mutex};

#[derive(Clone)]
pub enum Location {
    Sqlite(Arc<DataFolder>),
    Postgres(Arc<Address>),
}

impl Location {
    /// Refuses a connection string that could never work, such as one that names a missing file.
    pub fn postgres(url: &str, folder: &Path) -> Result<Self> {
        let address = Address::parse(url, folder)?;
        address.check_files()?;
        Ok(Self::Postgres(address.into()))
    }
}

pub enum Database {
    Sqlite(Arc<Mutex<Sqlite>>, Tasks),
    Postgres(Postgres),
}

impl Database {
    pub async fn open(location: &Location, tasks: &Tasks) -> Result<Self> {
        Ok(match location.clone() {
            Location::Sqlite(folder) => {
                let sqlite = tasks.blocking(move || Sqlite::open(folder)).await?;
                Self::Sqlite(Arc::new(Mutex::new(sqlite)), tasks.clone())
            }
            Location::Postgres(address) => Self::Postgres(Postgres::open(&address, tasks).await?),
        })
    }

    /// The rows whose keys match `pattern`, as in SQL's `LIKE`.
    pub async fn rows(&self, pattern: &'static str) -> Result<Vec<Row>> {
        match self {
            Self::Sqlite(sqlite, tasks) => on_disk(sqlite, tasks, |db| db.rows(pattern)).await,
            Self::Postgres(postgres) => postgres.rows(pattern).await,
        }
    }

    /// Stores those of the rows whose keys are not there yet.
    pub async fn add_missing(&self, rows: Vec<Row>) -> Result<()> {
        match self {
            Self::Sqlite(sqlite, tasks) => {
                on_disk(sqlite, tasks, move |db| db.add_missing(&rows)).await
            }
            Self::Postgres(postgres) => postgres.add_missing(&rows).await,
        }
    }

    /// Commits durably. False, with nothing written, if the lease is not as expected.
    pub async fn commit(&self, transaction: Transaction, space: Space) -> Result<bool, WriteError> {
        match self {
            Self::Sqlite(sqlite, tasks) => {
                on_disk(sqlite, tasks, move |db| db.commit(&transaction, space)).await
            }
            Self::Postgres(postgres) => {
                let committed = postgres.commit(transaction).await;
                committed.map_err(WriteError::Doubtful)
            }
        }
    }
}

fn on_disk<T: Send + 'static>(
    sqlite: &Arc<Mutex<Sqlite>>,
    tasks: &Tasks,
    work: impl FnOnce(&mut Sqlite) -> T + Send + 'static,
) -> impl Future<Output = T> {
    let sqlite = sqlite.clone();
    tasks.blocking(move || work(&mut lock(&sqlite)))
}
