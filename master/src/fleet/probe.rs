//! Comparing one node with the ledger: find out what it holds, bring it the newest commit if that
//! is safe, erase what has been replaced, and note what it lacks.

use super::call::{LastShown, head, traced, within};
use super::{deltas::Deltas, roll::Roll};
use crate::claims::Claims;
use crate::ledger::Ledger;
use crate::model::admission::{Admission, Decision};
use crate::model::erasure::{Review, Shelf, Warrant};
use crate::model::health::Tick;
use crate::model::history::{History, Report};
use crate::model::{clock, fault::Fault, formats, state::State};
use crate::term::stepped_down;
use dmuss_fetch::{Link, Nodes};
use dmuss_proto::v1::{AnnounceRequest, EraseRequest, InventoryRequest, Stamp};
use dmuss_proto::{certificate::Lifetime, revocation};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

pub struct Prober {
    pub nodes: Arc<Nodes>,
    pub ledger: Arc<Ledger>,
    pub claims: Arc<Claims>,
    pub roll: Roll,
    pub shown: LastShown,
    pub deltas: Deltas,
}

/// One comparison, with one node or with several at once.
#[derive(Clone, Copy)]
pub struct Probe {
    /// How long a node gets to answer.
    pub patience: Duration,
    /// The node verifies every share first.
    pub scrub: bool,
    pub warrant: Warrant,
}

impl Probe {
    pub fn new(patience: Duration) -> Self {
        Self {
            patience,
            scrub: false,
            warrant: Warrant::None,
        }
    }
}

impl Prober {
    /// `tick` was taken before the node is asked. Safe to cancel.
    pub async fn probe(&self, link: &Link, probe: Probe, tick: Tick) -> Result<(), Fault> {
        let term = &self.ledger.term;
        let fault = match self.compare(link, probe, tick).await {
            Err(fault) if !term.tasks.is_stopped() && !matches!(fault, Fault::Held(_)) => fault,
            outcome => return outcome,
        };
        self.deltas.forget(&link.name);
        self.roll
            .with(|health| health.note_down(&link.name, &fault));
        if matches!(fault, Fault::Fenced(_)) && self.is_deposed(link, probe.patience).await {
            term.step_down(&fault);
        }
        Err(fault)
    }

    /// One node's word cannot depose this master, but a signed claim or commit can. So can the word
    /// of most nodes, as this master cannot check what a later key has signed.
    async fn is_deposed(&self, link: &Link, patience: Duration) -> bool {
        match head(&self.nodes, link, &self.shown, patience).await {
            Ok(head) => head.outranks(&self.ledger.term.claim),
            Err(_) => {
                let state = self.ledger.state();
                self.roll.with(|health| {
                    health.is_fenced_by_most(state.roster.addresses().map(|node| node.0))
                })
            }
        }
    }

    async fn compare(&self, link: &Link, probe: Probe, tick: Tick) -> Result<(), Fault> {
        let (ledger, term, name) = (&self.ledger, &self.ledger.term, link.name.as_str());
        let (asked_at, before, heard) = (Instant::now(), ledger.state(), ledger.heard(name));
        let request = InventoryRequest {
            epoch: term.epoch,
            scrub: probe.scrub,
            claim: Some(term.claim.signed.clone()),
            ..InventoryRequest::default()
        };
        let inventory = within(
            probe.patience,
            link.channel.node().inventory(request.clone()),
        )
        .await?;
        let (shelf, received_at) = (Shelf::new(&inventory.shares)?, term.timing.clock());
        let correction = self.roll.with(|health| {
            let node = health.node(name);
            let mut lifetime = Lifetime::until(inventory.certificate_expires_at);
            lifetime.warn_at = inventory.certificate_warn_at.unwrap_or(lifetime.warn_at);
            node.certificate = Some(lifetime).filter(|lifetime| lifetime.expires_at != 0);
            (node.follows_keys, node.has_retired_commit) =
                (inventory.follows_keys, inventory.has_retired_commit);
            node.share_format = Some(inventory.share_format);
            node.clock_offset = inventory
                .clock
                .map(|theirs| clock::offset(theirs, received_at));
            health.clock_correction()
        });
        correction
            .into_iter()
            .for_each(|correction| term.correct_clock(correction));

        if inventory.commit < heard {
            self.roll.with(|health| health.note_gone_back(name));
        }
        // A node with a commit of this epoch was admitted before, and at most lags behind.
        let is_ours = inventory
            .commit
            .is_some_and(|stamp| stamp.epoch == term.epoch && Some(stamp) >= heard);
        let history = match inventory.commit {
            None => None,
            Some(_) if is_ours => Some(before.history()),
            Some(stamp) => self.history_of(link, stamp, probe.patience).await?,
        };
        let report = Report {
            history: history.clone(),
            shares: shelf.finished().into(),
        };
        self.roll
            .with(|health| health.note_report(name, tick, report, term.epoch));

        // In this order: a placement stops staging only after it has entered the state.
        let mut busy = self.claims.staging();
        let state = ledger.state();
        busy.extend(ledger.lingering(asked_at));
        if !is_ours {
            if let Err(held) = self.admit(name, &state, heard) {
                // It goes on serving its users, and so must know who is revoked.
                let none = Default::default();
                let theirs = history.as_ref().map_or(&none, |theirs| &**theirs.roster);
                if revocation::lacks(theirs, &state.roster) || theirs.admins != state.roster.admins
                {
                    let request = InventoryRequest {
                        revocations: Some(state.roster.signed.clone()),
                        scrub: false,
                        ..request
                    };
                    within(probe.patience, link.channel.node().inventory(request)).await?;
                }
                return Err(held);
            }
            if let Some(old) = &history {
                ledger.retired(|retired| retired.note_replaced(&old.commit, &state.commit));
            }
        }
        if inventory.commit == Some(state.commit.stamp) {
            self.note_told(name, &state);
        } else {
            self.tell(link, &state, None, "").await?;
        }

        let found = ledger.retired(|retired| {
            self.roll.with(|health| {
                let warrant = probe.warrant;
                Review {
                    node: name,
                    before: &before,
                    now: &state,
                    busy: &busy,
                    retired,
                    health,
                    warrant,
                }
                .of(&shelf)
            })
        });
        // An epoch that has ended may not know what the catalog holds.
        if term.tasks.is_stopped() {
            return Err(stepped_down().into());
        }
        if !found.garbage.is_empty() || found.erase_unknown {
            let request = EraseRequest {
                epoch: term.epoch,
                placements: found.garbage.iter().map(|id| id.to_bytes()).collect(),
                unknown: found.erase_unknown,
            };
            within(term.timing.stall, link.channel.node().erase(request)).await?;
        }
        // Only now, as a node that is too old must still hear of revocations, and erase old shares.
        formats::check_node(state.rules.sides()[0], name, inventory.share_format)?;
        self.roll
            .note_stock(name, tick, found.stock, &ledger.state());
        Ok(())
    }

