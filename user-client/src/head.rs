//! Finding the newest commit, and following the roster to the user's nodes.

use crate::saved::{self, Evidence};
use crate::view::View;
use dmuss_fetch::{Link, Nodes, Reader};
use dmuss_proto::format::excerpt::Excerpt;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::v1::{self, HeadRequest, HeadResponse};
use dmuss_proto::{Error, Result, lock, peer_text, revocation::Revocations};
use futures_util::stream::{FuturesUnordered, StreamExt};
use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};

pub struct Heads {
    pub nodes: Arc<Nodes>,
    known: Mutex<Known>,
}

/// Only ever replaced by newer records, so one client never goes back in time.
#[derive(Default)]
struct Known {
    roster: Option<Arc<Roster>>,
    view: Option<Arc<View>>,
    roster_evidence: Option<Evidence>,
    view_evidence: Option<Evidence>,
}

/// What one round of asking came to.
enum Polled {
    Sure,
    /// The user's nodes changed, so the answers were from the wrong ones.
    Redirected,
}

impl Heads {
    pub fn new(nodes: Arc<Nodes>) -> Self {
        let identity = nodes.identity.clone();
        nodes.set(
            identity
                .config
                .nodes
                .iter()
                .map(|(name, address)| (name.as_str(), address.trim())),
        );
        let heads = Self {
            nodes,
            known: Mutex::default(),
        };
        let saved = saved::read(&identity);
        // The nodes in `config.toml` may be long gone.
        saved
            .iter()
            .filter_map(|one| one.as_ref().err())
            .for_each(|disowned| heads.also_try(disowned));
        for (roster, evidence) in saved.into_iter().flatten() {
            heads.adopt(roster, evidence);
        }
        heads
    }

    /// Takes an unverified roster as a hint of where to ask. Nodes prove who they are, and all that
    /// they say is verified.
    fn also_try(&self, roster: &v1::Roster) {
        let own = roster.users.iter().find(|grant| grant.user == self.user());
        let hinted = roster.nodes.iter().filter(|node| {
            own.is_some_and(|grant| grant.nodes.contains(&node.name))
                && dmuss_input::check_identifier("node", &node.name).is_ok()
                && peer_text::line(&node.address) == node.address
        });
        let configured = self.nodes.identity.config.nodes.iter();
        let configured = configured.map(|(name, address)| (name.as_str(), address.trim()));
        self.nodes
            .set(configured.chain(hinted.map(|node| (node.name.as_str(), node.address.as_str()))));
    }

    fn user(&self) -> &str {
        &self.nodes.identity.principal.name
    }

    pub fn known(&self) -> Option<Arc<View>> {
        lock(&self.known).view.clone()
    }

    /// Asks for what is newer than the known records.
    pub fn request(&self) -> HeadRequest {
        let known = lock(&self.known);
        HeadRequest {
            commit: known.view.as_ref().map(|view| view.commit.stamp),
            roster: known.roster.as_ref().map(|roster| roster.stamp()),
            takes_excerpt: true,
        }
    }

    /// Takes in the news that came with the reads of `reader`, which has asked these `links`. Gives the
    /// view if they show it to be the newest.
    pub fn catch_up(&self, reader: &Reader, links: &[Arc<Link>]) -> Option<Arc<View>> {
        // Which node has sent bad news is for a refresh to say.
        reader
            .take_news()
            .try_for_each(|reply| self.absorb(reply?))
            .ok()?;
        // A node that has moved may have left an old process behind, whose word no longer counts.
        self.known()
            .filter(|view| self.nodes.are(links) && self.is_confirmed(view, reader))
    }

    /// Whether the nodes that `answered` are sure to include one that has the newest commit.
    fn is_quorum(&self, answered: impl Fn(&str) -> bool, failed: impl Fn(&str) -> bool) -> bool {
        let Some(roster) = lock(&self.known).roster.clone() else {
            return false;
        };
        let grant = roster.grant(self.user()).filter(|grant| !grant.moving);
        grant.is_some_and(|grant| {
            roster
                .tolerance()
                .is_read_quorum(&grant.nodes, answered, failed)
        })
    }

    /// Whether the nodes that `reader` heard from show `view` to be the newest.
    pub fn is_confirmed(&self, view: &View, reader: &Reader) -> bool {
        let claims = reader.claims();
        claims.values().all(|&claim| claim <= view.commit.stamp)
            && self.is_quorum(|node| claims.contains_key(node), |_| false)
    }

