//! `config.toml` of an identity folder.

use crate::certificate::{Principal, Role};
use crate::{Error, Result};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, path::Path};

const CONFIG_FORMAT: u32 = 1;

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub format: u32,
    pub cluster: String,
    pub role: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    /// The master's Ed25519 public key, in hex.
    pub master_key: String,
    /// Daemons: where to accept connections.
    pub listen: Option<String>,
    /// Daemons: where to serve Prometheus metrics.
    pub metrics: Option<String>,
    /// Masters: a PostgreSQL URL, in place of SQLite.
    pub catalog: Option<String>,
    /// Admins and writers: the masters' addresses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub masters: Vec<String>,
    /// Users: the nodes to ask first, by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub nodes: BTreeMap<String, String>,
    /// Users and masters: where this host reaches a node, whatever the topology says.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub routes: BTreeMap<String, String>,
}

/// Read first, as a later format may have keys that this one would refuse.
#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

impl Config {
    pub fn new(principal: &Principal, master_key: String) -> Self {
        Self {
            format: CONFIG_FORMAT,
            cluster: principal.cluster.clone(),
            role: principal.role.to_string(),
            name: principal.name.clone(),
            master_key,
            listen: None,
            metrics: None,
            catalog: None,
            masters: Vec::new(),
            nodes: BTreeMap::new(),
            routes: BTreeMap::new(),
        }
    }

    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join("config.toml");
        if let Ok(false) = path.try_exists() {
            return Err(Error::bad_input(format!(
                "{} is not an identity folder: it has no config.toml. Give one that `dmuss init` \
                 wrote, such as DIR/admin or DIR/users/NAME",
                folder.display()
            )));
        }
        let config = dmuss_input::text::read_toml::<Self>(&path);
        let format = match &config {
            Ok(config) => config.format,
            Err(_) => dmuss_input::text::read_toml(&path)
                .map_or(CONFIG_FORMAT, |file: Versioned| file.format),
        };
        crate::format::check_version(&path.display(), format, CONFIG_FORMAT)?;
        Ok(config?)
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let text = toml::to_string(self).map_err(Error::format)?;
        crate::folder::write_private(&folder.join("config.toml"), text.as_bytes())
    }

    pub fn principal(&self) -> Result<Principal> {
        let role = Role::parse(&self.role.trim().to_ascii_lowercase()).ok_or_else(|| {
            Error::bad_input("config.toml: `role` must be master, node, admin, writer or user")
        })?;
        Ok(Principal::new(self.cluster.trim(), role, self.name.trim()))
    }
}
