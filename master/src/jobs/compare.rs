//! Whether values are the current ones. No digest is stored, so the current ones are read back.

use super::{old_shares::OldShares, progress::Progress};
use crate::fleet::Fleet;
use crate::ledger::Ledger;
use crate::model::listing::{self, Kept};
use crate::model::names::{Draft, Terms};
use crate::model::{changes::Changes, scope::Scope};
use crate::place::Source;
use dmuss_input::limits::{MAX_COPY_ATTEMPTS, MAX_READ_BYTES};
use dmuss_proto::format::index::Kind;
use dmuss_proto::v1::{Candidate, Change, Comparison};
use dmuss_proto::{Result, blocking, secrecy::Plain};
use sha2::{Digest, Sha256};

/// A value of up to this size is hashed without a hop to another thread.
const INLINE_BYTES: usize = 64 << 10;

/// Fails as a write of these changes would now.
pub fn rehearse(ledger: &Ledger, list: Vec<Change>) -> Result<()> {
    let mut changes = Changes::default();
    changes.extend(list)?;
    ledger.look(|state, names| {
        changes.owners(&state.rules)?;
        Draft::default()
            .accept(names, &changes, &Terms::default())
            .map(drop)
    })
}

pub async fn compare(
    ledger: &Ledger,
    fleet: &Fleet,
    candidates: &[Candidate],
) -> Result<Vec<Comparison>> {
    let scope = |candidate: &Candidate| Scope::secret(candidate.user.clone(), &candidate.name);
    let scopes = candidates.iter().map(scope).collect::<Result<Vec<_>>>()?;
    let mut attempts = 1..MAX_COPY_ATTEMPTS;
    loop {
        let current = ledger.look(|state, names| {
            let current = |scope| {
                Ok(listing::current(state, names, scope)?
                    .pop()
                    .filter(|kept| !kept.is_hidden))
            };
            scopes.iter().map(current).collect::<Result<Vec<_>>>()
        })?;
        let compared = read_and_compare(fleet, candidates, &current).await;
        let has_moved = |kept: &Kept| !ledger.state().commit.lists(kept.placed.id());
        if compared.is_ok() || !current.iter().flatten().any(has_moved) || attempts.next().is_none()
        {
            return compared;
        }
    }
}

async fn read_and_compare(
    fleet: &Fleet,
    candidates: &[Candidate],
    current: &[Option<Kept>],
) -> Result<Vec<Comparison>> {
    let differing = |kept: &Option<Kept>| Comparison {
        version: kept.as_ref().map_or(0, |kept| kept.entry.version),
        same: false,
    };
    let mut comparisons = Vec::from_iter(current.iter().map(differing));
    let mut alike = Vec::from_iter(
        current
            .iter()
            .enumerate()
            .filter_map(|(at, kept)| Some((at, kept.as_ref()?))),
    );
    alike.retain(|(at, kept)| {
        kept.entry.kind == Kind::Value && kept.entry.size == candidates[*at].size
    });
    alike.sort_by_key(|(_, kept)| kept.place());
    let progress = Progress::default();
    let mut old = OldShares::new(
        fleet,
        vec![listing::sources(alike.iter().map(|pair| pair.1))],
        &progress,
    );
    for (at, kept) in alike {
        let mut hash = Sha256::new();
        for start in (0..kept.entry.size).step_by(MAX_READ_BYTES) {
            let count = (kept.entry.size - start).min(MAX_READ_BYTES as u64) as usize;
            let mut piece = Plain::with_capacity(count);
            old.read(0, count, &mut piece).await?;
            let add = move || hash.chain_update(&piece[..]);
            hash = if count <= INLINE_BYTES {
                add()
            } else {
                blocking(add).await
            };
        }
        comparisons[at].same = hash.finalize()[..] == candidates[at].sha256[..];
    }
    Ok(comparisons)
}
