//! What changes from one topology to another.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::time::Duration;

use dmuss_scheme::{Policy, Privacy};

use crate::Topology;
use crate::units::format_duration;

/// One thing in which two topologies differ. It displays as one line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    text: String,
    weakens: bool,
}

impl Difference {
    /// Whether the cluster promises less after it: less privacy, fewer faults survived, a shorter
    /// history or rarer refreshes.
    pub fn weakens(&self) -> bool {
        self.weakens
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// All that changes from `old` to `new`, with the weakened guarantees first. It is empty only if
/// the two are equal.
///
/// ```
/// use dmuss_input::{Topology, difference};
/// let old = "[nodes]\na = ''\nb = ''\nc = ''\n[users]\nalice = ['a', 'b', 'c']";
/// let new = format!("[policy]\ncolluding_nodes = 0\n{old}");
/// let changes = difference(&Topology::parse(old, "old")?, &Topology::parse(&new, "new")?);
/// assert_eq!(changes[0].to_string(), "weaken colluding_nodes from 1 to 0");
/// # Ok::<(), dmuss_input::Error>(())
/// ```
pub fn difference(old: &Topology, new: &Topology) -> Vec<Difference> {
    let mut list = List::default();
    list.policy(&old.policy, &new.policy);
    list.count("keep_versions", old.keep_versions, new.keep_versions);
    let show = |period: Option<Duration>| period.map_or("off".into(), format_duration);
    list.setting(
        "keep_for",
        [old.keep_for, new.keep_for],
        |period| period,
        show,
    );
    list.setting(
        "hash",
        [old.hash, new.hash],
        |_| (),
        |hash| hash.to_string(),
    );
    list.admins(&old.admins, &new.admins);
    list.refresh(old.refresh_every, new.refresh_every);
    if old.cluster != new.cluster {
        list.add(format!(
            "rename the cluster from {} to {}",
            old.cluster, new.cluster
        ));
    }
    list.table("user", &old.users, &new.users, "with the nodes");
    list.table("writer", &old.writers, &new.writers, "for");
    list.sites(old, new);
    list.nodes(&old.nodes, &new.nodes);
    if old.masters != new.masters {
        let (old, new) = (old.masters.join(", "), new.masters.join(", "));
        list.add(format!("move the masters from {old} to {new}"));
    }
    if list.0.is_empty() && old != new {
        list.add("change the order of entries".into());
    }
    list.0.sort_by_key(|difference| !difference.weakens);
    list.0
}

#[derive(Default)]
struct List(Vec<Difference>);

/// What changes in a table: each name, with its old and its new value if it has one.
fn changed<'a, V: PartialEq>(
    old: &'a [(String, V)],
    new: &'a [(String, V)],
) -> impl Iterator<Item = (&'a str, Option<&'a V>, Option<&'a V>)> {
    let by_name = |table: &'a [(String, V)]| -> HashMap<_, _> {
        table.iter().map(|(name, value)| (name, value)).collect()
    };
    let (before, after) = (by_name(old), by_name(new));
    let stayed = old
        .iter()
        .map(move |(name, value)| (&**name, Some(value), after.get(name).copied()));
    let added = new
        .iter()
        .filter(move |(name, _)| !before.contains_key(name));
    stayed
        .chain(added.map(|(name, value)| (&**name, None, Some(value))))
        .filter(|(_, old, new)| old != new)
}

/// The members of `list` that `other` lacks.
fn beyond(list: &[String], other: &[String]) -> String {
    let other: HashSet<_> = other.iter().collect();
    let extra = list.iter().filter(|member| !other.contains(member));
    extra.map(String::as_str).collect::<Vec<_>>().join(", ")
}

impl List {
    fn add(&mut self, text: String) {
        self.0.push(Difference {
            text,
            weakens: false,
        });
    }

    /// A setting of which a greater `strength` promises more.
    fn setting<T: PartialEq + Copy, S: Ord>(
        &mut self,
        name: &str,
        [old, new]: [T; 2],
        strength: impl Fn(T) -> S,
        show: impl Fn(T) -> String,
    ) {
        if old != new {
            let weakens = strength(new) < strength(old);
            let verb = if weakens { "weaken" } else { "change" };
            let text = format!("{verb} {name} from {} to {}", show(old), show(new));
            self.0.push(Difference { text, weakens });
        }
    }

