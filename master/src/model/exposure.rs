//! Who can learn what from a stored placement.

use super::memory::{self, Sights};
use super::rules::{Rules, pairs, stripe_policy};
use super::sites;
use dmuss_input::Topology;
use dmuss_proto::format::layout::Layout;
use dmuss_proto::v1::{self, AuditResponse, Phase};
use dmuss_proto::{Error, Result};
use dmuss_scheme::{Access, Policy, Privacy};
use std::collections::{BTreeMap, HashSet};

/// Whether users that see this much of a placement, its nodes, and the sites of these `sides` learn
/// nothing that `policy` forbids.
pub fn is_private(layout: &Layout, sights: &Sights, policy: Policy, sides: &[&Topology]) -> bool {
    observers(layout, sights, sides).is_ok_and(|access| {
        layout.stripes.iter().all(|stripe| {
            let policy = stripe_policy(policy, layout, stripe);
            stripe.code.exposures(&access, &policy).is_empty()
        })
    })
}

/// Nodes and users are numbered as in the layout, with those who only look on at the end.
fn observers(layout: &Layout, sights: &Sights, sides: &[&Topology]) -> Result<Access> {
    let mut seen = BTreeMap::<_, Vec<_>>::new();
    for &(user, node) in sights {
        seen.entry(user).or_default().extend(layout.node(node));
    }
    let mut users = Vec::new();
    for user in &layout.users {
        let name = user.name.as_str();
        users.push((name, seen.remove(name).unwrap_or_default()));
    }
    let (sets, reach) = (users.into_iter().chain(seen))
        .map(|(user, reach)| ((user.to_owned(), Vec::new()), reach))
        .unzip();
    let mut access =
        Access::new(layout.nodes.clone(), sets).and_then(|access| access.with_reach(reach));
    for (at, side) in sides.iter().enumerate() {
        if (sides[..at].iter()).all(|earlier| sites::add_observers(side, earlier)) {
            access = access.and_then(|access| sites::observed(access, side));
        }
    }
    access.map_err(Error::format)
}

/// Adds one placement to a report, judged by all that anyone could have read of it.
pub fn audit(
    roster: &v1::Roster,
    rules: &Rules,
    layout: &Layout,
    report: &mut AuditResponse,
) -> Result<()> {
    let sights = memory::seen(roster, layout);
    let (policy, sides) = policy_for(roster, rules, layout, &sights);
    let access = observers(layout, &sights, &sides)?;
    let mut exposed = BTreeMap::<_, u64>::new();
    for stripe in &layout.stripes {
        let policy = stripe_policy(policy, layout, stripe);
        for exposure in stripe.code.exposures(&access, &policy) {
            *exposed
                .entry((exposure.observer, exposure.users))
                .or_default() += exposure.symbols as u64 * stripe.cut.width;
        }
    }
    report.placements += 1;
    report.computational += u64::from(layout.enciphered && policy.privacy != Privacy::Perfect);
    report.stripes += layout.stripes.len() as u64;
    let exposures = exposed
        .into_iter()
        .map(|((observer, users), bytes)| v1::Exposure {
            placement: layout.id.to_string(),
            observer,
            users,
            bytes,
        });
    report.exposures.extend(exposures);
    if !memory::is_complete(roster, layout) {
        report.unchecked.push(format!(
            "placement {}: it is older than a restore, or than a change that an earlier release applied, \
             so it is not known who could read it; `dmuss refresh` replaces it",
            layout.id
        ));
    }
    Ok(())
}

