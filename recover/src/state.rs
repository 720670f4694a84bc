//! Settling what to recover: the commit, each user's placements in it, and the reasons for doubt.

use crate::help::Help;
use crate::history::{self, Choice};
use crate::holdings::{Holdings, Order};
use crate::records::Records;
use crate::report::{Doubt, Listener};
use crate::shares::{Placement, Shares};
use crate::words::{counted, listed};
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::{Commit, Listing};
use dmuss_proto::v1::{Section, ShareState, Stamp};
use dmuss_proto::{Error, Result};
use std::collections::{BTreeMap, BTreeSet};

pub struct State<'a> {
    /// `None` if all shares are read, for want of a commit that lists them.
    pub commit: Option<&'a Commit>,
    pub users: BTreeMap<String, Tenancy<'a>>,
    records: &'a Records,
    shares: &'a Shares,
}

/// Where one user's secrets lie.
#[derive(Default)]
pub struct Tenancy<'a> {
    placements: Vec<&'a Placement>,
    /// Placements of which no copy has a share.
    absent: Vec<&'a Listing>,
    /// The user's access set, if the roster is at hand.
    nodes: Vec<String>,
    /// Why none of the user's values is sure to be current.
    pub doubts: Vec<Doubt>,
}

impl<'a> Tenancy<'a> {
    pub fn holdings(&self, user: &str) -> Result<Holdings<'a>> {
        let mut holdings = Holdings::default();
        for placement in &self.placements {
            holdings.read(placement, user)?;
        }
        for listing in &self.absent {
            let mut nodes = self.nodes.clone();
            nodes.retain(|node| listing.may_be_on(node));
            holdings.lack(listing.id, Help::SomeOf(nodes));
        }
        Ok(holdings)
    }

    pub fn order(&self) -> Order {
        match self.doubts.contains(&Doubt::NoCommit) {
            true => Order::ByTime,
            false => Order::ByTurn,
        }
    }
}

impl<'a> State<'a> {
    pub fn choose(
        records: &'a Records,
        shares: &'a Shares,
        choice: Choice,
        listener: &mut dyn Listener,
    ) -> Result<Self> {
        let commit = match choice {
            Choice::Stamp(stamp) => Some(chosen(records, shares, stamp, listener)?),
            Choice::Newest if !records.commits.is_empty() => {
                Some(newest(records, shares, listener)?)
            }
            _ => None,
        };
        let Some(commit) = commit else {
            return Ok(Self::without_commit(records, shares));
        };
        let mut state = Self::as_of(commit, records, shares);
        let strays = state.strays();
        if choice == Choice::Newest {
            if commit.placements.is_empty() && strays.iter().any(|s| is_foreign(s, commit)) {
                listener.warn(format!(
                    "commit {} holds no secrets, but there are shares of another history, whose \
                     commits are gone; reading those",
                    commit.stamp
                ));
                return Ok(Self::without_commit(records, shares));
            }
            state.doubt_users_of(commit, &strays);
        }
        if !strays.is_empty() {
            let tenants = strays.iter().flat_map(|stray| &stray.layout.users);
            let users: BTreeSet<_> = tenants.map(|tenant| &tenant.name).collect();
            listener.warn(format!(
                "no commit in these copies lists {} with data of {}, as happens to a write that \
                 was under way or whose commit is gone; `--commit none` reads all shares, listed or not",
                counted(strays.len(), "placement"),
                listed(users)
            ));
        }
        Ok(state)
    }

    fn as_of(commit: &'a Commit, records: &'a Records, shares: &'a Shares) -> Self {
        let mut users = BTreeMap::<String, Tenancy>::new();
        for listing in &commit.placements {
            for user in &listing.users {
                let tenancy = users.entry(user.clone()).or_default();
                match shares.listed(listing) {
                    Some(placement) => tenancy.placements.push(placement),
                    None => tenancy.absent.push(listing),
                }
            }
        }
        if let Some(roster) = records.roster_of(commit) {
            for (user, tenancy) in &mut users {
                match roster.grant(user) {
                    Some(grant) => tenancy.nodes.clone_from(&grant.nodes),
                    None => tenancy.doubts.push(Doubt::Removed),
                }
            }
        }
        Self {
            commit: Some(commit),
            users,
            records,
            shares,
        }
    }

