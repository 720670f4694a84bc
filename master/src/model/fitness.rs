//! Which placements a phase of a change must rewrite, and which nodes may be granted meanwhile.
//!
//! A placement is *unfit* for either of two reasons. It is *revealing* if a grant that is still to
//! come would show more of it, and it is not private against that and all that was seen before,
//! under the stricter policy. It is *stranded* if it does not keep the promises of the target, or
//! has another hash.

use super::exposure::is_private;
use super::fault::{Failures, Fault};
use super::memory;
use super::rules::{self, Rules};
use super::sites;
use super::state::State;
use dmuss_proto::format::{PlacementId, layout::Layout};
use dmuss_proto::v1::{self, Phase};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// The placements as they were at one moment. Any that is made later in the phase is fit.
pub struct Fitness {
    pub unfit: HashSet<PlacementId>,
    revealing: Vec<Arc<Layout>>,
    /// Some could not be judged, as their layouts were not known.
    any_unread: bool,
}

/// How far a phase has come.
#[derive(Default)]
pub struct Standing {
    /// The next phase may begin.
    pub is_over: bool,
    /// Users that need not wait for that, each with the nodes that it may read from now on.
    pub grants: Vec<(String, Vec<String>)>,
    /// The nodes that cannot get a new reader until something is done about them.
    pub unclean: Failures,
    /// The nodes that must [hear of the change](sites::misleading) before it ends.
    pub misleading: Failures,
}

impl Fitness {
    /// Of the placements in `state`, were `rules` in force with their `roster`.
    pub fn new(state: &State, rules: &Rules, roster: &v1::Roster) -> Self {
        let (mut unfit, mut revealing) = (HashSet::new(), Vec::new());
        for layout in state.placements.iter().map(|placed| &placed.layout) {
            let reach = memory::of_layout(layout, rules::pairs(&rules.reach));
            let seen = memory::seen(roster, layout);
            let (sights, has_past) = (&seen | &reach, !seen.is_subset(&reach));
            let is_known = memory::is_complete(roster, layout);
            // With nothing beyond the phase's reach, it need be no better than one made in this phase.
            let bears_grants = || match has_past {
                true => is_private(layout, &sights, rules.stricter_policy(), &rules.sides()),
                false => {
                    let policy = *rules.planner.policy();
                    rules.admits(layout) || is_private(layout, &sights, policy, &rules.observing())
                }
            };
            let meets_target = || {
                layout.hash == rules.target.hash
                    && (is_known || !rules.raises_privacy())
                    && rules.admits_to_target(layout)
                    && (!has_past || is_private(layout, &sights, rules.target.policy, &[]))
            };
            let is_harmless = reach.is_subset(&seen) || is_known && bears_grants();
            if !is_harmless {
                revealing.push(layout.clone());
                unfit.insert(layout.id);
            } else if rules.phase != Phase::Preparing && !meets_target() {
                unfit.insert(layout.id);
            }
        }
        Self {
            unfit,
            revealing,
            any_unread: state.unread().next().is_some(),
        }
    }

    pub fn of(state: &State) -> Self {
        Self::new(state, &state.rules, &state.roster)
    }

    /// `state` must be from before the sweep that has left the `unclean` nodes: what is replaced
    /// during a sweep may outlast it.
    pub fn standing(&self, state: &State, unclean: &Failures) -> Standing {
        let (rules, mut standing) = (&state.rules, Standing::default());
        let mut closed = HashMap::<&str, Vec<memory::Sights>>::new();
        for layout in (self.revealing.iter()).filter(|layout| state.commit.lists(layout.id)) {
            let seen = memory::seen(&state.roster, layout);
            for node in &layout.nodes {
                let here = seen.iter().filter(|(_, other)| other == node).copied();
                closed.entry(node).or_default().push(here.collect());
            }
        }
        let mut may_grant = |user: &str, node: &str| {
            let mut revealing = closed.get(node).into_iter().flatten();
            let is_closed = revealing.any(|seen| !seen.contains(&(user, node)));
            if rules.has_left_untouched(node) {
                return !is_closed;
            }
            let fault = unclean
                .get(node)
                .map(|fault| (node.into(), Fault::clone(fault)));
            standing.unclean.extend(fault);
            // Nothing can be said of a placement whose layout is not known.
            let may_hold_unread = self.any_unread && !rules.is_fresh(node);
            !(is_closed || may_hold_unread || unclean.contains_key(node))
        };

        let (mut grants, mut all_granted) = (Vec::new(), true);
        for (user, set) in &rules.target.users {
            let grant = state.roster.grant(user);
            let granted = grant.map_or(&[][..], |grant| &grant.nodes);
            let mut nodes = set.clone();
            nodes.retain(|node| granted.contains(node) || may_grant(user, node));
            all_granted &= nodes.len() == set.len();
            let is_news = grant.is_none_or(|grant| grant.moving || nodes.len() > granted.len());
            if rules.phase == Phase::Narrowed && is_news && reads_from(state, user, set, &nodes) {
                grants.push((user.clone(), nodes));
            }
        }
        let all_fit = !self.any_unread && !self.unfit.iter().any(|&id| state.commit.lists(id));
        if rules.phase != Phase::Preparing {
            standing.misleading = sites::misleading(rules, unclean);
        }
        Standing {
            is_over: all_fit && all_granted && standing.misleading.is_empty(),
            grants,
            ..standing
        }
    }
}

