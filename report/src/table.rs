//! A plan as text for a terminal.

use dmuss_input::format_size;
use dmuss_scheme::{Bound, Plan, Planner, Privacy};

use crate::words;

/// Only the widest stripes of a large plan are listed; the JSON has them all.
const MOST_STRIPES: usize = 16;

/// Each user's largest rate and who limits it, the stripes, the bytes on each node, and the
/// fullest node beside the bound and beside separate sharing. Ends with a newline.
pub fn plan_table(planner: &Planner, plan: &Plan, sizes: &[u64]) -> String {
    let policy = format!("Policy: {}\n", words::policy(planner))
        + cipher_note(planner)
        + &small_sets(planner)
        + &narrow_spreads(planner);
    [
        policy,
        users(planner, sizes),
        stripes(planner, plan),
        nodes(planner, plan),
        summary(planner, plan, sizes),
    ]
    .join("\n")
}

fn cipher_note(planner: &Planner) -> &'static str {
    match planner.policy().privacy {
        Privacy::Cipher => {
            "Note: the privacy of values is computational. Observers see ciphertext, and only AES-256 hides it. \
             Names and keys are perfectly private.\n"
        }
        _ => "",
    }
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

/// A line for the users whose nodes outside a site that is down could all be down themselves.
fn narrow_spreads(planner: &Planner) -> String {
    let (access, policy) = (planner.access(), planner.policy());
    let is_narrow = |&user: &usize| {
        let mut sites: Vec<_> = access
            .set(user)
            .iter()
            .filter_map(|&node| access.site_of(node))
            .collect();
        sites.sort_unstable();
        let mut counts: Vec<usize> = sites.chunk_by(|a, b| a == b).map(<[usize]>::len).collect();
        counts.sort_unstable();
        let left = &counts[..counts.len().saturating_sub(policy.down_sites)];
        left.len() < counts.len()
            && (left.len() <= policy.down_sites || left.iter().sum::<usize>() <= policy.down_nodes)
    };
    match (0..access.users().len())
        .filter(is_narrow)
        .collect::<Vec<_>>()[..]
    {
        [] => String::new(),
        ref users => format!(
            "Note: writes for {} can stop while a site is down, though reads go on, because a read could miss \
             a write to so few nodes; nodes in more sites lift this.\n",
            words::listed(access.users(), users)
        ),
    }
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
                .for_payloads()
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
    let (access, bytes) = (planner.access(), plan.node_bytes());
    let row = |node: usize| {
        [
            access.nodes()[node].clone(),
            format_size(bytes[node]),
            bytes[node].to_string(),
        ]
    };
    let nodes = words::nodes_by_site(access);
    if access.sites().is_empty() {
        return align(["NODE", "STORES", "BYTES"], nodes.into_iter().map(row));
    }
    let groups = nodes.chunk_by(|&a, &b| access.site_of(a) == access.site_of(b));
    let rows = groups.flat_map(|group| {
        let name = access
            .site_of(group[0])
            .map_or("none", |site| &access.sites()[site].0);
        let total = format_size(group.iter().map(|&node| bytes[node]).sum());
        let mut site = [name.to_owned(), total];
        group.iter().map(move |&node| {
            let ([name, total], [node, size, bytes]) = (std::mem::take(&mut site), row(node));
            [name, total, node, size, bytes]
        })
    });
    align(["SITE", "IN ALL", "NODE", "STORES", "BYTES"], rows)
}

fn summary(planner: &Planner, plan: &Plan, sizes: &[u64]) -> String {
    let (Some(tightest), Some(fault_bound)) = (plan.tightest(), plan.fault_bound()) else {
        return "There is nothing to store.\n".to_owned();
    };
    let access = planner.access();
    let fullest = plan.fullest_node_bytes();
    let total: f64 = plan.node_bytes().iter().map(|&bytes| bytes as f64).sum();
    let payload: f64 = sizes.iter().map(|&size| size as f64).sum();
    let inequality = format!(
        "set by {} <= {}",
        words::left_side(access, tightest),
        tightest.limit
    );
    let row = |label: &str, bytes: f64, note: String| [label.to_owned(), words::size(bytes), note];
    let more = |note: String| [String::new(), String::new(), note];
    let explained = |label: &str, bound: &Bound| {
        let [what, why] = words::bound_clauses(planner, bound);
        [row(label, bound.bytes(), what), more(why)]
    };
    let mut rows = vec![row("Fullest node", fullest as f64, words::gap(plan))];
    if words::has_faults(planner) {
        rows.extend(
            plan.sharper_bound()
                .into_iter()
                .flat_map(|bound| explained("Sharper bound", bound)),
        );
        rows.extend(explained("Fault bound", fault_bound));
        rows.push(row("Without parity", plan.bound_bytes(), inequality));
    } else {
        let nodes = words::listed(access.nodes(), &fault_bound.nodes);
        rows.push(row("Bound", plan.bound_bytes(), inequality + ":"));
        rows.push(more(format!(
            "{}: {nodes}",
            words::reason(access, tightest)
        )));
    }
    let separate = words::decimal(plan.separate_bytes() / fullest as f64);
    let separate = format!("{separate}x this plan's fullest node");
    rows.push(row("Shared separately", plan.separate_bytes(), separate));
    let blowup = format!("{}x the payload", words::decimal(total / payload));
    rows.push(row("All nodes", total, blowup));
    lines(rows)
}

pub(crate) fn align<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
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