    async fn history_of(
        &self,
        link: &Link,
        stamp: Stamp,
        patience: Duration,
    ) -> Result<Option<History>, Fault> {
        let known = self
            .roll
            .with(|health| health.history_of(&link.name).cloned());
        match known.filter(|known| known.commit.stamp == stamp) {
            Some(known) => Ok(Some(known)),
            None => Ok(head(&self.nodes, link, &self.shown, patience)
                .await?
                .history),
        }
    }

    fn admit(&self, node: &str, state: &State, heard: Option<Stamp>) -> Result<(), Fault> {
        self.roll.with(|health| {
            match (Admission {
                state,
                health,

                node,
                heard,
            })
            .decide()
            {
                Decision::Admit => Ok(()),
                Decision::Hold(hold) => Err(health.note_hold(node, hold)),
                Decision::TakeOverAgain => {
                    health.news_from = Some(node.into());
                    let cause = format!("node {node} has changes to take in");
                    self.ledger.term.step_down(&cause);
                    Err(Fault::Held(cause))
                }
            }
        })
    }

    /// Gives an admitted node a commit, and its roster if the node lacks that. The node refuses if
    /// its own commit is older than `heard`, as its folder was then changed since it was admitted.
    pub async fn tell(
        &self,
        link: &Link,
        state: &State,
        heard: Option<Stamp>,
        request_ids: &str,
    ) -> Result<(), Fault> {
        let known = self.roll.with(|health| health.roster_of(&link.name));
        let mut with_roster = known != Some(state.roster.stamp());
        let mut delta = self
            .deltas
            .to(&self.ledger.signer, &link.name, &state.commit);
        loop {
            let request = AnnounceRequest {
                commit: delta.is_none().then(|| state.commit.signed.clone()),
                delta: delta.clone(),
                roster: with_roster.then(|| state.roster.signed.clone()),
                heard,
            };
            let mut node = link.channel.node();
            let call = node.announce(traced(request, request_ids));
            // It may be of another release when it next answers.
            let forget = |_: &Fault| self.deltas.forget(&link.name);
            let reply = within(self.ledger.term.timing.call, call)
                .await
                .inspect_err(forget)?;
            if reply.needs_commit {
                delta
                    .take()
                    .ok_or_else(|| Fault::unwell("did not take the commit"))?;
            } else if !reply.needs_roster {
                if reply.takes_deltas {
                    self.deltas.note(&link.name, &state.commit);
                }
                self.note_told(&link.name, state);
                return Ok(());
            } else if std::mem::replace(&mut with_roster, true) {
                return Err(Fault::unwell("did not take the roster"));
            }
        }
    }

    fn note_told(&self, node: &str, state: &State) {
        self.ledger.note_heard(node, state.commit.stamp);
        self.roll
            .with(|health| health.note_roster(node, state.roster.stamp()));
    }
}
