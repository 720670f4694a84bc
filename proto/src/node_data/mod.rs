//! The files in a node's data folder, and how to read them. Nothing here writes or locks, so the
//! node and `dmuss recover` share it.

pub mod share;
pub mod slot;
mod spare;

use crate::format::PlacementId;
use crate::v1::ShareState;
use crate::{Error, Result};
use std::fs::DirEntry;
use std::path::{Path, PathBuf};

/// The folder of share files, in the data folder.
pub const SHARES: &str = "shares";

/// A share file, as its name describes it.
pub struct Held {
    pub id: PlacementId,
    pub state: ShareState,
    pub path: PathBuf,
}

pub fn share_name(id: PlacementId, state: ShareState) -> String {
    match state {
        ShareState::Whole => id.to_string(),
        ShareState::Damaged => format!("{id}.damaged"),
        ShareState::Unknown => format!("{id}.unknown"),
        // Unique, so that a repeated attempt never writes into the file of an abandoned one.
        ShareState::Staging => format!(
            "{id}.staging-{:x}",
            u64::from_le_bytes(crate::secrecy::os_random())
        ),
    }
}

/// The share files in a [`SHARES`] folder. Files with other names are passed over.
pub fn list_shares(shares: &Path) -> Result<Vec<Held>> {
    let mut all = Vec::new();
    visit_shares(shares, |id, state, file| {
        let path = file.path();
        all.push(Held { id, state, path });
    })?;
    Ok(all)
}

/// As [`list_shares`], for a caller that needs few of their paths.
pub fn visit_shares(
    shares: &Path,
    mut visit: impl FnMut(PlacementId, ShareState, &DirEntry),
) -> Result<()> {
    for file in std::fs::read_dir(shares).map_err(Error::file("list", shares))? {
        let file = file?;
        if let Some((id, state)) = file.file_name().to_str().and_then(parse_name) {
            visit(id, state, &file);
        }
    }
    Ok(())
}

fn parse_name(name: &str) -> Option<(PlacementId, ShareState)> {
    let (id, suffix) = name.split_once('.').unwrap_or((name, ""));
    let state = match suffix {
        "" => ShareState::Whole,
        "damaged" => ShareState::Damaged,
        "unknown" => ShareState::Unknown,
        _ if suffix.starts_with("staging-") => ShareState::Staging,
        _ => return None,
    };
    Some((PlacementId::from_hex(id)?, state))
}
