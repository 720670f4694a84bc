//! What to rewrite in the background.
//!
//! Placements fall into tiers by size, each four times the last, and a tier is merged when it has
//! four. A byte thus moves once for each tier, and a reader looks through a few placements for each.
//! Each neighbourhood has its own tiers for small values, and again for large ones.

use super::grouping::{self, Value};
use super::health::{Health, Lack};
use super::names::Names;
use super::placed::{Index, Placed};
use super::rules::{self, Rules};
use dmuss_input::limits::MAX_PLACEMENT_USERS;
use dmuss_proto::format::index::slot_bytes;
use dmuss_proto::v1::Section;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// All below this size is the first tier.
const FIRST_TIER_BYTES: u64 = 64 * 1024;
const FAN_IN: usize = 4;
const MOST_MERGED: usize = 256;
/// Merges on either side of this run apart, so that a long one never holds up the short ones.
const LARGE_BYTES: u64 = 4 * 1024 * 1024;
/// From this size on, a placement is merged only by `compact`.
const FINAL_BYTES: u64 = 1 << 30;
/// For its tier, a placement weighs at least this for each user, so that one user's puts do not keep
/// rewriting all its neighbours.
const USER_BYTES: u64 = 4 * 1024;
/// Below this, planning costs more than it saves.
const JOINT_BYTES: u64 = 256 * 1024;
/// The same for one user, whose own stripe is seldom beaten, and whose put waits for the plan.
const LONE_PLAN_BYTES: u64 = 4 * 1024 * 1024;

/// Which placements one worker looks after.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Small,
    Large,
}

/// How the payloads of a placement are coded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Coding {
    /// By one plan for all its users.
    #[default]
    Joint,
    /// In a stripe for each user, which needs no planning.
    Separate,
}

fn tier(weight: u64) -> u32 {
    (weight / FIRST_TIER_BYTES)
        .checked_ilog(FAN_IN as u64)
        .map_or(0, |log| log + 1)
}

/// Placements are merged only with those on the same shelf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shelf {
    tier: u32,
    has_only_small: bool,
    /// That of its first user.
    home: Option<usize>,
}

impl Shelf {
    /// It takes a walk over the placement's entries.
    pub fn of(placed: &Placed, rules: &Rules) -> Self {
        Self {
            tier: tier(
                placed
                    .weight()
                    .max(USER_BYTES * placed.indexes.len() as u64),
            ),
            has_only_small: grouping::has_only_small(placed),
            home: placed
                .users()
                .find_map(|user| rules.user(user))
                .map(|user| rules.home(user)),
        }
    }
}

/// The members of each full shelf, lowest first.
fn full<T, S: Ord>(
    items: impl IntoIterator<Item = T>,
    mut shelf: impl FnMut(&T) -> S,
) -> impl Iterator<Item = Vec<T>> {
    let mut shelves = BTreeMap::<_, Vec<_>>::new();
    items
        .into_iter()
        .for_each(|item| shelves.entry(shelf(&item)).or_default().push(item));
    shelves
        .into_values()
        .filter(|members| members.len() >= FAN_IN)
}

/// The placements of a class to merge next, out of those that are `free`, and their gaps. Together they
/// have at most `most_bytes`.
pub fn to_merge(
    class: Class,
    free: Vec<Arc<Placed>>,
    mut shelf: impl FnMut(&Placed) -> Shelf,
    most_bytes: u64,
    (rules, health): (&Rules, &Health),
) -> Option<(Gaps, Vec<Arc<Placed>>)> {
    let weights = match class {
        Class::Small => 0..LARGE_BYTES,
        Class::Large => LARGE_BYTES..FINAL_BYTES.min(most_bytes / FAN_IN as u64),
    };
    let is_open = |placed: &Arc<Placed>| {
        weights.contains(&placed.weight()) && placed.indexes.len() <= MAX_PLACEMENT_USERS / FAN_IN
    };
    let shelves = full(free.into_iter().filter(is_open), |placed| shelf(placed));
    let (gaps, members) = shelves
        .flat_map(|members| by_gaps(members, rules, health))
        .find(|group| group.1.len() >= FAN_IN)?;
    let (mut bytes, mut users) = (0, 0);
    let fitting = members.into_iter().take(MOST_MERGED).take_while(|placed| {
        (bytes, users) = (bytes + placed.weight(), users + placed.indexes.len());
        bytes <= most_bytes && users <= MAX_PLACEMENT_USERS
    });
    Some((gaps, fitting.collect()))
}

