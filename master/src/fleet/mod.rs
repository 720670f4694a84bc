//! The nodes: telling them of commits, comparing each with the ledger, and knowing how they are.

pub mod call;
mod deltas;
mod probe;
pub mod quorum;
mod roll;

pub use probe::Probe;

use crate::claims::Claims;
use crate::ledger::{Ledger, Turn};

use crate::model::erasure::Warrant;
use crate::model::fault::{self, Failures, Fault};
use crate::model::health::{Health, Tick};
use crate::model::stand_ins;
use crate::model::state::{News, Space, State, Step};
use crate::term::Term;
use dmuss_fetch::{Link, Nodes};
use dmuss_proto::{Error, Result, revocation::Revocations, v1::ReadRequest};
use futures_util::future::join_all;
use probe::Prober;
use std::time::Duration;
use std::{collections::BTreeSet, sync::Arc};

pub struct Fleet {
    pub term: Term,
    pub nodes: Arc<Nodes>,
    ledger: Arc<Ledger>,
    prober: Prober,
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
            nodes: nodes.clone(),
            ledger: ledger.clone(),
            prober: Prober {
                nodes,
                roll: roll::Roll::new(Health::new(&ledger.state())),
                ledger,
                claims,
                deltas: Default::default(),
                shown: Default::default(),
            },
        }
    }

    pub fn health<T>(&self, access: impl FnOnce(&mut Health) -> T) -> T {
        self.prober.roll.with(access)
    }

    /// Drops what is noted of placements that were replaced or abandoned.
    pub fn forget_retired(&self) {
        self.ledger.retired(|retired| {
            self.health(|health| health.forget_lacks(|id| retired.fate(id).is_some()))
        });
    }

    /// Records which folders may be [stand-ins](crate::model::stand_ins), so that a later master
    /// knows too, although they are full by then. Not safe to cancel.
    pub async fn record_stand_ins(&self) {
        let judge = || self.health(|health| stand_ins::review(health, &self.ledger.state()));
        if judge().is_some() {
            let mut turn = self.ledger.turn().await;
            if let Some(step) = judge() {
                turn.record(step).await.ok();
            }
        }
    }

    /// Completes when a probe has found a share missing since the last time.
    pub async fn repair_needed(&self) {
        self.prober.roll.repair_needed().await;
    }

    /// Records a step, and announces it. Gives the nodes that missed it. Not safe to cancel.
    pub async fn commit(&self, turn: Turn<'_>, step: Step) -> Result<Vec<String>> {
        self.commit_staged(turn, step, ()).await
    }

    /// The guards of what is `staged` end with the turn, or they would keep it from the next commit's sweep.
    pub async fn commit_staged(
        &self,
        mut turn: Turn<'_>,
        step: Step,
        staged: impl Send,
    ) -> Result<Vec<String>> {
        let old = self.ledger.state();
        let news = turn.record(step).await?;
        drop(staged);
        // A node that the new roster drops keeps its connection for this one announcement.
        let mut links = self.links(&news.nodes);
        if news.state.roster.stamp() != old.roster.stamp() {
            self.nodes
                .identity
                .set_revoked(Revocations::of(&news.state.roster));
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

    /// A node that has been away may have come back with anything, and is compared first.
    async fn tell(&self, link: &Link, state: &State, request_ids: &str) -> Result<(), Fault> {
        if self.health(|health| health.is_admitted(&link.name)) {
            self.prober
                .tell(link, state, self.ledger.heard(&link.name), request_ids)
                .await
        } else {
            self.probe(
                link,
                Probe::new(self.term.timing.call),
                self.health(Health::tick),
            )
            .await
        }
    }

    /// `tick` was taken before the node is asked, and is the same for all that are asked together.
    pub async fn probe(&self, link: &Link, probe: Probe, tick: Tick) -> Result<(), Fault> {
        self.prober.probe(link, probe, tick).await
    }

    /// Probes every node now, and gives those that failed.
    pub async fn probe_all(&self, patience: Duration) -> Failures {
        self.probe_these(&self.nodes.all(), Probe::new(patience))
            .await
    }

    pub async fn probe_these(&self, links: &[Arc<Link>], probe: Probe) -> Failures {
        let mut failures = self.round(links, probe).await;
        // What may be done on one node depends on the others, whose answers may have come later.
        let mut undecided = links.to_vec();
        self.health(|health| {
            undecided.retain(|link| match failures.get(&link.name) {
                Some(fault) => matches!(fault, Fault::Held(_)),
                None => health.spared_shares(&link.name) > 0,
            });
        });
        failures.retain(|node, _| !undecided.iter().any(|link| link.name == *node));
        failures.extend(
            self.round(
                &undecided,
                Probe {
                    scrub: false,
                    ..probe
                },
            )
            .await,
        );
        failures
    }

    async fn round(&self, links: &[Arc<Link>], probe: Probe) -> Failures {
        let (tick, mut probes) = (self.health(Health::tick), Vec::new());
        for link in links {
            let probed = self.probe(link, probe, tick);
            probes.push(async move { Some((link.name.clone(), probed.await.err()?)) });
        }
        join_all(probes).await.into_iter().flatten().collect()
    }

    /// Erases every replaced share now, and gives the nodes that still owe that. Not safe to cancel.
    pub async fn sweep(&self) -> Failures {
        self.sweep_these(self.nodes.all()).await
    }

    /// As [`Self::sweep`], but a node that is not `concerned` is left out unless it answers promptly.
    pub async fn sweep_for(&self, concerned: &BTreeSet<String>) -> Failures {
        let silence = async |link: &Arc<Link>| {
            if concerned.contains(&link.name) {
                return None;
            }
            let mut node = link.channel.node();
            let asked = call::within(
                self.term.timing.straggler,
                node.read(ReadRequest::default()),
            );
            Some((link.name.clone(), asked.await.err()?))
        };
        let (mut links, mut calls) = (self.nodes.all(), Vec::new());
        for link in &links {
            calls.push(silence(link));
        }
        let mut owing: Failures = join_all(calls).await.into_iter().flatten().collect();
        links.retain(|link| !owing.contains_key(&link.name));
        owing.extend(self.sweep_these(links).await);
        owing
    }

    async fn sweep_these(&self, links: Vec<Arc<Link>>) -> Failures {
        // This commit changes nothing, but records which nodes have the last. Should they ever show
        // an older one, they were restored, and what they hold is not taken for mere leftovers.
        let step = Step {
            space: Space::Reserve,
            ..Step::default()
        };
        self.ledger.turn().await.record(step).await.ok();
        self.ledger.end_lingering();
        let probe = Probe::new(self.term.timing.call);
        let mut owing = self
            .probe_these(
                &links,
                Probe {
                    warrant: Warrant::Sweep,
                    ..probe
                },
            )
            .await;
        for link in links {
            if self.health(|health| health.spared_shares(&link.name)) > 0 {
                let fault = Fault::unwell(
                    "keeps old shares, as it is not yet clear that they were replaced; mend what `dmuss status` shows, or run `dmuss repair --erase-unknown`",
                );
                owing.entry(link.name.clone()).or_insert(fault);
            }
        }
        owing
    }
}
