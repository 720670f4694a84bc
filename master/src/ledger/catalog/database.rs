//! SQLite and PostgreSQL behind two calls that take the same SQL.

use crate::model::state::Space;
use dmuss_daemon::Tasks;
use dmuss_input::limits::CALL_TIME;
use dmuss_proto::folder::{DataFolder, private_file};
use dmuss_proto::{Error, ErrorKind, Result, lock};
use rusqlite::ErrorCode;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::types::Type;

const SQLITE_FILE: &str = "catalog.sqlite";
const POSTGRES_CA_FILE: &str = "postgres-ca.pem";
/// A slower database counts as lost. It allows for the row of the largest batch.
const POSTGRES_TIME: Duration = Duration::from_secs(30);

pub enum Location {
    Sqlite(Arc<DataFolder>),
    Postgres(Box<tokio_postgres::Config>, Arc<rustls::ClientConfig>),
}

impl Location {
    /// The server's certificate is always verified, against `postgres-ca.pem` or else `ca.pem`.
    pub fn postgres(url: &str, folder: &Path) -> Result<Self> {
        // The URL may hold a password, so no message repeats it.
        let url = url
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let mut config: tokio_postgres::Config = url.parse().map_err(|_| {
            Error::bad_input(
                "the catalog URL must look like postgres://USER:PASSWORD@HOST:PORT/DATABASE",
            )
        })?;
        let local = config
            .get_hosts()
            .iter()
            .all(|host| !matches!(host, Host::Tcp(_)));
        if config.get_ssl_mode() != SslMode::Disable && !local {
            config.ssl_mode(SslMode::Require);
        }
        config.connect_timeout(CALL_TIME);
        let own = folder.join(POSTGRES_CA_FILE);
        let mut roots = rustls::RootCertStore::empty();
        let path = if own.exists() {
            own
        } else {
            folder.join("ca.pem")
        };
        roots.add_parsable_certificates(dmuss_proto::certificate::read_chain(&path)?);
        let tls = rustls::ClientConfig::builder_with_provider(dmuss_proto::tls::provider());
        let tls = tls
            .with_safe_default_protocol_versions()
            .map_err(Error::bad_input)?;
        Ok(Self::Postgres(
            config.into(),
            tls.with_root_certificates(roots)
                .with_no_client_auth()
                .into(),
        ))
    }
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

/// SQL whose `$1` is a key, and whose further parameters are bytes.
pub struct Statement {
    pub sql: &'static str,
    pub key: String,
    pub values: Vec<Vec<u8>>,
    /// If it changes no row, the whole transaction is rolled back.
    pub required: bool,
}

pub enum Database {
    Sqlite(Arc<Mutex<Sqlite>>, Tasks),
    Postgres(tokio_postgres::Client),
}

pub struct Sqlite {
    connection: rusqlite::Connection,
    folder: Arc<DataFolder>,
}

pub type Row = (String, Vec<u8>);

const SCHEMA: &str =
    "CREATE TABLE IF NOT EXISTS dmuss_catalog (key TEXT PRIMARY KEY, value BYTEA NOT NULL)";

impl Database {
    pub async fn open(location: &Location, tasks: &Tasks) -> Result<Self> {
        match location {
            Location::Sqlite(folder) => {
                let folder = folder.clone();
                let sqlite = tasks.blocking(move || Sqlite::open(folder)).await?;
                Ok(Self::Sqlite(Arc::new(Mutex::new(sqlite)), tasks.clone()))
            }
            Location::Postgres(config, tls) => {
                let tls = tokio_postgres_rustls::MakeRustlsConnect::new((**tls).clone());
                let (client, connection) = postgres(config.connect(tls)).await?;
                tasks.spawn(connection);
                // A master frozen in a transaction must not keep the next one from the lease.
                let settings = "SET idle_in_transaction_session_timeout = '2s'; SET client_min_messages = warning; \
                    SELECT set_config('synchronous_commit', 'on', false) \
                    WHERE current_setting('synchronous_commit') = 'off'";
                postgres(client.batch_execute(&format!("{settings}; {SCHEMA}"))).await?;
                Ok(Self::Postgres(client))
            }
        }
    }

    /// The rows whose keys start with `prefix`, which must hold no `%` or `_`.
    pub async fn rows(&self, prefix: &str) -> Result<Vec<Row>> {
        const SQL: &str = "SELECT key, value FROM dmuss_catalog WHERE key LIKE $1";
        let pattern = format!("{prefix}%");
        match self {
            Self::Sqlite(sqlite, tasks) => {
                let sqlite = sqlite.clone();
                let read = move || {
                    let sqlite = lock(&sqlite);
                    let mut statement = sqlite.connection.prepare_cached(SQL)?;
                    statement
                        .query_map([pattern], |row| Ok((row.get(0)?, row.get(1)?)))?
                        .collect::<Result<_, _>>()
                };
                tasks.blocking(read).await.map_err(sqlite_error)
            }
            Self::Postgres(client) => {
                let rows = postgres(client.query_typed(SQL, &[(&pattern, Type::TEXT)])).await?;
                Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
            }
        }
    }

