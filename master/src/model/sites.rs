//! What sites mean to the master: who else observes, and which nodes may be bad together.
//!
//! During a change each topology's sites observe, in the number that its own policy gives. Readers
//! then rely only on the outages that both topologies allow, as their data may be coded for either.

use super::fault::Failures;
use super::rules::Rules;
use dmuss_input::Topology;
use dmuss_proto::tolerance::Tolerance;
use dmuss_proto::v1;
use dmuss_scheme::{Access, AccessError};
use std::collections::{BTreeMap, HashMap, HashSet};

/// The outages that `side` allows. A node that only the `other` side of a change has is taken to be
/// in its site there, so that a site may be down while one of its nodes is replaced.
pub fn outage(side: &Topology, other: &Topology) -> v1::Outage {
    let mut sites = BTreeMap::<&String, Vec<String>>::new();
    if side.policy.down_sites > 0 {
        let mut placed = HashSet::new();
        for (site, nodes) in side.sites.iter().chain(&other.sites) {
            for node in nodes.iter().filter(|&node| placed.insert(node)) {
                sites.entry(site).or_default().push(node.clone());
            }
        }
    }
    let site = |(name, mut nodes): (&String, Vec<String>)| {
        nodes.sort();
        let name = name.clone();
        v1::Site { name, nodes }
    };
    v1::Outage {
        down_nodes: side.policy.down_nodes as u32,
        down_sites: side.policy.down_sites as u32,
        sites: sites.into_iter().map(site).collect(),
    }
}

/// Whether a change alters which nodes may be down together.
pub fn changes_outages(old: &Topology, new: &Topology) -> bool {
    outage(old, new) != outage(new, old)
}

/// Has a roster, whose grants are final, allow what each of `outages` does.
pub fn set_outages(roster: &mut v1::Roster, mut outages: Vec<v1::Outage>) {
    let down_nodes = outages.iter().map(|outage| outage.down_nodes).min();
    roster.down_nodes = down_nodes.unwrap_or(roster.down_nodes);
    outages.dedup();
    if outages.iter().all(|outage| outage.down_sites == 0) {
        outages.clear();
    }
    roster.outages = outages;
    if !roster.outages.is_empty() {
        let reading = roster.users.iter().filter(|grant| !grant.moving);
        let sets = reading.map(|grant| &grant.nodes[..]);
        roster.down_nodes = Tolerance::of_roster(roster).countable(sets) as u32;
    }
}

/// Those of the nodes that have `missed` a change which could mislead a reader once it has ended.
///
/// With sites on either side, a write may go without nodes beside which a reader needs no others,
/// by the old roster that they still have. Counts of single nodes alone never come to that.
pub fn misleading(rules: &Rules, missed: &Failures) -> Failures {
    let (old, new) = (&rules.topology, &rules.target);
    let mut found = Failures::new();
    let has_sites = old.policy.down_sites > 0 || new.policy.down_sites > 0;
    if !has_sites || rules.is_going_back() || !changes_outages(old, new) {
        return found;
    }
    let before = Tolerance::of(&outage(old, new));
    let staying: HashSet<_> = new.users.iter().map(|(user, _)| user).collect();
    for (_, set) in old.users.iter().filter(|(user, _)| staying.contains(user)) {
        let (mut behind, others): (Vec<_>, Vec<_>) =
            (set.iter().map(String::as_str)).partition(|node| missed.contains_key(*node));
        // One that is leaving may answer a reader too, but is not waited for.
        behind.retain(|node| rules.keeps_node(node));
        if before.allows(others) {
            found.extend(
                behind
                    .into_iter()
                    .map(|node| (node.into(), missed[node].clone())),
            );
        }
    }
    found
}

