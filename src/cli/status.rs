//! `status` and `audit`.

use super::exit_code;
use super::output::{counted, emit, emit_json, say, table};
use dmuss::admin::{Client, NodeStatus, Reading, Status, provision};
use dmuss_input::format_size;
use dmuss_proto::{ErrorKind, Result, folder::exposed_keys};
use std::{path::Path, process::ExitCode, time::Duration};

/// About the most that a secret's padding and its entry add to a node, and a placement's layout and
/// seal. While these outweigh the values, a ratio to the bound says nothing about the coding.
const SECRET_OVERHEAD_BYTES: u64 = 512;
const PLACEMENT_OVERHEAD_BYTES: u64 = 4096;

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
            match user.reading {
                Some(Reading::Unable) => "cannot read",
                Some(Reading::AtRisk) => "one fault from being unable to read",
                _ => "",
            }
            .into(),
        ]
    });
    let users = table(&["USER", ">SECRETS", ">SIZE", ""], users);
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
    let running = status.jobs.iter().filter_map(|job| {
        let progress = job.progress.as_ref()?;
        let amount = match progress.total_bytes {
            0 => String::new(),
            total => format!(
                ", {} of {}",
                format_size(progress.done_bytes),
                format_size(total)
            ),
        };
        Some(format!(
            "running: {}: {}{amount}\n",
            job.name, progress.step
        ))
    });
    let degraded = (status.degraded_placements > 0).then(|| {
        format!(
            "degraded: {} of {}\n",
            status.degraded_placements,
            counted(status.placements, "placement")
        )
    });
    let remarks: String = running
        .chain(degraded)
        .chain(lost)
        .chain(stuck)
        .chain(
            status
                .warnings
                .iter()
                .map(|warning| format!("warning: {warning}\n")),
        )
        .collect();
    format!(
        "{}\n\n{nodes}\n{users}\n{}\n{reason}{remarks}",
        status.headline,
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
    let secrets: u64 = status.users.iter().map(|user| user.secrets).sum();
    let overhead = SECRET_OVERHEAD_BYTES * secrets + PLACEMENT_OVERHEAD_BYTES * status.placements;
    let ratio = match bound {
        0.0 => String::new(),
        _ if bound < overhead as f64 => {
            ", which leaves out the padding and indexes that small secrets mostly are".into()
        }
        _ => format!(" ({:.3} times)", stored as f64 / bound),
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
        if audit.computational > 0 {
            text += &format!(
                "the privacy of the values in {} is computational: it rests on AES-256, which no audit can check; \
                 that of names and keys is perfect\n",
                counted(audit.computational, "placement")
            );
        }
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
