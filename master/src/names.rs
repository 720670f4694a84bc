//! The state of every secret, and the rules by which a batch of changes moves it. No I/O.

use crate::placed::Placed;
use dmuss_input::limits::MAX_RECEIPTS;
use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::v1::{Action, Change};
use dmuss_proto::{Error, ErrorKind, Result};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Bound;

/// What a secret's entry with the highest turn says.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head {
    turn: u64,
    pub version: u64,
    oldest: u64,
    pub deleted: bool,
}

#[derive(Default)]
pub struct Names(HashMap<String, BTreeMap<String, Head>>);

impl Names {
    pub fn head(&self, user: &str, name: &str) -> Option<Head> {
        self.0.get(user)?.get(name).copied()
    }

    pub fn of(&self, user: &str) -> impl Iterator<Item = &Head> {
        self.0.get(user).into_iter().flat_map(BTreeMap::values)
    }

    pub fn learn(&mut self, placed: &Placed) {
        placed
            .tenants()
            .for_each(|(_, user, entries)| entries.iter().for_each(|entry| self.note(user, entry)));
    }

    fn note(&mut self, user: &str, entry: &Entry) {
        let deleted = entry.kind == Kind::Deleted;
        let head = Head {
            turn: entry.turn,
            version: entry.version,
            oldest: entry.oldest,
            deleted,
        };
        if self
            .head(user, &entry.name)
            .is_none_or(|known| known.turn < head.turn)
        {
            self.0
                .entry(user.into())
                .or_default()
                .insert(entry.name.clone(), head);
        }
    }

    pub fn forget(&mut self, user: &str, name: &str) {
        self.0.get_mut(user).and_then(|names| names.remove(name));
    }

    pub fn keep_users(&mut self, keep: impl Fn(&str) -> bool) {
        self.0.retain(|user, _| keep(user));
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
            .map(|(name, _)| name.as_str())
            .take_while(move |name| name.starts_with(folder))
    }
}

/// Changes that are accepted but not yet committed.
#[derive(Default)]
pub struct Draft(Names);

/// Newest first.
struct Layers<'a>([&'a Names; 3]);

impl Layers<'_> {
    fn head(&self, user: &str, name: &str) -> Option<Head> {
        self.0.iter().find_map(|names| names.head(user, name))
    }

    /// `get --tree` could not write both `a` and `a/b`.
    fn check_no_clash(&self, user: &str, name: &str) -> Result<()> {
        let folder = format!("{name}/");
        let above = name.match_indices('/').map(|(end, _)| &name[..end]);
        let below = self.0.iter().flat_map(|names| names.below(user, &folder));
        match above
            .chain(below)
            .find(|other| self.head(user, other).is_some_and(|head| !head.deleted))
        {
            None => Ok(()),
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
        keep_versions: u64,
    ) -> Result<Vec<Entry>> {
        let time = dmuss_proto::timing::now().as_nanos() as u64;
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
            let missing = |state| {
                Err(Error::new(
                    ErrorKind::NotFound,
                    format!("{user}/{name} {state}"),
                ))
            };
            let (kind, version) = match change.action() {
                Action::Put => (Kind::Value, head.version + 1),
                _ if known.is_none() => return missing("does not exist"),
                Action::Delete if head.deleted => return missing("is already deleted"),
                Action::Delete => (Kind::Deleted, head.version),
                Action::Undelete => (Kind::Restored, head.version),
            };
            if kind != Kind::Deleted {
                layers.check_no_clash(user, name)?;
            }
            let oldest = head
                .oldest
                .max((version + 1).saturating_sub(keep_versions))
                .max(1);
            let entry = Entry {
                name: name.into(),
                kind,
                turn: head.turn + 1,
                version,
                oldest,
                time,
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

pub type RequestId = [u8; 16];

/// Each holds a message, so fewer are kept than receipts.
const MAX_REFUSALS: usize = MAX_RECEIPTS / 10;

/// The outcomes of recent writes, so that one repeated after a lost reply is not stored twice.
#[derive(Default)]
pub struct Receipts {
    versions: HashMap<RequestId, u64>,
    /// Oldest first: each catalog row, and the requests in it.
    rows: VecDeque<(String, Vec<RequestId>)>,
    /// A try that the network held up must not succeed after a later one was refused. It cannot
    /// outlive its connection, so these need no catalog.
    refusals: HashMap<RequestId, Error>,
    /// Oldest first.
    refused: VecDeque<RequestId>,
}

impl Receipts {
    pub const ROW_PREFIX: &str = "receipts/";

    pub fn version(&self, request: &RequestId) -> Option<u64> {
        self.versions.get(request).copied()
    }

    /// Fails again, if this request was refused before.
    pub fn check_not_refused(&self, request: &RequestId) -> Result<()> {
        self.refusals.get(request).cloned().map_or(Ok(()), Err)
    }

    /// Remembers an answer that rests on the secrets as they stand, and gives it back.
    pub fn refuse(&mut self, request: RequestId, error: Error) -> Error {
        if matches!(error.kind(), ErrorKind::NoMaster | ErrorKind::Denied) {
            return error;
        }
        if self.refused.len() >= MAX_REFUSALS
            && let Some(oldest) = self.refused.pop_front()
        {
            self.refusals.remove(&oldest);
        }
        self.refused.push_back(request);
        self.refusals.insert(request, error.clone());
        error
    }

    pub fn row(sequence: u64, receipts: &[(RequestId, u64)]) -> (String, Vec<u8>) {
        let bytes = receipts
            .iter()
            .flat_map(|(request, version)| request.iter().copied().chain(version.to_le_bytes()));
        (
            format!("{}{sequence:020}", Self::ROW_PREFIX),
            bytes.collect(),
        )
    }

    pub fn learn(&mut self, key: String, row: &[u8]) {
        let mut fields = dmuss_proto::format::Fields::new("a receipt", row);
        let mut requests = Vec::new();
        while let (Ok(request), Ok(version)) = (fields.array(), fields.u64()) {
            self.versions.insert(request, version);
            requests.push(request);
        }
        self.rows.push_back((key, requests));
    }

    /// Forgets the oldest past the limit, and gives the keys of their rows.
    pub fn expire(&mut self) -> Vec<String> {
        let mut keys = Vec::new();
        while self.versions.len() > MAX_RECEIPTS
            && let Some((key, requests)) = self.rows.pop_front()
        {
            requests
                .iter()
                .for_each(|request| _ = self.versions.remove(request));
            keys.push(key);
        }
        keys
    }
}
