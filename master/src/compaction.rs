//! Choosing what to rewrite in the background.
//!
//! Placements fall into tiers by size, each four times the last, and a tier is merged when it has
//! four. A byte thus moves once for each tier, and a reader looks through a few placements for each.

use crate::active::Active;
use crate::placed::Placed;
use crate::progress::Progress;
use crate::rewrite::Rewrite;
use dmuss_proto::v1::Section;
use dmuss_proto::{blocking, lock};
use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};
use tokio::time::{Instant, sleep};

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
const LARGE_REST: Duration = Duration::from_secs(10);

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

impl Active {
    pub fn spawn_compaction(self: &Arc<Self>) {
        self.tasks.spawn(self.clone().merge_small());
        self.tasks.spawn(self.clone().merge_large());
        self.tasks.spawn(self.clone().refresh_on_schedule());
    }

    async fn merge_small(self: Arc<Self>) {
        let mut commits = self.state.subscribe();
        loop {
            commits.mark_unchanged();
            if !self
                .merge(|free| full_tier(free, |placed| placed.weight(), &(0..LARGE_BYTES)))
                .await
            {
                tokio::time::timeout(4 * self.timing.probe, commits.changed())
                    .await
                    .ok();
            }
        }
    }

    async fn merge_large(self: Arc<Self>) {
        let mut examined = None;
        loop {
            sleep(LARGE_REST).await;
            while self
                .merge(|free| {
                    full_tier(free, |placed| placed.weight(), &(LARGE_BYTES..FINAL_BYTES))
                })
                .await
            {}
            // Versions past the kept number leave only by a rewrite. One that frees half pays for itself.
            let state = self.state();
            if examined.replace(state.commit.stamp) != Some(state.commit.stamp) {
                for placed in state
                    .placements
                    .iter()
                    .filter(|placed| placed.weight() >= FIRST_TIER_BYTES)
                {
                    if 2 * self.live_weight(placed) < placed.weight() {
                        self.merge(|free| {
                            free.into_iter()
                                .filter(|other| other.id() == placed.id())
                                .collect()
                        })
                        .await;
                    }
                }
            }
        }
    }

    /// What a placement would weigh after a rewrite, roughly.
    fn live_weight(&self, placed: &Placed) -> u64 {
        let names = lock(&self.names);
        let weight = |(index, user, entries): (usize, _, &[_])| {
            let live = entries.iter().filter(|entry| names.is_live(user, entry));
            let index_share = placed.layout.users[index].index_bytes / entries.len().max(1) as u64;
            live.map(|entry| dmuss_proto::format::index::slot_bytes(entry.size) + index_share)
                .sum::<u64>()
        };
        placed.tenants().map(weight).sum()
    }

    /// Rewrites what `choose` picks, and says whether it did.
    async fn merge(
        self: &Arc<Self>,
        choose: impl FnOnce(Vec<Arc<Placed>>) -> Vec<Arc<Placed>>,
    ) -> bool {
        let lost: Vec<_> = lock(&self.health).lost.keys().copied().collect();
        let state = self.state();
        // One user's outage must not stop the merging of the others' writes.
        let usable = |placed: &Arc<Placed>| {
            let health = lock(&self.health);
            let writable = |user| {
                state
                    .rules
                    .nodes_of(user)
                    .filter(|node| health.is_down(node))
                    .count()
                    <= state.rules.planner.policy().down_nodes
            };
            !lost.contains(&placed.id())
                && placed
                    .tenants()
                    .filter_map(|tenant| state.rules.user(tenant.1))
                    .all(writable)
        };
        let Some(claim) = self.try_claim(|free| choose(free.into_iter().filter(usable).collect()))
        else {
            return false;
        };
        let separately = claim
            .placements
            .iter()
            .map(|placed| placed.weight())
            .sum::<u64>()
            < JOINT_BYTES;
        let Err(error) = self
            .rewrite(
                &claim,
                Rewrite {
                    separately,
                    ..Rewrite::default()
                },
            )
            .await
        else {
            return true;
        };
        drop(claim);
        tracing::debug!("compaction is put off: {error}");
        sleep(4 * self.timing.probe).await;
        false
    }

    async fn refresh_on_schedule(self: Arc<Self>) {
        let mut not_before = Instant::now();
        loop {
            sleep(self.timing.probe).await;
            let state = self.state();
            let Some(every) = state.rules.target.refresh_every else {
                continue;
            };
            let due = self
                .turn
                .lock()
                .await
                .refreshed_at
                .saturating_add(every.as_secs());
            if due <= dmuss_proto::timing::now().as_secs()
                && not_before <= Instant::now()
                && !state.placements.is_empty()
                && let Err(error) = self.refresh(Progress::default(), false).await
            {
                tracing::warn!("the scheduled refresh failed: {error}");
                not_before = Instant::now() + every.min(Duration::from_secs(60));
            }
        }
    }

    /// Whether these are one placement with nothing dead in it, and as small as the plan.
    pub async fn is_compact(&self, placements: &[Arc<Placed>]) -> bool {
        let [placed] = placements else {
            return placements.is_empty();
        };
        let (rules, layout) = (self.state().rules.clone(), &placed.layout);
        let mut sizes = vec![0; rules.planner.access().users().len()];
        for (index, name, entries) in placed.tenants() {
            match rules
                .user(name)
                .filter(|_| self.live_entries(name, entries).len() == entries.len())
            {
                Some(user) => sizes[user] = layout.users[index].payload_bytes,
                None => return false,
            }
        }
        let mut held = vec![0; layout.nodes.len()];
        for stripe in layout
            .stripes
            .iter()
            .filter(|stripe| stripe.section == Section::Payload)
        {
            stripe
                .code
                .columns()
                .iter()
                .for_each(|&node| held[node] += stripe.cut.width);
        }
        let planned = blocking(move || {
            rules
                .planner
                .plan(&sizes)
                .map(|plan| plan.fullest_node_bytes())
        })
        .await;
        planned.is_ok_and(|planned| held.iter().all(|&bytes| bytes <= planned))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
