//! The hashes of a share's tree, and the format versions that stand for them.

use super::Digest;
use crate::Result;
use aws_lc_rs::digest::{SHA256, digest};
pub use dmuss_input::ShareHash;

/// The newest format version of a share, and of a layout, that this release knows.
pub const NEWEST_SHARE_FORMAT: u32 = ShareHash::ALL.len() as u32;

/// The hash of shares of this version. `what` carries the version.
pub fn of_format(what: &str, format: u32) -> Result<ShareHash> {
    let mut known = ShareHash::ALL.into_iter();
    known.find(|hash| hash.format() == format).ok_or_else(|| {
        super::unknown_version(
            &what,
            format,
            &format_args!("versions 1 to {NEWEST_SHARE_FORMAT}"),
        )
    })
}

pub fn hash(kind: ShareHash, bytes: &[u8]) -> Digest {
    if kind == ShareHash::Blake3 {
        return blake3::hash(bytes).into();
    }
    // AWS-LC has assembly also for processors without SHA extensions, where sha2 is half as fast.
    let digest = digest(&SHA256, bytes);
    std::array::from_fn(|at| digest.as_ref()[at])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_has_its_own_hash() {
        let of_nothing = |format| hex::encode(&hash(of_format("it", format).unwrap(), b"")[..8]);
        assert_eq!(
            [1, 2].map(of_nothing),
            ["e3b0c44298fc1c14", "af1349b9f5f9a1a6"]
        );
        assert!(of_format("it", 0).is_err() && of_format("it", NEWEST_SHARE_FORMAT + 1).is_err());
    }
}
