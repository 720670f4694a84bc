//! A TCP relay that counts bytes, and delays them so that round trips can be counted with a clock.

use std::sync::atomic::{AtomicU64, Ordering};
use std::{io, net::SocketAddr, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

/// By all relays, both ways.
pub static CARRIED: AtomicU64 = AtomicU64::new(0);

pub async fn serve(listener: std::net::TcpListener, target: SocketAddr, delay: Duration) {
    let listener = listener
        .set_nonblocking(true)
        .and_then(|()| TcpListener::from_std(listener))
        .expect("a fresh listener can be polled");
    let mut connections = JoinSet::new();
    while let Ok((near, _)) = listener.accept().await {
        connections.spawn(connect(near, target, delay));
    }
}

async fn connect(mut near: TcpStream, target: SocketAddr, delay: Duration) -> io::Result<()> {
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let (near, far) = (near.split(), far.split());
    tokio::try_join!(carry(near.0, far.1, delay), carry(far.0, near.1, delay)).map(drop)
}

async fn carry(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, delay: Duration) -> io::Result<()> {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let read = async move {
        let mut buffer = vec![0; 1 << 16];
        while let count @ 1.. = from.read(&mut buffer).await? {
            CARRIED.fetch_add(count as u64, Ordering::Relaxed);
            let due = Instant::now() + delay;
            sender.send((due, buffer[..count].to_vec())).ok();
        }
        Ok(())
    };
    let write = async {
        while let Some((due, bytes)) = receiver.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await?;
        }
        to.shutdown().await
    };
    tokio::try_join!(read, write).map(drop)
}
