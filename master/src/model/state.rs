//! One commit with all that follows from it, and the step from one such state to the next.

use super::history::History;
use super::placed::{Index, Placed};
use super::quorum::Quorum;
use super::receipts::RequestId;
use super::rules::Rules;
use super::scope::Scope;
use super::{grants, memory};
use dmuss_input::limits::MAX_RECORD_BYTES;
use dmuss_proto::format::records::{Commit, Listing, Roster};
use dmuss_proto::format::signing::Signer;
use dmuss_proto::format::{PlacementId, heads::Tree};
use dmuss_proto::tolerance::Tolerance;
use dmuss_proto::v1::{self, Stamp};
use dmuss_proto::{Error, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

#[derive(Clone)]
pub struct State {
    pub commit: Arc<Commit>,
    pub roster: Arc<Roster>,
    pub rules: Arc<Rules>,
    /// Those of the commit whose layouts are known.
    pub placements: Vec<Arc<Placed>>,
    /// That of the commit, if it is at hand.
    pub tree: Option<Arc<Tree>>,
}

/// A user's name and the name of one of its secrets.
pub type SecretKey = (String, String);

/// Which disk space a write may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Space {
    #[default]
    Free,
    /// Also what each daemon holds back, so that a delete works on a full disk.
    Reserve,
}

/// The difference between one state and the next.
#[derive(Default)]
pub struct Step {
    /// New placements, each with the rules that it was checked under.
    pub add: Vec<(Arc<Placed>, Arc<Rules>)>,
    pub remove: Vec<PlacementId>,
    /// Each a placement that stays, and a user whose part of it has moved out.
    pub vacate: Vec<(PlacementId, String)>,
    /// Users that may read these nodes from now on, ahead of the rest of a change.
    pub grants: Vec<(String, Vec<String>)>,
    pub receipts: Vec<(RequestId, u64)>,
    pub rules: Option<Arc<Rules>>,
    pub revoke: Vec<v1::Revocation>,
    /// Secrets that have no entry left.
    pub forget: Option<Scope>,
    /// Everything has been rewritten by this time, in seconds since 1970.
    pub refreshed_at: Option<u64>,
    /// The [stand-ins](super::stand_ins) from now on.
    pub stand_ins: Option<BTreeSet<String>>,
    /// What was set aside has been erased.
    pub clear_aside: bool,
    pub space: Space,
}

impl Step {
    pub fn added(&self) -> impl Iterator<Item = &Arc<Placed>> {
        self.add.iter().map(|(placed, _)| placed)
    }

    fn changes_topology(&self) -> bool {
        self.rules.is_some() || !self.grants.is_empty()
    }
}

/// A state, and who must hear of it before it is acknowledged.
pub struct News {
    pub state: Arc<State>,
    pub quorum: Quorum,
    /// Those to tell now. The others hear of it from their next probe.
    pub nodes: BTreeSet<String>,
}

pub fn superseded() -> Error {
    Error::no_master("the topology changed during the write; run it again")
}

/// What can be read.
impl State {
    /// `known` gives each placement that need not be read back from the nodes.
    pub fn new(
        history: History,
        rules: Arc<Rules>,
        known: impl FnMut(&Listing) -> Option<Arc<Placed>>,
    ) -> Self {
        Self {
            placements: history.commit.placements.iter().filter_map(known).collect(),
            commit: history.commit,
            roster: history.roster,
            rules,
            tree: None,
        }
    }

    pub fn history(&self) -> History {
        History {
            commit: self.commit.clone(),
            roster: self.roster.clone(),
        }
    }

    pub fn placed(&self, id: PlacementId) -> Option<&Arc<Placed>> {
        self.placements.iter().find(|placed| placed.id() == id)
    }

    /// The placements whose layouts neither the catalog nor a node has given yet.
    pub fn unread(&self) -> impl Iterator<Item = &Listing> {
        let any = self.placements.len() < self.commit.placements.len();
        (self.commit.placements.iter())
            .filter(move |listing| any && self.placed(listing.id).is_none())
    }

