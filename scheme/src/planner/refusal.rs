//! Whether any scheme at all can serve a user, and if not, the smallest changes after which one can.

use std::ops::ControlFlow;

use super::error::PlanError;
use crate::observer::{distinct_views, for_each_observer, in_words};
use crate::outage::Outage;
use crate::subsets::for_each_choice;
use crate::{Access, Observer, Policy, Region};

/// The most sets of nodes that are tried as an addition to an access set.
const MOST_TRIALS: usize = 300;

/// The most new nodes that a remedy proposes.
const MOST_NEW_NODES: usize = 16;

/// An observer, or nobody, who sees all that an outage leaves of a user's data.
struct Conflict {
    observer: Option<Observer>,
    /// The nodes that the observer does not see: the user's own, or for a loss all.
    hidden: Vec<usize>,
    is_loss: bool,
}

pub(super) fn is_possible(access: &Access, policy: &Policy, user: usize) -> bool {
    conflict(access, policy, user).is_none()
}

fn conflict(access: &Access, policy: &Policy, user: usize) -> Option<Conflict> {
    let set = access.set(user);
    let views = distinct_views(access, policy, set, &[user]).unwrap_or_default();
    let mut sights: Vec<(Option<Observer>, Vec<usize>)> = (views.into_iter())
        .map(|view| {
            let unseen = (0..set.len()).filter(|&position| !view.visible.contains(position));
            let hidden = unseen.map(|position| set[position]).collect();
            (Some(view.observer), hidden)
        })
        .chain([(None, set.to_vec())])
        .collect();
    sights.sort_by_key(|(_, hidden)| hidden.len());
    let fewest_hidden = sights[0].1.len();
    let down = Outage::down(access, policy);
    if let Some((observer, hidden)) = sights.into_iter().find(|sight| down.allows(&sight.1)) {
        return Some(Conflict {
            observer,
            hidden,
            is_loss: false,
        });
    }
    if fewest_hidden > policy.lost_nodes {
        return None;
    }
    let usable = [set, &access.lenders(user)].concat();
    let lost = |observer: Option<Observer>| {
        let seen = (observer.as_ref()).map_or_else(Vec::new, |observer| observer.nodes(access));
        if usable.len().saturating_sub(seen.len()) > policy.lost_nodes {
            return None;
        }
        let mut hidden = usable.clone();
        hidden.retain(|node| seen.binary_search(node).is_err());
        hidden.sort_unstable();
        (hidden.len() <= policy.lost_nodes).then_some(Conflict {
            observer,
            hidden,
            is_loss: true,
        })
    };
    // Any nodes stand for all coalitions of as many.
    let nodes = &usable[..policy.colluding_nodes.min(usable.len())];
    let mut worst = lost((!nodes.is_empty()).then(|| Observer::Nodes(nodes.to_vec())));
    let others = Policy {
        colluding_nodes: 0,
        ..*policy
    };
    let _ = for_each_observer::<()>(access, &others, |observer| {
        if !observer.users().contains(&user) {
            let found = lost(Some(observer)).into_iter().chain(worst.take());
            worst = found.rev().min_by_key(|conflict| conflict.hidden.len());
        }
        ControlFlow::Continue(())
    });
    worst
}

/// Why no scheme can serve `user`.
pub(super) fn explain(region: &Region, user: usize) -> PlanError {
    let Region { access, policy, .. } = region;
    let has_sites = access.has_failing_sites(policy) || access.colluding_sites(policy).count() > 0;
    // Counting the user's own nodes explains the rest, and a loss of more nodes than there are.
    let is_intricate = |conflict: &Conflict| {
        has_sites || conflict.is_loss && policy.lost_nodes <= access.nodes().len()
    };
    match conflict(access, policy, user).filter(is_intricate) {
        Some(conflict) if !access.set(user).is_empty() => PlanError::Conflict {
            user: access.user_name(user),
            cause: cause(access, policy, user, &conflict),
            remedy: remedy(access, policy, user, &conflict),
        },
        _ => super::error::unmeetable(region, user),
    }
}

