//! The record of what is committed, and the one way to add to it: take the turn, record a step.

pub mod catalog;
pub mod last_known;
pub mod lease;
pub mod rows;

use crate::holds::Holds;
use crate::model::changes::Judged;
use crate::model::history::History;
use crate::model::joined::Joined;
use crate::model::names::Names;
use crate::model::placed::Placed;
use crate::model::receipts::Receipts;
use crate::model::retired::Retired;
use crate::model::rules::Rules;
use crate::model::scope::Scope;
use crate::model::state::{News, Space, State, Step, superseded};
use crate::term::Term;
use catalog::{Edits, WriteError};
use dmuss_proto::format::{PlacementId, signing::Signer};
use dmuss_proto::{Result, lock, v1::Stamp};
use lease::Lease;
use std::collections::{BTreeMap, HashMap};
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use tokio::sync::{self, watch};
use tokio::time::Instant;

pub struct Ledger {
    pub term: Term,
    pub signer: Arc<Signer>,
    /// Whoever holds a user sees that its secrets get no other new entry.
    pub writing: Holds,
    lease: Lease,
    /// The newest state that the catalog holds.
    state: watch::Sender<Arc<State>>,
    names: Mutex<Names>,
    turn: sync::Mutex<Notes>,
    /// Replaced placements, and when they may be erased.
    lingering: Mutex<HashMap<PlacementId, Instant>>,
    retired: Mutex<Retired>,
    /// The newest commit that each node is known to have stored.
    heard: Mutex<BTreeMap<String, Stamp>>,
    /// The master's identity folder.
    folder: PathBuf,
    is_remembered: AtomicBool,
}

/// What only the holder of the turn may read or change.
pub struct Notes {
    pub receipts: Receipts,
    /// The secrets being destroyed, which must get no new entry meanwhile.
    pub destroying: Vec<Scope>,
    pub judged: Judged,
}

/// The right to commit. Its holder sees the state and the names stand still, and waits for no node.
pub struct Turn<'a> {
    pub ledger: &'a Ledger,
    notes: sync::MutexGuard<'a, Notes>,
}

impl Ledger {
    /// The catalog already holds `state`.
    pub async fn open(
        term: Term,
        signer: Arc<Signer>,
        lease: Lease,
        folder: PathBuf,
        state: State,
        receipts: Receipts,
    ) -> Self {
        let ledger = Self {
            term,
            signer,
            writing: Holds::default(),
            lease,
            names: Names::of(&state).into(),
            heard: state.commit.provenance.heard.clone().into(),
            state: watch::Sender::new(state.into()),
            turn: Notes {
                receipts,
                destroying: Vec::new(),
                judged: Judged::default(),
            }
            .into(),
            lingering: Mutex::default(),
            retired: Mutex::default(),
            folder,
            is_remembered: AtomicBool::new(false),
        };
        ledger.remember(ledger.state().history()).await;
        ledger
    }

    async fn remember(&self, history: History) {
        let folder = self.folder.clone();
        let written = self
            .term
            .tasks
            .blocking(move || last_known::write(&folder, &history));
        self.is_remembered.store(written.await, Ordering::Relaxed);
    }

    /// Whether the roster in force would outlive the loss of the catalog and a restore of the nodes.
    pub fn is_remembered(&self) -> bool {
        self.is_remembered.load(Ordering::Relaxed)
    }

    pub fn heard(&self, node: &str) -> Option<Stamp> {
        lock(&self.heard).get(node).copied()
    }

    pub fn note_heard(&self, node: &str, stamp: Stamp) {
        let mut heard = lock(&self.heard);
        let known = heard.entry(node.into()).or_default();
        *known = stamp.max(*known);
    }

