//! The topology file: a cluster's policy, nodes and users.

mod address;
pub(crate) mod difference;
mod document;
mod hash;
mod parse;
mod people;
mod sites;

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::path::Path;
use std::time::Duration;

use dmuss_scheme::{Access, Policy};

use crate::error::{quoted, shown_path};
use crate::limits::MAX_TOML_BYTES;
use crate::units::format_duration;
use crate::{Error, Result, text};

pub use hash::ShareHash;

/// The version of the file's format that this release reads and writes.
const FORMAT: usize = 1;
const DEFAULT_KEEP_VERSIONS: u32 = 10;
const DEFAULT_ADMIN: &str = "admin";

/// A checked topology file, with every list in the file's order.
///
/// ```
/// let text = "[nodes]\na = ''\nb = ''\nc = ''\n[users]\nalice = ['a', 'b', 'c']";
/// let topology = dmuss_input::Topology::parse(text, "example")?;
/// assert_eq!(topology.policy.down_nodes, 1);
/// assert!(topology.check_addresses().is_err());
/// # Ok::<(), dmuss_input::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Topology {
    /// The cluster's name; empty if the file gives none.
    pub cluster: String,
    /// The `[policy]` table, with defaults filled in.
    pub policy: Policy,
    /// The master's address and then its standbys'; empty without a `[master]` table.
    pub masters: Vec<String>,
    /// Each node's name and address.
    pub nodes: Vec<(String, String)>,
    /// Each site's name and nodes. Every node is in exactly one, unless there are none.
    pub sites: Vec<(String, Vec<String>)>,
    /// Each user's name and access set.
    pub users: Vec<(String, Vec<String>)>,
    /// Each writer's name and what it may write: all secrets of a `USER`, or those under `USER/PREFIX`.
    pub writers: Vec<(String, Vec<String>)>,
    /// The admins' names. If it is empty, a certificate with any admin's name is accepted.
    pub admins: Vec<String>,
    /// How many versions of each secret are kept.
    pub keep_versions: u32,
    /// How long a version stays at least once a newer one has displaced it.
    pub keep_for: Option<Duration>,
    /// How often every share is rewritten with fresh randomness, if on a schedule.
    pub refresh_every: Option<Duration>,
    /// The hash with which shares are verified.
    pub hash: ShareHash,
    source: Source,
}

