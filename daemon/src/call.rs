//! One call, from its authorization to its line in the audit log.

use crate::audit::{Event, Recorder};
use crate::connection::Activity;
use crate::gate::{Audit, Gate, INTROSPECT, Method};
use crate::last_use::LastUse;
use crate::metrics::{self, Metrics};
use crate::quota::Quota;
use bytes::Bytes;
use dmuss_input::limits;
use dmuss_proto::certificate::{Certificate, Principal, Role};
use dmuss_proto::revocation::{self, Refusal};
use dmuss_proto::{Result, bulk, channel::REQUEST_ID, identity::Identity, lock, peer_text};
use http_body::Frame;
use http_body_util::{BodyExt, Limited};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::task::{self, Poll, ready};
use std::{convert::Infallible, time::Instant};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::{Code, Status, body::Body, service::Routes};
use tower_service::Service;

/// What all calls of one daemon share.
pub(crate) struct Context<G> {
    /// First, so that the log is closed before the gate lets go of the data folder.
    pub audit: Arc<Recorder>,
    pub identity: Arc<Identity>,
    pub gate: Arc<G>,
    pub routes: Routes,
    pub last_use: Arc<LastUse>,
    pub metrics: Arc<Metrics>,
    /// Cancelled once a draining daemon has told the health service so.
    pub farewell: CancellationToken,
}

impl<G> Context<G> {
    fn check(&self, peer: &Certificate) -> Result<(), Status> {
        let checked = self.identity.check_peer(peer);
        checked.map_err(|cause| refused(&self.identity, peer, cause))
    }
}

/// What a method's handler knows of its call.
pub struct Call {
    pub peer: Arc<Certificate>,
    /// From the caller's header; empty if it sent none.
    pub request_id: String,
    pub last_use: Arc<LastUse>,
    /// The daemon's own, which knows the revoked certificates.
    identity: Arc<Identity>,
    targets: Mutex<Vec<String>>,
    may_change: AtomicBool,
    action: &'static str,
    audit: Weak<Recorder>,
}

impl Call {
    pub fn of<T>(request: &tonic::Request<T>) -> Arc<Self> {
        let call = request.extensions().get::<Arc<Self>>();
        call.expect("the server adds this to every request").clone()
    }

    pub fn caller(&self) -> &Principal {
        &self.peer.principal
    }

    /// Fails if the caller was revoked since its call came in.
    pub fn check_caller(&self) -> Result<()> {
        self.identity.check_not_revoked(&self.peer)
    }

    /// Waits for something, unless the caller is revoked first.
    pub async fn unless_revoked<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            biased;
            refusal = self.identity.revocation_of(&self.peer) => Err(refusal),
            done = wait => self.check_caller().map(|()| done),
        }
    }

    /// Marks a call that goes on even if its caller leaves, so that its line is never left out.
    pub fn may_change(&self) {
        self.may_change.store(true, Ordering::Relaxed);
    }

    /// Says in the audit log what the call was about.
    pub fn about(&self, targets: impl IntoIterator<Item = String>) {
        lock(&self.targets).extend(targets);
    }

    /// Writes a line now, with the outcome `started`. It is for a change that goes on after a
    /// crash, or whose targets may become known only after its caller has left.
    pub fn starts(&self) {
        self.may_change();
        if let Some(audit) = self.audit.upgrade() {
            audit.record(&Event {
                who: self.caller(),
                action: self.action,
                targets: &lock(&self.targets),
                outcome: "started",
                request_id: &self.request_id,
                changed: true,
            });
        }
    }
}

const INTROSPECTION: Method = Method {
    name: INTROSPECT,
    audit: Audit::Never,
};
const UNKNOWN: Method = Method {
    name: "Unknown",
    audit: Audit::Never,
};

/// Every name under which a call can be counted.
pub(crate) fn method_names<G: Gate>() -> impl Iterator<Item = &'static str> {
    let own = G::METHODS.iter().map(|method| method.name);
    own.chain([INTROSPECTION.name, UNKNOWN.name])
}

