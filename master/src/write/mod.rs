//! Writes: small ones, which share placements, uploads of any size, and transfers of what is stored.

mod batch;
mod incoming;
mod parts;
mod queue;
mod small;
mod sorter;
mod transfer;
mod unfinished;
mod upload;

pub use batch::{Batch, request_id};
pub use incoming::Incoming;
pub use small::SmallWrites;
pub use transfer::transfer;
pub use upload::upload;
