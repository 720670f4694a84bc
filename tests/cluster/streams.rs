//! Long reads, which go by streams while the nodes are quick and sound.

use crate::{hostile::stand_in, support::*};
use dmuss::{Cluster, user::Client};
use dmuss_daemon::bind;
use dmuss_input::limits::{MAX_READ_BYTES, MAX_STREAM_BYTES};
use dmuss_proto::format::share::CHUNK_BYTES;
use dmuss_proto::v1::{ChunkRange, ReadRequest};
use dmuss_proto::{certificate::Role, channel::Channel, identity::Identity, timing::Timing};
use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{self, StreamExt};
use http_body_util::{BodyStream, StreamBody};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::{convert::Infallible, fs, time::Duration};
use tonic::{Code, Status, body::Body, codegen::Service, server::NamedService, service::Routes};

const MIB: usize = 1 << 20;
const ALICE: [&str; 4] = ["n1", "n6", "n7", "n8"];

/// A cluster without its master, in which alice has this one value.
async fn stocked() -> (Cluster, Vec<u8>) {
    let (mut cluster, value) = (without_scrubs().await, noise(1, 16 * MIB + 5));
    put(&cluster, "alice", "data", &value).await;
    cluster.stop_master().await;
    (cluster, value)
}

/// Reads the value with a client to which even a busy machine seems quick. Gives the nodes that it names.
async fn assert_reads(cluster: &Cluster, value: &[u8], hedge: Duration) -> Vec<String> {
    let timing = Timing {
        hedge,
        call: Duration::from_secs(60),
        ..Timing::default()
    };
    let named = Arc::<Mutex<Vec<String>>>::default();
    let list = named.clone();
    let alice = Client::open_with(&cluster.folder().join("users/alice"), timing).unwrap();
    let alice = alice.on_bad_node(move |bad| list.lock().unwrap().push(bad.node.clone()));
    let (mut download, mut read) = (alice.download("data", None).await.unwrap(), Vec::new());
    while let Some(chunk) = download.next_chunk().await.unwrap() {
        read.extend_from_slice(&chunk);
    }
    assert!(read == value);
    named.lock().unwrap().clone()
}

fn has_streamed(cluster: &Cluster, node: &str, outcome: &str) -> bool {
    let log = cluster.folder().join(format!("nodes/{node}/audit.jsonl"));
    let is_it =
        |line: &str| line.contains(r#""ReadStream""#) && line.contains(&format!("{outcome:?}"));
    fs::read_to_string(log).unwrap().lines().any(is_it)
}

/// The nodes that have served a stream to its end.
fn streamers(cluster: &Cluster) -> Vec<&'static str> {
    let has_ended_well = |node: &&str| has_streamed(cluster, node, "ok");
    ALICE.into_iter().filter(has_ended_well).collect()
}

const PATIENT: Duration = Duration::from_secs(10);

#[tokio::test(flavor = "multi_thread")]
async fn a_long_read_is_streamed_from_the_fewest_nodes_and_names_one_that_is_damaged_far_in() {
    let (cluster, value) = stocked().await;
    assert_eq!(assert_reads(&cluster, &value, PATIENT).await, [""; 0]);
    eventually("three nodes have streamed", async || {
        streamers(&cluster).len() == 3
    })
    .await;

    let node = streamers(&cluster)[1];
    let path = shares(&cluster, node).remove(0);
    let mut share = fs::read(&path).unwrap();
    share[9 * MIB + MIB / 2] ^= 1;
    fs::write(path, share).unwrap();
    assert_eq!(assert_reads(&cluster, &value, PATIENT).await, [node]);
}

#[derive(Clone, Copy, Debug)]
enum Flaw {
    /// As the first release.
    Lacks,
    /// These two come after a few frames.
    Ends,
    Hangs,
}

/// Passes every call on to a real node, and spoils its streams.
#[derive(Clone)]
struct Flawed {
    behind: Channel,
    flaw: Flaw,
    streams: Arc<AtomicUsize>,
}

impl NamedService for Flawed {
    const NAME: &'static str = dmuss_proto::v1::node_server::SERVICE_NAME;
}

