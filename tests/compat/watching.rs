//! Nodes of the first release cannot be watched, and are polled.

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
