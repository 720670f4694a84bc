//! Buffers for plaintext, and the keystream behind random symbols and the cipher of payloads.

use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};
use rand::TryRng;
use std::ops::{Deref, DerefMut};
use zeroize::Zeroizing;

/// Bytes that are wiped when dropped. It never reallocates, which would leave a copy behind.
#[derive(Default)]
pub struct Plain(Vec<u8>);

impl Plain {
    pub fn zeroed(len: usize) -> Self {
        Self(vec![0; len])
    }

    /// An empty buffer with room for `capacity` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }

    /// Panics if the bytes do not fit the capacity.
    pub fn push(&mut self, bytes: &[u8]) {
        assert!(bytes.len() <= self.0.capacity() - self.0.len());
        self.0.extend_from_slice(bytes);
    }

    /// Appends `count` random bytes. Panics if they do not fit the capacity.
    pub fn pad(&mut self, count: usize, random: &mut Random) {
        let start = self.0.len();
        assert!(count <= self.0.capacity() - start);
        self.0.resize(start + count, 0);
        random.fill(&mut self.0[start..]);
    }

    /// Keeps only this range.
    pub fn keep(&mut self, range: std::ops::Range<usize>) {
        let len = range.len();
        if range.start > 0 {
            self.0.copy_within(range, 0);
        }
        wipe(&mut self.0[len..]);
        self.0.truncate(len);
    }
}

fn wipe(bytes: &mut [u8]) {
    // `Zeroize` writes a byte at a time, which is slower than all the coding.
    bytes.fill(0);
    zeroize::optimization_barrier(bytes);
}

impl Drop for Plain {
    fn drop(&mut self) {
        wipe(&mut self.0);
    }
}

impl Deref for Plain {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Plain {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl AsRef<[u8]> for Plain {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

pub type Key = Zeroizing<[u8; 32]>;

/// Bytes from the operating system's generator.
pub fn os_random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    rand::rngs::SysRng
        .try_fill_bytes(&mut bytes)
        .expect("the operating system has a random generator");
    bytes
}

/// AES-256-CTR whose 128-bit big-endian counter starts at zero. A key serves one message.
pub struct Keystream(EncryptingKey);

impl Keystream {
    pub fn new(key: &Key) -> Self {
        let key = UnboundCipherKey::new(&AES_256, &key[..]).and_then(EncryptingKey::ctr);
        Self(key.expect("32 bytes are an AES-256 key"))
    }

    /// XORs `data` with the keystream from byte `offset` on.
    pub fn apply(&self, offset: u64, data: &mut [u8]) {
        let skip = (offset % 16) as usize;
        let (head, rest) = data.split_at_mut(((16 - skip) % 16).min(data.len()));
        if !head.is_empty() {
            let mut block = Zeroizing::new([0; 16]);
            self.apply_blocks(offset / 16, &mut block[..]);
            head.iter_mut()
                .zip(&block[skip..])
                .for_each(|(byte, key)| *byte ^= key);
        }
        self.apply_blocks(offset.div_ceil(16), rest);
    }

    fn apply_blocks(&self, block: u64, data: &mut [u8]) {
        let counter = EncryptionContext::Iv128(u128::from(block).to_be_bytes().into());
        self.0
            .less_safe_encrypt(data, counter)
            .expect("CTR takes any length");
    }
}

/// Uniform bytes: a keystream under a fresh key from the operating system.
pub struct Random {
    stream: Keystream,
    offset: u64,
}

impl Default for Random {
    fn default() -> Self {
        let stream = Keystream::new(&Key::new(os_random()));
        Self { stream, offset: 0 }
    }
}

impl Random {
    /// What `bytes` held does not matter: XOR with unused keystream is uniform whatever it meets.
    pub fn fill(&mut self, bytes: &mut [u8]) {
        self.stream.apply(self.offset, bytes);
        self.offset += (bytes.len() as u64).next_multiple_of(16);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keystream_is_the_same_at_any_offset() {
        let stream = Keystream::new(&Key::new([0; 32]));
        let mut whole = [0; 100];
        stream.apply(0, &mut whole);
        // AES-256 of the zero block under the zero key.
        assert_eq!(
            hex::encode(&whole[..16]),
            "dc95c078a2408989ad48a21492842087"
        );
        for start in 0..50 {
            for len in [0, 1, 15, 16, 17, 50] {
                let mut part = vec![0; len];
                stream.apply(start as u64, &mut part);
                assert_eq!(part, whole[start..start + len]);
            }
        }
    }

    #[test]
    fn random_never_repeats_and_covers_every_value() {
        let mut random = Random::default();
        let (mut first, mut second, mut other) = ([0; 16_001], [0; 16_001], [0; 16_001]);
        random.fill(&mut first);
        random.fill(&mut second);
        Random::default().fill(&mut other);
        assert_ne!(first, second);
        assert_ne!(first, other);
        assert!((0..=255).all(|value| first.contains(&value)));
    }
}
