//! Small clusters for the model's tests. Their placements have real codes, and no shares.

use super::health::{Health, Lack, Stock};
use super::history::{Report, Reports};
use super::joined::Joined;
use super::names::{Draft, Names, Terms};
use super::placed::{Index, Placed};
use super::rules::Rules;
use super::state::{State, Step};
use dmuss_input::Topology;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::index::Entry;
use dmuss_proto::format::layout::Layout;

use dmuss_proto::format::records::Roster;
use dmuss_proto::format::signing::Signer;
use dmuss_proto::v1::{self, Action, Change, Section, Stamp};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Two users that share no node.
pub const APART: &str = "alice: n1 n2 n3 n4, bob: n5 n6 n7 n8";
pub const ALL: &str = "n1 n2 n3 n4 n5 n6 n7 n8";
/// One user with two nodes in each of three sites.
pub const SPREAD: &str = "alice: a1 a2 b1 b2 c1 c2; by letter";
/// One user whose own stripe leaves out more of its nodes than may be down.
pub const LOPSIDED: &str = "alice: a1 a2 a3 b1 b2 b3 c1; by letter";

/// From access sets as in [`APART`], and after a semicolon any lines of the policy. The line
/// `by letter` puts the nodes into sites by their first letters.
pub fn topology(sketch: &str) -> Topology {
    let (sets, policy) = sketch.split_once(';').unwrap_or((sketch, ""));
    let (mut nodes, mut users) = (BTreeSet::new(), String::new());
    for (user, set) in sets.split(',').map(|set| set.split_once(':').unwrap()) {
        let set: Vec<_> = set.split_whitespace().collect();
        users += &format!("{user} = {set:?}\n");
        nodes.extend(set);
    }
    let mut sites = String::new();
    if policy.contains("by letter") {
        sites += "[sites]\n";
        for site in Vec::from_iter(&nodes).chunk_by(|a, b| a[..1] == b[..1]) {
            sites += &format!("{} = {site:?}\n", &site[0][..1]);
        }
    }
    let nodes: String = nodes.iter().map(|node| format!("{node} = ''\n")).collect();
    let policy = policy.replace("by letter", "").replace(';', "\n");
    let text =
        format!("cluster = 'test'\n[policy]\n{policy}\n[nodes]\n{nodes}{sites}[users]\n{users}");
    Topology::parse(&text, "the sample").unwrap()
}

pub fn stamp(epoch: u64, sequence: u64) -> Stamp {
    Stamp { epoch, sequence }
}

/// A cluster as it is founded.
pub fn state(sketch: &str) -> Arc<State> {
    founded(sketch, 1)
}

pub fn founded(sketch: &str, epoch: u64) -> Arc<State> {
    let (first, rules) = (stamp(epoch, 1), Rules::settled(topology(sketch)).unwrap());
    let joined = Joined::founding(rules.roster(&Default::default(), first));
    State::new(
        joined.sign(first, &Signer::for_tests()),
        rules.into(),
        |_| None,
    )
    .into()
}

/// With the first commit of a later epoch.
pub fn restarted(state: &State, epoch: u64) -> Arc<State> {
    let first = stamp(epoch, state.commit.stamp.sequence + 1);
    let history = Joined::new(&state.history()).sign(first, &Signer::for_tests());
    State::new(history, state.rules.clone(), |listing| {
        state.placed(listing.id).cloned()
    })
    .into()
}

pub fn after(state: &State, step: &Step) -> Arc<State> {
    state
        .after(step, &Default::default(), &Signer::for_tests())
        .unwrap()
        .into()
}

/// In a phase of a change, whether or not the placements are fit for it.
pub fn entered(state: &State, target: &str, phase: v1::Phase) -> Arc<State> {
    under(state, state.rules.towards(topology(target), phase).unwrap())
}

/// With another topology in force, and nothing rewritten.
pub fn settled(state: &State, sketch: &str) -> Arc<State> {
    under(state, Rules::settled(topology(sketch)).unwrap())
}

pub fn under(state: &State, rules: impl Into<Arc<Rules>>) -> Arc<State> {
    let step = Step {
        rules: Some(rules.into()),
        ..Step::default()
    };
    after(state, &step)
}

/// With the roster as a master of the first release would have signed it.
pub fn as_first_release(state: &State) -> Arc<State> {
    let body = v1::Roster {
        memory: None,
        change: None,
        ..v1::Roster::clone(&state.roster)
    };
    let roster = Roster::sign(&Signer::for_tests(), state.roster.stamp(), body).into();
    State {
        roster,
        ..state.clone()
    }
    .into()
}

