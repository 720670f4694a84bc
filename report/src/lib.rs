//! Everything that `dmuss plan` and `dmuss design` print: tables, JSON, pictures and topologies.
//!
//! Each function returns text and does no I/O. Wherever `sizes` are taken, they are the ones that
//! the plan was made for.

mod design;
mod extend;
mod json;
mod kinds;
mod picture;
mod rate;
mod table;
mod words;

pub use design::{design_toml, design_toml_for};
pub use extend::{Extension, extend_toml};
pub use json::plan_json;
pub use kinds::privacy_table;
pub use picture::{plan_svg, region_svg};
pub use rate::{Verdict, rate_verdict};
pub use table::plan_table;
pub use words::bound_in_words;

use dmuss_scheme::{DesignError, PlanError, TooManyCoalitions};

/// Why there is nothing to print. The cause is always in the input.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error(
        "{text:?} is not a rate for {user}; write it like 2, 1.5 or 3/2, with at most 19 digits in a number"
    )]
    BadRate { user: String, text: String },
    #[error("{user} is given two rates; remove one")]
    RepeatedRate { user: String },
    #[error("the rates are too large or too fine to compare exactly; use simpler fractions")]
    RatesTooFine,
    #[error("{cause}")]
    BadInput { cause: String },
    #[error(transparent)]
    TooManyCoalitions(#[from] TooManyCoalitions),
    #[error(transparent)]
    Plan(#[from] PlanError),
    #[error(transparent)]
    Design(#[from] DesignError),
}

impl From<dmuss_input::Error> for Error {
    fn from(error: dmuss_input::Error) -> Self {
        let cause = error.to_string();
        Self::BadInput { cause }
    }
}
