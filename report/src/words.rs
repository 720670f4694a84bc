//! Phrases that several outputs share.

use dmuss_input::format_size;
use dmuss_scheme::{Access, Inequality, Plan, Policy, Stripe};

/// Longer lists of names are cut short.
const MOST_NAMES: usize = 8;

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

pub fn policy(policy: &Policy) -> String {
    format!(
        "{} privacy against {} or {}; {} down, {} lost",
        policy.privacy,
        count(policy.colluding_users, "user"),
        count(policy.colluding_nodes, "node"),
        count(policy.down_nodes, "node"),
        policy.lost_nodes,
    )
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

/// How the fullest node compares with the bound.
pub fn gap(plan: &Plan) -> String {
    let fullest = plan.fullest_node_bytes() as f64;
    let percent = (fullest / plan.bound_bytes() - 1.0) * 100.0;
    if fullest <= plan.bound_bytes().ceil() {
        "at the bound".to_owned()
    } else if percent < 0.1 {
        "within 0.1% of the bound".to_owned()
    } else {
        format!("{percent:.1}% above the bound")
    }
}