    /// Whether a user can read a placement from the nodes that have their share of it.
    pub fn reads(
        &self,
        id: PlacementId,
        user: &str,
        has_share: impl Fn(&str, PlacementId) -> bool,
    ) -> bool {
        self.placed(id)
            .is_some_and(|placed| placed.is_readable(user, |node| has_share(node, id)))
    }

    /// The same for several users, which is quick while no share is missing.
    pub fn all_read<'a>(
        &self,
        id: PlacementId,
        mut users: impl Iterator<Item = &'a str>,
        has_share: impl Fn(&str, PlacementId) -> bool,
    ) -> bool {
        let is_whole =
            |placed: &Arc<Placed>| placed.layout.nodes.iter().all(|node| has_share(node, id));
        self.placed(id).is_some_and(is_whole) || users.all(|user| self.reads(id, user, &has_share))
    }

    /// As [`Self::reads`], but where the layout is not known, the shares are merely counted.
    pub fn may_be_readable(
        &self,
        id: PlacementId,
        user: &str,
        has_share: impl Fn(&str, PlacementId) -> bool,
    ) -> bool {
        match self.placed(id) {
            Some(_) => self.reads(id, user, has_share),
            None => self
                .history()
                .has_enough(id, user, |node| has_share(node, id)),
        }
    }

    /// Whether a user can read each of its placements that `old` did not list.
    pub fn is_readable(
        &self,
        user: &str,
        old: &Commit,
        has_share: impl Fn(&str, PlacementId) -> bool,
    ) -> bool {
        let mut newer = self
            .commit
            .placements_of(user)
            .filter(|listing| !old.lists(listing.id));
        newer.all(|listing| self.reads(listing.id, user, &has_share))
    }

    /// A user whose newest versions are unknown takes no write: should they come back, they would
    /// hide it.
    pub fn check_known<'a>(&self, users: impl IntoIterator<Item = &'a str>) -> Result<()> {
        let mut unknown: BTreeSet<_> = self
            .unread()
            .flat_map(|listing| &listing.users)
            .map(String::as_str)
            .collect();
        for placed in self
            .placements
            .iter()
            .filter(|placed| placed.has(&Index::Unknown))
        {
            let tenants = placed
                .tenants()
                .filter(|tenant| placed.indexes[tenant.0] == Index::Unknown);
            unknown.extend(tenants.map(|tenant| tenant.1));
        }
        match users.into_iter().find(|user| unknown.contains(user)) {
            None => Ok(()),
            Some(user) => Err(Error::too_few_nodes(format!(
                "the newest versions of {user}'s secrets are unknown, so nothing was changed; bring back \
                 {user}'s nodes with their data, or give up what is lost with `dmuss repair --drop-lost`"
            ))),
        }
    }
}

/// From one state to the next.
impl State {
    /// With more known of a placement, if the commit still lists it.
    pub fn with(&self, placed: &Arc<Placed>) -> Option<Self> {
        let known = |listing: &Listing| match listing.id == placed.id() {
            true => Some(Placed::clone(placed).listed_as(listing).into()),
            false => self.placed(listing.id).cloned(),
        };
        self.commit
            .lists(placed.id())
            .then(|| Self::new(self.history(), self.rules.clone(), known))
    }

