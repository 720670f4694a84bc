//! From TOML to a [`Topology`]. No key is ever ignored, so a typo cannot weaken a policy.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use dmuss_scheme::{Policy, Privacy};

use super::document::{Document, Entry};
use super::{DEFAULT_KEEP_VERSIONS, FORMAT, Source, Topology, master_label, node_label};
use crate::error::quoted;
use crate::limits::{MAX_ACCESS_SET_NODES, MAX_KEEP_VERSIONS, MAX_MASTERS, MAX_NODES, MAX_USERS};
use crate::suggest::advice;
use crate::{Error, Result, check_identifier, parse_duration};

/// A table whose keys are fixed.
struct Section {
    place: &'static str,
    keys: &'static [&'static str],
}

const TOP: Section = Section {
    place: "at the top of the file",
    keys: &[
        "format", "cluster", "policy", "store", "master", "nodes", "users", "writers",
    ],
};
const POLICY: Section = Section {
    place: "under [policy]",
    keys: &[
        "privacy",
        "colluding_users",
        "colluding_nodes",
        "down_nodes",
        "lost_nodes",
    ],
};
const STORE: Section = Section {
    place: "under [store]",
    keys: &["keep_versions", "refresh_every"],
};
const MASTER: Section = Section {
    place: "under [master]",
    keys: &["address", "standby"],
};

pub(super) fn topology(text: &str, origin: &str) -> Result<Topology> {
    // Text copied from a web page has non-breaking spaces, and no value here can mean one.
    let text = text.replace(|c: char| !c.is_ascii() && c.is_whitespace(), " ");
    let document = Document::parse(&text, origin)?;
    let top = document.root();
    // First, because another version's keys are unknown here for a reason that is no typo.
    find(&top, "format").map(check_format).transpose()?;
    TOP.check(&top)?;
    let table = |key| find(&top, key).map_or(Ok(Vec::new()), |entry| entry.table());
    let required = |key, example| match table(key)? {
        entries if entries.is_empty() => Err(Error::bad(format!(
            "{origin}: there are no {key}; add a [{key}] table with lines such as {example}"
        ))),
        entries => Ok(entries),
    };

    let cluster = find(&top, "cluster").map(cluster).transpose()?;
    let policy = policy(&table("policy")?)?;
    let (keep_versions, refresh_every) = store(&table("store")?)?;
    let mut lines = HashMap::new();
    let mut masters = Vec::new();
    for (position, entry) in master_entries(&table("master")?)?.iter().enumerate() {
        lines.insert(master_label(position), entry.line());
        masters.push(entry.text()?.to_owned());
    }

    let node_entries = required("nodes", "n1 = \"10.0.0.1:7401\"")?;
    check_names("node", &node_entries, MAX_NODES)?;
    let mut nodes = Vec::new();
    for entry in &node_entries {
        lines.insert(node_label(entry.key), entry.line());
        nodes.push((entry.key.to_owned(), entry.text()?.to_owned()));
    }
    let user_entries = required("users", "alice = [\"n1\", \"n2\", \"n3\"]")?;
    let users = sets(
        "user",
        &user_entries,
        "node",
        &node_entries,
        MAX_ACCESS_SET_NODES,
    )?;
    let writers = sets(
        "writer",
        &table("writers")?,
        "user",
        &user_entries,
        MAX_USERS,
    )?;

    Ok(Topology {
        cluster: cluster.unwrap_or_default(),
        policy,
        masters,
        nodes,
        users,
        writers,
        keep_versions,
        refresh_every,
        source: Source {
            origin: origin.to_owned(),
            lines,
        },
    })
}

impl Section {
    fn check(&self, entries: &[Entry]) -> Result<()> {
        let Some(entry) = entries.iter().find(|e| !self.keys.contains(&e.key)) else {
            return Ok(());
        };
        let mut sections = [TOP, POLICY, STORE, MASTER].into_iter();
        let remedy = match sections.find(|section| section.keys.contains(&entry.key)) {
            Some(section) => format!("it belongs {}", section.place),
            None => advice(entry.key, self.keys),
        };
        let key = quoted(entry.key);
        Err(entry.error(format!("unknown key {key} {}; {remedy}", self.place)))
    }
}

fn find<'a>(entries: &[Entry<'a>], key: &str) -> Option<Entry<'a>> {
    entries.iter().find(|entry| entry.key == key).copied()
}

fn check_format(entry: Entry) -> Result<()> {
    match entry.number(0, u16::MAX.into())? {
        FORMAT => Ok(()),
        other => Err(entry.error(format!(
            "the file is in format {other} and this dmuss reads format {FORMAT}; \
             use a release that knows it"
        ))),
    }
}

fn cluster(entry: Entry) -> Result<String> {
    let name = entry.text()?;
    check_identifier("cluster", name).map_err(|error| entry.locate(error))?;
    Ok(name.to_owned())
}

