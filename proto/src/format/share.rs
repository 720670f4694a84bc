//! The share file: data in chunks, a tree of hashes over them, the layout, and the master's seal.
//!
//! Each page of chunk hashes follows the chunks that it covers, so a share of any size is written
//! in one pass and little memory. The upper levels of the tree come after the last such page.

use super::hashing::{self, ShareHash, hash};
use super::signing::{Kind, Signer, Verifier};
use super::{Digest, Fields, PlacementId, digest};
use crate::{Error, Result};
use bytes::Bytes;
use dmuss_input::limits::{MAX_LAYOUT_BYTES, MAX_SHARE_BYTES};
use std::ops::Range;

pub const CHUNK_BYTES: u64 = 16 * 1024;
/// Hashes in a full page.
const FAN_OUT: u64 = 128;
const HASH_BYTES: u64 = 32;
pub const GROUP_BYTES: u64 = CHUNK_BYTES * FAN_OUT;
const PAGE_BYTES: u64 = HASH_BYTES * FAN_OUT;
pub const SEAL_BYTES: usize = 152;
const MAGIC: &[u8; 8] = b"DMUSSSHR";

/// The hash of each `size` bytes.
fn hash_each(kind: ShareHash, bytes: &[u8], size: u64) -> Vec<Digest> {
    let pieces = bytes.chunks(size as usize);
    pieces.map(|piece| hash(kind, piece)).collect()
}

/// The end of a share file. Its signature ties the share to its cluster, placement and node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seal {
    pub data_bytes: u64,
    pub layout_bytes: u32,
    pub layout_digest: Digest,
    root: Digest,
    signature: [u8; 64],
    hash: ShareHash,
}

/// A seal whose signature was checked. Only this can vouch for chunks.
#[derive(Clone, Debug)]
pub struct VerifiedSeal(Seal);

impl Seal {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut fields = Fields::new("a share's seal", bytes);
        let mut seal = Self {
            data_bytes: fields.u64()?,
            layout_bytes: fields.u32()?,
            layout_digest: fields.array()?,
            root: fields.array()?,
            signature: fields.array()?,
            hash: ShareHash::default(),
        };
        let format = fields.u32()?;
        if fields.take(MAGIC.len())? != MAGIC {
            return Err(fields.damaged());
        }
        seal.hash = hashing::of_format("a share", format)?;
        if !(1..=MAX_SHARE_BYTES).contains(&seal.data_bytes)
            || seal.layout_bytes as usize > MAX_LAYOUT_BYTES
        {
            return Err(fields.damaged());
        }
        Ok(seal)
    }

    fn fields(&self) -> Vec<u8> {
        let lengths = [
            &self.data_bytes.to_le_bytes()[..],
            &self.layout_bytes.to_le_bytes(),
        ];
        [lengths[0], lengths[1], &self.layout_digest, &self.root].concat()
    }

    fn message(&self, cluster: &str, id: PlacementId, node: &str) -> Vec<u8> {
        let names = format!("{cluster}\0{node}\0");
        [
            names.as_bytes(),
            &id.0,
            &self.hash.format().to_le_bytes(),
            &self.fields(),
        ]
        .concat()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [
            &self.fields()[..],
            &self.signature,
            &self.hash.format().to_le_bytes(),
            MAGIC,
        ]
        .concat()
    }

    pub fn verify(self, verifier: &Verifier, id: PlacementId, node: &str) -> Result<VerifiedSeal> {
        verifier.verify(
            Kind::Share,
            &self.message(&verifier.cluster, id, node),
            &self.signature,
        )?;
        Ok(VerifiedSeal(self))
    }

    pub fn geometry(&self) -> Geometry {
        Geometry {
            data_bytes: self.data_bytes,
        }
    }
}

impl VerifiedSeal {
    pub fn seal(&self) -> &Seal {
        &self.0
    }

