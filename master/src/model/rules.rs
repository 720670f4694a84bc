//! What a roster means: who may read where, and by which rules data is placed.

use super::quorum::Quorum;
use super::{memory, neighbours, sites};
use dmuss_input::{ShareHash, Topology};
use dmuss_proto::format::layout::{Layout, Stripe};
use dmuss_proto::tolerance::Tolerance;
use dmuss_proto::v1::{self, Grant, NodeAddress, Phase, Section};
use dmuss_proto::{Error, Result};
use dmuss_scheme::{Access, CheckedCode, Code, Part, Planner, Policy, Privacy};
use std::collections::{HashMap, HashSet};

pub const SECTIONS: [Section; 2] = [Section::Index, Section::Payload];

/// The rules of one phase of one topology.
pub struct Rules {
    pub topology: Topology,
    /// The topology being applied; the same as `topology` when settled.
    pub target: Topology,
    pub phase: Phase,
    /// How often the change has been turned round. It is going back while this is odd.
    pub turns: u32,
    pub planner: Planner,
    /// Each user, and the nodes that it may come to read before this phase is over.
    pub reach: Vec<(String, Vec<String>)>,
    users: HashMap<String, usize>,
    homes: Vec<usize>,
    tolerance: Tolerance,
    /// The planner's, without the other side's sites.
    own_access: Access,
    /// The planner keeps the other side's keys of privacy too.
    has_both_policies: bool,
    /// The other side's sites observe the planner too.
    has_both_sites: bool,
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

    fn is_change(&self) -> bool {
        self.old.len() != self.new.len() || self.either().len() != self.old.len()
    }
}

/// Each user with each node of its set.
pub fn pairs(sets: &[(String, Vec<String>)]) -> impl Iterator<Item = (&str, &str)> {
    (sets.iter()).flat_map(|(user, set)| set.iter().map(|node| (user.as_str(), node.as_str())))
}

/// `policy`, with each key of privacy raised to that of `other`. Sites are [counted apart](sites).
fn as_private_as(mut policy: Policy, other: Policy) -> Policy {
    policy.colluding_users = policy.colluding_users.max(other.colluding_users);
    policy.colluding_nodes = policy.colluding_nodes.max(other.colluding_nodes);
    if other.privacy.strength() > policy.privacy.strength() {
        policy.privacy = other.privacy;
    }
    policy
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

fn sides<'a>(topology: &'a Topology, target: &'a Topology, phase: Phase) -> [&'a Topology; 2] {
    match phase {
        Phase::Preparing => [topology, target],
        _ => [target, topology],
    }
}

