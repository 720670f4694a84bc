//! Writing over a link that is slow, or that falls silent.

use crate::support::*;
use dmuss::{Cluster, ErrorKind, PAPER_EXAMPLE, admin};
use dmuss_proto::{config::Config, timing::Timing};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

/// A way to the master that takes 160 KiB a second on each connection. Once it has carried
/// `capacity` bytes it carries no more, and closes nothing. Gives its address and its count.
async fn slow_link(cluster: &Cluster, capacity: usize) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (own, master) = (listener.local_addr().unwrap(), address(cluster, "master"));
    let carried = Arc::<AtomicUsize>::default();
    let count = carried.clone();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let far = TcpStream::connect(&master).await.unwrap();
            let ((mut requests, mut to_caller), (mut replies, mut to_master)) =
                (near.into_split(), far.into_split());
            tokio::spawn(async move { tokio::io::copy(&mut replies, &mut to_caller).await });
            let count = count.clone();
            tokio::spawn(async move {
                let mut bytes = vec![0; 16 << 10];
                while let Ok(read @ 1..) = requests.read(&mut bytes).await {
                    if count.fetch_add(read, Ordering::Relaxed) > capacity {
                        return std::future::pending().await;
                    }
                    to_master.write_all(&bytes[..read]).await.ok();
                    sleep(Duration::from_millis(100) * read as u32 / bytes.len() as u32).await;
                }
            });
        }
    });
    (own.to_string(), carried)
}

fn admin_of(cluster: &Cluster, masters: Vec<String>, timing: Timing) -> admin::Client {
    let folder = cluster.folder().join("admin");
    let mut config = Config::read(&folder).unwrap();
    config.masters = masters;
    config.write(&folder).unwrap();
    admin::Client::open_with(&folder, timing).unwrap()
}

#[tokio::test]
async fn a_slow_write_is_sent_once_whether_or_not_a_standby_is_listed() {
    let cluster = start(PAPER_EXAMPLE).await;
    let stopped = TcpSocket::new_v4().unwrap();
    stopped.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let standby = stopped.local_addr().unwrap().to_string();
    // Each write takes longer than the client waits for a ping on an ordinary call.
    let timing = Timing {
        call: Duration::from_secs(1),
        lease: Duration::from_secs(2),
        ..Timing::default()
    };
    // The first fits one message, and the others are streamed.
    for (size, standby) in [
        (480 << 10, Some(&standby)),
        (600 << 10, Some(&standby)),
        (600 << 10, None),
    ] {
        let ((link, carried), value) = (slow_link(&cluster, usize::MAX).await, noise(1, size));
        let masters = [link].into_iter().chain(standby.cloned()).collect();
        let admin = admin_of(&cluster, masters, timing);
        admin.put("alice", "big", &value).await.unwrap();
        assert!(carried.load(Ordering::Relaxed) < size + size / 4);
        assert!(get(&cluster, "alice", "big").await.unwrap() == value);
    }
}

#[tokio::test]
async fn a_write_leaves_a_silent_master_for_an_active_one_or_gives_up() {
    let cluster = start(PAPER_EXAMPLE).await;
    let (value, minute) = (noise(2, 400 << 10), Duration::from_secs(60));
    let (link, _) = slow_link(&cluster, 32 << 10).await;
    let timing = Timing {
        stall: 10 * minute,
        ..Timing::default()
    };
    let admin = admin_of(&cluster, vec![link, address(&cluster, "master")], timing);
    let stored = timeout(minute, admin.put("alice", "big", &value)).await;
    assert_eq!(stored.unwrap().unwrap().version, 1);

    let (link, _) = slow_link(&cluster, 32 << 10).await;
    let second = Duration::from_secs(1);
    let timing = Timing {
        call: second,
        stall: second,
        failover: second,
        ..Timing::default()
    };
    let admin = admin_of(&cluster, vec![link], timing);
    let failed = timeout(minute, admin.put("alice", "big", &value)).await;
    assert_eq!(kind(failed.unwrap()), ErrorKind::NoMaster);
}
