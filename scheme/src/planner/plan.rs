//! The planner's answer.

use crate::bound::Bounds;
use crate::{Bound, CheckedCode, Inequality};

/// Stripes side by side, which together hold every user's bytes.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(super) stripes: Vec<Stripe>,
    pub(super) node_bytes: Vec<u64>,
    pub(super) tightest: Option<Inequality>,
    pub(super) bound_bytes: f64,
    pub(super) bounds: Bounds,
    pub(super) separate_node_bytes: Vec<u64>,
}

impl Plan {
    /// The stripes. A user's rates times their widths add up to at least its size.
    pub fn stripes(&self) -> &[Stripe] {
        &self.stripes
    }

    /// The bytes on each node of the topology.
    pub fn node_bytes(&self) -> &[u64] {
        &self.node_bytes
    }

    /// The bytes on the fullest node, which the planner minimises.
    pub fn fullest_node_bytes(&self) -> u64 {
        self.node_bytes.iter().copied().max().unwrap_or(0)
    }

    /// No scheme with this privacy puts less on its fullest node, even without parity.
    pub fn bound_bytes(&self) -> f64 {
        self.bound_bytes
    }

    /// The inequality that sets [`Plan::bound_bytes`], unless all sizes are zero.
    pub fn tightest(&self) -> Option<&Inequality> {
        self.tightest.as_ref()
    }

    /// The [fault bound](crate::Planner::fault_bound) for the plan's sizes, unless all are zero.
    pub fn fault_bound(&self) -> Option<&Bound> {
        self.bounds.fault.as_ref()
    }

    /// A bound above the fault bound, if one was found by counting the users' redundancy too.
    pub fn sharper_bound(&self) -> Option<&Bound> {
        self.bounds.sharper.as_ref()
    }

    /// The larger of those two bounds: no scheme that meets the policy puts less on its fullest node.
    pub fn best_bound_bytes(&self) -> f64 {
        self.bounds.best_bytes()
    }

    /// The fullest node if each user's bytes were shared separately, over its whole access set
    /// where that meets the policy. No plan is worse.
    pub fn separate_bytes(&self) -> f64 {
        self.separate_node_bytes.iter().copied().max().unwrap_or(0) as f64
    }

    /// The bytes on each node in that case.
    #[doc(hidden)]
    pub fn separate_node_bytes(&self) -> &[u64] {
        &self.separate_node_bytes
    }
}

/// One code, applied to every byte position of its columns.
#[derive(Clone, Debug)]
pub struct Stripe {
    pub(super) code: CheckedCode,
    pub(super) width: u64,
}

impl Stripe {
    /// The code.
    pub fn code(&self) -> &CheckedCode {
        &self.code
    }

    /// The bytes in each column and in each message row. Never zero.
    pub fn width(&self) -> u64 {
        self.width
    }
}
