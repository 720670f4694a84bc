//! Which nodes must take a share or a commit before a change counts.

use super::fault::Failures;
use dmuss_proto::tolerance::Tolerance;

/// Some access sets, each with the faults that it may have.
#[derive(Clone, Debug, Default)]
pub struct Quorum(Vec<(Vec<String>, Tolerance)>);

impl Quorum {
    pub fn require(&mut self, set: impl IntoIterator<Item: Into<String>>, tolerance: Tolerance) {
        self.0
            .push((set.into_iter().map(Into::into).collect(), tolerance));
    }

    /// Whether the change counts although the nodes that are `bad` have missed it.
    pub fn holds(&self, bad: impl Fn(&str) -> bool) -> bool {
        self.0.iter().all(|(set, tolerance)| {
            tolerance.allows(set.iter().map(String::as_str).filter(|node| bad(node)))
        })
    }

    pub fn holds_despite(&self, failures: &Failures) -> bool {
        failures.is_empty() || self.holds(|node| failures.contains_key(node))
    }

    /// The nodes of all its sets. Some may repeat.
    pub fn nodes(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|(set, _)| set).map(String::as_str)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_set_is_judged_alone() {
        let mut quorum = Quorum::default();
        quorum.require(["a", "b", "c"], Tolerance::new(1));
        quorum.require(["c", "d", "e"], Tolerance::new(1));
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
