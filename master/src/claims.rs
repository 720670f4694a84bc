//! Who works on which placement, so that two jobs never meet on one.
//!
//! A job in the background gives way to an admin's, and both give way to a `destroy`.

use crate::holds::Holds;
use crate::ledger::Ledger;
use crate::model::{placed::Placed, retired::Fate, rules::Rules, scope::Scope};
use dmuss_proto::{Error, format::PlacementId};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use tokio::sync::{self, watch};

pub struct Claims {
    ledger: Arc<Ledger>,
    /// Placements being staged, and the rules that they were checked under.
    staging: watch::Sender<HashMap<PlacementId, Arc<Rules>>>,
    table: watch::Sender<Table>,
    foreground: sync::Mutex<()>,
    /// Each user has one `destroy` at a time.
    pub destroying: Holds,
}

#[derive(Default)]
struct Table {
    /// Those that a job is working on.
    busy: HashSet<PlacementId>,
    /// Those that an admin's job is going to work on.
    reserved: HashSet<PlacementId>,
    /// What is being destroyed.
    doomed: Vec<Scope>,
}

impl Table {
    /// Whether a job of a higher rank wants it.
    fn is_wanted(&self, placed: &Placed, rank: &Rank) -> bool {
        let is_doomed = || self.doomed.iter().any(|scope| placed.may_hold(scope));
        match rank {
            Rank::Background => self.reserved.contains(&placed.id()) || is_doomed(),
            Rank::Foreground => is_doomed(),
            Rank::Destroy(_) => false,
        }
    }

    fn is_free(&self, placed: &Placed, rank: &Rank) -> bool {
        !self.busy.contains(&placed.id()) && !self.is_wanted(placed, rank)
    }
}

enum Rank {
    Background,
    Foreground,
    Destroy(Scope),
}

/// The right of an admin's job to run, other than a `destroy`. There is one at a time.
pub struct Foreground<'a> {
    claims: &'a Claims,
    _alone: sync::MutexGuard<'a, ()>,
}

/// Placements that the background leaves to an admin's job.
pub struct Reservation<'a> {
    pub placements: Vec<Arc<Placed>>,
    claims: &'a Claims,
}

/// The right to repair or replace some live placements.
pub struct Claim<'a> {
    pub placements: Vec<Arc<Placed>>,
    claims: &'a Claims,
    rank: Rank,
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
            table: Default::default(),
            foreground: Default::default(),
            destroying: Default::default(),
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

    /// For a background job: claims what `choose` picks from the placements that nobody has or wants.
    pub fn try_claim(
        &self,
        choose: impl FnOnce(Vec<Arc<Placed>>) -> Vec<Arc<Placed>>,
    ) -> Option<Claim<'_>> {
        let mut placements = Vec::new();
        let any = self.table.send_if_modified(|table| {
            let mut free = self.ledger.state().placements.clone();
            free.retain(|placed| table.is_free(placed, &Rank::Background));
            placements = choose(free);
            table
                .busy
                .extend(placements.iter().map(|placed| placed.id()));
            !placements.is_empty()
        });
        any.then(|| Claim {
            placements,
            claims: self,
            rank: Rank::Background,
        })
    }

    /// Interrupts the jobs that work on a placement which may hold these secrets, and claims all such.
    pub async fn seize(&self, doomed: &Scope) -> Claim<'_> {
        self.table
            .send_modify(|table| table.doomed.push(doomed.clone()));
        self.claim(Rank::Destroy(doomed.clone()), |placed| {
            placed.may_hold(doomed)
        })
        .await
    }

    /// Waits until all the placements that are `wanted` are free at once.
    async fn claim(&self, rank: Rank, wanted: impl Fn(&Placed) -> bool) -> Claim<'_> {
        let (mut claim, mut changes) = (
            Claim {
                placements: Vec::new(),
                claims: self,
                rank,
            },
            self.table.subscribe(),
        );
        let mut take = |table: &mut Table| {
            let mut placements = self.ledger.state().placements.clone();
            placements.retain(|placed| wanted(placed));
            let are_free = placements
                .iter()
                .all(|placed| table.is_free(placed, &claim.rank));
            if are_free {
                table
                    .busy
                    .extend(placements.iter().map(|placed| placed.id()));
                claim.placements = placements;
            }
            are_free
        };
        while !self.table.send_if_modified(&mut take) {
            changes.changed().await.ok();
        }
        claim
    }
}

impl Foreground<'_> {
    /// Takes all the placements that are `wanted` away from the background. What that has replaced by the
    /// time that it gives way is taken too, if it is wanted.
    pub async fn reserve(&self, wanted: impl Fn(&Placed) -> bool) -> Reservation<'_> {
        let (claims, mut changes) = (self.claims, self.claims.table.subscribe());
        let mut reservation = Reservation {
            placements: Vec::new(),
            claims,
        };
        loop {
            let mut is_settled = false;
            claims.table.send_if_modified(|table| {
                reservation
                    .placements
                    .clone_from(&claims.ledger.state().placements);
                reservation.placements.retain(|placed| wanted(placed));
                let ids =
                    HashSet::from_iter(reservation.placements.iter().map(|placed| placed.id()));
                let is_left = |placed: &Arc<Placed>| {
                    !table.busy.contains(&placed.id()) || table.is_wanted(placed, &Rank::Foreground)
                };
                is_settled = reservation.placements.iter().all(is_left);
                std::mem::replace(&mut table.reserved, ids) != table.reserved
            });
            if is_settled {
                return reservation;
            }
            changes.changed().await.ok();
        }
    }
}

impl Reservation<'_> {
    /// Claims those of some reserved placements that no `destroy` has replaced.
    pub async fn claim(&self, some: &[Arc<Placed>]) -> Claim<'_> {
        let ids = HashSet::<_>::from_iter(some.iter().map(|placed| placed.id()));
        self.claims
            .claim(Rank::Foreground, |placed| ids.contains(&placed.id()))
            .await
    }
}

impl Claim<'_> {
    fn is_wanted(&self, table: &Table) -> bool {
        self.placements
            .iter()
            .any(|placed| table.is_wanted(placed, &self.rank))
    }

    /// Whether a job that goes first is waiting for it.
    pub fn is_preempted(&self) -> bool {
        self.is_wanted(&self.claims.table.borrow())
    }

    /// Completes once that is so, with the error to give up with.
    pub async fn preempted(&self) -> Error {
        let mut table = self.claims.table.subscribe();
        table
            .wait_for(|table| self.is_wanted(table))
            .await
            .map(drop)
            .ok();
        Error::too_few_nodes("an admin's job goes first")
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.claims.table.send_modify(|table| {
            self.placements
                .iter()
                .for_each(|placed| _ = table.busy.remove(&placed.id()));
            if let Rank::Destroy(own) = &self.rank {
                table.doomed.retain(|scope| scope != own);
            }
        });
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.claims
            .table
            .send_modify(|table| table.reserved.clear());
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