fn method<G: Gate>(path: &str) -> Option<&'static Method> {
    let (service, name) = path.strip_prefix('/')?.split_once('/')?;
    if service == "grpc.health.v1.Health" || service.starts_with("grpc.reflection.") {
        return Some(&INTROSPECTION);
    }
    G::METHODS
        .iter()
        .find(|method| service == G::SERVICE && method.name == name)
}

pub(crate) async fn handle<G: Gate>(
    server: Arc<Context<G>>,
    peer: Arc<Certificate>,
    quota: Arc<Quota>,
    activity: Arc<Activity>,
    request: http::Request<hyper::body::Incoming>,
) -> Result<http::Response<Reply<G>>, Infallible> {
    let method = method::<G>(request.uri().path());
    let request_id = request
        .headers()
        .get(REQUEST_ID)
        .and_then(|id| id.to_str().ok());
    let request_id = request_id.filter(|id| id.len() <= limits::MAX_REQUEST_ID_BYTES);
    let request_id = request_id.unwrap_or_default().into();
    let call = Arc::new(Call {
        peer,
        request_id,
        last_use: server.last_use.clone(),
        identity: server.identity.clone(),
        targets: Mutex::default(),
        may_change: AtomicBool::new(false),
        action: method.unwrap_or(&UNKNOWN).name,
        audit: Arc::downgrade(&server.audit),
    });
    let mut record = Record {
        server: server.clone(),
        call: call.clone(),
        method: method.unwrap_or(&UNKNOWN),
        started: Instant::now(),
        code: Code::Cancelled,
    };
    let is_watch = G::WATCHES.contains(&record.method.name);
    let mut permit = None;
    let answer = async {
        server.check(&call.peer)?;
        let turn = match is_watch {
            true => quota.watch(),
            false => quota.turn().await,
        };
        let too_many = |what| Status::resource_exhausted(format!("{} has {what}", call.caller()));
        permit = Some(Arc::new(turn.map_err(too_many)?));
        let method =
            method.ok_or_else(|| Status::unimplemented("this daemon has no such method"))?;
        serve(&server, method, call.clone(), request).await
    };
    let response = tokio::select! {
        biased;
        response = answer => response,
        refusal = server.identity.revocation_of(&call.peer) => Err(refused(&server.identity, &call.peer, refusal)),
    };
    let mut response = response.unwrap_or_else(Status::into_http);
    if matches!(call.caller().role, Role::Admin | Role::Writer) {
        let tag = server.identity.revocations().for_clients().tag.parse();
        if let Some(tag) = tag.ok().filter(|tag: &http::HeaderValue| !tag.is_empty()) {
            response.headers_mut().insert(revocation::TAG_HEADER, tag);
        }
    }
    record.end_with(response.headers_mut());
    let endless = is_watch || record.method.name == INTROSPECT;
    Ok(response.map(|body| Reply {
        body,
        farewell: endless.then(|| Box::pin(server.farewell.clone().cancelled_owned())),
        permit,
        _watching: is_watch.then(|| activity.watching.clone()),
        record,
    }))
}

/// A name that the topology lacks has no rights, whatever its certificate.
fn refused(identity: &Identity, peer: &Certificate, cause: dmuss_proto::Error) -> Status {
    match identity.revocations().refusal(peer) {
        Some(Refusal::Removed | Refusal::Unlisted) => Status::permission_denied(cause.to_string()),
        _ => Status::unauthenticated(cause.to_string()),
    }
}

async fn serve<G: Gate>(
    server: &Context<G>,
    method: &Method,
    call: Arc<Call>,
    request: http::Request<hyper::body::Incoming>,
) -> Result<http::Response<Body>, Status> {
    let admit = || {
        server.check(&call.peer)?;
        server.gate.admit(call.caller(), method.name)
    };
    admit()?;
    server
        .last_use
        .note(&call.peer, dmuss_proto::timing::now().as_secs() as i64);
    let reader = matches!(call.caller().role, Role::User | Role::Node);
    let most = if reader {
        limits::USER_WINDOW_BYTES as usize
    } else {
        usize::MAX
    };
    let received = server.metrics.received_bytes.clone();
    let mut request = request.map(|body| {
        Body::new(
            Limited::new(body, most).map_frame(move |frame: Frame<Bytes>| {
                received.inc_by(frame.data_ref().map_or(0, Bytes::len) as u64);
                frame
            }),
        )
    });
    if !reader {
        request = bulk::offered(request);
    }
    request.extensions_mut().insert(call.clone());
    let answer = server.routes.clone().call(request);
    let answer = async { answer.await.map(bulk::completed) };
    if !reader {
        let Ok(response) = answer.await;
        return Ok(response);
    }
    let answered = tokio::time::timeout(limits::STALL_TIME, answer).await;
    let Ok(response) =
        answered.map_err(|_| Status::deadline_exceeded("the request did not arrive in time"))?;
    // A caller can hold its request back until the node has other users' data. What counts is its
    // right at the time that the data was read.
    admit().map(|()| response)
}

