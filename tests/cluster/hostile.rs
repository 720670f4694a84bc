//! Peers with good certificates and bad manners.

use crate::support::*;
use dmuss::{Cluster, ErrorKind, RESILIENT};
use dmuss_daemon::AuditLog;
use dmuss_daemon::{Audit, Daemon, Gate, Method, Server, Tasks, bind};
use dmuss_input::limits::{MAX_MESSAGE_BYTES, MAX_READ_RANGES, MAX_STREAMS};
use dmuss_proto::certificate::Principal;
use dmuss_proto::identity::Identity;
use dmuss_proto::v1::{self, node_server::Node, node_server::NodeServer};
use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, StreamExt};
use prost::Message;
use std::sync::Arc;
use tokio::io::AsyncWriteExt;
use tonic::{Code, Request, Response, Status, Streaming, service::Routes};

#[derive(Clone, Copy, Debug)]
pub enum Lie {
    Garbage,
    Oversized,
    /// Small on the wire, and huge once decoded.
    Swollen,
    /// Claims the newest commit there could be, and that the master is deposed.
    Boastful,
    /// Answers at once that it has nothing.
    Empty,
}

type Reply<T> = Result<Response<T>, Status>;

impl Lie {
    fn bytes(self) -> bytes::Bytes {
        match self {
            Self::Oversized => vec![0; MAX_MESSAGE_BYTES + 1].into(),
            Self::Empty => Default::default(),
            _ => noise(1, 152).into(),
        }
    }

    fn news(self) -> v1::HeadResponse {
        let signed = v1::Signed {
            body: self.bytes(),
            signature: vec![1; 64].into(),
        };
        let layout_count = match self {
            Self::Swollen => 1_000_000,
            _ => 1000,
        };
        v1::HeadResponse {
            commit: Some(signed).filter(|signed| !signed.body.is_empty()),
            layouts: vec![Default::default(); layout_count],
            ..Default::default()
        }
    }

    fn tell<T: Default>(self) -> Reply<T> {
        match self {
            Self::Boastful => Err(Status::aborted("replaced")),
            _ => Ok(Response::new(T::default())),
        }
    }
}

#[tonic::async_trait]
impl Node for Lie {
    type ReadStreamStream = BoxStream<'static, Result<v1::Piece, Status>>;
    type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;

    async fn watch(&self, _: Request<v1::WatchRequest>) -> Reply<Self::WatchStream> {
        let news = |epoch, count| {
            let stamps = (0..count).map(move |sequence| Some(v1::Stamp { epoch, sequence }));
            stream::iter(stamps.map(|commit| Ok(v1::WatchResponse { commit }))).boxed()
        };
        Ok(Response::new(match self {
            Self::Boastful => news(u64::MAX, 1_000_000),
            Self::Garbage => news(0, 1_000_000),
            Self::Empty => stream::pending().boxed(),
            _ => news(0, 0),
        }))
    }

    async fn head(&self, _: Request<v1::HeadRequest>) -> Reply<v1::HeadResponse> {
        Ok(Response::new(self.news()))
    }

    async fn read(&self, request: Request<v1::ReadRequest>) -> Reply<v1::ReadResponse> {
        let piece = v1::Piece {
            data: noise(2, 100).into(),
            proof: noise(3, 32).into(),
            seal: self.bytes(),
        };
        let commit = matches!(self, Self::Boastful).then_some(v1::Stamp {
            epoch: u64::MAX,
            sequence: u64::MAX,
        });
        Ok(Response::new(v1::ReadResponse {
            head: match self {
                Self::Boastful => self.news().encode_to_vec().into(),
                _ => self.bytes(),
            },
            commit,
            pieces: vec![piece; request.get_ref().ranges.len().min(2)],
        }))
    }

    async fn read_stream(&self, _: Request<v1::ReadRequest>) -> Reply<Self::ReadStreamStream> {
        Ok(Response::new(stream::empty().boxed()))
    }

    async fn read_layout(
        &self,
        _: Request<v1::ReadLayoutRequest>,
    ) -> Reply<v1::ReadLayoutResponse> {
        Ok(Response::new(v1::ReadLayoutResponse {
            layout: self.bytes(),
        }))
    }

