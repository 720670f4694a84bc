//! Changes that the master makes out of what is stored: copies, rollbacks, and those to a whole prefix.

use super::listing::{self, Kept};
use super::names::Names;
use super::scope::Scope;
use super::state::State;
use dmuss_input::{SecretName, check_identifier, parse_prefix};
use dmuss_proto::v1::{self, Action, Change};
use dmuss_proto::{Error, ErrorKind, Result};

pub enum Transfer {
    Copy {
        from: Scope,
        to: Destination,
        deletes: bool,
    },
    Rollback(Scope, u64),
    /// A delete or an undelete of all that it applies to, if those are so many.
    Mark(Scope, Action, Option<u64>),
}

pub struct Destination {
    user: String,
    prefix: String,
    /// It was written with a final slash.
    is_folder: bool,
}

/// A transfer, as the secrets stand now.
pub struct Worklist {
    /// The puts come last.
    pub changes: Vec<Change>,
    /// The value of each put.
    pub values: Vec<Kept>,
    /// How many secrets it is about.
    pub count: u64,
}

impl Worklist {
    /// Whether both make the same changes with the same values, wherever those lie by now.
    pub fn is_like(&self, other: &Self) -> bool {
        fn essence(list: &Worklist) -> impl PartialEq {
            let mut changes = Vec::from_iter(
                list.changes
                    .iter()
                    .map(|change| (change.action, &change.name)),
            );
            // The time tells a version from one with the same number that followed a destroy.
            let mut values = Vec::from_iter(
                list.values
                    .iter()
                    .map(|kept| (&kept.entry.name, kept.entry.version, kept.entry.time)),
            );
            changes.sort_unstable();
            values.sort_unstable();
            (changes, values)
        }
        essence(self) == essence(other)
    }
}

impl Destination {
    fn name_of(&self, from: &Scope, name: &str) -> Result<String> {
        let renamed = match &name[from.name.len()..] {
            _ if self.prefix.is_empty() => name.into(),
            "" if self.is_folder => format!(
                "{}/{}",
                self.prefix,
                name.rsplit('/').next().unwrap_or(name)
            ),
            rest => format!("{}{rest}", self.prefix),
        };
        if (&self.user, renamed.as_str()) == (&from.user, name) {
            return Err(Error::bad_input(format!(
                "{from} would go onto itself; give another name or user"
            )));
        }
        Ok(SecretName::parse(&renamed)?.into_string())
    }
}

impl Transfer {
    pub fn copy(request: v1::CopyRequest) -> Result<Self> {
        check_identifier("user", &request.to_user)?;
        Ok(Self::Copy {
            from: Scope::prefix(request.from_user, &request.from)?,
            to: Destination {
                user: request.to_user,
                prefix: parse_prefix(&request.to)?,
                is_folder: request.to.ends_with('/'),
            },
            deletes: request.delete,
        })
    }

    /// The secrets that it starts from.
    pub fn scope(&self) -> &Scope {
        let (Self::Copy { from: scope, .. } | Self::Rollback(scope, _) | Self::Mark(scope, ..)) =
            self;
        scope
    }

    /// The users whose secrets it changes. One may repeat.
    pub fn users(&self) -> Vec<&str> {
        match self {
            Self::Copy {
                to, deletes: false, ..
            } => vec![&to.user],
            Self::Copy { from, to, .. } => vec![&from.user, &to.user],
            _ => vec![&self.scope().user],
        }
    }

    pub fn worklist(&self, state: &State, names: &Names) -> Result<Worklist> {
        let scope = self.scope();
        let change = |action: Action, user: &str, name: String, size| Change {
            user: user.into(),
            name,
            action: action.into(),
            size,
            ..Change::default()
        };
        let marks = |action, found: &[Kept]| {
            Vec::from_iter(
                found
                    .iter()
                    .map(|kept| change(action, &scope.user, kept.entry.name.clone(), 0)),
            )
        };
        let found = self.select(state, names)?;
        let count = found.len() as u64;
        let (mut changes, to) = match self {
            Self::Mark(_, action, _) => {
                return Ok(Worklist {
                    changes: marks(*action, &found),
                    values: Vec::new(),
                    count,
                });
            }
            // The deletes come first, as `a` may be moving to `a/b`.
            Self::Copy {
                to, deletes: true, ..
            } => (marks(Action::Delete, &found), Some(to)),
            Self::Copy { to, .. } => (Vec::new(), Some(to)),
            Self::Rollback(..) => (Vec::new(), None),
        };
        for kept in &found {
            kept.check_has_value()?;
            changes.push(match to {
                Some(to) => change(
                    Action::Put,
                    &to.user,
                    to.name_of(scope, &kept.entry.name)?,
                    kept.entry.size,
                ),
                None => change(
                    Action::Put,
                    &scope.user,
                    scope.name.clone(),
                    kept.entry.size,
                ),
            });
        }
        Ok(Worklist {
            changes,
            values: found,
            count,
        })
    }