    /// Checks that `data` is exactly these chunks of the sealed share.
    pub fn check(&self, chunks: Range<u64>, data: &[u8], proof: &[u8]) -> Result<()> {
        let geometry = self.0.geometry();
        let mut proof = Fields::new("a share", proof);
        if !geometry.has(&chunks) || data.len() != span(&geometry.data_range(&chunks)) {
            return Err(proof.damaged());
        }
        let mut hashes = hash_each(self.0.hash, data, CHUNK_BYTES);
        for level in geometry.path(chunks) {
            let pages = proof.take(span(&level.pages) * HASH_BYTES as usize)?;
            let skipped = ((level.wanted.start - level.pages.start) * HASH_BYTES) as usize;
            if !pages[skipped..].starts_with(hashes.as_flattened()) {
                return Err(proof.damaged());
            }
            hashes = hash_each(self.0.hash, pages, PAGE_BYTES);
        }
        if hashes != [self.0.root] {
            return Err(proof.damaged());
        }
        Ok(())
    }
}

pub fn span(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

/// Where things lie in the file of a share with this much data.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub data_bytes: u64,
}

/// One level of the tree above some chunks, counted in hashes.
struct Level {
    /// How many hashes the level has.
    count: u64,
    wanted: Range<u64>,
    /// `wanted`, widened to whole pages.
    pages: Range<u64>,
}

impl Geometry {
    pub fn chunk_count(self) -> u64 {
        self.data_bytes.div_ceil(CHUNK_BYTES)
    }

    pub fn has(self, chunks: &Range<u64>) -> bool {
        chunks.start < chunks.end && chunks.end <= self.chunk_count()
    }

    pub fn data_range(self, chunks: &Range<u64>) -> Range<u64> {
        chunks.start * CHUNK_BYTES..(chunks.end * CHUNK_BYTES).min(self.data_bytes)
    }

    fn path(self, chunks: Range<u64>) -> impl Iterator<Item = Level> {
        let level = |count: u64, wanted: Range<u64>| {
            let pages =
                wanted.start / FAN_OUT * FAN_OUT..wanted.end.next_multiple_of(FAN_OUT).min(count);
            Level {
                count,
                wanted,
                pages,
            }
        };
        std::iter::successors(Some(level(self.chunk_count(), chunks)), move |below| {
            let wanted = below.pages.start / FAN_OUT..below.pages.end.div_ceil(FAN_OUT);
            (below.count > FAN_OUT).then(|| level(below.count.div_ceil(FAN_OUT), wanted))
        })
    }

    /// Where the layout begins.
    pub fn layout_offset(self) -> u64 {
        self.data_bytes
            + self
                .path(0..0)
                .map(|level| level.count * HASH_BYTES)
                .sum::<u64>()
    }

    pub fn file_bytes(self, layout_bytes: usize) -> u64 {
        self.layout_offset() + (layout_bytes + SEAL_BYTES) as u64
    }

    /// The parts of the file that hold these chunks, and those that hold their proof.
    pub fn extents(self, chunks: Range<u64>) -> (Vec<Range<u64>>, Vec<Range<u64>>) {
        let (mut data, mut proof) = (Vec::new(), Vec::new());
        let wanted = self.data_range(&chunks);
        for group in chunks.start / FAN_OUT..chunks.end.div_ceil(FAN_OUT) {
            let held = self.data_range(&(group * FAN_OUT..(group + 1) * FAN_OUT));
            let shift = group * PAGE_BYTES;
            data.push(wanted.start.max(held.start) + shift..wanted.end.min(held.end) + shift);
            let page_bytes = (held.end - held.start).div_ceil(CHUNK_BYTES) * HASH_BYTES;
            proof.push(held.end + shift..held.end + shift + page_bytes);
        }
        let mut offset = self.data_bytes + self.chunk_count() * HASH_BYTES;
        for level in self.path(chunks).skip(1) {
            proof.push(
                offset + level.pages.start * HASH_BYTES..offset + level.pages.end * HASH_BYTES,
            );
            offset += level.count * HASH_BYTES;
        }
        (data, proof)
    }
}

/// A run of a share's data with its whole chunks hashed. Runs can be made on many threads at once.
pub struct Run {
    offset: u64,
    data: Bytes,
    hash: ShareHash,
    hashes: Vec<Digest>,
}

impl Run {
    pub fn new(hash: ShareHash, offset: u64, data: Bytes) -> Self {
        let head = ((offset.next_multiple_of(CHUNK_BYTES) - offset) as usize).min(data.len());
        let whole = &data[head..data.len() - (data.len() - head) % CHUNK_BYTES as usize];
        Self {
            offset,
            hash,
            hashes: hash_each(hash, whole, CHUNK_BYTES),
            data,
        }
    }
}

