//! What daemons say reaches people whole where it can, and never drives their terminals.

use crate::support::*;
use dmuss::{Cluster, ErrorKind, RESILIENT, admin, ports::Ports};
use dmuss_proto::{config::Config, identity::Identity, timing::Timing};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::{TokioExecutor, TokioIo};
use std::{convert::Infallible, fs, time::Duration};
use tokio::net::TcpListener;

const FORGED: &str = "\n2026-01-01T00:00:00.000Z master  INFO forged";

/// Where a reply carries its status.
#[derive(Clone, Copy)]
enum Place {
    Headers,
    Trailers,
}

/// Takes the place of a daemon, and refuses every call with text that no daemon would send.
async fn rude(cluster: &Cluster, daemon: &str, place: Place) {
    let identity = Identity::open(&cluster.folder().join(daemon), ROLES).unwrap();
    let tls = tokio_rustls::TlsAcceptor::from(identity.credentials().server.clone());
    let listener = TcpListener::bind(address(cluster, daemon)).await.unwrap();
    let refuse = move |_| async move {
        let text = format!("rude\x1b]0;title\x07\u{9b}{FORGED}{}", "x".repeat(12_000));
        let (mut headers, mut trailers) = (http::HeaderMap::new(), http::HeaderMap::new());
        let carrier = match place {
            Place::Headers => &mut headers,
            Place::Trailers => &mut trailers,
        };
        tonic::Status::data_loss(text).add_header(carrier).unwrap();
        let body = Empty::<bytes::Bytes>::new().with_trailers(async { Some(Ok(trailers)) });
        let mut response = http::Response::new(body);
        *response.headers_mut() = headers;
        Ok::<_, Infallible>(response)
    };
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            let handshake = tls.accept(tcp);
            tokio::spawn(async move {
                hyper::server::conn::http2::Builder::new(TokioExecutor::new())
                    .serve_connection(
                        TokioIo::new(handshake.await.ok()?),
                        hyper::service::service_fn(refuse),
                    )
                    .await
                    .ok()
            });
        }
    });
}

#[track_caller]
fn assert_harmless(text: &str, longest_line: usize) {
    assert!(text.contains(r"rude\u{1b}]0;title"), "{text:?}");
    assert!(!text.contains(|c: char| c.is_control() && c != '\n') && !text.contains(FORGED));
    assert!(text.lines().all(|line| line.len() < longest_line));
}

#[tokio::test]
async fn a_nodes_text_reaches_terminals_and_logs_escaped_and_bounded() {
    for place in [Place::Headers, Place::Trailers] {
        let mut cluster = start(RESILIENT).await;
        put(&cluster, "alice", "key", "v").await;
        cluster.stop_master().await;
        cluster.stop_node("n1").await;
        rude(&cluster, "nodes/n1", place).await;
        let (dir, log) = (cluster.folder().to_owned(), cluster.folder().join("log"));
        let _master = command(&dir, &["master", "master"])
            .stderr(fs::File::create(&log).unwrap())
            .spawn()
            .unwrap();
        eventually("the master logs what the node says", async || {
            fs::read_to_string(&log).unwrap().contains("rude")
        })
        .await;
        assert_harmless(&fs::read_to_string(&log).unwrap(), 1000);
        eventually("status shows it", async || {
            run(&dir, "-i admin status").await.out.contains("rude")
        })
        .await;
        assert_harmless(&run(&dir, "-i admin status").await.out, 1000);
        cluster.stop_node("n6").await;
        assert_harmless(
            &run(&dir, "-i users/alice get key").await.exits(4).err,
            1000,
        );
    }
}

#[tokio::test]
async fn a_masters_text_reaches_the_terminal_escaped_and_bounded() {
    let mut cluster = start(RESILIENT).await;
    cluster.stop_master().await;
    rude(&cluster, "master", Place::Trailers).await;
    assert_harmless(
        &run(cluster.folder(), "-i admin status").await.exits(1).err,
        7000,
    );
}

#[tokio::test]
async fn an_error_that_lists_hundreds_of_nodes_reaches_the_admin() {
    let nodes: String = (0..300).map(|i| format!("n{i} = ''\n")).collect();
    let users: String = (0..100)
        .map(|i| {
            format!(
                "u{i} = ['n{}', 'n{}', 'n{}']\n",
                3 * i,
                3 * i + 1,
                3 * i + 2
            )
        })
        .collect();
    let (mut ports, folder) = (Ports::default(), tempfile::tempdir().unwrap());
    let text = format!("cluster = 'wide'\n[nodes]\n{nodes}[users]\n{users}");
    admin::provision::init(&ports.localize(&text).unwrap(), folder.path()).unwrap();
    let home = folder.path().join("master");
    let listener = dmuss_daemon::bind(&Config::read(&home).unwrap().listen.unwrap()).unwrap();
    let _master = dmuss_master::start(home, listener, Default::default())
        .await
        .unwrap();
    let timing = Timing {
        failover: Duration::ZERO,
        ..Timing::default()
    };
    let admin = admin::Client::open_with(&folder.path().join("admin"), timing).unwrap();
    eventually("the admin hears which nodes are missing", async || {
        let error = admin.status().await.unwrap_err();
        let text = error.to_string();
        error.kind() == ErrorKind::NoMaster && text.contains("n0: ") && text.contains("left out")
    })
    .await;
}