fn cause(access: &Access, policy: &Policy, user: usize, conflict: &Conflict) -> String {
    let (name, hidden) = (access.user_name(user), &conflict.hidden);
    let (sites, count) = Outage::down(access, policy).fullest_sites(hidden);
    let outage = match conflict.is_loss {
        false if count == hidden.len() => Observer::Sites(sites),
        _ => Observer::Nodes(hidden.clone()),
    };
    let is_one = matches!(&outage, Observer::Sites(all) | Observer::Nodes(all) if all.len() == 1);
    let survival = match (conflict.is_loss, outage.describe(access)) {
        (true, outage) => format!("survive the loss of {outage}"),
        (false, outage) if is_one => format!("be read while {outage} is down"),
        (false, outage) => format!("be read while {outage} are down"),
    };
    match conflict
        .observer
        .as_ref()
        .map(|observer| observer.describe(access))
    {
        None => format!("cannot {survival}"),
        Some(observer) if hidden.is_empty() => {
            format!("cannot be kept private from {observer}, which sees all of {name}'s nodes")
        }
        Some(observer) => format!(
            "cannot both be kept private from {observer} and {survival}: \
             that observer sees every node that {name} would have left"
        ),
    }
}

/// Changes that have each been tried, and let the user store.
fn remedy(access: &Access, policy: &Policy, user: usize, conflict: &Conflict) -> String {
    let name = access.user_name(user);
    let located = |nodes: &[usize]| {
        let locate = |&node: &usize| match access.site_of(node) {
            Some(site) => format!(
                "{} in site {}",
                access.node_name(node),
                access.site_name(site)
            ),
            None => access.node_name(node),
        };
        in_words(&nodes.iter().map(locate).collect::<Vec<_>>())
    };
    let mut options = Vec::new();
    let least_sites = (policy.colluding_sites.saturating_add(policy.down_sites)).saturating_add(1);
    if (1..least_sites).contains(&access.sites().len()) {
        options.push(format!(
            "spread {name}'s nodes over {least_sites} sites, where the topology has {}",
            access.sites().len()
        ));
    } else if let Some(nodes) = nodes_to_grant(access, policy, user) {
        options.push(format!("give {name} {}", located(&nodes)));
    } else if let Some(sites) = sites_to_grow(access, policy, user) {
        if let Some((old, new)) = nodes_to_swap(access, policy, user) {
            let old = access.node_name(old);
            options.push(format!("give {name} {} in place of {old}", located(&[new])));
        }
        let groups = sites.chunk_by(|a, b| a == b).map(|group| {
            let plural = if group.len() == 1 { "" } else { "s" };
            let site = group[0].map(|site| format!(" in site {}", access.site_name(site)));
            format!("{} node{plural}{}", group.len(), site.unwrap_or_default())
        });
        let groups = in_words(&groups.collect::<Vec<_>>());
        options.push(format!("add {groups} for {name} alone"));
    }
    if let Some(Observer::Users(users)) = &conflict.observer
        && let [other] = users[..]
        && let Some(node) = node_to_withdraw(access, policy, user, other)
    {
        let (node, other) = (access.node_name(node), access.user_name(other));
        options.push(format!("take {node} away from user {other}"));
    }
    options.extend(keys_to_lower(access, policy, user));
    if options.is_empty() {
        options.push(format!("add many more nodes for {name}"));
    }
    options.join(", or ")
}

/// One of the user's nodes and another in its place, with which all who read either can store.
fn nodes_to_swap(access: &Access, policy: &Policy, user: usize) -> Option<(usize, usize)> {
    let set = access.set(user);
    let spare = (0..access.nodes().len()).filter(|node| !set.contains(node));
    let pairs = spare.flat_map(|new| set.iter().map(move |&old| (old, new)));
    pairs.take(MOST_TRIALS).find(|&(old, new)| {
        let nodes = set.iter().map(|&node| if node == old { new } else { node });
        let moved = access.with_set(user, nodes.collect());
        let mut readers = access.watchers(old).iter().chain(access.watchers(new));
        readers.all(|&reader| is_possible(&moved, policy, reader))
    })
}

