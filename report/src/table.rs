//! A plan as text for a terminal.

use dmuss_input::format_size;
use dmuss_scheme::{Plan, Planner};

use crate::words;

/// Only the widest stripes of a large plan are listed; the JSON has them all.
const MOST_STRIPES: usize = 16;

/// Each user's largest rate and who limits it, the stripes, the bytes on each node, and the
/// fullest node beside the bound and beside separate sharing. Ends with a newline.
pub fn plan_table(planner: &Planner, plan: &Plan, sizes: &[u64]) -> String {
    let policy = format!("Policy: {}\n", words::policy(planner.policy())) + &small_sets(planner);
    [
        policy,
        users(planner, sizes),
        stripes(planner, plan),
        nodes(planner, plan),
        summary(planner, plan, sizes),
    ]
    .join("\n")
}

/// A line for the users whose writes tolerate fewer faults than their reads.
fn small_sets(planner: &Planner) -> String {
    let (access, down_nodes) = (planner.access(), planner.policy().down_nodes);
    let small = (0..access.users().len()).filter(|&user| access.set(user).len() <= 2 * down_nodes);
    let names: Vec<_> = small.map(|user| access.users()[user].clone()).collect();
    if names.is_empty() {
        return String::new();
    }
    format!(
        "Note: writes for {} need {} up, though reads go on with {down_nodes} down. With fewer, a read could \
         miss a write; an access set of {} lifts this.\n",
        words::joined(names.into_iter(), ", "),
        words::count(down_nodes + 1, "node"),
        words::count(2 * down_nodes + 1, "node"),
    )
}

fn users(planner: &Planner, sizes: &[u64]) -> String {
    let access = planner.access();
    let rows = access
        .users()
        .iter()
        .zip(sizes)
        .enumerate()
        .map(|(user, (name, &size))| {
            let single = planner.region().single(user);
            let limiter = single
                .observer
                .as_ref()
                .map(|observer| observer.describe(access));
            let rate = planner
                .solo(user)
                .map_or(0, |solo| solo.code().parts()[0].rate());
            let rate = match single.limit {
                limit if limit == rate => rate.to_string(),
                limit => format!("{rate} ({limit} without parity)"),
            };
            [
                name.clone(),
                format_size(size),
                access.set(user).len().to_string(),
                rate,
                limiter.unwrap_or("its own nodes".into()),
            ]
        });
    align(
        ["USER", "SIZE", "NODES", "LARGEST RATE", "LIMITED BY"],
        rows,
    )
}

fn stripes(planner: &Planner, plan: &Plan) -> String {
    let rows = plan
        .stripes()
        .iter()
        .take(MOST_STRIPES)
        .zip(1..)
        .map(|(stripe, number)| {
            let columns = stripe.code().code().columns();
            let node_count = columns.chunk_by(|a, b| a == b).count();
            [
                number.to_string(),
                format_size(stripe.width()),
                node_count.to_string(),
                columns.len().to_string(),
                words::rates(planner.access(), stripe),
            ]
        });
    let mut table = align(["STRIPE", "WIDTH", "NODES", "COLUMNS", "RATES"], rows);
    if plan.stripes().len() > MOST_STRIPES {
        table += &format!(
            "and {} (see --json)\n",
            words::count(plan.stripes().len() - MOST_STRIPES, "narrower stripe")
        );
    }
    table
}

fn nodes(planner: &Planner, plan: &Plan) -> String {
    let rows = planner.access().nodes().iter().zip(plan.node_bytes());
    align(
        ["NODE", "STORES", "BYTES"],
        rows.map(|(name, &bytes)| [name.clone(), format_size(bytes), bytes.to_string()]),
    )
}

fn summary(planner: &Planner, plan: &Plan, sizes: &[u64]) -> String {
    let Some(tightest) = plan.tightest() else {
        return "There is nothing to store.\n".to_owned();
    };
    let access = planner.access();
    let fullest = plan.fullest_node_bytes();
    let total: f64 = plan.node_bytes().iter().map(|&bytes| bytes as f64).sum();
    let payload: f64 = sizes.iter().map(|&size| size as f64).sum();
    let inequality = format!(
        "{} <= {}",
        words::left_side(access, tightest),
        tightest.limit
    );
    let parity = if planner.policy().lost_nodes > 0 {
        ", which leaves parity out"
    } else {
        ""
    };
    let row = |label: &str, bytes: String, note: String| [label.to_owned(), bytes, note];
    let separate = words::decimal(plan.separate_bytes() / fullest as f64);
    lines([
        row(
            "Fullest node",
            format_size(fullest),
            format!("{}{parity}", words::gap(plan)),
        ),
        row(
            "Bound",
            words::size(plan.bound_bytes()),
            format!("set by {inequality}:"),
        ),
        row("", String::new(), words::reason(access, tightest)),
        row(
            "Shared separately",
            words::size(plan.separate_bytes()),
            format!("{separate}x this plan's fullest node"),
        ),
        row(
            "All nodes",
            words::size(total),
            format!("{}x the payload", words::decimal(total / payload)),
        ),
    ])
}

fn align<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    lines(std::iter::once(header.map(String::from)).chain(rows))
}

fn lines<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = rows.into_iter().collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