/// Refuses a change that takes a node to another address and another site at once. Repair would
/// send its old shares there, and that site would have more of them than any check has allowed for.
pub fn check_no_node_moves(old: &Topology, new: &Topology) -> dmuss_proto::Result<()> {
    fn sites(side: &Topology) -> HashMap<&str, &str> {
        super::rules::pairs(&side.sites)
            .map(|(site, node)| (node, site))
            .collect()
    }
    let (before, after, addresses) = (
        sites(old),
        sites(new),
        HashMap::<_, _>::from_iter(old.nodes.iter().cloned()),
    );
    for (node, address) in &new.nodes {
        if let (Some(from), Some(to)) = (before.get(&**node), after.get(&**node))
            && from != to
            && addresses.get(node) != Some(address)
        {
            return Err(dmuss_proto::Error::bad_input(format!(
                "{node} would move from site {from} to site {to}, which could then learn its shares; replace it with a node of another name"
            )));
        }
    }
    Ok(())
}

/// Whether the sites of `other` make any observer that those of `own` do not.
pub fn add_observers(other: &Topology, own: &Topology) -> bool {
    let count = other.policy.colluding_sites;
    count > 0 && (other.sites != own.sites || count > own.policy.colluding_sites)
}

/// Gives `access` the sites of a topology as its own.
pub fn placed(access: Access, side: &Topology) -> Result<Access, AccessError> {
    let sites = numbered(&access, side);
    access.with_sites(sites)
}

/// Lets the sites of a topology observe `access`, whatever its policy will be.
pub fn observed(access: Access, side: &Topology) -> Result<Access, AccessError> {
    let sites = numbered(&access, side);
    access.with_observing_sites(sites, side.policy.colluding_sites)
}

/// The sites that have any of the nodes of `access`, each with the numbers of those.
fn numbered(access: &Access, side: &Topology) -> Vec<(String, Vec<usize>)> {
    let numbers: HashMap<_, _> = access.nodes().iter().zip(0..).collect();
    let site = |(name, nodes): &(String, Vec<String>)| {
        let nodes = Vec::from_iter(nodes.iter().filter_map(|node| numbers.get(node).copied()));
        (!nodes.is_empty()).then(|| (name.clone(), nodes))
    };
    side.sites.iter().filter_map(site).collect()
}

/// Each node's site: the one that it will be in, or for a node that is leaving, the one that it was in.
pub fn of_nodes(rules: &Rules) -> HashMap<&str, &str> {
    let leaving = super::rules::pairs(&rules.topology.sites);
    let leaving = leaving.filter(|(_, node)| !rules.keeps_node(node));
    let all = leaving.chain(super::rules::pairs(&rules.target.sites));
    all.map(|(site, node)| (node, site)).collect()
}

#[cfg(test)]
mod tests {
    use super::super::fault::Fault;
    use super::super::fitness::Fitness;
    use super::super::route::Route;
    use super::super::sample::{self, SPREAD};
    use super::super::state::State;
    use super::*;
    use dmuss_proto::v1::Phase;

    const FLAT: &str = "alice: a1 a2 b1 b2 c1 c2";

    fn allows(state: &State, nodes: &str) -> bool {
        state.roster.tolerance().allows(nodes.split(' '))
    }

    #[test]
    fn readers_rely_on_a_site_only_once_all_data_is_coded_for_it() {
        let (flat, spread) = (sample::state(FLAT), sample::state(SPREAD));
        assert!(flat.roster.outages.is_empty());
        for (from, to, expected) in [
            (&flat, SPREAD, [false, false, true]),
            (&spread, FLAT, [true, false, false]),
        ] {
            let states = [
                sample::entered(from, to, Phase::Preparing),
                sample::entered(from, to, Phase::Widened),
                sample::settled(from, to),
            ];
            assert_eq!(
                states.each_ref().map(|state| allows(state, "a1 a2")),
                expected
            );
            assert!(states.iter().all(|state| allows(state, "b1")));
        }
    }