fn policy(entries: &[Entry]) -> Result<Policy> {
    POLICY.check(entries)?;
    let count = |key, min, max, default| {
        find(entries, key).map_or(Ok(default), |entry| entry.number(min, max))
    };
    let mut policy = Policy::default();
    if let Some(entry) = find(entries, "privacy") {
        policy.privacy = privacy(entry)?;
    }
    policy.colluding_users = count("colluding_users", 1, MAX_USERS, policy.colluding_users)?;
    policy.colluding_nodes = count("colluding_nodes", 0, MAX_NODES, policy.colluding_nodes)?;
    policy.down_nodes = count("down_nodes", 0, MAX_NODES, policy.down_nodes)?;
    policy.lost_nodes = count("lost_nodes", 0, MAX_NODES, policy.down_nodes)?;
    match find(entries, "lost_nodes") {
        Some(entry) if policy.lost_nodes < policy.down_nodes => Err(entry.error(format!(
            "lost_nodes = {} is below down_nodes = {}; raise lost_nodes or lower down_nodes",
            policy.lost_nodes, policy.down_nodes
        ))),
        _ => Ok(policy),
    }
}

fn privacy(entry: Entry) -> Result<Privacy> {
    let word = entry.text()?;
    match word.to_ascii_lowercase().as_str() {
        "perfect" => Ok(Privacy::Perfect),
        "pairwise" => Ok(Privacy::Pairwise),
        _ => Err(entry.error(format!(
            "unknown privacy {}; {}",
            quoted(word),
            advice(word, &["perfect", "pairwise"])
        ))),
    }
}

fn store(entries: &[Entry]) -> Result<(u32, Option<Duration>)> {
    STORE.check(entries)?;
    let keep_versions = match find(entries, "keep_versions") {
        Some(entry) => entry.number(1, MAX_KEEP_VERSIONS as usize)? as u32,
        None => DEFAULT_KEEP_VERSIONS,
    };
    let Some(entry) = find(entries, "refresh_every") else {
        return Ok((keep_versions, None));
    };
    let period = parse_duration(entry.text()?).map_err(|error| entry.locate(error))?;
    if period.is_zero() {
        return Err(entry.error("refresh_every cannot be zero; leave it out for no schedule"));
    }
    Ok((keep_versions, Some(period)))
}

fn master_entries<'a>(entries: &[Entry<'a>]) -> Result<Vec<Entry<'a>>> {
    MASTER.check(entries)?;
    let mut masters = Vec::from_iter(find(entries, "address"));
    if let Some(standby) = find(entries, "standby") {
        if masters.is_empty() {
            return Err(standby.error("a standby needs a master; add address = \"HOST:PORT\""));
        }
        masters.extend(standby.list()?);
        if masters.len() > MAX_MASTERS {
            return Err(standby.error(format!("more than {MAX_MASTERS} masters; remove some")));
        }
    }
    Ok(masters)
}

fn check_names(kind: &str, entries: &[Entry], max_count: usize) -> Result<()> {
    if let Some(entry) = entries.get(max_count) {
        return Err(entry.error(format!(
            "more than {max_count} {kind}s, which is the limit; split the cluster"
        )));
    }
    let mut seen = HashMap::new();
    for entry in entries {
        let name = entry.key;
        check_identifier(kind, name).map_err(|error| entry.locate(error))?;
        // A setting appended to the file lands in the last table, where it would have no effect.
        if let Some(section) = [POLICY, STORE].iter().find(|s| s.keys.contains(&name)) {
            let place = section.place;
            return Err(entry.error(format!("{name} is no {kind}; it belongs {place}")));
        }
        if let Some(other) = seen.insert(name.to_ascii_lowercase(), name) {
            return Err(entry.error(format!(
                "{kind}s {other} and {name} differ only in case, \
                 and would share a folder on some disks; rename one"
            )));
        }
    }
    Ok(())
}

/// Reads a table of named sets, whose members are the keys of `known`.
fn sets(
    kind: &str,
    entries: &[Entry],
    member_kind: &str,
    known: &[Entry],
    max_members: usize,
) -> Result<Vec<(String, Vec<String>)>> {
    check_names(kind, entries, MAX_USERS)?;
    let choices: Vec<&str> = known.iter().map(|entry| entry.key).collect();
    let known: HashSet<&str> = choices.iter().copied().collect();
    let set = |entry: &Entry| {
        let (name, items) = (entry.key, entry.list()?);
        if !(1..=max_members).contains(&items.len()) {
            return Err(entry.error(format!(
                "{kind} {name} has {} {member_kind}s; list from 1 to {max_members}",
                items.len()
            )));
        }
        let mut seen = HashSet::new();
        let mut members = Vec::new();
        for item in items {
            let member = item.text()?;
            if !known.contains(member) {
                return Err(item.error(format!(
                    "{kind} {name} lists {}, which is not in [{member_kind}s]; {}",
                    quoted(member),
                    advice(member, &choices)
                )));
            }
            if !seen.insert(member) {
                return Err(item.error(format!(
                    "{kind} {name} lists {member_kind} {member} twice; keep one"
                )));
            }
            members.push(member.to_owned());
        }
        Ok((name.to_owned(), members))
    };
    entries.iter().map(set).collect()
}