impl Service<http::Request<Body>> for Flawed {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let is_stream = request.uri().path().ends_with("/ReadStream");
        self.streams.fetch_add(is_stream.into(), Ordering::Relaxed);
        let (reply, flaw) = (self.behind.call(request), is_stream.then_some(self.flaw));
        let answer = async move {
            let rest = match flaw {
                None => return reply.await,
                Some(Flaw::Lacks) => return Err(Status::unimplemented("no such method")),
                Some(Flaw::Ends) => stream::empty().boxed(),
                Some(Flaw::Hangs) => stream::pending().boxed(),
            };
            let spoil =
                |body| Body::new(StreamBody::new(BodyStream::new(body).take(3).chain(rest)));
            Ok(reply.await?.map(spoil))
        };
        answer
            .map(|answer| Ok(answer.unwrap_or_else(Status::into_http)))
            .boxed()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rounds_take_over_from_a_node_that_lacks_streams_or_leaves_one_unfinished() {
    let (mut cluster, value) = stocked().await;
    cluster.stop_node("n8").await;
    cluster.stop_node("n6").await;
    let (moved, listener) = (
        steal(&cluster, "nodes/n6", "moved"),
        bind("127.0.0.1:0").unwrap(),
    );
    copy_tree(&data(&cluster, "n6"), &moved.join("data"));
    let node = dmuss_storage_node::start(moved, listener, Default::default());
    let node = node.await.unwrap();
    let alice = Identity::open(&cluster.folder().join("users/alice"), &[Role::User]).unwrap();
    let behind = Channel::new(
        &alice,
        Role::Node,
        "n6",
        &node.address().to_string(),
        PATIENT,
    );
    for (flaw, hedge) in [
        (Flaw::Lacks, PATIENT),
        (Flaw::Ends, PATIENT),
        (Flaw::Hangs, Duration::from_secs(1)),
    ] {
        let flawed = Flawed {
            behind: behind.clone(),
            flaw,
            streams: Arc::default(),
        };
        let front = stand_in(&cluster, "nodes/n6", Routes::new(flawed.clone()));
        assert_eq!(
            assert_reads(&cluster, &value, hedge).await,
            ["n8"],
            "{flaw:?}"
        );
        assert!(
            (1..=3).contains(&flawed.streams.load(Ordering::Relaxed)),
            "{flaw:?}"
        );
        front.abort().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_is_bounded_and_ends_with_its_caller_s_right() {
    let (mut cluster, _) = stocked().await;
    cluster.start_master().await.unwrap();
    let placement = open_share(&shares(&cluster, "n1")[0]).0.id.to_bytes();
    let request = |count, bytes: usize| {
        let range = ChunkRange {
            placement: placement.clone(),
            first_chunk: 0,
            chunk_count: (bytes as u64 / CHUNK_BYTES) as u32,
        };
        ReadRequest {
            ranges: vec![range; count],
            head: None,
        }
    };
    let node = channel(&cluster, "users/alice", "nodes/n1");
    for outsized in [
        request(1, 2 * MAX_READ_BYTES),
        request(MAX_STREAM_BYTES / MIB + 1, MIB),
    ] {
        let refusal = node.read_stream(outsized).await.err().unwrap();
        assert_eq!(refusal.code(), Code::InvalidArgument, "{refusal}");
    }

    let mut partly_there = request(2, MIB);
    partly_there.ranges[1].placement = vec![0; 16].into();
    let mut pieces = node.read_stream(partly_there).await.unwrap();
    assert_eq!(pieces.message().await.unwrap().unwrap().data.len(), MIB);
    assert_eq!(pieces.message().await.unwrap_err().code(), Code::NotFound);
    eventually("the audit log has the failure", async || {
        has_streamed(&cluster, "n1", "not_found")
    })
    .await;

    // Unread streams fill the connection's window, and so hold back the rest of their pieces.
    let (mut streams, each) = (Vec::new(), MAX_STREAM_BYTES / MIB);
    for _ in 0..8 {
        streams.push(
            node.node()
                .read_stream(request(each, MIB))
                .await
                .unwrap()
                .into_inner(),
        );
    }
    let (admin, certificate) = (
        cluster.admin().unwrap(),
        cluster.folder().join("users/alice/cert.pem"),
    );
    admin.revoke(certificate).await.unwrap();
    let outcomes: Vec<_> = stream::select_all(streams).collect().await;
    let count = outcomes.iter().flatten().count();
    assert!((4..=6 * each).contains(&count), "{count} pieces");
    let is_refusal = |status: &Status| status.message().contains("revoked");
    assert!(
        outcomes
            .iter()
            .any(|outcome| outcome.as_ref().is_err_and(is_refusal))
    );
}
