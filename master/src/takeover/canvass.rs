//! Asking the nodes what they hold: fence first, then read.

use crate::fleet::call::{LastShown, head, within};
use crate::fleet::quorum::gather;
use crate::model::adoption::{must_stand_by, next_epoch};
use crate::model::clock;
use crate::model::erasure::Shelf;
use crate::model::fault::{Failures, Fault};
use crate::model::history::{History, Report, Reports};
use dmuss_fetch::{Link, Nodes};
use dmuss_proto::format::{claim::Claim, signing::Signer};
use dmuss_proto::lock;
use dmuss_proto::v1::{self, InventoryRequest};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

pub struct Canvass<'a> {
    nodes: &'a Nodes,
    pub signer: &'a Signer,
    /// Each node's address, and the stamp of the roster that gave it.
    addresses: BTreeMap<String, (v1::Stamp, String)>,
    highest_epoch: u64,
    /// The last that this process has made, in this takeover or an earlier one.
    claim: &'a mut Option<Claim>,
    /// Whether `claim` is of this takeover, and the highest known.
    is_current: bool,
}

pub enum Round {
    /// A master that has come after this one is at work.
    Superseded,
    /// More nodes are known now, or another master has fenced one meanwhile.
    Again,
    Done(Answers),
}

pub struct Answers {
    pub claim: Claim,
    pub reports: Reports,
    pub failures: Failures,
    /// What to add to the master's clock.
    pub correction: i64,
}

impl<'a> Canvass<'a> {
    pub fn new(nodes: &'a Nodes, signer: &'a Signer, claim: &'a mut Option<Claim>) -> Self {
        // A route may be all that is known of a node, once the first ones have all been replaced.
        let routes = nodes.identity.config.routes.iter();
        Self {
            addresses: routes
                .map(|(name, address)| (name.clone(), (Default::default(), address.clone())))
                .collect(),
            nodes,
            signer,
            highest_epoch: claim.as_ref().map_or(0, |claim| claim.epoch),
            claim,
            is_current: false,
        }
    }

    /// Adds a roster's nodes to those to ask. True if that changed anything.
    pub fn add_nodes(&mut self, roster: &v1::Roster) -> bool {
        let (stamp, mut changed) = (roster.stamp.unwrap_or_default(), false);
        for node in &roster.nodes {
            let known = self.addresses.get(&node.name);
            if known.is_none_or(|known| known.0 < stamp) {
                changed |= known.is_none_or(|known| known.1 != node.address);
                self.addresses
                    .insert(node.name.clone(), (stamp, node.address.clone()));
            }
        }
        changed
    }

    pub fn add(&mut self, history: &History) -> bool {
        self.outbid(history.commit.stamp.epoch);
        self.add_nodes(&history.roster)
    }

    fn outbid(&mut self, epoch: u64) {
        self.is_current &= epoch <= self.highest_epoch;
        self.highest_epoch = self.highest_epoch.max(epoch);
    }

    pub async fn round(&mut self) -> Round {
        let shown = &LastShown::default();
        let (nodes, timing) = (self.nodes, self.nodes.timing);
        nodes.set(
            self.addresses
                .iter()
                .map(|(name, (_, address))| (name.as_str(), address.as_str())),
        );
        let look = async |link: Arc<Link>| {
            Ok((
                head(nodes, &link, shown, timing.call).await?,
                timing.clock(),
            ))
        };
        let (heads, mut failures) = self.ask(nodes.all(), look).await;

        let epochs = heads.values().map(|(head, _)| {
            (
                head.epoch(),
                head.master_silence
                    .is_some_and(|silence| silence < timing.lease),
            )
        });
        if must_stand_by(
            self.claim.as_ref().map(|claim| claim.epoch),
            &Vec::from_iter(epochs),
        ) {
            return Round::Superseded;
        }
        let mut grown = false;
        for (head, _) in heads.values() {
            self.outbid(head.epoch());
            grown |= head
                .history
                .as_ref()
                .is_some_and(|history| self.add(history));
        }
        if grown {
            return Round::Again;
        }
        let offsets = heads
            .values()
            .filter_map(|(head, now)| Some(clock::offset(head.clock?, *now)));
        let correction = clock::correction(offsets);
        let claim = self.claim(timing.clock().saturating_add_signed(correction));

        let fence_and_read = async |link: Arc<Link>| {
            let request = InventoryRequest {
                epoch: claim.epoch,
                claim: Some(claim.signed.clone()),
                ..Default::default()
            };
            let inventory = within(timing.call, link.channel.node().inventory(request)).await?;
            Ok(Report {
                shares: Shelf::new(&inventory.shares)?.finished().into(),
                history: head(nodes, &link, shown, timing.call).await?.history,
            })
        };
        let answering = heads.keys().filter_map(|node| nodes.link(node)).collect();
        let (reports, later) = self.ask(answering, fence_and_read).await;
        for (node, _) in later
            .iter()
            .filter(|(_, fault)| matches!(fault, Fault::Fenced(_)))
        {
            // Only a signed claim sends this master round again, not a node's word.
            if let Some(link) = nodes.link(node)
                && let Ok(head) = head(nodes, &link, shown, timing.call).await
                && head.outranks(&claim)
            {
                self.is_current = false;
                return Round::Again;
            }
        }
        failures.extend(later);
        Round::Done(Answers {
            claim,
            reports,
            failures,
            correction,
        })
    }

    fn claim(&mut self, now_ms: u64) -> Claim {
        if let Some(claim) = self.claim.as_ref().filter(|_| self.is_current) {
            return claim.clone();
        }
        let [random] = dmuss_proto::secrecy::os_random();
        (self.highest_epoch, self.is_current) =
            (next_epoch(self.highest_epoch, now_ms, random), true);
        self.claim
            .insert(Claim::sign(self.signer, self.highest_epoch))
            .clone()
    }

    /// Once half of the nodes have answered, the others are not given long. One that is late is
    /// judged as any node is that returns.
    async fn ask<T, F>(
        &self,
        links: Vec<Arc<Link>>,
        call: impl Fn(Arc<Link>) -> F,
    ) -> (BTreeMap<String, T>, Failures)
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let (answers, mut failures, count) =
            (Mutex::new(BTreeMap::new()), Failures::new(), links.len());
        let mut calls = Vec::new();
        for link in links {
            let (name, answers, answer) = (link.name.clone(), &answers, call(link));
            calls.push((name.clone(), async move {
                answer
                    .await
                    .map(|answer| _ = lock(answers).insert(name, answer))
            }));
        }
        let enough = |failures: &Failures| 2 * failures.len() <= count;
        gather(
            calls,
            &mut failures,
            enough,
            |_| true,
            self.nodes.timing.straggler,
        )
        .await;
        (std::mem::take(&mut *lock(&answers)), failures)
    }
}
