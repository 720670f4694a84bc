//! The files and names that people give to dmuss.
//!
//! Everything here is synchronous. Input is taken as people really write it, and what is
//! ambiguous is refused with an [`Error`] that names the file, the line, the cause and the remedy.

pub mod environment;
mod error;
pub mod limits;
mod name;
pub mod output;
#[doc(hidden)]
pub mod request;
mod suggest;
pub mod text;
mod toml_error;
mod topology;
pub mod tree;
mod units;

pub use error::{Error, Result};
pub use name::{SecretName, check_identifier, parse_prefix, split_user};
pub use suggest::suggest;
pub use topology::difference::{Difference, difference};
pub use topology::{ShareHash, Topology};
pub use units::{format_size, parse_duration, parse_size};
