//! The stripe of last resort: the message is a sum of random pieces, each stored in several copies.
//!
//! Every observer misses all copies of some piece, and no outage takes all copies of any. Such
//! pieces exist whenever the policy can be met at all.

use std::ops::ControlFlow;

use crate::construction::Shape;
use crate::limits::MAX_COLUMNS;
use crate::observer::{Observer, for_each_observer};
use crate::outage::Outage;
use crate::{Access, Policy};

/// `None` if the pieces take more columns than a stripe has.
pub(super) fn shape(access: &Access, policy: &Policy, user: usize) -> Option<Shape> {
    let mut sights = vec![Vec::new()];
    let outcome = for_each_observer(access, policy, |observer: Observer| {
        if !observer.users().contains(&user) {
            sights.push(observer.nodes(access));
        }
        match sights.len() > MOST_SIGHTS {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    });
    outcome.continue_value()?;

    let (set, lenders) = (access.set(user), access.lenders(user));
    let mut copies: Vec<(usize, usize)> = Vec::new();
    let mut piece = 0;
    // The observer that leaves the fewest places to hide a piece is served first.
    let watched = |seen: &&Vec<usize>| set.iter().filter(|node| seen.contains(node)).count();
    while let Some(seen) = sights.iter().max_by_key(watched) {
        let nodes = hiding_place(access, policy, [set, &lenders], seen, &sights)?;
        sights.retain(|seen| nodes.iter().any(|node| seen.contains(node)));
        copies.extend(nodes.into_iter().map(|node| (node, piece)));
        piece += 1;
        if copies.len() > MAX_COLUMNS {
            return None;
        }
    }
    copies.sort_unstable();
    let (columns, pieces) = copies.into_iter().unzip();
    Some(Shape {
        columns,
        rates: vec![(user, 1)],
        pieces,
    })
}

/// More observers than any policy that can be checked names for one stripe.
const MOST_SIGHTS: usize = 4 * crate::limits::MAX_COALITIONS as usize;

/// Nodes outside `seen` for the copies of one piece, which as few other `sights` as possible touch.
/// The user's `own` among them outlast any outage, and with the `borrowed` ones any loss.
fn hiding_place(
    access: &Access,
    policy: &Policy,
    [own, borrowed]: [&[usize]; 2],
    seen: &[usize],
    sights: &[Vec<usize>],
) -> Option<Vec<usize>> {
    let (down, lost) = (Outage::down(access, policy), Outage::lost(access, policy));
    let mut blind: Vec<&Vec<usize>> = sights.iter().collect();
    let mut nodes: Vec<usize> = Vec::new();
    while lost.allows(&nodes) {
        let is_readable = !down.allows(&nodes);
        let needs_site = down.sites > 0 && down.fullest_sites(&nodes).1 == nodes.len();
        let is_new_site = |node: usize| {
            let site = access.site_of(node);
            site.is_none() || nodes.iter().all(|&other| access.site_of(other) != site)
        };
        let offers = own.iter().chain(borrowed.iter().filter(|_| is_readable));
        let node = *offers
            .filter(|node| !seen.contains(node) && !nodes.contains(node))
            .filter(|&&node| !needs_site || is_new_site(node))
            .min_by_key(|node| {
                let sighted = blind.iter().filter(|seen| seen.contains(node));
                (!own.contains(node), sighted.count())
            })?;
        blind.retain(|seen| !seen.contains(&node));
        nodes.push(node);
    }
    Some(nodes)
}
