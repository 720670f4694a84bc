//! From TOML to a [`Topology`]. No key is ever ignored, so a typo cannot weaken a policy.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use dmuss_scheme::{Policy, Privacy};

use super::document::{Document, Entry};
use super::{
    DEFAULT_KEEP_VERSIONS, FORMAT, ShareHash, Source, Topology, master_label, node_label, people,
    sites,
};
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
        "format", "cluster", "admins", "policy", "store", "master", "nodes", "sites", "users",
        "writers",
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
        "colluding_sites",
        "down_sites",
    ],
};
const STORE: Section = Section {
    place: "under [store]",
    keys: &["keep_versions", "keep_for", "refresh_every", "hash"],
};
const MASTER: Section = Section {
    place: "under [master]",
    keys: &["address", "standby"],
};

/// Settings that came after the first release, in whose files they were valid names.
const LATER_KEYS: &[&str] = &["keep_for", "hash", "colluding_sites", "down_sites"];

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
    let policy = policy(&table("policy")?, find(&top, "sites").is_some())?;
    let store = table("store")?;
    STORE.check(&store)?;
    let keep_versions =
        find(&store, "keep_versions").map(|entry| entry.number(1, MAX_KEEP_VERSIONS as usize));
    let keep_versions = keep_versions
        .transpose()?
        .map_or(DEFAULT_KEEP_VERSIONS, |count| count as u32);
    let (keep_for, refresh_every) = (
        period(&store, "keep_for")?,
        period(&store, "refresh_every")?,
    );
    let hash = find(&store, "hash").map(|entry| one_of(entry, &ShareHash::ALL));
    let hash = hash.transpose()?.unwrap_or_default();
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
    let sites = find(&top, "sites").map(|table| sites::table(table, &node_entries));
    let sites = sites.transpose()?.unwrap_or_default();
    let user_entries = required("users", "alice = [\"n1\", \"n2\", \"n3\"]")?;
    let users = access_sets(&user_entries, &node_entries)?;
    let writer_entries = table("writers")?;
    check_names("writer", &writer_entries, MAX_USERS)?;
    let writers = people::writers(&writer_entries, &user_entries)?;
    let admins = find(&top, "admins").map(people::admins).transpose()?;

    Ok(Topology {
        cluster: cluster.unwrap_or_default(),
        policy,
        masters,
        nodes,
        sites,
        users,
        writers,
        admins: admins.unwrap_or_default(),
        keep_versions,
        keep_for,
        refresh_every,
        hash,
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

pub(super) fn find<'a>(entries: &[Entry<'a>], key: &str) -> Option<Entry<'a>> {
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

fn policy(entries: &[Entry], has_sites: bool) -> Result<Policy> {
    POLICY.check(entries)?;
    let count = |key, min, max, default| {
        find(entries, key).map_or(Ok(default), |entry| entry.number(min, max))
    };
    let mut policy = Policy::default();
    if let Some(entry) = find(entries, "privacy") {
        policy.privacy = one_of(entry, &Privacy::ALL)?;
    }
    policy.colluding_users = count("colluding_users", 1, MAX_USERS, policy.colluding_users)?;
    policy.colluding_nodes = count("colluding_nodes", 0, MAX_NODES, policy.colluding_nodes)?;
    policy.down_nodes = count("down_nodes", 0, MAX_NODES, policy.down_nodes)?;
    policy.lost_nodes = count("lost_nodes", 0, MAX_NODES, policy.down_nodes)?;
    sites::policy(entries, has_sites, &mut policy)?;
    match find(entries, "lost_nodes") {
        Some(entry) if policy.lost_nodes < policy.down_nodes => Err(entry.error(format!(
            "lost_nodes = {} is below down_nodes = {}; raise lost_nodes or lower down_nodes",
            policy.lost_nodes, policy.down_nodes
        ))),
        _ => Ok(policy),
    }
}

