//! What each node was last told, so that it need be sent only the difference.

use dmuss_proto::format::{delta, records::Commit, signing::Signer};
use dmuss_proto::lock;
use dmuss_proto::v1::{CommitDelta, Stamp};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

/// A commit of up to this size is announced whole.
const WHOLE_BYTES: usize = 1024;

#[derive(Default)]
pub struct Deltas {
    /// For each node that takes deltas.
    bases: Mutex<HashMap<String, Arc<Commit>>>,
    /// The last delta, and where it leads. Most nodes need the same.
    last: Mutex<Option<(Stamp, CommitDelta)>>,
}

impl Deltas {
    /// `None` if the node is to be sent the whole commit.
    pub fn to(&self, signer: &Signer, node: &str, next: &Commit) -> Option<CommitDelta> {
        let base = lock(&self.bases).get(node).cloned();
        let base = base.filter(|_| next.signed.body.len() > WHOLE_BYTES)?;
        let mut last = lock(&self.last);
        last.take_if(|(to, delta)| (delta.base, *to) != (Some(base.stamp), next.stamp));
        let (_, delta) =
            last.get_or_insert_with(|| (next.stamp, delta::between(signer, &base, next)));
        Some(delta.clone())
    }

    pub fn note(&self, node: &str, told: &Arc<Commit>) {
        lock(&self.bases).insert(node.into(), told.clone());
    }

    pub fn forget(&self, node: &str) {
        lock(&self.bases).remove(node);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_node_gets_the_way_from_its_own_base() {
        let signer = Signer::for_tests();
        let [first, second, third] = [1, 2, 3].map(|sequence| {
            let stamp = Stamp { epoch: 1, sequence };
            let lineage = vec![stamp; 200];
            Arc::new(Commit::sign(&signer, stamp, stamp, vec![], lineage, None))
        });
        let deltas = Deltas::default();
        for (node, base, next) in [
            ("n1", &first, &second),
            ("n2", &first, &second),
            ("n3", &first, &third),
            ("n4", &second, &third),
        ] {
            assert_eq!(deltas.to(&signer, node, next), None);
            deltas.note(node, base);
            assert_eq!(
                deltas.to(&signer, node, next),
                Some(delta::between(&signer, base, next))
            );
        }
        deltas.forget("n1");
        assert_eq!(deltas.to(&signer, "n1", &third), None);
    }
}
