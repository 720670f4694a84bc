//! A master that carries out the model's decisions at once, in the order that the real one does.

use super::super::admission::{Admission, Decision};
use super::super::adoption::{Coverage, Evidence};
use super::super::erasure::{Review, Shelf, Warrant};
use super::super::fault::Fault;
use super::super::health::{Health, Lack, Tick};
use super::super::history::{Report, Reports};
use super::super::retired::Retired;
use super::super::selection::{self, Omit};
use super::super::state::{State, Step};
use super::super::{choice, compaction, names::Names, placed::Placed, sample, stand_ins};
use super::world::{Master, Node, Promise, World};
use dmuss_proto::format::signing::Signer;
use dmuss_proto::v1::{ShareFile, ShareState};
use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

static SIGNER: LazyLock<Signer> = LazyLock::new(Signer::for_tests);

/// Where the master dies in a commit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Crash {
    Never,
    AfterStaging,
    /// The catalog has the commit, and so many nodes.
    AfterTelling(usize),
}

fn report(node: &Node) -> Report {
    Report {
        history: node.disk.history.clone(),
        shares: node.disk.shares.clone().into(),
    }
}

/// Becoming active, and probing.
impl World {
    pub fn take_over(&mut self) {
        (self.master, self.last_epoch) = (None, self.last_epoch + 1);
        let up = self.nodes.iter().filter(|node| node.is_up);
        let reports: &Reports = &up.map(|node| (node.name.clone(), report(node))).collect();
        let evidence = Evidence {
            catalog: self.catalog.as_ref(),
            last_known: None,
            reports,
            refreshed_at: 0,
        };
        let found = || {
            let first = self.rules.roster(&Default::default(), Default::default());
            evidence.found(&first, self.last_epoch, &SIGNER).ok()
        };
        let adopted = evidence.adopt(self.last_epoch, &SIGNER).or_else(found);
        let Some(adopted) = adopted.filter(|adopted| evidence.coverage(adopted) != Coverage::None)
        else {
            return self.log.push("the master waits".into());
        };
        self.catalog = Some(adopted.history.clone());
        let commit = adopted.history.commit.clone();
        self.log.push(format!(
            "active at {} after {:?} with {:?}",
            commit.stamp, commit.lineage, commit.placements
        ));
        let state = State::new(adopted.history, self.rules.clone(), |listing| {
            Some(
                Placed::clone(&self.placements[&listing.id])
                    .listed_as(listing)
                    .into(),
            )
        });
        self.master = Some(Master {
            health: Health::new(&state),
            state: state.into(),
            retired: Retired::default(),
            heard: commit.provenance.heard.clone(),
        });
        self.probe_these(&Vec::from_iter(0..self.nodes.len()));
    }

    /// Another master with a catalog of its own takes over and writes, and the first comes back.
    pub fn second_master(&mut self, user: usize) {
        self.log.push("a second master".into());
        let first = self.catalog.take();
        self.take_over();
        self.put(user, Crash::Never);
        self.catalog = first;
        self.take_over();
    }

    /// Runs the background work until nothing changes any more.
    pub fn settle(&mut self) {
        self.log.push("settle".into());
        for _ in 0..8 {
            if self.master.is_none() {
                self.take_over();
            }
            for _ in 0..2 {
                self.probe_these(&Vec::from_iter(0..self.nodes.len()));
            }
            if self.master.is_some() {
                return self.repair();
            }
        }
    }

    pub fn probe_these(&mut self, nodes: &[usize]) {
        if let Some(tick) = self.master.as_mut().map(|master| master.health.tick()) {
            nodes.iter().for_each(|&node| self.probe(node, tick));
        }
    }

