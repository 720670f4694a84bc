//! Everything that is signed or stored. `docs/formats.md` gives the byte layouts.

pub mod claim;
pub mod delta;
mod descent;
pub mod excerpt;
pub mod hashing;
pub mod heads;
pub mod index;
pub mod layout;
mod listing;
pub mod provenance;
pub mod records;
pub mod share;
pub mod signing;
mod wire;

use crate::{Error, Result};
use sha2::{Digest as _, Sha256};
use std::fmt;

pub type Digest = [u8; 32];

pub fn digest(bytes: &[u8]) -> Digest {
    Sha256::digest(bytes).into()
}

pub fn check_version(what: &dyn fmt::Display, found: u32, known: u32) -> Result<()> {
    match found == known {
        true => Ok(()),
        false => Err(unknown_version(
            what,
            found,
            &format_args!("version {known}"),
        )),
    }
}

fn unknown_version(what: &dyn fmt::Display, found: u32, known: &dyn fmt::Display) -> Error {
    Error::format(format!(
        "{what} has format version {found}, but this release of dmuss reads {known}; \
         use the release that wrote it, or a later one"
    ))
}

/// Names a placement: the epoch that made it, then random bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PlacementId([u8; 16]);

impl PlacementId {
    pub fn fresh(epoch: u64) -> Self {
        let mut id: [u8; 16] = crate::secrecy::os_random();
        id[..8].copy_from_slice(&epoch.to_be_bytes());
        Self(id)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let id = bytes
            .try_into()
            .map_err(|_| Error::bad_input("a placement's id has 16 bytes"))?;
        Ok(Self(id))
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        hex::FromHex::from_hex(text).ok().map(Self)
    }

    pub fn epoch(self) -> u64 {
        (u128::from_be_bytes(self.0) >> 64) as u64
    }

    pub fn to_array(self) -> [u8; 16] {
        self.0
    }

    pub fn to_bytes(self) -> bytes::Bytes {
        bytes::Bytes::copy_from_slice(&self.0)
    }
}

impl fmt::Display for PlacementId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for PlacementId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Takes little-endian fields off the front of untrusted bytes.
pub struct Fields<'a> {
    rest: &'a [u8],
    what: &'static str,
}

impl<'a> Fields<'a> {
    pub fn new(what: &'static str, bytes: &'a [u8]) -> Self {
        Self { rest: bytes, what }
    }

    pub fn damaged(&self) -> Error {
        Error::format(format!("{} is damaged", self.what))
    }

    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..count).ok_or_else(|| self.damaged())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| self.damaged())
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// UTF-8 after a 16-bit length.
    pub fn text(&mut self) -> Result<&'a str> {
        let len = self.array().map(u16::from_le_bytes)?;
        str::from_utf8(self.take(len.into())?).map_err(|_| self.damaged())
    }
}
