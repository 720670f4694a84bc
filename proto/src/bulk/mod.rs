//! The calls that carry values and shares, without the copies that tonic makes of every message.
//!
//! On the wire they are ordinary gRPC. A message's large bytes are handed to HTTP/2 as a frame of their
//! own, and the other end takes them from there, unless flow control has cut that frame. tonic still
//! routes these calls, but their messages pass it by, in an extension.

mod reading;
mod rope;
#[cfg(test)]
mod tests;
mod writing;

pub use reading::Messages;

use crate::v1::{Piece, ReadRequest, ReadResponse};
use crate::{channel::Channel, lock};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use http_body_util::{BodyStream, Full, StreamBody};
use hyper::body::Frame;
use prost::Message;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use tonic::{Request, Response, Status, Streaming, body::Body};
use tower_service::Service;
use writing::Framed;

/// Fewer bytes than this are copied, which costs less than another frame.
const OWN_FRAME_BYTES: usize = 64 << 10;
/// Before each message: whether it is compressed, and its length.
const PREFIX_BYTES: usize = 5;

/// The messages of a request or a response, which tonic does not see.
#[derive(Clone)]
struct Bypass(Arc<Mutex<Body>>);

impl Bypass {
    fn new(body: Body) -> Self {
        Self(Arc::new(Mutex::new(body)))
    }

    /// An error is the call's status.
    fn of<T: Framed>(messages: impl Stream<Item = Result<T, Status>> + Send + 'static) -> Self {
        let frames = messages.flat_map(|message| {
            stream::iter(match message {
                Ok(message) => {
                    Vec::from_iter(message.into_frames().into_iter().map(Frame::data).map(Ok))
                }
                Err(status) => {
                    let mut trailers = http::HeaderMap::new();
                    let added = status.add_header(&mut trailers);
                    vec![added.map(|()| Frame::trailers(trailers))]
                }
            })
        });
        Self::new(Body::new(StreamBody::new(frames)))
    }

    fn take(extensions: &mut http::Extensions) -> Option<Body> {
        let Self(body) = extensions.remove()?;
        Some(std::mem::take(&mut *lock(&body)))
    }
}

impl hyper::body::Body for Bypass {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Pin::new(&mut *lock(&self.0)).poll_frame(cx)
    }
}

/// Puts `messages` into a request that is to go over a [`Channel`].
pub fn request<T: Framed>(
    mut request: Request<()>,
    messages: impl Stream<Item = T> + Send + 'static,
) -> Request<stream::Empty<T>> {
    request
        .extensions_mut()
        .insert(Bypass::of(messages.map(Ok)));
    request.map(|()| stream::empty())
}

/// Gives a [`request`] its messages, and leaves any other as it is.
pub(crate) fn complete_request(request: &mut http::Request<Body>) {
    if let Some(messages) = Bypass::take(request.extensions_mut()) {
        *request.body_mut() = messages;
    }
}

/// Lets the handler of a request take its messages with [`incoming`], or from tonic as usual.
pub fn offered(request: http::Request<Body>) -> http::Request<Body> {
    let (mut head, body) = request.into_parts();
    let bypass = Bypass::new(body);
    head.extensions.insert(bypass.clone());
    http::Request::from_parts(head, Body::new(bypass))
}

/// The messages of a request, which the server must have [`offered`].
pub fn incoming<T: Message + Default>(
    mut request: Request<Streaming<T>>,
) -> Result<Messages<T>, Status> {
    let body = Bypass::take(request.extensions_mut());
    body.map(Messages::of_request)
        .ok_or_else(|| Status::internal("this server does not pass on a request's messages"))
}

/// What a node returns for `reply`. The server must pass it through [`completed`].
pub fn response(reply: ReadResponse) -> Response<ReadResponse> {
    if reply
        .pieces
        .iter()
        .all(|piece| piece.data.len() < OWN_FRAME_BYTES)
    {
        return Response::new(reply);
    }
    let mut response = Response::new(ReadResponse::default());
    response
        .extensions_mut()
        .insert(Bypass::of(stream::iter([Ok(reply)])));
    response
}

/// The same for a stream of pieces. An error is the call's status.
pub fn streamed(
    pieces: impl Stream<Item = Result<Piece, Status>> + Send + 'static,
) -> Response<BoxStream<'static, Result<Piece, Status>>> {
    let mut response = Response::new(stream::empty().boxed());
    response.extensions_mut().insert(Bypass::of(pieces));
    response
}

/// Gives a [`response`] its messages, and leaves any other as it is.
pub fn completed(mut response: http::Response<Body>) -> http::Response<Body> {
    let Some(messages) = Bypass::take(response.extensions_mut()) else {
        return response;
    };
    response.map(|body| {
        let is_trailers = |frame: &Result<Frame<_>, _>| {
            std::future::ready(!frame.as_ref().is_ok_and(Frame::is_data))
        };
        let trailers = BodyStream::new(body).filter(is_trailers);
        Body::new(StreamBody::new(BodyStream::new(messages).chain(trailers)))
    })
}

impl Channel {
    /// `Node.Read`.
    pub async fn read(&self, request: ReadRequest) -> Result<ReadResponse, Status> {
        self.ask("/dmuss.v1.Node/Read", request).await?.only().await
    }

    /// `Node.ReadStream`.
    pub async fn read_stream(&self, request: ReadRequest) -> Result<Messages<Piece>, Status> {
        self.ask("/dmuss.v1.Node/ReadStream", request).await
    }

    async fn ask<T: Message + Default>(
        &self,
        path: &str,
        request: ReadRequest,
    ) -> Result<Messages<T>, Status> {
        let request = http::Request::post(path)
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .body(Body::new(Full::new(request.into_frames().remove(0))))
            .map_err(|error| Status::from_error(error.into()))?;
        Messages::of_reply(self.clone().call(request).await?)
    }
}
