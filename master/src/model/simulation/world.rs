//! The disks, what the operator does to them, and what must hold of them.

use super::super::health::Health;
use super::super::history::History;
use super::super::{placed::Placed, retired::Retired, rules::Rules, sample, state::State};
use dmuss_proto::{format::PlacementId, v1::Stamp};
use rand::{RngExt, rngs::StdRng};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Disk {
    pub history: Option<History>,
    pub shares: HashSet<PlacementId>,
}

pub struct Node {
    pub name: String,
    pub is_up: bool,
    pub disk: Disk,
    /// Its real disk, while an empty or an old one stands in.
    away: Option<Disk>,
}

pub struct Master {
    pub state: Arc<State>,
    pub health: Health,
    pub retired: Retired,
    pub heard: BTreeMap<String, Stamp>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Promise {
    /// It was acknowledged, and must be kept.
    Stored,
    Destroyed,
    /// Its write or its destroy got no answer, or a discarded disk took it.
    None,
}

pub struct World {
    pub rules: Arc<Rules>,
    pub users: Vec<String>,
    pub nodes: Vec<Node>,
    pub master: Option<Master>,
    pub catalog: Option<History>,
    pub last_epoch: u64,
    /// Every placement that was ever staged.
    pub placements: HashMap<PlacementId, Arc<Placed>>,
    /// By user and name. Each name is written once.
    pub secrets: BTreeMap<(String, String), Promise>,
    /// The placements that a user could read until the operator discarded a disk.
    taken: HashSet<(PlacementId, String)>,
    backups: Vec<(Option<History>, Vec<Disk>)>,
    pub log: Vec<String>,
    pub acknowledged: u64,
    pub erased: u64,
    pub choices: u64,
}

/// Checking a topology's codes takes longer than a whole seed, so each is kept.
#[derive(Default)]
pub struct Policies(HashMap<String, Arc<Rules>>);

impl Policies {
    /// Two users that share at most one node, in sets that may be as small as the policy allows.
    pub fn draw(&mut self, random: &mut StdRng) -> Arc<Rules> {
        let down = random.random_range(0..=2);
        let lost = down + random.random_range(0..=1);
        let size = lost + 2 + random.random_range(0..=1);
        let set = |first: usize| {
            Vec::from_iter((first..first + size).map(|node| format!("n{node:02}"))).join(" ")
        };
        let privacy = ["perfect", "pairwise", "cipher"][random.random_range(0..3)];
        let (alice, bob) = (set(0), set(size - random.random_range(0..=1)));
        let sketch = format!(
            "alice: {alice}, bob: {bob}; privacy = '{privacy}'; down_nodes = {down}; lost_nodes = {lost}"
        );
        self.rules(sketch)
    }

    /// Two users with up to three nodes in each of three or four sites. Uneven sets get partial stripes.
    pub fn draw_sites(&mut self, random: &mut StdRng) -> Arc<Rules> {
        let down = random.random_range(0..=1);
        let shapes: [&[usize]; 4] = [&[1, 1, 1], &[2, 2, 2], &[3, 3, 1], &[2, 1, 1, 2]];
        let shape = shapes[random.random_range(0..shapes.len())];
        let lost = down + usize::from(shape != [1, 1, 1] && random.random());
        let set = |first: fn(usize) -> usize| {
            let sites = ('a'..).zip(shape).enumerate();
            let nodes = sites.flat_map(|(at, (site, &size))| {
                (first(at)..first(at) + size).map(move |node| format!("{site}{node}"))
            });
            Vec::from_iter(nodes).join(" ")
        };
        // They share their nodes in the third site.
        let (alice, bob) = (set(|_| 0), set(|at| if at == 2 { 0 } else { 5 }));
        self.rules(format!(
            "alice: {alice}, bob: {bob}; down_nodes = {down}; lost_nodes = {lost}; by letter"
        ))
    }

    fn rules(&mut self, sketch: String) -> Arc<Rules> {
        let rules = |sketch: &String| Rules::settled(sample::topology(sketch)).unwrap().into();
        self.0.entry(sketch).or_insert_with_key(rules).clone()
    }
}

/// The operator.
impl World {
    pub fn new(rules: Arc<Rules>) -> Self {
        let node = |name: &String| Node {
            name: name.clone(),
            is_up: true,
            disk: Disk::default(),
            away: None,
        };
        Self {
            users: rules.planner.access().users().to_vec(),
            nodes: rules.planner.access().nodes().iter().map(node).collect(),
            log: vec![format!(
                "{:?} {:?}",
                rules.topology.policy, rules.topology.users
            )],
            rules,
            master: None,
            catalog: None,
            last_epoch: 0,
            placements: HashMap::new(),
            secrets: BTreeMap::new(),
            taken: HashSet::new(),
            backups: Vec::new(),
            acknowledged: 0,
            erased: 0,
            choices: 0,
        }
    }

