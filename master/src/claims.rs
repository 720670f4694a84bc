//! Who works on which placement, so that two jobs never meet on one.

use crate::ledger::Ledger;
use crate::model::{placed::Placed, retired::Fate, rules::Rules};
use dmuss_proto::{format::PlacementId, lock};
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use tokio::sync::{self, watch};

pub struct Claims {
    ledger: Arc<Ledger>,
    /// Placements being staged, and the rules that they were checked under.
    staging: watch::Sender<HashMap<PlacementId, Arc<Rules>>>,
    claimed: Mutex<HashSet<PlacementId>>,
    /// Background jobs hold this shared; an admin's job takes it to wait them out.
    background: sync::RwLock<()>,
    /// Whether an admin's job is waiting for the background ones.
    contended: watch::Sender<bool>,
    foreground: sync::Mutex<()>,
}

/// The right of an admin's job to run. There is one at a time.
pub struct Foreground<'a> {
    claims: &'a Claims,
    _alone: sync::MutexGuard<'a, ()>,
}

/// The right to repair or replace some live placements.
pub struct Claim<'a> {
    pub placements: Vec<Arc<Placed>>,
    claims: &'a Claims,
    background: Option<sync::RwLockReadGuard<'a, ()>>,
}

/// Keeps the shares of a new placement from being erased before a commit lists them.
pub struct Staging {
    claims: Arc<Claims>,
    pub id: PlacementId,
}

impl Claims {
    pub fn new(ledger: Arc<Ledger>) -> Self {
        Self {
            ledger,
            staging: Default::default(),
            claimed: Default::default(),
            background: Default::default(),
            contended: Default::default(),
            foreground: Default::default(),
        }
    }

    pub fn stage(self: &Arc<Self>, id: PlacementId, rules: &Arc<Rules>) -> Staging {
        self.staging
            .send_modify(|staging| _ = staging.insert(id, rules.clone()));
        Staging {
            claims: self.clone(),
            id,
        }
    }

    pub fn staging(&self) -> HashSet<PlacementId> {
        self.staging.borrow().keys().copied().collect()
    }

    /// Completes once nothing is being staged under other rules than these.
    pub async fn staging_only_under(&self, rules: &Arc<Rules>) {
        let mut staging = self.staging.subscribe();
        let alone = staging.wait_for(|all| all.values().all(|theirs| Arc::ptr_eq(theirs, rules)));
        alone.await.ok();
    }

    pub async fn foreground(&self) -> Foreground<'_> {
        Foreground {
            claims: self,
            _alone: self.foreground.lock().await,
        }
    }

    /// For a background job: claims what `choose` picks from the placements that nobody has claimed.
    pub fn try_claim(
        &self,
        choose: impl FnOnce(Vec<Arc<Placed>>) -> Vec<Arc<Placed>>,
    ) -> Option<Claim<'_>> {
        let background = self.background.try_read().ok()?;
        Some(self.claim_from_free(choose, Some(background)))
            .filter(|claim| !claim.placements.is_empty())
    }

    fn claim_from_free<'a>(
        &'a self,
        choose: impl FnOnce(Vec<Arc<Placed>>) -> Vec<Arc<Placed>>,
        background: Option<sync::RwLockReadGuard<'a, ()>>,
    ) -> Claim<'a> {
        let mut claimed = lock(&self.claimed);
        let mut free = self.ledger.state().placements.clone();
        free.retain(|placed| !claimed.contains(&placed.id()));
        let placements = choose(free);
        claimed.extend(placements.iter().map(|placed| placed.id()));
        Claim {
            placements,
            claims: self,
            background,
        }
    }
}

impl Foreground<'_> {
    /// Waits for the background jobs, then claims all the placements that are `wanted`.
    pub async fn claim(&self, wanted: impl Fn(&Placed) -> bool) -> Claim<'_> {
        self.claims.contended.send_replace(true);
        let _alone = self.claims.background.write().await;
        self.claims.contended.send_replace(false);
        let choose =
            |all: Vec<Arc<Placed>>| all.into_iter().filter(|placed| wanted(placed)).collect();
        self.claims.claim_from_free(choose, None)
    }
}

impl Claim<'_> {
    /// Hands some of its placements to a claim of their own.
    pub fn split_off(&mut self, placements: Vec<Arc<Placed>>) -> Self {
        self.placements
            .retain(|own| !placements.iter().any(|other| other.id() == own.id()));
        Self {
            placements,
            claims: self.claims,
            background: None,
        }
    }
    /// Completes when this is a background job's claim, and an admin's job is waiting for it.
    pub async fn preempted(&self) {
        if self.background.is_none() {
            std::future::pending::<()>().await;
        }
        let mut contended = self.claims.contended.subscribe();
        contended.wait_for(|&contended| contended).await.ok();
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut claimed = lock(&self.claims.claimed);
        for placed in &self.placements {
            claimed.remove(&placed.id());
        }
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // One that was committed and replaced already is noted as that, and the first word stands.
        let ledger = &self.claims.ledger;
        if !ledger.state().commit.lists(self.id) {
            ledger.retired(|retired| retired.note(self.id, Fate::Abandoned));
        }
        self.claims
            .staging
            .send_modify(|staging| _ = staging.remove(&self.id));
    }
}
