//! The arithmetic of placing: a slice of one stripe, enciphered, encoded and hashed. No I/O.

use dmuss_input::ShareHash;
use dmuss_proto::format::layout::{Cut, MAX_BLOCK_SHARE_BYTES};
use dmuss_proto::format::share::{CHUNK_BYTES, Run, span};
use dmuss_proto::secrecy::{Keystream, Plain, Random};
use dmuss_scheme::CheckedCode;
use std::{collections::BTreeMap, sync::Arc};

/// A block of all columns stays in the second-level cache while it is encoded.
const BLOCK_BYTES: u64 = 4 * CHUNK_BYTES;
/// The shares that one job makes, in all.
const JOB_BYTES: u64 = 2 * 1024 * 1024;

/// A code, and how its stripes are cut into blocks and jobs.
pub struct Shape {
    pub code: CheckedCode,
    pub block: u64,
    /// The width of every job but a stripe's last.
    pub step: u64,
    /// Each node's columns.
    pub holders: BTreeMap<usize, Vec<usize>>,
}

impl Shape {
    pub fn new(code: &CheckedCode) -> Self {
        let columns = code.code().columns();
        let mut holders = BTreeMap::<_, Vec<_>>::new();
        columns
            .iter()
            .enumerate()
            .for_each(|(column, &node)| holders.entry(node).or_default().push(column));
        let most = holders.values().map(Vec::len).max().unwrap_or(1) as u64;
        let widest = (JOB_BYTES / columns.len() as u64)
            .min(MAX_BLOCK_SHARE_BYTES / most)
            .max(1);
        let block = BLOCK_BYTES.min(1 << widest.ilog2());
        Self {
            code: code.clone(),
            block,
            step: widest / block * block,
            holders,
        }
    }

    /// The widths of the jobs of a stripe.
    pub fn steps(&self, width: u64) -> impl Iterator<Item = u64> + use<> {
        let step = self.step;
        (0..width)
            .step_by(step as usize)
            .map(move |start| step.min(width - start))
    }
}

/// A payload's keystream, and where in the payload some bytes lie.
type Cipher = (Arc<Keystream>, u64);

pub struct Job {
    pub shape: Arc<Shape>,
    pub hash: ShareHash,
    pub width: u64,
    /// For each part: its bytes, and how to encipher them.
    pub messages: Vec<(Plain, Option<Cipher>)>,
    /// For each holder: where the job's bytes begin in its share, unless it has dropped out.
    pub offsets: Vec<Option<u64>>,
}

impl Job {
    pub fn is_small(&self) -> bool {
        self.width * self.shape.code.code().columns().len() as u64 <= BLOCK_BYTES
    }

    /// The next bytes of each holder's share.
    pub fn run(mut self) -> Vec<Option<Run>> {
        for (message, cipher) in &mut self.messages {
            cipher
                .iter()
                .for_each(|(keystream, offset)| keystream.apply(*offset, message));
        }
        let (shape, width) = (&*self.shape, self.width as usize);
        let mut shares: Vec<_> = shape
            .holders
            .values()
            .map(|columns| vec![0; columns.len() * width])
            .collect();
        let mut random = Random::default();
        for block in (Cut {
            width: self.width,
            block: shape.block,
        })
        .pieces(0..self.width)
        {
            let (start, len) = (block.start as usize, span(&block));
            let rows = self.messages.iter().flat_map(|(message, _)| {
                let rate = message.len() / width;
                message[start * rate..][..len * rate].chunks(len)
            });
            let mut columns: Vec<&mut [u8]> = shape
                .code
                .code()
                .columns()
                .iter()
                .map(|_| Default::default())
                .collect();
            for (share, held) in shares.iter_mut().zip(shape.holders.values()) {
                let lanes = share[start * held.len()..].chunks_mut(len);
                held.iter()
                    .zip(lanes)
                    .for_each(|(&column, lane)| columns[column] = lane);
            }
            shape
                .code
                .encode(&rows.collect::<Vec<_>>(), &mut columns, &mut |bytes| {
                    random.fill(bytes)
                });
        }
        shares
            .into_iter()
            .zip(self.offsets)
            .map(|(share, offset)| Some(Run::new(self.hash, offset?, share.into())))
            .collect()
    }
}
