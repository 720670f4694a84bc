//! Accepting connections, and serving each until it is idle or the daemon drains.

use crate::call::{self, Context};
use crate::{gate::Gate, listener::accept, quota::Quotas, tasks::Tasks};
use dmuss_input::limits;
use dmuss_proto::certificate::{Certificate, Role, Usage};
use dmuss_proto::{lock, socket::Socket};
use hyper::server::conn::http2::Builder;
use hyper_util::rt::{TokioIo, TokioTimer};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

struct Acceptor<G> {
    server: Arc<Context<G>>,
    tasks: Tasks,
    quotas: Quotas,
    /// For peers that are only told why they are refused. They use up nothing of their identity's.
    refused: Semaphore,
    last_complaint: Mutex<Option<Instant>>,
}

/// What tells a connection in use from an idle one.
#[derive(Default)]
pub(crate) struct Activity {
    called: AtomicBool,
    /// Each open watch holds a clone.
    pub watching: Arc<()>,
}

impl Activity {
    /// Whether there was any since the last time.
    fn take(&self) -> bool {
        self.called.swap(false, Ordering::Relaxed) || Arc::strong_count(&self.watching) > 1
    }
}

pub(crate) async fn accept_all<G: Gate>(server: Context<G>, listener: TcpListener, tasks: Tasks) {
    let acceptor = Arc::new(Acceptor {
        server: Arc::new(server),
        tasks: tasks.clone(),
        quotas: Quotas::default(),
        refused: Semaphore::new(limits::MAX_REFUSED_CONNECTIONS),
        last_complaint: Mutex::default(),
    });
    let handshakes = Arc::new(Semaphore::new(limits::MAX_HANDSHAKES));
    while let Some(tcp) = tasks.draining.run_until_cancelled(accept(&listener)).await {
        let room = tasks.connections.len() < limits::MAX_CONNECTIONS;
        let (true, Ok(permit)) = (room, handshakes.clone().try_acquire_owned()) else {
            acceptor.complain(&"too many connections");
            continue;
        };
        let acceptor = acceptor.clone();
        tasks.spawn(tasks.connections.track_future(async move {
            let handshake = timeout(limits::HANDSHAKE_TIME, acceptor.handshake(tcp));
            let shaken = acceptor.tasks.draining.run_until_cancelled(handshake).await;
            drop(permit);
            match shaken {
                Some(Ok(Some((stream, peer)))) => acceptor.serve(stream, peer).await,
                Some(Err(_)) => acceptor.complain(&"the handshake timed out"),
                _ => {}
            }
        }));
    }
}

impl<G: Gate> Acceptor<G> {
    /// Strangers can cause these, so few of them are logged.
    fn complain(&self, cause: &dyn std::fmt::Display) {
        self.server.metrics.failed_handshakes.inc();
        let mut last = lock(&self.last_complaint);
        if last.is_none_or(|last| last.elapsed() > limits::COMPLAINT_TIME) {
            *last = Some(Instant::now());
            tracing::warn!("refused a connection: {cause}");
        }
    }

    async fn handshake(&self, tcp: TcpStream) -> Option<(TlsStream<Socket>, Certificate)> {
        let credentials = self.server.identity.credentials();
        let acceptor = TlsAcceptor::from(credentials.server.clone());
        match acceptor.accept(Socket::new(tcp)).into_fallible().await {
            Ok(mut stream) => {
                stream
                    .get_mut()
                    .1
                    .set_buffer_limit(Some(limits::SOCKET_BUFFER_BYTES));
                let peer = credentials
                    .peer(stream.get_ref().1, Usage::Client)
                    .inspect_err(|e| self.complain(e))
                    .ok()?;
                Some((stream, peer))
            }
            Err((error, mut tcp)) => {
                self.complain(&error);
                // Closing with unread bytes resets the connection, and the alert is lost with it.
                let mut sink = tokio::io::sink();
                timeout(limits::TLS_ALERT_TIME, tokio::io::copy(&mut tcp, &mut sink))
                    .await
                    .ok();
                None
            }
        }
    }

    async fn serve(&self, stream: TlsStream<Socket>, peer: Certificate) {
        let quota = self.quotas.of(&peer.principal);
        let identity = &self.server.identity;
        let is_refused = identity.check_peer(&peer).is_err();
        let room = if is_refused {
            &self.refused
        } else {
            &quota.connections
        };
        let Ok(counted) = room.try_acquire() else {
            return self.complain(&format_args!("{} has too many connections", peer.principal));
        };
        // Readers send only short requests, so they get no room to park bytes in.
        let reader = matches!(peer.principal.role, Role::User | Role::Node);
        // Thousands of them may be watching, and pings are then most of a node's work.
        let silence = limits::STALL_TIME * if reader { 2 } else { 1 };
        let mut http = Builder::new(self.tasks.clone());
        http.timer(TokioTimer::new())
            .keep_alive_interval(silence)
            .keep_alive_timeout(limits::STALL_TIME)
            .max_header_list_size(limits::MAX_HEADER_BYTES)
            .max_concurrent_streams(limits::MAX_STREAMS);
        let window = if reader {
            limits::USER_WINDOW_BYTES
        } else {
            limits::WINDOW_BYTES
        };
        http.initial_connection_window_size(window)
            .initial_stream_window_size(window / 2);
        if !reader {
            http.max_frame_size(limits::FRAME_BYTES);
        }

        let used = Arc::new(Activity::default());
        let (server, peer, mark) = (self.server.clone(), Arc::new(peer), used.clone());
        let (calls, watched) = (quota.clone(), peer.clone());
        let service = hyper::service::service_fn(move |request| {
            mark.called.store(true, Ordering::Relaxed);
            call::handle(
                server.clone(),
                peer.clone(),
                calls.clone(),
                mark.clone(),
                request,
            )
        });
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
        if is_refused {
            timeout(limits::REFUSAL_TIME, connection).await.ok();
            return;
        }
        let idle = async {
            sleep(limits::IDLE_TIME).await;
            while used.take() {
                sleep(limits::IDLE_TIME).await;
            }
        };
        let lasting = async {
            tokio::select! {
                _ = &mut connection => return,
                () = idle => {}
                () = self.tasks.draining.cancelled() => {}
            }
            connection.as_mut().graceful_shutdown();
            if reader {
                // No honest read lasts this long.
                timeout(limits::CALL_TIME, &mut connection).await.ok();
            } else {
                (&mut connection).await.ok();
            }
        };
        tokio::select! {
            () = lasting => return,
            _ = identity.revocation_of(&watched) => drop(counted),
        }
        connection.as_mut().graceful_shutdown();
        timeout(limits::REFUSAL_TIME, connection).await.ok();
    }
}
