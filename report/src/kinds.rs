//! What the same sizes cost under each kind of privacy.

use dmuss_input::format_size;
use dmuss_scheme::{Plan, Planner, Privacy};

use crate::{table::align, words};

/// With more users, further plans would keep the reader waiting.
const MOST_USERS: usize = 256;

/// The costs of `plan` beside those of the same topology under the other kinds of privacy. It is
/// empty if there is nothing to store, and else ends with a newline.
pub fn privacy_table(planner: &Planner, plan: &Plan, sizes: &[u64]) -> String {
    let payload: f64 = sizes.iter().map(|&size| size as f64).sum();
    if payload == 0.0 {
        return String::new();
    } else if sizes.len() > MOST_USERS {
        return "To see what another kind of privacy costs, change `privacy` and plan again.\n"
            .into();
    }
    let own = planner.policy().privacy;
    let row = |privacy: Privacy| {
        let mut policy = *planner.policy();
        policy.privacy = privacy;
        let plan = match privacy == own {
            true => Ok(plan.clone()),
            false => {
                Planner::new(planner.access().clone(), policy).and_then(|other| other.plan(sizes))
            }
        };
        let [fullest, stored, fetched] = plan.map_or_else(
            |_| ["not possible", "", ""].map(String::from),
            |plan| {
                let total: f64 = plan.node_bytes().iter().map(|&bytes| bytes as f64).sum();
                let times = |bytes| format!("{}x", words::decimal(bytes / payload));
                [
                    format_size(plan.fullest_node_bytes()),
                    times(total),
                    times(fetched_bytes(&plan)),
                ]
            },
        );
        let rests_on = match privacy {
            Privacy::Perfect => "nothing: information-theoretic",
            Privacy::Pairwise => "AES-256 and the code: computational",
            _ => "AES-256 alone: computational",
        };
        let mark = if privacy == own { " (this plan)" } else { "" };
        [
            format!("{privacy}{mark}"),
            fullest,
            stored,
            fetched,
            rests_on.into(),
        ]
    };
    let rows = std::thread::scope(|scope| {
        let threads = Privacy::ALL.map(|privacy| scope.spawn(move || row(privacy)));
        threads.map(|thread| {
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    });
    align(
        [
            "PRIVACY",
            "FULLEST NODE",
            "STORED",
            "FETCHED",
            "VALUES RELY ON",
        ],
        rows.into_iter(),
    )
}

/// The bytes of shares that all users fetch to read everything, while no node is down.
fn fetched_bytes(plan: &Plan) -> f64 {
    let of_stripe = |stripe: &dmuss_scheme::Stripe| {
        let code = stripe.code().code();
        let all = vec![true; code.columns().len()];
        let decoders = (0..code.parts().len()).filter_map(|part| code.decoder(part, &all));
        let columns: usize = decoders.map(|decoder| decoder.inputs().len()).sum();
        columns as f64 * stripe.width() as f64
    };
    plan.stripes().iter().map(of_stripe).sum()
}
