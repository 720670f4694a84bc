//! Phrases that several outputs share.

use dmuss_input::format_size;
use dmuss_scheme::{Access, Bound, Inequality, Plan, Planner, Stripe};

/// Longer lists of names are cut short.
const MOST_NAMES: usize = 8;

/// What whole widths may add to a plan that is otherwise at the bound.
const ROUNDING_BYTES: u64 = 64;

/// `1 node`, `2 nodes`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Rounded up, as a node would hold it.
pub fn size(bytes: f64) -> String {
    format_size(bytes.ceil() as u64)
}

/// At most three decimals, without trailing zeros.
pub fn decimal(number: f64) -> String {
    format!("{number:.3}")
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}

/// Whether anything may be down or lost.
pub fn has_faults(planner: &Planner) -> bool {
    let policy = planner.policy();
    policy.lost_nodes > 0 || policy.down_sites > 0 && !planner.access().sites().is_empty()
}

pub fn policy(planner: &Planner) -> String {
    let policy = planner.policy();
    let (users, nodes) = (
        count(policy.colluding_users, "user"),
        count(policy.colluding_nodes, "node"),
    );
    let (down, lost) = (count(policy.down_nodes, "node"), policy.lost_nodes);
    match planner.access().sites() {
        [] => format!(
            "{} privacy against {users} or {nodes}; {down} down, {lost} lost",
            policy.privacy
        ),
        _ => format!(
            "{} privacy against {users}, {nodes} or {}; {down} down, {lost} lost, or {} down or lost",
            policy.privacy,
            count(policy.colluding_sites, "site"),
            count(policy.down_sites, "site"),
        ),
    }
}

/// Why no scheme gets below `bound`, on one line and without a full stop. For example: `4 MiB must
/// fit on n3: the data of bob and carol, since each of their other nodes is seen by user alice or
/// may be missing`.
pub fn bound_in_words(planner: &Planner, bound: &Bound) -> String {
    bound_clauses(planner, bound).join(" ")
}

/// The same in two parts, for two lines.
pub fn bound_clauses(planner: &Planner, bound: &Bound) -> [String; 2] {
    let access = planner.access();
    let redundancy = match bound.redundant_users[..] {
        [] => String::new(),
        ref users => format!(", and redundancy for {}", listed(access.users(), users)),
    };
    let their = match bound.users[..] {
        [user] => format!("{}'s", access.users()[user]),
        _ => "their".to_owned(),
    };
    let observer = bound
        .observer
        .as_ref()
        .map(|observer| observer.describe(access));
    [
        format!(
            "{} must fit on {}: the data of {}{redundancy},",
            size(bound.total_bytes),
            listed(access.nodes(), &bound.nodes),
            listed(access.users(), &bound.users),
        ),
        match (observer, has_faults(planner)) {
            (Some(observer), true) => {
                format!("since each of {their} other nodes is seen by {observer} or may be missing")
            }
            (Some(observer), false) => format!("since {their} other nodes are seen by {observer}"),
            (None, true) => format!("since {their} other nodes may be missing"),
            (None, false) => format!("since those are all of {their} nodes"),
        },
    ]
}

/// `a, b and c`, from the `chosen` among `names`.
pub fn listed(names: &[String], chosen: &[usize]) -> String {
    let all = joined(chosen.iter().map(|&index| names[index].clone()), ", ");
    match all.rsplit_once(", ") {
        Some((most, last)) => format!("{most} and {last}"),
        None => all,
    }
}

/// The nodes, site by site, and last those that are in none.
pub fn nodes_by_site(access: &Access) -> Vec<usize> {
    let mut nodes: Vec<usize> = (0..access.nodes().len()).collect();
    nodes.sort_by_key(|&node| access.site_of(node).unwrap_or(usize::MAX));
    nodes
}

/// Joins `terms`, summing up all but the first few of a long list.
pub fn joined(terms: impl ExactSizeIterator<Item = String>, separator: &str) -> String {
    let total = terms.len();
    let shown = if total > MOST_NAMES {
        MOST_NAMES - 2
    } else {
        total
    };
    let rest = (shown < total).then(|| format!("{} others", total - shown));
    terms
        .take(shown)
        .chain(rest)
        .collect::<Vec<_>>()
        .join(separator)
}

/// `R(alice) + R(bob)`.
pub fn left_side(access: &Access, inequality: &Inequality) -> String {
    joined(
        inequality
            .users
            .iter()
            .map(|&user| format!("R({})", access.users()[user])),
        " + ",
    )
}

/// Where the inequality's limit comes from.
pub fn reason(access: &Access, inequality: &Inequality) -> String {
    let subject = match inequality.users[..] {
        [user] => format!("{} reads", access.users()[user]),
        _ => "together they read".to_owned(),
    };
    let unseen = inequality
        .observer
        .as_ref()
        .map(|observer| format!(" that {} cannot see", observer.describe(access)));
    format!(
        "{subject} {}{}",
        count(inequality.limit, "node"),
        unseen.unwrap_or_default()
    )
}

/// `alice=1, bob=2`.
pub fn rates(access: &Access, stripe: &Stripe) -> String {
    let parts = stripe.code().code().parts().iter();
    joined(
        parts.map(|part| format!("{}={}", access.users()[part.user()], part.rate())),
        ", ",
    )
}

/// How the fullest node compares with the best bound.
pub fn gap(plan: &Plan) -> String {
    let (fullest, bound) = (plan.fullest_node_bytes(), plan.best_bound_bytes());
    let percent = (fullest as f64 / bound - 1.0) * 100.0;
    match fullest.saturating_sub(bound.ceil() as u64) {
        0 => "at the bound: no scheme can do better".to_owned(),
        // Each stripe's width is rounded to whole bytes.
        excess if percent < 0.1 && excess <= ROUNDING_BYTES => format!(
            "at the bound but for rounding: no scheme can do better by more than {}",
            count(excess as usize, "byte")
        ),
        _ if percent < 0.1 => "within 0.1% of the bound".to_owned(),
        _ => format!("{percent:.1}% above the bound"),
    }
}