/// Turns runs, in order, into the bytes of a share file.
pub struct ShareWriter {
    hash: ShareHash,
    data_bytes: u64,
    /// The start of a chunk that the next run goes on with.
    open_chunk: Vec<u8>,
    page: Vec<Digest>,
    page_hashes: Vec<Digest>,
}

impl ShareWriter {
    pub fn new(hash: ShareHash) -> Self {
        Self {
            hash,
            data_bytes: 0,
            open_chunk: Vec::new(),
            page: Vec::new(),
            page_hashes: Vec::new(),
        }
    }

    /// Appends the file's next bytes to `out`.
    pub fn push(&mut self, run: Run, out: &mut Vec<Bytes>) {
        assert_eq!(run.offset, self.data_bytes, "runs come in order");
        assert_eq!(run.hash, self.hash, "a share has one hash");
        let mut hashes = run.hashes.into_iter();
        let (mut hashed, mut emitted) = (0, 0);
        while hashed < run.data.len() {
            let room = (CHUNK_BYTES - self.data_bytes % CHUNK_BYTES) as usize;
            let count = room.min(run.data.len() - hashed);
            if count == CHUNK_BYTES as usize {
                self.page.extend(hashes.next());
            } else {
                self.open_chunk.extend(&run.data[hashed..hashed + count]);
                if count == room {
                    self.close_chunk();
                }
            }
            hashed += count;
            self.data_bytes += count as u64;
            if self.page.len() == FAN_OUT as usize {
                out.extend([run.data.slice(emitted..hashed), self.close_page().into()]);
                emitted = hashed;
            }
        }
        if emitted < hashed {
            out.push(run.data.slice(emitted..));
        }
    }

    fn close_chunk(&mut self) {
        self.page
            .extend(hash_each(self.hash, &self.open_chunk, CHUNK_BYTES));
        self.open_chunk.clear();
    }

    fn close_page(&mut self) -> Vec<u8> {
        let page = std::mem::take(&mut self.page).into_flattened();
        self.page_hashes.push(hash(self.hash, &page));
        page
    }

