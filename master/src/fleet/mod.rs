//! The nodes: telling them of commits, comparing each with the ledger, and knowing how they are.

pub mod call;
pub mod quorum;

use crate::claims::Claims;
use crate::ledger::{Ledger, Turn};
use crate::model::erasure::{Review, Unknown};
use crate::model::fault::{self, Failures, Fault};
use crate::model::health::Health;
use crate::model::state::{News, State, Step};
use crate::term::{Term, stepped_down};
use call::{traced, within};
use dmuss_fetch::{Link, Nodes};
use dmuss_proto::format::records::Commit;
use dmuss_proto::v1::{AnnounceRequest, EraseRequest, HeadRequest, InventoryRequest};
use dmuss_proto::{Error, Result, lock};
use futures_util::future::join_all;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::{sync::Notify, time::Instant};

pub struct Fleet {
    pub term: Term,
    pub nodes: Arc<Nodes>,
    ledger: Arc<Ledger>,
    claims: Arc<Claims>,
    health: Mutex<Health>,
    repair_needed: Notify,
}

/// What a comparison with a node does beyond the usual.
#[derive(Clone, Copy, Default)]
pub struct Probe {
    pub scrub: bool,
    pub unknown: Unknown,
}

/// A recorded state, and the connections on which to announce it.
pub struct Announcement {
    news: News,
    links: Vec<Arc<Link>>,
}

impl Fleet {
    pub fn new(nodes: Arc<Nodes>, ledger: Arc<Ledger>, claims: Arc<Claims>) -> Self {
        Self {
            term: ledger.term.clone(),
            nodes,
            ledger,
            claims,
            health: Mutex::default(),
            repair_needed: Notify::new(),
        }
    }

    pub fn health<T>(&self, access: impl FnOnce(&mut Health) -> T) -> T {
        access(&mut lock(&self.health))
    }

    /// Completes when a probe has found a share missing since the last time.
    pub async fn repair_needed(&self) {
        self.repair_needed.notified().await;
    }

    /// Records a step, and announces it. Gives the nodes that missed it. Not safe to cancel.
    pub async fn commit(&self, mut turn: Turn<'_>, step: Step) -> Result<Vec<String>> {
        let old = self.ledger.state();
        let news = turn.record(step).await?;
        // A node that the new roster drops keeps its connection for this one announcement.
        let mut links = self.links(&news.nodes);
        if news.state.roster.stamp() != old.roster.stamp() {
            self.nodes.identity.set_revoked(&news.state.roster.revoked);
            self.nodes.set(news.state.roster.addresses());
            links.retain(|link| self.nodes.link(&link.name).is_none());
            links.extend(self.nodes.all());
        }
        drop(turn);
        self.announce(Announcement { news, links }, "").await
    }