/// The policy that a placement is held to, and the topologies whose sites observe it.
///
/// During a change those are the stricter and both, except for a placement of which the change has
/// shown no more than one of the two topologies does by itself, and which keeps that one's policy.
fn policy_for<'a>(
    roster: &v1::Roster,
    rules: &'a Rules,
    layout: &Layout,
    sights: &Sights,
) -> (Policy, Vec<&'a Topology>) {
    if rules.phase == Phase::Settled {
        return (rules.target.policy, vec![&rules.target]);
    }
    let (first, second) = match rules.is_going_back() {
        true => (&rules.target, &rules.topology),
        false => (&rules.topology, &rules.target),
    };
    let begun = roster.change.and_then(|change| change.begun);
    let users = first.users.iter().chain(&second.users);
    let users: HashSet<_> = users.map(|(user, _)| user.as_str()).collect();
    let suffices = |side: &Topology, is_recent: &dyn Fn(Option<v1::Stamp>) -> bool| {
        let mut shown = Vec::from_iter(memory::granted(roster));
        let mut allowed = memory::of_layout(layout, pairs(&side.users));
        for (pair, until) in memory::lost(roster).filter(|&(_, until)| layout.roster < until) {
            // To grant again what was read before the change shows nothing new.
            match users.contains(pair.0) && is_recent(Some(until)) {
                true => shown.push(pair),
                false => _ = allowed.insert(pair),
            }
        }
        memory::of_layout(layout, shown).is_subset(&allowed)
            && is_private(layout, sights, side.policy, &[side])
    };
    if suffices(first, &|until| until > begun) {
        (first.policy, vec![first])
    } else if suffices(second, &|until| until >= begun) {
        (second.policy, vec![second])
    } else {
        (rules.stricter_policy(), vec![first, second])
    }
}

#[cfg(test)]
mod tests {
    use super::super::route::Route;
    use super::super::sample::{self, APART};
    use super::super::state::State;
    use super::*;

    /// The observers that learn something of the first placement, and how much was not checked.
    fn found(state: &State) -> (Vec<String>, usize) {
        let (mut report, layout) = (AuditResponse::default(), &state.placements[0].layout);
        audit(&state.roster, &state.rules, layout, &mut report).unwrap();
        let observers = report.exposures.into_iter().map(|found| found.observer);
        (observers.collect(), report.unchecked.len())
    }

    #[test]
    fn a_placement_stays_exposed_to_a_user_that_was_once_granted_its_nodes() {
        let state = sample::stored(&sample::state(APART), "alice");
        assert_eq!(found(&state), (vec![], 0));
        let wider = sample::settled(&state, "alice: n1 n2 n3 n4, bob: n3 n4 n5 n6 n7 n8");
        for later in [APART, "alice: n1 n2 n3 n4"] {
            let exposed = (vec!["user bob".into()], 0);
            assert_eq!(found(&sample::settled(&wider, later)), exposed, "{later}");
        }
        let forgetful = sample::as_first_release(&sample::settled(&wider, APART));
        assert_eq!(found(&forgetful), (vec![], 1));
    }

    #[test]
    fn during_a_change_a_new_grant_is_judged_by_the_stricter_policy() {
        let sets = "alice: n1 n2 n3 n4 n5, bob: n1 n6 n7 n8 n9";
        let state = sample::stored(&sample::state(sets), "alice");
        let target = format!("{sets}, eve: n2 na nb nc nd; colluding_users = 2");
        let preparing = sample::entered(&state, &target, Phase::Preparing);
        assert_eq!(found(&preparing), (vec![], 0));
        let widened = sample::entered(&preparing, &target, Phase::Widened);
        assert_eq!(found(&widened), (vec!["users bob and eve".into()], 0));
    }

    #[test]
    fn a_node_that_is_granted_again_shows_nothing_new() {
        let sets = "alice: n1 n2 n3 n4 n5, bob: n1 n6 n7 n8 n9";
        let with_eve = format!("{sets}, eve: n2 na nb nc nd");
        let state = sample::settled(&sample::stored(&sample::state(&with_eve), "alice"), sets);
        let target = format!("{with_eve}; colluding_users = 2");
        let widened = sample::entered(&state, &target, Phase::Widened);
        let back = Route::turn_round(&widened).unwrap().phases.remove(0);
        for state in [&widened, &sample::under(&widened, back)] {
            assert_eq!(found(state), (vec![], 0));
        }
    }

    #[test]
    fn a_site_with_enough_shares_is_an_exposure_once_the_topology_names_it() {
        let state = sample::stored(&sample::state("alice: a1 a2 b1 c1"), "alice");
        let target = "alice: a1 a2 b1 c1; by letter";
        assert_eq!(
            found(&sample::entered(&state, target, Phase::Widened)),
            (vec![], 0)
        );
        assert_eq!(
            found(&sample::settled(&state, target)),
            (vec!["site a".into()], 0)
        );
    }
}
