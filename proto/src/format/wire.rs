//! The fields of an encoded message, without decoding them.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use std::ops::Range;

/// Where one field lies.
pub struct Field {
    pub tag: u32,
    pub whole: Range<usize>,
    /// Without its key and length, if it has a length.
    pub value: Option<Range<usize>>,
}

/// The fields in this range of `bytes`, unless they are malformed.
pub fn fields(bytes: &[u8], range: Range<usize>) -> Option<Vec<Field>> {
    let (mut rest, mut all) = (&bytes[range.clone()], Vec::new());
    let position = |rest: &[u8]| range.end - rest.len();
    while !rest.is_empty() {
        let start = position(rest);
        let (tag, wire_type) = decode_key(&mut rest).ok()?;
        let mut value = rest;
        skip_field(wire_type, tag, &mut rest, DecodeContext::default()).ok()?;
        let has_length =
            wire_type == WireType::LengthDelimited && decode_varint(&mut value).is_ok();
        all.push(Field {
            tag,
            whole: start..position(rest),
            value: has_length.then(|| position(value)..position(rest)),
        });
    }
    Some(all)
}

/// What a field is looked up by. That is quicker to hash than all of it, and reaches past a listing's id.
pub fn key(field: &[u8]) -> &[u8] {
    &field[..field.len().min(32)]
}
