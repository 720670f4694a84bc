//! Which nodes must take a share or a commit before a change counts.

use super::fault::Failures;
use dmuss_proto::tolerance::Tolerance;
use std::collections::BTreeSet;

/// Some access sets, each with the faults that it may have.
#[derive(Clone, Debug, Default)]
pub struct Quorum {
    sets: Vec<(Vec<String>, Tolerance)>,
    /// The only nodes that may miss it, also among those outside the sets.
    spared: Option<BTreeSet<String>>,
}

impl Quorum {
    pub fn require(&mut self, set: impl IntoIterator<Item: Into<String>>, tolerance: &Tolerance) {
        self.sets
            .push((set.into_iter().map(Into::into).collect(), tolerance.clone()));
    }

    pub fn require_all_but(&mut self, nodes: &BTreeSet<String>) {
        self.spared = Some(nodes.clone());
    }

    /// Whether each set has enough good nodes, although those that are `bad` have missed the change.
    pub fn holds(&self, bad: impl Fn(&str) -> bool) -> bool {
        self.sets
            .iter()
            .all(|(set, tolerance)| tolerance.is_write_quorum(set, &bad))
    }

    /// Whether the change counts although these nodes have missed it.
    pub fn holds_despite(&self, failures: &Failures) -> bool {
        let is_spared = |node| {
            self.spared
                .as_ref()
                .is_none_or(|spared| spared.contains(node))
        };
        failures.is_empty()
            || failures.keys().all(is_spared) && self.holds(|node| failures.contains_key(node))
    }

    /// The nodes of all its sets. Some may repeat.
    pub fn nodes(&self) -> impl Iterator<Item = &str> {
        self.sets
            .iter()
            .flat_map(|(set, _)| set)
            .map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_set_is_judged_alone() {
        let mut quorum = Quorum::default();
        quorum.require(["a", "b", "c"], &Tolerance::new(1));
        quorum.require(["c", "d", "e"], &Tolerance::new(1));
        for (bad, holds) in [
            ("", true),
            ("ad", true),
            ("c", true),
            ("cd", false),
            ("ab", false),
        ] {
            assert_eq!(quorum.holds(|node| bad.contains(node)), holds, "{bad}");
        }
    }
}
