//! Why there is no plan, and what would make one possible.

use crate::limits::{MAX_COLUMNS, MAX_PLAN_BYTES};
use crate::observer::in_words;
use crate::{Observer, Policy, Region, TooManyCoalitions, Violation};

/// Why a policy cannot be met, or some sizes cannot be planned.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum PlanError {
    #[error("colluding_users = 0 would let users read each other's secrets; set it to at least 1")]
    NoColludingUsers,
    #[error(
        "lost_nodes = {lost_nodes} is below down_nodes = {down_nodes}; raise lost_nodes, or lower down_nodes"
    )]
    LostBelowDown {
        lost_nodes: usize,
        down_nodes: usize,
    },
    #[error(transparent)]
    TooManyCoalitions(#[from] TooManyCoalitions),
    #[error(
        "{user}'s secrets cannot be kept private from {observer}: {hidden} of {user}'s nodes {} out of that observer's sight, and the policy needs {needed}; {remedy}",
        if *hidden == 1 { "is" } else { "are" }
    )]
    Unmeetable {
        user: String,
        observer: String,
        hidden: usize,
        needed: usize,
        remedy: String,
    },
    #[error(
        "{user}'s access set is too small for the policy: it has {node_count} of the {needed} nodes needed; add nodes to it"
    )]
    TooFewNodes {
        user: String,
        node_count: usize,
        needed: usize,
    },
    #[error("{user}'s secrets {cause}; {remedy}")]
    Conflict {
        user: String,
        cause: String,
        remedy: String,
    },
    #[error(
        "{user}'s nodes are watched in so many ways that no stripe of {MAX_COLUMNS} columns was found to meet the policy; give {user} more nodes that few others read"
    )]
    TooIntricate { user: String },
    #[error("there is no user number {user}")]
    UnknownUser { user: usize },
    #[error("sizes are given for {given} users, but there are {user_count}")]
    SizeCount { given: usize, user_count: usize },
    #[error("the sizes add up to more than the limit of {MAX_PLAN_BYTES} bytes; split the batch")]
    TooLarge,
    #[error("no code for {user} alone passed the check: {violation}")]
    Unchecked { user: String, violation: Violation },
}

/// Refuses a policy that makes no sense for any topology.
pub(crate) fn check_policy(policy: &Policy) -> Result<(), PlanError> {
    let Policy {
        lost_nodes,
        down_nodes,
        ..
    } = *policy;
    if policy.colluding_users == 0 {
        return Err(PlanError::NoColludingUsers);
    }
    if lost_nodes < down_nodes {
        return Err(PlanError::LostBelowDown {
            lost_nodes,
            down_nodes,
        });
    }
    Ok(())
}

/// Why `user` has no stripe of its own, by counting its nodes.
pub(super) fn unmeetable(region: &Region, user: usize) -> PlanError {
    let (single, policy) = (region.single(user), &region.policy);
    let hidden = single.limit;
    let faults = if hidden <= policy.down_nodes {
        policy.down_nodes
    } else {
        policy.lost_nodes
    };
    let needed = faults.saturating_add(1);
    let name = region.access.user_name(user);
    match &single.observer {
        Some(observer) => PlanError::Unmeetable {
            user: name,
            observer: observer.describe(&region.access),
            hidden,
            needed,
            remedy: remedy(region, user, observer, needed - hidden),
        },
        None => PlanError::TooFewNodes {
            user: name,
            node_count: hidden,
            needed,
        },
    }
}

/// The smallest changes that each hide `missing` more of the user's nodes from the observer.
fn remedy(region: &Region, user: usize, observer: &Observer, missing: usize) -> String {
    let Region { access, policy, .. } = region;
    let (name, set, hidden) = (
        access.user_name(user),
        access.set(user),
        region.single(user).limit,
    );
    let seen = observer.nodes(access);
    let names = |nodes: &[usize]| {
        in_words(
            &nodes
                .iter()
                .map(|&node| access.node_name(node))
                .collect::<Vec<_>>(),
        )
    };
    let count = format!("{missing} more node{}", if missing == 1 { "" } else { "s" });

    // The least watched nodes are the least likely to help some other observer.
    let mut spare: Vec<usize> = (0..access.nodes().len())
        .filter(|node| !set.contains(node) && !seen.contains(node))
        .collect();
    spare.sort_by_key(|&node| access.watchers(node).len());
    let mut options = vec![match spare.get(..missing) {
        Some(nodes) => format!("give {name} {count}, such as {}", names(nodes)),
        None => format!("add {count} for {name} alone"),
    }];
    let shared: Vec<usize> = set
        .iter()
        .copied()
        .filter(|node| seen.contains(node))
        .collect();
    match observer {
        Observer::Users(users) => {
            if let Some(nodes) = shared.get(..missing) {
                options.push(format!(
                    "take {} away from {}",
                    names(nodes),
                    observer.describe(access)
                ));
            }
            if users.len() > 1 {
                options.push(format!("lower colluding_users below {}", users.len()));
            }
        }
        Observer::Sites(_) => {}
        Observer::Nodes(nodes) => {
            options.extend(
                nodes
                    .len()
                    .checked_sub(missing)
                    .map(|most| format!("lower colluding_nodes to {most}")),
            );
        }
    }
    if let Some(most) = hidden.checked_sub(1) {
        let keys = if policy.down_nodes > most {
            "down_nodes and lost_nodes"
        } else {
            "lost_nodes"
        };
        options.push(format!("lower {keys} to {most}"));
    }
    options.join(", or ")
}