impl Topology {
    /// Reads and [`parse`](Self::parse)s a file.
    ///
    /// # Errors
    /// As [`text::read`] and [`Self::parse`].
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        parse::topology(&text::read_capped(path, MAX_TOML_BYTES)?, &shown_path(path))
    }

    /// Checks all that planning needs. `origin` names the file in messages.
    ///
    /// # Errors
    /// For an unknown key or node, a repeated or invalid name, or anything past a limit.
    /// Whether the access sets can meet the policy is left to the planner.
    pub fn parse(text: &str, origin: &str) -> Result<Self> {
        text::check_length(text.len(), MAX_TOML_BYTES, origin)?;
        parse::topology(&text::decode(text.as_bytes(), origin)?, origin)
    }

    /// Checks that a cluster of so many `present` users may come to have this one's.
    #[doc(hidden)]
    pub fn check_user_count(&self, present: usize) -> Result<()> {
        let (count, most) = (self.users.len(), crate::limits::MAX_CLUSTER_USERS);
        match count > most.max(present) {
            true => Err(Error::bad(format!(
                "a cluster may have at most {most} users, and this has {count}; share them out among several clusters"
            ))),
            false => Ok(()),
        }
    }

    /// Checks what only a running cluster needs: a name, a master and distinct, usable addresses.
    ///
    /// # Errors
    /// If one is missing, malformed or repeated. Port 0 may repeat.
    pub fn check_addresses(&self) -> Result<()> {
        let missing = |what: &str| Err(Error::bad(what).within(&self.source.origin));
        if self.cluster.is_empty() {
            return missing("the cluster has no name; put cluster = \"NAME\" on the first line");
        }
        if self.masters.is_empty() {
            return missing("there is no master; add [master] with address = \"HOST:PORT\"");
        }
        let masters = self.masters.iter().enumerate();
        let masters = masters.map(|(position, address)| (master_label(position), address));
        let nodes = self.nodes.iter();
        let nodes = nodes.map(|(name, address)| (node_label(name), address));
        let mut taken = HashMap::new();
        for (daemon, address) in masters.chain(nodes) {
            let refuse = |cause: &str| {
                let address = quoted(address);
                Error::bad(format!("{daemon} has the address {address}: {cause}"))
                    .within(self.source.place(&daemon))
            };
            let endpoint = address::parse(address).map_err(refuse)?;
            if endpoint.port != 0
                && let Some(other) = taken.insert(endpoint, daemon.clone())
            {
                return Err(refuse(&format!("so has {other}; give each its own")));
            }
        }
        Ok(())
    }

    /// The access sets and sites for the planner, with nodes, users and sites numbered in this topology's order.
    ///
    /// # Errors
    /// Only if the fields were changed after parsing, to something that parsing refuses.
    pub fn access(&self) -> Result<Access> {
        let refuse = |cause: String| Error::bad(cause).within(&self.source.origin);
        let nodes: Vec<String> = self.nodes.iter().map(|(name, _)| name.clone()).collect();
        let numbers: HashMap<&String, usize> = nodes.iter().zip(0..).collect();
        let numbered = |kind: &str, table: &[(String, Vec<String>)]| -> Result<Vec<_>> {
            let entry = |(name, members): &(String, Vec<String>)| {
                let number = |node| {
                    let unknown =
                        || format!("{kind} {name} lists {node}, which is not in [nodes]; add it");
                    numbers.get(node).copied().ok_or_else(|| refuse(unknown()))
                };
                Ok((
                    name.clone(),
                    members.iter().map(number).collect::<Result<_>>()?,
                ))
            };
            table.iter().map(entry).collect()
        };
        let (users, sites) = (
            numbered("user", &self.users)?,
            numbered("site", &self.sites)?,
        );
        Access::new(nodes, users)
            .and_then(|access| access.with_sites(sites))
            .map_err(|error| refuse(error.to_string()))
    }

    /// The admins that have an identity folder: those listed, or else the one called `admin`.
    pub fn admin_names(&self) -> Vec<&str> {
        match self.admins.is_empty() {
            true => vec![DEFAULT_ADMIN],
            false => self.admins.iter().map(String::as_str).collect(),
        }
    }

    /// What is allowed but probably not meant, a sentence each.
    pub fn warnings(&self) -> Vec<String> {
        let used: HashSet<&String> = self.users.iter().flat_map(|(_, set)| set).collect();
        let unused = self.nodes.iter().filter(|(name, _)| !used.contains(name));
        let mut warnings: Vec<String> = unused
            .map(|(name, _)| {
                let node = node_label(name);
                let place = self.source.place(&node);
                format!("{place}: {node} is in no access set, so it will store no secrets")
            })
            .collect();
        warnings.extend(sites::shared_hosts(self));
        let daemons = self.masters.iter();
        let daemons = daemons.chain(self.nodes.iter().map(|(_, address)| address));
        let endpoints = daemons.filter_map(|address| address::parse(address).ok());
        let kinds: HashSet<bool> = endpoints.map(|endpoint| endpoint.is_loopback()).collect();
        if kinds.len() == 2 {
            warnings.push(format!(
                "{}: only some addresses are loopback addresses, which other hosts cannot reach",
                self.source.origin
            ));
        }
        warnings
    }

    /// The text of a file that parses to an equal topology.
    pub fn to_toml(&self) -> String {
        let mut lines = vec![format!("format = {FORMAT}")];
        if !self.cluster.is_empty() {
            lines.push(format!("cluster = {}", string(&self.cluster)));
        }
        if !self.admins.is_empty() {
            lines.push(format!("admins = {}", list(&self.admins)));
        }
        let policy = &self.policy;
        lines.extend([
            format!("\n[policy]\nprivacy = \"{}\"", policy.privacy),
            format!("colluding_users = {}", policy.colluding_users),
            format!("colluding_nodes = {}", policy.colluding_nodes),
            format!("down_nodes = {}", policy.down_nodes),
            format!("lost_nodes = {}", policy.lost_nodes),
        ]);
        // A release that knows no sites must still read a topology without them.
        if !self.sites.is_empty() {
            lines.push(format!("colluding_sites = {}", policy.colluding_sites));
            lines.push(format!("down_sites = {}", policy.down_sites));
        }
        let periods = [
            ("keep_for", self.keep_for),
            ("refresh_every", self.refresh_every),
        ];
        let periods =
            periods.map(|(key, period)| Some(format!("{key} = \"{}\"", format_duration(period?))));
        let hash = (self.hash != ShareHash::default()).then(|| format!("hash = \"{}\"", self.hash));
        let store = Vec::from_iter(periods.into_iter().flatten().chain(hash));
        if self.keep_versions != DEFAULT_KEEP_VERSIONS || !store.is_empty() {
            lines.push(format!("\n[store]\nkeep_versions = {}", self.keep_versions));
            lines.extend(store);
        }
        if let Some((first, standby)) = self.masters.split_first() {
            lines.push(format!("\n[master]\naddress = {}", string(first)));
            if !standby.is_empty() {
                lines.push(format!("standby = {}", list(standby)));
            }
        }
        lines.push("\n[nodes]".to_owned());
        for (name, address) in &self.nodes {
            lines.push(format!("{} = {}", key(name), string(address)));
        }
        for (table, entries) in [
            ("sites", &self.sites),
            ("users", &self.users),
            ("writers", &self.writers),
        ] {
            if !entries.is_empty() {
                lines.push(format!("\n[{table}]"));
            }
            for (name, members) in entries {
                lines.push(format!("{} = {}", key(name), list(members)));
            }
        }
        lines.join("\n") + "\n"
    }
}

/// Where a topology was read, for later messages. It takes no part in comparisons.
#[derive(Clone, Eq)]
struct Source {
    origin: String,
    /// The line of each daemon's address, by the daemon's label.
    lines: HashMap<String, usize>,
}

impl Source {
    fn place(&self, daemon: &str) -> String {
        match self.lines.get(daemon) {
            Some(line) => format!("{}, line {line}", self.origin),
            None => self.origin.clone(),
        }
    }
}

impl PartialEq for Source {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.origin.fmt(f)
    }
}

fn master_label(position: usize) -> String {
    match position {
        0 => "the master".to_owned(),
        _ => format!("standby {position}"),
    }
}

fn node_label(name: &str) -> String {
    format!("node {name}")
}

fn string(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn list(items: &[String]) -> String {
    toml::Value::from(items.to_vec()).to_string()
}

/// A dot is the one character of a valid name that a bare key cannot hold.
fn key(name: &str) -> String {
    if name.contains('.') {
        string(name)
    } else {
        name.to_owned()
    }
}
