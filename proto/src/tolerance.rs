//! Which nodes may be bad at once. Every quorum of the master and the reader follows from that.

/// The faults that a policy allows among one user's nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tolerance {
    down_nodes: usize,
}

impl Tolerance {
    pub fn new(down_nodes: usize) -> Self {
        Self { down_nodes }
    }

    /// Whether all of these nodes, which are distinct and of one access set, may be bad together.
    pub fn allows<'a>(&self, bad: impl IntoIterator<Item = &'a str>) -> bool {
        bad.into_iter().count() <= self.down_nodes
    }

    /// Whether a reader of `set` is sure to have seen the newest commit. It is `answered` by some
    /// nodes, and knows that others have `failed`.
    pub fn is_read_quorum(
        &self,
        set: &[String],
        answered: impl Fn(&str) -> bool,
        failed: impl Fn(&str) -> bool,
    ) -> bool {
        let nodes = || set.iter().map(String::as_str);
        let settled = |node: &&str| answered(node) || failed(node);
        // In a small set, the quick answers could all be from nodes that are behind.
        nodes().any(&answered)
            && self.allows(nodes().filter(|node| !answered(node)))
            && (nodes().all(|node| settled(&node)) || !self.allows(nodes().filter(settled)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_waits_until_the_answers_cannot_all_be_stale() {
        // Each letter is a node that Answered, Failed or is Pending.
        for (down_nodes, nodes, sure) in [
            (0, "aaa", true),
            (0, "aap", false),
            (1, "aaap", true),
            (1, "aapp", false),
            (1, "aaff", false),
            (2, "aapp", false),
            (2, "aafp", true),
            (2, "ff", false),
            (2, "af", true),
        ] {
            let set: Vec<_> = (nodes.chars().zip(0..).map(|(c, i)| format!("{c}{i}"))).collect();
            let is = |letter| move |node: &str| node.starts_with(letter);
            let found = Tolerance::new(down_nodes).is_read_quorum(&set, is('a'), is('f'));
            assert_eq!(found, sure, "{down_nodes} of {nodes}");
        }
    }
}
