//! Which nodes may be bad at once. Every quorum of the master and the reader follows from that.

use crate::v1;
use std::collections::HashMap;
use std::sync::Arc;

/// The faults that are allowed among one user's nodes. Clones are cheap.
#[derive(Clone, Debug)]
pub struct Tolerance {
    /// Each must allow a fault. There is at least one.
    outages: Arc<[Outage]>,
}

/// Any few nodes, or else all nodes of a few sites.
#[derive(Debug)]
struct Outage {
    down_nodes: usize,
    down_sites: usize,
    site_of: HashMap<String, usize>,
}

impl Outage {
    fn new(outage: &v1::Outage) -> Self {
        let sites = outage.sites.iter().enumerate();
        let members =
            sites.flat_map(|(at, site)| site.nodes.iter().map(move |node| (node.clone(), at)));
        Self {
            down_nodes: outage.down_nodes as usize,
            down_sites: outage.down_sites as usize,
            site_of: members.collect(),
        }
    }

    /// The most of these distinct nodes that may be bad together.
    fn most_of(&self, nodes: &[&str]) -> usize {
        let mut counts = HashMap::<usize, usize>::new();
        for &site in nodes.iter().filter_map(|&node| self.site_of.get(node)) {
            *counts.entry(site).or_default() += 1;
        }
        let mut counts = Vec::from_iter(counts.into_values());
        counts.sort_unstable();
        let in_sites = counts.iter().rev().take(self.down_sites).sum();
        self.down_nodes.min(nodes.len()).max(in_sites)
    }
}

impl Tolerance {
    /// Of single nodes only.
    pub fn new(down_nodes: usize) -> Self {
        Self::of(&v1::Outage {
            down_nodes: down_nodes as u32,
            ..Default::default()
        })
    }

    pub fn of(outage: &v1::Outage) -> Self {
        Self {
            outages: [Outage::new(outage)].into(),
        }
    }

    /// The faults that the readers of a roster allow for.
    pub fn of_roster(roster: &v1::Roster) -> Self {
        match &roster.outages[..] {
            [] => Self::new(roster.down_nodes as usize),
            outages => Self {
                outages: outages.iter().map(Outage::new).collect(),
            },
        }
    }

    /// Whether all of these nodes, which are distinct and of one access set, may be bad together.
    pub fn allows<'a>(&self, bad: impl IntoIterator<Item = &'a str>) -> bool {
        let bad = Vec::from_iter(bad);
        self.most_of(&bad) == bad.len()
    }

    /// No more of these distinct nodes may be bad together.
    fn most_of(&self, nodes: &[&str]) -> usize {
        let each = self.outages.iter().map(|outage| outage.most_of(nodes));
        each.min().unwrap_or(0)
    }

    /// The `down_nodes` to show the readers of these sets that know no sites, and only count.
    ///
    /// It is no more than this tolerance has, so whatever they do without, a write has reached
    /// another node. And it is so low that a site which was rolled back is no quorum by itself.
    pub fn countable<'a>(&self, sets: impl IntoIterator<Item = &'a [String]>) -> usize {
        let sizes = sets.into_iter().map(|set| {
            let set = Vec::from_iter(set.iter().map(String::as_str));
            (set.len(), self.most_of(&set))
        });
        let sizes = Vec::from_iter(sizes);
        let is_safe = |&shown: &usize| {
            // Such a reader wants all but `shown` answers, and more than `shown` nodes to settle.
            (sizes.iter()).all(|&(size, bad)| bad <= shown || bad + shown < size)
        };
        let most = self.outages.iter().map(|outage| outage.down_nodes).min();
        (1..=most.unwrap_or(0)).rev().find(is_safe).unwrap_or(0)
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

    /// A set with so many nodes in each site. Its nodes are named by their positions.
    fn in_sites(sizes: &[usize], down_nodes: u32, down_sites: u32) -> (Vec<String>, Tolerance) {
        let mut names = (0..).map(|node: u32| node.to_string());
        let site = |&size: &usize| v1::Site {
            name: String::new(),
            nodes: names.by_ref().take(size).collect(),
        };
        let sites = Vec::from_iter(sizes.iter().map(site));
        let set = sites.iter().flat_map(|site| site.nodes.clone()).collect();
        let outage = v1::Outage {
            down_nodes,
            down_sites,
            sites,
        };
        (set, Tolerance::of(&outage))
    }

    fn among(mask: u32) -> impl Fn(&str) -> bool {
        move |node| mask >> node.parse::<u32>().unwrap() & 1 == 1
    }

    #[test]
    fn a_site_may_be_bad_in_place_of_single_nodes_but_not_beside_them() {
        let (_, tolerance) = in_sites(&[3, 2, 1], 2, 1);
        for (bad, allowed) in [
            ("0 1 2", true),
            ("0 5", true),
            ("0 1 3", false),
            ("3 4 5", false),
            ("0 1 stranger", false),
        ] {
            assert_eq!(tolerance.allows(bad.split(' ')), allowed, "{bad}");
        }
    }

    #[test]
    fn with_sites_no_reader_of_any_release_is_stale() {
        let shapes: [&[usize]; 6] = [
            &[1, 1, 1],
            &[2, 2, 2],
            &[3, 1, 1],
            &[2, 2],
            &[4, 1],
            &[2, 1, 1, 1, 2],
        ];
        let policies = [(0, 1), (1, 1), (2, 1), (1, 2), (3, 1)];
        let mut lowered = 0;
        for (sizes, (down_nodes, down_sites)) in
            (shapes.into_iter()).flat_map(|sizes| policies.map(|policy| (sizes, policy)))
        {
            let (set, tolerance) = in_sites(sizes, down_nodes, down_sites);
            let (size, shown) = (set.len(), tolerance.countable([&set[..]]));
            let may_be_bad =
                |mask| tolerance.allows(set.iter().map(String::as_str).filter(|n| among(mask)(n)));
            if may_be_bad(u32::MAX) {
                continue;
            }
            lowered += usize::from(shown < down_nodes as usize);
            let is_sure = |answered: u32, others_failed: bool| {
                let count = answered.count_ones() as usize;
                let first_release = count >= size.saturating_sub(shown).max(1)
                    && (others_failed || count >= size.min(shown + 1));
                first_release || tolerance.is_read_quorum(&set, among(answered), |_| others_failed)
            };
            for read in 0..1 << size {
                let case = format!("{read:b} of {sizes:?}, {down_nodes} or {down_sites} sites");
                let all_missed = tolerance.is_write_quorum(&set, among(read));
                assert!(!(all_missed && is_sure(read, true)), "missed by {case}");
                assert!(!(may_be_bad(read) && is_sure(read, false)), "old in {case}");
            }
        }
        assert!(lowered > 0);
        let (set, tolerance) = in_sites(&[2, 2, 2], 1, 1);
        assert_eq!(tolerance.countable([&set[..]]), 1);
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
