//! Who is let in, over real TLS.

use crate::support::*;
use dmuss::admin::{Client, provision};
use dmuss::{ErrorKind, PAPER_EXAMPLE};
use dmuss_daemon::bind;
use dmuss_proto::{channel::Channel, tls::Credentials};
use rustls::{AlertDescription, ClientConfig, NamedGroup};
use std::time::{Duration, SystemTime};
use std::{fs, sync::Arc};
use tokio::io::AsyncReadExt;
use tonic::Code;

/// Connects, and waits for the server's first byte or its alert.
async fn greet(address: &str, config: Arc<ClientConfig>) -> Result<NamedGroup, AlertDescription> {
    let tcp = tokio::net::TcpStream::connect(address).await.unwrap();
    let mut tls = tokio_rustls::TlsConnector::from(config)
        .connect("dmuss".try_into().unwrap(), tcp)
        .await
        .unwrap();
    match tls
        .read_u8()
        .await
        .map_err(|error| error.downcast::<rustls::Error>().unwrap())
    {
        Ok(_) => Ok(tls
            .get_ref()
            .1
            .negotiated_key_exchange_group()
            .unwrap()
            .name()),
        Err(rustls::Error::AlertReceived(alert)) => Err(alert),
        Err(error) => panic!("{error}"),
    }
}

#[derive(Debug)]
struct NoCertificate;