    /// The versions that it is about, in the order in which to read them.
    fn select(&self, state: &State, names: &Names) -> Result<Vec<Kept>> {
        let scope = self.scope();
        let mut found = listing::versions(state, names, scope)?;
        match self {
            Self::Rollback(_, version) => {
                scope.check_count(found.len(), None)?;
                let (oldest, newest) =
                    (found[0].entry.version, found[found.len() - 1].entry.version);
                found.retain(|kept| kept.entry.version == *version);
                if found.is_empty() {
                    return Err(Error::new(
                        ErrorKind::NotFound,
                        format!(
                            "{scope} has no version {version}; it keeps versions {oldest} to {newest}"
                        ),
                    ));
                }
            }
            Self::Mark(_, action, expected) => {
                found.retain(|kept| {
                    kept.is_current && kept.is_hidden == (*action == Action::Undelete)
                });
                scope.check_count(found.len(), *expected)?;
            }
            Self::Copy { .. } => {
                found.retain(|kept| kept.is_current && !kept.is_hidden);
                scope.check_count(found.len(), None)?;
                found.sort_unstable_by_key(Kept::place);
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;
    use std::sync::Arc;

    fn stocked() -> Arc<State> {
        let names = ["app/a", "app/db/pw", "app-x", "apple", "key"].into_iter();
        names.fold(sample::state(APART), |state, name| {
            sample::after(&state, &sample::put(&state, "alice", name))
        })
    }

    fn copy(from: &str, to: &str, delete: bool) -> Result<Transfer> {
        let (to_user, to) = to.split_once('/').unwrap_or((to, ""));
        Transfer::copy(v1::CopyRequest {
            from_user: "alice".into(),
            from: from.into(),
            to_user: to_user.into(),
            to: to.into(),
            delete,
            ..Default::default()
        })
    }

    fn outcome(transfer: Result<Transfer>) -> String {
        let state = stocked();
        match transfer.and_then(|transfer| transfer.worklist(&state, &Names::of(&state))) {
            Ok(Worklist { mut changes, .. }) => {
                changes.sort_by_key(|change| (change.action() == Action::Put, change.name.clone()));
                Vec::from_iter(
                    changes.iter().map(|change| {
                        format!("{:?} {}/{}", change.action(), change.user, change.name)
                    }),
                )
                .join(", ")
            }
            Err(error) => format!("{:?}", error.kind()),
        }
    }

    #[test]
    fn each_spelling_of_a_copy_gives_its_names() {
        for (from, to, expected) in [
            ("key", "bob/other", "Put bob/other"),
            ("app/db/pw", "bob", "Put bob/app/db/pw"),
            ("app/db/pw", "bob/old/", "Put bob/old/pw"),
            ("app", "alice/new", "Put alice/new/a, Put alice/new/db/pw"),
            ("app/", "bob/new/", "Put bob/new/a, Put bob/new/db/pw"),
            ("app", "alice/app/", "BadInput"),
            ("key", "alice", "BadInput"),
            ("", "bob/all", "BadInput"),
            ("ap", "bob", "NotFound"),
        ] {
            assert_eq!(outcome(copy(from, to, false)), expected, "{from} {to}");
        }
        assert_eq!(
            outcome(copy("key", "alice/key/old", true)),
            "Delete alice/key, Put alice/key/old"
        );
    }

    #[test]
    fn a_prefix_is_changed_only_if_its_count_is_the_one_that_was_shown() {
        let mark = |action, count| {
            outcome(
                Scope::prefix("alice".into(), "app")
                    .map(|scope| Transfer::Mark(scope, action, count)),
            )
        };
        assert_eq!(
            mark(Action::Delete, Some(2)),
            "Delete alice/app/a, Delete alice/app/db/pw"
        );
        assert_eq!(
            [mark(Action::Delete, Some(1)), mark(Action::Undelete, None)],
            ["Conflict", "NotFound"]
        );
    }

    #[test]
    fn a_worklist_is_outdated_by_a_change_to_its_secrets_and_by_no_other() {
        let (state, transfer) = (stocked(), copy("app", "bob", true).unwrap());
        let list = |state: &State| transfer.worklist(state, &Names::of(state)).unwrap();
        for (name, is_like) in [("key", true), ("app/a", false), ("app/new", false)] {
            let later = sample::after(&state, &sample::put(&state, "alice", name));
            assert_eq!(list(&later).is_like(&list(&state)), is_like, "{name}");
        }
    }
}
