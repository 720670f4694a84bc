//! Protocol Buffers for gRPC, with a bound on what a message can grow to when decoded.

use bytes::Buf;
use dmuss_input::limits::MAX_MESSAGE_FIELDS;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use std::marker::PhantomData;
use tonic::Status;
use tonic::codec::{DecodeBuf, Decoder};

pub struct Codec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T, U> tonic::codec::Codec for Codec<T, U>
where
    T: prost::Message + Send + 'static,
    U: prost::Message + Default + Send + 'static,
{
    type Encode = T;
    type Decode = U;
    type Encoder = tonic_prost::ProstEncoder<T>;
    type Decoder = Bounded<U>;

    fn encoder(&mut self) -> Self::Encoder {
        tonic_prost::ProstEncoder::new(Default::default())
    }

    fn decoder(&mut self) -> Self::Decoder {
        Bounded(PhantomData)
    }
}

pub struct Bounded<U>(PhantomData<U>);

impl<U: prost::Message + Default> Decoder for Bounded<U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        decode(buffer.copy_to_bytes(buffer.remaining())).map(Some)
    }
}

pub fn decode<U: prost::Message + Default>(bytes: impl Buf + Clone) -> Result<U, Status> {
    let malformed = |error| Status::invalid_argument(format!("a message is malformed: {error}"));
    if has_too_many_fields(bytes.clone()).map_err(malformed)? {
        return Err(Status::invalid_argument(format!(
            "a message may have at most {MAX_MESSAGE_FIELDS} fields"
        )));
    }
    U::decode(bytes).map_err(malformed)
}

/// Two bytes on the wire can be a hundred in memory, so the size of a message is not bound enough.
fn has_too_many_fields(mut bytes: impl Buf) -> Result<bool, prost::DecodeError> {
    for _ in 0..MAX_MESSAGE_FIELDS {
        if !bytes.has_remaining() {
            break;
        }
        let (tag, wire_type) = decode_key(&mut bytes)?;
        skip_field(wire_type, tag, &mut bytes, DecodeContext::default())?;
    }
    Ok(bytes.has_remaining())
}
