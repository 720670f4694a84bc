//! The crate as its callers see it, on real files and real shells.

mod difference;
mod dotenv;
mod export;
mod json;
mod names;
mod output;
mod sites;
mod support;
mod text;
mod topology;
mod tree;
mod units;
