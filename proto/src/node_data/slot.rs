//! The files that hold a node's commits and rosters: two of each kind, overwritten in turn.

use crate::format::{Fields, signing::Kind};
use crate::{Result, v1::Signed};
use dmuss_input::limits::MAX_MESSAGE_BYTES;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

/// Files of each kind.
pub const COUNT: usize = 2;

pub fn path(data: &Path, kind: Kind, slot: usize) -> PathBuf {
    data.join(format!("{}.{slot}", kind.name()))
}

/// What comes before the body in its file.
pub fn header(signed: &Signed) -> Vec<u8> {
    let length = (signed.body.len() as u32).to_le_bytes();
    [&length[..], &signed.signature].concat()
}

pub fn frame(signed: &Signed) -> Vec<u8> {
    [&header(signed)[..], &signed.body].concat()
}

/// The record in a file, not yet verified. `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<Signed>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut bytes = Vec::new();
    file.take(2 * MAX_MESSAGE_BYTES as u64)
        .read_to_end(&mut bytes)?;
    let mut fields = Fields::new("a record", &bytes);
    let length = fields.u32()?;
    Ok(Some(Signed {
        signature: fields.take(64)?.to_vec().into(),
        body: fields.take(length as usize)?.to_vec().into(),
    }))
}
