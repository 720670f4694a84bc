//! What the dmuss master and storage node share: the gRPC server, metrics and the audit log.
//!
//! This crate is internal: its interface changes with the other dmuss crates.
#![doc(hidden)]

mod audit;
mod call;
mod connection;
mod gate;
mod last_use;
mod listener;
pub mod metrics;
mod quota;
mod server;
mod tasks;

pub use audit::{AuditLog, verify};
pub use call::Call;
pub use gate::{Audit, Gate, INTROSPECT, Method};
pub use listener::{adopt, bind};
pub use server::{Server, follow_certificates};
pub use tasks::{Daemon, Tasks};