    fn without_commit(records: &'a Records, shares: &'a Shares) -> Self {
        let mut users = BTreeMap::<String, Tenancy>::new();
        for placement in shares.all() {
            for tenant in &placement.layout.users {
                let tenancy = users.entry(tenant.name.clone()).or_default();
                tenancy.placements.push(placement);
                tenancy.doubts = vec![Doubt::NoCommit];
            }
        }
        Self {
            commit: None,
            users,
            records,
            shares,
        }
    }

    /// The placements that were stored in full on some node, but that no commit at hand lists.
    fn strays(&self) -> Vec<&'a Placement> {
        let listings = self.records.commits.iter().flat_map(|c| &c.placements);
        let known: BTreeSet<_> = listings.map(|listing| listing.id).collect();
        let stray = |placement: &&Placement| {
            !known.contains(&placement.layout.id)
                && (placement.sealed()).any(|file| file.state != ShareState::Staging)
        };
        self.shares.all().filter(stray).collect()
    }

    /// A commit file that cannot be read may be the one that listed a stray. That is ruled out for a
    /// user only if its nodes with the stray and a sound commit file cannot all have missed a commit.
    fn doubt_users_of(&mut self, commit: &Commit, strays: &[&Placement]) {
        let roster = self.records.roster_of(commit);
        let is_torn = |copy| self.records.torn.contains(copy);
        for stray in strays {
            let Some(torn) = stray.sealed().find(|file| is_torn(&file.copy)) else {
                continue;
            };
            let mut witnesses = Vec::from_iter(stray.layout.nodes.iter().zip(&stray.files));
            witnesses.retain(|(_, files)| files.iter().any(|file| !is_torn(&file.copy)));
            for tenant in &stray.layout.users {
                // A node that only lends room for parity hears of the commit late.
                let is_ruled_out = roster.is_some_and(|roster| {
                    let own = roster
                        .grant(&tenant.name)
                        .map_or(&[][..], |grant| &grant.nodes);
                    let own = witnesses.iter().filter(|(node, _)| own.contains(node));
                    !roster
                        .tolerance()
                        .allows(own.map(|(node, _)| node.as_str()))
                });
                if !is_ruled_out {
                    let doubts = &mut self.users.entry(tenant.name.clone()).or_default().doubts;
                    let doubt = Doubt::TornCommit(torn.copy.clone());
                    doubts.extend(Some(doubt).filter(|doubt| !doubts.contains(doubt)));
                }
            }
        }
    }

    /// For users that had trouble with some placements, the newest earlier commits that do without
    /// those and for which enough shares are at hand.
    pub fn older_commits(&self, troubles: &[(&str, BTreeSet<PlacementId>)]) -> Vec<String> {
        let mut served = BTreeMap::<Stamp, Vec<&str>>::new();
        for (user, troubled) in troubles.iter().filter(|(_, ids)| !ids.is_empty()) {
            let serves = |older: &&Commit| {
                self.commit.is_some_and(|c| history::is_after(c, older))
                    && older.placements_of(user).next().is_some()
                    && older.placements_of(user).all(|listing| {
                        let placement = self.shares.listed(listing);
                        !troubled.contains(&listing.id)
                            && placement.is_some_and(|placement| has_enough(placement, user))
                    })
            };
            if let Some(older) = self.records.commits.iter().find(serves) {
                served.entry(older.stamp).or_default().push(user);
            }
        }
        let advice = |(stamp, users)| {
            format!(
                "the copies have enough shares for the older commit {stamp}; `--commit {stamp}` \
                 writes the secrets of {} as they were then",
                listed(users)
            )
        };
        served.into_iter().rev().map(advice).collect()
    }
}