/// Accounts for a call when it is dropped, so a call that the client abandons counts too.
struct Record<G: Gate> {
    server: Arc<Context<G>>,
    call: Arc<Call>,
    method: &'static Method,
    started: Instant,
    code: Code,
}

impl<G: Gate> Record<G> {
    /// Notes the status in these headers or trailers, if any, and makes its message fit them.
    fn end_with(&mut self, headers: &mut http::HeaderMap) {
        peer_text::tidy_status(headers, peer_text::message);
        if let Some(code) = headers.get("grpc-status") {
            self.code = Code::from_bytes(code.as_bytes());
        }
    }
}

impl<G: Gate> Drop for Record<G> {
    fn drop(&mut self) {
        let outcome = metrics::outcome(self.code);
        let (action, who, request_id) =
            (self.method.name, self.call.caller(), &self.call.request_id);
        self.server
            .metrics
            .record(action, outcome, self.started.elapsed());
        if self.method.audit == Audit::Never && outcome != "denied" {
            return;
        }
        // A write whose caller left, or whose announcement failed, may have taken effect too.
        let unsure = matches!(self.code, Code::Cancelled | Code::Unavailable)
            && self.call.may_change.load(Ordering::Relaxed);
        let changed = self.method.audit == Audit::Change && (self.code == Code::Ok || unsure);
        let targets = &lock(&self.call.targets);
        self.server.audit.record(&Event {
            who,
            action,
            targets,
            outcome,
            request_id,
            changed,
        });
        if changed {
            tracing::info!(target: "dmuss::call", request_id, %who, action, outcome, "call");
        }
    }
}

pub(crate) struct Reply<G: Gate> {
    body: Body,
    /// Ends a watch, or a stream of health or reflection, which would otherwise hold up the daemon's exit.
    farewell: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
    permit: Option<Arc<OwnedSemaphorePermit>>,
    _watching: Option<Arc<()>>,
    record: Record<G>,
}

/// Bytes that count against their caller's quota until the socket has taken them. A client that
/// stops reading thus holds a bounded amount of memory, and delays only itself.
struct Charged {
    bytes: Bytes,
    _permit: Option<Arc<OwnedSemaphorePermit>>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<G: Gate> Reply<G> {
    fn poll_body(
        &mut self,
        cx: &mut task::Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        // Asked first, so that the body already holds the last news if it is time to end.
        let ending = self
            .farewell
            .as_mut()
            .is_some_and(|farewell| farewell.as_mut().poll(cx).is_ready());
        let polled = http_body::Body::poll_frame(Pin::new(&mut self.body), cx);
        if !ending || polled.is_ready() {
            return polled;
        }
        (self.body, self.farewell) = (Body::empty(), None);
        let mut trailers = http::HeaderMap::new();
        let added = Status::unavailable("the daemon is stopping").add_header(&mut trailers);
        Poll::Ready(Some(added.map(|()| Frame::trailers(trailers))))
    }
}

impl<G: Gate> http_body::Body for Reply<G> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let mut frame = ready!(self.poll_body(cx));
        if let Some(Ok(frame)) = &mut frame
            && let Some(trailers) = frame.trailers_mut()
        {
            self.record.end_with(trailers);
        }
        let charge = |bytes: Bytes| {
            self.record
                .server
                .metrics
                .sent_bytes
                .inc_by(bytes.len() as u64);
            Bytes::from_owner(Charged {
                bytes,
                _permit: self.permit.clone(),
            })
        };
        Poll::Ready(frame.map(|frame| Ok(frame?.map_data(charge))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
