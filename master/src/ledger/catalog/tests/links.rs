//! Masters whose links to PostgreSQL are slow, or fall silent.

use super::*;
use crate::ledger::lease::Lease;
use dmuss_proto::timing::Timing;
use std::net::Ipv4Addr;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, tcp};
use tokio::sync::watch;
use tokio::time::timeout;

/// Less than the time that the database is given, so that no timeout of the master's helps.
const PROMPTLY: Duration = Duration::from_secs(25);
const ROW_BYTES: usize = 200_000;

/// Stalls each direction of a connection once it has carried a number of bytes, and closes nothing.
struct Relay {
    location: Location,
    allowance: watch::Sender<usize>,
    stalls: watch::Receiver<usize>,
}

impl Relay {
    async fn to(server: &Server, bytes: usize) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (far_port, port) = (server.port, listener.local_addr().unwrap().port());
        let ((allowance, allowed), (stalled, stalls)) = (watch::channel(bytes), watch::channel(0));
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let far = TcpStream::connect((Ipv4Addr::LOCALHOST, far_port)).await;
                let (near, far) = (near.into_split(), far.unwrap().into_split());
                for (from, to) in [(near.0, far.1), (far.0, near.1)] {
                    tokio::spawn(carry(from, to, allowed.clone(), stalled.clone()));
                }
            }
        });
        let login = server.login.clone();
        Self {
            location: Server { port, login }.location(),
            allowance,
            stalls,
        }
    }

    async fn stalled(&mut self) {
        self.stalls.wait_for(|&count| count > 0).await.unwrap();
    }

    fn resume(&self) {
        self.allowance.send_replace(usize::MAX);
    }
}

async fn carry(
    mut from: tcp::OwnedReadHalf,
    mut to: tcp::OwnedWriteHalf,
    mut allowed: watch::Receiver<usize>,
    stalls: watch::Sender<usize>,
) -> Option<()> {
    let (mut carried, mut bytes) = (0, [0; 4096]);
    loop {
        let count = from.read(&mut bytes).await.ok().filter(|&n| n > 0)?;
        carried += count;
        if carried > *allowed.borrow() {
            stalls.send_modify(|count| *count += 1);
            allowed.wait_for(|&most| most >= carried).await.ok()?;
        }
        to.write_all(&bytes[..count]).await.ok()?;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_master_that_vanishes_in_mid_row_is_replaced_and_its_row_is_never_stored() {
    let server = Server::new_database();
    let mut relay = Relay::to(&server, ROW_BYTES / 2).await;
    let mut vanishing = holder(&relay.location).await;
    let edits = vec![put("commit", b"old"), put("large", &[7; ROW_BYTES])];
    let late = tokio::spawn(async move { vanishing.write(edits, Space::Free).await });
    relay.stalled().await;

    let take_over = async {
        let mut standby = holder(&server.location()).await;
        standby
            .write(vec![put("commit", b"new")], Space::Free)
            .await
    };
    let taken = timeout(PROMPTLY, take_over).await;
    taken.expect("the standby is blocked").unwrap();

    relay.resume();
    assert!(matches!(late.await.unwrap(), Err(WriteError::Doubtful(_))));
    let rows = open(&server.location()).await.rows().await.unwrap();
    assert_eq!(rows, [("commit".into(), b"new".into())].into());
}

/// Runs `transfer` on a master whose link stalls in it for longer than a lease, beside a standby.
async fn outlast_a_lease<T>(server: &Server, transfer: impl AsyncFnOnce(&Lease) -> T) -> T {
    let (timing, tasks) = (Timing::default(), Tasks::default());
    let mut relay = Relay::to(server, ROW_BYTES / 2).await;
    let catalog = open(&relay.location).await;
    let lease = Lease::acquire(catalog, &tasks, timing, None).await.unwrap();

    let (mut standby, observer) = (
        open(&server.location()).await,
        open(&server.location()).await,
    );
    let see_renewals = async {
        relay.stalled().await;
        let (mut last, began) = (None, Instant::now());
        while began.elapsed() < timing.lease * 3 / 2 {
            while observer.row(LEASE).await.unwrap() == last {
                sleep(Duration::from_millis(20)).await;
            }
            last = observer.row(LEASE).await.unwrap();
        }
        relay.resume();
    };
    let transferred = tokio::select! {
        (transferred, ()) = async { tokio::join!(transfer(&lease), see_renewals) } => transferred,
        taken = standby.acquire(timing.lease) => panic!("the standby took over: {taken:?}"),
    };
    assert!(!tasks.is_stopped());
    tasks.stop();
    transferred
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_master_keeps_its_lease_while_the_catalog_loads_slowly() {
    let server = Server::new_database();
    let mut earlier = holder(&server.location()).await;
    let edits = vec![put("large", &[7; ROW_BYTES])];
    earlier.write(edits, Space::Free).await.unwrap();
    let rows = outlast_a_lease(&server, async |lease| lease.rows().await).await;
    assert_eq!(rows.unwrap()["large"].len(), ROW_BYTES);
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn a_master_keeps_its_lease_while_it_sends_a_row_slowly() {
    let server = Server::new_database();
    let edits = vec![put("large", &[7; ROW_BYTES])];
    let write = async |lease: &Lease| lease.write(edits, Space::Free).await;
    outlast_a_lease(&server, write).await.unwrap();
    assert_eq!(keys(&server.location()).await, ["large"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run through .ci/with-postgres"]
async fn two_connections_of_one_master_write_at_once_whatever_the_default_isolation() {
    let server = Server::new_database();
    server.set_default("default_transaction_isolation = serializable");
    let first = holder(&server.location()).await;
    let second = first.connect_again(&Tasks::default()).await.unwrap();
    let renew = async |mut catalog: Catalog| {
        for _ in 0..50 {
            catalog.write(Vec::new(), Space::Free).await.unwrap();
        }
    };
    tokio::join!(renew(first), renew(second));
}
