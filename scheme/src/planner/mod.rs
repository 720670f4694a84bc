//! Chooses the stripes that hold given sizes with the fewest bytes on the fullest node.

mod error;
mod fit;
mod layout;
mod matching;
mod mix;
mod pack;
mod partial;
mod pieces;
mod plan;
mod price;
mod refusal;
mod rounding;
mod solo;
mod window;

use std::collections::HashMap;
use std::sync::{Mutex, OnceLock, PoisonError};

pub use error::PlanError;
pub(crate) use error::check_policy;
pub(crate) use mix::Effort;
pub use plan::{Plan, Stripe};

use self::layout::Layout;
use crate::bound::Bounds;
use crate::construction::Shape;
use crate::limits::MAX_PLAN_BYTES;
use crate::{Access, Bound, CheckedCode, Policy, Privacy, Region};

/// The most joint codes that a planner remembers.
const CACHED_CODES: usize = 4096;

/// The most codes drawn for one shape before it is given up.
const MOST_DRAWS: usize = 256;

/// Up to this many users, column generation needs no packed plan to start from.
const FEW_USERS: usize = 8;

/// Beyond this many users, the flows that find the region's tightest inequality can take seconds.
const MANY_USERS: usize = 1024;

/// The observers that a quick bound tries among that many users.
const QUICK_OBSERVERS: usize = 8;

/// The most plans that a planner remembers.
const CACHED_PLANS: usize = 64;

/// Plans for one topology and policy, and remembers the codes that it has checked.
#[derive(Debug)]
pub struct Planner {
    policy: Policy,
    region: Region,
    /// Under `cipher`, the planner without observers that codes payloads. This one then gives only
    /// the private stripes of single users.
    payloads: Option<Box<Planner>>,
    solo_shapes: Vec<OnceLock<Result<Shape, PlanError>>>,
    solos: Vec<OnceLock<Result<CheckedCode, PlanError>>>,
    /// `None` records that no draw of the shape passed the check.
    joint: Mutex<HashMap<Shape, Option<CheckedCode>>>,
    /// By the users that have a size, and those sizes.
    plans: Mutex<HashMap<Vec<(usize, u64)>, Plan>>,
}

impl Planner {
    /// Refuses a policy that some user cannot meet, or that has too many coalitions to check.
    /// Once it is accepted, any sizes fit. Users with empty access sets only observe.
    pub fn new(access: Access, policy: Policy) -> Result<Self, PlanError> {
        check_policy(&policy)?;
        Self::of_region(Self::private_region(access, policy)?)?.under(policy)
    }

    /// As [`Planner::new`], but with every user storing, and without the search for remedies.
    pub(crate) fn if_possible(access: Access, policy: Policy) -> Option<Self> {
        let region = Self::private_region(access, policy).ok()?;
        let is_readable = region.bottlenecks.iter().all(|(_, left)| !left.is_empty());
        is_readable.then(|| Self::of_region(region).ok()?.under(policy).ok())?
    }

    /// Even under `cipher`, each user needs a private stripe for its keys.
    fn private_region(access: Access, mut policy: Policy) -> Result<Region, PlanError> {
        if policy.privacy == Privacy::Cipher {
            policy.privacy = Privacy::Pairwise;
        }
        Ok(Region::new(access, policy)?)
    }

    fn under(mut self, policy: Policy) -> Result<Self, PlanError> {
        if policy.privacy == Privacy::Cipher {
            let region = Region::new(self.access().clone(), policy)?;
            (self.policy, self.payloads) = (policy, Some(Self::of_region(region)?.into()));
        }
        Ok(self)
    }

    fn of_region(region: Region) -> Result<Self, PlanError> {
        let user_count = region.access.users().len();
        let planner = Self {
            policy: region.policy,
            region,
            payloads: None,
            solo_shapes: vec![OnceLock::new(); user_count],
            solos: vec![OnceLock::new(); user_count],
            joint: Mutex::default(),
            plans: Mutex::default(),
        };
        for user in (0..user_count).filter(|&user| !planner.access().set(user).is_empty()) {
            if solo::whole_set(&planner.region, user).is_none() {
                planner.solo_shape(user)?;
            }
        }
        Ok(planner)
    }

    /// The access sets.
    pub fn access(&self) -> &Access {
        &self.region.access
    }

    /// The policy.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// The capacity region.
    pub fn region(&self) -> &Region {
        &self.for_payloads().region
    }

    /// The planner whose [`solo`](Self::solo) stripes are for payloads: this one, unless the privacy
    /// is `cipher`. Those stripes then hide nothing.
    #[doc(hidden)]
    pub fn for_payloads(&self) -> &Self {
        self.payloads.as_deref().unwrap_or(self)
    }

