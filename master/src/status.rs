//! The state of the cluster, for `dmuss status` and for Prometheus.

use crate::activate::Master;
use crate::active::{Active, State};
use dmuss_daemon::metrics::{Levels, Metrics};
use dmuss_input::limits::{MAX_LISTED_BYTES, MAX_LISTED_NAMES};
use dmuss_proto::certificate::{earliest_expiry, expiry_warning};
use dmuss_proto::v1::{NodeStatus, Phase, StatusResponse, UserStatus};
use dmuss_proto::{blocking, lock};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// The part of the status that takes a walk over every secret.
#[derive(Clone)]
struct Usage {
    users: Vec<UserStatus>,
    bound_bytes: f64,
}

impl Active {
    /// Probes every node first, so that the answer is about now.
    pub async fn status(self: &Arc<Self>) -> StatusResponse {
        self.probe_all(&self.nodes.all(), Default::default(), self.timing.call / 4)
            .await;
        let (active, state) = (self.clone(), self.state());
        blocking(move || active.describe(&state, active.usage(&state))).await
    }

    fn usage(&self, state: &State) -> Usage {
        let (mut bytes, names) = (HashMap::<&str, u64>::new(), lock(&self.names));
        for (_, user, entries) in state.placements.iter().flat_map(|placed| placed.tenants()) {
            let live = entries.iter().filter(|entry| names.is_live(user, entry));
            *bytes.entry(user).or_default() += live.map(|entry| entry.size).sum::<u64>();
        }
        let users = state
            .rules
            .planner
            .access()
            .users()
            .iter()
            .map(|user| UserStatus {
                name: user.clone(),
                secrets: names.of(user).filter(|head| !head.deleted).count() as u64,
                bytes: bytes.get(user.as_str()).copied().unwrap_or(0),
            });
        let users: Vec<_> = users.collect();
        drop(names);
        let sizes: Vec<_> = users.iter().map(|user| user.bytes).collect();
        Usage {
            bound_bytes: state.rules.planner.bound(&sizes),
            users,
        }
    }

    fn describe(&self, state: &State, usage: Usage) -> StatusResponse {
        let mut status = StatusResponse {
            cluster: state.roster.cluster.clone(),
            topology: state.roster.topology.clone(),
            users: usage.users,
            bound_bytes: usage.bound_bytes,
            placements: state.placements.len() as u64,
            applying: state.rules.phase != Phase::Settled,
            warnings: self.unknown_share_warnings(),
            ..Default::default()
        };
        let identity = &self.nodes.identity;
        status.warnings.extend(expiry_warning(
            &"the master",
            identity.credentials().certificate.expires_at,
        ));
        let authority = earliest_expiry(&identity.folder.join("ca.pem"));
        status
            .warnings
            .extend(authority.and_then(|at| expiry_warning(&"the CA", at)));

        let (mut health, mut degraded) = (lock(&self.health), HashSet::new());
        for (name, address) in state.roster.addresses() {
            let node = health.node(name);
            let held = state
                .placements
                .iter()
                .filter(|placed| placed.layout.node(name).is_some())
                .map(|placed| placed.id());
            let missing: Vec<_> = held
                .filter(|id| node.down.is_some() || node.missing.contains_key(id))
                .collect();
            status.repair_backlog += missing.len() as u64;
            if node.certificate_expires_at != 0 {
                status.warnings.extend(expiry_warning(
                    &format_args!("node/{name}"),
                    node.certificate_expires_at,
                ));
            }
            status.nodes.push(NodeStatus {
                name: name.into(),
                address: address.into(),
                up: node.down.is_none(),
                problem: node
                    .down
                    .as_ref()
                    .or(node.unrepaired.as_ref())
                    .map(ToString::to_string)
                    .unwrap_or_default(),
                stored_bytes: node.stored_bytes,
                missing_shares: missing.len() as u64,
                unknown_shares: node.unknown,
                certificate_expires_at: node.certificate_expires_at,
            });
            degraded.extend(missing);
        }
        degraded.extend(
            state
                .placements
                .iter()
                .filter(|placed| placed.entries.contains(&None))
                .map(|placed| placed.id()),
        );
        health.lost.retain(|id, _| degraded.contains(id));
        status.lost = listed(health.lost.values().flatten().cloned().collect());
        status.degraded_placements = degraded.len() as u64;
        status.healthy =
            degraded.is_empty() && !status.applying && status.nodes.iter().all(|node| node.up);
        status
    }

