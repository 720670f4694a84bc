//! The state of every secret, and the rules by which a batch of changes moves it.

use super::placed::Placed;
use super::scope::Scope;
use super::state::{State, Step};
use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::v1::{Action, Change};
use dmuss_proto::{Error, ErrorKind, Result};
use std::collections::{BTreeMap, HashMap};
use std::{ops::Bound, sync::Arc, time::Duration};

/// What a secret's entry with the highest turn says.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head {
    turn: u64,
    pub version: u64,
    oldest: u64,
    time: u64,
    pub deleted: bool,
}

#[derive(Default)]
pub struct Names(HashMap<String, BTreeMap<Box<str>, Head>>);

impl Names {
    pub fn of(state: &State) -> Self {
        let mut names = Self::default();
        state
            .placements
            .iter()
            .for_each(|placed| names.learn(placed));
        names.keep_users_of(state);
        names
    }

    /// Follows the step that has led to `state`.
    pub fn follow(&mut self, step: &Step, state: &State) {
        // A rewrite adds no event, and may carry entries of a user that was removed meanwhile.
        if step.remove.is_empty() {
            step.added().for_each(|placed| self.learn(placed));
        }
        if let Some(scope) = &step.forget {
            for name in self.within(scope) {
                self.0
                    .get_mut(&scope.user)
                    .and_then(|names| names.remove(name.as_str()));
            }
        }
        if step.rules.is_some() {
            self.keep_users_of(state);
        }
    }

    pub fn head(&self, user: &str, name: &str) -> Option<Head> {
        self.0.get(user)?.get(name).copied()
    }

    /// The names that a scope covers, of deleted secrets too.
    pub fn within(&self, scope: &Scope) -> Vec<String> {
        let own = self
            .head(&scope.user, &scope.name)
            .map(|_| scope.name.as_str());
        let folder = format!("{}/", scope.name);
        let below = self
            .below(&scope.user, &folder)
            .take_while(|_| scope.is_prefix);
        own.into_iter().chain(below).map(String::from).collect()
    }

    /// What to tell an admin who has taken a prefix for a secret, if that is what has happened.
    pub fn prefix_advice(&self, user: &str, name: &str, verb: &str) -> Option<String> {
        let folder = format!("{name}/");
        let is_prefix = self.below(user, &folder).next().is_some();
        is_prefix.then(|| format!("is no secret, but a prefix of others; `dmuss {verb} -r {user}/{name}` takes them all"))
    }

    pub fn heads(&self, user: &str) -> impl Iterator<Item = &Head> {
        self.0.get(user).into_iter().flat_map(BTreeMap::values)
    }

    pub fn learn(&mut self, placed: &Placed) {
        for (_, user, entries) in placed.tenants() {
            entries.iter().for_each(|entry| self.note(user, entry));
            // Names that come in order leave a tree half empty, and one that is built at once is full.
            if let Some(heads) = self
                .0
                .get_mut(user)
                .filter(|heads| heads.len() <= 2 * entries.len())
            {
                *heads = std::mem::take(heads).into_iter().collect();
            }
        }
    }

    fn note(&mut self, user: &str, entry: &Entry) {
        let deleted = entry.kind == Kind::Deleted;
        let head = Head {
            turn: entry.turn,
            version: entry.version,
            oldest: entry.oldest,
            time: entry.time,
            deleted,
        };
        if self
            .head(user, &entry.name)
            .is_none_or(|known| known.turn < head.turn)
        {
            self.0
                .entry(user.into())
                .or_default()
                .insert(entry.name.as_str().into(), head);
        }
    }

    pub fn keep_users_of(&mut self, state: &State) {
        self.0.retain(|user, _| state.rules.user(user).is_some());
    }

    /// The entries of one user in a placement that a rewrite would keep, in the order of their values.
    pub fn live_entries(&self, user: &str, entries: &[Entry]) -> Vec<Entry> {
        let live = entries.iter().filter(|entry| self.is_live(user, entry));
        let mut live: Vec<_> = live.cloned().collect();
        live.sort_unstable_by_key(|entry| entry.offset);
        live
    }

    /// Whether a rewrite must carry this entry over. Once false, it stays false.
    pub fn is_live(&self, user: &str, entry: &Entry) -> bool {
        self.head(user, &entry.name)
            .is_some_and(|head| match entry.is_version() {
                true => entry.version >= head.oldest,
                false => entry.turn >= head.turn,
            })
    }

