//! A file being read, and what has been found in it so far.

use std::collections::HashMap;

use super::{Import, Value};
use crate::error::line_of;
use crate::limits::{MAX_BATCH_SECRETS, MAX_IMPORT_NAME_BYTES, MAX_IMPORT_REMARKS};
use crate::{Error, Result, SecretName, format_size};

/// Offsets count bytes of `text`.
///
/// Messages leave out even keys: after a slip in the quoting, a key may be part of a value.
pub(super) struct Batch<'a> {
    pub text: &'a str,
    pub origin: &'a str,
    pub secrets: Vec<(SecretName, Value)>,
    /// For each name: its offset, and its place among the secrets.
    places: HashMap<SecretName, (usize, usize)>,
    name_bytes: usize,
    notes: Remarks,
    warnings: Remarks,
}

#[derive(Default)]
struct Remarks {
    shown: Vec<String>,
    more: usize,
}

impl Remarks {
    fn add(&mut self, remark: impl FnOnce() -> Error) {
        match self.shown.len() < MAX_IMPORT_REMARKS {
            true => self.shown.push(remark().to_string()),
            false => self.more += 1,
        }
    }

    fn finish(mut self, origin: &str) -> Vec<String> {
        self.shown
            .extend((self.more > 0).then(|| format!("{origin}: and {} more", self.more)));
        self.shown
    }
}

impl<'a> Batch<'a> {
    pub fn new(text: &'a str, origin: &'a str) -> Self {
        Self {
            text,
            origin,
            secrets: Vec::new(),
            places: HashMap::new(),
            name_bytes: 0,
            notes: Remarks::default(),
            warnings: Remarks::default(),
        }
    }

    pub fn finish(self) -> Import {
        Import {
            secrets: self.secrets,
            notes: self.notes.finish(self.origin),
            warnings: self.warnings.finish(self.origin),
        }
    }

    pub fn add(&mut self, offset: usize, name: &str, value: Value) -> Result<()> {
        let name = self.name(offset, name)?;
        if self.secrets.len() == MAX_BATCH_SECRETS {
            let cause = format!("more than {MAX_BATCH_SECRETS} secrets; split the file");
            return Err(self.error(offset, cause));
        }
        if let Some((first, _)) = self
            .places
            .insert(name.clone(), (offset, self.secrets.len()))
        {
            return Err(self.repeated(first, offset));
        }
        self.secrets.push((name, value));
        Ok(())
    }

    /// A secret that was added, and its offset.
    pub fn find(&self, name: &str) -> Option<(usize, &Value)> {
        let &(offset, place) = self.places.get(&SecretName::checked(name).ok()?)?;
        Some((offset, &self.secrets[place].1))
    }

    pub fn name(&mut self, offset: usize, name: &str) -> Result<SecretName> {
        self.name_bytes += name.len();
        if self.name_bytes > MAX_IMPORT_NAME_BYTES {
            let limit = format_size(MAX_IMPORT_NAME_BYTES as u64);
            return Err(self.error(offset, format!("the names pass {limit}; split the file")));
        }
        SecretName::checked(name)
            .map_err(|cause| self.error(offset, format!("the key cannot name a secret: {cause}")))
    }

    pub fn note(&mut self, offset: usize, note: &str) {
        self.notes
            .add(|| Error::bad(note).at(self.origin, self.text, offset));
    }

    pub fn note_of_file(&mut self, note: &str) {
        self.notes.add(|| Error::bad(note).within(self.origin));
    }

    pub fn warn(&mut self, offset: usize, warning: &str) {
        self.warnings
            .add(|| Error::bad(warning).at(self.origin, self.text, offset));
    }

    pub fn repeated(&self, first: usize, again: usize) -> Error {
        let line = line_of(self.text, first);
        self.error(
            again,
            format!("this key is already given on line {line}; keep one of the two"),
        )
    }

    pub fn error(&self, offset: usize, cause: impl Into<String>) -> Error {
        Error::bad(cause).at(self.origin, self.text, offset)
    }
}
