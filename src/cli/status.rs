//! `status` and `audit`.

use super::exit_code;
use super::output::{counted, emit, emit_json, say, table};
use dmuss::admin::{Client, NodeStatus, Status, provision};
use dmuss_input::format_size;
use dmuss_proto::{ErrorKind, Result, folder::exposed_keys};
use std::{path::Path, process::ExitCode, time::Duration};

pub async fn status(
    admin: &Client,
    identity: &Path,
    json: bool,
    wait: Option<u64>,
) -> Result<ExitCode> {
    let mut status = match wait {
        Some(seconds) => admin.wait_healthy(Duration::from_secs(seconds)).await?,
        None => admin.status().await?,
    };
    // The master never sees a user's certificate, but the admin's folder may lie beside it.
    status
        .warnings
        .extend(provision::expiry_warnings(super::cluster_folder(identity)));
    status
        .warnings
        .extend(exposed_keys(&super::cluster_folder(identity).join("ca")));
    let mut seen = std::collections::HashSet::new();
    status
        .warnings
        .retain(|warning| seen.insert(warning.clone()));
    if json {
        emit_json(&status)
    } else {
        emit(describe(&status))
    }?;
    if let (Some(seconds), false) = (wait, status.healthy) {
        say!(
            "error: the cluster is not healthy after {}",
            counted(seconds, "second")
        );
        return Ok(exit_code(ErrorKind::TooFewNodes));
    }
    Ok(ExitCode::SUCCESS)
}

fn describe(status: &Status) -> String {
    let state = match status {
        Status { healthy: true, .. } => "healthy".into(),
        _ if status
            .histories
            .iter()
            .skip(1)
            .any(|other| !other.nodes.is_empty()) =>
        {
            "split between histories".into()
        }
        Status { applying: true, .. } => "applying a topology change".into(),
        _ => format!(
            "degraded: {} of {}",
            status.degraded_placements,
            counted(status.placements, "placement")
        ),
    };
    let node = |node: &NodeStatus| {
        let state = if !node.up {
            "down"
        } else if status
            .histories
            .iter()
            .skip(1)
            .any(|other| other.nodes.contains(&node.name))
        {
            "held"
        } else if node.missing_shares > 0 {
            "repairing"
        } else {
            "up"
        };
        let problem = node
            .problem
            .as_deref()
            .unwrap_or_default()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        vec![
            node.name.clone(),
            node.address.clone(),
            state.into(),
            format_size(node.stored_bytes),
            node.missing_shares.to_string(),
            problem,
        ]
    };
    let nodes = by_site(status, node);
    let users = status.users.iter().map(|user| {
        vec![
            user.name.clone(),
            user.secrets.to_string(),
            format_size(user.bytes),
        ]
    });
    let users = table(&["USER", ">SECRETS", ">SIZE"], users);
    let reason = status.fault_bound_reason.iter();
    let reason = String::from_iter(reason.map(|reason| format!("  {reason}\n")));
    let lost = status.lost.iter().map(|name| format!("lost: {name}\n"));
    let stuck = status.jobs.iter().filter_map(|job| {
        Some(format!(
            "note: {} is held up: {}\n",
            job.name,
            job.last_error.as_ref()?
        ))
    });
    let remarks: String = lost
        .chain(stuck)
        .chain(
            status
                .warnings
                .iter()
                .map(|warning| format!("warning: {warning}\n")),
        )
        .collect();
    format!(
        "cluster {} is {state}\n\n{nodes}\n{users}\n{}\n{reason}{remarks}",
        status.cluster,
        against_bound(status)
    )
}

/// The table of nodes. With sites, each is named on the row of its first node, with how much of it is up.
fn by_site(status: &Status, row: impl Fn(&NodeStatus) -> Vec<String>) -> String {
    let headings = [
        "SITE", ">UP", "NODE", "ADDRESS", "STATE", ">STORED", ">MISSING", "",
    ];
    if status.sites.is_empty() {
        return table(&headings[2..], status.nodes.iter().map(row));
    }
    let sites = status.sites.iter().map(|site| {
        let up = format!("{}/{}", site.nodes_up, site.nodes.len());
        (Some(&site.name), [site.name.clone(), up])
    });
    let mut rows = Vec::new();
    // While sites are being added, a node that is leaving is in none.
    for (site, mut label) in sites.chain([(None, ["-".into(), String::new()])]) {
        for node in (status.nodes.iter()).filter(|node| node.site.as_ref() == site) {
            rows.push([std::mem::take(&mut label).into(), row(node)].concat());
        }
    }
    table(&headings, rows)
}

pub fn against_bound(status: &Status) -> String {
    let (name, bound) = match status.fault_bound_reason {
        Some(_) => ("the bound for this policy", status.fault_bound_bytes),
        None => ("the bound, without parity,", status.bound_bytes),
    };
    let stored = status.fullest_node_bytes;
    let ratio = if bound > 0.0 {
        format!(" ({:.3} times)", stored as f64 / bound)
    } else {
        String::new()
    };
    format!(
        "the fullest node holds {}; {name} is {}{ratio}",
        format_size(stored),
        format_size(bound.ceil() as u64)
    )
}

pub async fn audit(admin: &Client, json: bool) -> Result<ExitCode> {
    let audit = admin.audit().await?;
    if json {
        emit_json(&audit)?;
    } else {
        let mut text = format!(
            "checked {} in {}\n",
            counted(audit.stripes, "stripe"),
            counted(audit.placements, "placement")
        );
        for exposure in &audit.exposures {
            let (bytes, users) = (format_size(exposure.bytes), exposure.users.join(", "));
            text += &format!(
                "EXPOSED: {} can learn {bytes} of the secrets of {users}, in placement {}\n",
                exposure.observer, exposure.placement
            );
        }
        text += match audit.exposures.is_empty() {
            true if !audit.unchecked.is_empty() => {
                "nothing is exposed in those, but not everything could be checked\n"
            }
            true => "no observer that the policy covers can learn anything about another user\n",
            false => "run `dmuss refresh` to replace these codes, and change the exposed secrets\n",
        };
        emit(text)?;
    }
    audit
        .unchecked
        .iter()
        .for_each(|gap| say!("warning: not checked: {gap}"));
    Ok(
        match (audit.exposures.is_empty(), audit.unchecked.is_empty()) {
            (true, true) => ExitCode::SUCCESS,
            (true, false) => exit_code(ErrorKind::TooFewNodes),
            (false, _) => ExitCode::FAILURE,
        },
    )
}
