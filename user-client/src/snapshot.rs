//! Many reads of one commit, for the agent and the commands that watch.

use crate::view::{Found, Query, View};
use crate::{Client, Downloads, Info, Secret};
use dmuss_fetch::Reader;
use dmuss_proto::{Error, Result, format::index::Kind, v1::Stamp};
use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// A user's secrets as of one commit. Names must be valid and composed already.
///
/// A rewrite soon erases the shares that it reads. After an error, ask [`Self::moved_on`].
#[derive(Clone)]
pub struct Snapshot {
    client: Client,
    checked: Checked,
}

/// A view, and when the check began that showed it to be the newest.
#[derive(Clone)]
pub(crate) struct Checked {
    pub view: Arc<View>,
    began: (Instant, SystemTime),
    /// A retired key may have signed a thief's commit, with a stamp that nothing would pass.
    retired_keys: usize,
}

impl Client {
    /// Has every write that was acknowledged before this call. Calls at the same time share a check.
    #[doc(hidden)]
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.snapshot_from(None).await
    }

    /// The same, but any earlier check will do that has found the commit `enough`.
    pub(crate) async fn snapshot_from(&self, enough: Option<Stamp>) -> Result<Snapshot> {
        let check = async {
            let (began, reader) = ((Instant::now(), SystemTime::now()), self.reader());
            let view = self
                .heads
                .refresh(&reader, self.heads.nodes.timing.call)
                .await?;
            self.report(&reader);
            Ok(self.checked(view, began))
        };
        let suffices = |last: &Result<Checked>| match (last, enough) {
            (Ok(last), Some(stamp)) => last.view.commit.stamp >= stamp,
            _ => false,
        };
        Ok(Snapshot {
            checked: self.checks.run(suffices, check).await?,
            client: self.clone(),
        })
    }

    fn checked(&self, view: Arc<View>, began: (Instant, SystemTime)) -> Checked {
        let retired_keys = self.identity().verifier.retired_count();
        Checked {
            view,
            began,
            retired_keys,
        }
    }
}

impl Snapshot {
    pub(crate) fn stamp(&self) -> Stamp {
        self.checked.view.commit.stamp
    }

    /// It lacks no write that is older than this. The longer of two clocks counts, as one of them
    /// stands still while the machine sleeps, and the other can be set back.
    pub fn age(&self) -> Duration {
        let (steady, wall) = self.checked.began;
        steady.elapsed().max(wall.elapsed().unwrap_or_default())
    }

    /// Whether it is of a later commit than `other`, or of the same one and checked later.
    pub fn is_ahead_of(&self, other: &Self) -> bool {
        let (own, theirs) = (&self.checked, &other.checked);
        (own.retired_keys, self.stamp(), own.began.0)
            > (theirs.retired_keys, other.stamp(), theirs.began.0)
    }

    /// Whether every read of `other` would come to the same.
    pub fn is_like(&self, other: &Self) -> bool {
        let (own, other) = (&self.checked.view, &other.checked.view);
        Arc::ptr_eq(own, other) || own.is_like(other)
    }

    /// A later snapshot, if there is one that explains `error`. Otherwise that error.
    pub async fn moved_on(&self, error: Error) -> Result<Self> {
        let began = (Instant::now(), SystemTime::now());
        let (view, _) = self.client.moved_on(&self.checked.view, error).await?;
        Ok(Self {
            client: self.client.clone(),
            checked: self.client.checked(view, began),
        })
    }

    /// As [`Client::list`].
    pub async fn list(&self, prefix: &str) -> Result<Vec<Info>> {
        let reader = self.client.reader();
        let found = self.checked.view.current(&reader, prefix).await?;
        Ok(self.described(found, &reader))
    }

    /// The secrets whose current versions were lost with their nodes.
    pub async fn lost(&self) -> Result<HashSet<String>> {
        let found = self
            .checked
            .view
            .versions(&self.client.reader(), Query::Under(""))
            .await?;
        let current = found
            .chunk_by(|a, b| a.entry.name == b.entry.name)
            .filter_map(<[_]>::last);
        let lost = current.filter(|found| found.entry.kind == Kind::Lost);
        Ok(lost.map(|found| found.entry.name.clone()).collect())
    }

    /// As [`Client::history`], but empty if there is no such secret.
    pub async fn history(&self, name: &str) -> Result<Vec<Info>> {
        let reader = self.client.reader();
        let found = self
            .checked
            .view
            .versions(&reader, Query::Name(name))
            .await?;
        Ok(self.described(found, &reader))
    }

    /// The current value of a secret, or that of `version`.
    pub async fn get(&self, name: &str, version: Option<u64>) -> Result<Secret> {
        let reader = self.client.reader();
        let found = self.checked.view.find(&reader, name, version).await?;
        let secret = found.read(&reader).await?;
        self.client.report(&reader);
        Ok(secret)
    }

    /// As [`Client::download_all`], for the secrets whose names are `wanted`.
    pub async fn download(&self, prefix: &str, wanted: impl Fn(&str) -> bool) -> Result<Downloads> {
        let (reader, view) = (self.client.reader(), self.checked.view.clone());
        let mut found = view.current(&reader, prefix).await?;
        found.retain(|found| wanted(&found.entry.name));
        Ok(Downloads::new(self.client.clone(), view, reader, found))
    }

    fn described(&self, found: Vec<Found>, reader: &Reader) -> Vec<Info> {
        self.client.report(reader);
        found.into_iter().map(Found::into_info).collect()
    }
}
