//! The crate as its callers see it, on real files and real shells.

mod dialects;
mod difference;
mod dotenv;
mod envfile;
mod export;
mod json;
mod limits;
mod names;
mod output;
mod sites;
mod support;
mod text;
mod topology;
mod tree;
mod units;
mod wrappers;
mod yaml;