    fn probe(&mut self, at: usize, tick: Tick) {
        let (Some(master), node) = (&mut self.master, &mut self.nodes[at]) else {
            return;
        };
        let (state, name, health) = (master.state.clone(), node.name.clone(), &mut master.health);
        if !node.is_up {
            return health.note_down(&name, &Fault::timeout());
        }
        let (epoch, heard) = (state.commit.stamp.epoch, master.heard.get(&name).copied());
        let mut found = report(node);
        let stamp = found.history.as_ref().map(|history| history.commit.stamp);
        if stamp < heard {
            health.note_gone_back(&name);
        }
        let is_ours = stamp.is_some_and(|stamp| stamp.epoch == epoch && Some(stamp) >= heard);
        found.history = if is_ours {
            Some(state.history())
        } else {
            found.history
        };
        health.note_report(&name, tick, found, epoch);
        if !is_ours {
            match (Admission {
                state: &state,
                health,

                node: &name,
                heard,
            })
            .decide()
            {
                Decision::Admit => {}
                Decision::Hold(hold) => {
                    self.log
                        .push(format!("{name} at {stamp:?} is held: {hold:?}"));
                    health.note_hold(&name, hold);
                    return;
                }
                Decision::TakeOverAgain => {
                    self.log.push(format!("{name} at {stamp:?} ends the epoch"));
                    return self.master = None;
                }
            }
            if let Some(old) = &node.disk.history {
                master.retired.note_replaced(&old.commit, &state.commit);
            }
        }
        self.tell(at);

        let (master, disk) = (self.master.as_mut().unwrap(), &mut self.nodes[at].disk);
        let file = |id: &dmuss_proto::format::PlacementId| {
            let layout = &self.placements[id].layout;
            ShareFile {
                placement: id.to_bytes(),
                state: ShareState::Whole.into(),
                bytes: layout.file_bytes(layout.node(&name).unwrap()),
            }
        };
        let shelf = Shelf::new(&Vec::from_iter(disk.shares.iter().map(file))).unwrap();
        let (retired, health, busy) = (&master.retired, &master.health, &HashSet::new());
        let found = Review {
            node: &name,
            before: &state,
            now: &state,
            busy,
            retired,
            health,
            warrant: Warrant::None,
        }
        .of(&shelf);
        for id in &found.garbage {
            self.log.push(format!("{name} erases {id}"));
            self.erased += u64::from(disk.shares.remove(id));
        }
        master.health.note_stock(&name, tick, found.stock);
        stand_ins::review(&mut master.health, &state);
    }

    fn tell(&mut self, at: usize) {
        let (master, node) = (self.master.as_mut().unwrap(), &mut self.nodes[at]);
        let history = master.state.history();
        let own = node.disk.history.replace(history.clone());
        assert!(
            own.is_none_or(|own| history.commit.covers(&own.commit)),
            "{} would refuse this commit",
            node.name
        );
        master.heard.insert(node.name.clone(), history.commit.stamp);
        master
            .health
            .note_roster(&node.name, history.roster.stamp());
    }

    fn repair(&mut self) {
        let master = self.master.as_mut().unwrap();
        if let Some(step) = stand_ins::review(&mut master.health, &master.state) {
            self.commit(step, None, Crash::Never);
        }
        let master = self.master.as_mut().unwrap();
        for placed in &master.state.placements {
            let has_share = |name: &str| {
                self.nodes.iter().any(|node| {
                    node.name == name && node.is_up && node.disk.shares.contains(&placed.id())
                })
            };
            if placed
                .layout
                .users
                .iter()
                .all(|user| placed.is_readable(&user.name, has_share))
            {
                for at in master.health.lacking(placed) {
                    let node = self
                        .nodes
                        .iter_mut()
                        .find(|node| node.name == placed.layout.nodes[at])
                        .unwrap();
                    node.disk.shares.insert(placed.id());
                    master.health.note_rebuilt(&node.name, placed.id());
                }
            }
        }
    }

    pub fn choose(&mut self, pick: u8) {
        let Master { state, health, .. } = self.master.take().unwrap();
        let mut sides = choice::histories(&state, &health);
        sides.retain(|side| side.id == choice::CURRENT || !side.nodes.is_empty());
        let id = &sides[usize::from(pick) % sides.len()].id;
        self.log.push(format!("keep {id} of {sides:?}"));
        self.catalog = Some(choice::keep(&state, &health, id, &SIGNER).unwrap());
        self.choices += 1;
    }
}

/// Committing.
impl World {
    pub fn put(&mut self, user: usize, crash: Crash) {
        let Some(master) = &self.master else {
            return;
        };
        let secret = (self.users[user].clone(), format!("s{}", self.secrets.len()));
        self.log.push(format!("put {secret:?}"));
        let step = sample::put(&master.state, &secret.0, &secret.1);
        let promise = if self.commit(step, None, crash) {
            Promise::Stored
        } else {
            Promise::None
        };
        self.secrets.insert(secret, promise);
    }

    pub fn compact(&mut self, crash: Crash) {
        let Some(Master { state, health, .. }) = &self.master else {
            return;
        };
        let groups = compaction::by_gaps(state.placements.clone(), &self.rules, health);
        if let Some((gaps, group)) = groups.into_iter().find(|(_, group)| group.len() > 1) {
            self.log.push(format!("compact without {gaps:?}"));
            if let Some(step) = self.rewrite(&group, &Omit::Nothing) {
                self.commit(step, Some(&gaps), crash);
            }
        }
    }

