//! A designed topology as a file.

use dmuss_scheme::{Policy, design};

use crate::{Error, words};

/// The master's port; the nodes take those after it.
const FIRST_PORT: usize = 7400;

/// The size for each user from which the costs are measured. It has many small divisors.
const SAMPLE_BYTES: u64 = 720_720_000;

/// A whole topology file with the best access sets found for equal sizes, and loopback addresses.
/// Its leading comment says what it costs.
pub fn design_toml(nodes: usize, users: usize, policy: &Policy) -> Result<String, Error> {
    let planner = design(nodes, users, policy)?;
    let (access, plan) = (planner.access(), planner.plan(&vec![SAMPLE_BYTES; users])?);
    let per_byte = |bytes: f64| words::decimal(bytes / SAMPLE_BYTES as f64);
    let total: f64 = plan.node_bytes().iter().map(|&bytes| bytes as f64).sum();

    let mut lines = vec![
        format!(
            "# {} on {}. When every user stores the same size S:",
            words::count(users, "user"),
            words::count(nodes, "node")
        ),
        format!(
            "# the fullest node holds {} S (bound without parity {} S, shared separately {} S),",
            per_byte(plan.fullest_node_bytes() as f64),
            per_byte(plan.bound_bytes()),
            per_byte(plan.separate_bytes()),
        ),
        format!(
            "# and all nodes together hold {}x the payload.",
            per_byte(total / users as f64)
        ),
        "cluster = \"designed\"".to_owned(),
        format!("\n[policy]\nprivacy = \"{}\"", policy.privacy),
        format!("colluding_users = {}", policy.colluding_users),
        format!("colluding_nodes = {}", policy.colluding_nodes),
        format!("down_nodes = {}", policy.down_nodes),
        format!("lost_nodes = {}", policy.lost_nodes),
        "\n[store]\nkeep_for = \"30d\"".to_owned(),
        format!("\n[master]\naddress = \"127.0.0.1:{FIRST_PORT}\"\n\n[nodes]"),
    ];
    lines.extend(
        access
            .nodes()
            .iter()
            .zip(FIRST_PORT + 1..)
            .map(|(node, port)| format!("{node} = \"127.0.0.1:{port}\"")),
    );
    lines.push("\n[users]".to_owned());
    for (user, name) in access.users().iter().enumerate() {
        let set: Vec<String> = access
            .set(user)
            .iter()
            .map(|&node| format!("\"{}\"", access.nodes()[node]))
            .collect();
        lines.push(format!("{name} = [{}]", set.join(", ")));
    }
    Ok(lines.join("\n") + "\n")
}
