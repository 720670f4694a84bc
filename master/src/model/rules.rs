//! What a roster means: who may read where, and by which rules data is placed.

use super::quorum::Quorum;
use dmuss_input::Topology;
use dmuss_proto::format::layout::{Layout, Stripe};
use dmuss_proto::tolerance::Tolerance;
use dmuss_proto::v1::{self, Grant, NodeAddress, Phase, Section};
use dmuss_proto::{Error, Result};
use dmuss_scheme::{Access, Code, Part, Planner, Policy, Privacy};
use std::collections::{HashMap, HashSet};

/// The rules of one phase of one topology.
pub struct Rules {
    pub topology: Topology,
    /// The topology being applied; the same as `topology` when settled.
    pub target: Topology,
    pub phase: Phase,
    pub planner: Planner,
    users: HashMap<String, usize>,
}

/// One user's nodes across a change.
struct Move<'a> {
    user: &'a str,
    old: &'a [String],
    new: &'a [String],
}

impl Move<'_> {
    fn either(&self) -> Vec<String> {
        self.old
            .iter()
            .chain(self.new.iter().filter(|node| !self.old.contains(node)))
            .cloned()
            .collect()
    }

    fn both(&self) -> Vec<String> {
        self.old
            .iter()
            .filter(|node| self.new.contains(node))
            .cloned()
            .collect()
    }
}

/// The users that the target keeps or adds. Those that it removes have no part in any phase.
fn moves<'a>(topology: &'a Topology, target: &'a Topology) -> Vec<Move<'a>> {
    let old: HashMap<_, _> = topology
        .users
        .iter()
        .map(|(user, nodes)| (user, &nodes[..]))
        .collect();
    let moves = target.users.iter().map(|(user, new)| Move {
        user,
        old: old.get(user).copied().unwrap_or_default(),
        new,
    });
    moves.collect()
}

/// The target's nodes, then those that it removes.
fn all_nodes<'a>(
    topology: &'a Topology,
    target: &'a Topology,
) -> impl Iterator<Item = &'a (String, String)> {
    let leaving = topology
        .nodes
        .iter()
        .filter(|(name, _)| !target.nodes.iter().any(|node| node.0 == *name));
    target.nodes.iter().chain(leaving)
}

fn access(
    nodes: Vec<String>,
    users: impl Iterator<Item = (String, Vec<String>, Vec<String>)>,
) -> Result<Access> {
    let positions: HashMap<_, _> = nodes.iter().cloned().zip(0..).collect();
    let locate = |set: Vec<String>| {
        set.iter()
            .filter_map(|node| positions.get(node).copied())
            .collect::<Vec<usize>>()
    };
    let (sets, reach) = users
        .map(|(user, set, reach)| ((user, locate(set)), locate(reach)))
        .unzip();
    Access::new(nodes, sets)
        .and_then(|access| access.with_reach(reach))
        .map_err(Error::bad_input)
}

impl Rules {
    /// Fails if no code can meet the policy in this phase.
    pub fn new(topology: Topology, target: Topology, phase: Phase) -> Result<Self> {
        let nodes = all_nodes(&topology, &target)
            .map(|node| node.0.clone())
            .collect();
        let users = moves(&topology, &target)
            .into_iter()
            .map(|user| match phase {
                Phase::Preparing => (user.user.into(), user.old.to_vec(), user.either()),
                Phase::Widened => (user.user.into(), user.new.to_vec(), user.either()),
                Phase::Settled | Phase::Narrowed => {
                    (user.user.into(), user.new.to_vec(), user.new.to_vec())
                }
            });
        let policy = if phase == Phase::Preparing {
            topology.policy
        } else {
            target.policy
        };
        let planner = Planner::new(access(nodes, users)?, policy).map_err(Error::bad_input)?;
        let users = planner.access().users().iter().cloned().zip(0..).collect();
        Ok(Self {
            topology,
            target,
            phase,
            planner,
            users,
        })
    }

    pub fn settled(topology: Topology) -> Result<Self> {
        Self::new(topology.clone(), topology, Phase::Settled)
    }

    pub fn of(roster: &v1::Roster) -> Result<Self> {
        let topology = Topology::parse(&roster.topology, "the roster")?;
        match roster.phase() {
            Phase::Settled => Self::settled(topology),
            phase => Self::new(
                topology,
                Topology::parse(&roster.target, "the roster")?,
                phase,
            ),
        }
    }