/// The nodes that a rewrite may go without, as the old placements have no share there either.
pub type Gaps = BTreeSet<String>;

/// The gaps of a placement, unless it cannot be rewritten now without losing redundancy. A node
/// that is merely switched off still holds its share, which a rewrite would make worthless.
pub fn gaps(placed: &Placed, rules: &Rules, health: &Health) -> Option<Gaps> {
    let (id, mut gaps) = (placed.id(), Gaps::new());
    let quorum = rules.quorum(placed.users().filter_map(|user| rules.user(user)));
    for node in quorum
        .nodes()
        .chain(placed.layout.nodes.iter().map(String::as_str))
    {
        let Some(known) = health.get(node) else {
            continue;
        };
        let lack = health.lack(node, id);
        if known.down.is_some()
            && lack != Some(Lack::NeverSent)
            && placed.layout.node(node).is_some()
        {
            return None;
        } else if known.down.is_some()
            || known.unrepaired.is_some() && lack == Some(Lack::NeverSent)
        {
            gaps.insert(node.into());
        }
    }
    if would_thin(placed, rules, |node| {
        health.is_down(node) || gaps.contains(node)
    }) {
        return None;
    }
    // A node that lacks what is lost may run on an empty folder in place of its volume. What a
    // rewrite put there would vanish when the volume is mounted again.
    let may_stand_in = |node: &String| {
        (health.lost.keys()).any(|&lost| health.lack(node, lost) == Some(Lack::Gone))
    };
    let is_sound = !health.lost.contains_key(&id)
        && !placed.has(&Index::Unknown)
        && !placed.layout.nodes.iter().any(may_stand_in);
    (is_sound && quorum.holds(|node| gaps.contains(node))).then_some(gaps)
}

/// Whether a stripe of some user in a placement does without one of the `nodes` given for its user and section.
fn left_out<'a>(
    placed: &Placed,
    rules: &Rules,
    nodes: impl Fn(usize, Section) -> Vec<&'a str>,
) -> bool {
    let layout = &placed.layout;
    let mut sections = placed
        .tenants()
        .flat_map(|(tenant, name, _)| rules::SECTIONS.map(|section| (tenant, name, section)));
    sections.any(|(tenant, name, section)| {
        let nodes = rules
            .user(name)
            .map(|user| nodes(user, section))
            .unwrap_or_default();
        layout.parts_of(tenant, section).any(|(stripe, _)| {
            let stripe = &layout.stripes[stripe];
            (nodes.iter()).any(|node| {
                layout
                    .node(node)
                    .is_none_or(|at| stripe.columns_of(at).is_empty())
            })
        })
    })
}

/// Whether data that is whole without a node which is `down` would go into a stripe that needs it.
fn would_thin(placed: &Placed, rules: &Rules, down: impl Fn(&str) -> bool) -> bool {
    let any_down = rules.planner.access().nodes().iter().any(|node| down(node));
    any_down
        && left_out(placed, rules, |user, section| {
            let mut nodes = rules.solo_nodes(user, section);
            nodes.retain(|node| down(node));
            nodes
        })
}

