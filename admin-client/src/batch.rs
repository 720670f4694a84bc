//! Changes that are committed together.

use bytes::Bytes;
use dmuss_input::environment::{Import, ImportOptions};
use dmuss_input::tree::SourceFile;
use dmuss_input::{SecretName, check_identifier, parse_prefix};
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::{Action, Change};
use dmuss_proto::{Error, Result};
use std::{fmt, io::Read, path::Path};

/// Changes that appear all together or not at all. Puts for several users are coded jointly.
#[derive(Default)]
pub struct Batch {
    pub(crate) items: Vec<Item>,
    notes: Vec<String>,
    warnings: Vec<String>,
}

pub(crate) struct Item {
    /// Without its value.
    pub change: Change,
    pub value: Value,
}

#[derive(Clone)]
pub(crate) enum Value {
    Memory(Bytes),
    File(Box<SourceFile>),
}

impl Value {
    pub fn open(&self) -> Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Memory(bytes) => Box::new(bytes::Buf::reader(bytes.clone())),
            Self::File(file) => Box::new(file.open()?),
        })
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}

pub(crate) fn change(user: &str, name: &str, action: Action, size: u64) -> Result<Change> {
    check_identifier("user", user)?;
    let name = SecretName::parse(name)?.into_string();
    Ok(Change {
        user: user.into(),
        name,
        action: action.into(),
        size,
        ..Change::default()
    })
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// A put for every file `FOLDER/USER/NAME...`. If one changes before it is read, the write fails.
    pub fn from_tree(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        // Which of these are users is the master's to say.
        let names = std::fs::read_dir(folder)
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let users: Vec<_> = names
            .filter(|name| check_identifier("user", name).is_ok())
            .collect();
        let scan = dmuss_input::tree::scan(folder, &users)?;
        scan.files.into_iter().try_fold(
            Self {
                notes: scan.notes,
                ..Self::default()
            },
            Self::source,
        )
    }

    /// A put for each key of a `.env`, JSON or YAML file, under `prefix`, which may be empty. The
    /// path `-` stands for standard input.
    pub fn import(
        user: &str,
        prefix: &str,
        path: impl AsRef<Path>,
        options: ImportOptions,
    ) -> Result<Self> {
        let lead = match parse_prefix(prefix)? {
            prefix if prefix.is_empty() => prefix,
            prefix => prefix + "/",
        };
        let import = Import::read(path, options)?;
        let empty = Self {
            items: Vec::new(),
            notes: import.notes,
            warnings: import.warnings,
        };
        let add = |batch: Self, (name, value)| batch.put(user, &format!("{lead}{name}"), value);
        import.secrets.into_iter().try_fold(empty, add)
    }

    /// Adds a new version of a secret.
    pub fn put(self, user: &str, name: &str, value: impl AsRef<[u8]>) -> Result<Self> {
        let copy = Plain::copy_of(value.as_ref());
        self.add(user, name, Action::Put, Bytes::from_owner(copy))
    }

    /// Adds a new version of a secret from a regular file, which is read during the write.
    pub fn put_file(self, user: &str, name: &str, path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let file = SourceFile::single(user, SecretName::parse(name)?, path)?;
        self.source(
            file.ok_or_else(|| {
                Error::bad_input(format!("{} is not a regular file", path.display()))
            })?,
        )
    }

    /// Makes the batch fail unless the secret added last is at `version`, or with 0 does not exist.
    #[must_use]
    pub fn if_version(mut self, version: u64) -> Self {
        if let Some(last) = self.items.last_mut() {
            last.change.cas = Some(version);
        }
        self
    }

    /// Adds the deletion of a secret.
    pub fn delete(self, user: &str, name: &str) -> Result<Self> {
        self.add(user, name, Action::Delete, Bytes::new())
    }

    /// Adds the undoing of a deletion.
    pub fn undelete(self, user: &str, name: &str) -> Result<Self> {
        self.add(user, name, Action::Undelete, Bytes::new())
    }

    /// The number of changes.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether there are no changes.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The size of all the values together.
    pub fn bytes(&self) -> u64 {
        self.items.iter().map(|item| item.change.size).sum()
    }

    /// What [`Self::from_tree`] passed over, or how [`Self::import`] read what tools disagree about.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// What [`Self::import`] has likely not read as it was meant.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn add(mut self, user: &str, name: &str, action: Action, value: Bytes) -> Result<Self> {
        self.items.push(Item {
            change: change(user, name, action, value.len() as u64)?,
            value: Value::Memory(value),
        });
        Ok(self)
    }

    fn source(mut self, file: SourceFile) -> Result<Self> {
        let change = change(&file.user, file.name.as_str(), Action::Put, file.size)?;
        self.items.push(Item {
            change,
            value: Value::File(file.into()),
        });
        Ok(self)
    }
}