    /// The user's position in the planner, if data can be placed for it.
    pub fn user(&self, name: &str) -> Option<usize> {
        self.users
            .get(name)
            .copied()
            .filter(|&user| !self.planner.access().set(user).is_empty())
    }

    pub fn nodes_of(&self, user: usize) -> impl Iterator<Item = &str> {
        let access = self.planner.access();
        access
            .set(user)
            .iter()
            .map(|&node| access.nodes()[node].as_str())
    }

    /// As [`Self::user`], with an error that says what to do.
    pub fn find_user(&self, user: &str) -> Result<usize> {
        self.user(user).ok_or_else(|| {
            let known = self.target.users.iter().map(|(name, _)| name.as_str());
            Error::bad_input(match dmuss_input::suggest(user, known) {
                Some(near) if near == user => {
                    format!("{user} is still being added; wait for `dmuss apply` to finish")
                }
                Some(near) => format!("there is no user {user}; did you mean {near}?"),
                None => format!(
                    "there is no user {user}; `dmuss status` lists the users, and `dmuss apply` adds one"
                ),
            })
        })
    }

    /// The faults that new placements survive.
    pub fn tolerance(&self) -> Tolerance {
        Tolerance::new(self.planner.policy().down_nodes)
    }

    /// The nodes that must take the shares of a placement for these users.
    pub fn quorum(&self, users: impl IntoIterator<Item = usize>) -> Quorum {
        let mut quorum = Quorum::default();
        for user in users {
            quorum.require(self.nodes_of(user), self.tolerance());
        }
        quorum
    }

    /// Whether the node is in the cluster once the target is in force.
    pub fn keeps_node(&self, node: &str) -> bool {
        self.target.nodes.iter().any(|(name, _)| name == node)
    }

    fn is_leaving(&self, node: &str) -> bool {
        self.phase != Phase::Settled && !self.keeps_node(node)
    }