/// Whether a rewrite must keep to each user's own stripe. That does without the `gaps` which the old
/// stripes did without, while a plan might use them.
pub fn must_separate(placements: &[Arc<Placed>], rules: &Rules, gaps: &Gaps) -> bool {
    let own_gaps =
        |user, _| Vec::from_iter(rules.nodes_of(user).filter(|node| gaps.contains(*node)));
    !gaps.is_empty() && (placements.iter()).any(|placed| left_out(placed, rules, own_gaps))
}

/// Sorts placements into groups that can be merged without losing redundancy, and leaves out those
/// that cannot move. One user's outage thus does not stop the merging of the others' writes.
pub fn by_gaps(
    placements: Vec<Arc<Placed>>,
    rules: &Rules,
    health: &Health,
) -> BTreeMap<Gaps, Vec<Arc<Placed>>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for placed in placements {
        if let Some(gaps) = gaps(&placed, rules, health) {
            groups.entry(gaps).or_default().push(placed);
        }
    }
    groups
}

pub fn coding(placements: &[Arc<Placed>]) -> Coding {
    match placements.iter().map(|placed| placed.weight()).sum() {
        ..JOINT_BYTES => Coding::Separate,
        _ => Coding::Joint,
    }
}

/// Whether payloads of these sizes are worth a plan, which for one user may mix partial stripes.
pub fn is_worth_a_plan(sizes: impl IntoIterator<Item = u64>) -> bool {
    !matches!(Vec::from_iter(sizes)[..], [size] if size < LONE_PLAN_BYTES)
}

/// Versions past the kept number leave only by a rewrite. One that frees half pays for itself.
/// What a user had in an abandoned history goes whatever its size.
pub fn is_half_dead(placed: &Placed, names: &Names) -> bool {
    let live_weight = |(index, user, entries): (usize, _, &[_])| {
        let live = entries.iter().filter(|entry| names.is_live(user, entry));
        let index_share = placed.layout.users[index].index_bytes / entries.len().max(1) as u64;
        live.map(|entry| slot_bytes(entry.size) + index_share)
            .sum::<u64>()
    };
    placed.has(&Index::Dropped)
        || placed.weight() >= FIRST_TIER_BYTES
            && 2 * placed.tenants().map(live_weight).sum::<u64>() < placed.weight()
}

/// Whether a rewrite would carry over every entry of a placement.
pub fn is_all_live(placed: &Placed, rules: &Rules, names: &Names) -> bool {
    !placed.has(&Index::Dropped)
        && placed.tenants().all(|(_, user, entries)| {
            rules.user(user).is_some() && entries.iter().all(|entry| names.is_live(user, entry))
        })
}

/// Whether a rewrite of this placement alone would neither part it nor make it smaller.
pub fn is_compact(placed: &Placed, rules: &Rules, most_bytes: u64) -> bool {
    let users = placed
        .tenants()
        .filter_map(|(_, name, entries)| Some((rules.user(name)?, entries)));
    let values = users.flat_map(|(user, entries)| {
        entries
            .iter()
            .map(move |entry| Value::new(user, entry.size))
    });
    match &grouping::arrange(&Vec::from_iter(values), rules, most_bytes)[..] {
        [only] => only.coding == Coding::Separate || meets_plan(placed, rules),
        _ => false,
    }
}

/// Whether no node holds more of a placement than a new plan would give the fullest one.
fn meets_plan(placed: &Placed, rules: &Rules) -> bool {
    let layout = &placed.layout;
    let mut sizes = vec![0; rules.planner.access().users().len()];
    for tenant in &layout.users {
        if let Some(user) = rules.user(&tenant.name) {
            sizes[user] = tenant.payload_bytes;
        }
    }
    let mut held = vec![0; layout.nodes.len()];
    for stripe in layout
        .stripes
        .iter()
        .filter(|stripe| stripe.section == Section::Payload)
    {
        for &node in stripe.code.columns() {
            held[node] += stripe.cut.width;
        }
    }
    let fullest = match is_worth_a_plan(layout.users.iter().map(|user| user.payload_bytes)) {
        true => (rules.planner.plan(&sizes).ok()).map(|plan| plan.fullest_node_bytes()),
        false => rules.user(&layout.users[0].name).and_then(|user| {
            let solo = rules::solo(&rules.planner, user, Section::Payload).ok()?;
            let columns = solo.code().columns().chunk_by(|a, b| a == b);
            let width = sizes[user].div_ceil(solo.code().parts()[0].rate() as u64);
            Some(width * columns.map(<[usize]>::len).max()? as u64)
        }),
    };
    fullest.is_some_and(|fullest| held.iter().all(|&bytes| bytes <= fullest))
}