/// After a put.
pub fn stored(state: &State, user: &str) -> Arc<State> {
    after(state, &put(state, user, "a"))
}

/// After all of a user's secrets were destroyed.
pub fn destroyed(state: &State, user: &str) -> Arc<State> {
    let remove = state
        .commit
        .placements_of(user)
        .map(|listing| listing.id)
        .collect();
    after(
        state,
        &Step {
            remove,
            ..Step::default()
        },
    )
}

/// After the first placement was rewritten.
pub fn compacted(state: &State) -> Arc<State> {
    let old = &state.placements[0];
    let users = old
        .tenants()
        .map(|(_, user, entries)| (user, entries.to_vec()));
    let add = vec![(placed(state, users.collect()), state.rules.clone())];
    after(
        state,
        &Step {
            add,
            remove: vec![old.id()],
            ..Step::default()
        },
    )
}

/// Each of some nodes, such as "n1 n2", holds a state's commit and its shares of that.
pub fn reports(groups: &[(&str, &State)]) -> Reports {
    let mut reports = Reports::new();
    for (nodes, state) in groups {
        for node in nodes.split_whitespace() {
            let held = state
                .placements
                .iter()
                .filter(|placed| placed.layout.node(node).is_some());
            let shares = Arc::new(held.map(|placed| placed.id()).collect());
            reports.insert(
                node.into(),
                Report {
                    history: Some(state.history()),
                    shares,
                },
            );
        }
    }
    reports
}

/// The `waiting` nodes have only reported, and the `admitted` ones are up to date.
pub fn health(waiting: &[(&str, &State)], admitted: &[(&str, &State)]) -> Health {
    let mut health = Health::default();
    let now = health.tick();
    for (node, report) in reports(&[waiting, admitted].concat()) {
        health.note_report(&node, now, report, u64::MAX);
    }
    for node in reports(admitted).into_keys() {
        health.note_roster(&node, stamp(1, 1));
        health.note_stock(&node, now, Stock::default());
    }
    health
}

pub fn note_gone(health: &mut Health, node: &str, id: PlacementId) {
    health.note_missed(node, id, Lack::Gone);
}

pub fn change(action: Action, user: &str, name: &str) -> Change {
    Change {
        user: user.into(),
        name: name.into(),
        action: action.into(),
        size: 10,
        ..Change::default()
    }
}

pub fn terms(keep_versions: u64, time: u64) -> Terms<'static> {
    Terms {
        keep_versions,
        time,
        ..Terms::default()
    }
}

/// The step that stores a new version of one secret.
pub fn put(state: &State, user: &str, name: &str) -> Step {
    let change = change(Action::Put, user, name);
    let entries = Draft::default().accept(&Names::of(state), &[change], &terms(10, 0));
    Step {
        add: vec![(
            placed(state, vec![(user, entries.unwrap())]),
            state.rules.clone(),
        )],
        ..Step::default()
    }
}

/// A placement that gives each of these users stripes of its own.
pub fn placed(state: &State, users: Vec<(&str, Vec<Entry>)>) -> Arc<Placed> {
    let planner = &state.rules.planner;
    let mut layout = v1::Layout {
        id: PlacementId::fresh(state.commit.stamp.epoch).to_bytes(),
        enciphered: planner.policy().privacy != dmuss_scheme::Privacy::Perfect,
        roster: Some(state.roster.stamp()),
        ..Default::default()
    };
    for (tenant, (user, entries)) in users.iter().enumerate() {
        let bytes = 256 * entries.len() as u64;
        layout.users.push(v1::Tenant {
            name: (*user).into(),
            payload_bytes: bytes,
            index_bytes: bytes,
            root_bytes: 256,
        });
        for (section, coder) in [
            (Section::Payload, planner.for_payloads()),
            (Section::Index, planner),
        ] {
            let code = coder.solo(state.rules.user(user).unwrap()).unwrap();
            let mut stripe = super::placed::stripe(
                code.code(),
                section,
                |_| tenant,
                |node| {
                    let name = &planner.access().nodes()[node];
                    layout
                        .nodes
                        .iter()
                        .position(|known| known == name)
                        .unwrap_or_else(|| {
                            layout.nodes.push(name.clone());
                            layout.nodes.len() - 1
                        })
                },
            );
            (stripe.width, stripe.block) = (bytes, 256);
            layout.stripes.push(stripe);
        }
    }
    Arc::new(Placed {
        layout: Layout::encode(layout, state.rules.hash()).unwrap().into(),
        indexes: users
            .into_iter()
            .map(|(_, entries)| Index::Known(entries))
            .collect(),
    })
}
