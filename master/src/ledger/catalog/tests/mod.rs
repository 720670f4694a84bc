//! One suite for both databases: with `DMUSS_TEST_POSTGRES` set to a URL it runs on PostgreSQL.
//! The tests in the modules need that, or root. To run everything:
//!
//! `.ci/with-postgres cargo test --workspace --lib catalog:: -- --include-ignored`

mod full_disk;
mod links;
mod pool;
mod server;

use super::*;
use dmuss_proto::folder::DataFolder;
use server::Server;
use std::sync::Arc;
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_millis(200);

/// A place for a new catalog, and the folder that it needs.
fn location() -> (Location, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let location = match std::env::var_os("DMUSS_TEST_POSTGRES") {
        Some(_) => Server::new_database().location(),
        None => Location::Sqlite(Arc::new(DataFolder::open(folder.path(), "master").unwrap())),
    };
    (location, folder)
}

fn put(key: &str, value: &[u8]) -> (String, Option<Vec<u8>>) {
    (key.into(), Some(value.into()))
}

async fn open(location: &Location) -> Catalog {
    Catalog::open(location, &Tasks::default()).await.unwrap()
}

async fn holder(location: &Location) -> Catalog {
    let mut catalog = open(location).await;
    catalog.acquire(PATIENCE).await.unwrap();
    catalog
}

async fn keys(location: &Location) -> Vec<String> {
    let rows = open(location).await.rows().await.unwrap();
    rows.into_keys().collect()
}

#[tokio::test]
async fn rows_survive_reopening() {
    let (location, _folder) = location();
    let mut catalog = holder(&location).await;
    let odd = "é'); $$ \\";
    let first = vec![put("a", b"1"), put(odd, &[0, b'\'', 255]), put("c", b"")];
    catalog.write(first, Space::Free).await.unwrap();
    // Of two edits of one row, the later counts.
    let second = vec![
        ("a".into(), None),
        put("a", b"2"),
        put("c", b"3"),
        ("c".into(), None),
    ];
    catalog.write(second, Space::Free).await.unwrap();
    drop(catalog);
    assert_eq!(
        open(&location).await.rows().await.unwrap(),
        Rows::from([("a".into(), b"2".into()), (odd.into(), vec![0, b'\'', 255])])
    );
}

#[tokio::test]
async fn a_deposed_master_cannot_write_on_any_connection() {
    let (location, _folder) = location();
    let mut first = holder(&location).await;
    let mut spare = first.connect_again(&Tasks::default()).await.unwrap();
    spare.write(vec![put("a", b"")], Space::Free).await.unwrap();
    first.write(vec![put("b", b"")], Space::Free).await.unwrap();

    let mut second = holder(&location).await;
    for deposed in [&mut first, &mut spare] {
        let edits = vec![("a".into(), None), put("deposed", b"")];
        let refused = deposed.write(edits, Space::Free).await;
        assert!(matches!(refused, Err(WriteError::Doubtful(_))));
    }
    second
        .write(vec![put("c", b"")], Space::Free)
        .await
        .unwrap();
    assert_eq!(keys(&location).await, ["a", "b", "c"]);
}

#[tokio::test]
async fn a_lease_that_was_renewed_at_the_last_moment_is_not_taken() {
    let (location, _folder) = location();
    let (mut active, mut standby) = (holder(&location).await, open(&location).await);
    let seen = Expected::Unchanged(standby.row(LEASE).await.unwrap().unwrap());
    active.write(Vec::new(), Space::Free).await.unwrap();
    assert!(!standby.commit(seen, Vec::new(), Space::Free).await.unwrap());
    active.write(Vec::new(), Space::Free).await.unwrap();
    standby.acquire(PATIENCE).await.unwrap();
}

#[tokio::test]
async fn an_unknown_version_is_refused() {
    let (location, _folder) = location();
    let mut catalog = holder(&location).await;
    let edits = vec![put(FORMAT, b"7")];
    catalog.write(edits, Space::Free).await.unwrap();
    let refused = Catalog::open(&location, &Tasks::default()).await;
    let error = Error::from(refused.err().unwrap());
    assert!(error.to_string().contains("format version 7"), "{error}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_transaction_in_several_parts_is_stored_whole_or_not_at_all() {
    let location = Server::new_database().location();
    let active = holder(&location).await;
    let commit = async |holder| {
        let Database::Postgres(postgres) = open(&location).await.database else {
            unreachable!()
        };
        let transaction = Transaction {
            expected: Expected::HeldBy(holder),
            next_lease: holder.into(),
            edits: ["a", "b", "c"].map(|key| put(key, &[7; 100])).into(),
        };
        postgres.commit_in_parts(transaction, 300).await.unwrap()
    };
    assert!(!commit([0; 16]).await);
    assert!(keys(&location).await.is_empty());
    assert!(commit(active.holder).await);
    assert_eq!(keys(&location).await, ["a", "b", "c"]);
}
