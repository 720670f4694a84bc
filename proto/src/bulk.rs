//! The two calls that carry shares, without the copies that tonic makes of every message.
//!
//! On the wire they are ordinary gRPC. A share's bytes are handed to HTTP/2 as a frame of their own,
//! and the reader takes them from there, unless flow control has cut that frame.

use crate::channel::{Channel, REQUEST_ID};
use crate::v1::{ReadRequest, ReadResponse, StageRequest, StageResponse};
use bytes::{Buf, Bytes};
use dmuss_input::limits::MAX_MESSAGE_BYTES;
use futures_util::stream::{self, Stream, StreamExt};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use prost::Message;
use prost::encoding::{WireType, bytes::encoded_len, encode_key, encode_varint};
use std::collections::VecDeque;
use tonic::{Code, Response, Status, body::Body};
use tower_service::Service;

/// Fewer bytes than this are copied, which costs less than another frame.
const OWN_FRAME_BYTES: usize = 64 << 10;
/// The pieces of a reply that are kept as they came. The rest is copied.
const KEPT_PARTS: usize = 8;
/// Before each message: whether it is compressed, and its length.
const PREFIX_BYTES: usize = 5;
// The numbers of these fields in `node.proto`.
const READ_PIECES: u32 = 2;
const PIECE_DATA: u32 = 1;
const STAGE_DATA: u32 = 4;

/// Bytes in several buffers, none of them empty.
#[derive(Clone, Default)]
struct Rope {
    parts: VecDeque<Bytes>,
    len: usize,
}

impl Rope {
    fn push(&mut self, part: Bytes) {
        self.len += part.len();
        self.parts.extend((!part.is_empty()).then_some(part));
    }
}

impl Buf for Rope {
    fn remaining(&self) -> usize {
        self.len
    }

    fn chunk(&self) -> &[u8] {
        self.parts.front().map_or(&[], |part| part)
    }

    fn advance(&mut self, mut count: usize) {
        self.len -= count;
        while let Some(part) = self.parts.pop_front_if(|part| part.len() <= count) {
            count -= part.len();
        }
        if let Some(part) = self.parts.front_mut() {
            part.advance(count);
        }
    }

    fn copy_to_bytes(&mut self, len: usize) -> Bytes {
        if let Some(part) = self.parts.front().filter(|part| len <= part.len()) {
            let taken = part.slice(..len);
            self.advance(len);
            return taken;
        }
        let mut joined = Vec::with_capacity(len);
        bytes::BufMut::put(&mut joined, self.take(len));
        joined.into()
    }
}

/// One message being written.
struct Writer {
    /// Each large field, after the bytes that lead up to it.
    large: Vec<(Vec<u8>, Bytes)>,
    open: Vec<u8>,
}

impl Writer {
    fn starting_with(fields: &impl Message) -> Self {
        let mut writer = Self {
            large: Vec::new(),
            open: vec![0; PREFIX_BYTES],
        };
        writer.fields(fields);
        writer
    }

    fn fields(&mut self, fields: &impl Message) {
        self.open.extend(fields.encode_to_vec());
    }

    fn begin(&mut self, tag: u32, len: usize) {
        encode_key(tag, WireType::LengthDelimited, &mut self.open);
        encode_varint(len as u64, &mut self.open);
    }

    fn bytes(&mut self, tag: u32, data: Bytes) {
        self.begin(tag, data.len());
        match data.len() < OWN_FRAME_BYTES {
            true => self.open.extend(&data[..]),
            false => self.large.push((std::mem::take(&mut self.open), data)),
        }
    }

    fn finish(mut self) -> Vec<Bytes> {
        self.large.push((self.open, Bytes::new()));
        let total: usize = self
            .large
            .iter()
            .map(|(lead, data)| lead.len() + data.len())
            .sum();
        let len = (total - PREFIX_BYTES) as u32;
        self.large[0].0[1..PREFIX_BYTES].copy_from_slice(&len.to_be_bytes());
        let frames = self
            .large
            .into_iter()
            .flat_map(|(lead, data)| [lead.into(), data]);
        frames.filter(|frame| !frame.is_empty()).collect()
    }
}

fn read_frames(mut reply: ReadResponse) -> Vec<Bytes> {
    let pieces = std::mem::take(&mut reply.pieces);
    let mut writer = Writer::starting_with(&reply);
    for mut piece in pieces {
        let data = std::mem::take(&mut piece.data);
        writer.begin(
            READ_PIECES,
            piece.encoded_len() + encoded_len(PIECE_DATA, &data),
        );
        writer.fields(&piece);
        writer.bytes(PIECE_DATA, data);
    }
    writer.finish()
}