    fn below<'a>(&'a self, user: &str, folder: &'a str) -> impl Iterator<Item = &'a str> + use<'a> {
        let from = (Bound::Included(folder), Bound::Unbounded);
        let names = self
            .0
            .get(user)
            .into_iter()
            .flat_map(move |names| names.range::<str, _>(from));
        names
            .map(|(name, _)| &**name)
            .take_while(move |name| name.starts_with(folder))
    }
}

/// Changes that are accepted but not yet committed.
#[derive(Default)]
pub struct Draft(Names);

/// On what terms a batch is accepted.
#[derive(Clone, Copy, Default)]
pub struct Terms<'a> {
    pub keep_versions: u64,
    pub keep_for: Option<Duration>,
    /// They tell when the kept versions were stored.
    pub placements: &'a [Arc<Placed>],
    /// In nanoseconds since 1970.
    pub time: u64,
    /// A refusal may mention no name but those of the batch.
    pub hides_names: bool,
}

impl Terms<'_> {
    /// The oldest version of a secret that must be kept once it has this `version`.
    fn oldest(&self, user: &str, name: &str, head: Head, version: u64) -> u64 {
        let (so_far, by_count) = (
            head.oldest.max(1),
            (version + 1).saturating_sub(self.keep_versions),
        );
        let Some(keep_for) = self.keep_for.filter(|_| by_count > so_far) else {
            return so_far.max(by_count);
        };
        // Each version has displaced those before it by the time that it was stored.
        let entries = self
            .placements
            .iter()
            .flat_map(|placed| placed.entries_of(user, name));
        let settled = entries.filter(|entry| {
            entry.is_version() && entry.time.saturating_add(keep_for.as_nanos() as u64) <= self.time
        });
        settled
            .map(|entry| entry.version.min(by_count))
            .fold(so_far, u64::max)
    }
}

/// Newest first.
struct Layers<'a>([&'a Names; 3]);

impl Layers<'_> {
    fn head(&self, user: &str, name: &str) -> Option<Head> {
        self.0.iter().find_map(|names| names.head(user, name))
    }

    /// `get --tree` could not write both `a` and `a/b`.
    fn check_no_clash(&self, user: &str, name: &str, terms: &Terms) -> Result<()> {
        let folder = format!("{name}/");
        let above = name.match_indices('/').map(|(end, _)| &name[..end]);
        let below = self.0.iter().flat_map(|names| names.below(user, &folder));
        match above
            .chain(below)
            .find(|other| self.head(user, other).is_some_and(|head| !head.deleted))
        {
            None => Ok(()),
            Some(_) if terms.hides_names => Err(Error::bad_input(format!(
                "{user}/{name} cannot stand beside another secret, as one name would be both a file and \
                 a folder; choose another name, or ask an admin"
            ))),
            Some(other) => Err(Error::bad_input(format!(
                "{user}/{name} cannot stand beside {user}/{other}, as one name would be both a file and \
                 a folder; choose another name, or remove the other with `dmuss rm`"
            ))),
        }
    }
}

