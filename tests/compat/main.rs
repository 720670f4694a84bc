//! This build beside a released one. `.ci/compat` builds each release, and runs these against it.

mod commands;
mod flags;
mod formats;
mod json;
mod protocol;
mod reexports;
mod release;
mod sites;
mod traffic;
mod upgrade;
mod watching;

#[path = "../deploy/database.rs"]
mod database;
#[path = "../deploy/support.rs"]
#[allow(dead_code, reason = "tests/deploy uses the rest")]
mod support;
