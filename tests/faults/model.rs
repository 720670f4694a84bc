//! The promise, as a search for one order of the calls that a plain map could have served.
//!
//! - An acknowledged write happens once, whole, between its start and its end.
//! - One that failed with `NoMaster` happens once at any later time, or never. One that failed in
//!   another way never happens, and if it was refused, the map justifies that.
//! - A read shows the map after every write to its user that was acknowledged before it began, and
//!   one client never goes back. Two clients may disagree about a write that is still under way.
//! - A master that loses its catalog loses its receipts, so a write under way then may happen once
//!   more; and it may forget writes that came after the last acknowledged one.

use crate::history::{Call, Change, Event, Key, Sight, Value};
use dmuss::ErrorKind;
use std::collections::{BTreeMap, HashSet};

#[derive(Clone, PartialEq, Eq, Hash)]
struct Secret {
    version: u64,
    value: Value,
    deleted: bool,
}

type Map = BTreeMap<Key, Secret>;

fn apply(map: &Map, changes: &[(Key, Change)]) -> Result<(Map, u64), ErrorKind> {
    let (mut map, mut first) = (map.clone(), None);
    for &(key, change) in changes {
        let version = map.get(&key).map_or(0, |secret| secret.version);
        match (change, map.get_mut(&key)) {
            (Change::Put(_, Some(expected)), _) if expected != version => {
                return Err(ErrorKind::Conflict);
            }
            (Change::Put(value, _), _) => {
                _ = map.insert(
                    key,
                    Secret {
                        version: version + 1,
                        value,
                        deleted: false,
                    },
                )
            }
            (Change::Delete, Some(secret)) if !secret.deleted => secret.deleted = true,
            (Change::Undelete, Some(secret)) => secret.deleted = false,
            (Change::Destroy, Some(_)) => _ = map.remove(&key),
            _ => return Err(ErrorKind::NotFound),
        }
        first.get_or_insert(map.get(&key).map_or(0, |secret| secret.version));
    }
    Ok((map, first.unwrap()))
}

fn shows(map: &Map, (key, sight): &(Key, Sight)) -> bool {
    match (map.get(key).filter(|secret| !secret.deleted), sight) {
        (Some(secret), Some((version, value))) => {
            let same = value.digest.is_none() || value.digest == secret.value.digest;
            secret.version == *version && secret.value.size == value.size && same
        }
        (secret, sight) => secret.is_none() && sight.is_none(),
    }
}

fn is_required(call: &Call) -> bool {
    !matches!(
        call.event,
        Event::Write(_, Err(ErrorKind::NoMaster)) | Event::Amnesia
    )
}

/// The calls that the order has to account for, or may use.
fn steps(calls: &[Call]) -> Vec<Call> {
    let mut steps = Vec::new();
    for call in calls {
        if let Event::Write(changes, _) = &call.event {
            let losses = calls.iter().filter(|other| {
                matches!(other.event, Event::Amnesia)
                    && other.start < call.end
                    && call.start < other.end
            });
            let event = Event::Write(changes.clone(), Err(ErrorKind::NoMaster));
            steps.extend(losses.map(|_| Call {
                event: event.clone(),
                ..*call
            }));
        }
        match call.event {
            Event::Write(_, Err(ErrorKind::NoMaster)) => steps.push(Call {
                end: u64::MAX,
                ..call.clone()
            }),
            Event::Write(_, Err(kind))
                if !matches!(kind, ErrorKind::Conflict | ErrorKind::NotFound) => {}
            _ => steps.push(call.clone()),
        }
    }
    steps
}

fn must_precede(first: &Call, second: &Call) -> bool {
    let ordered = match (&first.event, &second.event) {
        (Event::Read(one, _), Event::Read(other, _)) => one == other,
        (Event::Write(changes, outcome), Event::Read(_, sights)) => {
            outcome.is_ok() && changes.iter().any(|(key, _)| key.0 == sights[0].0.0)
        }
        _ => true,
    };
    ordered && is_required(first) && first.end < second.start
}

struct Search {
    steps: Vec<Call>,
    predecessors: Vec<Vec<usize>>,
    tried: HashSet<(Vec<bool>, Vec<Map>)>,
    furthest: Vec<bool>,
}

impl Search {
    fn is_ready(&self, done: &[bool], step: usize) -> bool {
        !done[step] && self.predecessors[step].iter().all(|&other| done[other])
    }

