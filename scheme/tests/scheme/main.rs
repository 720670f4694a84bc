//! The scheme through its public interface.

mod bounds;
mod capacity;
mod checking;
mod cipher;
mod coding;
mod common;
mod design;
mod oracle;
mod planning;
mod sites;
mod threats;
