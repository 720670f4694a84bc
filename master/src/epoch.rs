//! The parts of an active master, wired together. All are dropped when it steps down.
//!
//! # The order of locks
//!
//! Each lock is private to one type. A task that holds several took them in this order:
//!
//! 1. `Applier::applying`, for a whole change of topology;
//! 2. `Claims::foreground`, for one job of an admin's, or a user in `Claims::destroying`;
//! 3. a `Claim`, or users in `Ledger::writing`;
//! 4. `Ledger::turn`, for one commit;
//! 5. the catalog in `Lease`, for one transaction;
//! 6. `Claims::table`;
//! 7. `Ledger::retired`;
//! 8. any one of the others: the names, the nodes' health, the queue of writes, and so on.
//!
//! Only the first five are held across an `await`.

use crate::claims::Claims;
use crate::fleet::{Fleet, Probe};
use crate::jobs::apply::{Applier, Resumer};
use crate::jobs::reread::reread;
use crate::jobs::{compaction::Compactor, refresh::Schedule, repair::Repairer};
use crate::jobs::{rewrite::Rewriter, watch::Watch, worker::Workers};
use crate::ledger::Ledger;
use crate::model::{compaction::Class, fault::Failures};
use crate::place::Placer;
use crate::term::Term;
use crate::write::SmallWrites;
use dmuss_fetch::Nodes;
use std::sync::Arc;

pub struct Epoch {
    pub term: Term,
    pub ledger: Arc<Ledger>,
    pub fleet: Arc<Fleet>,
    pub placer: Placer,
    pub rewriter: Rewriter,
    pub writes: Arc<SmallWrites>,
    pub applier: Arc<Applier>,
    pub workers: Workers,
    /// What the takeover has noticed, for `status`.
    pub warnings: Vec<String>,
}

/// What an epoch learns from its takeover, beside the state.
pub struct Beginning {
    /// The nodes that did not answer.
    pub silent: Failures,
    pub warnings: Vec<String>,
}

impl Epoch {
    pub async fn start(ledger: Ledger, nodes: Arc<Nodes>, beginning: Beginning) -> Self {
        let (term, ledger) = (ledger.term.clone(), Arc::new(ledger));
        let claims = Arc::new(Claims::new(ledger.clone()));
        let fleet = Arc::new(Fleet::new(nodes, ledger.clone(), claims.clone()));
        let placer = Placer {
            ledger: ledger.clone(),
            claims: claims.clone(),
            fleet: fleet.clone(),
        };
        let rewriter = Rewriter {
            ledger: ledger.clone(),
            claims,
            fleet: fleet.clone(),
        };
        let writes = Arc::new(SmallWrites::new(placer.clone()));
        let applier = Arc::new(Applier::new(rewriter.clone()));

        // This finishes a commit that the last master left half announced.
        fleet.health(|health| health.note_failures(&beginning.silent));
        let mut answering = fleet.nodes.all();
        answering.retain(|link| !beginning.silent.contains_key(&link.name));
        fleet
            .probe_these(&answering, Probe::new(term.timing.recheck()))
            .await;
        reread(&ledger, &fleet).await;
        term.tasks.spawn(writes.clone().run());
        let mut workers = Workers::new(term.clone());
        workers.spawn(Watch::new(fleet.clone()));
        workers.spawn(Repairer::new(rewriter.clone()));
        workers.spawn(Resumer::new(applier.clone()));
        workers.spawn(Compactor::new(Class::Small, rewriter.clone()));
        workers.spawn(Compactor::new(Class::Large, rewriter.clone()));
        workers.spawn(Schedule::new(rewriter.clone()));
        Self {
            term,
            ledger,
            fleet,
            placer,
            rewriter,
            writes,
            applier,
            workers,
            warnings: beginning.warnings,
        }
    }
}