/// The fewest present nodes that would do, and would leave everybody else able to store.
fn nodes_to_grant(access: &Access, policy: &Policy, user: usize) -> Option<Vec<usize>> {
    let set = access.set(user);
    let in_site = |node: usize| {
        let neighbours = set
            .iter()
            .filter(|&&own| access.site_of(own) == access.site_of(node));
        neighbours.count()
    };
    let mut spare: Vec<usize> = (0..access.nodes().len()).collect();
    spare.retain(|node| !set.contains(node));
    spare.sort_by_key(|&node| (in_site(node), access.watchers(node).len()));
    let mut trials = 0;
    let search = (1..=spare.len()).try_for_each(|size| {
        for_each_choice(spare.len(), size, |choice| {
            let mut nodes: Vec<usize> = choice.iter().map(|&index| spare[index]).collect();
            nodes.sort_unstable();
            let wider = access.with_set(user, [set, &nodes].concat());
            let mut others = nodes.iter().flat_map(|&node| access.watchers(node));
            let is_unharmed = |&other: &usize| {
                is_possible(&wider, policy, other) || !is_possible(access, policy, other)
            };
            trials += 1;
            match is_possible(&wider, policy, user) && others.all(is_unharmed) {
                true => ControlFlow::Break(Some(nodes)),
                false if trials == MOST_TRIALS => ControlFlow::Break(None),
                false => ControlFlow::Continue(()),
            }
        })
    });
    search.break_value().flatten()
}

/// The site of each new node that the user would need for itself, in order.
fn sites_to_grow(access: &Access, policy: &Policy, user: usize) -> Option<Vec<Option<usize>>> {
    let (mut access, mut grown) = (access.clone(), Vec::new());
    while let Some(Conflict {
        observer, hidden, ..
    }) = conflict(&access, policy, user)
    {
        let count = |nodes: &[usize], site| {
            let inside = nodes
                .iter()
                .filter(|&&node| access.site_of(node) == Some(site));
            inside.count()
        };
        let site = (0..access.sites().len())
            .filter(|site| !matches!(&observer, Some(Observer::Sites(seen)) if seen.contains(site)))
            .min_by_key(|&site| (count(&hidden, site), count(access.set(user), site)));
        (grown.len() < MOST_NEW_NODES).then_some(())?;
        let node = access.add_node(String::new(), site);
        access = access.with_set(user, [access.set(user), &[node]].concat());
        grown.push(site);
    }
    grown.sort_unstable();
    Some(grown)
}

/// A node without which `other` can still store, and no longer stands in the user's way.
fn node_to_withdraw(access: &Access, policy: &Policy, user: usize, other: usize) -> Option<usize> {
    let shared = (access.set(other).iter()).filter(|node| access.set(user).contains(node));
    shared.copied().find(|&node| {
        let rest = access.set(other).iter().filter(|&&kept| kept != node);
        let narrower = access.with_set(other, rest.copied().collect());
        [user, other]
            .iter()
            .all(|&user| is_possible(&narrower, policy, user))
    })
}

/// For each key that would do by itself, its highest value that does.
fn keys_to_lower(access: &Access, policy: &Policy, user: usize) -> Vec<String> {
    type Key = fn(&mut Policy) -> &mut usize;
    let keys: [(&str, usize, Key); 6] = [
        ("down_sites", 0, |policy| &mut policy.down_sites),
        ("colluding_sites", 0, |policy| &mut policy.colluding_sites),
        ("colluding_users", 1, |policy| &mut policy.colluding_users),
        ("colluding_nodes", 0, |policy| &mut policy.colluding_nodes),
        ("down_nodes", 0, |policy| &mut policy.down_nodes),
        ("lost_nodes", policy.down_nodes, |policy| {
            &mut policy.lost_nodes
        }),
    ];
    let most = access.nodes().len().max(access.users().len());
    let lowered = |(name, least, key): (&str, usize, Key)| {
        let mut weaker = *policy;
        let values: Vec<usize> = (least..most.min(*key(&mut weaker))).collect();
        let working = values.partition_point(|&value| {
            *key(&mut weaker) = value;
            is_possible(access, &weaker, user)
        });
        Some(format!("lower {name} to {}", values[..working].last()?))
    };
    keys.into_iter().filter_map(lowered).collect()
}
