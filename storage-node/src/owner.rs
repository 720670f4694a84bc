//! The mark that ties a data folder to one node of one cluster.
//!
//! A node on another's folder would take every share there for damaged, and the master would
//! write over them.

use crate::records::Records;
use crate::share::{ShareFile, Speed};
use dmuss_proto::format::signing::Kind;
use dmuss_proto::format::{check_version, digest};
use dmuss_proto::node_data::{SHARES, list_shares, slot};
use dmuss_proto::{Error, Result, identity::Identity, v1};
use prost::Message;
use std::path::Path;

const FILE: &str = "owner";
const OWNER_FORMAT: u32 = 1;

/// Refuses a folder that is another's, and marks one that has no sound mark yet. `records` are
/// those in the folder that carry this cluster's signature.
pub fn check(data: &Path, identity: &Identity, records: Option<&Records>) -> Result<()> {
    let (path, own) = (data.join(FILE), &identity.principal);
    let key = identity.config.master_key.trim();
    let text = std::fs::read_to_string(&path).unwrap_or_default();
    let words: Vec<_> = text.split_whitespace().collect();
    let other = match words[..] {
        ["dmuss", "owner", version, ref rest @ ..] if is_sound(&text) => {
            check_version(&path.display(), version.parse().unwrap_or(0), OWNER_FORMAT)?;
            match *rest {
                [cluster, ..] if cluster != own.cluster => Some(format!("cluster {cluster}")),
                [_, _, theirs, _] if theirs != key && records.is_none() => Some(namesake(identity)),
                [_, node, ..] if node != own.name => Some(format!("node {node}")),
                _ => return Ok(()),
            }
        }
        _ => unmarked_owner(data, identity, records),
    };
    if let Some(other) = other {
        return Err(Error::bad_input(format!(
            "{} holds the data of {other}, but this is node {} of cluster {}; nothing was changed. \
             Give this node its own data folder, or an empty one for the master to fill",
            data.display(),
            own.name,
            own.cluster
        )));
    }
    let mark = format!(
        "dmuss owner {OWNER_FORMAT} {} {} {key}",
        own.cluster, own.name
    );
    let line = format!("{mark} {}\n", checksum(&mark));
    // On a full disk the node must start all the same. It tries again at its next start.
    if let Err(error) = dmuss_proto::folder::write_private(&path, line.as_bytes()) {
        tracing::warn!("the data folder is not marked as this node's: {error}");
    }
    Ok(())
}

/// Tells a damaged mark from another's.
fn checksum(mark: &str) -> String {
    hex::encode(&digest(mark.as_bytes())[..4])
}

fn is_sound(line: &str) -> bool {
    let parts = line.trim_end().rsplit_once(' ');
    parts.is_some_and(|(mark, sum)| checksum(mark) == sum)
}

fn namesake(identity: &Identity) -> String {
    format!(
        "another cluster named {}, from another run of `dmuss init`",
        identity.principal.cluster
    )
}

/// Whose a folder is, by the signatures in it, unless it is this node's or shows nothing.
fn unmarked_owner(data: &Path, identity: &Identity, records: Option<&Records>) -> Option<String> {
    let shares = list_shares(&data.join(SHARES)).unwrap_or_default();
    let seals = || {
        let open = |path: &Path| ShareFile::open(path, Speed::Blocking).ok();
        (shares.iter()).filter_map(move |held| Some((held.id, open(&held.path)?.seal)))
    };
    let is_for =
        |node: &str| seals().any(|(id, seal)| seal.verify(&identity.verifier, id, node).is_ok());
    if seals().next().is_none() || is_for(&identity.principal.name) {
        return None;
    }
    if let Some(records) = records {
        let node = records
            .roster
            .nodes
            .iter()
            .find(|node| is_for(&node.name))?;
        return Some(format!("node {}", node.name));
    }
    // Whole records and seals, none of them signed by this cluster's master: that is no damage.
    let cluster = (0..slot::COUNT).find_map(|slot| {
        let signed = slot::read(&slot::path(data, Kind::Commit, slot)).ok()??;
        Some(v1::Commit::decode(signed.body).ok()?.cluster).filter(|name| !name.is_empty())
    })?;
    Some(match cluster == identity.principal.cluster {
        true => namesake(identity),
        false => format!("cluster {}", cluster.escape_debug()),
    })
}
