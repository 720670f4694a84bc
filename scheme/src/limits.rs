//! The limits of the scheme, each with its reason.

/// The most columns in one stripe, and so the most nodes in one access set.
///
/// A user's polynomial is evaluated at one distinct non-zero element of GF(256) per column.
pub const MAX_COLUMNS: usize = 255;

/// The most rows, message and parity together, that a stored code may have.
///
/// The planner never makes more than [`MAX_COLUMNS`]; this bounds the work of checking others.
pub const MAX_ROWS: usize = 1024;

/// The most coalitions of users, and of nodes, that a policy may name.
///
/// Every coalition is checked against every stripe; none is sampled.
pub const MAX_COALITIONS: u64 = 100_000;

/// The most sets of failed nodes that the check tries one by one.
///
/// Reed-Solomon parity is recognised by its form and is not subject to this limit.
pub const MAX_FAILURE_SETS: u64 = 100_000;

/// The most nodes in a stripe that several users share.
///
/// Arithmetic per byte, and the chance that a random code fails the check, grow with the stripe.
pub const MAX_JOINT_NODES: usize = 128;

/// The most columns that one stripe puts on one node. Arithmetic per byte grows with it.
pub const MAX_COLUMNS_PER_NODE: usize = 4;

/// The most bytes in one plan, all users together: 4 PiB, below which `f64` counts single bytes.
pub const MAX_PLAN_BYTES: u64 = 1 << 52;

/// The most nodes that [`design`](crate::design()) arranges. Its time grows with nodes and users.
pub const MAX_DESIGN_NODES: usize = 4096;

/// The most users that [`design`](crate::design()) arranges.
pub const MAX_DESIGN_USERS: usize = 10_000;
