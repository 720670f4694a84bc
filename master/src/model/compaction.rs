//! What to rewrite in the background.
//!
//! Placements fall into tiers by size, each four times the last, and a tier is merged when it has
//! four. A byte thus moves once for each tier, and a reader looks through a few placements for each.

use super::health::Health;
use super::names::Names;
use super::placed::Placed;
use super::rules::Rules;
use dmuss_proto::format::index::slot_bytes;
use dmuss_proto::v1::Section;
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// All below this size is the first tier.
const FIRST_TIER_BYTES: u64 = 64 * 1024;
const FAN_IN: usize = 4;
const MOST_MERGED: usize = 256;
/// Merges on either side of this run apart, so that a long one never holds up the short ones.
const LARGE_BYTES: u64 = 4 * 1024 * 1024;
/// From this size on, a placement is merged only by `compact`.
const FINAL_BYTES: u64 = 1 << 30;
/// Below this, planning costs more than it saves.
const JOINT_BYTES: u64 = 256 * 1024;
/// Which placements one worker looks after.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Small,
    Large,
}

/// How the payloads of a placement are coded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Coding {
    /// By one plan for all its users.
    #[default]
    Joint,
    /// In a stripe for each user, which needs no planning.
    Separate,
}

fn tier(weight: u64) -> u32 {
    (weight / FIRST_TIER_BYTES)
        .checked_ilog(FAN_IN as u64)
        .map_or(0, |log| log + 1)
}

/// The members of the lowest full tier.
fn full_tier<T>(items: Vec<T>, weight: impl Fn(&T) -> u64, weights: &Range<u64>) -> Vec<T> {
    let mut tiers = BTreeMap::<_, Vec<_>>::new();
    for item in items
        .into_iter()
        .filter(|item| weights.contains(&weight(item)))
    {
        tiers.entry(tier(weight(&item))).or_default().push(item);
    }
    let full = tiers.into_values().find(|members| members.len() >= FAN_IN);
    full.into_iter().flatten().take(MOST_MERGED).collect()
}

/// The placements of a class to merge next, out of those that are `free`.
pub fn to_merge(class: Class, free: Vec<Arc<Placed>>) -> Vec<Arc<Placed>> {
    let weights = match class {
        Class::Small => 0..LARGE_BYTES,
        Class::Large => LARGE_BYTES..FINAL_BYTES,
    };
    full_tier(free, |placed| placed.weight(), &weights)
}

/// Whether background work may rewrite a placement now. One user's outage must not stop the
/// merging of the others' writes.
pub fn is_movable(placed: &Placed, rules: &Rules, health: &Health) -> bool {
    let quorum = rules.quorum(placed.users().filter_map(|user| rules.user(user)));
    !health.lost.contains_key(&placed.id()) && quorum.holds(|node| health.is_down(node))
}

pub fn coding(placements: &[Arc<Placed>]) -> Coding {
    match placements.iter().map(|placed| placed.weight()).sum() {
        ..JOINT_BYTES => Coding::Separate,
        _ => Coding::Joint,
    }
}

/// Versions past the kept number leave only by a rewrite. One that frees half pays for itself.
pub fn is_half_dead(placed: &Placed, names: &Names) -> bool {
    let live_weight = |(index, user, entries): (usize, _, &[_])| {
        let live = entries.iter().filter(|entry| names.is_live(user, entry));
        let index_share = placed.layout.users[index].index_bytes / entries.len().max(1) as u64;
        live.map(|entry| slot_bytes(entry.size) + index_share)
            .sum::<u64>()
    };
    placed.weight() >= FIRST_TIER_BYTES
        && 2 * placed.tenants().map(live_weight).sum::<u64>() < placed.weight()
}

/// Whether a rewrite would carry over every entry of a placement.
pub fn is_all_live(placed: &Placed, rules: &Rules, names: &Names) -> bool {
    placed.tenants().all(|(_, user, entries)| {
        rules.user(user).is_some() && entries.iter().all(|entry| names.is_live(user, entry))
    })
}

/// Whether no node holds more of a placement than a new plan would give the fullest one.
pub fn meets_plan(placed: &Placed, rules: &Rules) -> bool {
    let layout = &placed.layout;
    let mut sizes = vec![0; rules.planner.access().users().len()];
    for tenant in &layout.users {
        if let Some(user) = rules.user(&tenant.name) {
            sizes[user] = tenant.payload_bytes;
        }
    }
    let mut held = vec![0; layout.nodes.len()];
    for stripe in layout
        .stripes
        .iter()
        .filter(|stripe| stripe.section == Section::Payload)
    {
        for &node in stripe.code.columns() {
            held[node] += stripe.cut.width;
        }
    }
    let plan = rules.planner.plan(&sizes);
    plan.is_ok_and(|plan| held.iter().all(|&bytes| bytes <= plan.fullest_node_bytes()))
}

#[cfg(test)]
mod tests {
    use super::super::fault::Fault;
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn one_users_outage_leaves_the_others_placements_movable() {
        let mut state = sample::state(APART);
        for user in ["alice", "bob"] {
            state = sample::after(&state, &sample::put(&state, user, "a"));
        }
        let mut health = Health::default();
        for node in ["n1", "n2"] {
            health.note_down(node, &Fault::timeout());
        }
        let movable = [0, 1].map(|at| is_movable(&state.placements[at], &state.rules, &health));
        assert_eq!(movable, [false, true]);
    }

    /// Feeds `count` puts through the policy. Gives the bytes rewritten and the most placements.
    fn simulate(count: u64, put_bytes: u64) -> (u64, usize) {
        let (mut weights, mut rewritten, mut most) = (Vec::new(), 0, 0);
        for _ in 0..count {
            weights.push(put_bytes);
            loop {
                let merged = full_tier(
                    (0..weights.len()).collect(),
                    |&i| weights[i],
                    &(0..FINAL_BYTES),
                );
                if merged.is_empty() {
                    break;
                }
                let weight = merged.iter().rev().map(|&i| weights.remove(i)).sum();
                weights.push(weight);
                rewritten += weight;
            }
            most = most.max(weights.len());
        }
        (rewritten, most)
    }

    #[test]
    fn rewriting_grows_as_n_log_n_and_placements_as_log_n() {
        for put_bytes in [512, 4096, 10_000] {
            for count in [1_000_u64, 10_000, 100_000] {
                let (rewritten, most) = simulate(count, put_bytes);
                let tiers = u64::from(tier(count * put_bytes)) + 1;
                assert!(
                    rewritten <= count * (FIRST_TIER_BYTES / 3 + put_bytes * tiers),
                    "{count} of {put_bytes}: {rewritten}"
                );
                assert!(
                    most as u64 <= 3 * tiers,
                    "{count} of {put_bytes}: {most} placements"
                );
            }
        }
    }
}
