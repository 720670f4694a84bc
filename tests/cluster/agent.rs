//! `dmuss agent`, asked in plain HTTP. `tests/deploy/clients.rs` has Vault's own clients ask it.

use crate::process::Process;
use crate::support::*;
use dmuss::{Cluster, admin::Batch, ports::Ports};
use dmuss_input::limits::{MAX_AGENT_CONNECTIONS, MAX_AGENT_REQUEST_BYTES};
use rustix::process::Signal;
use serde_json::{Value, json};
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, sync::Arc};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

struct Agent {
    process: Process,
    address: String,
    token: String,
}

struct Reply {
    status: u16,
    head: String,
    body: Value,
}

/// `head` is a request without its last, empty line.
async fn exchange(mut stream: impl AsyncRead + AsyncWrite + Unpin, head: &str) -> Reply {
    stream
        .write_all(format!("{head}Connection: close\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).await.ok();
    let (head, body) = str::from_utf8(&reply)
        .unwrap()
        .split_once("\r\n\r\n")
        .unwrap();
    Reply {
        status: head[9..12].parse().unwrap(),
        head: head.to_lowercase(),
        body: serde_json::from_str(body).unwrap_or_else(|_| body.into()),
    }
}

impl Agent {
    /// Alice's.
    async fn start(cluster: &Cluster, flags: &str) -> Self {
        let process = Process::of(
            cluster.folder(),
            &format!("-i users/alice agent --token-file token --log-level debug {flags}"),
        );
        process.says("listening on").await;
        let said = process.said();
        Self {
            address: said
                .split_once("://")
                .unwrap()
                .1
                .lines()
                .next()
                .unwrap()
                .into(),
            token: fs::read_to_string(cluster.folder().join("token")).unwrap(),
            process,
        }
    }

    fn head(&self, line: &str, host: &str) -> String {
        format!(
            "{line} HTTP/1.1\r\nHost: {host}\r\nX-Vault-Token: {}\r\n",
            self.token
        )
    }

    async fn send(&self, head: &str) -> Reply {
        exchange(TcpStream::connect(&self.address).await.unwrap(), head).await
    }

    async fn ask(&self, line: &str) -> Reply {
        self.send(&self.head(line, &self.address)).await
    }

    /// The fields at a path, or else the status.
    async fn read(&self, path: &str) -> Value {
        match self.ask(&format!("GET /v1/secret/data/{path}")).await {
            Reply {
                status: 200,
                mut body,
                ..
            } => body["data"]["data"].take(),
            refused => refused.status.into(),
        }
    }
}

const ANY_PORT: &str = "--listen 127.0.0.1:0";

#[tokio::test]
async fn secrets_and_folders_are_read_as_vaults_maps() {
    let cluster = start(SMALL).await;
    let (admin, mut ports) = (cluster.admin().unwrap(), Ports::default());
    let metrics = ports.address("metrics").unwrap();
    let mut batch = Batch::new();
    for (name, value) in [
        ("app/USER", &b"CANARY"[..]),
        ("app/PW", b"one"),
        ("app/tls/key", b"\xff"),
        ("gone", b"v"),
    ] {
        batch = batch.put("alice", name, value).unwrap();
    }
    admin
        .write(batch.put("bob", "his", "v").unwrap())
        .await
        .unwrap();
    admin.delete("alice", "gone").await.unwrap();
    let mut agent = Agent::start(&cluster, &format!("{ANY_PORT} --metrics {metrics}")).await;
    let version = async |path| {
        agent.ask(&format!("GET /v1/secret/data/{path}")).await.body["data"]["metadata"]["version"]
            .take()
    };
    let before = version("app").await;
    put(&cluster, "alice", "app/PW", "two").await;
    assert_ne!(version("app").await, before);
    assert_eq!(version("app/PW").await, 2);

    for (path, expected) in [
        ("app", json!({"PW": "two", "USER": "CANARY"})),
        (&format!("app?version={before}"), json!(400)),
        ("app/PW?version=0", json!({"value": "two"})),
        ("app/PW?version=1", json!({"value": "one"})),
        ("app/PW?version=3", json!(404)),
        ("app/tls", json!({"key_base64": "/w=="})),
        ("gone", json!(404)),
        ("gone?version=1", json!(404)),
        ("his", json!(404)),
        ("../bob/his", json!(400)),
    ] {
        assert_eq!(agent.read(path).await, expected, "{path}");
    }
    let listed = agent.ask("LIST /v1/secret/metadata/app/").await;
    assert_eq!(
        listed.body["data"]["keys"],
        json!(["PW", "USER", "tls", "tls/"])
    );
    assert!(
        listed
            .head
            .contains("\r\ncontent-type: application/json\r\n")
    );
    assert_eq!(
        agent.ask("LIST /v1/secret/metadata/none").await.body,
        json!({"errors": []})
    );
    let metadata = agent.ask("GET /v1/secret/metadata/app/PW").await.body["data"].take();
    assert_eq!(
        (&metadata["oldest_version"], &metadata["current_version"]),
        (&json!(1), &json!(2))
    );
    assert_eq!(
        metadata["versions"]["2"]["created_time"],
        metadata["updated_time"]
    );
    assert_eq!(
        agent
            .ask("GET /v1/sys/internal/ui/mounts/kv/app")
            .await
            .status,
        400
    );

    let page = exchange(
        TcpStream::connect(metrics).await.unwrap(),
        "GET /metrics HTTP/1.1\r\n",
    )
    .await
    .body;
    let page = page.as_str().unwrap();
    assert!(
        page.contains("dmuss_agent_can_read 1")
            && page.contains(r#"{method="Read",outcome="not_found"} 5"#),
        "{page}"
    );
    run(
        cluster.folder(),
        &format!("health users/alice --listen {}", agent.address),
    )
    .await
    .exits(0);
    agent.process.signal(Signal::TERM);
    agent.process.exits(0).await;
    let said = agent.process.said();
    assert!(
        !said.contains("CANARY") && !said.contains(&agent.token) && !page.contains("app"),
        "{said}"
    );
}

#[tokio::test]
async fn no_data_is_given_without_the_token_or_to_a_web_page() {
    let cluster = start(SMALL).await;
    put(&cluster, "alice", "key", "CANARY").await;
    let mut agent = Agent::start(&cluster, ANY_PORT).await;
    let file = cluster.folder().join("token");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let (own, token) = (
        "Host: localhost\r\n",
        format!("X-Vault-Token: {}\r\n", agent.token),
    );
    let read = "GET /v1/secret/data/key";
    for (line, headers, status) in [
        (
            read,
            format!(
                "{own}Authorization: Bearer {}\r\nOrigin: http://page.test\r\n",
                agent.token
            ),
            200,
        ),
        ("GET /v1/sys/health", own.into(), 200),
        (read, own.into(), 403),
        (read, format!("{own}X-Vault-Token: \r\n"), 403),
        (
            read,
            format!("{own}X-Vault-Token: {}\r\n", &agent.token[1..]),
            403,
        ),
        ("GET /v1/sys/health/../../secret/data/key", own.into(), 403),
        ("LIST /v1/secret/metadata", own.into(), 403),
        ("GET /v1/auth/token/lookup-self", own.into(), 403),
        (read, format!("Host: page.test\r\n{token}"), 403),
        ("GET /v1/sys/health", "Host: page.test\r\n".into(), 403),
        (read, token.clone(), 403),
        (
            "OPTIONS /v1/secret/data/key",
            format!("{own}{token}Origin: http://page.test\r\n"),
            403,
        ),
        (
            "POST /v1/secret/data/key",
            format!("{own}{token}Content-Length: 1000000000\r\n"),
            403,
        ),
        ("DELETE /v1/secret/data/key", format!("{own}{token}"), 403),
        ("PUT /v1/sys/health", own.into(), 403),
        (
            read,
            format!("{own}{token}X-Vault-Namespace: team\r\n"),
            400,
        ),
        (read, format!("{own}{token}X-Vault-Wrap-TTL: 5m\r\n"), 400),
        (
            read,
            format!(
                "{own}{token}Padding: {}\r\n",
                "x".repeat(2 * MAX_AGENT_REQUEST_BYTES)
            ),
            431,
        ),
    ] {
        let reply = agent.send(&format!("{line} HTTP/1.1\r\n{headers}")).await;
        assert_eq!(reply.status, status, "{line} {headers:.200}");
        assert_eq!(
            reply.body.to_string().contains("CANARY"),
            line == read && status == 200
        );
        assert!(!reply.head.contains("access-control"));
    }

    // Those who hold every connection and show no token give way to one who does.
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
    let mut strangers = Vec::new();
    for _ in 0..MAX_AGENT_CONNECTIONS {
        strangers.push(TcpStream::connect(&agent.address).await.unwrap());
    }
    assert_eq!(agent.read("key").await, json!({"value": "CANARY"}));
    assert!(strangers[0].read_u8().await.is_err());

    fs::write(file, "another-token-than-before\n").unwrap();
    eventually("the old token is refused", async || {
        agent.read("key").await == 403
    })
    .await;
    agent.token = "another-token-than-before".into();
    assert_eq!(agent.read("key").await["value"], "CANARY");
}

#[tokio::test]
async fn a_read_through_the_agent_sees_every_acknowledged_write_or_fails() {
    let mut cluster = start(SMALL).await;
    let (admin, acknowledged) = (cluster.admin().unwrap(), AtomicU64::new(0));
    let store = async |number: u64| {
        let batch = Batch::new()
            .put("alice", "app/a", number.to_string())
            .unwrap();
        admin
            .write(batch.put("alice", "app/b", number.to_string()).unwrap())
            .await
            .unwrap();
        acknowledged.store(number, Ordering::SeqCst);
    };
    store(0).await;
    let agent = Agent::start(&cluster, ANY_PORT).await;
    let read = async || loop {
        let before = acknowledged.load(Ordering::SeqCst);
        let fields = agent.read("app").await;
        assert!(
            fields["a"].as_str().unwrap().parse::<u64>().unwrap() >= before
                && fields["a"] == fields["b"],
            "{fields}"
        );
        if before == 12 {
            break;
        }
    };
    let write = async {
        for number in 1..=12 {
            store(number).await;
        }
    };
    tokio::join!(write, read(), read(), read());

    cluster.stop_node("n1").await;
    assert_eq!(agent.read("app/a").await, json!({"value": "12"}));
    cluster.stop_node("n2").await;
    assert_eq!(
        [agent.read("app").await, agent.read("absent").await],
        [503, 503]
    );
    eventually("it is not healthy", async || {
        agent.ask("GET /v1/sys/health").await.status == 503
    })
    .await;
    for node in ["n1", "n2"] {
        cluster.start_node(node).await.unwrap();
    }
    cluster.wait_healthy().await.unwrap();
    run(cluster.folder(), "-i admin cert revoke users/alice")
        .await
        .exits(0);
    assert_eq!(agent.read("app").await, 403);
    assert_eq!(
        agent.ask("GET /v1/auth/token/lookup-self").await.status,
        403
    );
    run(cluster.folder(), "cert renew users/alice")
        .await
        .exits(0);
    eventually("it takes the new certificate", async || {
        agent.read("app").await["a"] == "12"
    })
    .await;
}

#[tokio::test]
async fn with_max_stale_memory_serves_through_an_outage_but_not_for_longer_or_once_revoked() {
    let mut cluster = start(SMALL).await;
    put(&cluster, "alice", "unasked", "kept").await;
    let patient = Agent::start(&cluster, &format!("{ANY_PORT} --max-stale 1h")).await;
    let hasty = Agent::start(&cluster, &format!("{ANY_PORT} --max-stale 500ms")).await;
    // The second value can come only from the agent's own loading, as its memory is fresh by then.
    for value in ["first", "second"] {
        put(&cluster, "alice", "key", value).await;
        for agent in [&patient, &hasty] {
            eventually("it has the change", async || {
                agent.read("key").await["value"] == value
            })
            .await;
        }
    }
    for node in ["n1", "n2", "n3"] {
        cluster.stop_node(node).await;
    }
    eventually("its memory is too old", async || {
        hasty.read("key").await == 503
    })
    .await;
    assert_eq!(
        patient.read("").await,
        json!({"key": "second", "unasked": "kept"})
    );
    assert_eq!(patient.ask("GET /v1/sys/health").await.status, 200);

    for node in ["n1", "n2", "n3"] {
        cluster.start_node(node).await.unwrap();
    }
    cluster.wait_healthy().await.unwrap();
    run(cluster.folder(), "-i admin cert revoke users/alice")
        .await
        .exits(0);
    eventually("it stops serving", async || {
        patient.read("key").await == 403
    })
    .await;
}

#[tokio::test]
async fn it_listens_on_a_socket_or_with_tls_and_nowhere_in_the_clear() {
    let cluster = start(SMALL).await;
    let dir = cluster.folder();
    put(&cluster, "alice", "key", "v").await;
    run(
        dir,
        "-i users/alice agent --token-file token --listen 0.0.0.0:0",
    )
    .await
    .exits(2)
    .says("--tls-cert");
    run(
        dir,
        "-i admin agent --token-file token --listen 127.0.0.1:0",
    )
    .await
    .exits(5);

    let mut agent = Agent::start(&cluster, "--listen unix:socket --mount kv").await;
    let socket = UnixStream::connect(dir.join("socket")).await.unwrap();
    assert_eq!(
        exchange(socket, &agent.head("GET /v1/kv/data/key", "any"))
            .await
            .status,
        200
    );
    agent.process.signal(Signal::INT);
    agent.process.exits(0).await;
    assert!(!dir.join("socket").exists());

    let issue = |name: &str| {
        let issued = rcgen::generate_simple_self_signed([name.into()]).unwrap();
        fs::write(dir.join("tls.pem"), issued.cert.pem()).unwrap();
        fs::write(dir.join("tls.key"), issued.signing_key.serialize_pem()).unwrap();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(issued.cert.der().clone()).unwrap();
        let config = rustls::ClientConfig::builder_with_provider(dmuss_proto::tls::provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        tokio_rustls::TlsConnector::from(Arc::new(config))
    };
    let first = issue("first.test");
    let agent = Agent::start(
        &cluster,
        &format!("{ANY_PORT} --tls-cert tls.pem --tls-key tls.key"),
    )
    .await;
    let status = async |connector: &tokio_rustls::TlsConnector, name: &'static str, host| {
        let tcp = TcpStream::connect(&agent.address).await.unwrap();
        let stream = connector
            .connect(name.try_into().unwrap(), tcp)
            .await
            .unwrap();
        exchange(stream, &agent.head("GET /v1/secret/data/key", host))
            .await
            .status
    };
    assert_eq!(status(&first, "first.test", "first.test:8200").await, 200);
    assert_eq!(status(&first, "first.test", "second.test").await, 403);
    fs::write(dir.join("tls.key"), "half written").unwrap();
    assert_eq!(status(&first, "first.test", "first.test").await, 200);
    assert_eq!(
        status(&issue("second.test"), "second.test", "second.test").await,
        200
    );
}