    pub fn has_sites(&self) -> bool {
        !self.rules.topology.sites.is_empty()
    }

    /// Half the time, the nodes of one site.
    pub fn pick_site(&self, random: &mut StdRng) -> Option<Vec<usize>> {
        let sites = self.rules.planner.access().sites();
        (self.has_sites() && random.random())
            .then(|| sites[random.random_range(0..sites.len())].1.clone())
    }

    pub fn stop(&mut self, node: usize) {
        self.log.push(format!("stop {node}"));
        self.nodes[node].is_up = false;
    }

    pub fn start(&mut self, nodes: &[usize]) {
        self.log.push(format!("start {nodes:?}"));
        nodes.iter().for_each(|&node| self.nodes[node].is_up = true);
    }

    pub fn back_up(&mut self) {
        self.log.push(format!("backup {}", self.backups.len()));
        let disks = self.nodes.iter().map(|node| node.disk.clone());
        self.backups.push((self.catalog.clone(), disks.collect()));
    }

    fn backup(&self, pick: Option<u8>) -> Option<usize> {
        usize::from(pick?).checked_rem(self.backups.len())
    }

    /// Stops the master, and empties its catalog or puts an old one back.
    pub fn lose_catalog(&mut self, pick: Option<u8>) {
        let backup = self.backup(pick);
        self.log
            .push(format!("the catalog goes back to {backup:?}"));
        (self.master, self.catalog) = (
            None,
            backup.and_then(|backup| self.backups[backup].0.clone()),
        );
    }

    /// Restarts some nodes on empty folders, or on those of a backup.
    pub fn stand_in(&mut self, nodes: &[usize], pick: Option<u8>) {
        let backup = self.backup(pick);
        self.log
            .push(format!("{nodes:?} get the disks of {backup:?}"));
        let readable = self.readable();
        for &at in nodes {
            let disk =
                backup.map_or_else(Disk::default, |backup| self.backups[backup].1[at].clone());
            let node = &mut self.nodes[at];
            node.away
                .get_or_insert(std::mem::replace(&mut node.disk, disk));
        }
        self.notice_restart(nodes, &readable);
    }

    /// Gives some nodes their real disks back. What was written to the others is gone.
    pub fn bring_back(&mut self, nodes: &[usize]) {
        self.log.push(format!("{nodes:?} get their own disks"));
        let swapped = Vec::from_iter(
            nodes
                .iter()
                .copied()
                .filter(|&node| self.nodes[node].away.is_some()),
        );
        let readable = self.readable();
        for &node in &swapped {
            self.nodes[node].disk = self.nodes[node].away.take().unwrap();
        }
        self.notice_restart(&swapped, &readable);
    }

    fn notice_restart(&mut self, nodes: &[usize], was_readable: &HashSet<(PlacementId, String)>) {
        let taken = was_readable - &self.readable();
        self.taken.extend(taken);
        if let Some(master) = &mut self.master {
            for &node in nodes {
                master.health.note_down(
                    &self.nodes[node].name,
                    &super::super::fault::Fault::timeout(),
                );
            }
        }
        // A secret that needed the discarded disks was taken by the fault.
        for secret in self.promised(Promise::Stored) {
            let mut histories = self.disks().filter_map(|(_, disk)| disk.history.as_ref());
            let is_kept = histories.any(|history| {
                self.is_in(
                    &secret,
                    history
                        .commit
                        .placements_of(&secret.0)
                        .map(|listing| listing.id),
                )
            });
            drop(histories);
            if !is_kept {
                self.secrets.insert(secret, Promise::None);
            }
        }
    }
}

/// What must hold.
impl World {
    /// Mounted or not.
    fn disks(&self) -> impl Iterator<Item = (&str, &Disk)> {
        (self.nodes.iter()).flat_map(|node| {
            [&node.disk]
                .into_iter()
                .chain(&node.away)
                .map(|disk| (node.name.as_str(), disk))
        })
    }

    pub fn has_on_disk(&self, node: &str, id: PlacementId) -> bool {
        self.disks()
            .any(|(name, disk)| name == node && disk.shares.contains(&id))
    }

