use super::*;
use crate::v1::{StageRequest, Stamp, UploadRequest};
use dmuss_input::limits::{MAX_MESSAGE_BYTES, MAX_MESSAGE_FIELDS};
use futures_util::FutureExt;
use tonic::Code;

fn data(len: usize) -> Bytes {
    Vec::from_iter((0..len).map(|at| (at % 251) as u8)).into()
}

/// `end` follows the data.
fn body(
    frames: impl IntoIterator<Item = Bytes>,
    end: impl Stream<Item = Result<Frame<Bytes>, Status>> + Send + 'static,
) -> Body {
    let frames = Vec::from_iter(frames.into_iter().map(|frame| Ok(Frame::data(frame))));
    Body::new(StreamBody::new(stream::iter(frames).chain(end)))
}

/// The message of a reply that ends with this status.
fn only(
    frames: impl IntoIterator<Item = Bytes>,
    code: Option<Code>,
) -> Result<ReadResponse, Status> {
    let mut trailers = http::HeaderMap::new();
    code.inspect(|&code| Status::new(code, "").add_header(&mut trailers).unwrap());
    let body = body(frames, stream::iter([Ok(Frame::trailers(trailers))]));
    let messages = Messages::of_reply(http::Response::new(body))?;
    messages.only().now_or_never().unwrap()
}

fn cut(whole: &Bytes, size: usize) -> impl Iterator<Item = Bytes> {
    whole.chunks(size).map(|part| whole.slice_ref(part))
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
    let frames = reply.clone().into_frames();
    let whole = Bytes::from(frames.concat());
    assert_eq!(ReadResponse::decode(&whole[PREFIX_BYTES..]).unwrap(), reply);
    let taken = only(frames, Some(Code::Ok)).unwrap();
    assert_eq!(
        (&taken, taken.pieces[3].data.as_ptr()),
        (&reply, reply.pieces[3].data.as_ptr())
    );
    for size in [1, 4, 1000, 70_000] {
        assert!(only(cut(&whole, size), Some(Code::Ok)).unwrap() == reply);
    }
    for wrong in [
        Bytes::new(),
        whole.slice(..3),
        whole.slice(..whole.len() - 1),
        [&whole[..], &whole[..1]].concat().into(),
        [&whole[..], &whole].concat().into(),
    ] {
        assert!(only([wrong], Some(Code::Ok)).is_err());
    }
}

#[test]
fn a_message_counts_only_if_it_is_plain_and_its_call_ends_well() {
    let empty = vec![0; PREFIX_BYTES];
    assert!(only([empty.clone().into()], Some(Code::Ok)).is_ok());
    let swollen = ReadResponse {
        pieces: vec![Piece::default(); MAX_MESSAGE_FIELDS + 1],
        ..Default::default()
    };
    let too_long = [&[0][..], &(MAX_MESSAGE_BYTES as u32 + 1).to_be_bytes()].concat();
    for (message, code, refusal) in [
        (empty.clone(), None, Code::Internal),
        (empty, Some(Code::Unavailable), Code::Unavailable),
        (vec![1, 0, 0, 0, 0], Some(Code::Ok), Code::Internal),
        (
            swollen.into_frames().concat(),
            Some(Code::Ok),
            Code::InvalidArgument,
        ),
        (too_long, Some(Code::Ok), Code::OutOfRange),
    ] {
        assert_eq!(only([message.into()], code).unwrap_err().code(), refusal);
    }
}

#[test]
fn an_unfinished_message_holds_few_of_its_buffers() {
    for (len, most_held) in [
        (OWN_FRAME_BYTES - 1, 0),
        (OWN_FRAME_BYTES, reading::KEPT_PARTS),
    ] {
        let prefix = [&[0][..], &(MAX_MESSAGE_BYTES as u32).to_be_bytes()].concat();
        let buffers = Vec::from_iter((0..20).map(|_| Bytes::from(vec![0; len])));
        let frames = std::iter::once(prefix.into()).chain(buffers.clone());
        let mut messages = Messages::<Piece>::of_request(body(frames, stream::pending()));
        assert!(messages.message().now_or_never().is_none());
        let held = buffers.iter().filter(|buffer| !buffer.is_unique());
        assert_eq!(held.count(), most_held);
    }
}

fn assert_stream_comes_whole<T: Framed + Default + Clone + PartialEq>(with: impl Fn(Bytes) -> T) {
    let sent = [0, 1, OWN_FRAME_BYTES, 3, 100_000].map(|len| with(data(len)));
    let whole = Bytes::from(sent.clone().map(|one| one.into_frames().concat()).concat());
    for size in [1, 7, 80_000, whole.len()] {
        let mut messages = Messages::<T>::of_request(body(cut(&whole, size), stream::empty()));
        let taken = std::iter::from_fn(|| messages.message().now_or_never().unwrap().unwrap());
        assert!(taken.eq(sent.clone()), "in frames of {size}");
    }
}

#[test]
fn a_stream_gives_its_messages_wherever_its_frames_are_cut() {
    assert_stream_comes_whole(|data| StageRequest {
        epoch: 7,
        data,
        last: true,
        ..Default::default()
    });
    assert_stream_comes_whole(|data| UploadRequest {
        listed: true,
        data,
        last: true,
        ..Default::default()
    });
    assert_stream_comes_whole(|data| Piece {
        seal: data.slice(..data.len().min(9)),
        data,
        ..Default::default()
    });
}

#[test]
fn a_request_that_is_cut_off_gives_no_part_of_a_message() {
    let last = StageRequest {
        last: true,
        data: data(9),
        ..Default::default()
    };
    let most = Bytes::from(last.into_frames().concat()).slice(..9);
    for (end, outcome) in [
        (None, Err(Code::Internal)),
        (Some(Code::Cancelled), Ok(None)),
        (Some(Code::Unknown), Err(Code::Unknown)),
    ] {
        let end = stream::iter(end.map(|code| Err(Status::new(code, ""))));
        let mut messages = Messages::<StageRequest>::of_request(body([most.clone()], end));
        let taken = messages.message().now_or_never().unwrap();
        assert_eq!(taken.map_err(|status| status.code()), outcome);
    }
}
