//! The record of what is committed, and the one way to add to it: take the turn, record a step.

pub mod catalog;
pub mod lease;
pub mod rows;

use crate::model::names::Names;
use crate::model::placed::Placed;
use crate::model::receipts::Receipts;
use crate::model::rules::Rules;
use crate::model::state::{News, SecretKey, State, Step, superseded};
use crate::term::Term;
use catalog::WriteError;
use dmuss_proto::format::{PlacementId, signing::Signer};
use dmuss_proto::{Result, lock};
use lease::Lease;
use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};
use tokio::sync::{self, watch};
use tokio::time::Instant;

pub struct Ledger {
    pub term: Term,
    pub signer: Arc<Signer>,
    lease: Lease,
    /// The newest state that the catalog holds.
    state: watch::Sender<Arc<State>>,
    names: Mutex<Names>,
    turn: sync::Mutex<Notes>,
    /// Replaced placements, and when they may be erased.
    lingering: Mutex<HashMap<PlacementId, Instant>>,
}

/// What only the holder of the turn may read or change.
pub struct Notes {
    pub receipts: Receipts,
    /// The secret being destroyed, which must get no new entry meanwhile.
    pub destroying: Option<SecretKey>,
    /// When everything was last rewritten, in seconds since 1970.
    pub refreshed_at: u64,
}

/// The right to commit. Its holder sees the state and the names stand still.
pub struct Turn<'a> {
    pub ledger: &'a Ledger,
    notes: sync::MutexGuard<'a, Notes>,
}

impl Ledger {
    /// The catalog already holds `state`.
    pub fn new(term: Term, signer: Arc<Signer>, lease: Lease, state: State, notes: Notes) -> Self {
        Self {
            term,
            signer,
            lease,
            names: Names::of(&state).into(),
            state: watch::Sender::new(state.into()),
            turn: notes.into(),
            lingering: Mutex::default(),
        }
    }

    pub fn state(&self) -> Arc<State> {
        self.state.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<State>> {
        self.state.subscribe()
    }

    pub fn names<T>(&self, read: impl FnOnce(&Names) -> T) -> T {
        read(&lock(&self.names))
    }

    /// Runs `work`, and abandons it if other rules take over.
    pub async fn under<T>(&self, rules: &Arc<Rules>, work: impl Future<Output = T>) -> Result<T> {
        let mut states = self.subscribe();
        tokio::select! {
            biased;
            _ = states.wait_for(|state| !Arc::ptr_eq(&state.rules, rules)) => Err(superseded()),
            done = work => Ok(done),
        }
    }

    pub async fn turn(&self) -> Turn<'_> {
        Turn {
            ledger: self,
            notes: self.turn.lock().await,
        }
    }

    /// The replaced placements that reads in flight at that moment may still need.
    pub fn lingering(&self, at: Instant) -> Vec<PlacementId> {
        let mut lingering = lock(&self.lingering);
        lingering.retain(|_, until| *until > at);
        lingering.keys().copied().collect()
    }

    pub fn end_lingering(&self) {
        lock(&self.lingering).clear();
    }
}

impl Turn<'_> {
    /// Makes a step durable. Not safe to cancel. After an error, nothing has changed.
    pub async fn record(&mut self, step: Step) -> Result<News> {
        let ledger = self.ledger;
        let old = ledger.state();
        let new = Arc::new(old.after(&step, &ledger.signer)?);
        let mut edits = vec![rows::commit(&new)];
        edits.extend((new.roster.stamp() != old.roster.stamp()).then(|| rows::roster(&new)));
        edits.extend(
            step.added()
                .map(|placed| rows::placement(placed, &ledger.signer)),
        );
        edits.extend(step.remove.iter().map(|&id| (Placed::row_key(id), None)));
        let receipts = (!step.receipts.is_empty())
            .then(|| Receipts::row(new.commit.stamp.sequence, &step.receipts));
        edits.extend(receipts.clone().map(|(key, row)| (key, Some(row))));
        edits.extend(self.receipts.expire().into_iter().map(|key| (key, None)));
        let refreshed_at = step.refreshed.then(|| dmuss_proto::timing::now().as_secs());
        edits.extend(refreshed_at.map(rows::refreshed));

        match ledger.lease.write(edits, step.space).await {
            Ok(()) => {}
            Err(WriteError::Refused(error)) => return Err(error),
            Err(WriteError::Doubtful(error)) => {
                ledger.term.step_down(&error);
                // The row may be there after all. Holding the turn and the staged shares until
                // this task is cancelled keeps them from being collected as abandoned.
                std::future::pending::<()>().await;
            }
        }

        if let Some((key, row)) = receipts {
            self.receipts.learn(key, &row);
        }
        self.refreshed_at = refreshed_at.unwrap_or(self.refreshed_at);
        let erasable = Instant::now() + ledger.term.timing.linger;
        lock(&ledger.lingering).extend(step.remove.iter().map(|&id| (id, erasable)));
        let mut names = lock(&ledger.names);
        names.follow(&step, &new);
        ledger.state.send_replace(new.clone());
        drop(names);
        Ok(new.news_since(&old, &step))
    }
}

impl Deref for Turn<'_> {
    type Target = Notes;

    fn deref(&self) -> &Notes {
        &self.notes
    }
}

impl DerefMut for Turn<'_> {
    fn deref_mut(&mut self) -> &mut Notes {
        &mut self.notes
    }
}