#[cfg(test)]
mod tests {
    use super::super::fault::Fault;
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn an_index_on_fewer_nodes_than_its_enciphered_payload_thins_nothing() {
        let sets = "alice: n1 n6 n7 n8, bob: n1 n3 n4 n7, carol: n1 n2 n3 n8; privacy = 'cipher'";
        let state = sample::stored(&sample::state(sets), "carol");
        let has_n1 = |section| state.rules.solo_nodes(2, section).contains(&"n1");
        assert!(has_n1(Section::Payload) && !has_n1(Section::Index));
        assert!(!would_thin(&state.placements[0], &state.rules, |node| node == "n1"));
    }

    #[test]
    fn only_what_a_down_node_never_held_is_merged_without_it() {
        let mut state = sample::state(APART);
        for user in ["alice", "alice", "bob"] {
            state = sample::stored(&state, user);
        }
        let mut health = Health::default();
        health.note_down("n1", &Fault::timeout());
        health.note_missed("n1", state.placements[1].id(), Lack::NeverSent);
        let gaps =
            |health: &Health| [0, 1, 2].map(|at| gaps(&state.placements[at], &state.rules, health));
        assert_eq!(
            gaps(&health),
            [None, Some(["n1".into()].into()), Some(Gaps::new())]
        );
        health.note_down("n2", &Fault::timeout());
        health.note_missed("n2", state.placements[1].id(), Lack::NeverSent);
        assert_eq!(gaps(&health), [None, None, Some(Gaps::new())]);

        // An empty folder that cannot be filled may hide a volume that has the share.
        let mut health = Health::default();
        health.node("n1").unrepaired = Some("its disk is full".into());
        health.note_missed("n1", state.placements[0].id(), Lack::Gone);
        health.note_missed("n1", state.placements[1].id(), Lack::NeverSent);
        assert_eq!(
            gaps(&health)[..2],
            [Some(Gaps::new()), Some(["n1".into()].into())]
        );
    }

    #[test]
    fn nothing_is_moved_onto_a_node_that_lacks_what_is_lost() {
        let mut state = sample::state(APART);
        for user in ["alice", "alice", "bob"] {
            state = sample::stored(&state, user);
        }
        let (mut health, id) = (Health::default(), state.placements[0].id());
        health.note_missed("n1", id, Lack::Gone);
        let moves = |health: &Health| {
            [1, 2].map(|at| gaps(&state.placements[at], &state.rules, health).is_some())
        };
        assert_eq!(moves(&health), [true, true]);
        health.note_lost(id, vec!["alice/a".into()]);
        assert_eq!(moves(&health), [false, true]);
    }

    #[test]
    fn what_is_whole_without_a_down_node_is_not_moved_onto_it() {
        let stored = |sketch| sample::stored(&sample::state(sketch), "alice");
        let down = |node| {
            let mut health = Health::default();
            health.note_down(node, &Fault::timeout());
            health
        };
        // Her own stripe has n4, and this placement has not.
        let narrow = sample::settled(&stored("alice: n1 n2 n3"), "alice: n1 n2 n3 n4");
        assert_eq!(
            gaps(&narrow.placements[0], &narrow.rules, &down("n4")),
            None
        );

        let partial = stored(sample::LOPSIDED);
        let (placements, rules) = (&partial.placements, &partial.rules);
        let unused = |node: &&str| placements[0].layout.node(node).is_none();
        let unused = rules.nodes_of(0).find(unused).unwrap();
        let found = gaps(&placements[0], rules, &down(unused)).unwrap();
        assert!(must_separate(placements, rules, &found));
        assert!(!must_separate(placements, rules, &["c1".into()].into()));
    }