    /// Hears from enough further nodes to [confirm](Self::is_confirmed) a view, if a read that goes
    /// to the nodes of a partial stripe, the `asked` ones, would be too few for that.
    pub async fn ask_beside(&self, asked: BTreeSet<&str>, reader: &Reader) {
        let links = self.nodes.all();
        let mut heard: BTreeSet<&str> = asked;
        let mut calls = FuturesUnordered::new();
        for link in links.iter().filter(|link| !link.is_suspect()) {
            if !heard.contains(link.name.as_str()) {
                calls.push(async move { reader.ask_for_claim(link).await.then_some(&*link.name) });
            }
        }
        // A read goes without the nodes that have failed lately.
        for link in links.iter().filter(|link| link.is_suspect()) {
            heard.remove(link.name.as_str());
        }
        while !self.is_quorum(|node| heard.contains(node), |_| false)
            && let Some(answered) = calls.next().await
        {
            heard.extend(answered);
        }
    }

    /// A view at least as new as every write that was acknowledged before this call.
    pub async fn refresh(&self, reader: &Reader, patience: Duration) -> Result<Arc<View>> {
        let started = Instant::now();
        loop {
            let polled = self.poll(reader, Instant::now() + patience).await;
            let roster = lock(&self.known).roster.clone();
            let moving = match roster.as_ref().map(|roster| roster.grant(self.user())) {
                Some(None) => {
                    return Err(Error::denied(format!(
                        "{} is not a user of this cluster",
                        self.user()
                    )));
                }
                grant => grant.flatten().is_some_and(|grant| grant.moving),
            };
            let may_wait = started.elapsed() < self.nodes.timing.call;
            match polled {
                _ if moving && may_wait => sleep(self.nodes.timing.hedge).await,
                _ if moving => {
                    return Err(Error::too_few_nodes(
                        "your secrets are moving to other nodes; try again when `dmuss apply` is done",
                    ));
                }
                Ok(Polled::Redirected) if may_wait => {}
                Ok(Polled::Redirected) => return Err(reader.failure(usize::MAX)),
                Ok(Polled::Sure) => return self.known().ok_or_else(|| reader.failure(usize::MAX)),
                Err(_) if may_wait && self.ask_first_nodes().await => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Asks the nodes in `config.toml` that are no longer this user's. After a restore from a backup
    /// they may be the only ones that know it. True if they had a newer roster.
    async fn ask_first_nodes(&self) -> bool {
        let (identity, timing) = (&self.nodes.identity, self.nodes.timing);
        let first = Nodes::new(identity.clone(), timing);
        let configured = identity.config.nodes.iter();
        let left = configured.filter(|(name, _)| self.nodes.link(name).is_none());
        first.set(left.map(|(name, address)| (name.as_str(), address.trim())));
        let stamp = || {
            lock(&self.known)
                .roster
                .as_ref()
                .map(|roster| roster.stamp())
        };
        let (links, roster) = (first.all(), stamp());
        let mut calls = FuturesUnordered::new();
        for link in &links {
            calls.push(async move {
                link.channel
                    .node()
                    .head(HeadRequest {
                        commit: None,
                        roster,
                        takes_excerpt: true,
                    })
                    .await
            });
        }
        let deadline = Instant::now() + timing.straggler;
        while stamp() == roster
            && let Ok(Some(reply)) = timeout_at(deadline, calls.next()).await
        {
            reply.map(|reply| self.absorb(reply.into_inner())).ok();
        }
        stamp() != roster
    }

    async fn poll(&self, reader: &Reader, mut deadline: Instant) -> Result<Polled> {
        let links = self.nodes.all();
        let request = self.request();
        let mut calls = FuturesUnordered::new();
        for (index, link) in links.iter().enumerate() {
            calls.push(async move { (index, link.channel.node().head(request).await) });
        }
        let mut pending: Vec<Option<&Arc<Link>>> = links.iter().map(Some).collect();
        let (mut answered, mut failed, mut sure) = (HashSet::new(), HashSet::new(), false);
        // Once sure, a short wait for the rest tells a hung node from one that merely came last.
        while !sure || pending.iter().flatten().any(|link| !link.is_suspect()) {
            let Ok(Some((index, reply))) = timeout_at(deadline, calls.next()).await else {
                break;
            };
            pending[index] = None;
            match reply
                .map_err(Error::from)
                .and_then(|reply| self.absorb(reply.into_inner()))
            {
                Ok(()) => _ = answered.insert(links[index].name.as_str()),
                Err(error) => {
                    reader.blame(&links[index], &error);
                    failed.insert(links[index].name.as_str());
                }
            }
            if !self.nodes.are(&links) {
                return Ok(Polled::Redirected);
            }
            if !sure && self.is_quorum(|node| answered.contains(node), |node| failed.contains(node))
            {
                (sure, deadline) = (true, Instant::now() + self.nodes.timing.hedge);
            }
        }
        let problem = Error::no_master(if sure {
            "is slow to answer"
        } else {
            "did not answer in time"
        });
        pending
            .iter()
            .flatten()
            .for_each(|link| reader.blame(link, &problem));
        if self.is_quorum(|node| answered.contains(node), |_| true) {
            Ok(Polled::Sure)
        } else {
            Err(reader.failure(links.len()))
        }
    }

    /// Takes in whatever is new in one node's answer.
    fn absorb(&self, reply: HeadResponse) -> Result<()> {
        let verifier = &self.nodes.identity.verifier;
        let is_in_view =
            |evidence: &Evidence| lock(&self.known).view_evidence.as_ref() == Some(evidence);
        if let Some(sent) = reply.excerpt {
            let evidence = Evidence::Excerpt(sent.clone().into());
            if !is_in_view(&evidence) {
                let Excerpt { commit, roster } =
                    self.learning_keys(|| Excerpt::verify(verifier, self.user(), &sent))?;
                self.follow(roster, evidence.clone());
                self.advance(commit, evidence)?;
            }
        }
        if let Some(signed) = reply.roster {
            let evidence = Evidence::Roster(signed.clone());
            if lock(&self.known).roster_evidence.as_ref() != Some(&evidence) {
                self.follow(
                    self.learning_keys(|| Roster::verify(verifier, &signed))?,
                    evidence,
                );
            }
        }
        if let Some(signed) = reply.commit {
            let evidence = Evidence::Commit(signed.clone());
            if !is_in_view(&evidence) {
                self.advance(Commit::verify(verifier, &signed)?, evidence)?;
            }
        }
        self.known().inspect(|view| view.offer(&reply.layouts));
        Ok(())
    }

    /// Verifies a record that may retire a key. What that key has signed may be a thief's, with a stamp
    /// that nothing would ever pass.
    fn learning_keys<T>(&self, verify: impl FnOnce() -> T) -> T {
        let verifier = &self.nodes.identity.verifier;
        let retired = verifier.retired_count();
        let verified = verify();
        if verifier.retired_count() > retired {
            let mut known = lock(&self.known);
            if known
                .roster_evidence
                .take_if(|evidence| !evidence.holds(verifier))
                .is_some()
            {
                known.roster = None;
            }
            if known
                .view_evidence
                .take_if(|evidence| !evidence.holds(verifier))
                .is_some()
            {
                known.view = None;
            }
        }
        verified
    }

    fn advance(&self, commit: Commit, evidence: Evidence) -> Result<()> {
        let mut known = lock(&self.known);
        if known
            .roster
            .as_ref()
            .is_none_or(|roster| roster.stamp() < commit.roster)
        {
            return Err(Error::format("sent a commit without its roster"));
        }
        if known
            .view
            .as_ref()
            .is_none_or(|view| view.commit.stamp < commit.stamp)
        {
            let view = View::new(commit, self.user(), known.view.as_deref());
            (known.view, known.view_evidence) = (Some(view.into()), Some(evidence));
        }
        Ok(())
    }

    /// Follows a roster if it is the newest yet.
    fn adopt(&self, roster: Roster, evidence: Evidence) -> bool {
        let mut known = lock(&self.known);
        if known
            .roster
            .as_ref()
            .is_some_and(|known| known.stamp() >= roster.stamp())
        {
            return false;
        }
        self.nodes.identity.set_revoked(Revocations::of(&roster));
        // While the user is moving, its former nodes are the ones that will say where to.
        if let Some(grant) = roster.grant(self.user()).filter(|grant| !grant.moving) {
            self.nodes.set(
                roster
                    .addresses()
                    .filter(|(name, _)| grant.nodes.iter().any(|node| node == name)),
            );
        }
        (known.roster, known.roster_evidence) = (Some(roster.into()), Some(evidence));
        true
    }

    /// Adopts a roster from a node, and saves one that says more than `config.toml`.
    fn follow(&self, roster: Roster, evidence: Evidence) {
        let settled = roster.grant(self.user()).is_some_and(|grant| !grant.moving);
        let distrusts = !(roster.revoked.is_empty()
            && roster.revocations.is_empty()
            && roster.key_changes.is_empty());
        if !self.adopt(roster, evidence.clone()) || !settled {
            return;
        }
        let (links, configured) = (self.nodes.all(), &self.nodes.identity.config.nodes);
        let as_configured = links.len() == configured.len()
            && links.iter().all(|link| {
                configured
                    .get(&link.name)
                    .is_some_and(|address| address == link.channel.address())
            });
        let folder = &self.nodes.identity.folder;
        if !as_configured || distrusts || saved::exists(folder) {
            evidence.save(folder);
        }
    }
}
