//! Placing: streaming a batch through its stripes into durable shares, in bounded memory.

mod job;
mod payload;
mod placer;
mod placing;
mod sink;

pub use payload::{Slots, Source, Span, Values};
pub use placer::{Order, PlaceError, Placer, several};
pub use placing::{Placing, Staged, Stripes};
pub use sink::{Sink, least_time};