/// The choice that an entry names, in capitals or not, and with or without a hyphen.
fn one_of<T: Copy + ToString>(entry: Entry, choices: &[T]) -> Result<T> {
    let (word, names) = (
        entry.text()?,
        Vec::from_iter(choices.iter().map(T::to_string)),
    );
    let plain = word.to_ascii_lowercase().replace('-', "");
    let found = names.iter().position(|name| *name == plain);
    found.map(|at| choices[at]).ok_or_else(|| {
        let advice = advice(word, &Vec::from_iter(names.iter().map(String::as_str)));
        entry.error(format!("unknown {} {}; {advice}", entry.key, quoted(word)))
    })
}

fn period(entries: &[Entry], key: &str) -> Result<Option<Duration>> {
    let Some(entry) = find(entries, key) else {
        return Ok(None);
    };
    let period = parse_duration(entry.text()?).map_err(|error| entry.locate(error))?;
    if period.is_zero() {
        return Err(entry.error(format!(
            "{key} cannot be zero; leave it out to switch it off"
        )));
    }
    Ok(Some(period))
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

pub(super) fn check_names(kind: &str, entries: &[Entry], max_count: usize) -> Result<()> {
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
        if let Some(section) = [POLICY, STORE].iter().find(|s| s.keys.contains(&name))
            && (!LATER_KEYS.contains(&name) || kind != "node" && entry.list().is_err())
        {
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

fn access_sets(users: &[Entry], nodes: &[Entry]) -> Result<Vec<(String, Vec<String>)>> {
    check_names("user", users, MAX_USERS)?;
    let nodes = Known::new("node", nodes);
    let set = |entry: &Entry| {
        let members = members("user", entry, "node", MAX_ACCESS_SET_NODES, |item| {
            nodes.check("user", item, item.text()?)?;
            Ok(item.text()?.to_owned())
        });
        Ok((entry.key.to_owned(), members?))
    };
    users.iter().map(set).collect()
}

/// The keys of a table, for lists that refer to them.
pub(super) struct Known<'a> {
    kind: &'static str,
    choices: Vec<&'a str>,
    set: HashSet<&'a str>,
}

impl<'a> Known<'a> {
    pub fn new(kind: &'static str, entries: &[Entry<'a>]) -> Self {
        let choices: Vec<_> = entries.iter().map(|entry| entry.key).collect();
        let set = choices.iter().copied().collect();
        Self { kind, choices, set }
    }

    /// `item` is in the list of some `owner`, and refers to `name`.
    pub fn check(&self, owner: &str, item: &Entry, name: &str) -> Result<()> {
        if self.set.contains(name) {
            return Ok(());
        }
        let remedy = match [STORE, TOP]
            .iter()
            .find(|section| section.keys.contains(&item.key))
        {
            Some(section) => format!("the setting {} belongs {}", item.key, section.place),
            None => advice(name, &self.choices),
        };
        Err(item.error(format!(
            "{owner} {} lists {}, which is not in [{}s]; {remedy}",
            item.key,
            quoted(name),
            self.kind
        )))
    }
}

/// The list of one `kind` of entry, in which no member repeats.
pub(super) fn members(
    kind: &str,
    entry: &Entry,
    member_kind: &str,
    max_members: usize,
    read: impl Fn(&Entry) -> Result<String>,
) -> Result<Vec<String>> {
    let (name, items) = (entry.key, entry.list()?);
    if !(1..=max_members).contains(&items.len()) {
        return Err(entry.error(format!(
            "{kind} {name} has {} {member_kind}s; list from 1 to {max_members}",
            items.len()
        )));
    }
    let mut seen = HashSet::new();
    let member = |item: &Entry| match read(item)? {
        member if seen.insert(member.clone()) => Ok(member),
        member => Err(item.error(format!(
            "{kind} {name} lists {member_kind} {member} twice; keep one"
        ))),
    };
    items.iter().map(member).collect()
}
