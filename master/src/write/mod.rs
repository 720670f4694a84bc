//! Writes: small ones, which share placements, and uploads of any size.

mod batch;
mod incoming;
mod small;
mod upload;

pub use batch::{Batch, request_id};
pub use incoming::Incoming;
pub use small::SmallWrites;
pub use upload::upload;