    /// `heard` is the newest commit that each node is known to have stored.
    pub fn after(
        &self,
        step: &Step,
        heard: &BTreeMap<String, Stamp>,
        signer: &Signer,
    ) -> Result<Self> {
        // No placement may outlive the rules of its check.
        if step
            .add
            .iter()
            .any(|(_, rules)| !Arc::ptr_eq(rules, &self.rules))
        {
            return Err(superseded());
        }
        let stamp = Stamp {
            sequence: self.commit.stamp.sequence + 1,
            ..self.commit.stamp
        };
        let rules = step.rules.clone().unwrap_or_else(|| self.rules.clone());
        let mut roster = self.roster.clone();
        if step.changes_topology() || !step.revoke.is_empty() {
            let mut body: v1::Roster = rules.roster(&self.roster, stamp);
            for (user, nodes) in &step.grants {
                grants::grant(&mut body, user, nodes);
            }
            // What was set aside cannot come back after such a step, so only what is listed counts.
            if step.changes_topology() && self.unread().next().is_none() {
                memory::keep_only_for(
                    &mut body,
                    self.placements.iter().map(|placed| &*placed.layout),
                );
            }
            dmuss_proto::revocation::add(&mut body, step.revoke.clone());
            roster = Arc::new(Roster::sign(signer, stamp, body));
        }
        let kept = (self.placements.iter()).filter(|placed| !step.remove.contains(&placed.id()));
        let mut placements: Vec<_> = kept.chain(step.added()).cloned().collect();
        let mut listings = self.commit.placements.clone();
        listings.retain(|listing| !step.remove.contains(&listing.id));
        listings.extend(step.added().map(|placed| placed.layout.listing()));
        for (id, user) in &step.vacate {
            let listing = listings.iter_mut().find(|listing| listing.id == *id);
            let placed = placements.iter_mut().find(|placed| placed.id() == *id);
            if let (Some(listing), Some(placed)) = (listing, placed) {
                listing.users.retain(|other| other != user);
                *placed = Placed::clone(placed).listed_as(listing).into();
            }
        }

        let mut provenance = self.commit.provenance.clone();
        provenance
            .users
            .extend(self.changed_by(step).map(|user| (user.into(), stamp)));
        provenance
            .unsure
            .retain(|user| !self.changed_by(step).any(|changed| changed == user));
        if step.changes_topology() {
            provenance.topology = Some(stamp);
        }
        if step.clear_aside {
            provenance.aside.clear();
        }
        if let Some(stand_ins) = &step.stand_ins {
            provenance.stand_ins.clone_from(stand_ins);
        }
        provenance.refreshed_at = step.refreshed_at.or(provenance.refreshed_at);
        let heard = |(node, _): (&str, _)| Some((node.into(), *heard.get(node)?));
        provenance.heard = roster.addresses().filter_map(heard).collect();
        let lineage = self.commit.lineage.clone();
        provenance.shorten(stamp.epoch, roster.nodes.len());
        let tree = match self
            .tree
            .as_deref()
            .filter(|tree| Arc::ptr_eq(tree.roster(), &roster))
        {
            Some(old) => {
                let mut tree = old.clone();
                tree.follow(&self.commit.placements, &listings);
                tree
            }
            None => Tree::new(roster.clone(), &listings),
        };
        let commit = Commit::sign_with(signer, stamp, &tree, listings, lineage, provenance);
        if commit.signed.body.len().max(roster.signed.body.len()) > MAX_RECORD_BYTES {
            return Err(Error::bad_input(format!(
                "the cluster's signed records would pass {MAX_RECORD_BYTES} bytes; run `dmuss compact`, or use fewer users"
            )));
        }
        Ok(Self {
            commit: commit.into(),
            roster,
            rules,
            placements,
            tree: Some(tree.into()),
        })
    }

