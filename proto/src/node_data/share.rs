//! Reading one share file.

use crate::format::share::{SEAL_BYTES, Seal, span};
use crate::{Error, Result, v1::Piece};
use bytes::Bytes;
use std::{fs::File, io, ops::Range, os::unix::fs::FileExt, path::Path};

pub struct ShareFile {
    file: File,
    seal_bytes: Bytes,
    pub seal: Seal,
    speed: Speed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Speed {
    /// Fail rather than wait for the disk, so that an async thread can try first.
    CachedOnly,
    Blocking,
}

impl ShareFile {
    pub fn open(path: &Path, speed: Speed) -> Result<Self> {
        let file = File::open(path)?;
        let len = file.metadata()?.len();
        let cut_short = || Error::format("a share has the wrong length");
        let seal_at = len.checked_sub(SEAL_BYTES as u64).ok_or_else(cut_short)?..len;
        let seal_bytes = read(&file, &[seal_at], speed)?;
        let seal = Seal::parse(&seal_bytes)?;
        if seal.geometry().file_bytes(seal.layout_bytes as usize) != len {
            return Err(cut_short());
        }
        Ok(Self {
            file,
            seal_bytes,
            seal,
            speed,
        })
    }

    pub fn piece(&self, chunks: Range<u64>) -> Result<Piece> {
        let geometry = self.seal.geometry();
        if !geometry.has(&chunks) {
            return Err(Error::bad_input("the share has no such chunks"));
        }
        let (data, proof) = geometry.extents(chunks);
        let (data, proof) = (
            read(&self.file, &data, self.speed)?,
            read(&self.file, &proof, self.speed)?,
        );
        Ok(Piece {
            data,
            proof,
            seal: self.seal_bytes.clone(),
        })
    }

    pub fn layout(&self) -> Result<Bytes> {
        let start = self.seal.geometry().layout_offset();
        let extent = start..start + u64::from(self.seal.layout_bytes);
        Ok(read(&self.file, &[extent], self.speed)?)
    }
}

fn read(file: &File, extents: &[Range<u64>], speed: Speed) -> io::Result<Bytes> {
    super::spare::filled(extents.iter().map(span).sum(), |mut rest| {
        for extent in extents {
            let (part, later) = rest.split_at_mut(span(extent));
            match speed {
                Speed::Blocking => file.read_exact_at(part, extent.start)?,
                Speed::CachedOnly => read_cached(file, part, extent.start)?,
            }
            rest = later;
        }
        Ok(())
    })
}

#[cfg(target_os = "linux")]
fn read_cached(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    use rustix::io::{ReadWriteFlags, preadv2};
    let len = bytes.len();
    if preadv2(
        file,
        &mut [io::IoSliceMut::new(bytes)],
        offset,
        ReadWriteFlags::NOWAIT,
    )? < len
    {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
fn read_cached(_: &File, _: &mut [u8], _: u64) -> io::Result<()> {
    Err(io::ErrorKind::WouldBlock.into())
}