fn stage_frames(mut request: StageRequest) -> Vec<Bytes> {
    let data = std::mem::take(&mut request.data);
    let mut writer = Writer::starting_with(&request);
    writer.bytes(STAGE_DATA, data);
    writer.finish()
}

/// The frames that take the place of a response's own message.
#[derive(Clone)]
struct Substitute(Vec<Bytes>);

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
        .insert(Substitute(read_frames(reply)));
    response
}

/// Gives a [`response`] its message, and leaves any other as it is.
pub fn completed(mut response: http::Response<Body>) -> http::Response<Body> {
    let Some(Substitute(frames)) = response.extensions_mut().remove() else {
        return response;
    };
    response.map(|body| {
        let is_trailers = |frame: &Result<Frame<_>, _>| {
            std::future::ready(!frame.as_ref().is_ok_and(Frame::is_data))
        };
        let trailers = http_body_util::BodyStream::new(body).filter(is_trailers);
        let data = stream::iter(frames).map(|frame| Ok(Frame::data(frame)));
        Body::new(StreamBody::new(data.chain(trailers)))
    })
}

fn malformed() -> Status {
    Status::internal("sent a malformed reply")
}

/// The one message in a reply's bytes.
fn only_message<T: Message + Default>(mut rope: Rope) -> Result<T, Status> {
    match (rope.try_get_u8(), rope.try_get_u32()) {
        (Ok(0), Ok(len)) if len as usize == rope.len => crate::codec::decode(rope),
        _ => Err(malformed()),
    }
}

/// Whether these headers or trailers end the call well.
fn has_succeeded(headers: &http::HeaderMap) -> Result<bool, Status> {
    match Status::from_header_map(headers) {
        Some(status) if status.code() != Code::Ok => Err(status),
        status => Ok(status.is_some()),
    }
}

/// A reply as it arrives.
struct Reply {
    kept: Rope,
    /// What has come since the last frame that was kept.
    copied: Vec<u8>,
    has_succeeded: bool,
}

impl Reply {
    fn after(headers: &http::HeaderMap) -> Result<Self, Status> {
        Ok(Self {
            kept: Rope::default(),
            copied: Vec::new(),
            has_succeeded: has_succeeded(headers)?,
        })
    }

    fn take(&mut self, frame: Frame<Bytes>) -> Result<(), Status> {
        match frame.into_data() {
            // A frame keeps all of the buffer that it came in, so only a few long ones are kept.
            Ok(data) if data.len() < OWN_FRAME_BYTES || self.kept.parts.len() >= KEPT_PARTS => {
                self.copied.extend(&data[..]);
            }
            Ok(data) => {
                self.kept.push(std::mem::take(&mut self.copied).into());
                self.kept.push(data);
            }
            Err(frame) => {
                self.has_succeeded = frame.trailers_ref().map_or(Ok(false), has_succeeded)?;
            }
        }
        if self.kept.len + self.copied.len() > PREFIX_BYTES + MAX_MESSAGE_BYTES {
            return Err(Status::out_of_range("sent a reply that is too large"));
        }
        Ok(())
    }

    fn message<T: Message + Default>(mut self) -> Result<T, Status> {
        if !self.has_succeeded {
            return Err(malformed());
        }
        self.kept.push(self.copied.into());
        only_message(self.kept)
    }
}

impl Channel {
    /// `Node.Read`.
    pub async fn read(&self, request: &ReadRequest) -> Result<ReadResponse, Status> {
        let whole = Writer::starting_with(request).finish().remove(0);
        let body = Body::new(http_body_util::Full::new(whole));
        self.call_once("/dmuss.v1.Node/Read", "", body).await
    }

    /// `Node.Stage`, on behalf of the calls with these ids.
    pub async fn stage(
        &self,
        requests: impl Stream<Item = StageRequest> + Send + 'static,
        request_ids: &str,
    ) -> Result<StageResponse, Status> {
        let frames = requests.flat_map(|request| stream::iter(stage_frames(request)));
        let body = StreamBody::new(frames.map(|frame| Ok::<_, Status>(Frame::data(frame))));
        self.call_once("/dmuss.v1.Node/Stage", request_ids, Body::new(body))
            .await
    }

