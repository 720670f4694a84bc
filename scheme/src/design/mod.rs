//! Searches for access sets that store equal sizes cheaply.

mod extension;
mod families;
mod search;
mod words;

pub use self::extension::extend;
use self::search::Search;
use crate::limits::{MAX_DESIGN_NODES, MAX_DESIGN_USERS};
use crate::observer::{count_coalitions, count_site_coalitions};
use crate::planner::check_policy;
use crate::{Access, AccessError, PlanError, Planner, Policy};

/// The best access sets that a bounded search finds for equal sizes under `policy`.
///
/// Nodes are named `n1`, `n2`, … and users `u1`, `u2`, …. The search is seeded, so its result
/// repeats. The planner that it returns holds the sets and can show what they cost.
pub fn design(
    node_count: usize,
    user_count: usize,
    policy: &Policy,
) -> Result<Planner, DesignError> {
    design_with_sites(0, node_count, user_count, policy)
}

/// As [`design`], with the nodes dealt out evenly among sites named `s1`, `s2`, …, if `site_count`
/// is not zero. `node_count` is that of all sites together.
pub fn design_with_sites(
    site_count: usize,
    node_count: usize,
    user_count: usize,
    policy: &Policy,
) -> Result<Planner, DesignError> {
    if !(1..=MAX_DESIGN_NODES).contains(&node_count)
        || !(1..=MAX_DESIGN_USERS).contains(&user_count)
        || site_count > MAX_DESIGN_NODES
    {
        return Err(DesignError::OutOfRange);
    }
    check_policy(policy)?;
    count_coalitions(policy, user_count, node_count).map_err(PlanError::from)?;
    if (1..=policy.colluding_sites.saturating_add(policy.down_sites)).contains(&site_count) {
        return Err(DesignError::TooFewSites {
            site_count,
            colluding_sites: policy.colluding_sites,
            down_sites: policy.down_sites,
        });
    }
    let names: Vec<String> = (1..=user_count)
        .map(|number| format!("u{number}"))
        .collect();
    let search = |node_count| Search {
        base: empty_topology(site_count, node_count),
        names: &names,
        policy: *policy,
    };
    count_site_coalitions(&search(node_count).base, policy).map_err(PlanError::from)?;
    let best = |search: Search| search.best().or_else(|| search.backtrack());
    if let Some(planner) = (node_count >= site_count)
        .then(|| best(search(node_count)))
        .flatten()
    {
        return Ok(planner);
    }
    let works = |count| count >= site_count && search(count).candidates().next().is_some();
    let enough =
        least_that_works(node_count, works).ok_or(DesignError::PolicyTooStrong { user_count })?;
    // Backtracking is slow where it fails, so it starts from what is known to work.
    let fewer = (site_count.max(node_count + 1)..enough).rev();
    let fewer = fewer.take_while(|&count| search(count).backtrack().is_some());
    Err(DesignError::TooFewNodes {
        node_count,
        user_count,
        needed: fewer.last().unwrap_or(enough),
    })
}

/// Nodes and sites without users. The larger sites come first.
fn empty_topology(site_count: usize, node_count: usize) -> Access {
    let nodes = (1..=node_count)
        .map(|number| format!("n{number}"))
        .collect();
    let start = |site: usize| site * (node_count / site_count) + site.min(node_count % site_count);
    let site = |site: usize| {
        (
            format!("s{}", site + 1),
            (start(site)..start(site + 1)).collect(),
        )
    };
    Access::new(nodes, Vec::new())
        .and_then(|access| access.with_sites((0..site_count).map(site).collect()))
        .expect("the names differ and the sites are apart")
}

/// Finds a number of nodes above `failing` that works while one fewer does not, by doubling and
/// bisection.
fn least_that_works(mut failing: usize, works: impl Fn(usize) -> bool) -> Option<usize> {
    let (start, mut needed) = (failing, failing + 1);
    while !works(needed) {
        if needed >= MAX_DESIGN_NODES {
            return None;
        }
        (failing, needed) = (needed, (2 * needed - start).min(MAX_DESIGN_NODES));
    }
    while needed - failing > 1 {
        let middle = failing.midpoint(needed);
        *(if works(middle) {
            &mut needed
        } else {
            &mut failing
        }) = middle;
    }
    Some(needed)
}

/// Why no access sets were found.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum DesignError {
    #[error(
        "a design needs from 1 to {MAX_DESIGN_NODES} nodes and from 1 to {MAX_DESIGN_USERS} users"
    )]
    OutOfRange,
    #[error(transparent)]
    Policy(#[from] PlanError),
    #[error(
        "found no access sets on {node_count} nodes that meet this policy for {user_count} users; use {needed} nodes, or a weaker policy"
    )]
    TooFewNodes {
        node_count: usize,
        user_count: usize,
        needed: usize,
    },
    #[error(
        "found no access sets on up to {MAX_DESIGN_NODES} nodes that meet this policy for {user_count} users; use a weaker policy"
    )]
    PolicyTooStrong { user_count: usize },
    #[error(
        "with colluding_sites = {colluding_sites} and down_sites = {down_sites}, a user needs nodes in more sites than the two together, and there {} only {site_count}; use more sites, or a weaker policy",
        if *site_count == 1 { "is" } else { "are" }
    )]
    TooFewSites {
        site_count: usize,
        colluding_sites: usize,
        down_sites: usize,
    },
    #[error(transparent)]
    Access(#[from] AccessError),
}