    /// The rest of the file. Nothing may be pushed after this.
    pub fn finish(
        &mut self,
        signer: &Signer,
        id: PlacementId,
        node: &str,
        layout: &[u8],
    ) -> Result<Bytes> {
        self.close_chunk();
        let mut tail = if self.page.is_empty() {
            Vec::new()
        } else {
            self.close_page()
        };
        let mut level = std::mem::take(&mut self.page_hashes);
        while level.len() > 1 {
            tail.extend(level.as_flattened());
            level = hash_each(self.hash, level.as_flattened(), PAGE_BYTES);
        }
        let mut seal = Seal {
            data_bytes: self.data_bytes,
            layout_bytes: layout.len() as u32,
            layout_digest: digest(layout),
            root: *level
                .first()
                .ok_or_else(|| Error::format("a share cannot be empty"))?,
            signature: [0; 64],
            hash: self.hash,
        };
        let signature = signer.sign(Kind::Share, &seal.message(&signer.cluster, id, node));
        seal.signature.copy_from_slice(&signature);
        tail.extend(layout);
        tail.extend(seal.to_bytes());
        Ok(tail.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(hash: ShareHash, data: &[u8], run_bytes: usize, id: PlacementId) -> Vec<u8> {
        let (mut writer, mut out) = (ShareWriter::new(hash), Vec::new());
        for (i, run) in data.chunks(run_bytes).enumerate() {
            writer.push(
                Run::new(hash, (i * run_bytes) as u64, run.to_vec().into()),
                &mut out,
            );
        }
        out.push(
            writer
                .finish(&Signer::for_tests(), id, "n1", b"layout")
                .unwrap(),
        );
        out.concat()
    }

    fn gather(file: &[u8], extents: Vec<Range<u64>>) -> Vec<u8> {
        let parts: Vec<_> = extents
            .iter()
            .map(|e| &file[e.start as usize..e.end as usize])
            .collect();
        parts.concat()
    }

    #[test]
    fn any_range_verifies_and_any_flipped_bit_does_not() {
        let (id, verifier) = (PlacementId::fresh(1), Signer::for_tests().verifier());
        let lengths = [
            1,
            CHUNK_BYTES,
            CHUNK_BYTES + 1,
            GROUP_BYTES,
            GROUP_BYTES + 1,
            2 * GROUP_BYTES + 70_000,
        ];
        for (len, hash) in lengths
            .into_iter()
            .flat_map(|len| ShareHash::ALL.map(|hash| (len, hash)))
        {
            let mut data = vec![0; len as usize];
            crate::secrecy::Random::default().fill(&mut data);
            let file = write(hash, &data, 50_001, id);
            assert!(
                file == write(hash, &data, 1 << 22, id),
                "the cut into runs must not matter"
            );
            let seal = Seal::parse(&file[file.len() - SEAL_BYTES..]).unwrap();
            let geometry = seal.geometry();
            assert_eq!(geometry.file_bytes(6), file.len() as u64);
            assert!(seal.clone().verify(&verifier, id, "n2").is_err());
            assert!(
                seal.clone()
                    .verify(&verifier, PlacementId::fresh(1), "n1")
                    .is_err()
            );
            let seal = seal.verify(&verifier, id, "n1").unwrap();

            let count = geometry.chunk_count();
            for chunks in [0..1, count - 1..count, count / 3..count, 0..count] {
                let (data_at, proof_at) = geometry.extents(chunks.clone());
                let (mut piece, mut proof) = (gather(&file, data_at), gather(&file, proof_at));
                assert!(piece == gather(&data, vec![geometry.data_range(&chunks)]));
                seal.check(chunks.clone(), &piece, &proof).unwrap();
                assert!(seal.check(chunks.clone(), &piece[1..], &proof).is_err());
                *piece.last_mut().unwrap() ^= 1;
                assert!(seal.check(chunks.clone(), &piece, &proof).is_err());
                *piece.last_mut().unwrap() ^= 1;
                *proof.last_mut().unwrap() ^= 1;
                assert!(seal.check(chunks, &piece, &proof).is_err());
            }
        }
    }

    #[test]
    fn a_tree_of_three_levels_verifies() {
        let (id, signer) = (PlacementId::fresh(1), Signer::for_tests());
        let group = Bytes::from(vec![9; GROUP_BYTES as usize]);
        let hash = ShareHash::Blake3;
        let hashes = Run::new(hash, 0, group.clone()).hashes;
        let mut writer = ShareWriter::new(hash);
        for i in 0..FAN_OUT + 2 {
            let run = Run {
                offset: i * GROUP_BYTES,
                data: group.clone(),
                hash,
                hashes: hashes.clone(),
            };
            writer.push(run, &mut Vec::new());
        }
        let tail = writer.finish(&signer, id, "n1", b"").unwrap();
        let seal = Seal::parse(&tail[tail.len() - SEAL_BYTES..]).unwrap();
        let start = seal.geometry().file_bytes(0) - tail.len() as u64;
        let chunks = FAN_OUT * FAN_OUT + 5..FAN_OUT * FAN_OUT + 6;
        let (_, proof_at) = seal.geometry().extents(chunks.clone());
        assert_eq!(proof_at.len(), 3);
        let upper = gather(
            &tail,
            proof_at[1..]
                .iter()
                .map(|e| e.start - start..e.end - start)
                .collect(),
        );
        let seal = seal.verify(&signer.verifier(), id, "n1").unwrap();
        let proof = [hashes.as_flattened(), &upper].concat();
        seal.check(chunks, &group[..CHUNK_BYTES as usize], &proof)
            .unwrap();
    }

    #[test]
    fn an_unknown_version_is_refused_by_name_and_a_known_one_is_signed() {
        let id = PlacementId::fresh(1);
        let mut file = write(ShareHash::Sha256, b"x", 1, id);
        let end = file.len();
        file[end - 12] = 3;
        let error = Seal::parse(&file[end - SEAL_BYTES..]).unwrap_err();
        assert!(error.to_string().contains("format version 3"), "{error}");
        file[end - 12] = 2;
        let seal = Seal::parse(&file[end - SEAL_BYTES..]).unwrap();
        assert!(
            seal.verify(&Signer::for_tests().verifier(), id, "n1")
                .is_err()
        );
    }
}
