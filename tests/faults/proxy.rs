//! A TCP proxy that can delay, hold, lose and cut what passes through it.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::sleep;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Sound,
    /// Bytes wait this long, in each direction.
    Slow(Duration),
    /// Bytes wait until the link changes, and then arrive late.
    Hung,
    /// Connections break, and new ones are refused.
    Cut,
    /// Requests arrive, and a connection breaks in place of its next reply.
    LosingReplies,
    /// A caller's connection breaks on its next request, which arrives when the link changes.
    Straying,
    /// Sound, but a request that has strayed stays on its way.
    Overtaking,
}

pub struct Proxy {
    pub address: SocketAddr,
    link: watch::Sender<Link>,
    /// Counts the replies that were lost and the requests that strayed.
    breaks: watch::Sender<usize>,
    task: JoinHandle<()>,
}

impl Proxy {
    pub async fn new(daemon: SocketAddr) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        let (link, watched) = watch::channel(Link::Sound);
        let breaks = watch::Sender::new(0);
        let counter = breaks.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(relay(caller, daemon, watched.clone(), counter.clone()));
            }
        });
        Self {
            address,
            link,
            breaks,
            task,
        }
    }

    pub fn set(&self, link: Link) {
        self.link.send_replace(link);
    }

    /// Completes when the next reply is lost, or the next request strays.
    pub async fn next_break(&self) {
        self.breaks.subscribe().changed().await.unwrap();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn relay(
    mut caller: TcpStream,
    daemon: SocketAddr,
    mut link: watch::Receiver<Link>,
    breaks: watch::Sender<usize>,
) -> Option<()> {
    let mut daemon = TcpStream::connect(daemon).await.ok()?;
    for stream in [&caller, &daemon] {
        stream.set_nodelay(true).ok()?;
        // Many seeds in a row would otherwise leave every port in TIME_WAIT.
        stream.set_zero_linger().ok()?;
    }
    let ((requests, to_caller), (replies, to_daemon)) = (caller.split(), daemon.split());
    let stray = tokio::select! {
        stray = carry(requests, to_daemon, link.clone(), Link::Straying) => Some(stray?),
        lost = carry(replies, to_caller, link.clone(), Link::LosingReplies) => lost.map(|_| None)?,
        _ = link.wait_for(|link| *link == Link::Cut) => return None,
    };
    drop(caller);
    breaks.send_modify(|count| *count += 1);
    let stray = stray?;
    let arrives = |link: &Link| !matches!(link, Link::Straying | Link::Overtaking);
    link.wait_for(arrives).await.ok()?;
    // Long enough for the caller's next try to get there first.
    sleep(Duration::from_millis(60)).await;
    daemon.write_all(&stray).await.ok()?;
    sleep(Duration::from_millis(100)).await;
    None
}

/// Carries one direction, until it meets the link `breaking`. Gives the bytes then in hand.
async fn carry(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut link: watch::Receiver<Link>,
    breaking: Link,
) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(256 << 10);
    while from.read_buf(&mut bytes).await.ok()? > 0 {
        let now = *link.wait_for(|link| *link != Link::Hung).await.ok()?;
        if now == breaking {
            return Some(bytes);
        } else if let Link::Slow(delay) = now {
            sleep(delay).await;
        }
        to.write_all(&bytes).await.ok()?;
        bytes.clear();
    }
    None
}
