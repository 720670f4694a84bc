//! The observers that a policy names, and what each sees of a set of nodes.

use std::collections::HashSet;
use std::ops::ControlFlow;

use crate::limits::MAX_COALITIONS;
use crate::subsets::{Mask, choices, for_each_choice};
use crate::{Access, Policy};

/// Someone who sees whole nodes and must learn nothing from them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Observer {
    /// These users together, with all their nodes.
    Users(Vec<usize>),
    /// These nodes together.
    Nodes(Vec<usize>),
    /// These sites together, with all their nodes. They are numbered as in [`Access::sites`], and
    /// those of [`Access::with_observing_sites`] after them.
    Sites(Vec<usize>),
}

impl Observer {
    /// The observer in words, such as `user alice` or `nodes n1 and n2`.
    pub fn describe(&self, access: &Access) -> String {
        let (kind, names): (_, Vec<_>) = match self {
            Self::Users(users) => (
                "user",
                users.iter().map(|&user| access.user_name(user)).collect(),
            ),
            Self::Nodes(nodes) => (
                "node",
                nodes.iter().map(|&node| access.node_name(node)).collect(),
            ),
            Self::Sites(sites) => (
                "site",
                sites.iter().map(|&site| access.site_name(site)).collect(),
            ),
        };
        format!(
            "{kind}{} {}",
            if names.len() == 1 { "" } else { "s" },
            in_words(&names)
        )
    }

    /// The users who are part of it, and so not protected from it.
    pub(crate) fn users(&self) -> &[usize] {
        match self {
            Self::Users(users) => users,
            Self::Nodes(_) | Self::Sites(_) => &[],
        }
    }

    /// The nodes it sees, in increasing order.
    pub(crate) fn nodes(&self, access: &Access) -> Vec<usize> {
        let mut nodes = match self {
            Self::Users(users) => users
                .iter()
                .flat_map(|&user| access.reach(user))
                .copied()
                .collect(),
            Self::Nodes(nodes) => nodes.clone(),
            Self::Sites(sites) => sites
                .iter()
                .flat_map(|&site| access.site_nodes(site))
                .copied()
                .collect(),
        };
        nodes.sort_unstable();
        nodes.dedup();
        nodes
    }
}

/// Visits every observer that `policy` names: users, then sites, then nodes.
pub(crate) fn for_each_observer<B>(
    access: &Access,
    policy: &Policy,
    mut visit: impl FnMut(Observer) -> ControlFlow<B>,
) -> ControlFlow<B> {
    let (user_count, node_count) = (access.users().len(), access.nodes().len());
    for size in 1..=policy.colluding_users.min(user_count) {
        for_each_choice(user_count, size, |users| {
            visit(Observer::Users(users.to_vec()))
        })?;
    }
    for (sites, size) in access.colluding_sites(policy) {
        for_each_choice(sites.len(), size, |choice| {
            visit(Observer::Sites(
                choice.iter().map(|i| sites.start + i).collect(),
            ))
        })?;
    }
    match policy.colluding_nodes.min(node_count) {
        0 => ControlFlow::Continue(()),
        size => for_each_choice(node_count, size, |nodes| {
            visit(Observer::Nodes(nodes.to_vec()))
        }),
    }
}

/// `a`, `a and b`, `a, b and c`.
pub(crate) fn in_words(names: &[String]) -> String {
    match names {
        [most @ .., last] if !most.is_empty() => format!("{} and {last}", most.join(", ")),
        _ => names.concat(),
    }
}

/// What one observer sees of a stripe.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub observer: Observer,
    /// Positions in the stripe's list of nodes.
    pub visible: Mask,
}

/// A policy names more observers than can be checked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{key} = {size} makes too many coalitions among {among} to check: the limit is {MAX_COALITIONS}; lower {key} to {largest}"
)]
pub struct TooManyCoalitions {
    key: &'static str,
    size: usize,
    among: String,
    largest: usize,
}

/// Refuses a policy that names too many coalitions of so many users, or of so many nodes.
pub(crate) fn count_coalitions(
    policy: &Policy,
    user_count: usize,
    node_count: usize,
) -> Result<(), TooManyCoalitions> {
    let mut total = 0u64;
    // Single users are never refused: they cost no more than reading the topology did.
    for size in 2..=policy.colluding_users.min(user_count) {
        total = total.saturating_add(choices(user_count, size));
        if total > MAX_COALITIONS {
            return Err(TooManyCoalitions {
                key: "colluding_users",
                size: policy.colluding_users,
                among: format!("{user_count} users"),
                largest: size - 1,
            });
        }
    }
    let too_many = |size: usize| size > 1 && choices(node_count, size) > MAX_COALITIONS;
    // Stripes with fewer nodes peak at half of theirs, so larger coalitions are no cheaper.
    match (0..=policy.colluding_nodes.min(node_count)).find(|&size| too_many(size)) {
        Some(size) => Err(TooManyCoalitions {
            key: "colluding_nodes",
            size: policy.colluding_nodes,
            among: format!("{node_count} nodes"),
            largest: size - 1,
        }),
        None => Ok(()),
    }
}

/// Refuses a policy that names too many coalitions of sites.
pub(crate) fn count_site_coalitions(
    access: &Access,
    policy: &Policy,
) -> Result<(), TooManyCoalitions> {
    for (sites, size) in access.colluding_sites(policy) {
        if let Some(first) = (2..=size).find(|&size| choices(sites.len(), size) > MAX_COALITIONS) {
            return Err(TooManyCoalitions {
                key: "colluding_sites",
                size,
                among: format!("{} sites", sites.len()),
                largest: first - 1,
            });
        }
    }
    Ok(())
}

