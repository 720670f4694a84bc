//! A gRPC connection to one named peer. It connects on first use and again after a failure.

use crate::certificate::{Certificate, Principal, Role, Usage};
use crate::identity::Identity;
use crate::v1::{admin_client::AdminClient, node_client::NodeClient};
use crate::{lock, peer_text, revocation, socket::Socket, tls::Credentials};
use dmuss_input::limits;
use futures_util::future::{BoxFuture, FutureExt, Shared};
use http_body_util::BodyExt;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll};
use std::{io, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::{Code, Status, body::Body};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

/// The header that ties a call on a node to the request that caused it.
pub const REQUEST_ID: &str = "x-request-id";

#[derive(Clone)]
pub struct Channel(Arc<Target>);

struct Target {
    identity: Arc<Identity>,
    peer: Principal,
    address: String,
    patience: Duration,
    ping_patience: Duration,
    connection: Mutex<Option<Connecting>>,
    /// From the peer's last reply that had one.
    revocations_tag: Mutex<Option<String>>,
}

type Connecting = Shared<BoxFuture<'static, Result<Arc<Connection>, Status>>>;

struct Connection {
    sender: SendRequest<Body>,
    own: Arc<Credentials>,
    peer: Certificate,
    refusal: Arc<OnceLock<String>>,
}

impl Channel {
    /// `patience` bounds connecting, and the silence after which a peer counts as gone.
    pub fn new(
        identity: &Arc<Identity>,
        role: Role,
        name: &str,
        address: &str,
        patience: Duration,
    ) -> Self {
        Self(Arc::new(Target {
            identity: identity.clone(),
            peer: Principal::new(&identity.principal.cluster, role, name),
            address: address.into(),
            patience,
            ping_patience: patience,
            connection: Mutex::default(),
            revocations_tag: Mutex::default(),
        }))
    }

    /// Another connection to the same peer, for requests so large that a ping may wait long
    /// behind them. Whoever uses it must watch the peer in some other way.
    pub fn for_transfers(&self) -> Self {
        Self(Arc::new(Target {
            identity: self.0.identity.clone(),
            peer: self.0.peer.clone(),
            address: self.0.address.clone(),
            patience: self.0.patience,
            ping_patience: limits::SLOW_PING_TIME,
            connection: Mutex::default(),
            revocations_tag: Mutex::default(),
        }))
    }

    pub fn address(&self) -> &str {
        &self.0.address
    }

    pub fn node(&self) -> NodeClient<Self> {
        NodeClient::new(self.clone()).max_decoding_message_size(limits::MAX_MESSAGE_BYTES)
    }

    pub fn admin(&self) -> AdminClient<Self> {
        AdminClient::new(self.clone()).max_decoding_message_size(limits::MAX_MESSAGE_BYTES)
    }

    /// Connects now, so that a caller can tell a call that was never sent from a lost one.
    pub async fn connect(&self) -> Result<(), Status> {
        self.0.connection().await.map(drop)
    }

    /// The certificate that the peer shows.
    pub async fn peer(&self) -> Result<Certificate, Status> {
        Ok(self.0.connection().await?.peer.clone())
    }

    /// The tag of the master's list of revocations, if it has sent one.
    pub fn revocations_tag(&self) -> Option<String> {
        lock(&self.0.revocations_tag).clone()
    }

    /// Has the next call make a new connection. Calls in flight keep the old one.
    pub fn disconnect(&self) {
        *lock(&self.0.connection) = None;
    }

    /// Asks the standard health service about the whole server.
    pub async fn check_health(&self) -> Result<(), Status> {
        HealthClient::new(self.clone())
            .check(HealthCheckRequest::default())
            .await
            .map(drop)
    }

    /// Whether the peer answers, and is the active master.
    pub async fn is_active_master(&self) -> bool {
        let service = crate::v1::admin_server::SERVICE_NAME.into();
        let mut health = HealthClient::new(self.clone());
        let reply = health.check(HealthCheckRequest { service }).await;
        reply.is_ok_and(|reply| reply.get_ref().status() == ServingStatus::Serving)
    }
}

impl Target {
    fn connection(self: &Arc<Self>) -> Connecting {
        let mut slot = lock(&self.connection);
        let usable = |connecting: &Connecting| match connecting.clone().now_or_never() {
            None => true,
            Some(Err(_)) => false,
            Some(Ok(open)) => {
                let valid = |certificate| self.identity.check_peer(certificate).is_ok();
                let is_current = Arc::ptr_eq(&open.own, &self.identity.in_use());
                !open.sender.is_closed()
                    && is_current
                    && valid(&open.peer)
                    && valid(&open.own.certificate)
            }
        };
        if let Some(connecting) = slot.as_ref().filter(|connecting| usable(connecting)) {
            return connecting.clone();
        }
        // A task of its own lets the attempt outlive a hedged read that stops waiting for it.
        let target = self.clone();
        let attempt = tokio::spawn(async move {
            let timed = tokio::time::timeout(target.patience, target.dial()).await;
            timed.unwrap_or_else(|_| Err(target.unreachable(&"no answer")))
        });
        let connecting = attempt
            .map(|ended| ended.unwrap_or_else(|_| Err(Status::unavailable("shutting down"))));
        slot.insert(connecting.boxed().shared()).clone()
    }

    fn unreachable(&self, cause: &dyn std::fmt::Display) -> Status {
        Status::unavailable(format!("cannot reach {}: {cause}", self.address))
    }

    async fn dial(&self) -> Result<Arc<Connection>, Status> {
        let credentials = self.identity.credentials();
        self.identity.check_peer(&credentials.certificate)?;
        let tcp = crate::dial::connect(&self.address)
            .await
            .map_err(|e| self.unreachable(&e))?;
        let unused_host = std::net::Ipv4Addr::UNSPECIFIED.into();
        let connector = tokio_rustls::TlsConnector::from(credentials.client.clone());
        let mut stream = connector
            .connect(unused_host, Socket::new(tcp))
            .await
            .map_err(|error| match tls_error(&error) {
                Some(cause) => {
                    Status::unauthenticated(format!("{} is not trusted: {cause}", self.address))
                }
                None => self.unreachable(&error),
            })?;
        stream
            .get_mut()
            .1
            .set_buffer_limit(Some(limits::SOCKET_BUFFER_BYTES));
        let peer = credentials.peer(stream.get_ref().1, Usage::Server)?;
        if peer.principal != self.peer {
            let (address, found, wanted) = (&self.address, peer.principal.uri(), self.peer.uri());
            return Err(Status::unauthenticated(format!(
                "{address} is {found}, not {wanted}"
            )));
        }
        // To the caller this is one bad peer, not a refusal of the caller itself.
        self.identity
            .check_peer(&peer)
            .map_err(|e| self.unreachable(&e))?;

        let refusal = Arc::default();
        let io = TokioIo::new(Watched {
            stream,
            refusal: Arc::clone(&refusal),
        });
        // Thousands of readers may be watching one node, which pings any that is silent for longer.
        let is_reader = self.identity.principal.role == Role::User;
        let (sender, driver) = Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(if is_reader {
                self.patience * 14 / 15
            } else {
                self.patience / 2
            })
            .keep_alive_timeout(self.ping_patience)
            .initial_stream_window_size(limits::WINDOW_BYTES)
            .initial_connection_window_size(limits::WINDOW_BYTES)
            // A piece of a share that comes in one frame need not be copied.
            .max_frame_size(limits::MAX_READ_BYTES as u32)
            .handshake(io)
            .await
            .map_err(|e| self.unreachable(&e))?;
        tokio::spawn(driver);
        Ok(Arc::new(Connection {
            sender,
            own: credentials,
            peer,
            refusal,
        }))
    }

    async fn send(self: Arc<Self>, mut request: http::Request<Body>) -> Result<Response, Status> {
        let connection = self.connection().await?;
        crate::bulk::complete_request(&mut request);
        let (mut head, body) = request.into_parts();
        let uri = http::Uri::builder()
            .scheme("https")
            .authority("dmuss")
            .path_and_query(head.uri.path());
        head.uri = uri.build().map_err(|e| self.unreachable(&e))?;
        let sent = connection
            .sender
            .clone()
            .send_request(http::Request::from_parts(head, body));
        let response = sent.await.map_err(|error| match connection.refusal.get() {
            Some(cause) => Status::unauthenticated(format!(
                "{} refused this certificate: {cause}",
                self.address
            )),
            None if error.is_timeout() => self.unreachable(&"no answer"),
            None => self.unreachable(&"the connection was lost"),
        })?;
        let code = response
            .headers()
            .get("grpc-status")
            .map(|code| Code::from_bytes(code.as_bytes()));
        if code == Some(Code::Unauthenticated) {
            // The next connection shows the renewed certificate, if there is one by then.
            *lock(&self.connection) = None;
        }
        let tag = response.headers().get(revocation::TAG_HEADER);
        if let Some(tag) = tag.and_then(|tag| tag.to_str().ok()) {
            *lock(&self.revocations_tag) = Some(tag.into());
        }
        Ok(tidied(response, self.peer.role))
    }
}

type Response = http::Response<Body>;

/// Makes what a peer says fit to be shown, before anything can quote it.
fn tidied(mut response: http::Response<hyper::body::Incoming>, peer: Role) -> Response {
    let tidy = match peer {
        Role::Master => peer_text::message,
        _ => peer_text::line,
    };
    peer_text::tidy_status(response.headers_mut(), tidy);
    response.map(|body| {
        Body::new(body.map_frame(move |mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                peer_text::tidy_status(trailers, tidy);
            }
            frame
        }))
    })
}

impl tower_service::Service<http::Request<Body>> for Channel {
    type Response = Response;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Response, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        self.0.clone().send(request).boxed()
    }
}

/// No connection is made with a certificate that has expired by this host's own clock.
fn explain(alert: &rustls::Error) -> String {
    match alert {
        rustls::Error::AlertReceived(rustls::AlertDescription::CertificateExpired) => format!(
            "{alert}; unless a CA above it has expired, the clock of that host or of this one is off"
        ),
        _ => alert.to_string(),
    }
}

fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// In TLS 1.3 a server refuses a certificate after the client's handshake is over, and HTTP/2
/// reports only a broken connection. This keeps the reason.
struct Watched<S> {
    stream: S,
    refusal: Arc<OnceLock<String>>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(cx, buf);
        if let Poll::Ready(Err(error)) = &polled
            && let Some(alert @ rustls::Error::AlertReceived(_)) = tls_error(error)
        {
            self.refusal.set(explain(alert)).ok();
        }
        polled
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
