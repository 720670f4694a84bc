//! Who a certificate names: `spiffe://CLUSTER/ROLE/NAME`.

use std::fmt;
use std::hash::{Hash, Hasher};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Master,
    Node,
    Admin,
    Writer,
    User,
}

impl Role {
    pub fn parse(text: &str) -> Option<Self> {
        let all = [
            Self::Master,
            Self::Node,
            Self::Admin,
            Self::Writer,
            Self::User,
        ];
        all.into_iter().find(|role| role.as_str() == text)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Node => "node",
            Self::Admin => "admin",
            Self::Writer => "writer",
            Self::User => "user",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[derive(Clone, Debug, Eq)]
pub struct Principal {
    pub cluster: String,
    pub role: Role,
    /// Empty for the master.
    pub name: String,
}

impl Principal {
    pub fn new(cluster: &str, role: Role, name: &str) -> Self {
        Self {
            cluster: cluster.into(),
            role,
            name: name.into(),
        }
    }

    pub fn uri(&self) -> String {
        format!("spiffe://{}/{self}", self.cluster)
    }

    pub fn is_of(&self, cluster: &str) -> bool {
        self.cluster.eq_ignore_ascii_case(cluster)
    }

    /// From `master`, or `ROLE/NAME`.
    pub fn parse(cluster: &str, text: &str) -> Option<Self> {
        match text.split_once('/') {
            None if text == "master" => Some(Self::new(cluster, Role::Master, "")),
            Some((role, name)) if role != "master" => {
                dmuss_input::check_identifier(role, name).ok()?;
                Some(Self::new(cluster, Role::parse(role)?, name))
            }
            _ => None,
        }
    }

    pub(super) fn from_uri(uri: &str) -> Option<Self> {
        // Messages quote it.
        if crate::peer_text::line(uri) != uri {
            return None;
        }
        let (cluster, path) = uri.strip_prefix("spiffe://")?.split_once('/')?;
        Self::parse(cluster, path)
    }
}

/// `master`, or `ROLE/NAME`.
impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.role {
            Role::Master => f.write_str("master"),
            role => write!(f, "{role}/{}", self.name),
        }
    }
}

/// A trust domain is a host name. Outside CAs write it in lower case, whatever the cluster is called.
impl PartialEq for Principal {
    fn eq(&self, other: &Self) -> bool {
        self.is_of(&other.cluster) && (self.role, &self.name) == (other.role, &other.name)
    }
}

impl Hash for Principal {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.role, &self.name).hash(state);
    }
}