/// Whether the shares at hand determine all that a user has in a placement, if they are sound.
fn has_enough(placement: &Placement, user: &str) -> bool {
    let layout = &placement.layout;
    let sections = [Section::Index, Section::Payload];
    layout.user(user).is_some_and(|user| {
        let mut parts = sections.iter().flat_map(|&s| layout.parts_of(user, s));
        parts.all(|(stripe, part)| {
            let at_hand = placement.columns_at_hand(stripe);
            layout.stripes[stripe]
                .code
                .decoder(part, &at_hand)
                .is_some()
        })
    })
}

/// Whether a placement was made in a history that `commit` does not continue.
fn is_foreign(placement: &Placement, commit: &Commit) -> bool {
    let epoch = placement.layout.id.epoch();
    !commit.descends_from(Stamp { epoch, sequence: 0 })
        || (placement.sealed()).any(|file| file.state == ShareState::Unknown)
}

fn newest<'a>(
    records: &'a Records,
    shares: &Shares,
    listener: &mut dyn Listener,
) -> Result<&'a Commit> {
    let ends = history::ends(&records.commits);
    if let [only] = ends[..] {
        return Ok(only);
    }
    let sides = describe(&ends, records, shares)?;
    let Some(winner) = history::winner(&ends) else {
        return Err(Error::bad_input(format!(
            "these copies hold histories that disagree; choose one with `--commit STAMP`, or \
             recover each into a folder of its own{sides}"
        )));
    };
    listener.warn(format!(
        "these copies hold histories that disagree; taking commit {}, as no other holds data{sides}",
        winner.stamp
    ));
    Ok(winner)
}

fn chosen<'a>(
    records: &'a Records,
    shares: &Shares,
    stamp: Stamp,
    listener: &mut dyn Listener,
) -> Result<&'a Commit> {
    let all: Vec<_> = records.commits.iter().collect();
    let mut matching = all.clone();
    matching.retain(|commit| commit.stamp == stamp);
    let commit = match matching[..] {
        [commit] => commit,
        [] => {
            return Err(Error::bad_input(format!(
                "these copies hold no commit {stamp}, but {}{}",
                counted(all.len(), "other"),
                describe(&all, records, shares)?
            )));
        }
        _ => {
            return Err(Error::bad_input(format!(
                "different commits have the stamp {stamp}; give only the folders of one{}",
                describe(&matching, records, shares)?
            )));
        }
    };
    if let Some(later) = all.iter().find(|later| history::is_after(later, commit)) {
        listener.warn(format!(
            "commit {stamp} is older than commit {}; its secrets may have been changed, deleted or \
             destroyed since",
            later.stamp
        ));
    }
    Ok(commit)
}

/// A line for each commit, on what it holds and where it is.
fn describe(commits: &[&Commit], records: &Records, shares: &Shares) -> Result<String> {
    let mut lines = String::new();
    for commit in commits {
        let (mut held, mut last_change) = (Vec::new(), None);
        for (user, tenancy) in &State::as_of(commit, records, shares).users {
            let holdings = tenancy.holdings(user)?;
            let count = counted(holdings.current(Order::ByTurn).len(), "secret");
            held.push(match holdings.blanks[..] {
                [] => format!("{count} of {user}"),
                _ => format!("an unknown number of secrets of {user}"),
            });
            let times = holdings.events.iter().map(|event| event.entry.time);
            last_change = last_change.max(times.max());
        }
        let mut held = listed(held);
        if held.is_empty() {
            held += "no secrets";
        }
        if let Some(Ok(time)) = last_change.map(|at| jiff::Timestamp::from_nanosecond(at.into())) {
            held += &format!(", last changed at {time:.0}");
        }
        let holders = listed(records.holders(commit).iter().map(|copy| copy.display()));
        lines += &format!("\n  commit {}: {held}; in {holders}", commit.stamp);
    }
    Ok(lines)
}
