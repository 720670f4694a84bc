//! Distributed multi-user secret sharing: fields, kernels, planning and the privacy check.
//!
//! A [`Planner`] turns an [`Access`], a [`Policy`] and sizes into a [`Plan`] of stripes. Each
//! stripe has a [`CheckedCode`], the only type that encodes. Its [`Code`] is what gets stored, and
//! is all that a reader needs. Nothing here does I/O.
//!
//! ```
//! use dmuss_scheme::{Access, Planner, Policy};
//! use rand::Rng;
//!
//! let nodes = ["n1", "n2", "n3", "n4", "n5"].map(String::from).to_vec();
//! let users = vec![("alice".into(), vec![0, 1, 2]), ("bob".into(), vec![2, 3, 4])];
//! let planner = Planner::new(Access::new(nodes, users)?, Policy::default())?;
//!
//! let stripe = planner.solo(0)?;
//! let mut shares = [[0; 6]; 3];
//! let mut columns = shares.each_mut().map(|share| &mut share[..]);
//! stripe.encode(&[b"secret"], &mut columns, &mut |bytes| rand::rng().fill_bytes(bytes));
//!
//! // Alice reads while n1 is down.
//! let decoder = stripe.code().decoder(0, &[false, true, true]).expect("one node may be down");
//! let inputs: Vec<&[u8]> = decoder.inputs().iter().map(|&column| &shares[column][..]).collect();
//! let mut message = [0; 6];
//! decoder.apply(&inputs, &mut [&mut message]);
//! assert_eq!(&message, b"secret");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod bound;
mod capacity;
mod check;
mod code;
mod construction;
mod design;
mod encoder;
mod field;
mod flow;
mod generator;
pub mod kernel;
pub mod limits;
mod matrix;
mod observer;
mod outage;
mod planner;
mod policy;
mod sites;
mod solver;
mod subsets;
#[cfg(test)]
mod theory;
mod watchers;

pub use access::{Access, AccessError};
pub use bound::Bound;
pub use capacity::{Inequality, Region};
pub use check::{CheckedCode, Exposure, Violation};
pub use code::{Code, CodeError, Part};
pub use design::{DesignError, design, design_with_sites, extend};
pub use observer::{Observer, TooManyCoalitions};
pub use planner::{Plan, PlanError, Planner, Stripe};
pub use policy::{Policy, Privacy};
pub use solver::Solver;