impl rustls::client::ResolvesClientCert for NoCertificate {
    fn resolve(
        &self,
        _: &[&[u8]],
        _: &[rustls::SignatureScheme],
    ) -> Option<Arc<rustls::sign::CertifiedKey>> {
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

#[tokio::test]
async fn a_missing_foreign_or_expired_certificate_is_refused_and_key_exchange_is_post_quantum() {
    let cluster = start(PAPER_EXAMPLE).await;
    let (dir, other) = (cluster.folder(), tempfile::tempdir().unwrap());
    provision::init(
        &cluster.admin().unwrap().status().await.unwrap().topology,
        other.path(),
    )
    .unwrap();
    let stranger = other.path().join("users/alice");
    fs::copy(dir.join("ca/ca.pem"), stranger.join("ca.pem")).unwrap();
    provision::renew(
        dir.join("users/bob"),
        dir,
        SystemTime::now() - Duration::from_secs(60),
    )
    .unwrap();
    let config = |folder: &std::path::Path| Credentials::read(folder).unwrap().client;
    let mut anonymous = ClientConfig::clone(&config(&dir.join("users/alice")));
    anonymous.client_auth_cert_resolver = Arc::new(NoCertificate);

    for daemon in ["master", "nodes/n1"] {
        let at = &address(&cluster, daemon);
        assert_eq!(
            greet(at, anonymous.clone().into()).await,
            Err(AlertDescription::CertificateRequired)
        );
        assert!(matches!(
            greet(at, config(&stranger)).await,
            Err(AlertDescription::UnknownCA | AlertDescription::DecryptError)
        ));
        assert_eq!(
            greet(at, config(&dir.join("users/bob"))).await,
            Err(AlertDescription::CertificateExpired)
        );
        assert_eq!(
            greet(at, config(&dir.join("users/alice"))).await,
            Ok(NamedGroup::X25519MLKEM768)
        );
    }
    assert_eq!(
        kind(dmuss::user::Client::open(stranger).unwrap().list("").await),
        ErrorKind::Denied
    );
    assert_eq!(kind(get(&cluster, "bob", "key").await), ErrorKind::Denied);
    // A client does not trust a server of another CA either.
    assert_eq!(
        kind(
            Client::open(other.path().join("admin"))
                .unwrap()
                .status()
                .await
        ),
        ErrorKind::Denied
    );
}

#[tokio::test]
async fn a_client_refuses_a_server_of_another_ca() {
    let (cluster, other) = (start(PAPER_EXAMPLE).await, tempfile::tempdir().unwrap());
    provision::init(PAPER_EXAMPLE, other.path()).unwrap();
    // The master would let this admin in, so only the client's own check is in the way.
    let admin = cluster.folder().join("admin");
    fs::copy(other.path().join("ca/ca.pem"), admin.join("ca.pem")).unwrap();
    let refused = Client::open(admin).unwrap().status().await;
    assert_eq!(kind(refused), ErrorKind::Denied);
}

async fn is_admitted(channel: Channel, path: &str) -> bool {
    let messages = tonic::Request::new(futures_util::stream::iter([()]));
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    let reply = tonic::client::Grpc::new(channel)
        .streaming(messages, path.parse().unwrap(), codec)
        .await;
    let code = reply.err().map(|status| status.code());
    assert!(
        !matches!(
            code,
            Some(Code::Unimplemented | Code::Unavailable | Code::Unauthenticated)
        ),
        "{path}: {code:?}"
    );
    code != Some(Code::PermissionDenied)
}

#[tokio::test]
async fn every_role_against_every_method() {
    let cluster = start(&format!("{PAPER_EXAMPLE}\n[writers]\nci = [\"alice\"]\n")).await;
    // alice has n2 outside her access set, and carol inside.
    let allowed = [
        ("master", "*", "Check"),
        ("admin", "Check", "*"),
        ("writers/ci", "", "Write Upload Revocations Check"),
        ("nodes/n2", "Check", ""),
        ("nodes/n3", "", ""),
        (
            "users/carol",
            "Head Read ReadStream ReadLayout Watch Check",
            "",
        ),
        ("users/alice", "", ""),
    ];
    // The methods come from the protocol itself, so that a new one cannot be forgotten here.
    let services = [
        (
            "nodes/n2",
            "Node",
            include_str!("../../proto/dmuss/v1/node.proto"),
        ),
        (
            "master",
            "Admin",
            include_str!("../../proto/dmuss/v1/admin.proto"),
        ),
    ];
    let mut checked = 0;
    for (caller, on_node, on_master) in allowed {
        for ((daemon, service, source), expected) in services.into_iter().zip([on_node, on_master])
        {
            let channel = channel(&cluster, caller, daemon);
            let methods = source
                .lines()
                .filter_map(|line| line.trim().strip_prefix("rpc ")?.split('(').next());
            let paths = methods.map(|method| format!("/dmuss.v1.{service}/{method}"));
            for path in paths.chain(["/grpc.health.v1.Health/Check".into()]) {
                let expected = expected == "*"
                    || expected
                        .split(' ')
                        .any(|method| path.ends_with(&format!("/{method}")));
                assert_eq!(
                    is_admitted(channel.clone(), &path).await,
                    expected,
                    "{caller} calling {path}"
                );
                checked += 1;
            }
        }
    }
    assert!(checked >= 7 * 19);
}

#[tokio::test]
async fn a_node_cannot_pose_as_another() {
    let mut cluster = start(PAPER_EXAMPLE).await;
    put(&cluster, "alice", "key", "v").await;
    cluster.stop_node("n1").await;
    cluster.stop_node("n6").await;
    let elsewhere = bind(&address(&cluster, "nodes/n1")).unwrap();
    let _impostor = dmuss_storage_node::start(
        cluster.folder().join("nodes/n6"),
        elsewhere,
        Default::default(),
    )
    .await
    .unwrap();

    let refusal = "is spiffe://paper-example/node/n6, not spiffe://paper-example/node/n1";
    assert!(
        get(&cluster, "bob", "key")
            .await
            .unwrap_err()
            .to_string()
            .contains(refusal)
    );
    assert!(
        cluster
            .admin()
            .unwrap()
            .put("bob", "key", "v")
            .await
            .unwrap_err()
            .to_string()
            .contains(refusal)
    );
}

#[tokio::test]
async fn a_user_connects_to_nothing_outside_its_access_set() {
    let mut cluster = start(PAPER_EXAMPLE).await;
    put_joint(&cluster, 100_000).await;
    cluster.stop_master().await;
    let mut traps = vec![bind(&address(&cluster, "master")).unwrap()];
    for node in ["n2", "n3", "n4", "n5"] {
        cluster.stop_node(node).await;
        traps.push(bind(&address(&cluster, &format!("nodes/{node}"))).unwrap());
    }
    assert!(get(&cluster, "alice", "data").await.unwrap() == joint_value(0, 100_000));
    // Not even when her own nodes fail her.
    corrupt(&cluster, "n1");
    assert_eq!(
        kind(get(&cluster, "alice", "data").await),
        ErrorKind::TooFewNodes
    );
    for trap in traps {
        trap.set_nonblocking(true).unwrap();
        assert_eq!(
            trap.accept().unwrap_err().kind(),
            std::io::ErrorKind::WouldBlock
        );
    }
}

#[tokio::test]
async fn a_writer_is_limited_to_its_users() {
    let cluster = start(&format!("{PAPER_EXAMPLE}\n[writers]\nci = [\"alice\"]\n")).await;
    let writer = Client::open(cluster.folder().join("writers/ci")).unwrap();
    writer.put("alice", "key", "v").await.unwrap();
    assert_eq!(kind(writer.put("bob", "key", "v").await), ErrorKind::Denied);
    let both = dmuss::admin::Batch::new()
        .put("alice", "key", "w")
        .unwrap()
        .put("bob", "key", "w")
        .unwrap();
    assert_eq!(kind(writer.write(both).await), ErrorKind::Denied);
    assert_eq!(
        kind(writer.destroy("alice", "key").await),
        ErrorKind::Denied
    );
    assert_eq!(get(&cluster, "alice", "key").await.unwrap(), b"v");
}
