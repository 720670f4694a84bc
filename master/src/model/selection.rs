//! What a rewrite carries over from the placements that it replaces.

use super::compaction::Coding;
use super::grouping::{self, Value};
use super::loss::Loss;
use super::names::Names;
use super::placed::{Index, Placed};
use super::rules::Rules;
use super::scope::Scope;
use super::state::Step;

use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::{Error, Result};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::{ops::Range, sync::Arc};

/// What a rewrite leaves out, beyond the versions that have expired.
#[derive(Default)]
pub enum Omit {
    #[default]
    Nothing,
    Secrets(Scope),
    /// Of the one placement: its lost values are marked as that, and its lost indexes are dropped.
    Lost(Loss),
    /// Every other user's part, which stays where it is.
    AllBut(BTreeSet<String>),
}

impl Omit {
    fn stays(&self, user: &str, rules: &Rules) -> bool {
        matches!(self, Self::AllBut(users) if !users.contains(user)) && rules.user(user).is_some()
    }

    /// Whether a rewrite would take anything out of a placement.
    pub fn changes(&self, placed: &Placed, rules: &Rules) -> bool {
        !placed.users().all(|user| self.stays(user, rules))
    }

    /// The step that gives up what a rewrite has carried over.
    pub fn leaving(&self, placements: &[Arc<Placed>], rules: &Rules) -> Step {
        let mut step = Step::default();
        for placed in placements {
            let (staying, leaving): (Vec<_>, Vec<_>) =
                placed.users().partition(|user| self.stays(user, rules));
            match staying.is_empty() {
                true => step.remove.push(placed.id()),
                false => step
                    .vacate
                    .extend(leaving.into_iter().map(|user| (placed.id(), user.into()))),
            }
        }
        step
    }
}

/// One user's part of a rewrite.
#[derive(Default)]
pub struct Carried {
    /// In the order of their values.
    pub entries: Vec<Entry>,
    pub sources: VecDeque<Source>,
}

/// One user's values in one old placement.
pub struct Source {
    pub placed: Arc<Placed>,
    pub tenant: usize,
    pub ranges: VecDeque<Range<u64>>,
}

/// What goes into one new placement.
pub struct Part {
    /// By position in the planner.
    pub users: BTreeMap<usize, Carried>,
    pub coding: Coding,
    pub is_light: bool,
}

impl Carried {
    fn push(&mut self, entry: Entry, source: Option<&Source>) {
        if let Some(Source { placed, tenant, .. }) = source {
            let is_same =
                |last: &&mut Source| (last.placed.id(), last.tenant) == (placed.id(), *tenant);
            match self.sources.back_mut().filter(is_same) {
                Some(last) => last.ranges.push_back(entry.range()),
                None => self.sources.push_back(Source {
                    placed: placed.clone(),
                    tenant: *tenant,
                    ranges: [entry.range()].into(),
                }),
            }
        }
        self.entries.push(entry);
    }
}

/// Shares out what is carried over among new placements. It may take planning.
pub fn divide(carried: BTreeMap<usize, Carried>, rules: &Rules, most_bytes: u64) -> Vec<Part> {
    let values = carried.iter().flat_map(|(&user, own)| {
        own.entries
            .iter()
            .map(move |entry| Value::new(user, entry.size))
    });
    let values = Vec::from_iter(values);
    let (mut homes, mut parts) = (vec![0; values.len()], Vec::new());
    for group in grouping::arrange(&values, rules, most_bytes) {
        group.members.iter().for_each(|&at| homes[at] = parts.len());
        parts.push(Part {
            users: BTreeMap::new(),
            coding: group.coding,
            is_light: group.is_light,
        });
    }
    let mut homes = homes.into_iter();
    for (user, Carried { entries, sources }) in carried {
        let mut sources = sources
            .iter()
            .flat_map(|source| std::iter::repeat_n(source, source.ranges.len()));
        for (entry, home) in entries.into_iter().zip(&mut homes) {
            let source = if entry.size > 0 { sources.next() } else { None };
            parts[home]
                .users
                .entry(user)
                .or_default()
                .push(entry, source);
        }
    }
    parts
}

/// What to carry over for each user, by its position in the planner.
pub fn select(
    placements: &[Arc<Placed>],
    rules: &Rules,
    names: &Names,
    omit: &Omit,
) -> Result<BTreeMap<usize, Carried>> {
    let mut by_user = BTreeMap::<usize, Carried>::new();
    for placed in placements {
        for (tenant, name, entries) in placed.tenants() {
            let Some(user) = rules.user(name).filter(|_| !omit.stays(name, rules)) else {
                continue;
            };
            let is_given_up = matches!(omit, Omit::Lost(loss) if loss.indexes.contains(&tenant));
            if placed.indexes[tenant] == Index::Unknown && !is_given_up {
                return Err(Error::too_few_nodes(format!(
                    "an index of {name} is unknown; bring back {name}'s nodes, or give it up with `dmuss repair --drop-lost`"
                )));
            }
            let mut live = names.live_entries(name, entries);
            match omit {
                Omit::Secrets(scope) => live.retain(|entry| !scope.covers(name, &entry.name)),
                Omit::Lost(loss) => {
                    for entry in live.iter_mut().filter(|entry| entry.kind == Kind::Value) {
                        if loss.values.contains(&(tenant, entry.offset)) {
                            (entry.kind, entry.size) = (Kind::Lost, 0);
                        }
                    }
                }
                _ => {}
            }
            if live.is_empty() {
                continue;
            }
            let ranges = live.iter().map(Entry::range);
            let ranges: VecDeque<_> = ranges.filter(|range| !range.is_empty()).collect();
            let carried = by_user.entry(user).or_default();
            carried.entries.append(&mut live);
            carried.sources.extend((!ranges.is_empty()).then(|| Source {
                placed: placed.clone(),
                tenant,
                ranges,
            }));
        }
    }
    Ok(by_user)
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn a_rewrite_leaves_out_just_what_it_is_told_to() {
        let mut state = sample::state(APART);
        for (user, name) in [("alice", "a"), ("alice", "b"), ("bob", "a")] {
            state = sample::after(&state, &sample::put(&state, user, name));
        }
        let carried = |omit| {
            let by_user = select(&state.placements, &state.rules, &Names::of(&state), &omit);
            let words = by_user.unwrap().into_values().map(|carried| {
                let entries = carried.entries.iter();
                let entries = entries.map(|entry| format!("{} {:?}, ", entry.name, entry.kind));
                format!(
                    "{}read {}",
                    entries.collect::<String>(),
                    carried.sources.len()
                )
            });
            words.collect::<Vec<_>>()
        };
        let bobs = "a Value, read 1";
        assert_eq!(carried(Omit::Nothing), ["a Value, b Value, read 2", bobs]);
        assert_eq!(
            carried(Omit::Secrets(("alice".into(), "a".into()).into())),
            ["b Value, read 1", bobs]
        );
        let lost = Omit::Lost(Loss {
            values: [(0, 0)].into(),
            ..Loss::default()
        });
        assert_eq!(carried(lost), ["a Lost, b Lost, read 0", "a Lost, read 0"]);
    }
}