    #[test]
    fn placements_are_merged_only_with_those_of_their_neighbours() {
        let merged = |users: &[&str]| {
            let state = users.iter().fold(sample::state(APART), |state, user| {
                sample::stored(&state, user)
            });
            let (rules, health) = (&*state.rules, &Health::default());
            let chosen = to_merge(
                Class::Small,
                state.placements.clone(),
                |placed| Shelf::of(placed, rules),
                u64::MAX,
                (rules, health),
            );
            Vec::from_iter(
                chosen
                    .unwrap_or_default()
                    .1
                    .iter()
                    .flat_map(|placed| placed.users()),
            )
            .join(" ")
        };
        assert_eq!(
            merged(&["alice", "bob", "alice", "bob", "alice", "bob"]),
            ""
        );
        assert_eq!(
            merged(&["bob", "alice", "bob", "bob", "alice", "bob"]),
            "bob bob bob bob"
        );
    }

    /// Feeds `count` puts through the policy. Gives the bytes rewritten and the most placements.
    fn simulate(count: u64, put_bytes: u64) -> (u64, usize) {
        let (mut weights, mut rewritten, mut most) = (Vec::new(), 0, 0);
        for _ in 0..count {
            weights.push(put_bytes);
            loop {
                let Some(merged) = full(0..weights.len(), |&i| tier(weights[i])).next() else {
                    break;
                };
                let weight = merged.iter().rev().map(|&i| weights.remove(i)).sum();
                weights.push(weight);
                rewritten += weight;
            }
            most = most.max(weights.len());
        }
        (rewritten, most)
    }

    #[test]
    fn rewriting_grows_as_n_log_n_and_placements_as_log_n() {
        for put_bytes in [512, 4096, 10_000] {
            for count in [1_000_u64, 10_000, 100_000] {
                let (rewritten, most) = simulate(count, put_bytes);
                let tiers = u64::from(tier(count * put_bytes)) + 1;
                assert!(
                    rewritten <= count * (FIRST_TIER_BYTES / 3 + put_bytes * tiers),
                    "{count} of {put_bytes}: {rewritten}"
                );
                assert!(
                    most as u64 <= 3 * tiers,
                    "{count} of {put_bytes}: {most} placements"
                );
            }
        }
    }

    #[test]
    fn what_is_whole_without_a_full_node_is_not_moved_onto_it() {
        use super::super::sample;
        use dmuss_proto::{format::layout::Layout, v1};
        let body = |sketch| -> v1::Layout {
            let state = sample::stored(&sample::state(sketch), "alice");
            prost::Message::decode(state.placements[0].layout.encoded.clone()).unwrap()
        };
        let (state, mut layout) = (
            sample::stored(&sample::state("alice: n1 n2 n3 n4"), "alice"),
            body("alice: n1 n2 n3 n4"),
        );
        layout.stripes[0] = body("alice: n1 n2 n3").stripes.remove(0);
        let partial = Placed {
            layout: Layout::encode(layout, Default::default()).unwrap().into(),
            ..Placed::clone(&state.placements[0])
        };
        for (placed, may_move) in [(&*state.placements[0], true), (&partial, false)] {
            let mut health = sample::health(&[], &[("n1 n2 n3 n4", &state)]);
            health.note_missed("n4", placed.id(), Lack::NeverSent);
            health.node("n4").unrepaired = Some("its disk is full".into());
            assert_eq!(gaps(placed, &state.rules, &health).is_some(), may_move);
        }
    }
}
