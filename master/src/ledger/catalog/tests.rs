//! One suite for both databases. With `DMUSS_TEST_POSTGRES` set to a URL it runs on PostgreSQL.

use super::*;
use dmuss_proto::folder::DataFolder;
use std::{path::Path, sync::Arc};

const PATIENCE: Duration = Duration::from_millis(200);

async fn location(folder: &Path, schema: &str, tasks: &Tasks) -> Location {
    let Ok(url) = std::env::var("DMUSS_TEST_POSTGRES") else {
        return Location::Sqlite(Arc::new(DataFolder::open(folder, "master").unwrap()));
    };
    std::fs::copy(
        std::env::var("DMUSS_TEST_POSTGRES_CA").unwrap(),
        folder.join("postgres-ca.pem"),
    )
    .unwrap();
    let mut location = Location::postgres(&url, folder).unwrap();
    let Database::Postgres(client) = Database::open(&location, tasks).await.unwrap() else {
        unreachable!()
    };
    client
        .batch_execute(&format!(
            "DROP SCHEMA IF EXISTS {schema} CASCADE; CREATE SCHEMA {schema}"
        ))
        .await
        .unwrap();
    if let Location::Postgres(config, _) = &mut location {
        config.options(format!("-c search_path={schema}"));
    }
    location
}

fn put(key: &str, value: &[u8]) -> (String, Option<Vec<u8>>) {
    (key.into(), Some(value.into()))
}

/// The cases run in turn, as PostgreSQL cannot create one table from two sessions at once.
#[tokio::test]
async fn catalog_suite() {
    let tasks = Tasks::default();
    let folders = [(); 3].map(|()| tempfile::tempdir().unwrap());
    rows_survive_reopening(
        location(folders[0].path(), "reopening", &tasks).await,
        &tasks,
    )
    .await;
    a_deposed_master_cannot_write(location(folders[1].path(), "deposed", &tasks).await, &tasks)
        .await;
    an_unknown_version_is_refused(location(folders[2].path(), "version", &tasks).await, &tasks)
        .await;
}

async fn holder(location: &Location, tasks: &Tasks) -> Catalog {
    let mut catalog = Catalog::open(location, tasks).await.unwrap();
    catalog.acquire(PATIENCE).await.unwrap();
    catalog
}

async fn rows_survive_reopening(location: Location, tasks: &Tasks) {
    let mut catalog = holder(&location, tasks).await;
    catalog
        .write(
            vec![put("a", b"1"), put("b", &[0, 255]), put("c", b"")],
            Space::Free,
        )
        .await
        .unwrap();
    catalog
        .write(vec![put("a", b"2"), ("c".into(), None)], Space::Free)
        .await
        .unwrap();
    drop(catalog);
    let rows = Catalog::open(&location, tasks)
        .await
        .unwrap()
        .rows()
        .await
        .unwrap();
    assert_eq!(
        rows,
        Rows::from([("a".into(), b"2".into()), ("b".into(), vec![0, 255])])
    );
}

async fn a_deposed_master_cannot_write(location: Location, tasks: &Tasks) {
    let mut first = holder(&location, tasks).await;
    let mut second = holder(&location, tasks).await;
    let refused = first.write(vec![put("a", b"first")], Space::Free).await;
    assert!(matches!(refused, Err(WriteError::Doubtful(_))));
    second
        .write(vec![put("b", b"second")], Space::Free)
        .await
        .unwrap();
    assert_eq!(
        second.rows().await.unwrap().into_keys().collect::<Vec<_>>(),
        ["b"]
    );
}

async fn an_unknown_version_is_refused(location: Location, tasks: &Tasks) {
    holder(&location, tasks)
        .await
        .write(vec![put(FORMAT, b"7")], Space::Free)
        .await
        .unwrap();
    let error = Error::from(Catalog::open(&location, tasks).await.err().unwrap());
    assert!(error.to_string().contains("format version 7"), "{error}");
}
