//! The `[sites]` table, which puts every node into exactly one site.

use std::collections::HashMap;

use dmuss_scheme::Policy;

use super::document::Entry;
use super::parse::{Known, check_names, find, members};
use super::{Topology, address};
use crate::Result;
use crate::limits::MAX_NODES;

/// The keys of `[policy]` that count sites.
const KEYS: [&str; 2] = ["colluding_sites", "down_sites"];

pub(super) fn table(table: Entry, nodes: &[Entry]) -> Result<Vec<(String, Vec<String>)>> {
    let entries = table.table()?;
    if entries.is_empty() {
        return Err(table.error(
            "[sites] is empty; add lines such as paris = [\"n1\", \"n2\"], or remove the table",
        ));
    }
    if let Some(entry) = entries.iter().find(|entry| KEYS.contains(&entry.key)) {
        let key = entry.key;
        return Err(entry.error(format!("{key} is no site; it belongs under [policy]")));
    }
    check_names("site", &entries, MAX_NODES)?;
    let known = Known::new("node", nodes);
    let (mut sites, mut site_of) = (Vec::new(), HashMap::new());
    for entry in &entries {
        let members = members("site", entry, "node", MAX_NODES, |item| {
            known.check("site", item, item.text()?)?;
            Ok(item.text()?.to_owned())
        })?;
        for node in &members {
            if let Some(other) = site_of.insert(node.clone(), entry.key) {
                let site = entry.key;
                return Err(entry.error(format!(
                    "node {node} is in both sites {other} and {site}; keep it in one"
                )));
            }
        }
        sites.push((entry.key.to_owned(), members));
    }
    match nodes.iter().find(|node| !site_of.contains_key(node.key)) {
        Some(node) => Err(node.error(format!(
            "node {} is in no site; add it to one under [sites]",
            node.key
        ))),
        None => Ok(sites),
    }
}

/// Reads the keys that count sites from the `entries` of `[policy]`.
pub(super) fn policy(entries: &[Entry], has_sites: bool, policy: &mut Policy) -> Result<()> {
    let count = |key| match find(entries, key) {
        None => Ok(usize::from(has_sites)),
        Some(entry) => match entry.number(0, MAX_NODES)? {
            1.. if !has_sites => Err(entry.error(format!(
                "{key} needs sites; add a [sites] table with lines such as paris = [\"n1\", \"n2\"]"
            ))),
            count => Ok(count),
        },
    };
    let [colluding, down] = KEYS.map(count);
    (policy.colluding_sites, policy.down_sites) = (colluding?, down?);
    Ok(())
}

/// A warning for each host with several nodes, in a topology that takes them to fail one by one.
pub(super) fn shared_hosts(topology: &Topology) -> Vec<String> {
    if !topology.sites.is_empty() {
        return Vec::new();
    }
    let (mut hosts, mut positions) = (Vec::<(String, Vec<&str>)>::new(), HashMap::new());
    for (node, address) in &topology.nodes {
        if let Some(endpoint) = address::parse(address).ok().filter(|at| !at.is_loopback()) {
            let position = *positions.entry(endpoint.host()).or_insert(hosts.len());
            if position == hosts.len() {
                hosts.push((endpoint.host(), Vec::new()));
            }
            hosts[position].1.push(node);
        }
    }
    let shared = hosts.into_iter().filter(|(_, nodes)| nodes.len() > 1);
    let warning = |(host, nodes): (String, Vec<&str>)| {
        format!(
            "{}: nodes {} share the host {host}, so they fail and are broken into together, \
             which the policy does not allow for; say so in a [sites] table",
            topology.source.origin,
            nodes.join(", ")
        )
    };
    shared.map(warning).collect()
}
