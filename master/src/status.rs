//! The state of the cluster, as `dmuss status` shows it.

use crate::epoch::Epoch;
use crate::model::summary::{self, NodeSummary, Summary};
use crate::model::{choice, reading, sites};
use dmuss_input::limits::{MAX_LISTED_BYTES, MAX_LISTED_NAMES};
use dmuss_proto::blocking;
use dmuss_proto::certificate::shortest_lifetime;
use dmuss_proto::identity::Identity;
use dmuss_proto::v1::{NodeStatus, StatusResponse};
use std::{collections::HashMap, sync::Arc};

/// Probes every node first, so that the answer is about now.
pub async fn status(epoch: Arc<Epoch>) -> StatusResponse {
    epoch
        .fleet
        .probe_all(epoch.term.timing.status_probe())
        .await;
    blocking(move || describe(&epoch)).await
}

fn describe(
    Epoch {
        ledger,
        fleet,
        workers,
        warnings,
        ..
    }: &Epoch,
) -> StatusResponse {
    let state = ledger.state();
    let mut users = ledger.names(|names| summary::usage(&state, names));
    let mut warnings = warnings.clone();
    let (summary, histories) = fleet.health(|health| {
        let readings = reading::of_users(&state, health);
        for user in &mut users {
            user.reading = readings
                .get(user.name.as_str())
                .map_or("", |reading| reading.as_str())
                .into();
        }
        warnings.extend(summary::history_warnings(&state, health));
        warnings.extend(summary::unknown_share_warnings(&state, health));
        warnings.extend(summary::stand_in_warning(&state, health));
        warnings.extend(summary::clock_warnings(&state, health));
        (
            Summary::new(&state, health),
            choice::histories(&state, health),
        )
    });
    warnings.extend(expiry_warnings(&fleet.nodes.identity, &summary));
    let signing_keys = fleet.nodes.identity.verifier.accepted_keys();
    warnings.extend((signing_keys.len() > 1).then(|| {
        "the old signing key is still accepted, as its rotation has not ended; run `dmuss rotate-key` again".into()
    }));
    let sites = sites::of_nodes(&state.rules);
    let (fault_bound_bytes, fault_bound_reason) =
        summary::fault_bound(&state, &users).unwrap_or_default();
    StatusResponse {
        fault_bound_bytes,
        fault_bound_reason,
        signing_keys,
        target: state.roster.target.clone(),
        cluster: state.roster.cluster.clone(),
        topology: state.roster.topology.clone(),
        bound_bytes: summary::bound_bytes(&state, &users),
        users,
        placements: summary.placements,
        degraded_placements: summary.degraded_placements,
        repair_backlog: summary.repair_backlog(),
        healthy: summary.is_healthy(),
        applying: summary.applying,
        lost: listed(summary.lost),
        nodes: summary
            .nodes
            .into_iter()
            .map(|node| node_status(node, &sites))
            .collect(),
        warnings,
        jobs: workers.report(),
        histories,
    }
}

fn node_status(node: NodeSummary, sites: &HashMap<&str, &str>) -> NodeStatus {
    let health = node.health;
    NodeStatus {
        site: sites
            .get(node.name.as_str())
            .copied()
            .unwrap_or_default()
            .into(),
        name: node.name,
        address: node.address,
        up: health.answers(),
        problem: (health.down.map(|fault| fault.to_string()))
            .or(health.unrepaired)
            .unwrap_or_default(),
        stored_bytes: health.stock.stored_bytes,
        missing_shares: node.missing_shares,
        unknown_shares: health.stock.unknown,
        certificate_expires_at: health.certificate.map_or(0, |lifetime| lifetime.expires_at),
    }
}

fn expiry_warnings(identity: &Identity, summary: &Summary) -> Vec<String> {
    let mut warnings = Vec::from_iter(identity.credentials().certificate.expiry_warning());
    let authority = shortest_lifetime(&identity.folder.join("ca.pem"));
    warnings.extend(authority.and_then(|lifetime| lifetime.warning(&"the CA")));
    for NodeSummary { name, health, .. } in &summary.nodes {
        warnings.extend(
            health
                .certificate
                .and_then(|lifetime| lifetime.warning(&format_args!("node/{name}"))),
        );
    }
    warnings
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
