//! The copy of a commit and roster in the master's identity folder.
//!
//! It lies outside `data/`, and so outlives the loss of the catalog and a restore of the nodes. It
//! tells where the nodes are, which certificates are revoked, and that the cluster is not new.

use crate::model::history::History;
use dmuss_input::limits::MAX_MESSAGE_BYTES;
use dmuss_proto::format::{check_version, signing::Verifier};
use dmuss_proto::{Error, Result, folder::write_private, v1};
use prost::Message;
use std::{io::Read, path::Path};

pub const FILE: &str = "last-known";
const FORMAT: u32 = 1;

/// A copy that is missing or damaged counts as none.
pub fn read(folder: &Path, verifier: &Verifier) -> Result<Option<History>> {
    let (path, mut bytes) = (folder.join(FILE), Vec::new());
    let Ok(file) = std::fs::File::open(&path) else {
        return Ok(None);
    };
    file.take(MAX_MESSAGE_BYTES as u64)
        .read_to_end(&mut bytes)
        .map_err(Error::file("read", &path))?;
    let stored = v1::LastKnown::decode(&bytes[..]).unwrap_or_default();
    if stored.format != 0 {
        check_version(&path.display(), stored.format, FORMAT)?;
    }
    let history = History::verify(
        verifier,
        &stored.commit.unwrap_or_default(),
        &stored.roster.unwrap_or_default(),
    );
    Ok(history
        .inspect_err(|error| tracing::warn!("ignoring {}: {error}", path.display()))
        .ok())
}

/// False if it could not be written, as in a folder that is read-only.
pub fn write(folder: &Path, history: &History) -> bool {
    let stored = v1::LastKnown {
        format: FORMAT,
        commit: Some(history.commit.signed.clone()),
        roster: Some(history.roster.signed.clone()),
    };
    let written = write_private(&folder.join(FILE), &stored.encode_to_vec());
    written
        .inspect_err(|error| tracing::debug!("{error}"))
        .is_ok()
}

/// Whether the copy of `old` no longer tells all that it should of `new`.
pub fn is_outdated(old: &History, new: &History) -> bool {
    old.roster.stamp() != new.roster.stamp()
        || old.commit.placements.is_empty() != new.commit.placements.is_empty()
}
