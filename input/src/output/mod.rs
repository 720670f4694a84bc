//! Writing secrets to files that only their owner can read, and that appear whole or not at all.

mod file;
mod mirror;
mod staged;
mod tree;

pub use file::AtomicFile;
#[doc(hidden)]
pub use mirror::Mirror;
pub use tree::Tree;