    pub fn retired<T>(&self, access: impl FnOnce(&mut Retired) -> T) -> T {
        access(&mut lock(&self.retired))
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

    /// The state and the names of one and the same commit.
    pub fn look<T>(&self, read: impl FnOnce(&State, &Names) -> T) -> T {
        self.names(|names| read(&self.state(), names))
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

    /// Once the epoch has ended, nobody gets the turn again.
    pub async fn turn(&self) -> Turn<'_> {
        let notes = self.turn.lock().await;
        if self.term.tasks.is_stopped() {
            std::future::pending::<()>().await;
        }
        Turn {
            ledger: self,
            notes,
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
        let heard = lock(&ledger.heard).clone();
        let new = Arc::new(old.after(&step, &heard, &ledger.signer)?);
        let mut edits = vec![rows::commit(&new.history())];
        edits.extend(
            (new.roster.stamp() != old.roster.stamp()).then(|| rows::roster(&new.history())),
        );
        edits.extend(
            step.added()
                .map(|placed| rows::placement(placed, &ledger.signer)),
        );
        edits.extend(step.remove.iter().map(|&id| (Placed::row_key(id), None)));
        let receipts = (!step.receipts.is_empty())
            .then(|| Receipts::row(new.commit.stamp.sequence, &step.receipts));
        edits.extend(receipts.clone().map(|(key, row)| (key, Some(row))));
        edits.extend(self.receipts.expire().into_iter().map(|key| (key, None)));
        self.write(edits, step.space).await?;
        if last_known::is_outdated(&old.history(), &new.history()) {
            ledger.remember(new.history()).await;
        }

        if let Some((key, row)) = receipts {
            self.receipts.learn(key, &row);
        }
        if !step.remove.is_empty() {
            lock(&ledger.retired).note_replaced(&old.commit, &new.commit);
        }
        let erasable = Instant::now() + ledger.term.timing.linger;
        lock(&ledger.lingering).extend(step.remove.iter().map(|&id| (id, erasable)));
        let mut names = lock(&ledger.names);
        names.follow(&step, &new);
        ledger.state.send_replace(new.clone());
        drop(names);
        Ok(new.news_since(&old, &step))
    }

    /// Records what was read back of a committed placement. Not safe to cancel.
    pub async fn learn(&mut self, placed: Arc<Placed>) {
        let ledger = self.ledger;
        if let Some(state) = ledger.state().with(&placed) {
            // The nodes have it, so a catalog that has no room for it loses nothing.
            self.write(
                vec![rows::placement(&placed, &ledger.signer)],
                Space::Reserve,
            )
            .await
            .ok();
            let mut names = lock(&ledger.names);
            names.learn(&placed);
            names.keep_users_of(&state);
            ledger.state.send_replace(state.into());
        }
    }

    /// Puts another history into the catalog, and ends the epoch so that the next begins from it.
    pub async fn supersede(mut self, history: History, cause: &str) -> Result<()> {
        let mut edits = vec![rows::commit(&history), rows::roster(&history)];
        edits.extend(self.receipts.row_keys().map(|key| (key.into(), None)));
        self.write(edits, Space::Reserve).await?;
        self.ledger.term.step_down(&cause);
        Ok(())
    }

    /// Puts another signing key into the master's folder and into the catalog, where a standby learns
    /// of it, and ends the epoch so that the next begins with it. Not safe to cancel.
    pub async fn change_key(mut self, signer: Signer) -> Result<()> {
        let (ledger, signer) = (self.ledger, Arc::new(signer));
        let (folder, file) = (ledger.folder.clone(), signer.clone());
        let written = ledger
            .term
            .tasks
            .blocking(move || file.write(&folder))
            .await;
        written.map_err(|error| {
            error.context("the master must be able to write to its identity folder")
        })?;
        let state = ledger.state();
        let stamp = Stamp {
            sequence: state.commit.stamp.sequence + 1,
            ..state.commit.stamp
        };
        let history = Joined::new(&state.history()).sign(stamp, &signer);
        let recorded = self
            .write(
                vec![rows::commit(&history), rows::roster(&history)],
                Space::Reserve,
            )
            .await;
        ledger.lease.release().await;
        ledger.term.step_down(&"the signing key has changed");
        recorded
    }

    async fn write(&mut self, edits: Edits, space: Space) -> Result<()> {
        match self.ledger.lease.write(edits, space).await {
            Ok(()) => Ok(()),
            Err(WriteError::Refused(error)) => Err(error),
            Err(WriteError::Doubtful(error)) => {
                self.ledger.term.step_down(&error);
                // The row may be there after all. Holding the turn and the staged shares until
                // this task is cancelled keeps them from being collected as abandoned.
                std::future::pending().await
            }
        }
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
