//! Files to be stored: a whole `FOLDER/USER/NAME…` tree, or a single one.

mod source;
mod volume;

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

pub use source::{SourceFile, SourceReader};

use crate::error::shown_path;
use crate::limits::MAX_BATCH_SECRETS;
use crate::suggest::advice;
use crate::{Error, Result, SecretName};

/// Problems reported at once, so that mending a tree does not take a run for each.
const LISTED_PROBLEMS: usize = 10;

/// What [`scan`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scan {
    /// Every file of the batch, sorted by user and then by name. Never empty.
    pub files: Vec<SourceFile>,
    /// A sentence for each thing that was left out, to be shown to the user.
    pub notes: Vec<String>,
}

/// Lists every `folder/USER/NAME…`, without reading any file.
///
/// Loose files and hidden entries directly in `folder`, and empty folders, are left out with a
/// note. A folder that is a Kubernetes volume gives the keys that it shows. Everything else is either
/// in the batch or an error.
///
/// # Errors
/// For a symbolic link, a special or unreadable file, an unknown user's folder, an invalid name,
/// two names that are equal once composed, or no files or too many.
pub fn scan(folder: impl AsRef<Path>, users: &[String]) -> Result<Scan> {
    let folder = folder.as_ref();
    let (mut walk, known) = (Walk::default(), HashSet::from_iter(users));
    for entry in entries(folder)? {
        let outcome = walk.top_entry(&entry, users, &known);
        walk.record(outcome)?;
    }
    walk.finish(folder)
}

#[derive(Default)]
struct Walk {
    files: Vec<SourceFile>,
    notes: Vec<String>,
    problems: Vec<Error>,
    problem_count: usize,
}

impl Walk {
    fn top_entry(&mut self, path: &Path, users: &[String], known: &HashSet<&String>) -> Result<()> {
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let kind = path
            .symlink_metadata()
            .map_err(|error| Error::io("read", path, error))?;
        let is_user = known.contains(&name);
        if name.starts_with('.') {
            self.note(path, "it is hidden, and no user's folder");
        } else if kind.is_symlink() {
            return Err(link(path));
        } else if kind.is_dir() && is_user {
            self.folder(path, &name, "")?;
        } else if kind.is_dir() {
            let users: Vec<&str> = users.iter().map(String::as_str).collect();
            let cause = format!("no user has this folder's name; {}", advice(&name, &users));
            return Err(problem(path, &cause));
        } else if is_user {
            let cause = "a user's secrets need a folder; move this file to USER/NAME";
            return Err(problem(path, cause));
        } else {
            self.note(path, "it is in no user's folder");
        }
        Ok(())
    }

    /// The limit on a name's length bounds this recursion.
    fn folder(&mut self, path: &Path, user: &str, prefix: &str) -> Result<()> {
        let entries = entries(path)?;
        if entries.is_empty() {
            self.note(path, "the folder is empty");
        }
        for entry in entries {
            let outcome = self.entry(entry, user, prefix);
            self.record(outcome)?;
        }
        Ok(())
    }

    fn entry(&mut self, path: PathBuf, user: &str, prefix: &str) -> Result<()> {
        let component = path.file_name().and_then(|name| name.to_str());
        let component =
            component.ok_or_else(|| problem(&path, "its name is not UTF-8; rename it"))?;
        let name = SecretName::checked(&format!("{prefix}{component}"))
            .map_err(|cause| problem(&path, &format!("this cannot name a secret: {cause}")))?;
        let metadata = path.symlink_metadata();
        let metadata = metadata.map_err(|error| Error::io("read", &path, error))?;
        if metadata.is_dir() {
            return self.folder(&path, user, &format!("{name}/"));
        }
        if metadata.is_symlink() {
            return Err(link(&path));
        }
        if !metadata.is_file() {
            let cause = "it is a pipe, socket or device; move it out of the tree";
            return Err(problem(&path, cause));
        }
        rustix::fs::access(&path, Access::READ_OK)
            .map_err(|error| Error::io("read", &path, error))?;
        let file = SourceFile::new(user.to_owned(), name, path, &metadata);
        self.files.push(file);
        Ok(())
    }

