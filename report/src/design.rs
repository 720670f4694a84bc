//! A designed topology as a file.

use std::collections::HashSet;

use dmuss_input::{Topology, check_identifier};
use dmuss_scheme::{Planner, Policy, Privacy, design, design_with_sites};
use toml_edit::Key;

use crate::{Error, words};

/// The master's port; the nodes take those after it.
const FIRST_PORT: usize = 7400;

/// The size for each user from which the costs are measured. It has many small divisors.
const SAMPLE_BYTES: u64 = 720_720_000;

/// A design with sites says so if it stores this many times what the sites alone would ask.
const FAR_FROM_LEAST: f64 = 1.25;

/// A whole topology file with the best access sets found for equal sizes, and loopback addresses.
/// Its leading comment says what it costs.
pub fn design_toml(nodes: usize, users: usize, policy: &Policy) -> Result<String, Error> {
    let planner = design(nodes, users, policy)?;
    file(&planner, planner.access().users())
}

/// As [`design_toml`], for users of these `names`, and with the `nodes` dealt out among so many
/// `sites` unless that is zero.
pub fn design_toml_for(
    sites: usize,
    nodes: usize,
    names: &[String],
    policy: &Policy,
) -> Result<String, Error> {
    check_names(&[], names)?;
    let text = file(
        &design_with_sites(sites, nodes, names.len(), policy)?,
        names,
    )?;
    Topology::parse(&text, "the design")?;
    Ok(text)
}

/// Refuses `new` names that no topology with the `present` users could have.
pub(crate) fn check_names(present: &[String], new: &[String]) -> Result<(), Error> {
    let mut taken: HashSet<String> = present.iter().map(|name| name.to_lowercase()).collect();
    for name in new {
        check_identifier("user", name)?;
        if !taken.insert(name.to_lowercase()) {
            let cause =
                format!("there is already a user {name}, in capitals or not; choose another name");
            return Err(Error::BadInput { cause });
        }
    }
    Ok(())
}

/// What the topology costs when all users store the same size, in a few lines.
pub(crate) fn costs(planner: &Planner) -> Result<Vec<String>, Error> {
    let user_count = planner.access().users().len();
    let plan = planner.plan(&vec![SAMPLE_BYTES; user_count])?;
    let per_byte = |bytes: f64| words::decimal(bytes / SAMPLE_BYTES as f64);
    let total: f64 = plan.node_bytes().iter().map(|&bytes| bytes as f64).sum();
    let mut lines = vec![
        format!(
            "the fullest node holds {} S (bound {} S, shared separately {} S),",
            per_byte(plan.fullest_node_bytes() as f64),
            per_byte(plan.best_bound_bytes()),
            per_byte(plan.separate_bytes()),
        ),
        format!(
            "and all nodes together hold {}x the payload.",
            per_byte(total / user_count as f64)
        ),
    ];
    let (policy, sites) = (planner.policy(), planner.access().sites().len() as f64);
    let least = sites / (sites - (policy.colluding_sites + policy.down_sites) as f64);
    let blowup = total / (SAMPLE_BYTES as f64 * user_count as f64);
    if sites > 0.0 && policy.privacy == Privacy::Perfect && blowup > least * FAR_FROM_LEAST {
        let least = words::decimal(least);
        lines.push(format!(
            "With more nodes, these sites would allow as little as {least}x."
        ));
    }
    Ok(lines)
}

fn file(planner: &Planner, names: &[String]) -> Result<String, Error> {
    let (access, policy) = (planner.access(), planner.policy());
    let (nodes, sites) = (access.nodes(), access.sites());
    let in_sites =
        (!sites.is_empty()).then(|| format!(" in {}", words::count(sites.len(), "site")));
    let mut lines = vec![format!(
        "# {} on {}{}. When every user stores the same size S:",
        words::count(names.len(), "user"),
        words::count(nodes.len(), "node"),
        in_sites.unwrap_or_default(),
    )];
    lines.extend(costs(planner)?.iter().map(|line| format!("# {line}")));
    lines.extend([
        "cluster = \"designed\"".to_owned(),
        format!("\n[policy]\nprivacy = \"{}\"", policy.privacy),
        format!("colluding_users = {}", policy.colluding_users),
        format!("colluding_nodes = {}", policy.colluding_nodes),
        format!("down_nodes = {}", policy.down_nodes),
        format!("lost_nodes = {}", policy.lost_nodes),
    ]);
    if !sites.is_empty() {
        lines.push(format!("colluding_sites = {}", policy.colluding_sites));
        lines.push(format!("down_sites = {}", policy.down_sites));
    }
    lines.push("\n[store]\nkeep_for = \"30d\"\nhash = \"blake3\"".to_owned());
    lines.push(format!(
        "\n[master]\naddress = \"127.0.0.1:{FIRST_PORT}\"\n\n[nodes]"
    ));
    let ports = nodes.iter().zip(FIRST_PORT + 1..);
    lines.extend(ports.map(|(node, port)| format!("{node} = \"127.0.0.1:{port}\"")));
    let entry = |name: &str, set: &[usize]| {
        let set: Vec<String> = set
            .iter()
            .map(|&node| format!("\"{}\"", nodes[node]))
            .collect();
        format!("{} = [{}]", Key::new(name), set.join(", "))
    };
    if !sites.is_empty() {
        lines.push("\n[sites]".to_owned());
        lines.extend(sites.iter().map(|(name, nodes)| entry(name, nodes)));
    }
    lines.push("\n[users]".to_owned());
    lines.extend(
        (0..)
            .zip(names)
            .map(|(user, name)| entry(name, access.set(user))),
    );
    Ok(lines.join("\n") + "\n")
}