    /// The stripe of the highest rate for `user` alone, computed once.
    ///
    /// It is perfectly private, whatever the kind of privacy.
    /// It lies on as few of the user's nodes as give that rate. Only if the access set cannot hold
    /// the parity for `lost_nodes` does it add other users' nodes, which then hold parity that no reader needs.
    pub fn solo(&self, user: usize) -> Result<CheckedCode, PlanError> {
        let realize = || {
            self.solo_shape(user)?
                .realize(self.access(), &self.region.policy, MOST_DRAWS)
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
    ///
    /// The search counts steps, not time, so the same sizes always give the same plan. When it
    /// runs out of steps it returns the best checked plan so far. Under [`Privacy::Cipher`] there is
    /// no search: each user gets one erasure code, of which it reads no more bytes than it stored.
    pub fn plan(&self, sizes: &[u64]) -> Result<Plan, PlanError> {
        let cache = || self.plans.lock().unwrap_or_else(PoisonError::into_inner);
        let key = Vec::from_iter(sizes.iter().copied().enumerate().filter(|size| size.1 > 0));
        if let Some(known) = cache()
            .get(&key)
            .filter(|_| sizes.len() == self.solos.len())
        {
            return Ok(known.clone());
        }
        let plan = self.plan_with(sizes, Effort::FULL)?;
        let mut cache = cache();
        if cache.len() >= CACHED_PLANS {
            cache.clear();
        }
        cache.insert(key, plan.clone());
        Ok(plan)
    }

    pub(crate) fn plan_with(&self, sizes: &[u64], effort: Effort) -> Result<Plan, PlanError> {
        if let Some(payloads) = &self.payloads {
            return payloads.plan_with(sizes, effort);
        }
        if sizes.len() != self.solos.len() {
            return Err(PlanError::SizeCount {
                given: sizes.len(),
                user_count: self.solos.len(),
            });
        }
        if sizes.iter().map(|&size| u128::from(size)).sum::<u128>() > u128::from(MAX_PLAN_BYTES) {
            return Err(PlanError::TooLarge);
        }
        let mut separate = Layout::default();
        separate.add_separately(self, sizes)?;
        let solo_bytes = separate.fullest_node_bytes(self.access());
        let tightest = self.region.tightest(sizes);
        let bound_bytes = tightest
            .as_ref()
            .map_or(0.0, |inequality| inequality.bound_bytes(sizes));
        let bounds = match effort.seeks_proof() {
            true => Bounds::new(&self.region, sizes, tightest.as_ref()),
            false => Bounds::default(),
        };
        let least_bytes = bounds.best_bytes().max(bound_bytes);

        let mut best = separate.clone();
        let user_count = sizes.iter().filter(|&&size| size > 0).count();
        let searches = self.policy.privacy != Privacy::Cipher;
        if searches && user_count > FEW_USERS {
            best.keep_better(pack::pack(self, sizes, bound_bytes)?, self.access(), 0.0);
        }
        if searches && (user_count > 1 || solo_bytes as f64 > least_bytes.ceil()) {
            mix::improve(self, sizes, least_bytes, effort, &separate, &mut best);
        }
        if best.fullest_node_bytes(self.access()) > solo_bytes {
            best = separate;
        }
        let node_bytes = best.node_bytes(self.access());
        let stripes = best.into_stripes(self)?;
        Ok(Plan {
            stripes,
            node_bytes,
            tightest,
            bound_bytes,
            bounds,
            separate_node_bytes: Layout::separate_bytes(self, sizes)?,
        })
    }

    /// The fewest bytes that any scheme with this privacy puts on its fullest node, parity aside.
    ///
    /// # Panics
    ///
    /// Unless there is one size per user.
    pub fn bound(&self, sizes: &[u64]) -> f64 {
        self.region()
            .tightest(sizes)
            .map_or(0.0, |inequality| inequality.bound_bytes(sizes))
    }

    /// As [`Self::bound`] for up to 1,024 users. Beyond that it is still true, but may be lower.
    #[doc(hidden)]
    pub fn quick_bound(&self, sizes: &[u64]) -> f64 {
        let observers = if sizes.len() <= MANY_USERS {
            usize::MAX
        } else {
            QUICK_OBSERVERS
        };
        let tightest = self.region().tightest_among(sizes, observers);
        tightest.map_or(0.0, |inequality| inequality.bound_bytes(sizes))
    }

    /// What forces the most bytes onto one node under any scheme that meets the whole policy,
    /// faults included. `None` if all sizes are zero.
    ///
    /// It draws no code. Small topologies get the largest such bound; for large ones the search
    /// is cut short, and the bound is true but may not be the largest, nor as large as a plan's.
    ///
    /// # Panics
    ///
    /// Unless there is one size per user.
    pub fn fault_bound(&self, sizes: &[u64]) -> Option<Bound> {
        assert_eq!(
            sizes.len(),
            self.solos.len(),
            "there must be one size per user"
        );
        let tightest = (sizes.len() <= MANY_USERS).then(|| self.region().tightest(sizes));
        Bounds::new(self.region(), sizes, tightest.flatten().as_ref()).fault
    }

    fn solo_shape(&self, user: usize) -> Result<Shape, PlanError> {
        let shape = self.solo_shapes[user].get_or_init(|| solo::shape(&self.region, user));
        shape.clone()
    }

    /// A checked code of this shape, if a draw passes.
    fn joint(&self, shape: &Shape) -> Option<CheckedCode> {
        let cache = || self.joint.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = cache().get(shape) {
            return known.clone();
        }
        // A draw for a small stripe costs microseconds, and its plan has few alternatives.
        let attempts = (4096 / shape.columns.len()).clamp(32, MOST_DRAWS);
        let code = shape.realize(self.access(), self.policy(), attempts).ok();
        let mut cache = cache();
        if cache.len() >= CACHED_CODES {
            cache.clear();
        }
        cache.insert(shape.clone(), code.clone());
        code
    }
}
