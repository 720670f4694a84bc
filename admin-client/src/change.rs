//! What a change of topology would do, and what it leaves for the operator.

use crate::{ApplyOptions, Client, Outcome, Status};
use dmuss_input::{Topology, difference};
use dmuss_proto::Result;

/// What [`Client::apply`] would do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Preview {
    /// All that differs, with the weakened guarantees first.
    pub changes: Vec<TopologyChange>,
    /// That of a dry run: the bytes to move, and remarks.
    pub outcome: Outcome,
}

/// One thing in which two topologies differ.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TopologyChange {
    /// Such as `add user erin with the nodes n1, n2, n3`.
    pub text: String,
    /// The cluster promises less after it: less privacy, fewer faults survived, a shorter history or
    /// rarer refreshes.
    pub weakens: bool,
}

impl Client {
    /// A dry run of [`Self::apply`], with the difference from the topology in force.
    pub async fn preview(&self, topology: &str, options: ApplyOptions) -> Result<Preview> {
        let mut outcome = self
            .apply(
                topology,
                ApplyOptions {
                    dry_run: true,
                    ..options
                },
            )
            .await?;
        let status = self.status().await?;
        let (old, mut new) = (
            Topology::parse(&status.topology, "the topology in force")?,
            Topology::parse(topology, "the topology")?,
        );
        if new.cluster.eq_ignore_ascii_case(&old.cluster) {
            new.cluster.clone_from(&old.cluster);
        }
        let leaving = status
            .nodes
            .iter()
            .filter(|node| !node.up && new.nodes.iter().all(|(name, _)| *name != node.name));
        outcome
            .notes
            .extend(leaving.map(|node| abandoned(&node.name)));
        let changes = difference(&old, &new)
            .into_iter()
            .map(|change| TopologyChange {
                text: change.to_string(),
                weakens: change.weakens(),
            });
        Ok(Preview {
            changes: changes.collect(),
            outcome,
        })
    }

    /// Takes the nodes that a change has removed out of those that catch up when they return.
    pub(crate) async fn after_change(&self, mut outcome: Outcome) -> Outcome {
        if !outcome.owing_nodes.is_empty()
            && let Ok(Status { nodes, .. }) = self.status().await
        {
            let gone = outcome
                .owing_nodes
                .extract_if(.., |name| nodes.iter().all(|node| node.name != *name));
            outcome.notes.extend(gone.map(|name| abandoned(&name)));
        }
        outcome
    }
}

fn abandoned(node: &str) -> String {
    format!(
        "node {node} is removed while it cannot be reached, so nothing will ever erase its shares or tell it who is \
         revoked; do not start it again, and delete its folder with data/, or destroy its disk"
    )
}