impl Draft {
    /// Accepts all of a batch or none of it. Each change gets an entry, with no offset yet.
    pub fn accept(
        &mut self,
        names: &Names,
        changes: &[Change],
        terms: &Terms,
    ) -> Result<Vec<Entry>> {
        let mut own = Names::default();
        let mut entries = Vec::with_capacity(changes.len());
        for change in changes {
            let (user, name) = (change.user.as_str(), change.name.as_str());
            let layers = Layers([&own, &self.0, names]);
            let known = layers.head(user, name);
            let head = known.unwrap_or_default();
            if let Some(expected) = change.cas.filter(|&expected| expected != head.version) {
                let found = if known.is_some() {
                    format!("is at version {}", head.version)
                } else {
                    "does not exist".into()
                };
                let remedy =
                    "read it again, and give the version that you read (0 for a new secret)";
                return Err(Error::new(
                    ErrorKind::Conflict,
                    format!("{user}/{name} {found}, but version {expected} was expected; {remedy}"),
                ));
            }
            let (kind, version) = match change.action() {
                Action::Put => (Kind::Value, head.version + 1),
                action if known.is_none() || action == Action::Delete && head.deleted => {
                    let verb = if action == Action::Delete {
                        "rm"
                    } else {
                        "undelete"
                    };
                    let advice = names
                        .prefix_advice(user, name, verb)
                        .filter(|_| !terms.hides_names);
                    let state = if known.is_none() {
                        "does not exist"
                    } else {
                        "is already deleted"
                    };
                    return Err(Error::new(
                        ErrorKind::NotFound,
                        format!("{user}/{name} {}", advice.as_deref().unwrap_or(state)),
                    ));
                }
                Action::Delete => (Kind::Deleted, head.version),
                Action::Undelete => (Kind::Restored, head.version),
            };
            if kind != Kind::Deleted {
                layers.check_no_clash(user, name, terms)?;
            }
            let oldest = terms.oldest(user, name, head, version);
            let entry = Entry {
                name: name.into(),
                kind,
                turn: head.turn + 1,
                version,
                oldest,
                // A clock that was set back must not put a later version before an earlier one.
                time: terms.time.max(head.time.saturating_add(1)),
                offset: 0,
                size: change.size,
            };
            own.note(user, &entry);
            entries.push(entry);
        }
        for (user, mut heads) in own.0 {
            self.0.0.entry(user).or_default().append(&mut heads);
        }
        Ok(entries)
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART, change, terms};
    use super::*;

    /// Accepts one batch after another, and tells each outcome.
    fn outcomes(batches: &[&[(Action, &str, Option<u64>)]]) -> Vec<String> {
        let mut draft = Draft::default();
        let outcome = |batch: &&[(Action, &str, Option<u64>)]| {
            let changes = batch.iter().map(|&(action, name, cas)| Change {
                cas,
                ..change(action, "alice", name)
            });
            match draft.accept(&Names::default(), &Vec::from_iter(changes), &terms(2, 0)) {
                Ok(entries) => format!("{} to {}", entries[0].oldest, entries[0].version),
                Err(error) => format!("{:?}", error.kind()),
            }
        };
        batches.iter().map(outcome).collect()
    }

    #[test]
    fn versions_count_up_and_the_oldest_expire() {
        let (put, rm) = (&[(Action::Put, "a", None)], &[(Action::Delete, "a", None)]);
        assert_eq!(
            outcomes(&[rm, put, put, rm, rm, put]),
            [
                "NotFound", "1 to 1", "1 to 2", "1 to 2", "NotFound", "2 to 3"
            ]
        );
    }

    #[test]
    fn a_later_version_has_a_later_time_whatever_the_clock_says() {
        let (mut draft, put) = (Draft::default(), [change(Action::Put, "alice", "a")]);
        let times = [50, 20, 90].map(|now| {
            draft
                .accept(&Names::default(), &put, &terms(9, now))
                .unwrap()[0]
                .time
        });
        assert_eq!(times, [50, 51, 90]);
    }

    #[test]
    fn a_batch_that_is_refused_leaves_nothing() {
        let put = |name, cas| (Action::Put, name, cas);
        assert_eq!(
            outcomes(&[
                &[put("a", None), put("b", Some(1))],
                &[put("a", Some(0)), put("a/b", None)],
                &[put("a", Some(0))],
            ]),
            ["Conflict", "BadInput", "1 to 1"]
        );
    }

    #[test]
    fn a_displaced_version_stays_for_keep_for_however_many_follow() {
        let (mut state, put) = (sample::state(APART), [change(Action::Put, "alice", "a")]);
        // Two versions are kept by count, and each other for 100 after the next was stored.
        let oldest = [0, 1000, 1001, 1002, 1099, 1100, 1102, 5000].map(|time| {
            let terms = Terms {
                keep_for: Some(Duration::from_nanos(100)),
                placements: &state.placements,
                ..terms(2, time)
            };
            let entries = Draft::default()
                .accept(&Names::of(&state), &put, &terms)
                .unwrap();
            let oldest = entries[0].oldest;
            let add = vec![(
                sample::placed(&state, vec![("alice", entries)]),
                state.rules.clone(),
            )];
            state = sample::after(
                &state,
                &Step {
                    add,
                    ..Step::default()
                },
            );
            oldest
        });
        assert_eq!(oldest, [1, 1, 1, 1, 1, 2, 4, 7]);
    }
}