/// Whether some `nodes` of a user's new `set` give it all that it has, and all that it will be given.
fn reads_from(state: &State, user: &str, set: &[String], nodes: &[String]) -> bool {
    let has = |node: &str| nodes.iter().any(|other| other == node);
    let withheld = set.iter().map(String::as_str).filter(|node| !has(node));
    let mut placements = state.commit.placements_of(user);
    state.rules.tolerance().allows(withheld)
        && placements.all(|listing| state.reads(listing.id, user, |node, _| has(node)))
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    /// Whether alice's placement, made under the first topology, is unfit on the way to the last.
    fn is_unfit(topologies: &[&str], phase: Phase) -> bool {
        let [first, between @ .., last] = topologies else {
            unreachable!()
        };
        let mut state = sample::stored(&sample::state(first), "alice");
        for topology in between {
            state = sample::settled(&state, topology);
        }
        let state = sample::entered(&state, last, phase);
        !Fitness::of(&state).unfit.is_empty()
    }

    #[test]
    fn a_grant_waits_for_the_stricter_policy_whichever_side_has_it() {
        let sets = "alice: n1 n2 n3 n4 n5, bob: n1 n6 n7 n8 n9";
        let with_eve = format!("{sets}, eve: n2 na nb nc nd");
        for (old, new, unfit) in [(1, 1, false), (1, 2, true), (2, 1, true)] {
            let old = format!("{sets}; colluding_users = {old}");
            let new = format!("{with_eve}; colluding_users = {new}");
            assert_eq!(is_unfit(&[&old, &new], Phase::Preparing), unfit, "{new}");
        }
    }

    #[test]
    fn what_was_read_before_counts_in_every_later_change() {
        let alice = "alice: n1 n2 n3 n4 n5";
        let [on_n1, on_n2, away] =
            ["n1", "n2", "na"].map(|n| format!("{alice}, bob: {n} n6 n7 n8 n9"));
        assert!(!is_unfit(&[&away, &on_n2], Phase::Preparing));
        assert!(is_unfit(&[&on_n1, &away, &on_n2], Phase::Preparing));
        assert!(!is_unfit(&[&on_n1, &away, &on_n1], Phase::Preparing));

        // Nothing is granted here, but a removed user may collude with one that stays.
        let both = format!("{on_n1}, eve: n2 nb nc nd ne");
        let stricter = format!("{on_n1}; colluding_users = 2");
        assert!(!is_unfit(&[&on_n1, &stricter], Phase::Widened));
        assert!(is_unfit(&[&both, &on_n1, &stricter], Phase::Widened));
    }

    #[test]
    fn a_user_waits_only_for_its_own_data_and_its_own_new_nodes() {
        let old = format!("{APART}, carol: na nb nc nd");
        let new = "alice: n5 n6 n7 n8, bob: n1 n2 n3 n4, carol: na nb nc ne";
        let state = sample::stored(&sample::stored(&sample::state(&old), "alice"), "carol");
        let state = sample::entered(&state, new, Phase::Narrowed);
        for (down, expected) in [("n5", "carol: na nb nc ne"), ("ne", "carol: na nb nc")] {
            let down = [(down.into(), Fault::timeout())].into();
            let standing = Fitness::of(&state).standing(&state, &down);
            let words =
                |(user, nodes): &(String, Vec<String>)| format!("{user}: {}", nodes.join(" "));
            assert_eq!(
                Vec::from_iter(standing.grants.iter().map(words)),
                [expected]
            );
            assert!(!standing.is_over && standing.unclean == down);
        }
    }
}