    fn count<T: Ord + Copy + ToString>(&mut self, name: &str, old: T, new: T) {
        self.setting(name, [old, new], |count| count, |count| count.to_string());
    }

    fn policy(&mut self, old: &Policy, new: &Policy) {
        let privacy = [old.privacy, new.privacy];
        self.setting("privacy", privacy, Privacy::strength, |kind| {
            kind.to_string()
        });
        self.count("colluding_users", old.colluding_users, new.colluding_users);
        self.count("colluding_nodes", old.colluding_nodes, new.colluding_nodes);
        self.count("down_nodes", old.down_nodes, new.down_nodes);
        self.count("lost_nodes", old.lost_nodes, new.lost_nodes);
        self.count("colluding_sites", old.colluding_sites, new.colluding_sites);
        self.count("down_sites", old.down_sites, new.down_sites);
    }

    fn refresh(&mut self, old: Option<Duration>, new: Option<Duration>) {
        let strength = |period: Option<Duration>| period.map(std::cmp::Reverse);
        let show = |period: Option<Duration>| period.map_or("never".into(), format_duration);
        self.setting("refresh_every", [old, new], strength, show);
    }

    fn admins(&mut self, old: &[String], new: &[String]) {
        if old.is_empty() || new.is_empty() {
            let show = |names: &[String]| match names {
                [] => "any name".into(),
                names => names.join(", "),
            };
            return self.setting("admins", [old, new], |names| !names.is_empty(), show);
        }
        for (verb, names) in [("add", beyond(new, old)), ("remove", beyond(old, new))] {
            if !names.is_empty() {
                self.add(format!("{verb} admin {names}"));
            }
        }
    }

    /// A table whose entries list members, which `having` introduces.
    fn table(
        &mut self,
        kind: &str,
        old: &[(String, Vec<String>)],
        new: &[(String, Vec<String>)],
        having: &str,
    ) {
        for (name, old, new) in changed(old, new) {
            let (old, new) = match (old, new) {
                (_, None) => {
                    self.add(format!("remove {kind} {name}"));
                    continue;
                }
                (None, Some(new)) => {
                    self.add(format!("add {kind} {name} {having} {}", new.join(", ")));
                    continue;
                }
                (Some(old), Some(new)) => (old, new),
            };
            let (gained, lost) = (beyond(new, old), beyond(old, new));
            if !gained.is_empty() {
                self.add(format!("grant {gained} to {kind} {name}"));
            }
            if !lost.is_empty() {
                self.add(format!("take {lost} from {kind} {name}"));
            }
        }
    }

    /// Nodes that part company may no longer fail, or be broken into, together.
    fn sites(&mut self, old: &Topology, new: &Topology) {
        self.table("site", &old.sites, &new.sites, "with the nodes");
        if old.policy.colluding_sites + old.policy.down_sites == 0 {
            return;
        }
        let site_of: HashMap<&String, &str> = (new.sites.iter())
            .flat_map(|(site, nodes)| nodes.iter().map(move |node| (node, site.as_str())))
            .collect();
        for (site, nodes) in &old.sites {
            let mut heirs: Vec<&str> = nodes
                .iter()
                .filter_map(|node| site_of.get(node))
                .copied()
                .collect();
            heirs.sort_unstable();
            heirs.dedup();
            if heirs.len() > 1 {
                let text = format!(
                    "weaken site {site} by splitting it over {}",
                    heirs.join(", ")
                );
                self.0.push(Difference {
                    text,
                    weakens: true,
                });
            }
        }
    }

    fn nodes(&mut self, old: &[(String, String)], new: &[(String, String)]) {
        for (name, old, new) in changed(old, new) {
            self.add(match (old, new) {
                (_, None) => format!("remove node {name}"),
                (None, Some(new)) => format!("add node {name} at {new}"),
                (Some(old), Some(new)) => format!("move node {name} from {old} to {new}"),
            });
        }
    }
}
