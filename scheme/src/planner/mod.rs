//! Chooses the stripes that hold given sizes with the fewest bytes on the fullest node.

mod error;
mod plan;

use std::sync::OnceLock;

pub use error::PlanError;
pub use plan::{Plan, Stripe};

use crate::construction::Shape;
use crate::limits::MAX_PLAN_BYTES;
use crate::{Access, CheckedCode, Policy, Region};

/// Plans for one topology and policy, and remembers the codes that it has checked.
#[derive(Debug)]
pub struct Planner {
    region: Region,
    solos: Vec<OnceLock<Result<CheckedCode, PlanError>>>,
}

impl Planner {
    /// Refuses a policy that some user cannot meet, or that has too many coalitions to check.
    /// Once it is accepted, any sizes fit. Users with empty access sets only observe.
    pub fn new(access: Access, policy: Policy) -> Result<Self, PlanError> {
        if policy.colluding_users == 0 {
            return Err(PlanError::NoColludingUsers);
        }
        if policy.lost_nodes < policy.down_nodes {
            return Err(PlanError::LostBelowDown {
                lost_nodes: policy.lost_nodes,
                down_nodes: policy.down_nodes,
            });
        }
        let region = Region::new(access, policy)?;
        let user_count = region.access.users().len();
        for user in (0..user_count).filter(|&user| !region.access.set(user).is_empty()) {
            error::solo_rate(&region, user)?;
        }
        Ok(Self {
            region,
            solos: vec![OnceLock::new(); user_count],
        })
    }

    /// The access sets.
    pub fn access(&self) -> &Access {
        &self.region.access
    }

    /// The policy.
    pub fn policy(&self) -> &Policy {
        &self.region.policy
    }

    /// The capacity region.
    pub fn region(&self) -> &Region {
        &self.region
    }

    /// The stripe of the highest rate for `user` alone, computed once.
    ///
    /// With one user the two kinds of privacy coincide, so it is always perfectly private.
    pub fn solo(&self, user: usize) -> Result<CheckedCode, PlanError> {
        let realize = || {
            let shape = Shape {
                columns_per_node: 1,
                rates: vec![(user, error::solo_rate(&self.region, user)?)],
            };
            shape
                .realize(self.access(), self.policy(), 1)
                .map_err(|violation| PlanError::Unchecked {
                    user: self.access().user_name(user),
                    violation,
                })
        };
        self.solos
            .get(user)
            .ok_or(PlanError::UnknownUser { user })?
            .get_or_init(realize)
            .clone()
    }

    /// A plan for these sizes in bytes, one per user.
    pub fn plan(&self, sizes: &[u64]) -> Result<Plan, PlanError> {
        if sizes.len() != self.solos.len() {
            return Err(PlanError::SizeCount {
                given: sizes.len(),
                user_count: self.solos.len(),
            });
        }
        if sizes.iter().map(|&size| u128::from(size)).sum::<u128>() > u128::from(MAX_PLAN_BYTES) {
            return Err(PlanError::TooLarge);
        }
        let mut stripes = Vec::new();
        let mut node_bytes = vec![0; self.access().nodes().len()];
        for (user, &size) in sizes.iter().enumerate().filter(|&(_, &size)| size > 0) {
            let code = self.solo(user)?;
            let width = size.div_ceil(code.code().parts()[0].rate() as u64);
            code.code()
                .columns()
                .iter()
                .for_each(|&node| node_bytes[node] += width);
            stripes.push(Stripe { code, width });
        }
        let tightest = self.region.tightest(sizes);
        Ok(Plan {
            stripes,
            separate_bytes: node_bytes.iter().copied().max().unwrap_or(0),
            node_bytes,
            bound_bytes: tightest
                .as_ref()
                .map_or(0.0, |inequality| inequality.bound_bytes(sizes)),
            tightest,
        })
    }

    /// The fewest bytes that any scheme with this privacy puts on its fullest node, parity aside.
    ///
    /// # Panics
    ///
    /// Unless there is one size per user.
    pub fn bound(&self, sizes: &[u64]) -> f64 {
        self.region
            .tightest(sizes)
            .map_or(0.0, |inequality| inequality.bound_bytes(sizes))
    }
}
