//! Reads secrets out of copies of storage nodes' folders, with no master, catalog or network.
//! `docs/recover.md` says what it promises. The copies are only ever opened for reading.
//!
//! This crate is internal: its interface changes with the other dmuss crates.
#![doc(hidden)]

mod decode;
mod folders;
mod help;
mod history;
mod holdings;
mod records;
mod report;
mod shares;
mod state;
mod trust;
mod words;
mod write;

pub use help::Help;
pub use history::Choice;
pub use report::{Cause, Doubt, Listener, Missing, Report, UserReport};
pub use write::UNSURE;

use dmuss_proto::Result;
use std::path::PathBuf;

#[derive(Clone, Debug, Default)]
pub struct Request {
    /// A new or empty folder.
    pub out: PathBuf,
    /// Nodes' identity folders or data folders, folders that hold those, and any identity folder
    /// for the sake of its master's key.
    pub folders: Vec<PathBuf>,
    /// The master's public key in hex, in place of the one in the identity folders.
    pub master_key: Option<String>,
    pub commit: Choice,
}

/// Writes every secret that the copies determine. It blocks. That some are missing is no error:
/// the report says so.
pub fn recover(request: &Request, listener: &mut dyn Listener) -> Result<Report> {
    folders::check_empty(&request.out)?;
    let found = folders::find(&request.folders, listener)?;
    let out = folders::resolve_outside(&request.out, &found)?;
    let trust = trust::Trust::choose(&found, request.master_key.as_deref())?;
    let records = records::Records::verify(&found.copies, &trust, listener)?;
    let shares = shares::Shares::verify(&found.copies, &trust, listener);
    if records.commits.is_empty() && shares.all().next().is_none() {
        return Err(trust.signs_nothing());
    }
    let state = state::State::choose(&records, &shares, request.commit, listener)?;

    let mut output = write::Output::create(out, &shares, listener)?;
    let (mut users, mut troubles) = (Vec::new(), Vec::new());
    for (user, tenancy) in &state.users {
        let (report, troubled) = output.write_user(user, tenancy)?;
        users.push(report);
        troubles.push((user.as_str(), troubled));
    }
    for path in shares.found_damaged() {
        listener.warn(format!("{} has damaged chunks", path.display()));
    }
    Ok(Report {
        key: trust.to_string(),
        commit: state.commit.map(|commit| commit.stamp),
        users,
        advice: state.older_commits(&troubles),
    })
}
