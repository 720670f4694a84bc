//! Many users, and many connections.

use crate::support::*;
use dmuss::admin::Batch;
use dmuss_input::limits::{MAX_IDENTITY_CONNECTIONS, MAX_LIGHT_USERS};
use dmuss_proto::v1::{self, HeadRequest};
use futures_util::stream::{self, StreamExt};
use prost::Message;
use rustix::process::{Resource, getrlimit, setrlimit};

/// Sets of 6 out of 13 nodes, of which no two have 5 in common, as their numbers have one sum.
fn crowd(count: usize) -> String {
    let nodes = String::from_iter((0..13).map(|node| format!("n{node} = ''\n")));
    let sets = (0..1_u32 << 13).filter(|set| set.count_ones() == 6);
    let sets = sets.map(|set| Vec::from_iter((0..13).filter(|node| set >> node & 1 == 1)));
    let sets = sets
        .filter(|set| set.iter().sum::<u32>() % 13 == 0)
        .take(count)
        .enumerate();
    let line = |(user, set): (_, Vec<_>)| {
        format!(
            "u{user} = {:?}\n",
            Vec::from_iter(set.iter().map(|node| format!("n{node}")))
        )
    };
    format!(
        "cluster = 'crowd'\n[nodes]\n{nodes}[users]\n{}",
        String::from_iter(sets.map(line))
    )
}

#[tokio::test]
async fn among_many_users_each_reads_its_own_part_and_lies_with_few_others() {
    const COUNT: usize = 130;
    let mut cluster = start(&crowd(COUNT)).await;
    let admin = cluster.admin().unwrap();
    let add = |batch: Batch, user| {
        batch
            .put(&format!("u{user}"), "key", noise(user as u64, 32))
            .unwrap()
    };
    admin
        .write((0..COUNT).fold(Batch::new(), add))
        .await
        .unwrap();
    let tenants = |share: &std::path::PathBuf| open_share(share).0.users.len();
    assert_eq!(
        shares(&cluster, "n0").iter().map(tenants).max(),
        Some(MAX_LIGHT_USERS)
    );

    let before = shares(&cluster, "n0");
    admin.destroy("u1", "key").await.unwrap();
    assert_eq!(
        shares(&cluster, "n0")
            .iter()
            .filter(|share| !before.contains(share))
            .count(),
        1
    );
    assert_eq!(admin.compact().await.unwrap().bytes, 0);

    // The node is told of these by deltas, but has no base for the first.
    cluster.start_node("n0").await.unwrap();
    for version in 2..5 {
        assert_eq!(put(&cluster, "u0", "key", noise(0, 32)).await, version);
    }
    cluster.wait_healthy().await.unwrap();
    for user in [0, 2, 77, COUNT - 1] {
        assert_eq!(
            get(&cluster, &format!("u{user}"), "key").await.unwrap(),
            noise(user as u64, 32)
        );
    }
    let config = dmuss_proto::config::Config::read(&cluster.folder().join("users/u77")).unwrap();
    let mut replies = Vec::new();
    for (node, takes_excerpt) in config
        .nodes
        .keys()
        .flat_map(|node| [(node, true), (node, false)])
    {
        let request = HeadRequest {
            takes_excerpt,
            ..Default::default()
        };
        let reply = channel(&cluster, "users/u77", &format!("nodes/{node}"))
            .node()
            .head(request)
            .await;
        replies.push(reply.unwrap().into_inner());
    }
    let (own, whole): (Vec<_>, Vec<_>) = replies
        .into_iter()
        .partition(|reply| reply.commit.is_none());
    assert_eq!(
        own.iter().map(|reply| reply.layouts.len()).sum::<usize>(),
        1
    );
    assert!(own.iter().all(
        |reply| reply.roster.is_none() && reply.excerpt.as_ref().unwrap().encoded_len() < 1000
    ));
    assert!(whole.len() == 6 && whole.iter().all(|reply| reply.encoded_len() > 10_000));
}

#[tokio::test]
async fn a_batch_of_small_and_large_values_in_any_order_comes_back_and_is_parted() {
    let cluster = start(&format!("{SMALL}[policy]\nprivacy = 'pairwise'\n")).await;
    let sizes = [5, 300_000, 0, 16_384, 16_385, 7, 250_000, 9];
    let secrets = || {
        ["alice", "bob"].into_iter().flat_map(|user| {
            sizes
                .into_iter()
                .enumerate()
                .map(move |(at, size)| (user, at, size))
        })
    };
    let value = |user: &str, at, size| noise((user.len() * 10 + at) as u64, size);
    let add = |batch: Batch, (user, at, size): (_, usize, _)| {
        batch
            .put(user, &at.to_string(), value(user, at, size))
            .unwrap()
    };
    let admin = cluster.admin().unwrap();
    admin
        .write(secrets().fold(Batch::new(), add))
        .await
        .unwrap();
    for _ in 0..2 {
        for (user, at, size) in secrets() {
            assert!(
                get(&cluster, user, &at.to_string()).await.unwrap() == value(user, at, size),
                "{user}/{at}"
            );
        }
        assert_eq!(admin.status().await.unwrap().placements, 2);
        admin.refresh().await.unwrap();
    }
}

#[tokio::test]
async fn one_identity_gets_so_many_connections_and_others_still_get_theirs() {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).ok();
    let cluster = start(SMALL).await;
    let identity =
        dmuss_proto::identity::Identity::open(&cluster.folder().join("users/alice"), ROLES)
            .unwrap();
    let (address, patience) = (
        address(&cluster, "nodes/n3"),
        std::time::Duration::from_secs(60),
    );
    let connect = async || {
        let channel = dmuss_proto::channel::Channel::new(
            &identity,
            dmuss_proto::certificate::Role::Node,
            "n3",
            &address,
            patience,
        );
        channel
            .node()
            .read(v1::ReadRequest::default())
            .await
            .ok()
            .map(|_| channel)
    };
    let mut open: Vec<_> = stream::iter(0..MAX_IDENTITY_CONNECTIONS)
        .map(|_| connect())
        .buffered(8)
        .collect()
        .await;
    assert!(open.iter().all(Option::is_some) && connect().await.is_none());
    channel(&cluster, "users/bob", "nodes/n3")
        .node()
        .read(v1::ReadRequest::default())
        .await
        .unwrap();
    open.pop().flatten().unwrap().disconnect();
    eventually("there is room again", async || connect().await.is_some()).await;
}
