//! Writing only what has changed, and saying what that is.

use crate::batch::{Batch, Item};
use crate::link::Load;
use crate::masters::Attempt;
use crate::upload::unreadable;
use crate::verbs::unless_too_old;
use crate::{Client, Receipt};
use dmuss_input::{limits::MAX_PAGE_SECRETS, parse_prefix};
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::{Action, Candidate, Change, CompareRequest, Comparison};
use dmuss_proto::{Error, ErrorKind, Result, blocking};
use sha2::{Digest, Sha256};
use std::collections::HashSet;
use std::io::{self, Read};

/// How to go about a write. Only an admin may set either: a writer could test a guess of a value.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct WriteOptions {
    /// Make no new version of a value that is the current one already.
    pub if_changed: bool,
    /// Only say what would be done.
    pub dry_run: bool,
}

impl WriteOptions {
    pub(crate) fn compares(self) -> bool {
        self.if_changed || self.dry_run
    }
}

/// What a write did, or in a dry run would do. Names are `USER/NAME`, and are given only if
/// values were compared.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Written {
    /// Secrets that did not exist, or were deleted.
    pub added: Vec<String>,
    /// Secrets that had another value.
    pub changed: Vec<String>,
    /// Secrets that had this value.
    pub unchanged: Vec<String>,
    /// Secrets that the batch deletes.
    pub removed: Vec<String>,
    /// `None` if nothing was written.
    pub receipt: Option<Receipt>,
    /// What about a value looks like a slip.
    pub warnings: Vec<String>,
}

impl Written {
    /// Notes how a put compares, and says whether it is still to be made.
    pub(crate) fn note(
        &mut self,
        change: &Change,
        found: Comparison,
        options: WriteOptions,
    ) -> Result<bool> {
        let name = format!("{}/{}", change.user, change.name);
        // The master would judge it, but will not see it.
        if let Some(expected) = change
            .cas
            .filter(|&expected| found.version > 0 && expected != found.version)
        {
            return Err(Error::new(
                ErrorKind::Conflict,
                format!(
                    "{name} is at version {}, but version {expected} was expected; read it again",
                    found.version
                ),
            ));
        }
        match found {
            Comparison { same: true, .. } => &mut self.unchanged,
            Comparison { version: 0, .. } => &mut self.added,
            _ => &mut self.changed,
        }
        .push(name);
        Ok(!(options.dry_run || options.if_changed && found.same))
    }
}

/// Hashes what is read through it.
#[derive(Default)]
pub(crate) struct Tally {
    hash: Sha256,
    size: u64,
}

impl Tally {
    pub fn add(&mut self, bytes: &[u8]) {
        self.hash.update(bytes);
        self.size += bytes.len() as u64;
    }

    /// Of all that is left of `source`, which is likely to be about `size` bytes.
    pub fn of(mut source: impl Read, size: u64) -> Result<Self> {
        let (mut tally, mut buffer) = (
            Self::default(),
            Plain::zeroed(size.clamp(1, 1 << 18) as usize),
        );
        loop {
            match source.read(&mut buffer) {
                Ok(0) => return Ok(tally),
                Ok(count) => tally.add(&buffer[..count]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(unreadable(error)),
            }
        }
    }

    pub fn candidate(&self, change: &Change) -> Candidate {
        Candidate {
            user: change.user.clone(),
            name: change.name.clone(),
            size: self.size,
            sha256: self.hash.clone().finalize().to_vec().into(),
        }
    }
}

impl Client {
    /// As [`Self::write`]. Values are compared first, and what is left is then one commit. So a
    /// write that comes between the two stands, where this one had nothing to change.
    pub async fn write_with(&self, mut batch: Batch, options: WriteOptions) -> Result<Written> {
        let mut written = Written::default();
        if options.compares() && !batch.is_empty() {
            let items = std::mem::take(&mut batch.items);
            let (candidates, items) = blocking(move || (candidates(&items), items)).await;
            let mut found = self.compare(&candidates?).await?.into_iter();
            if options.dry_run && items.len() <= MAX_PAGE_SECRETS {
                let rehearsal = items.iter().map(|item| item.change.clone()).collect();
                self.ask(CompareRequest {
                    rehearsal,
                    ..Default::default()
                })
                .await?;
            }
            for item in items {
                let change = &item.change;
                let is_due = match change.action() {
                    Action::Put => {
                        written.note(change, found.next().unwrap_or_default(), options)?
                    }
                    action => {
                        let list = if action == Action::Delete {
                            &mut written.removed
                        } else {
                            &mut written.added
                        };
                        list.push(format!("{}/{}", change.user, change.name));
                        !options.dry_run
                    }
                };
                batch.items.extend(is_due.then_some(item));
            }
            if batch.is_empty() {
                return Ok(written);
            }
        }
        written.receipt = Some(self.write(batch).await?);
        Ok(written)
    }

