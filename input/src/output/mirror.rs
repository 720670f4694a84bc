//! Which files of a folder one user's watcher has written, so that it removes no others.
//!
//! Each gets a mark in an extended attribute, for the watcher's next run. Where the file system
//! has none, only this run knows its files.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{AtFlags, Dir, Mode, OFlags, XattrFlags};

use super::tree::FOLDER;
use super::{AtomicFile, Tree};
use crate::limits::MAX_NAME_BYTES;
use crate::{Error, Result, SecretName};

const ATTRIBUTE: &str = "user.dmuss";
/// A mark of any other version is not ours, and its file stays.
const MARK_FORMAT: u32 = 1;

/// What one watcher knows of its folder.
pub struct Mirror {
    owner: String,
    /// The mark of each file, which tells it from one that was edited or put in its place.
    files: HashMap<SecretName, String>,
    /// The folders that were made for them.
    folders: BTreeSet<SecretName>,
}

impl Mirror {
    /// Knows the files that an earlier run has written for `owner`.
    pub fn open(tree: &Tree, owner: &str) -> Self {
        let mut mirror = Self {
            owner: owner.into(),
            files: HashMap::new(),
            folders: BTreeSet::new(),
        };
        mirror.learn(&tree.root, "");
        mirror
    }

    /// As [`Tree::create`].
    pub fn create(&mut self, tree: &Tree, name: &SecretName) -> Result<AtomicFile> {
        let ends = name.as_str().match_indices('/').map(|(end, _)| end);
        let mut missing =
            Vec::from_iter(ends.flat_map(|end| SecretName::parse(&name.as_str()[..end])));
        missing.retain(|folder| find(tree, folder).is_none());
        let file = tree.create(name)?;
        for folder in missing {
            find(tree, &folder).inspect(|(_, made)| _ = self.set_mark(&folder, made));
            self.folders.insert(folder);
        }
        Ok(file)
    }

    /// As [`AtomicFile::commit`].
    pub fn commit(&mut self, name: SecretName, file: AtomicFile) -> Result<()> {
        let mark = self.set_mark(&name, file.file());
        file.commit()?;
        self.files.extend(mark.map(|mark| (name, mark)));
        Ok(())
    }

    /// Whether the file is there as it was written.
    pub fn is_intact(&self, tree: &Tree, name: &SecretName) -> bool {
        find(tree, name).is_some_and(|(_, file)| self.is_own(name, &file))
    }

    /// Removes the files that are no longer `wanted`, and then the folders that this leaves empty.
    /// Gives how many files it removed, and those that it left as someone has changed them.
    pub fn prune(
        &mut self,
        tree: &Tree,
        wanted: impl Fn(&str) -> bool,
    ) -> Result<(usize, Vec<SecretName>)> {
        let unwanted = Vec::from_iter(
            self.files
                .keys()
                .filter(|name| !wanted(name.as_str()))
                .cloned(),
        );
        let (mut removed, mut left) = (0, Vec::new());
        for name in unwanted {
            match find(tree, &name) {
                Some((folder, file)) if self.is_own(&name, &file) => {
                    rustix::fs::unlinkat(folder, leaf(&name), AtFlags::empty()).map_err(
                        |error| Error::io("remove", &tree.path.join(name.as_str()), error),
                    )?;
                    removed += 1;
                }
                Some(_) => left.push(name.clone()),
                None => {}
            }
            self.files.remove(&name);
        }
        if removed > 0 {
            // The deepest first. One that holds anything is refused by the system.
            for name in self.folders.clone().iter().rev() {
                let remove = |(parent, _)| {
                    rustix::fs::unlinkat(parent, leaf(name), AtFlags::REMOVEDIR).is_ok()
                };
                if find(tree, name).is_none_or(remove) {
                    self.folders.remove(name);
                }
            }
        }
        Ok((removed, left))
    }

    fn is_own(&self, name: &SecretName, file: &File) -> bool {
        self.files
            .get(name)
            .is_some_and(|mark| self.mark_of(name, file).as_ref() == Some(mark))
    }

    /// With its name, as a file that someone has renamed or linked is theirs.
    fn mark_of(&self, name: &SecretName, file: &File) -> Option<String> {
        let found = file.metadata().ok()?;
        let mark = format!("{MARK_FORMAT} {}/{name} {}", self.owner, found.ino());
        Some(match found.is_dir() {
            true => mark,
            false => format!(
                "{mark} {} {}.{}",
                found.len(),
                found.mtime(),
                found.mtime_nsec()
            ),
        })
    }

    fn set_mark(&self, name: &SecretName, file: &File) -> Option<String> {
        let mark = self.mark_of(name, file)?;
        rustix::fs::fsetxattr(file, ATTRIBUTE, mark.as_bytes(), XattrFlags::empty()).ok();
        Some(mark)
    }

    /// The limit on a name's length bounds this recursion.
    fn learn(&mut self, folder: impl AsFd, prefix: &str) {
        let folder = folder.as_fd();
        for entry in Dir::read_from(folder)
            .into_iter()
            .flatten()
            .map_while(|entry| entry.ok())
        {
            let component = entry.file_name().to_str().unwrap_or_default();
            let spelt = format!("{prefix}{component}");
            let name = SecretName::checked(&spelt)
                .ok()
                .filter(|name| name.as_str() == spelt);
            let Some((name, file)) = name.and_then(|name| Some((name, open(folder, component)?)))
            else {
                continue;
            };
            let mut stored = [0; 2 * MAX_NAME_BYTES];
            let stored =
                rustix::fs::fgetxattr(&file, ATTRIBUTE, &mut stored[..]).map(|len| &stored[..len]);
            let mark = self
                .mark_of(&name, &file)
                .filter(|mark| stored == Ok(mark.as_bytes()));
            if file.metadata().is_ok_and(|found| found.is_dir()) {
                self.folders.extend(mark.map(|_| name));
                self.learn(&file, &format!("{spelt}/"));
            } else {
                self.files.extend(mark.map(|mark| (name, mark)));
            }
        }
    }
}

fn leaf(name: &SecretName) -> &str {
    name.as_str().rsplit('/').next().unwrap_or_default()
}

/// A regular file or a folder. Nothing else is opened, as that could have effects of its own.
fn open(folder: impl AsFd, component: &str) -> Option<File> {
    use rustix::fs::FileType::{self, Directory, RegularFile};
    let found = rustix::fs::statat(&folder, component, AtFlags::SYMLINK_NOFOLLOW).ok()?;
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let opened = matches!(
        FileType::from_raw_mode(found.st_mode),
        RegularFile | Directory
    )
    .then(|| rustix::fs::openat(&folder, component, flags, Mode::empty()));
    opened?.ok().map(File::from)
}

/// What has this name, and the folder that it is in, unless a link is on the way.
fn find(tree: &Tree, name: &SecretName) -> Option<(OwnedFd, File)> {
    let mut components = name.as_str().split('/');
    let leaf = components.next_back()?;
    let descend = |parent: OwnedFd, component| {
        rustix::fs::openat(parent, component, FOLDER | OFlags::NOFOLLOW, Mode::empty()).ok()
    };
    let folder = components.try_fold(tree.root.try_clone().ok()?, descend)?;
    let file = open(&folder, leaf)?;
    Some((folder, file))
}
