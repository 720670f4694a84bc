//! Distributed multi-user secret sharing: fields, kernels, planning and the privacy check.

pub mod kernel;
mod policy;

pub use policy::{Policy, Privacy};