    pub fn unknown_share_warnings(&self) -> Vec<String> {
        let health = lock(&self.health);
        let holders = health
            .nodes
            .iter()
            .filter(|(name, node)| node.unknown > 0 && self.nodes.link(name).is_some());
        let warning = |(name, node): (_, &crate::sync::NodeHealth)| {
            format!(
                "node {name} keeps {} shares that the catalog does not know; `dmuss repair --erase-unknown` erases them",
                node.unknown
            )
        };
        holders.map(warning).collect()
    }
}

/// Sorted, and cut to what fits one message.
pub fn listed(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    let mut bytes = 0;
    let fitting = names.iter().take_while(|name| {
        bytes += name.len() + 4;
        bytes <= MAX_LISTED_BYTES
    });
    let more = names
        .split_off(fitting.take(MAX_LISTED_NAMES).count())
        .len();
    names.extend((more > 0).then(|| format!("and {more} more")));
    names
}

/// Keeps the master's gauges current.
pub async fn publish(master: Arc<Master>, metrics: Arc<Metrics>) {
    let is_active = metrics.level("master_active", "1 on the active master");
    let levels = [
        ("placements", "Live placements"),
        (
            "degraded_placements",
            "Placements with a share that is missing or out of reach",
        ),
        ("repair_backlog", "Shares that are missing or out of reach"),
        ("lost_secrets", "Secrets that cannot be rebuilt"),
        ("bound_bytes", "The least that the fullest node could hold"),
        (
            "stored_over_bound_ratio",
            "Bytes on the fullest node over the bound",
        ),
    ]
    .map(|(name, help)| metrics.level(name, help));
    let by_node = [
        ("node_up", "1 if the master reaches the node"),
        ("stored_bytes", "Bytes of shares on the node"),
        (
            "node_certificate_expiry_timestamp_seconds",
            "When the node's certificate expires",
        ),
    ]
    .map(|(name, help)| metrics.add(name, help, &Levels::default()));
    let mut known = None;
    loop {
        let mut status = StatusResponse::default();
        let active = master.active();
        is_active.set(u8::from(active.is_ok()).into());
        if let Ok(active) = active {
            let state = active.state();
            let stamp = state.commit.stamp;
            let usage = known
                .take()
                .filter(|(known, _)| *known == stamp)
                .map(|(_, usage)| usage);
            (known, status) = blocking(move || {
                let usage: Usage = usage.unwrap_or_else(|| active.usage(&state));
                (Some((stamp, usage.clone())), active.describe(&state, usage))
            })
            .await;
        }
        let fullest = status
            .nodes
            .iter()
            .map(|node| node.stored_bytes)
            .max()
            .unwrap_or(0) as f64;
        let ratio = if status.bound_bytes > 0.0 {
            fullest / status.bound_bytes
        } else {
            0.0
        };
        let counts = [
            status.placements,
            status.degraded_placements,
            status.repair_backlog,
            status.lost.len() as u64,
        ];
        let values = counts
            .map(|count| count as f64)
            .into_iter()
            .chain([status.bound_bytes, ratio]);
        levels
            .iter()
            .zip(values)
            .for_each(|(level, value)| _ = level.set(value));
        by_node.iter().for_each(Levels::clear);
        for node in status.nodes {
            let expiry =
                (node.certificate_expires_at != 0).then_some(node.certificate_expires_at as f64);
            for (levels, value) in by_node.iter().zip([
                Some(u8::from(node.up).into()),
                Some(node.stored_bytes as f64),
                expiry,
            ]) {
                value.map(|value| {
                    levels
                        .get_or_create(&[("node", node.name.clone())])
                        .set(value)
                });
            }
        }
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    }
}
