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

    /// Whether a write counts although some nodes of `set` have `missed` it. A read must be able
    /// to do without those, and must be unable to do without all the others, or it could be stale.
    pub fn is_write_quorum(&self, set: &[String], missed: impl Fn(&str) -> bool) -> bool {
        let nodes = || set.iter().map(String::as_str);
        !nodes().any(&missed)
            || self.allows(nodes().filter(|node| missed(node)))
                && !self.allows(nodes().filter(|node| !missed(node)))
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
        // The first release acknowledged writes in a small set that the quick answers can all lack.
        nodes().any(&answered)
            && self.allows(nodes().filter(|node| !answered(node)))
            && (nodes().all(|node| settled(&node)) || !self.allows(nodes().filter(settled)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_read_meets_every_acknowledged_write() {
        for (size, down_nodes) in (1..=7).flat_map(|size| (0..size).map(move |down| (size, down))) {
            let set: Vec<_> = (0..size).map(|node| node.to_string()).collect();
            let tolerance = Tolerance::new(down_nodes);
            let among = |mask: u32| move |node: &str| mask >> node.parse::<u32>().unwrap() & 1 == 1;
            let writes: Vec<_> = (0..1 << size)
                .filter(|&has| tolerance.is_write_quorum(&set, among(!has)))
                .collect();
            for read in
                (0..1 << size).filter(|&read| tolerance.is_read_quorum(&set, among(read), |_| true))
            {
                assert!(
                    writes.iter().all(|write| write & read != 0),
                    "{down_nodes} of {size}"
                );
            }
            let fewest = writes.iter().map(|write| write.count_ones() as usize).min();
            assert_eq!(fewest, Some((size - down_nodes).max(down_nodes + 1)));
        }
    }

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
