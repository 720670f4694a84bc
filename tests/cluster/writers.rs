//! What a writer can and cannot do to the secrets within its reach.

use crate::support::*;
use dmuss::ErrorKind;
use dmuss::admin::{Batch, Client};

#[tokio::test]
async fn a_writer_keeps_to_its_prefix_and_is_told_no_name_that_it_did_not_give() {
    let cluster = start(&format!("{SMALL}[writers]\nci = ['alice/prod']\n")).await;
    let writer = Client::open(cluster.folder().join("writers/ci")).unwrap();
    put(&cluster, "alice", "prod/UNGUESSABLE/key", "v").await;
    put(&cluster, "alice", "test/key", "v").await;
    writer.put("alice", "prod/db", "v").await.unwrap();

    let mixed = Batch::new()
        .put("alice", "prod/db", "w")
        .unwrap()
        .put("alice", "test/key", vec![0; 1 << 20])
        .unwrap();
    assert_eq!(kind(writer.write(mixed).await), ErrorKind::Denied);
    assert_eq!(get(&cluster, "alice", "prod/db").await.unwrap(), b"v");
    // Outside its prefix, a name that exists and one that does not get the same answer.
    let refusal = async |name| {
        writer
            .delete("alice", name)
            .await
            .unwrap_err()
            .to_string()
            .replace(name, "")
    };
    assert_eq!(refusal("test/key").await, refusal("test/other").await);

    let clash = writer
        .put("alice", "prod", "v")
        .await
        .unwrap_err()
        .to_string();
    assert!(
        clash.contains("cannot stand beside another secret") && !clash.contains("UNGUESSABLE"),
        "{clash}"
    );
    let clash = cluster
        .admin()
        .unwrap()
        .put("alice", "prod", "v")
        .await
        .unwrap_err();
    assert!(clash.to_string().contains("UNGUESSABLE"), "{clash}");
}

#[tokio::test]
async fn with_keep_for_no_number_of_puts_destroys_a_version() {
    let store = "[writers]\nci = ['alice']\n[store]\nkeep_versions = 2\n";
    let mut cluster = start(&format!("{SMALL}{store}keep_for = '30d'\n")).await;
    let writer = Client::open(cluster.folder().join("writers/ci")).unwrap();
    put(&cluster, "alice", "key", "precious").await;
    for _ in 0..4 {
        writer.put("alice", "key", "junk").await.unwrap();
    }
    cluster.admin().unwrap().compact().await.unwrap();
    let alice = cluster.user("alice").unwrap();
    assert_eq!(*alice.get_version("key", 1).await.unwrap(), *b"precious");

    cluster
        .apply(&format!("{SMALL}{store}"), Default::default())
        .await
        .unwrap();
    writer.put("alice", "key", "junk").await.unwrap();
    assert_eq!(kind(alice.get_version("key", 1).await), ErrorKind::NotFound);
}
