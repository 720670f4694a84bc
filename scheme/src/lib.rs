//! Distributed multi-user secret sharing: fields, kernels, planning and the privacy check.

mod policy;

pub use policy::{Policy, Privacy};
