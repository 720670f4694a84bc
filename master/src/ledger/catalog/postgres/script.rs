//! A transaction as the text of one query.
//!
//! PostgreSQL reads such a query to its end before it runs any of it. So a master whose host
//! vanishes while sending holds no lock. With parameters a transaction takes several messages, and
//! none of the server's timeouts ends the wait for the rest of one that has begun. Keys and values
//! are written in hex, so that nothing in them can be taken for SQL.

use crate::ledger::catalog::transaction::{Expected, LEASE, Row, Transaction};
use dmuss_input::limits::{DATABASE_TIME, MIN_BYTES_PER_SECOND};
use std::time::Duration;

/// A master's two connections both renew the lease, which a stricter isolation would refuse. And a
/// commit must be durable, whatever the server's default.
const SETTINGS: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; \
    SELECT set_config('synchronous_commit', 'on', true) \
    WHERE current_setting('synchronous_commit') = 'off';";

/// How long the database gets to take or give this much.
pub fn time_for(bytes: usize) -> Duration {
    DATABASE_TIME + Duration::from_secs(bytes as u64 / MIN_BYTES_PER_SECOND)
}

pub fn add_missing(rows: &[Row]) -> String {
    let rows: Vec<_> = rows.iter().map(|(key, value)| row(key, value)).collect();
    format!("{SETTINGS} {}", insert(&rows, "NOTHING"))
}

/// The queries to send in turn. They raise an exception if the lease is not as expected.
///
/// There is one, unless the rows exceed `part_bytes`, as a whole catalog can. The lease comes last,
/// so that it can be renewed or taken over while the earlier parts are on their way.
pub fn commit(transaction: &Transaction, part_bytes: usize) -> Vec<String> {
    let (mut parts, mut rows, mut bytes, mut deleted) = (vec![], vec![], 0, vec![]);
    let store = |rows: &[String]| insert(rows, "UPDATE SET value = excluded.value");
    for (key, value) in &transaction.edits {
        let Some(value) = value else {
            deleted.push(text(key));
            continue;
        };
        let row = row(key, value);
        if bytes + row.len() > part_bytes && !rows.is_empty() {
            parts.push(store(&rows));
            (rows, bytes) = (Vec::new(), 0);
        }
        bytes += row.len();
        rows.push(row);
    }
    let mut last = String::new();
    if !rows.is_empty() {
        last += &store(&rows);
    }
    if !deleted.is_empty() {
        let keys = deleted.join(", ");
        last += &format!("DELETE FROM dmuss_catalog WHERE key IN ({keys});");
    }
    last += &swap_lease(transaction);

    if parts.is_empty() {
        return vec![format!("{SETTINGS} {last}")];
    }
    parts.push(last + "COMMIT");
    // The server counts the wait for the rest of such a query as idle, so this ends it.
    let longest = parts.iter().map(String::len).max().unwrap_or(0);
    let idle = time_for(longest).as_secs();
    let begin =
        format!("BEGIN; {SETTINGS} SET LOCAL idle_in_transaction_session_timeout = '{idle}s';");
    parts[0].insert_str(0, &begin);
    parts
}

fn swap_lease(transaction: &Transaction) -> String {
    let expected = match &transaction.expected {
        Expected::Unchanged(seen) => format!("value = {}", binary(seen)),
        Expected::HeldBy(holder) => {
            format!("substr(value, 1, {}) = {}", holder.len(), binary(holder))
        }
    };
    let next = binary(&transaction.next_lease);
    format!(
        "DO $$ BEGIN UPDATE dmuss_catalog SET value = {next} WHERE key = '{LEASE}' AND {expected}; \
         IF NOT FOUND THEN RAISE 'another dmuss master holds the lease'; END IF; END $$;"
    )
}

fn insert(rows: &[String], on_conflict: &str) -> String {
    let rows = rows.join(", ");
    format!(
        "INSERT INTO dmuss_catalog (key, value) VALUES {rows} ON CONFLICT (key) DO {on_conflict};"
    )
}

fn row(key: &str, value: &[u8]) -> String {
    format!("({}, {})", text(key), binary(value))
}

fn text(text: &str) -> String {
    format!("convert_from({}, 'UTF8')", binary(text.as_bytes()))
}

fn binary(bytes: &[u8]) -> String {
    format!("decode('{}', 'hex')", hex::encode(bytes))
}