    /// Makes a user's secrets under `prefix` be just those that `batch` puts there. Unchanged ones get
    /// no new version, whatever the options say, and the others are [deleted](Self::delete).
    ///
    /// # Errors
    ///
    /// `BadInput` if the batch has a name outside the prefix. Also if it is empty, or has none of the
    /// present names and fewer than those: an error page in place of a file must not remove everything.
    pub async fn sync(
        &self,
        user: &str,
        prefix: &str,
        batch: Batch,
        options: WriteOptions,
    ) -> Result<Written> {
        dmuss_input::check_identifier("user", user)?;
        if batch.is_empty() {
            return Err(Error::bad_input(
                "there is nothing to store; to remove everything under a prefix, use `dmuss rm -r`",
            ));
        }
        let prefix = parse_prefix(prefix)?;
        let is_inside = |change: &Change| {
            let rest = change
                .name
                .strip_prefix(&prefix)
                .filter(|_| change.user == user);
            rest.is_some_and(|rest| prefix.is_empty() || rest.is_empty() || rest.starts_with('/'))
        };
        if let Some(Item { change, .. }) = batch.items.iter().find(|item| !is_inside(&item.change))
        {
            return Err(Error::bad_input(format!(
                "{}/{} is not under {user}/{prefix}; give each name with its prefix",
                change.user, change.name
            )));
        }
        let named: HashSet<_> = batch
            .items
            .iter()
            .map(|item| item.change.name.as_str())
            .collect();
        let mut present = self.list(user, &prefix).await?;
        present.retain(|secret| !secret.deleted);
        // The deletes come first, as `a` may give way to `a/b`.
        let mut all = Batch::new();
        for secret in present
            .iter()
            .filter(|secret| !named.contains(secret.name.as_str()))
        {
            all = all.delete(user, &secret.name)?;
        }
        if all.len() == present.len() && all.len() > batch.len() {
            return Err(Error::bad_input(format!(
                "this has none of the {} secrets under {user}/{prefix}, and so looks like the wrong file; \
                 if they are all to go, remove them first with `dmuss rm -r`",
                all.len()
            )));
        }
        all.items.extend(batch.items);
        self.write_with(
            all,
            WriteOptions {
                if_changed: true,
                ..options
            },
        )
        .await
    }

    pub(crate) async fn compare(&self, candidates: &[Candidate]) -> Result<Vec<Comparison>> {
        let mut all = Vec::new();
        for page in candidates.chunks(MAX_PAGE_SECRETS) {
            all.extend(
                self.ask(CompareRequest {
                    candidates: page.into(),
                    ..Default::default()
                })
                .await?,
            );
        }
        Ok(all)
    }

    async fn ask(&self, request: CompareRequest) -> Result<Vec<Comparison>> {
        let request = &request;
        let call = |mut attempt: Attempt| async move {
            let request = attempt.request(request.clone());
            let reply = attempt
                .master
                .compare(request)
                .await
                .map_err(unless_too_old)?;
            Ok(reply.into_inner().comparisons)
        };
        let load = match request.candidates.len() + request.rehearsal.len() {
            0..=16 => Load::Light,
            _ => Load::Heavy,
        };
        self.masters
            .call_with(load, call)
            .await
            .map_err(|error| match error.kind() {
                ErrorKind::Denied => error.context("only an admin may compare values"),
                _ => error,
            })
    }
}

/// One for each put. A name that comes twice could not be judged by what is stored.
fn candidates(items: &[Item]) -> Result<Vec<Candidate>> {
    let mut seen = HashSet::new();
    if let Some(Item { change, .. }) = items
        .iter()
        .find(|item| !seen.insert((&item.change.user, &item.change.name)))
    {
        return Err(Error::bad_input(format!(
            "{}/{} is in the batch twice; keep one",
            change.user, change.name
        )));
    }
    let puts = items
        .iter()
        .filter(|item| item.change.action() == Action::Put);
    puts.map(|item| Ok(Tally::of(item.value.open()?, item.change.size)?.candidate(&item.change)))
        .collect()
}