    /// The nodes that the target lets some user read for the first time.
    pub fn gained_nodes(&self) -> Vec<String> {
        let moves = moves(&self.topology, &self.target);
        let gained = moves
            .iter()
            .flat_map(|user| user.new.iter().filter(|node| !user.old.contains(node)));
        gained
            .cloned()
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// The roster that puts these rules in force after `previous`, as the commit `stamp`.
    pub fn roster(&self, previous: &v1::Roster, stamp: v1::Stamp) -> v1::Roster {
        let nodes: Vec<_> = all_nodes(&self.topology, &self.target).cloned().collect();
        let before: HashMap<_, _> = previous
            .users
            .iter()
            .map(|grant| (grant.user.as_str(), grant))
            .collect();
        let mut narrowed = previous
            .users
            .iter()
            .any(|grant| !self.users.contains_key(&grant.user));
        let mut users = Vec::new();
        for user in moves(&self.topology, &self.target) {
            let granted = match self.phase {
                Phase::Preparing | Phase::Narrowed if user.old.is_empty() => continue,
                Phase::Preparing => user.old.to_vec(),
                Phase::Widened => user.either(),
                Phase::Narrowed => user.both(),
                Phase::Settled => user.new.to_vec(),
            };
            let before = before.get(user.user);
            narrowed |= before
                .is_some_and(|before| before.nodes.iter().any(|node| !granted.contains(node)));
            let once = before
                .into_iter()
                .flat_map(|before| before.nodes.iter().chain(&before.former_nodes));
            users.push(Grant {
                user: user.user.into(),
                former_nodes: once
                    .filter(|node| !granted.contains(node))
                    .cloned()
                    .collect(),
                moving: self.phase == Phase::Narrowed && user.either().len() != granted.len(),
                nodes: granted,
            });
        }
        v1::Roster {
            down_nodes: self
                .topology
                .policy
                .down_nodes
                .min(self.planner.policy().down_nodes) as u32,
            nodes: nodes
                .into_iter()
                .map(|(name, address)| NodeAddress { name, address })
                .collect(),
            users,
            topology: self.topology.to_toml(),
            target: if self.phase == Phase::Settled {
                String::new()
            } else {
                self.target.to_toml()
            },
            phase: self.phase.into(),
            narrowed: if narrowed {
                Some(stamp)
            } else {
                previous.narrowed
            },
            ..previous.clone()
        }
    }

    /// Whether a placement meets every guarantee of these rules.
    pub fn admits(&self, layout: &Layout) -> bool {
        // A stripe may borrow nodes for its parity, which the check does not tie to any access set.
        if self.phase != Phase::Preparing && layout.nodes.iter().any(|node| self.is_leaving(node)) {
            return false;
        }
        let access = self.planner.access();
        layout.stripes.iter().all(|stripe| {
            let policy = stripe_policy(*self.planner.policy(), layout, stripe);
            translate(layout, stripe, access)
                .is_some_and(|code| code.check(access, &policy).is_ok())
        })
    }

    /// The access sets that `roster` grants, among nodes and users that include those of `layout`.
    pub fn granted(roster: &v1::Roster, layout: &Layout) -> Result<Access> {
        let mut nodes: Vec<_> = roster.nodes.iter().map(|node| node.name.clone()).collect();
        nodes.extend(
            layout
                .nodes
                .iter()
                .filter(|name| !roster.nodes.iter().any(|node| node.name == **name))
                .cloned(),
        );
        let granted = roster
            .users
            .iter()
            .map(|grant| (grant.user.clone(), grant.nodes.clone(), grant.nodes.clone()));
        let removed = layout
            .users
            .iter()
            .filter(|user| !roster.users.iter().any(|grant| grant.user == user.name));
        access(
            nodes,
            granted.chain(removed.map(|user| (user.name.clone(), Vec::new(), Vec::new()))),
        )
    }
}

/// Whether `other`, a roster of any history, refuses someone whom `roster` does not.
pub fn lacks_revocations(roster: &v1::Roster, other: &v1::Roster) -> bool {
    let revoked: HashSet<_> = roster.revoked.iter().collect();
    other.revoked.iter().any(|serial| !revoked.contains(serial))
}

/// A revocation holds in every history, so that no restore brings a stolen certificate back.
pub fn keep_revocations(roster: &mut v1::Roster, other: &v1::Roster) {
    let mut revoked: HashSet<_> = roster.revoked.iter().cloned().collect();
    roster.revoked.extend(
        other
            .revoked
            .iter()
            .filter(|&serial| revoked.insert(serial.clone()))
            .cloned(),
    );
}

/// Users may have followed `other`, a roster of an abandoned history. Its nodes must still show them
/// the way, and they remember what they have read there.
pub fn keep_grants_in_mind(roster: &mut v1::Roster, other: &v1::Roster, stamp: v1::Stamp) {
    let theirs: HashMap<_, _> = other
        .users
        .iter()
        .map(|grant| (&grant.user, grant))
        .collect();
    for grant in &mut roster.users {
        for node in theirs
            .get(&grant.user)
            .into_iter()
            .flat_map(|theirs| &theirs.nodes)
        {
            if !grant.nodes.contains(node) && !grant.former_nodes.contains(node) {
                grant.former_nodes.push(node.clone());
            }
        }
    }
    if (&roster.topology, &roster.target) != (&other.topology, &other.target) {
        roster.narrowed = Some(stamp);
    }
}

/// `pairwise` protects only enciphered payloads. Everything else must be perfectly private.
pub fn stripe_policy(mut policy: Policy, layout: &Layout, stripe: &Stripe) -> Policy {
    if stripe.section == Section::Index || !layout.enciphered {
        policy.privacy = Privacy::Perfect;
    }
    policy
}

/// A stored code, with its nodes and users numbered as in `access`. `None` if one is not there.
pub fn translate(layout: &Layout, stripe: &Stripe, access: &Access) -> Option<Code> {
    let position = |names: &[String], name: &String| names.iter().position(|other| other == name);
    let code = &stripe.code;
    let columns = code
        .columns()
        .iter()
        .map(|&node| position(access.nodes(), &layout.nodes[node]));
    let parts = code.parts().iter().map(|part| {
        let user = position(access.users(), &layout.users[part.user()].name)?;
        Some(Part::new(
            user,
            part.columns().to_vec(),
            part.decode().to_vec(),
            part.parity().to_vec(),
        ))
    });
    Code::new(
        columns.collect::<Option<_>>()?,
        parts.collect::<Option<_>>()?,
        code.parity().to_vec(),
    )
    .ok()
}
