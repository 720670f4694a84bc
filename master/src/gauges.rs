//! The master's own metrics.

use crate::epoch::Epoch;
use crate::master::Master;
use crate::model::summary::{self, Summary};
use dmuss_daemon::metrics::{Level, Levels, Metrics};
use dmuss_input::limits::MASTER_GAUGE_TIME;
use dmuss_proto::{blocking, v1::Stamp};
use std::{sync::Arc, time::Instant};

/// Working out the bound takes at most one part in this many of a core.
const BOUND_REST: u32 = 100;

struct Gauges {
    active: Level,
    placements: Level,
    degraded_placements: Level,
    repair_backlog: Level,
    lost_secrets: Level,
    bound_bytes: Level,
    stored_over_bound: Level,
    node_up: Levels,
    stored_bytes: Levels,
    node_expiry: Levels,
}

/// Keeps the gauges current. On a master that is not active they are zero.
pub async fn publish(master: Arc<Master>, metrics: Arc<Metrics>) {
    let (gauges, mut bound) = (Gauges::new(&metrics), None);
    loop {
        let epoch = master.epoch().ok();
        gauges.active.set(u8::from(epoch.is_some()).into());
        let summary;
        (summary, bound) = match epoch {
            Some(epoch) => blocking(move || measure(&epoch, bound)).await,
            None => (Summary::default(), None),
        };
        gauges.show(&summary, bound.map_or(0.0, |(.., bytes)| bytes));
        tokio::time::sleep(MASTER_GAUGE_TIME).await;
    }
}

/// The bound as of a commit. It takes a walk over every secret, and so is kept until the next
/// commit, and at least until this time.
type Bound = Option<(Stamp, Instant, f64)>;

fn measure(epoch: &Epoch, known: Bound) -> (Summary, Bound) {
    let state = epoch.ledger.state();
    let bound = known
        .filter(|&(stamp, until, _)| stamp == state.commit.stamp || Instant::now() < until)
        .or_else(|| {
            let began = Instant::now();
            let usage = epoch.ledger.names(|names| summary::usage(&state, names));
            let bytes = summary::bound_bytes(&state, &usage);
            Some((
                state.commit.stamp,
                began + BOUND_REST * began.elapsed(),
                bytes,
            ))
        });
    (
        epoch.fleet.health(|health| Summary::new(&state, health)),
        bound,
    )
}

impl Gauges {
    fn new(metrics: &Metrics) -> Self {
        let by_node = |name, help| metrics.add(name, help, &Levels::default());
        Self {
            active: metrics.level("master_active", "1 on the active master"),
            placements: metrics.level("placements", "Live placements"),
            degraded_placements: metrics.level(
                "degraded_placements",
                "Placements with a share that is missing or out of reach",
            ),
            repair_backlog: metrics
                .level("repair_backlog", "Shares that are missing or out of reach"),
            lost_secrets: metrics.level("lost_secrets", "Secrets that cannot be rebuilt"),
            bound_bytes: metrics.level("bound_bytes", "The least that the fullest node could hold"),
            stored_over_bound: metrics.level(
                "stored_over_bound_ratio",
                "Bytes on the fullest node over the bound",
            ),
            node_up: by_node("node_up", "1 if the master reaches the node"),
            stored_bytes: by_node("stored_bytes", "Bytes of shares on the node"),
            node_expiry: by_node(
                "node_certificate_expiry_timestamp_seconds",
                "When the node's certificate expires",
            ),
        }
    }

    fn show(&self, summary: &Summary, bound_bytes: f64) {
        self.placements.set(summary.placements as f64);
        self.degraded_placements
            .set(summary.degraded_placements as f64);
        self.repair_backlog.set(summary.repair_backlog() as f64);
        self.lost_secrets.set(summary.lost.len() as f64);
        self.bound_bytes.set(bound_bytes);
        let stored = summary
            .nodes
            .iter()
            .map(|node| node.health.stock.stored_bytes);
        let fullest = stored.max().unwrap_or(0) as f64;
        self.stored_over_bound.set(if bound_bytes > 0.0 {
            fullest / bound_bytes
        } else {
            0.0
        });

        for levels in [&self.node_up, &self.stored_bytes, &self.node_expiry] {
            levels.clear();
        }
        for node in &summary.nodes {
            let set = |levels: &Levels, value| {
                levels
                    .get_or_create(&[("node", node.name.clone())])
                    .set(value)
            };

            set(&self.node_up, u8::from(node.health.down.is_none()).into());
            set(&self.stored_bytes, node.health.stock.stored_bytes as f64);
            if let Some(lifetime) = node.health.certificate {
                set(&self.node_expiry, lifetime.expires_at as f64);
            }
        }
    }
}