    /// Keeps bad input for the report. What it returns ends the walk.
    fn record(&mut self, outcome: Result<()>) -> Result<()> {
        if self.files.len() > MAX_BATCH_SECRETS {
            return Err(too_many());
        }
        match outcome {
            Err(error) if error.is_bad_input() => {
                self.problem_count += 1;
                if self.problems.len() < LISTED_PROBLEMS {
                    self.problems.push(error);
                }
                Ok(())
            }
            other => other,
        }
    }

    fn note(&mut self, path: &Path, reason: &str) {
        let path = shown_path(path);
        self.notes.push(format!("left out {path}: {reason}"));
    }

    fn finish(mut self, folder: &Path) -> Result<Scan> {
        self.files.sort_unstable_by(|a, b| key(a).cmp(&key(b)));
        for clash in clashes(&self.files) {
            self.record(Err(clash))?;
        }
        if self.problem_count > 1 {
            let mut lines = vec![format!("{} problems", self.problem_count)];
            lines.extend(self.problems.iter().map(Error::to_string));
            if self.problem_count > LISTED_PROBLEMS {
                lines.push(format!("and {} more", self.problem_count - LISTED_PROBLEMS));
            }
            return Err(problem(folder, &lines.join("\n  ")));
        }
        if let Some(only) = self.problems.pop() {
            return Err(only);
        }
        if self.files.is_empty() {
            let cause = "no user's folder holds a file; lay the tree out as FOLDER/USER/NAME";
            return Err(problem(folder, cause));
        }
        source::settle(&self.files);
        Ok(Scan {
            files: self.files,
            notes: self.notes,
        })
    }
}

/// A folder's entries, sorted so that messages come in the same order on every run.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = |all: fs::ReadDir| {
        all.take(MAX_BATCH_SECRETS + 1)
            .map(|entry| Ok(entry?.path()))
            .collect()
    };
    let mut entries: Vec<_> = fs::read_dir(folder)
        .and_then(paths)
        .map_err(|error| Error::io("list", folder, error))?;
    if entries.len() > MAX_BATCH_SECRETS {
        return Err(too_many());
    }
    entries.sort();
    Ok(volume::shown(folder, entries))
}

fn key(file: &SourceFile) -> (&str, &str) {
    (&file.user, file.name.as_str())
}

/// Paths that the disk tells apart and composed names do not: `é` twice, or beside `é/b`.
fn clashes(sorted: &[SourceFile]) -> Vec<Error> {
    let clash = |(position, file): (usize, &SourceFile)| {
        let (user, name) = key(file);
        if name.is_ascii() {
            return None;
        }
        let twin = sorted
            .get(position + 1)
            .filter(|next| key(next) == key(file));
        let mut folders = name.match_indices('/').map(|(end, _)| (user, &name[..end]));
        let find = |folder| sorted.binary_search_by(|f| key(f).cmp(&folder)).ok();
        let other = twin.or_else(|| folders.find_map(find).map(|found| &sorted[found]))?;
        let cause = format!(
            "it clashes with {}, which spells the same name in another Unicode form; rename one",
            shown_path(other.path())
        );
        Some(problem(file.path(), &cause))
    };
    sorted.iter().enumerate().filter_map(clash).collect()
}

fn problem(path: &Path, cause: &str) -> Error {
    Error::bad(cause).within(shown_path(path))
}

/// Following a link could hand a user any file that the admin can read.
fn link(path: &Path) -> Error {
    problem(
        path,
        "it is a symbolic link, and links are not followed; \
         remove it, or store a copy of the tree made with `cp -RL`",
    )
}

fn too_many() -> Error {
    Error::bad(format!(
        "the tree has more than {MAX_BATCH_SECRETS} files, the limit of a batch; store it in parts"
    ))
}
