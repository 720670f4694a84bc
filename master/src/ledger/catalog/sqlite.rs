//! The catalog in a file of the master's data folder. It still records deletes on a full disk.

use super::transaction::{Expected, LEASE, Row, SCHEMA, Transaction, WriteError};
use crate::model::state::Space;
use dmuss_input::limits::CATALOG_LOG_BYTES;
use dmuss_proto::folder::{DataFolder, private_file};
use dmuss_proto::{Error, ErrorKind, Result};
use rusqlite::{Connection, ErrorCode, OptionalExtension, config::DbConfig};
use rustix::fs::FallocateFlags;
use std::{fs::File, path::PathBuf, sync::Arc};

const FILE: &str = "catalog.sqlite";

pub struct Sqlite {
    connection: Connection,
    folder: Arc<DataFolder>,
}

impl Sqlite {
    pub fn open(folder: Arc<DataFolder>) -> Result<Self> {
        let mut opened = connect(&folder);
        // Opening makes the log's index, and SQLite reports a lack of room for that in several ways.
        let cramped = [
            ErrorCode::DiskFull,
            ErrorCode::SystemIoFailure,
            ErrorCode::CannotOpen,
        ];
        if failed_with(&opened, &cramped) && folder.release() {
            opened = connect(&folder);
        }
        let damaged = [ErrorCode::NotADatabase, ErrorCode::DatabaseCorrupt];
        if matches!(opened, Ok(None)) || failed_with(&opened, &damaged) {
            tracing::warn!(
                "the catalog is damaged; setting it aside, to rebuild it from the nodes"
            );
            for suffix in ["-shm", "-wal", ""] {
                let name = |state| folder.path().join(format!("{FILE}{state}{suffix}"));
                std::fs::rename(name(""), name(".damaged")).ok();
            }
            opened = connect(&folder);
        }
        let connection = opened.map_err(failure)?;
        let connection =
            connection.ok_or_else(|| Error::no_master("the new catalog is damaged too"))?;
        let sqlite = Self { connection, folder };
        sqlite.hold_room(CATALOG_LOG_BYTES);
        sqlite.folder.reserve().ok();
        Ok(sqlite)
    }

    fn log_path(&self) -> PathBuf {
        self.folder.path().join(format!("{FILE}-wal"))
    }

    /// Pads the log with zeros, which SQLite takes for its end and later writes over.
    fn hold_room(&self, bytes: u64) {
        if let Ok(log) = File::options().write(true).open(self.log_path()) {
            rustix::fs::fallocate(log, FallocateFlags::empty(), 0, bytes).ok();
        }
    }

    pub fn rows(&self, pattern: &str) -> Result<Vec<Row>> {
        let read = || {
            let sql = "SELECT key, value FROM dmuss_catalog WHERE key LIKE ?";
            let mut statement = self.connection.prepare_cached(sql)?;
            let rows = statement.query_map([pattern], |row| Ok((row.get(0)?, row.get(1)?)))?;
            rows.collect::<rusqlite::Result<_>>()
        };
        read().map_err(failure)
    }

    pub fn add_missing(&mut self, rows: &[Row]) -> Result<()> {
        let add = |connection: &mut Connection| {
            let writing = connection.transaction()?;
            for (key, value) in rows {
                let sql = "INSERT OR IGNORE INTO dmuss_catalog (key, value) VALUES (?, ?)";
                writing.execute(sql, (key, value))?;
            }
            writing.commit()
        };
        self.squeeze(add).map_err(failure)
    }

    pub fn commit(&mut self, transaction: &Transaction, space: Space) -> Result<bool, WriteError> {
        let committed = match space {
            Space::Reserve => self.squeeze(|connection| commit(connection, transaction)),
            Space::Free if self.folder.reserve().is_err() => {
                return Err(WriteError::Refused(disk_full()));
            }
            Space::Free => commit(&mut self.connection, transaction),
        };
        committed.map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => WriteError::Refused(disk_full()),
            _ => WriteError::Doubtful(failure(error)),
        })
    }

    /// Writes, and on a full disk tries once more with all the room that can be had.
    fn squeeze<T>(
        &mut self,
        write: impl Fn(&mut Connection) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        let written = write(&mut self.connection);
        if !failed_with(&written, &[ErrorCode::DiskFull]) {
            return written;
        }
        self.folder.release();
        // After a checkpoint the log is written from its start again, in space that it has.
        let checkpoint = "PRAGMA wal_checkpoint(RESTART)";
        self.connection.execute_batch(checkpoint).ok();
        write(&mut self.connection)
    }
}

impl Drop for Sqlite {
    /// Empties the log, as closing would, so that it holds no deleted name. Its room stays taken.
    fn drop(&mut self) {
        let room = self.log_path().metadata().map_or(0, |log| log.len());
        let checkpoint = "PRAGMA wal_checkpoint(TRUNCATE)";
        self.connection.execute_batch(checkpoint).ok();
        self.hold_room(room.min(CATALOG_LOG_BYTES));
    }
}

/// `None` if the file fails SQLite's own check.
fn connect(folder: &DataFolder) -> rusqlite::Result<Option<Connection>> {
    let path = folder.path().join(FILE);
    // SQLite gives its other files the permissions of this one. Closing a second descriptor would
    // drop the locks of a connection, so an existing file is left alone.
    private_file().create_new(true).open(&path).ok();
    let connection = Connection::open(&path)?;
    // Closing would delete the log and its index, and the disk may be full by the next start.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    let pragmas = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON; \
        PRAGMA journal_size_limit = 8388608";
    connection.execute_batch(&format!("{pragmas}; {SCHEMA}"))?;
    let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    Ok((verdict == "ok").then_some(connection))
}

fn commit(connection: &mut Connection, transaction: &Transaction) -> rusqlite::Result<bool> {
    let writing = connection.transaction()?;
    let lease: Option<Vec<u8>> = writing
        .prepare_cached("SELECT value FROM dmuss_catalog WHERE key = ?")?
        .query_row([LEASE], |row| row.get(0))
        .optional()?;
    let as_expected = lease.is_some_and(|lease| match &transaction.expected {
        Expected::Unchanged(seen) => lease == *seen,
        Expected::HeldBy(holder) => lease.starts_with(holder),
    });
    if !as_expected {
        return Ok(false);
    }
    let store = |key: &str, value: &[u8]| {
        let sql = "INSERT INTO dmuss_catalog (key, value) VALUES (?, ?) \
            ON CONFLICT (key) DO UPDATE SET value = excluded.value";
        writing.prepare_cached(sql)?.execute((key, value))
    };
    store(LEASE, &transaction.next_lease)?;
    for (key, value) in &transaction.edits {
        match value {
            Some(value) => store(key, value)?,
            None => writing
                .prepare_cached("DELETE FROM dmuss_catalog WHERE key = ?")?
                .execute([key])?,
        };
    }
    writing.commit().map(|()| true)
}

fn failed_with<T>(result: &rusqlite::Result<T>, codes: &[ErrorCode]) -> bool {
    let error = result.as_ref().err();
    let code = error.and_then(rusqlite::Error::sqlite_error_code);
    code.is_some_and(|code| codes.contains(&code))
}

fn failure(error: rusqlite::Error) -> Error {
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
