//! The `hash` of a topology's `[store]`.

use std::fmt;

/// The hash with which shares are verified.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ShareHash {
    /// Every release reads these shares.
    #[default]
    Sha256,
    /// Several times as fast. The first release refuses these shares.
    Blake3,
}

impl ShareHash {
    /// In the order of their format versions.
    #[doc(hidden)]
    pub const ALL: [Self; 2] = [Self::Sha256, Self::Blake3];

    /// The format version of such shares, and of their layouts.
    #[doc(hidden)]
    pub fn format(self) -> u32 {
        match self {
            Self::Sha256 => 1,
            Self::Blake3 => 2,
        }
    }
}

impl fmt::Display for ShareHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Sha256 => "sha256",
            Self::Blake3 => "blake3",
        })
    }
}