    pub fn destroy(&mut self, pick: u8, crash: Crash) {
        let stored = self.promised(Promise::Stored);
        let (Some(master), Some(at)) = (&self.master, usize::from(pick).checked_rem(stored.len()))
        else {
            return;
        };
        let mut group = master.state.placements.clone();
        group.retain(|placed| placed.mentions(&stored[at].0, &stored[at].1));
        if let Some(step) = self
            .rewrite(&group, &Omit::Secrets(stored[at].clone().into()))
            .filter(|_| !group.is_empty())
        {
            self.log.push(format!("destroy {:?}", stored[at]));
            let promise = if self.commit(step, None, crash) {
                Promise::Destroyed
            } else {
                Promise::None
            };
            self.secrets.insert(stored[at].clone(), promise);
            self.commit(Step::default(), None, Crash::Never);
        }
    }

    /// The step that replaces some placements, if they can be read.
    fn rewrite(&self, group: &[Arc<Placed>], omit: &Omit) -> Option<Step> {
        let state = &self.master.as_ref()?.state;
        for placed in group {
            let has_share = |name: &str| {
                self.nodes.iter().any(|node| {
                    node.name == name && node.is_up && node.disk.shares.contains(&placed.id())
                })
            };
            placed
                .users()
                .all(|user| placed.is_readable(user, has_share))
                .then_some(())?;
        }
        let mut users = Vec::new();
        for (user, mut carried) in
            selection::select(group, &self.rules, &Names::of(state), omit).unwrap()
        {
            carried.entries.sort_by(|a, b| a.name.cmp(&b.name));
            users.push((self.users[user].as_str(), carried.entries));
        }
        Some(Step {
            add: Vec::from_iter(
                (!users.is_empty()).then(|| (sample::placed(state, users), self.rules.clone())),
            ),
            remove: group.iter().map(|placed| placed.id()).collect(),
            ..Step::default()
        })
    }

    /// True if it is acknowledged.
    fn commit(&mut self, step: Step, gaps: Option<&compaction::Gaps>, crash: Crash) -> bool {
        let Some(master) = &mut self.master else {
            return false;
        };
        let takes = |health: &Health, node: &Node| {
            node.is_up && health.is_admitted(&node.name) && !health.is_down(&node.name)
        };
        let absent = self
            .nodes
            .iter()
            .filter(|node| !takes(&master.health, node));
        let absent = HashSet::<String>::from_iter(absent.map(|node| node.name.clone()));
        if let Some(placed) = step.added().next() {
            let mut quorum = self
                .rules
                .quorum(placed.users().filter_map(|user| self.rules.user(user)));
            gaps.into_iter()
                .for_each(|gaps| quorum.require_all_but(gaps));
            let missed = placed
                .layout
                .nodes
                .iter()
                .filter(|node| absent.contains(*node));
            let missed = missed
                .map(|node| (node.clone(), Fault::timeout()))
                .collect();
            if !quorum.holds_despite(&missed) {
                return false;
            }
            self.placements.insert(placed.id(), placed.clone());
            for node in self
                .nodes
                .iter_mut()
                .filter(|node| placed.layout.node(&node.name).is_some())
            {
                match missed.contains_key(&node.name) {
                    true => master
                        .health
                        .note_missed(&node.name, placed.id(), Lack::NeverSent),
                    false => _ = node.disk.shares.insert(placed.id()),
                }
            }
            if gaps.is_some() {
                let old = Vec::from_iter(step.remove.iter().copied());
                let thins = |node: &String| old.iter().any(|&id| self.has_on_disk(node, id));
                assert!(
                    !missed.keys().any(thins),
                    "a merge has lost a share that a node still holds"
                );
            }
        }
        let master = self.master.as_mut().unwrap();
        if crash == Crash::AfterStaging {
            self.log.push("crash after staging".into());
            self.master = None;
            return false;
        }
        let state = Arc::new(master.state.after(&step, &master.heard, &SIGNER).unwrap());
        let news = state.news_since(&master.state, &step);
        master
            .retired
            .note_replaced(&master.state.commit, &state.commit);
        (self.catalog, master.state) = (Some(state.history()), state.clone());
        let listening = |&at: &usize| {
            news.nodes.contains(&self.nodes[at].name) && !absent.contains(&self.nodes[at].name)
        };
        let mut told = Vec::from_iter((0..self.nodes.len()).filter(listening));
        if let Crash::AfterTelling(count) = crash {
            told.truncate(count);
        }
        told.iter().for_each(|&at| self.tell(at));
        self.log.push(format!(
            "commit {} adds {:?}, removes {:?}, told {told:?}, {crash:?}",
            state.commit.stamp,
            Vec::from_iter(step.added().map(|placed| placed.id())),
            step.remove
        ));
        self.master.take_if(|_| crash != Crash::Never);
        let is_acknowledged =
            crash == Crash::Never && news.quorum.holds(|node| absent.contains(node));
        self.acknowledged += u64::from(is_acknowledged && !step.add.is_empty());
        is_acknowledged
    }
}
