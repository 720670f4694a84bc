//! When each certificate last made a call that the daemon accepted.

use crate::tasks::Tasks;
use dmuss_input::limits::{LAST_USE_SAVE_TIME, MAX_LISTED_IDENTITIES, MAX_REMEMBERED_CERTIFICATES};
use dmuss_proto::certificate::Certificate;
use dmuss_proto::format::check_version;
use dmuss_proto::v1::{CertificateUse, CertificateUses};
use dmuss_proto::{Result, folder::write_private, lock};
use prost::Message;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

const FILE: &str = "data/last-use";
const FORMAT: u32 = 1;

pub struct LastUse {
    path: PathBuf,
    by_identity: Mutex<BTreeMap<String, Vec<CertificateUse>>>,
    is_changed: AtomicBool,
}

impl LastUse {
    /// A file that is missing or damaged counts as empty.
    pub(crate) fn open(identity_folder: &Path) -> Result<Self> {
        let path = identity_folder.join(FILE);
        let stored = CertificateUses::decode(&std::fs::read(&path).unwrap_or_default()[..])
            .unwrap_or_default();
        let mut by_identity = BTreeMap::<_, Vec<_>>::new();
        if stored.format != 0 {
            check_version(&path.display(), stored.format, FORMAT)?;
            for one in stored.uses {
                by_identity
                    .entry(one.identity.clone())
                    .or_default()
                    .push(one);
            }
        }
        Ok(Self {
            path,
            by_identity: by_identity.into(),
            is_changed: false.into(),
        })
    }

    /// `now` is in seconds since 1970.
    pub(crate) fn note(&self, certificate: &Certificate, now: i64) {
        let mut by_identity = lock(&self.by_identity);
        let uses = by_identity
            .entry(certificate.principal.to_string())
            .or_default();
        match uses
            .iter_mut()
            .find(|one| one.chain.first() == Some(certificate.id()))
        {
            Some(known) => known.last_use = now,
            None => {
                uses.sort_by_key(|one| std::cmp::Reverse(one.last_use));
                uses.truncate(MAX_REMEMBERED_CERTIFICATES - 1);
                uses.push(certificate.to_use(now));
            }
        }
        self.is_changed.store(true, Ordering::Relaxed);
    }

    /// Those of the first identities that sort after this one, as many as fit a message.
    pub fn after(&self, identity: &str) -> Vec<CertificateUse> {
        let by_identity = lock(&self.by_identity);
        let later = by_identity.range::<str, _>((Bound::Excluded(identity), Bound::Unbounded));
        later
            .take(MAX_LISTED_IDENTITIES)
            .flat_map(|(_, uses)| uses.clone())
            .collect()
    }

    /// Saves what has changed now and then, and when the daemon drains.
    pub(crate) async fn save_regularly(self: Arc<Self>, tasks: Tasks) {
        let mut saved_at = Instant::now();
        while (tasks
            .draining
            .run_until_cancelled(tokio::time::sleep(LAST_USE_SAVE_TIME))
            .await)
            .is_some()
        {
            if saved_at.elapsed() >= LAST_USE_SAVE_TIME / 2 {
                let this = self.clone();
                tasks.blocking(move || this.save()).await;
                saved_at = Instant::now();
            }
        }
        tasks.blocking(move || self.save()).await;
    }

    /// A daemon whose disk is full goes on without it.
    fn save(&self) {
        if self.is_changed.swap(false, Ordering::Relaxed) {
            let uses = lock(&self.by_identity)
                .values()
                .flatten()
                .cloned()
                .collect();
            let bytes = CertificateUses {
                format: FORMAT,
                uses,
            }
            .encode_to_vec();
            write_private(&self.path, &bytes).unwrap_or_else(|error| tracing::debug!("{error}"));
        }
    }
}
