//! Cutting a message into frames, so that each large field is one of its own.

use super::{OWN_FRAME_BYTES, PREFIX_BYTES};
use crate::v1::{Piece, ReadRequest, ReadResponse, StageRequest, UploadRequest};
use bytes::Bytes;
use prost::Message;
use prost::encoding::{WireType, bytes::encoded_len, encode_key, encode_varint};

// The numbers of these fields in the `.proto` files.
const READ_PIECES: u32 = 2;
const PIECE_DATA: u32 = 1;
const STAGE_DATA: u32 = 4;
const UPLOAD_DATA: u32 = 5;

pub trait Framed: Message + Sized + 'static {
    /// The message as gRPC sends it.
    fn into_frames(self) -> Vec<Bytes>;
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

fn with_data(data: Bytes, tag: u32, rest: &impl Message) -> Vec<Bytes> {
    let mut writer = Writer::starting_with(rest);
    writer.bytes(tag, data);
    writer.finish()
}

impl Framed for Piece {
    fn into_frames(mut self) -> Vec<Bytes> {
        with_data(std::mem::take(&mut self.data), PIECE_DATA, &self)
    }
}

impl Framed for StageRequest {
    fn into_frames(mut self) -> Vec<Bytes> {
        with_data(std::mem::take(&mut self.data), STAGE_DATA, &self)
    }
}

impl Framed for UploadRequest {
    fn into_frames(mut self) -> Vec<Bytes> {
        with_data(std::mem::take(&mut self.data), UPLOAD_DATA, &self)
    }
}

impl Framed for ReadRequest {
    fn into_frames(self) -> Vec<Bytes> {
        Writer::starting_with(&self).finish()
    }
}

impl Framed for ReadResponse {
    fn into_frames(mut self) -> Vec<Bytes> {
        let pieces = std::mem::take(&mut self.pieces);
        let mut writer = Writer::starting_with(&self);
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
}
