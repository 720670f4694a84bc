//! "Did you mean", for names of secrets and of identity folders.

use dmuss::{admin, user};
use dmuss_input::suggest;
use dmuss_proto::{Error, ErrorKind, Result};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// What was asked for.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Secret,
    /// A secret's name will do too.
    Prefix,
}

/// What to say of a name that gave nothing, if anything helps. `lead` goes before a name in it.
fn advice(typed: &str, wanted: Wanted, names: &[String], lead: &str) -> Option<String> {
    let typed = typed.trim_end_matches('/');
    let folders = names
        .iter()
        .flat_map(|name| name.match_indices('/').map(|(end, _)| &name[..end]));
    let folders = BTreeSet::from_iter(folders);
    if names.iter().any(|name| name == typed) {
        return None;
    } else if folders.contains(typed) {
        return (wanted == Wanted::Secret).then(|| {
            format!("it is a prefix, and `dmuss ls {lead}{typed}` lists what is under it")
        });
    }
    let candidates = || {
        names
            .iter()
            .map(String::as_str)
            .chain(folders.iter().copied().filter(|_| wanted == Wanted::Prefix))
    };
    let is_tail = |whole: &str, tail: &str| {
        whole
            .strip_suffix(tail)
            .is_some_and(|head| head.ends_with('/'))
    };
    // A prefix may be missing, or a user may have begun with its own name.
    let near = suggest(typed, candidates()).or_else(|| {
        candidates()
            .find(|name| is_tail(name, typed) || is_tail(typed, name))
            .map(String::from)
    });
    near.map(|near| format!("did you mean {lead}{near}?"))
}

fn advised(error: Error, advice: Option<String>) -> Error {
    match advice {
        Some(advice) if !error.to_string().contains("a prefix") => {
            Error::new(error.kind(), format!("{error}; {advice}"))
        }
        _ => error,
    }
}

/// Only a name that was not found costs a listing.
pub async fn own_name<T>(
    client: &user::Client,
    typed: &str,
    wanted: Wanted,
    outcome: Result<T>,
) -> Result<T> {
    match outcome {
        Err(error)
            if error.kind() == ErrorKind::NotFound
                && !typed.is_empty()
                && !error.to_string().contains("undelete") =>
        {
            Err(advised(error, of_own(client, typed, wanted).await))
        }
        outcome => outcome,
    }
}

pub async fn of_own(client: &user::Client, typed: &str, wanted: Wanted) -> Option<String> {
    let names = Vec::from_iter(
        client
            .list("")
            .await
            .ok()?
            .into_iter()
            .map(|secret| secret.name),
    );
    advice(typed, wanted, &names, "")
}

/// A writer may list nothing, and so is told no name.
pub async fn users_name<T>(
    admin: &admin::Client,
    (user, typed): (&str, &str),
    wanted: Wanted,
    outcome: Result<T>,
) -> Result<T> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound && admin.may_manage() => {
            Err(advised(error, of_user(admin, user, typed, wanted).await))
        }
        outcome => outcome,
    }
}

pub async fn of_user(
    admin: &admin::Client,
    user: &str,
    typed: &str,
    wanted: Wanted,
) -> Option<String> {
    let names = Vec::from_iter(
        admin
            .list(user, "")
            .await
            .ok()?
            .into_iter()
            .map(|secret| secret.name),
    );
    advice(typed, wanted, &names, &format!("{user}/"))
}

/// Fails for an identity folder that is missing, if one beside it has nearly its name.
pub fn check_folder(folder: PathBuf) -> Result<PathBuf> {
    let near = |folder: &Path| {
        let beside = Path::new(".")
            .join(folder)
            .parent()?
            .read_dir()
            .ok()?
            .flatten();
        let beside = beside.filter(|entry| entry.path().join("config.toml").is_file());
        let names = Vec::from_iter(beside.filter_map(|entry| entry.file_name().into_string().ok()));
        suggest(
            folder.file_name()?.to_str()?,
            names.iter().map(String::as_str),
        )
    };
    match Some(&*folder)
        .filter(|folder| folder.try_exists().is_ok_and(|exists| !exists))
        .and_then(near)
    {
        Some(near) => Err(Error::bad_input(format!(
            "{} is not an identity folder; did you mean {}?",
            folder.display(),
            folder.with_file_name(near).display()
        ))),
        None => Ok(folder),
    }
}