    /// Runs the statements as one durable transaction. False if a required one changed nothing.
    pub async fn transact(
        &mut self,
        statements: Vec<Statement>,
        space: Space,
    ) -> Result<bool, WriteError> {
        match self {
            Self::Sqlite(sqlite, tasks) => {
                let sqlite = sqlite.clone();
                tasks
                    .blocking(move || lock(&sqlite).transact_or_squeeze(&statements, space))
                    .await
            }
            Self::Postgres(client) => {
                let run = async {
                    let transaction = client.transaction().await?;
                    for statement in &statements {
                        let mut values = vec![(&statement.key as _, Type::TEXT)];
                        values.extend(
                            statement
                                .values
                                .iter()
                                .map(|value| (value as _, Type::BYTEA)),
                        );
                        if transaction.execute_typed(statement.sql, &values).await? == 0
                            && statement.required
                        {
                            return Ok(false);
                        }
                    }
                    transaction.commit().await.map(|()| true)
                };
                postgres(run).await.map_err(WriteError::Doubtful)
            }
        }
    }
}

async fn postgres<T>(call: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
    let ended = tokio::time::timeout(POSTGRES_TIME, call).await;
    ended
        .map_err(|_| Error::no_master("PostgreSQL does not answer"))?
        .map_err(|error| {
            let cause = std::error::Error::source(&error)
                .map(|cause| format!(": {cause}"))
                .unwrap_or_default();
            let hint = match cause.contains("certificate") {
                true => {
                    format!("; put the server's CA in {POSTGRES_CA_FILE} in the master's folder")
                }
                false => String::new(),
            };
            Error::no_master(format!("PostgreSQL: {error}{cause}{hint}"))
        })
}

fn sqlite_error(error: rusqlite::Error) -> Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => disk_full(),
        _ => Error::no_master(format!("the catalog failed: {error}")),
    }
}

fn disk_full() -> Error {
    Error::new(
        ErrorKind::Io,
        "the master's disk is full; free some space there",
    )
}

impl Sqlite {
    fn open(folder: Arc<DataFolder>) -> Result<Self> {
        let path = folder.path().join(SQLITE_FILE);
        let connect = || {
            // SQLite gives its other files the permissions of this one. Closing a second
            // descriptor would drop the locks of a connection, so an existing file is left alone.
            private_file().create_new(true).open(&path).ok();
            let connection = rusqlite::Connection::open(&path)?;
            let pragmas = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON; \
                PRAGMA journal_size_limit = 8388608";
            connection.execute_batch(&format!("{pragmas}; {SCHEMA}"))?;
            let verdict: String =
                connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
            Ok::<_, rusqlite::Error>((verdict == "ok").then_some(connection))
        };
        let damaged = [
            Some(ErrorCode::NotADatabase),
            Some(ErrorCode::DatabaseCorrupt),
        ];
        let connection = match connect() {
            Ok(Some(connection)) => connection,
            Err(error) if !damaged.contains(&error.sqlite_error_code()) => {
                return Err(sqlite_error(error));
            }
            _ => {
                tracing::warn!(
                    "the catalog is damaged; setting it aside, to rebuild it from the nodes"
                );
                for suffix in ["-shm", "-wal", ""] {
                    let name = |state| folder.path().join(format!("{SQLITE_FILE}{state}{suffix}"));
                    std::fs::rename(name(""), name(".damaged")).ok();
                }
                connect()
                    .map_err(sqlite_error)?
                    .ok_or_else(|| Error::no_master("the new catalog is damaged too"))?
            }
        };
        folder.reserve().ok();
        Ok(Self { connection, folder })
    }

    fn transact_or_squeeze(
        &mut self,
        statements: &[Statement],
        space: Space,
    ) -> Result<bool, WriteError> {
        if space == Space::Free {
            self.folder
                .reserve()
                .map_err(|_| WriteError::Refused(disk_full()))?;
        }
        match self.transact(statements) {
            Err(error)
                if space == Space::Reserve
                    && error.sqlite_error_code() == Some(ErrorCode::DiskFull) =>
            {
                // After a checkpoint the log is written from its start again, in space that it has.
                self.folder.release();
                self.connection
                    .execute_batch("PRAGMA wal_checkpoint(RESTART)")
                    .ok();
                self.transact(statements)
            }
            done => done,
        }
        .map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => WriteError::Refused(disk_full()),
            _ => WriteError::Doubtful(sqlite_error(error)),
        })
    }

    fn transact(&mut self, statements: &[Statement]) -> rusqlite::Result<bool> {
        let transaction = self.connection.transaction()?;
        for statement in statements {
            let mut prepared = transaction.prepare_cached(statement.sql)?;
            prepared.raw_bind_parameter("$1", &statement.key)?;
            for (name, value) in ["$2", "$3"].into_iter().zip(&statement.values) {
                prepared.raw_bind_parameter(name, value)?;
            }
            if prepared.raw_execute()? == 0 && statement.required {
                return Ok(false);
            }
        }
        transaction.commit().map(|()| true)
    }
}
