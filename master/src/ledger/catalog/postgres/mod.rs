//! The catalog in PostgreSQL, which several masters share, perhaps through a connection pool.
//!
//! A pool may give each transaction another session, so nothing here sets or prepares anything
//! that outlasts a transaction.

mod address;
mod script;
mod tls;

pub use address::Address;

use super::transaction::{Row, SCHEMA, Transaction};
use dmuss_daemon::Tasks;
use dmuss_input::limits::{DATABASE_TIME, MAX_STATEMENT_BYTES};
use dmuss_proto::{Error, Result, blocking};
use std::{error::Error as _, time::Duration};
use tokio_postgres::{error::SqlState, types::Type};
use tokio_postgres_rustls::MakeRustlsConnect;

pub struct Postgres(tokio_postgres::Client);

impl Postgres {
    pub async fn open(address: &Address, tasks: &Tasks) -> Result<Self> {
        let tls = MakeRustlsConnect::new(address.tls.config()?);
        let connected = within(DATABASE_TIME, address.config.connect(tls)).await?;
        let (client, connection) = connected.map_err(|error| unreachable(&error, address))?;
        tasks.spawn(connection);
        let postgres = Self(client);
        postgres.run(SCHEMA).await?.map_err(failure)?;
        Ok(postgres)
    }

    pub async fn rows(&self, pattern: &str) -> Result<Vec<Row>> {
        let query = async |columns, time| {
            let sql = format!("SELECT {columns} FROM dmuss_catalog WHERE key LIKE $1");
            let rows = within(time, self.0.query_typed(&sql, &[(&pattern, Type::TEXT)])).await?;
            rows.map_err(failure)
        };
        let mut time = DATABASE_TIME;
        if pattern.contains('%') {
            let size = query("coalesce(sum(length(key) + length(value)), 0)", time).await?;
            time = script::time_for(size[0].get::<_, i64>(0) as usize);
        }
        let rows = query("key, value", time).await?;
        Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
    }

    pub async fn add_missing(&self, rows: &[Row]) -> Result<()> {
        self.run(&script::add_missing(rows)).await?.map_err(failure)
    }

    pub async fn commit(&self, transaction: Transaction) -> Result<bool> {
        self.commit_in_parts(transaction, MAX_STATEMENT_BYTES).await
    }

    /// After an error, or after false for several parts, the connection is of no more use.
    pub(super) async fn commit_in_parts(
        &self,
        transaction: Transaction,
        part_bytes: usize,
    ) -> Result<bool> {
        for message in blocking(move || script::commit(&transaction, part_bytes)).await {
            match self.run(&message).await? {
                Err(error) if error.code() == Some(&SqlState::RAISE_EXCEPTION) => return Ok(false),
                ran => ran.map_err(failure)?,
            }
        }
        Ok(true)
    }

    async fn run(&self, sql: &str) -> Result<Result<(), tokio_postgres::Error>> {
        within(script::time_for(sql.len()), self.0.batch_execute(sql)).await
    }
}

async fn within<T>(time: Duration, call: impl Future<Output = T>) -> Result<T> {
    let ended = tokio::time::timeout(time, call).await;
    ended.map_err(|_| Error::no_master("PostgreSQL does not answer"))
}

fn describe(error: &tokio_postgres::Error) -> String {
    match error.source() {
        Some(cause) => format!("PostgreSQL: {error}: {cause}"),
        None => format!("PostgreSQL: {error}"),
    }
}

fn failure(error: tokio_postgres::Error) -> Error {
    Error::no_master(describe(&error))
}

fn unreachable(error: &tokio_postgres::Error, address: &Address) -> Error {
    let said = describe(error);
    let cause = error.source().and_then(|cause| {
        let cause = cause.downcast_ref::<std::io::Error>()?;
        cause.get_ref()?.downcast_ref::<rustls::Error>()
    });
    let remedy = match cause {
        Some(cause) => address.tls.remedy(cause),
        None if said.contains("does not support TLS") => {
            Some("turn TLS on there, or allow plaintext with sslmode=disable".into())
        }
        None => None,
    };
    Error::no_master(match remedy {
        Some(remedy) => format!("{said}; {remedy}"),
        None => said,
    })
}