    async fn stage(&self, _: Request<Streaming<v1::StageRequest>>) -> Reply<v1::StageResponse> {
        self.tell()
    }

    async fn announce(&self, _: Request<v1::AnnounceRequest>) -> Reply<v1::AnnounceResponse> {
        self.tell::<()>().map(|_| {
            Response::new(v1::AnnounceResponse {
                needs_roster: matches!(self, Self::Garbage),
                needs_commit: matches!(self, Self::Garbage),
                takes_deltas: true,
            })
        })
    }

    async fn inventory(&self, _: Request<v1::InventoryRequest>) -> Reply<v1::InventoryResponse> {
        let share = v1::ShareFile {
            placement: noise(4, 16).into(),
            state: 3,
            bytes: u64::MAX,
        };
        let inventory = v1::InventoryResponse {
            commit: None,
            shares: vec![share; 3],
            certificate_expires_at: i64::MIN,
            ..Default::default()
        };
        self.tell::<()>().map(|_| Response::new(inventory))
    }

    async fn erase(&self, _: Request<v1::EraseRequest>) -> Reply<v1::EraseResponse> {
        self.tell()
    }
}

impl Gate for Lie {
    const SERVICE: &'static str = v1::node_server::SERVICE_NAME;
    const METHODS: &'static [Method] = &{
        const fn open(name: &'static str) -> Method {
            Method {
                name,
                audit: Audit::Never,
            }
        }
        [
            open("Head"),
            open("Read"),
            open("ReadStream"),
            open("ReadLayout"),
            open("Watch"),
            open("Stage"),
            open("Announce"),
            open("Inventory"),
            open("Erase"),
        ]
    };

    fn admit(&self, _: &Principal, _: &str) -> Result<(), Status> {
        Ok(())
    }
}

pub fn liar(cluster: &Cluster, node: &str, lie: Lie) -> Daemon {
    stand_in(cluster, node, Routes::new(NodeServer::new(lie)))
}

/// Serves `routes` to anyone, in the name of a node that is stopped.
pub fn stand_in(cluster: &Cluster, node: &str, routes: Routes) -> Daemon {
    let (folder, tasks) = (cluster.folder().join(node), Tasks::default());
    let listener = bind(&address(cluster, node)).unwrap();
    let daemon = Daemon::new(tasks.clone(), listener.local_addr().unwrap());
    let (identity, audit) = (
        Identity::open(&folder, ROLES).unwrap(),
        AuditLog::open(&folder).unwrap(),
    );
    Server {
        identity,
        gate: Arc::new(Lie::Empty),
        routes,
        metrics: Arc::default(),
        audit,
    }
    .spawn(&tasks, listener, None)
    .unwrap();
    daemon
}

#[tokio::test]
async fn a_lying_node_fools_neither_a_user_nor_the_master() {
    let mut cluster = start(RESILIENT).await;
    put_joint(&cluster, 200_000).await;
    cluster.stop_node("n1").await;
    let (admin, warm) = (cluster.admin().unwrap(), cluster.user("alice").unwrap());
    for lie in [
        Lie::Garbage,
        Lie::Oversized,
        Lie::Swollen,
        Lie::Boastful,
        Lie::Empty,
    ] {
        let liar = liar(&cluster, "nodes/n1", lie);
        cluster.start_master().await.unwrap();
        let value = format!("{lie:?}");
        admin.put("alice", "key", &value).await.unwrap();
        // It is refused for what has a share on the liar, unless the liar answers as a sound node does.
        if let Err(error) = admin.refresh().await {
            assert!(
                error.kind() == ErrorKind::TooFewNodes && error.to_string().contains("n1"),
                "{lie:?}: {error}"
            );
        }
        assert!(!admin.status().await.unwrap().healthy, "{lie:?}");
        assert_eq!(admin.audit().await.unwrap().unchecked.len(), 1);
        let (cold, named) = watched(&cluster, "alice");
        for client in [&warm, &cold] {
            assert_eq!(*client.get("key").await.unwrap(), *value.as_bytes());
            assert!(*client.get("data").await.unwrap() == joint_value(0, 200_000));
        }
        assert!(named.lock().unwrap().contains(&"n1".into()), "{lie:?}");
        if let Lie::Swollen = lie {
            let reply = channel(&cluster, "users/alice", "nodes/n1")
                .node()
                .head(v1::HeadRequest::default())
                .await;
            assert!(reply.is_err_and(|refusal| refusal.message().contains("fields")));
        }
        liar.abort().await;
    }
}

