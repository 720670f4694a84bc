//! A plan as JSON, with enough to check its guarantees from the matrices alone.

use std::collections::BTreeMap;

use dmuss_scheme::{Access, Bound, Part, Plan, Planner, Stripe};
use serde::Serialize;

#[derive(Serialize)]
struct PlanJson<'a> {
    bound_bytes: f64,
    fault_bound_bytes: f64,
    best_bound_bytes: f64,
    fullest_node_bytes: u64,
    separate_bytes: f64,
    node_bytes: BTreeMap<&'a str, u64>,
    stripes: Vec<StripeJson<'a>>,
}

#[derive(Serialize)]
struct StripeJson<'a> {
    width: u64,
    columns: Vec<&'a str>,
    decode: BTreeMap<&'a str, Vec<Vec<u8>>>,
    parity: Vec<Vec<u8>>,
}

/// The plan on one line, ending with a newline.
///
/// In each stripe, `columns` names the node of each column. Each of a user's `decode` rows yields
/// `width` bytes of its message, and each `parity` row yields zero. Rows span all columns, and
/// their entries are elements of GF(256) modulo 0x11D.
pub fn plan_json(planner: &Planner, plan: &Plan) -> String {
    let access = planner.access();
    let json = PlanJson {
        bound_bytes: plan.bound_bytes(),
        fault_bound_bytes: plan.fault_bound().map_or(0.0, Bound::bytes),
        best_bound_bytes: plan.best_bound_bytes(),
        fullest_node_bytes: plan.fullest_node_bytes(),
        separate_bytes: plan.separate_bytes(),
        node_bytes: access
            .nodes()
            .iter()
            .map(String::as_str)
            .zip(plan.node_bytes().iter().copied())
            .collect(),
        stripes: plan
            .stripes()
            .iter()
            .map(|stripe| stripe_json(access, stripe))
            .collect(),
    };
    serde_json::to_string(&json).expect("every key is a string") + "\n"
}

fn stripe_json<'a>(access: &'a Access, stripe: &Stripe) -> StripeJson<'a> {
    let code = stripe.code().code();
    let column_count = code.columns().len();
    let rows = |part: &Part, entries: &[u8]| -> Vec<Vec<u8>> {
        let widen = |own: &[u8]| {
            let mut row = vec![0; column_count];
            part.columns()
                .iter()
                .zip(own)
                .for_each(|(&column, &entry)| row[column] = entry);
            row
        };
        entries.chunks(part.columns().len()).map(widen).collect()
    };
    let own_parity = code
        .parts()
        .iter()
        .flat_map(|part| rows(part, part.parity()));
    StripeJson {
        width: stripe.width(),
        columns: code
            .columns()
            .iter()
            .map(|&node| access.nodes()[node].as_str())
            .collect(),
        decode: code
            .parts()
            .iter()
            .map(|part| {
                (
                    access.users()[part.user()].as_str(),
                    rows(part, part.decode()),
                )
            })
            .collect(),
        parity: own_parity
            .chain(code.parity().chunks(column_count).map(<[u8]>::to_vec))
            .collect(),
    }
}