    pub fn promised(&self, promise: Promise) -> Vec<(String, String)> {
        let secrets = self
            .secrets
            .iter()
            .filter(|(_, theirs)| **theirs == promise);
        secrets.map(|(secret, _)| secret.clone()).collect()
    }

    pub fn secrets_on_disk(&self) -> usize {
        self.promised(Promise::Stored).len()
    }

    /// Each placement with each of its users for whom the disks have enough shares.
    fn readable(&self) -> HashSet<(PlacementId, String)> {
        let mut readable = HashSet::new();
        for (&id, placed) in &self.placements {
            let users = placed
                .users()
                .filter(|user| placed.is_readable(user, |node| self.has_on_disk(node, id)));
            readable.extend(users.map(|user| (id, user.to_owned())));
        }
        readable
    }

    /// Whether one of these placements holds a secret, and has enough shares on the disks.
    fn is_in(
        &self,
        (user, name): &(String, String),
        ids: impl IntoIterator<Item = PlacementId>,
    ) -> bool {
        ids.into_iter().any(|id| {
            let placed = &self.placements[&id];
            placed.mentions(user, name)
                && placed.is_readable(user, |node| self.has_on_disk(node, id))
        })
    }

    pub fn check_nothing_is_lost(&self) {
        for secret in self.promised(Promise::Stored) {
            assert!(
                self.is_in(&secret, self.placements.keys().copied()),
                "{secret:?} was erased"
            );
        }
    }

    /// Whichever nodes a reader hears from, the newest commit among them is right.
    pub fn check_reads_are_fresh(&self) {
        for ((user, name), &promise) in self
            .secrets
            .iter()
            .filter(|(_, promise)| **promise != Promise::None)
        {
            let history_of = |node| {
                let disk = &self
                    .nodes
                    .iter()
                    .find(|other| other.name == node)
                    .unwrap()
                    .disk;
                (node, disk.history.as_ref())
            };
            let set = self.rules.nodes_of(self.rules.user(user).unwrap());
            let histories = Vec::from_iter(set.map(history_of));
            let stamp = |history: Option<&History>| history.map(|history| history.commit.stamp);
            for &(_, history) in &histories {
                // The worst that a reader can do is to miss all the newer ones.
                let newer = histories
                    .iter()
                    .filter(|other| stamp(other.1) > stamp(history));
                let newer = Vec::from_iter(newer.map(|other| other.0));
                let is_in_one_site = (self.rules.topology.sites.iter())
                    .any(|(_, site)| newer.iter().all(|&node| site.iter().any(|n| n == node)));
                if newer.len() > self.rules.topology.policy.down_nodes && !is_in_one_site {
                    continue;
                }
                let mut listed = history
                    .iter()
                    .flat_map(|history| history.commit.placements_of(user));
                let is_there =
                    listed.any(|listing| self.placements[&listing.id].mentions(user, name));
                assert_eq!(
                    is_there,
                    promise == Promise::Stored,
                    "a read of {user}/{name} can be stale"
                );
            }
        }
    }

    /// Each secret is in the master's history, or in one that `status` shows beside it. If discarded
    /// disks took its current placement, the master still lists that, and so reports the loss. An older
    /// placement of it is not brought back, as it may hold what has been destroyed, but it is not erased.
    pub fn check_all_is_accounted_for(&self) {
        let Some(master) = &self.master else {
            return;
        };
        let held = self
            .nodes
            .iter()
            .filter(|node| master.health.hold(&node.name).is_some());
        let commits = held
            .filter_map(|node| Some(&node.disk.history.as_ref()?.commit))
            .chain([&master.state.commit]);
        let aside = master
            .state
            .commit
            .provenance
            .aside
            .iter()
            .flat_map(|aside| &aside.placements);
        let listings = Vec::from_iter(
            commits
                .flat_map(|commit| &commit.placements)
                .chain(aside.clone()),
        );
        for secret in self.promised(Promise::Stored) {
            let ids: BTreeSet<_> = listings
                .iter()
                .filter(|listing| listing.has(&secret.0))
                .map(|listing| listing.id)
                .collect();
            let is_taken =
                (master.state.commit.placements.iter().chain(aside.clone())).any(|listing| {
                    self.placements[&listing.id].mentions(&secret.0, &secret.1)
                        && self.taken.contains(&(listing.id, secret.0.clone()))
                });
            assert!(
                is_taken || self.is_in(&secret, ids),
                "{secret:?} has dropped out of every history"
            );
        }
    }
}