/// A planner for `own` that keeps as much of the `other` side's privacy as any code can. Also tells
/// whether that includes its keys, and its sites.
fn strictest(access: &Access, [own, other]: [&Topology; 2]) -> Result<(Planner, bool, bool)> {
    let strict = as_private_as(own.policy, other.policy);
    let (is_raised, is_watched) = (strict != own.policy, sites::add_observers(other, own));
    for (raises, watches) in [(true, true), (true, false), (false, true)] {
        if raises && !is_raised || watches && !is_watched {
            continue;
        }
        let access = match watches {
            true => sites::observed(access.clone(), other).map_err(Error::bad_input)?,
            false => access.clone(),
        };
        if let Ok(planner) = Planner::new(access, if raises { strict } else { own.policy }) {
            return Ok((planner, raises || !is_raised, watches || !is_watched));
        }
    }
    let planner = Planner::new(access.clone(), own.policy).map_err(Error::bad_input)?;
    Ok((planner, !is_raised, !is_watched))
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
    /// Data survives the faults of the topology on whose sets it is placed. It is as private as the
    /// stricter policy asks, if any code [can be](Self::is_strict), and else as that topology's own.
    /// Fails if no code can meet even that.
    pub fn new(topology: Topology, target: Topology, phase: Phase) -> Result<Self> {
        let nodes = all_nodes(&topology, &target)
            .map(|node| node.0.clone())
            .collect();
        let users: Vec<(String, _, _)> = moves(&topology, &target)
            .into_iter()
            .map(|user| match phase {
                Phase::Preparing => (user.user.into(), user.old.to_vec(), user.either()),
                Phase::Widened => (user.user.into(), user.new.to_vec(), user.either()),
                Phase::Settled | Phase::Narrowed => {
                    (user.user.into(), user.new.to_vec(), user.new.to_vec())
                }
            })
            .collect();
        let reach = users
            .iter()
            .map(|(user, _, reach)| (user.clone(), reach.clone()))
            .collect();
        let [own, other] = sides(&topology, &target, phase);
        let placed_on: HashSet<_> = own.nodes.iter().map(|node| node.0.as_str()).collect();
        let access =
            access(nodes, users.into_iter())?.borrowing_only(|node| placed_on.contains(node));
        let own_access = sites::placed(access, own).map_err(Error::bad_input)?;
        let (planner, has_both_policies, has_both_sites) = strictest(&own_access, [own, other])?;
        let tolerance = Tolerance::of(&sites::outage(own, other));
        let users = planner.access().users().iter().cloned().zip(0..).collect();
        Ok(Self {
            topology,
            target,
            phase,
            turns: 0,
            homes: neighbours::homes(planner.access()),
            planner,
            reach,
            users,
            tolerance,
            own_access,
            has_both_policies,
            has_both_sites,
        })
    }

    pub fn settled(topology: Topology) -> Result<Self> {
        Self::new(topology.clone(), topology, Phase::Settled)
    }

    pub fn of(roster: &v1::Roster) -> Result<Self> {
        let topology = Topology::parse(&roster.topology, "the roster")?;
        if roster.phase() == Phase::Settled {
            return Self::settled(topology);
        }
        let target = Topology::parse(&roster.target, "the roster")?;
        Ok(Self::new(topology, target, roster.phase())?.after_turns(turns(roster)))
    }

    /// A phase of a change from the same topology.
    pub fn towards(&self, target: Topology, phase: Phase) -> Result<Self> {
        Ok(Self::new(self.topology.clone(), target, phase)?.after_turns(self.turns))
    }

    pub fn after_turns(self, turns: u32) -> Self {
        Self { turns, ..self }
    }

    pub fn is_going_back(&self) -> bool {
        self.turns % 2 == 1
    }

    /// The target's policy, with the stricter of the two topologies' values for each key of privacy.
    pub fn stricter_policy(&self) -> Policy {
        as_private_as(self.target.policy, self.topology.policy)
    }

    /// Whether new placements are as private as both policies ask.
    pub fn is_strict(&self) -> bool {
        self.has_both_policies && self.has_both_sites
    }

    /// The topology on whose sets data is placed, and the other one.
    pub fn sides(&self) -> [&Topology; 2] {
        sides(&self.topology, &self.target, self.phase)
    }

    /// The topologies against whose sites new placements are private.
    pub fn observing(&self) -> Vec<&Topology> {
        self.sides()[..1 + usize::from(self.has_both_sites)].to_vec()
    }

    /// Whether a node may be given shares in this phase.
    pub fn places_on(&self, node: &str) -> bool {
        self.sides()[0].nodes.iter().any(|(name, _)| name == node)
    }

    pub fn raises_privacy(&self) -> bool {
        as_private_as(self.topology.policy, self.target.policy) != self.topology.policy
    }

    /// The user's position in the planner, if data can be placed for it.
    pub fn user(&self, name: &str) -> Option<usize> {
        self.users
            .get(name)
            .copied()
            .filter(|&user| !self.planner.access().set(user).is_empty())
    }

    /// The number of a user's [neighbourhood](neighbours).
    pub fn home(&self, user: usize) -> usize {
        self.homes[user]
    }

    pub fn nodes_of(&self, user: usize) -> impl Iterator<Item = &str> {
        let access = self.planner.access();
        access
            .set(user)
            .iter()
            .map(|&node| access.nodes()[node].as_str())
    }

    /// The nodes of the stripe that a user has to itself. They may be fewer than its set, or others.
    pub fn solo_nodes(&self, user: usize, section: Section) -> Vec<&str> {
        let names = self.planner.access().nodes();
        let code = solo(&self.planner, user, section);
        let columns = code.iter().flat_map(|code| code.code().columns());
        let mut nodes = Vec::from_iter(columns.map(|&node| names[node].as_str()));
        nodes.dedup();
        nodes
    }

    /// The hash of new shares.
    pub fn hash(&self) -> ShareHash {
        self.sides()[0].hash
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
    pub fn tolerance(&self) -> &Tolerance {
        &self.tolerance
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

    /// Whether only the change under way can have put a share on this node.
    pub fn is_fresh(&self, node: &str) -> bool {
        self.turns == 0 && !self.knew_node(node)
    }

    /// Whether an aborted change was removing this node, and so has put no share on it. Its old readers
    /// have seen all that it holds, and may have it back even while it is down.
    pub fn has_left_untouched(&self, node: &str) -> bool {
        self.turns == 1 && !self.knew_node(node)
    }

    fn knew_node(&self, node: &str) -> bool {
        self.topology.nodes.iter().any(|(name, _)| name == node)
    }

    /// The roster that puts these rules in force after `previous`, as the commit `stamp`.
    pub fn roster(&self, previous: &v1::Roster, stamp: v1::Stamp) -> v1::Roster {
        let nodes: Vec<_> = all_nodes(&self.topology, &self.target).cloned().collect();
        let before: HashMap<_, _> = previous
            .users
            .iter()
            .map(|grant| (grant.user.as_str(), grant))
            .collect();
        let goes_on = previous.phase() == self.phase && turns(previous) == self.turns;
        let mut users = Vec::new();
        for user in moves(&self.topology, &self.target) {
            let before = before.get(user.user);
            let granted: Vec<_> = match (self.phase, before) {
                (Phase::Preparing | Phase::Narrowed, None) => continue,
                (Phase::Preparing, _) => user.old.to_vec(),
                (Phase::Widened, _) => user.either(),
                (Phase::Narrowed, Some(before)) => {
                    let kept = user.new.iter().filter(|node| before.nodes.contains(node));
                    kept.cloned().collect()
                }
                (Phase::Settled, _) => user.new.to_vec(),
            };
            let moving = match goes_on {
                true => before.is_some_and(|before| before.moving),
                false => self.phase == Phase::Narrowed && user.is_change(),
            };
            let once = before
                .into_iter()
                .flat_map(|before| before.nodes.iter().chain(&before.former_nodes));
            users.push(Grant {
                user: user.user.into(),
                former_nodes: once
                    .filter(|node| !granted.contains(node))
                    .cloned()
                    .collect(),
                moving,
                nodes: granted,
            });
        }
        let change = v1::TopologyChange {
            begun: previous.change.map_or(Some(stamp), |change| change.begun),
            turns: self.turns,
        };
        let mut roster = v1::Roster {
            nodes: nodes
                .into_iter()
                .map(|(name, address)| NodeAddress { name, address })
                .collect(),
            users,
            admins: self.target.admins.clone(),
            topology: self.topology.to_toml(),
            target: if self.phase == Phase::Settled {
                String::new()
            } else {
                self.target.to_toml()
            },
            phase: self.phase.into(),
            change: (self.phase != Phase::Settled).then_some(change),
            ..previous.clone()
        };
        let outages = vec![
            sites::outage(&self.topology, &self.target),
            sites::outage(self.sides()[0], self.sides()[1]),
        ];
        sites::set_outages(&mut roster, outages);
        memory::follow(&mut roster, previous, stamp);
        roster
    }

    /// Whether a placement is as good as one that is made in this phase.
    pub fn admits(&self, layout: &Layout) -> bool {
        self.passes(layout, self.planner.access(), *self.planner.policy())
    }

    /// Whether a placement keeps the target's promises against this phase's reach. Not while preparing.
    pub fn admits_to_target(&self, layout: &Layout) -> bool {
        self.passes(layout, &self.own_access, self.target.policy)
    }

    fn passes(&self, layout: &Layout, access: &Access, policy: Policy) -> bool {
        // A stripe may borrow nodes for its parity, which the check does not tie to any access set.
        if self.phase != Phase::Preparing && layout.nodes.iter().any(|node| self.is_leaving(node)) {
            return false;
        }
        layout.stripes.iter().all(|stripe| {
            let policy = stripe_policy(policy, layout, stripe);
            translate(layout, stripe, access)
                .is_some_and(|code| code.check(access, &policy).is_ok())
        })
    }
}

/// A user's own stripe. Only that of a payload may leave the hiding to the cipher.
pub fn solo(planner: &Planner, user: usize, section: Section) -> Result<CheckedCode> {
    let code = match section {
        Section::Index => planner.solo(user),
        Section::Payload => planner.for_payloads().solo(user),
    };
    code.map_err(Error::bad_input)
}

fn turns(roster: &v1::Roster) -> u32 {
    roster.change.map_or(0, |change| change.turns)
}

/// `pairwise` and `cipher` protect only enciphered payloads. Everything else must be perfectly private.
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
