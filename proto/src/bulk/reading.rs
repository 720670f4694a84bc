//! Taking messages out of a body's frames, without copying the long ones.

use super::{OWN_FRAME_BYTES, PREFIX_BYTES, rope::Rope};
use bytes::{Buf, Bytes};
use dmuss_input::limits::MAX_MESSAGE_BYTES;
use http_body_util::BodyExt;
use prost::Message;
use std::marker::PhantomData;
use tonic::{Code, Status, body::Body};

/// The pieces of a message that are kept as they came. The rest is copied.
pub(super) const KEPT_PARTS: usize = 8;

/// A prefix or a message, as it arrives.
#[derive(Default)]
struct Gathered {
    kept: Rope,
    /// What has come since the last frame that was kept.
    copied: Vec<u8>,
}

impl Gathered {
    fn len(&self) -> usize {
        self.kept.remaining() + self.copied.len()
    }

    fn push(&mut self, data: Bytes) {
        // A frame keeps all of the buffer that it came in, so only a few long ones are kept.
        if data.len() < OWN_FRAME_BYTES || self.kept.part_count() >= KEPT_PARTS {
            return self.copied.extend(&data[..]);
        }
        self.kept.push(std::mem::take(&mut self.copied).into());
        self.kept.push(data);
    }

    fn finish(mut self) -> Rope {
        self.kept.push(self.copied.into());
        self.kept
    }
}

/// The messages of a request or of a reply.
pub struct Messages<T> {
    body: Body,
    /// What is left of the last frame.
    frame: Bytes,
    /// That of the next message, once its prefix is in.
    length: Option<usize>,
    gathered: Gathered,
    /// `None` for a request, which ends without a status.
    has_succeeded: Option<bool>,
    message: PhantomData<fn() -> T>,
}

/// Whether these headers or trailers end the call well.
fn has_succeeded(headers: &http::HeaderMap) -> Result<bool, Status> {
    match Status::from_header_map(headers) {
        Some(status) if status.code() != Code::Ok => Err(status),
        status => Ok(status.is_some()),
    }
}

impl<T: Message + Default> Messages<T> {
    pub(super) fn of_request(body: Body) -> Self {
        Self {
            body,
            frame: Bytes::new(),
            length: None,
            gathered: Gathered::default(),
            has_succeeded: None,
            message: PhantomData,
        }
    }

    pub(super) fn of_reply(reply: http::Response<Body>) -> Result<Self, Status> {
        Ok(Self {
            has_succeeded: Some(has_succeeded(reply.headers())?),
            ..Self::of_request(reply.into_body())
        })
    }

    /// The next one, or `None` at the end. Cancelling is safe.
    pub async fn message(&mut self) -> Result<Option<T>, Status> {
        loop {
            if let Some(bytes) = self.gather()? {
                return crate::codec::decode(bytes).map(Some);
            }
            let is_request = self.has_succeeded.is_none();
            match self.body.frame().await {
                Some(Err(status)) if is_request && status.code() == Code::Cancelled => {
                    return Ok(None);
                }
                Some(frame) => match frame?.into_data().map_err(|frame| frame.into_trailers()) {
                    Ok(data) => self.frame = data,
                    Err(Ok(trailers)) if !is_request => {
                        self.has_succeeded = Some(has_succeeded(&trailers)?)
                    }
                    Err(_) => {}
                },
                None => {
                    let is_cut = self.length.is_some() || self.gathered.len() > 0;
                    let is_whole = !is_cut && self.has_succeeded != Some(false);
                    return is_whole.then_some(None).ok_or_else(|| self.malformed());
                }
            }
        }
    }

    /// The message of a call that has just one.
    pub(super) async fn only(mut self) -> Result<T, Status> {
        match (self.message().await?, self.message().await?) {
            (Some(message), None) => Ok(message),
            _ => Err(self.malformed()),
        }
    }

    /// Takes bytes of the last frame, and gives the message that they complete.
    fn gather(&mut self) -> Result<Option<Rope>, Status> {
        loop {
            let lacking = self.length.unwrap_or(PREFIX_BYTES) - self.gathered.len();
            if self.frame.len() < lacking {
                self.gathered.push(std::mem::take(&mut self.frame));
                return Ok(None);
            }
            self.gathered.push(self.frame.split_to(lacking));
            let mut whole = std::mem::take(&mut self.gathered).finish();
            if self.length.take().is_some() {
                return Ok(Some(whole));
            }
            self.length = match (whole.get_u8(), whole.get_u32() as usize) {
                (0, length @ ..=MAX_MESSAGE_BYTES) => Some(length),
                (0, _) => {
                    return Err(Status::out_of_range(format!(
                        "sent a {} that is too large",
                        self.noun()
                    )));
                }
                _ => return Err(self.malformed()),
            };
        }
    }

    fn noun(&self) -> &'static str {
        self.has_succeeded.map_or("request", |_| "reply")
    }

    fn malformed(&self) -> Status {
        Status::internal(format!("sent a malformed {}", self.noun()))
    }
}
