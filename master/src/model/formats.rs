//! What a change in the way that shares are stored means for nodes, readers and the admin.

use super::fault::Fault;
use super::health::Health;
use dmuss_input::{ShareHash, Topology};
use dmuss_proto::{Error, Result};
use dmuss_scheme::Privacy;

/// Refuses a node that `knows` too few format versions. It would take such a share, and never serve it.
pub fn check_share(hash: ShareHash, knows: u32) -> Result<(), Fault> {
    match knows.max(1) < hash.format() {
        true => Err(Fault::unwell(format!(
            "is too old for shares with hash = \"{hash}\"; upgrade it"
        ))),
        false => Ok(()),
    }
}

/// The same for the shares of a topology, if the node is in that.
pub fn check_node(topology: &Topology, node: &str, knows: u32) -> Result<(), Fault> {
    if topology.nodes.iter().any(|(name, _)| name == node) {
        check_share(topology.hash, knows)?;
    }
    Ok(())
}

/// Refuses a `target` for which some node that answers is too old.
pub fn check_nodes(target: &Topology, health: &Health) -> Result<()> {
    let is_too_old = |name: &&str| {
        let knows = health
            .get(name)
            .filter(|node| node.answers())
            .and_then(|node| node.share_format);
        knows.is_some_and(|knows| check_node(target, name, knows).is_err())
    };
    let names = target.nodes.iter().map(|(name, _)| name.as_str());
    match &Vec::from_iter(names.filter(is_too_old)).join(", ")[..] {
        "" => Ok(()),
        old => Err(Error::bad_input(format!(
            "these nodes are too old for shares with hash = \"{}\"; upgrade them first: {old}",
            target.hash
        ))),
    }
}

/// What an admin should know of the change from `old` to `new`.
pub fn notes(old: &Topology, new: &Topology) -> Vec<String> {
    let mut notes = Vec::new();
    if old.hash != new.hash && new.hash != ShareHash::Sha256 {
        notes.push(format!(
            "with hash = \"{}\", shares have format version {}: readers of the first release refuse them, \
             and name that version. Upgrade every reader and standby master first, or apply hash = \"sha256\" to go back",
            new.hash,
            new.hash.format()
        ));
    }
    match [old, new].map(|side| side.policy.privacy == Privacy::Cipher) {
        [false, true] => notes.push(
            "with privacy = \"cipher\", the privacy of values is computational: it rests on AES-256. \
             Values that are stored already keep their coding and their size until `dmuss compact`. \
             A standby master of the first release cannot take over"
                .into(),
        ),
        [true, false] => notes.push(
            "whoever has copied shares under privacy = \"cipher\" keeps their ciphertext, so the values \
             that were stored then stay only as private as AES-256"
                .into(),
        ),
        _ => {}
    }
    notes
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn only_an_old_node_that_answers_and_stays_stops_a_new_hash() {
        let (old, mut health) = (sample::topology(APART), Health::default());
        let mut new = old.clone();
        new.hash = ShareHash::Blake3;
        for (node, knows) in [("n1", 0), ("n2", 2), ("n3", 0), ("leaving", 0)] {
            health.node(node).share_format = Some(knows);
        }
        health.note_down("n3", &Fault::timeout());
        assert!(check_nodes(&old, &health).is_ok());
        let refusal = check_nodes(&new, &health).unwrap_err().to_string();
        assert!(refusal.ends_with("first: n1"), "{refusal}");
        assert!(check_node(&new, "n3", 0).is_err() && check_node(&new, "leaving", 0).is_ok());
        assert!(notes(&old, &new)[0].contains("format version 2") && notes(&new, &old).is_empty());
    }
}