    /// The current state, to be announced to the nodes of these users.
    pub fn concerning<'a>(&self, users: impl IntoIterator<Item = &'a str>) -> Announcement {
        let news = self.ledger.state().news_for(users);
        let links = self.links(&news.nodes);
        Announcement { news, links }
    }

    pub fn links(&self, nodes: impl IntoIterator<Item: AsRef<str>>) -> Vec<Arc<Link>> {
        let link = |node: &str| self.nodes.link(node);
        nodes
            .into_iter()
            .filter_map(|node| link(node.as_ref()))
            .collect()
    }

    /// Returns once readers are sure to see the state, with the nodes that missed it. The others
    /// hear of it from the next probe. Safe to cancel.
    pub async fn announce(
        &self,
        announcement: Announcement,
        request_ids: &str,
    ) -> Result<Vec<String>> {
        let Announcement { news, links } = announcement;
        let mut calls = Vec::new();
        for link in &links {
            calls.push((link.name.clone(), self.tell(link, &news.state, request_ids)));
        }
        let mut failures = Failures::new();
        quorum::gather(
            calls,
            &mut failures,
            |failures| news.quorum.holds_despite(failures),
            |node| !self.health(|health| health.is_down(node)),
            self.term.timing.straggler,
        )
        .await;
        self.health(|health| health.note_failures(&failures));
        if news.quorum.holds_despite(&failures) {
            return Ok(failures.into_keys().collect());
        }
        Err(Error::no_master(format!(
            "the change is recorded, but too few nodes have heard of it; it takes effect when they return{}",
            fault::describe(&failures)
        )))
    }

    /// Gives one node a commit, and its roster if the node lacks that.
    async fn tell(&self, link: &Link, state: &State, request_ids: &str) -> Result<(), Fault> {
        let known = self.health(|health| health.roster_of(&link.name));
        let mut with_roster = known != Some(state.roster.stamp());
        loop {
            let request = AnnounceRequest {
                commit: Some(state.commit.signed.clone()),
                roster: with_roster.then(|| state.roster.signed.clone()),
            };
            let mut node = link.channel.node();
            let call = node.announce(traced(request, request_ids));
            if !within(self.term.timing.call, call).await?.needs_roster {
                self.health(|health| health.note_roster(&link.name, state.roster.stamp()));
                return Ok(());
            }
            if std::mem::replace(&mut with_roster, true) {
                return Err(Fault::unwell("did not take the roster"));
            }
        }
    }

    /// Probes every node now, and gives those that failed.
    pub async fn probe_all(&self, patience: Duration) -> Failures {
        self.probe_these(&self.nodes.all(), Probe::default(), patience)
            .await
    }

    pub async fn probe_these(
        &self,
        links: &[Arc<Link>],
        probe: Probe,
        patience: Duration,
    ) -> Failures {
        let mut probes = Vec::new();
        for link in links {
            let probed = self.probe(link, probe, patience);
            probes.push(async move { Some((link.name.clone(), probed.await.err()?)) });
        }
        join_all(probes).await.into_iter().flatten().collect()
    }

    /// Erases every replaced share now, and gives the nodes that still owe that.
    pub async fn sweep(&self) -> Failures {
        self.ledger.end_lingering();
        self.probe_all(self.term.timing.call).await
    }

    /// Brings a node the newest commit, erases what no commit lists, and notes what it lacks.
    pub async fn probe(&self, link: &Link, probe: Probe, patience: Duration) -> Result<(), Fault> {
        let Err(fault) = self.compare(link, probe, patience).await else {
            return Ok(());
        };
        if self.term.tasks.is_stopped() {
            return Err(fault);
        }
        self.health(|health| health.note_down(&link.name, &fault));
        if let Fault::Fenced(_) = fault {
            // Only a signed commit can depose this master, not a node's word.
            let head = within(patience, link.channel.node().head(HeadRequest::default())).await?;
            let theirs = Commit::verify(
                &self.nodes.identity.verifier,
                &head.commit.unwrap_or_default(),
            )?;
            if theirs.stamp.epoch > self.term.epoch {
                self.term.step_down(&fault);
            }
        }
        Err(fault)
    }

    async fn compare(&self, link: &Link, probe: Probe, patience: Duration) -> Result<(), Fault> {
        let (epoch, name) = (self.term.epoch, &link.name);
        let (asked_at, tick, before) = (
            Instant::now(),
            self.health(Health::tick),
            self.ledger.state(),
        );
        let request = InventoryRequest {
            epoch,
            scrub: probe.scrub,
        };
        let inventory = within(patience, link.channel.node().inventory(request)).await?;

        // In this order: a placement stops staging only after it has entered the state.
        let mut busy = self.claims.staging();
        let state = self.ledger.state();
        busy.extend(self.ledger.lingering(asked_at));
        if inventory.commit == Some(state.commit.stamp) {
            self.health(|health| health.note_roster(name, state.roster.stamp()));
        } else {
            self.tell(link, &state, "").await?;
        }
        let review = Review {
            before: &before,
            now: &state,
            busy: &busy,
            unknown: probe.unknown,
        };
        let (stock, garbage) = review.of(name, &inventory)?;
        // An epoch that has ended may not know what the catalog holds.
        if self.term.tasks.is_stopped() {
            return Err(stepped_down().into());
        }
        if !garbage.is_empty() || probe.unknown == Unknown::Erase {
            let request = EraseRequest {
                epoch,
                placements: garbage.iter().map(|id| id.to_bytes()).collect(),
                unknown: probe.unknown == Unknown::Erase,
            };
            within(self.term.timing.stall, link.channel.node().erase(request)).await?;
        }
        let is_whole = stock.missing.is_empty();
        self.health(|health| health.note_stock(name, tick, stock));
        if !is_whole {
            self.repair_needed.notify_one();
        }
        Ok(())
    }
}