    #[test]
    fn a_site_may_be_down_while_one_of_its_nodes_is_replaced() {
        let target = SPREAD.replace("a1", "a9");
        let widened = sample::entered(&sample::state(SPREAD), &target, Phase::Widened);
        assert!(allows(&widened, "a1 a2 a9") && !allows(&widened, "a9 b1"));
        assert!(!changes_outages(
            &widened.rules.topology,
            &widened.rules.target
        ));
    }

    #[test]
    fn the_first_release_is_shown_fewer_down_nodes_where_one_site_would_be_its_quorum() {
        let lopsided = "alice: a1 a2 a3 b1 c1; down_nodes = 2; colluding_sites = 0; by letter";
        let state = sample::state(lopsided);
        assert_eq!(state.roster.down_nodes, 1);
        assert!(allows(&state, "b1 c1"));
        assert_eq!(sample::state(SPREAD).roster.down_nodes, 1);
    }

    #[test]
    fn a_change_waits_for_nodes_that_are_a_quorum_by_the_old_roster() {
        let counting = "alice: a1 a2 a3 b1 c1; down_nodes = 2";
        let spread = "alice: a1 a2 a3 b1 c1; by letter";
        for (old, target, down, is_over) in [
            (counting, spread, "a1 a2", true),
            (counting, spread, "a1 a2 a3", false),
            (counting, "alice: a1 a2 b1 c1; by letter", "a1 a2 a3", false),
            (spread, counting, "a1 b1", true),
            (spread, counting, "b1 c1", false),
        ] {
            let widened = sample::entered(&sample::state(old), target, Phase::Widened);
            let down = down.split(' ').map(|node| (node.into(), Fault::timeout()));
            let standing = Fitness::of(&widened).standing(&widened, &down.collect());
            assert_eq!(
                (standing.is_over, standing.misleading.is_empty()),
                (is_over, is_over)
            );
        }
    }

    #[test]
    fn only_what_the_sites_to_come_would_expose_or_strand_is_rewritten() {
        let is_unfit = |state: &State| !Fitness::of(state).unfit.is_empty();
        let flat = sample::stored(&sample::state(FLAT), "alice");
        let spread = sample::stored(&sample::state(SPREAD), "alice");
        for keys in ["down_sites = 0", "colluding_sites = 0"] {
            let adding = sample::entered(&flat, &format!("{SPREAD}; {keys}"), Phase::Widened);
            let back = Route::turn_round(&adding).unwrap().phases.remove(0);
            assert!(is_unfit(&adding) && !is_unfit(&sample::under(&adding, back)));
        }
        assert!(!is_unfit(&sample::entered(&spread, FLAT, Phase::Widened)));
    }

    #[test]
    fn what_is_placed_during_a_change_is_private_against_the_sites_of_both_sides() {
        let (flat, spread) = (sample::state(FLAT), sample::state(SPREAD));
        let watching = format!("{SPREAD}; down_sites = 0");
        for (from, to, phase) in [
            (&flat, &*watching, Phase::Preparing),
            (&spread, FLAT, Phase::Widened),
        ] {
            let state = sample::stored(&sample::entered(from, to, phase), "alice");
            let (access, policy) = (spread.rules.planner.access(), spread.rules.planner.policy());
            let layout = &state.placements[0].layout;
            let code = super::super::rules::translate(layout, &layout.stripes[0], access);
            assert_eq!(code.unwrap().exposures(access, policy), [], "{phase:?}");
        }
    }

    #[test]
    fn a_node_changes_its_site_or_its_address_but_not_both() {
        let state = sample::state(SPREAD);
        for (site, address, is_allowed) in [
            (1, "elsewhere:1", true),
            (2, "", true),
            (2, "elsewhere:1", false),
        ] {
            let mut target = state.rules.topology.clone();
            let b1 = target.sites[1].1.remove(0);
            target.nodes.iter_mut().find(|node| node.0 == b1).unwrap().1 = address.into();
            target.sites[site].1.push(b1);
            let course = super::super::route::course(&state.rules, &target);
            assert_eq!(course.is_ok(), is_allowed, "{site} {address}");
        }
    }
}
