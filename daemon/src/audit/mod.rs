//! The audit log: a JSON line for each call, saying who did what, when, and how it ended.
//!
//! Each line carries a hash over itself and all before it, and the daemon signs that hash in
//! checkpoints. `recorder` turns calls into lines and `journal` writes them; `keep` puts the oldest
//! away by caller. `check` judges one file, and `verify` a whole log.

mod allowance;
mod check;
mod files;
mod journal;
mod keep;
mod line;
mod recorder;
mod signature;
#[cfg(test)]
mod tests;
pub mod verify;

pub use recorder::{AuditLog, Event, Recorder};
