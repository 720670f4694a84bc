//! A cluster that the release wrote is upgraded in use, by the steps of docs/deploy.md.

use crate::commands::{check_samples, replace_a_disk, store_samples};
use crate::database::{Database, trust_postgres};
use crate::release::Build::{New, Old};
use crate::release::start;
use crate::support::{Processes, until};
use crate::traffic::Traffic;

fn upgrade_nodes(cluster: &mut Processes, traffic: &Traffic) {
    for node in cluster.node_folders() {
        cluster.terminate(&node);
        traffic.see_writes_and_reads();
        cluster.start_from(&New.binary(), &node, None);
        Old.shell(cluster).wait_healthy();
        // A write that began while the node was down may end only now, and still without it.
        traffic.see_writes_and_reads();
        Old.shell(cluster).wait_healthy();
    }
}

fn upgrade_master(cluster: &mut Processes, traffic: &Traffic) {
    traffic.excuse_writes(|| {
        cluster.terminate("master");
        traffic.see_reads();
        cluster.start_from(&New.binary(), "master", None);
        Old.shell(cluster).wait_healthy();
    });
    traffic.see_writes_and_reads();
}

fn upgrade(steps: [fn(&mut Processes, &Traffic); 2]) {
    let mut cluster = start(Old, Old, Old);
    let (old, new) = (Old.shell(&cluster), New.shell(&cluster));
    store_samples(&old);
    let traffic = Traffic::start(&cluster);
    for step in steps {
        step(&mut cluster, &traffic);
        check_samples(&old);
    }
    traffic.finish(&cluster);
    check_samples(&new);

    // The new master rebuilds what the old one placed, and then places all of it afresh.
    replace_a_disk(&mut cluster, New, &new);
    new.run("-i admin refresh");
    new.run("-i admin audit");
    check_samples(&old);
    new.run("-i admin undelete dave/hidden");
    old.reads("dave", "hidden", "gone");
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn a_cluster_is_upgraded_nodes_first() {
    upgrade([upgrade_nodes, upgrade_master]);
}

#[test]
#[ignore = "needs a release: run through .ci/compat"]
fn a_cluster_is_upgraded_master_first() {
    upgrade([upgrade_master, upgrade_nodes]);
}

async fn until_serving(cluster: &Processes, master: &str, serving: bool) {
    until(&format!("{master} has serving = {serving}"), async || {
        cluster.serves(master, "dmuss.v1.Admin").await == Some(serving)
    })
    .await;
}

#[tokio::test]
#[ignore = "needs a release: run through .ci/compat"]
async fn old_and_new_masters_share_a_catalog_and_take_over_from_each_other() {
    let (database, mut cluster) = (Database::create(), Processes::init(&Old.binary(), 2));
    let (url, old) = (Some(database.url.as_str()), Old.shell(&cluster));
    for node in cluster.node_folders() {
        cluster.start_from(&Old.binary(), &node, None);
    }
    trust_postgres(&cluster, "master");
    trust_postgres(&cluster, "standby");
    cluster.start_from(&Old.binary(), "master", url);
    old.wait_healthy();
    store_samples(&old);

    let traffic = Traffic::start(&cluster);
    for (active, next, build) in [("master", "standby", New), ("standby", "master", Old)] {
        cluster.start_from(&build.binary(), next, url);
        until_serving(&cluster, next, false).await;
        traffic.see_writes_and_reads();
        traffic.excuse_writes(|| {
            cluster.terminate(active);
            old.wait_healthy();
        });
        until_serving(&cluster, next, true).await;
        traffic.see_writes_and_reads();
    }
    traffic.finish(&cluster);
    check_samples(&old);
}
