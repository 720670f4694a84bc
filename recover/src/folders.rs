//! Finding the copies in the folders given, and keeping the output out of them.

use crate::report::Listener;
use dmuss_input::limits::MAX_RECOVER_DEPTH;
use dmuss_proto::folder::Marker;
use dmuss_proto::format::signing::{Kind, Verifier};
use dmuss_proto::node_data::{Held, SHARES, list_shares, slot};
use dmuss_proto::{Error, ErrorKind, Result, config::Config, v1::Signed};
use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

/// What the folders hold. None of it is verified yet.
#[derive(Default)]
pub struct Found {
    pub copies: Vec<NodeCopy>,
    /// The master's key according to each identity folder.
    pub keys: Vec<(PathBuf, Verifier)>,
    /// The real paths of the folders that must stay as they are.
    guarded: Vec<PathBuf>,
}

/// One node's data folder, as it was at some time.
pub struct NodeCopy {
    pub path: PathBuf,
    /// A guess from the path, which saves trying the other nodes' names on each seal.
    pub likely_node: String,
    pub slots: Vec<Slot>,
    pub shares: Vec<Held>,
}

/// A file that should hold a commit or a roster.
pub struct Slot {
    pub path: PathBuf,
    pub kind: Kind,
    pub record: Result<Signed>,
}

struct Search<'a> {
    found: Found,
    /// The real paths of all that was looked into, so that links and repeats count once.
    seen: HashSet<PathBuf>,
    listener: &'a mut dyn Listener,
}

pub fn find(folders: &[PathBuf], listener: &mut dyn Listener) -> Result<Found> {
    let mut search = Search {
        found: Found::default(),
        seen: HashSet::new(),
        listener,
    };
    for folder in folders {
        let shown = folder.display();
        let real = fs::canonicalize(folder)
            .map_err(|cause| Error::bad_input(format!("cannot open {shown}: {cause}")))?;
        if !real.is_dir() {
            return Err(Error::bad_input(format!(
                "{shown} is not a folder; if it is an archive of one, unpack it first"
            )));
        }
        search.found.guarded.push(real);
        if !search.look(folder, MAX_RECOVER_DEPTH)? {
            let warning = format!("{shown} holds no node's data and no identity");
            search.listener.warn(warning);
        }
    }
    if search.found.copies.is_empty() {
        return Err(Error::bad_input(
            "none of these folders holds a node's data; give copies of nodes' folders, such as \
             cluster/nodes/n1, or of the data/ folders in them",
        ));
    }
    Ok(search.found)
}

impl Search<'_> {
    /// False if there is nothing of use in the folder, down to `depth` levels below it.
    fn look(&mut self, folder: &Path, depth: usize) -> Result<bool> {
        let opened = fs::canonicalize(folder).and_then(|real| Ok((real, fs::read_dir(folder)?)));
        let (real, entries) = match opened {
            Ok(opened) => opened,
            Err(cause) => {
                let warning = Error::file("read", folder)(cause);
                self.listener.warn(warning.to_string());
                return Ok(false);
            }
        };
        if self.seen.contains(&real) {
            return Ok(true);
        }
        let is_identity = folder.join("config.toml").is_file();
        if is_identity {
            self.take_key(folder)?;
        }
        let mut useful = is_identity;
        if self.take_copy(folder, &real)? {
            useful = true;
        } else if depth > 0 {
            let mut below: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
            below.sort();
            self.seen.insert(real.clone());
            for path in below.iter().filter(|path| path.is_dir()) {
                useful |= self.look(path, depth - 1)?;
            }
            // A folder that was given by itself as well gets the full depth.
            self.seen.remove(&real);
        }
        if is_identity {
            self.found.guarded.push(real);
        }
        Ok(useful)
    }

    fn take_key(&mut self, folder: &Path) -> Result<()> {
        let key = Config::read(folder)
            .and_then(|config| Verifier::new(config.cluster.trim(), &config.master_key));
        match key {
            Ok(key) => self.found.keys.push((folder.into(), key)),
            Err(error) if error.kind() == ErrorKind::Format => return Err(error),
            Err(error) => {
                let warning = format!("took no key from {}: {error}", folder.display());
                self.listener.warn(warning);
            }
        }
        Ok(())
    }

    /// False if this is no node's data folder.
    fn take_copy(&mut self, folder: &Path, real: &Path) -> Result<bool> {
        let marker = Marker::read(folder).filter(|marker| marker.role == "node");
        if let Some(marker) = &marker {
            marker.check_version(folder)?;
        }
        let (slots, shelf) = (read_slots(folder), folder.join(SHARES));
        if marker.is_none() && slots.is_empty() && !shelf.is_dir() {
            return Ok(false);
        }
        let mut shares = list_shares(&shelf).unwrap_or_else(|error| {
            self.listener.warn(error.to_string());
            Vec::new()
        });
        shares.retain(|held| held.path.is_file());
        shares.sort_by(|a, b| a.path.cmp(&b.path));
        let mut names = real.iter().rev().filter(|name| *name != "data");
        self.found.copies.push(NodeCopy {
            path: folder.into(),
            likely_node: names.next().unwrap_or_default().to_string_lossy().into(),
            slots,
            shares,
        });
        self.seen.insert(real.into());
        self.found.guarded.push(real.into());
        self.found.guarded.extend(fs::canonicalize(shelf));
        Ok(true)
    }
}

fn read_slots(data: &Path) -> Vec<Slot> {
    let read = |kind, number| {
        let path = Some(slot::path(data, kind, number)).filter(|path| path.is_file())?;
        let record = slot::read(&path).transpose()?;
        Some(Slot { path, kind, record })
    };
    let of_kind = |kind| (0..slot::COUNT).filter_map(move |number| read(kind, number));
    of_kind(Kind::Commit).chain(of_kind(Kind::Roster)).collect()
}

/// A file that was there before could be taken for a recovered secret, or be overwritten by one.
pub fn check_empty(out: &Path) -> Result<()> {
    let is_empty = match fs::read_dir(out) {
        Ok(mut entries) => entries.next().is_none(),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => !out.is_symlink(),
        Err(cause) if cause.kind() == io::ErrorKind::NotADirectory => false,
        Err(cause) => return Err(Error::file("write into", out)(cause)),
    };
    if is_empty {
        return Ok(());
    }
    Err(Error::bad_input(format!(
        "{} is not a new or empty folder; the first argument is where the secrets go, and the \
         copies follow it",
        out.display()
    )))
}

/// The real path of the output folder, which need not exist yet, unless it lies in a copy.
pub fn resolve_outside(out: &Path, found: &Found) -> Result<PathBuf> {
    let mut real = PathBuf::new();
    for component in std::path::absolute(out)?.components() {
        if component == Component::ParentDir {
            real.pop();
        } else {
            real.push(component);
        }
        real = fs::canonicalize(&real).unwrap_or(real);
    }
    if let Some(copy) = found.guarded.iter().find(|copy| real.starts_with(copy)) {
        return Err(Error::bad_input(format!(
            "{} lies inside {}, which is to stay unchanged; write the secrets elsewhere",
            out.display(),
            copy.display()
        )));
    }
    check_empty(&real).map(|()| real)
}