    /// `maps` runs from the last acknowledged write to now.
    fn finish(&mut self, mut done: Vec<bool>, maps: Vec<Map>) -> bool {
        let map = maps.last().unwrap();
        // A step that changes nothing is best taken as soon as it fits.
        for step in 0..done.len() {
            done[step] |= self.is_ready(&done, step)
                && matches!(&self.steps[step].event, Event::Read(_, sights) if sights.iter().all(|sight| shows(map, sight)));
        }
        if self.unexplained(&done).next().is_none() {
            return true;
        } else if !self.tried.insert((done.clone(), maps.clone())) {
            return false;
        } else if self.unexplained(&done).count() < self.unexplained(&self.furthest).count() {
            self.furthest.clone_from(&done);
        }
        let writes = self
            .steps
            .iter()
            .zip(&done)
            .filter(|(call, done)| **done && matches!(call.event, Event::Write(..)));
        let now = writes.map(|(call, _)| call.start).max().unwrap_or(0);
        (0..done.len()).any(|step| {
            let call = &self.steps[step];
            if !self.is_ready(&done, step) || call.end < now {
                return false;
            }
            let mut done = done.clone();
            done[step] = true;
            successors(&maps, &call.event)
                .into_iter()
                .any(|maps| self.finish(done.clone(), maps))
        })
    }

    fn unexplained<'a>(&'a self, done: &'a [bool]) -> impl Iterator<Item = usize> + 'a {
        (0..done.len()).filter(|&step| !done[step] && is_required(&self.steps[step]))
    }
}

fn successors(maps: &[Map], event: &Event) -> Vec<Vec<Map>> {
    match event {
        Event::Read(..) => Vec::new(),
        Event::Amnesia => (1..maps.len()).map(|kept| maps[..kept].to_vec()).collect(),
        Event::Write(changes, outcome) => match (apply(maps.last().unwrap(), changes), outcome) {
            (Ok((map, version)), Ok(told)) if version == *told => vec![vec![map]],
            (Ok((map, _)), Err(ErrorKind::NoMaster)) => vec![[maps, &[map]].concat()],
            (Err(kind), Err(told)) if kind == *told => vec![maps.to_vec()],
            _ => Vec::new(),
        },
    }
}

/// The calls are in the order of their ends.
pub fn check(calls: &[Call]) -> Result<(), String> {
    let steps = steps(calls);
    let before = |call| {
        (0..steps.len())
            .filter(|&other| must_precede(&steps[other], call))
            .rev()
            .collect()
    };
    let mut search = Search {
        predecessors: steps.iter().map(before).collect(),
        tried: HashSet::new(),
        furthest: vec![false; steps.len()],
        steps,
    };
    if search.finish(search.furthest.clone(), vec![Map::new()]) {
        return Ok(());
    }
    let stuck = search.unexplained(&search.furthest).next().unwrap();
    Err(format!(
        "no order of the writes explains {:?}",
        search.steps[stuck]
    ))
}

#[test]
fn each_broken_promise_is_refused() {
    use ErrorKind::{Conflict, NoMaster, TooFewNodes};
    let (a, b, one, two) = (
        ("alice", "a"),
        ("alice", "b"),
        Value::of(b"1"),
        Value::of(b"2"),
    );
    let put = |value, outcome| Event::Write(vec![(a, Change::Put(value, None))], outcome);
    let cas = |outcome| Event::Write(vec![(a, Change::Put(two, Some(1)))], outcome);
    let both = Event::Write(
        vec![(a, Change::Put(one, None)), (b, Change::Put(two, None))],
        Err(NoMaster),
    );
    let read = |client, sight| Event::Read(client, vec![(a, sight)]);
    let tree = |second| Event::Read(0, vec![(a, Some((1, one))), (b, second)]);
    let (first, second) = (Some((1, one)), Some((2, two)));
    // What came before, a last call that is allowed, and one that is not.
    let cases = [
        ("lost", vec![put(one, Ok(1))], read(0, first), read(0, None)),
        (
            "wrong",
            vec![put(one, Ok(1))],
            read(0, first),
            read(0, Some((1, two))),
        ),
        (
            "stale",
            vec![put(one, Ok(1)), put(two, Ok(2))],
            read(0, second),
            read(0, first),
        ),
        (
            "failed",
            vec![put(one, Err(TooFewNodes))],
            read(0, None),
            read(0, first),
        ),
        (
            "twice",
            vec![put(one, Err(NoMaster))],
            read(0, first),
            read(0, Some((2, one))),
        ),
        ("partial", vec![both], tree(Some((1, two))), tree(None)),
        (
            "backwards",
            vec![put(one, Err(NoMaster)), read(0, first)],
            read(1, None),
            read(0, None),
        ),
        (
            "refused",
            vec![put(one, Ok(1))],
            cas(Ok(2)),
            cas(Err(Conflict)),
        ),
        (
            "forgotten",
            vec![put(one, Ok(1)), Event::Amnesia],
            read(0, first),
            read(0, None),
        ),
    ];
    for (name, before, good, bad) in cases {
        let passes = |last| {
            let call = |(event, at): (Event, u64)| Call {
                start: 2 * at,
                end: 2 * at + 1,
                event,
            };
            let calls: Vec<_> = before
                .iter()
                .cloned()
                .chain([last])
                .zip(0..)
                .map(call)
                .collect();
            check(&calls).is_ok()
        };
        assert!(passes(good) && !passes(bad), "{name}");
    }
}
