//! Nodes of the first release cannot be watched, and send no news with a read.

use crate::release::Build::{New, Old};
use crate::release::start;
use crate::support::PATIENCE;

#[tokio::test]
#[ignore = "needs a release: run through .ci/compat"]
async fn a_watch_sees_changes_on_released_nodes() {
    let cluster = start(New, Old, Old);
    let (admin, mut watch) = (cluster.admin(), cluster.user("alice").watch("db").unwrap());
    assert_eq!(watch.next().await.unwrap(), []);
    for version in 1..=3 {
        admin.put("alice", "db/key", "v").await.unwrap();
        let secrets = tokio::time::timeout(PATIENCE / 2, watch.next()).await;
        assert_eq!(secrets.unwrap().unwrap()[0].version, version);
    }
}

#[tokio::test]
#[ignore = "needs a release: run through .ci/compat"]
async fn a_client_that_has_read_before_sees_each_write_on_released_nodes() {
    let cluster = start(New, Old, Old);
    let (admin, alice) = (cluster.admin(), cluster.user("alice"));
    for value in ["one", "two", "three", "four", "five"] {
        admin.put("alice", "key", value).await.unwrap();
        assert_eq!(*alice.get("key").await.unwrap(), *value.as_bytes());
    }
    admin.delete("alice", "key").await.unwrap();
    let gone = alice.get("key").await.unwrap_err();
    assert_eq!(gone.kind(), dmuss::ErrorKind::NotFound);
}