    /// The users whose placements a step changes. Some may repeat.
    fn changed_by<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = &'a str> {
        let removed = self
            .commit
            .placements
            .iter()
            .filter(|listing| step.remove.contains(&listing.id));
        let removed = removed
            .flat_map(|listing| &listing.users)
            .map(String::as_str);
        let vacating = step.vacate.iter().map(|(_, user)| user.as_str());
        removed
            .chain(vacating)
            .chain(step.added().flat_map(|placed| placed.users()))
    }

    /// Who must hear of this state, which `step` made out of `old`.
    pub fn news_since(self: &Arc<Self>, old: &Self, step: &Step) -> News {
        if self.roster.stamp() == old.roster.stamp() {
            return self.news_for(old.changed_by(step));
        }
        // A node that the new roster drops must hear of it too.
        let mut news = self.news_for([]);
        for roster in [&old.roster, &self.roster] {
            news.nodes
                .extend(roster.nodes.iter().map(|node| node.name.clone()));
            for grant in &roster.users {
                if self.roster.grant(&grant.user).is_some() {
                    self.require(&mut news.quorum, &grant.nodes, roster.tolerance());
                }
            }
        }
        news
    }

    /// Who must hear of this state for the sake of these users.
    pub fn news_for<'a>(self: &Arc<Self>, users: impl IntoIterator<Item = &'a str>) -> News {
        let (mut quorum, mut nodes) = (Quorum::default(), BTreeSet::new());
        for user in BTreeSet::from_iter(users) {
            let granted = self
                .roster
                .grant(user)
                .map_or(&[][..], |grant| &grant.nodes);
            nodes.extend(granted.iter().cloned());
            if let Some(user) = self.rules.user(user) {
                nodes.extend(self.rules.nodes_of(user).map(String::from));
            }
            self.require(&mut quorum, granted, self.roster.tolerance());
        }
        News {
            state: self.clone(),
            quorum,
            nodes,
        }
    }

    /// A node on its way out may be dead for good, and must not hold up its own removal.
    fn require(&self, quorum: &mut Quorum, granted: &[String], tolerance: &Tolerance) {
        let staying = granted.iter().filter(|node| self.rules.keeps_node(node));
        quorum.require(staying, tolerance);
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;
    use dmuss_proto::v1::Phase;

    #[test]
    fn a_write_waits_only_for_the_nodes_of_its_users() {
        let old = sample::state(APART);
        let step = sample::put(&old, "alice", "a");
        let news = sample::after(&old, &step).news_since(&old, &step);
        assert_eq!(Vec::from_iter(&news.nodes), ["n1", "n2", "n3", "n4"]);
        assert!(news.quorum.holds(|node| node >= "n4"));
        assert!(!news.quorum.holds(|node| node >= "n3"));
    }

    #[test]
    fn a_new_roster_waits_for_every_user_but_not_for_a_leaving_node() {
        let old = sample::state(APART);
        let target = sample::topology(&APART.replace("n4", "n9"));
        let rules = Rules::new(old.rules.topology.clone(), target, Phase::Preparing).unwrap();
        let step = Step {
            rules: Some(rules.into()),
            ..Step::default()
        };
        let news = sample::after(&old, &step).news_since(&old, &step);
        assert_eq!(news.nodes.len(), 9);
        assert!(news.quorum.holds(|node| ["n3", "n4", "n8"].contains(&node)));
        assert!(!news.quorum.holds(|node| ["n7", "n8"].contains(&node)));
    }

    #[test]
    fn only_a_user_with_an_unknown_index_is_refused() {
        let state = sample::stored(&sample::state(APART), "alice");
        let (layout, listing) = (&state.placements[0].layout, &state.commit.placements[0]);
        let unread = State::new(state.history(), state.rules.clone(), |_| None);
        let unindexed = unread
            .with(&Placed::unindexed(layout.clone(), listing).into())
            .unwrap();
        for unknown in [&unread, &unindexed] {
            assert!(
                unknown.check_known(["alice"]).is_err() && unknown.check_known(["bob"]).is_ok()
            );
        }
        assert!(
            unindexed
                .with(&state.placements[0])
                .unwrap()
                .check_known(["alice"])
                .is_ok()
        );
    }

    #[test]
    fn a_placement_checked_under_other_rules_is_refused() {
        let step = sample::put(&sample::state(APART), "alice", "a");
        let refusal = sample::state(APART)
            .after(&step, &BTreeMap::new(), &Signer::for_tests())
            .err();
        assert!(refusal.unwrap().to_string().contains("topology changed"));
    }
}
