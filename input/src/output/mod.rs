//! Writing secrets to files that only their owner can read, and that appear whole or not at all.

mod file;
mod staged;
mod tree;

pub use file::AtomicFile;
pub use tree::Tree;
