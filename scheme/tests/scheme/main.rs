//! The scheme through its public interface.

mod coding;
mod common;
mod oracle;
mod planning;
