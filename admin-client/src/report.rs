//! What the master reports. The field names are those of the command line's JSON.

use dmuss_proto::peer_text;
use dmuss_proto::v1;
use serde::Serialize;

/// The acknowledgement of a write.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Receipt {
    /// The version of the batch's first secret.
    pub version: u64,
    /// Nodes that missed the write. They are repaired when they return.
    pub degraded_nodes: Vec<String>,
}

/// How far a long job has come.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done or waited for.
    pub step: String,
    /// Bytes done in this step.
    pub done_bytes: u64,
    /// Bytes to do in this step, or 0 if that is not known.
    pub total_bytes: u64,
}

/// The result of a job of the master's.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// Bytes of secrets rewritten, or of shares rebuilt. In a dry run, those that would be.
    pub bytes: u64,
    /// Nodes that could not be reached, and catch up when they return.
    pub owing_nodes: Vec<String>,
    /// `USER/NAME` of the secrets that cannot be rebuilt.
    pub lost: Vec<String>,
    /// Remarks for the admin.
    pub notes: Vec<String>,
}

/// The state of a cluster.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The cluster's name.
    pub cluster: String,
    /// One sentence for people: who cannot read, who is one fault from that, and what to do.
    pub headline: String,
    /// Every node is up with the master's history, nothing awaits repair, and no topology change is
    /// under way.
    pub healthy: bool,
    /// A topology change is under way.
    pub applying: bool,
    /// In the order of the topology.
    pub nodes: Vec<NodeStatus>,
    /// In the order of their first nodes. Empty if the topology has none.
    pub sites: Vec<SiteStatus>,
    /// In the order of the topology.
    pub users: Vec<UserStatus>,
    /// Live placements.
    pub placements: u64,
    /// Placements with a share that is missing, damaged or on a node that is down.
    pub degraded_placements: u64,
    /// The number of such shares.
    pub repair_backlog: u64,
    /// Bytes of shares on the fullest node.
    pub fullest_node_bytes: u64,
    /// The least that the fullest node could hold for these secrets, without parity.
    pub bound_bytes: f64,
    /// The same for any scheme that also survives the policy's faults. 0 if the master is too old to say.
    pub fault_bound_bytes: f64,
    /// Whose data, which nodes and which observer force that bound, in words for people.
    pub fault_bound_reason: Option<String>,
    /// `USER/NAME` of the secrets that cannot be rebuilt.
    pub lost: Vec<String>,
    /// Such as certificates that expire within 30 days.
    pub warnings: Vec<String>,
    /// The topology file in force.
    pub topology: String,
    /// The topology file that is being applied.
    pub target: Option<String>,
    /// The master's background jobs, and then those of admins that are under way.
    pub jobs: Vec<JobStatus>,
    /// Empty unless nodes disagree about what was committed, or a history was set aside. The
    /// master's own then comes first.
    pub histories: Vec<HistoryStatus>,
    /// The master's public keys that are accepted, in hex, the newest last. There is more than one
    /// only during a rotation, and none if the master is too old to say.
    pub signing_keys: Vec<String>,
}

/// One side of a disagreement about what was committed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct HistoryStatus {
    /// What [`Client::keep_history`](crate::Client::keep_history) takes.
    pub id: String,
    /// The nodes that hold it. A history that was set aside has none.
    pub nodes: Vec<String>,
    /// The users for which the sides differ.
    pub users: Vec<String>,
    /// Its placements for those users.
    pub placements: u64,
}

/// A job of the master's.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct JobStatus {
    /// What it does, in words for people.
    pub name: String,
    /// How far it has come, unless it is resting.
    pub progress: Option<Progress>,
    /// Why its last round failed.
    pub last_error: Option<String>,
}

/// The state of a node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name in the topology.
    pub name: String,
    /// Its site, if the topology has sites.
    pub site: Option<String>,
    /// Where the master looks for it.
    pub address: String,
    /// It answered just now.
    pub up: bool,
    /// Why it is down, or why its last repair failed.
    pub problem: Option<String>,
    /// Bytes of shares, when it last answered.
    pub stored_bytes: u64,
    /// Shares that it should serve and does not.
    pub missing_shares: u64,
    /// Shares that it keeps although the catalog does not know them.
    pub unknown_shares: u64,
    /// When its certificate expires, in seconds since 1970.
    pub certificate_expires_at: Option<i64>,
}

/// The state of a site.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SiteStatus {
    /// Its name in the topology.
    pub name: String,
    /// The names of its nodes.
    pub nodes: Vec<String>,
    /// How many of those answered just now.
    pub nodes_up: u64,
    /// Bytes of shares on all of them.
    pub stored_bytes: u64,
}

fn sites_of(nodes: &[v1::NodeStatus]) -> Vec<SiteStatus> {
    let mut sites = Vec::<SiteStatus>::new();
    for node in nodes.iter().filter(|node| !node.site.is_empty()) {
        let known = sites.iter().position(|site| site.name == node.site);
        let at = known.unwrap_or_else(|| {
            sites.push(SiteStatus {
                name: node.site.clone(),
                nodes: Vec::new(),
                nodes_up: 0,
                stored_bytes: 0,
            });
            sites.len() - 1
        });
        let site = &mut sites[at];
        site.nodes.push(node.name.clone());
        site.nodes_up += u64::from(node.up);
        site.stored_bytes = site.stored_bytes.saturating_add(node.stored_bytes);
    }
    sites
}