/// Every observer's view of `nodes`.
pub(crate) fn all_views(
    access: &Access,
    policy: &Policy,
    nodes: &[usize],
) -> Result<Vec<View>, TooManyCoalitions> {
    coalitions(access, policy, &access.watchers.sightings(nodes), nodes)
}

/// The views that matter to a stripe on `nodes` that holds data of `owners`.
///
/// Outsiders who see the same nodes learn the same, so one stands for all of them. Among many users,
/// it also stands for those who see only a part of that.
pub(crate) fn distinct_views(
    access: &Access,
    policy: &Policy,
    nodes: &[usize],
    owners: &[usize],
) -> Result<Vec<View>, TooManyCoalitions> {
    let mut seen = HashSet::new();
    let few = access.watchers.widest_sightings(nodes, owners);
    let owners: HashSet<usize> = owners.iter().copied().collect();
    let users = few.unwrap_or_else(|| {
        let mut users = access.watchers.sightings(nodes);
        users.retain(|(user, visible)| owners.contains(user) || seen.insert(*visible));
        users
    });
    let mut views = coalitions(access, policy, &users, nodes)?;
    seen.clear();
    views.retain(|view| {
        match view
            .observer
            .users()
            .iter()
            .filter(|user| owners.contains(user))
            .count()
        {
            0 => seen.insert(view.visible),
            included => included < owners.len(),
        }
    });
    Ok(views)
}

/// Of the views of a stripe with one owner, those that no other includes. The rest can show no more.
pub(crate) fn widest(mut views: Vec<View>) -> Vec<View> {
    views.sort_by_cached_key(|view| std::cmp::Reverse(view.visible.len()));
    let mut kept = Vec::<View>::new();
    for view in views {
        if !kept
            .iter()
            .any(|wider| wider.visible & view.visible == view.visible)
        {
            kept.push(view);
        }
    }
    kept
}

fn coalitions(
    access: &Access,
    policy: &Policy,
    users: &[(usize, Mask)],
    nodes: &[usize],
) -> Result<Vec<View>, TooManyCoalitions> {
    count_coalitions(policy, users.len(), nodes.len())?;
    count_site_coalitions(access, policy)?;
    let mut views = Vec::new();
    // A smaller coalition sees less but must be kept from more users, so every size counts.
    for size in 1..=policy.colluding_users.min(users.len()) {
        let _ = for_each_choice::<()>(users.len(), size, |choice| {
            views.push(View {
                observer: Observer::Users(choice.iter().map(|&i| users[i].0).collect()),
                visible: choice
                    .iter()
                    .fold(Mask::default(), |all, &i| all | users[i].1),
            });
            ControlFlow::Continue(())
        });
    }
    for (sites, size) in access.colluding_sites(policy) {
        let sight = |site| {
            let inside = |&position: &usize| {
                (access.site_nodes(site).binary_search(&nodes[position])).is_ok()
            };
            (site, (0..nodes.len()).filter(inside).collect::<Mask>())
        };
        let sites: Vec<_> = sites.map(sight).filter(|site| site.1.len() > 0).collect();
        let _ = for_each_choice::<()>(sites.len(), size.min(sites.len()).max(1), |choice| {
            views.push(View {
                observer: Observer::Sites(choice.iter().map(|&i| sites[i].0).collect()),
                visible: choice
                    .iter()
                    .fold(Mask::default(), |all, &i| all | sites[i].1),
            });
            ControlFlow::Continue(())
        });
    }
    if policy.colluding_nodes > 0 {
        let _ = for_each_choice::<()>(
            nodes.len(),
            policy.colluding_nodes.min(nodes.len()),
            |choice| {
                views.push(View {
                    observer: Observer::Nodes(choice.iter().map(|&i| nodes[i]).collect()),
                    visible: choice.iter().copied().collect(),
                });
                ControlFlow::Continue(())
            },
        );
    }
    Ok(views)
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::index::sample};

    #[test]
    fn whatever_an_observer_sees_lies_within_a_view_that_is_checked() {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        let users = (0..100)
            .map(|user| (format!("u{user}"), sample(rng, 16, 4).into_vec()))
            .collect();
        let access = Access::new((0..16).map(|node| format!("n{node}")).collect(), users).unwrap();
        for (user, colluding_users) in (0..12).zip([1, 2].into_iter().cycle()) {
            let policy = Policy {
                colluding_users,
                ..Policy::default()
            };
            let (nodes, owners) = (Vec::from_iter(user..user + 5), &[user, 99][..1 + user / 6]);
            let mut kept = distinct_views(&access, &policy, &nodes, owners).unwrap();
            if owners.len() == 1 {
                kept = widest(kept);
            }
            let protected = |view: &View| {
                Vec::from_iter(
                    owners
                        .iter()
                        .filter(|user| !view.observer.users().contains(user)),
                )
            };
            let all = all_views(&access, &policy, &nodes).unwrap();
            assert!(kept.len() < all.len());
            for view in all.iter().filter(|view| !protected(view).is_empty()) {
                let stands_for_it = |wider: &View| {
                    wider.visible & view.visible == view.visible
                        && protected(view)
                            .iter()
                            .all(|user| protected(wider).contains(user))
                };
                assert!(kept.iter().any(stands_for_it), "{view:?}");
            }
        }
    }
}