#[tokio::test]
async fn an_outsized_read_is_refused_with_the_limit() {
    let cluster = start(RESILIENT).await;
    put(&cluster, "alice", "key", "v").await;
    let id = open_share(&shares(&cluster, "n1")[0]).0.id;
    let range = |first_chunk, chunk_count| v1::ChunkRange {
        placement: id.to_bytes(),
        first_chunk,
        chunk_count,
    };
    let mut node = channel(&cluster, "users/alice", "nodes/n1").node();
    for ranges in [
        vec![range(0, u32::MAX)],
        vec![range(0, 0); MAX_READ_RANGES + 1],
    ] {
        let refusal = node
            .read(v1::ReadRequest { ranges, head: None })
            .await
            .unwrap_err();
        assert!(
            refusal.code() == Code::InvalidArgument && refusal.message().contains("at most"),
            "{refusal}"
        );
    }
    assert!(
        node.read(v1::ReadRequest {
            head: None,
            ranges: vec![range(0, 1); 100_000]
        })
        .await
        .is_err()
    );
    let ranges = vec![range(u64::MAX, 1), range(1, 1), range(0, 0), range(0, 1)];
    let pieces = node
        .read(v1::ReadRequest { ranges, head: None })
        .await
        .unwrap()
        .into_inner()
        .pieces;
    assert_eq!(
        pieces
            .iter()
            .map(|piece| piece.data.is_empty())
            .collect::<Vec<_>>(),
        [true, true, true, false]
    );
}

#[tokio::test]
async fn a_user_that_floods_and_stalls_delays_only_itself() {
    let cluster = start(dmuss::PAPER_EXAMPLE).await;
    put_joint(&cluster, 1000).await;
    // Calls whose request never comes, on several connections: far more than the node serves at once.
    let stall = |channel| async move {
        let (path, codec) = (
            "/dmuss.v1.Node/Read".parse().unwrap(),
            tonic_prost::ProstCodec::<(), ()>::default(),
        );
        tonic::client::Grpc::new(channel)
            .client_streaming(Request::new(futures_util::stream::pending()), path, codec)
            .await
    };
    let channels = [(); 3].map(|()| channel(&cluster, "users/bob", "nodes/n1"));
    let flood = join_all(
        channels
            .iter()
            .flat_map(|channel| (0..MAX_STREAMS / 2).map(|_| stall(channel.clone()))),
    );
    let others = async {
        let mut own = channel(&cluster, "users/bob", "nodes/n1").node();
        let second = std::time::Duration::from_secs(1);
        eventually("bob has used up his turn", async || {
            tokio::time::timeout(second, own.head(v1::HeadRequest::default()))
                .await
                .is_err()
        })
        .await;
        assert!(get(&cluster, "alice", "data").await.unwrap() == joint_value(0, 1000));
        put(&cluster, "carol", "key", "v").await;
    };
    tokio::select! {
        _ = flood => panic!("the flood ended"),
        () = others => {}
    }
}