    /// A call that is answered with one message.
    async fn call_once<T: Message + Default>(
        &self,
        path: &str,
        request_ids: &str,
        body: Body,
    ) -> Result<T, Status> {
        let mut request = http::Request::post(path)
            .header("content-type", "application/grpc")
            .header("te", "trailers");
        if let (false, Ok(ids)) = (
            request_ids.is_empty(),
            http::HeaderValue::from_str(request_ids),
        ) {
            request = request.header(REQUEST_ID, ids);
        }
        let request = request
            .body(body)
            .map_err(|error| Status::from_error(error.into()))?;
        let (head, mut body) = self.clone().call(request).await?.into_parts();
        let mut reply = Reply::after(&head.headers)?;
        while let Some(frame) = body.frame().await {
            reply.take(frame?)?;
        }
        reply.message()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::{Piece, Stamp};

    fn rope(frames: impl IntoIterator<Item = Bytes>) -> Rope {
        let mut rope = Rope::default();
        frames.into_iter().for_each(|frame| rope.push(frame));
        rope
    }

    fn data(len: usize) -> Bytes {
        Vec::from_iter((0..len).map(|at| (at % 251) as u8)).into()
    }

    #[test]
    fn a_reply_is_plain_protobuf_and_its_large_pieces_are_never_copied() {
        let piece = |len| Piece {
            data: data(len),
            proof: data(len % 100),
            seal: data(len % 7),
        };
        let reply = ReadResponse {
            commit: Some(Stamp::default()),
            pieces: [OWN_FRAME_BYTES, 0, 200, 300_001].map(piece).into(),
            head: data(3),
        };
        let frames = read_frames(reply.clone());
        let whole = Bytes::from(frames.concat());
        assert_eq!(ReadResponse::decode(&whole[PREFIX_BYTES..]).unwrap(), reply);
        let taken: ReadResponse = only_message(rope(frames)).unwrap();
        assert_eq!(
            (&taken, taken.pieces[3].data.as_ptr()),
            (&reply, reply.pieces[3].data.as_ptr())
        );
        for size in [1, 4, 1000, 70_000] {
            let cut = rope(whole.chunks(size).map(|part| whole.slice_ref(part)));
            assert!(only_message::<ReadResponse>(cut).unwrap() == reply);
        }
        for wrong in [
            whole.slice(..3),
            whole.slice(..whole.len() - 1),
            [&whole[..], &whole].concat().into(),
        ] {
            assert!(only_message::<ReadResponse>(rope([wrong])).is_err());
        }
    }

    fn status(code: Option<&'static str>) -> http::HeaderMap {
        let header = |code| {
            (
                http::HeaderName::from_static("grpc-status"),
                http::HeaderValue::from_static(code),
            )
        };
        code.map(header).into_iter().collect()
    }

    #[test]
    fn a_message_counts_only_if_it_is_plain_and_its_call_ends_well() {
        let outcome = |message: &[u8], code| {
            let mut reply = Reply::after(&status(None))?;
            reply.take(Frame::data(Bytes::copy_from_slice(message)))?;
            reply.take(Frame::trailers(status(code)))?;
            reply.message::<ReadResponse>()
        };
        let empty = [0; PREFIX_BYTES];
        assert!(outcome(&empty, Some("0")).is_ok());
        let swollen = ReadResponse {
            pieces: vec![Piece::default(); dmuss_input::limits::MAX_MESSAGE_FIELDS + 1],
            ..Default::default()
        };
        for (message, code, refusal) in [
            (&empty[..], None, Code::Internal),
            (&empty, Some("14"), Code::Unavailable),
            (&[1, 0, 0, 0, 0], Some("0"), Code::Internal),
            (
                &read_frames(swollen).concat(),
                Some("0"),
                Code::InvalidArgument,
            ),
        ] {
            assert_eq!(outcome(message, code).unwrap_err().code(), refusal);
        }
    }

    #[test]
    fn an_endless_reply_is_cut_off_and_holds_few_of_its_buffers() {
        for (len, most_held) in [(OWN_FRAME_BYTES - 1, 0), (OWN_FRAME_BYTES, KEPT_PARTS)] {
            let mut reply = Reply::after(&status(None)).unwrap();
            let (mut buffers, count) = (Vec::new(), MAX_MESSAGE_BYTES / len);
            for _ in 0..count {
                let buffer = Bytes::from(vec![0; len]);
                reply.take(Frame::data(buffer.clone())).unwrap();
                buffers.push(buffer);
            }
            let held = buffers.iter().filter(|buffer| !buffer.is_unique());
            assert_eq!(held.count(), most_held);
            let refusal = reply.take(Frame::data(data(len))).unwrap_err();
            assert_eq!(refusal.code(), Code::OutOfRange);
        }
    }

    #[test]
    fn a_part_of_a_share_is_plain_protobuf() {
        for len in [0, 1, OWN_FRAME_BYTES] {
            let request = StageRequest {
                epoch: 7,
                data: data(len),
                last: true,
                ..Default::default()
            };
            assert_eq!(
                only_message(rope(stage_frames(request.clone()))).ok(),
                Some(request)
            );
        }
    }
}
