//! What can be wrong with a node.

use std::{collections::BTreeMap, fmt};

/// Why a node has not done its part. Each variant holds the words for an admin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It is out of reach, slow, or answers nonsense.
    Unwell(String),
    /// It answers, but its disk is full or failed. It can still serve reads and take deletes.
    Disk(String),
    /// It says that a later master has replaced this one.
    Fenced(String),
    /// It answers, but is [held](super::admission) as it is.
    Held(String),
}

impl Fault {
    pub fn unwell(cause: impl fmt::Display) -> Self {
        Self::Unwell(cause.to_string())
    }

    pub fn timeout() -> Self {
        Self::unwell("did not answer in time")
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Unwell(cause) | Self::Disk(cause) | Self::Fenced(cause) | Self::Held(cause)) =
            self;
        f.write_str(cause)
    }
}

/// What a node sent did not pass a check.
impl From<dmuss_proto::Error> for Fault {
    fn from(error: dmuss_proto::Error) -> Self {
        Self::unwell(error)
    }
}

/// Nodes that have not done their part, and why.
pub type Failures = BTreeMap<String, Fault>;

/// One indented line for each node.
pub fn describe(failures: &Failures) -> String {
    failures
        .iter()
        .map(|(node, fault)| format!("\n  {node}: {fault}"))
        .collect()
}