#[tokio::test]
async fn failed_and_silent_handshakes_do_not_stop_a_daemon() {
    let cluster = start(dmuss::PAPER_EXAMPLE).await;
    let mut held = Vec::new();
    for daemon in ["master", "nodes/n1"] {
        for i in 0..90 {
            let mut tcp = tokio::net::TcpStream::connect(address(&cluster, daemon))
                .await
                .unwrap();
            tcp.write_all([&b""[..], b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01\x02\x00"][i % 3])
                .await
                .unwrap();
            held.extend((i % 2 == 0).then_some(tcp));
        }
    }
    put(&cluster, "alice", "key", "v").await;
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
}

#[tokio::test]
async fn a_call_that_is_held_back_does_not_outlive_its_callers_rights() {
    let cluster = start(&format!("{RESILIENT}\n[writers]\nci = [\"alice\"]\n")).await;
    put(&cluster, "alice", "key", "v").await;
    let (admin, id) = (
        cluster.admin().unwrap(),
        open_share(&shares(&cluster, "n1")[0]).0.id,
    );

    let (to_node, (read, held)) = (
        channel(&cluster, "users/bob", "nodes/n1"),
        tokio::sync::oneshot::channel(),
    );
    let body = futures_util::stream::once(async { held.await.unwrap() });
    let (mut grpc, codec) = (
        tonic::client::Grpc::new(to_node.clone()),
        tonic_prost::ProstCodec::<v1::ReadRequest, v1::ReadResponse>::default(),
    );
    let parked = grpc.client_streaming(
        Request::new(body),
        "/dmuss.v1.Node/Read".parse().unwrap(),
        codec,
    );

    let (upload, held) = tokio::sync::oneshot::channel();
    let change = v1::Change {
        user: "alice".into(),
        name: "key".into(),
        ..Default::default()
    };
    let list = v1::UploadRequest {
        request_id: vec![1; 16].into(),
        open_ended: true,
        changes: vec![change],
        listed: true,
        ..Default::default()
    };
    let body = futures_util::StreamExt::chain(
        futures_util::stream::iter([list]),
        futures_util::stream::once(async { held.await.unwrap() }),
    );
    let mut replies = channel(&cluster, "writers/ci", "master")
        .admin()
        .upload(body)
        .await
        .unwrap()
        .into_inner();

    let revoke = async {
        // Calls on one connection arrive in order, so the parked one has been let in by now.
        to_node
            .node()
            .head(v1::HeadRequest::default())
            .await
            .unwrap();
        for identity in ["users/bob", "writers/ci"] {
            admin
                .revoke(cluster.folder().join(identity).join("cert.pem"))
                .await
                .unwrap();
        }
        let range = v1::ChunkRange {
            placement: id.to_bytes(),
            first_chunk: 0,
            chunk_count: 1,
        };
        read.send(v1::ReadRequest {
            head: None,
            ranges: vec![range],
        })
        .ok();
        upload
            .send(v1::UploadRequest {
                data: "forged".into(),
                last: true,
                ..Default::default()
            })
            .ok();
    };
    let (parked, ()) = tokio::join!(biased; parked, revoke);
    assert!(parked.unwrap_err().message().contains("revoked"));
    assert!(
        replies
            .message()
            .await
            .unwrap_err()
            .message()
            .contains("revoked")
    );
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
}

#[tokio::test]
async fn a_writer_cannot_use_up_anothers_request_id() {
    let cluster = start(&format!("{RESILIENT}\n[writers]\nci = [\"bob\"]\n")).await;
    for (caller, user) in [("writers/ci", "bob"), ("admin", "alice")] {
        let change = v1::Change {
            user: user.into(),
            name: "key".into(),
            value: "v".into(),
            ..Default::default()
        };
        let request = v1::WriteRequest {
            request_id: vec![7; 16].into(),
            changes: vec![change],
        };
        channel(&cluster, caller, "master")
            .admin()
            .write(request)
            .await
            .unwrap();
        assert_eq!(get(&cluster, user, "key").await.unwrap(), b"v");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn more_uploads_than_the_limit_take_turns_on_one_connection() {
    let cluster = start(dmuss::PAPER_EXAMPLE).await;
    let (admin, names) = (
        cluster.admin().unwrap(),
        Vec::from_iter((0..dmuss_input::limits::MAX_UPLOADS + 3).map(|i| format!("big{i}"))),
    );
    let uploads = names.iter().map(|name| {
        admin.put_stream(
            "dave",
            name,
            None,
            std::io::Read::take(std::io::repeat(7), 5 << 20),
        )
    });
    let receipts = tokio::time::timeout(std::time::Duration::from_secs(120), join_all(uploads))
        .await
        .unwrap();
    assert!(
        receipts
            .into_iter()
            .all(|receipt| receipt.unwrap().version == 1)
    );
}
