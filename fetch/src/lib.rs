//! Verified, hedged reads of dmuss shares, shared by the master and the user client.
//!
//! This crate is internal: its interface changes with the other dmuss crates.
#![doc(hidden)]

mod cursor;
mod gear;
mod nodes;
mod reader;
mod round;
mod stream;
mod window;

pub use cursor::Cursor;
pub use nodes::{Link, Nodes};
pub use reader::{Fault, Reader};
pub use window::{Message, Route, Window};