/// What a user has stored.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct UserStatus {
    /// Its name in the topology.
    pub name: String,
    /// Secrets that are not deleted.
    pub secrets: u64,
    /// Bytes of all kept versions, of deleted secrets too.
    pub bytes: u64,
    /// Whether it can read, as far as the master can tell. `None` if the master is too old to say.
    pub reading: Option<Reading>,
}

/// Whether a user can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reading {
    /// It can, and still could after any one more fault.
    Safe,
    /// It can, but the failure of one more node, or site if the policy survives sites, may stop it.
    AtRisk,
    /// It cannot read some or all of its secrets.
    Unable,
}

/// Who can learn what about whom.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Audit {
    /// Placements checked.
    pub placements: u64,
    /// Stripes checked.
    pub stripes: u64,
    /// Empty if the policy holds.
    pub exposures: Vec<Exposure>,
    /// What could not be checked, and why.
    pub unchecked: Vec<String>,
    /// Placements whose values are private only as far as the cipher holds. Their names and keys
    /// do not rely on it.
    pub computational: u64,
}

/// A breach of the policy.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Exposure {
    /// The placement's id.
    pub placement: String,
    /// The users, nodes or sites that can learn something.
    pub observer: String,
    /// Whose data.
    pub users: Vec<String>,
    /// How much of it.
    pub bytes: u64,
}

/// A master's remarks may quote a node, and an older master quotes it as it came.
fn printable(remarks: &[String]) -> Vec<String> {
    remarks
        .iter()
        .map(|text| peer_text::message(text))
        .collect()
}

impl From<v1::Receipt> for Receipt {
    fn from(
        v1::Receipt {
            version,
            degraded_nodes,
            ..
        }: v1::Receipt,
    ) -> Self {
        Self {
            version,
            degraded_nodes,
        }
    }
}

impl From<v1::Outcome> for Outcome {
    fn from(
        v1::Outcome {
            bytes,
            owing_nodes,
            lost,
            notes,
        }: v1::Outcome,
    ) -> Self {
        Self {
            bytes,
            owing_nodes,
            lost,
            notes: printable(&notes),
        }
    }
}

impl From<v1::StatusResponse> for Status {
    fn from(status: v1::StatusResponse) -> Self {
        let node = |node: v1::NodeStatus| NodeStatus {
            name: node.name,
            site: Some(node.site).filter(|site| !site.is_empty()),
            address: node.address,
            up: node.up,
            problem: Some(peer_text::line(&node.problem)).filter(|problem| !problem.is_empty()),
            stored_bytes: node.stored_bytes,
            missing_shares: node.missing_shares,
            unknown_shares: node.unknown_shares,
            certificate_expires_at: Some(node.certificate_expires_at).filter(|&at| at != 0),
        };
        let user = |user: v1::UserStatus| UserStatus {
            reading: match user.reading.as_str() {
                "safe" => Some(Reading::Safe),
                "at_risk" => Some(Reading::AtRisk),
                "unable" => Some(Reading::Unable),
                _ => None,
            },
            name: user.name,
            secrets: user.secrets,
            bytes: user.bytes,
        };
        let mut status = Self {
            headline: String::new(),
            cluster: status.cluster,
            healthy: status.healthy,
            applying: status.applying,
            fullest_node_bytes: status
                .nodes
                .iter()
                .map(|node| node.stored_bytes)
                .max()
                .unwrap_or(0),
            sites: sites_of(&status.nodes),
            nodes: status.nodes.into_iter().map(node).collect(),
            users: status.users.into_iter().map(user).collect(),
            placements: status.placements,
            degraded_placements: status.degraded_placements,
            repair_backlog: status.repair_backlog,
            bound_bytes: status.bound_bytes,
            fault_bound_bytes: status.fault_bound_bytes,
            fault_bound_reason: Some(peer_text::message(&status.fault_bound_reason))
                .filter(|reason| !reason.is_empty()),
            lost: status.lost,
            warnings: printable(&status.warnings),
            topology: status.topology,
            target: Some(status.target).filter(|target| !target.is_empty()),
            signing_keys: printable(&status.signing_keys),
            histories: status.histories.into_iter().map(Into::into).collect(),
            jobs: status.jobs.into_iter().map(Into::into).collect(),
        };
        status.headline = crate::headline::of(&status);
        status
    }
}

impl From<v1::AuditResponse> for Audit {
    fn from(audit: v1::AuditResponse) -> Self {
        let exposure = |v1::Exposure {
                            placement,
                            observer,
                            users,
                            bytes,
                        }| Exposure {
            placement,
            observer,
            users,
            bytes,
        };
        let exposures = audit.exposures.into_iter().map(exposure).collect();
        Self {
            placements: audit.placements,
            stripes: audit.stripes,
            exposures,
            unchecked: printable(&audit.unchecked),
            computational: audit.computational,
        }
    }
}

impl From<v1::Progress> for Progress {
    fn from(progress: v1::Progress) -> Self {
        Self {
            step: peer_text::message(&progress.step),
            done_bytes: progress.done_bytes,
            total_bytes: progress.total_bytes,
        }
    }
}

impl From<v1::JobStatus> for JobStatus {
    fn from(job: v1::JobStatus) -> Self {
        Self {
            name: job.name,
            progress: job
                .progress
                .filter(|progress| !progress.step.is_empty())
                .map(Into::into),
            last_error: Some(peer_text::message(&job.last_error)).filter(|error| !error.is_empty()),
        }
    }
}

impl From<v1::HistoryStatus> for HistoryStatus {
    fn from(history: v1::HistoryStatus) -> Self {
        Self {
            id: history.id,
            nodes: history.nodes,
            users: history.users,
            placements: history.placements,
        }
    }
}
