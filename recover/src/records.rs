//! The verified commits and rosters of all copies.

use crate::folders::NodeCopy;
use crate::report::Listener;
use crate::trust::{Record, Trust};
use dmuss_proto::Result;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::signing::Kind;
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

#[derive(Default)]
pub struct Records {
    /// Each once, the highest stamp first.
    pub commits: Vec<Commit>,
    /// The copies that hold each commit, by its signature.
    holders: HashMap<bytes::Bytes, BTreeSet<PathBuf>>,
    rosters: Vec<Roster>,
    /// The copies that have no commit, or a commit file that cannot be read.
    pub torn: BTreeSet<PathBuf>,
}

impl Records {
    pub fn verify(copies: &[NodeCopy], trust: &Trust, listener: &mut dyn Listener) -> Result<Self> {
        let mut records = Self::default();
        for copy in copies {
            let mut has_commit = false;
            for slot in &copy.slots {
                match trust.record(slot)? {
                    Some(Record::Commit(commit)) => {
                        has_commit = true;
                        records.add(*commit, copy);
                    }
                    Some(Record::Roster(roster)) => {
                        if records.rosters.iter().all(|r| r.signed != roster.signed) {
                            records.rosters.push(*roster);
                        }
                    }
                    None => {
                        let cause = match &slot.record {
                            Ok(_) => "it is damaged, or another cluster's, or from before a rotation of the key".into(),
                            Err(error) => error.to_string(),
                        };
                        listener.warn(format!("ignoring {}: {cause}", slot.path.display()));
                        if matches!(slot.kind, Kind::Commit) {
                            records.torn.insert(copy.path.clone());
                        }
                    }
                }
            }
            if !has_commit {
                records.torn.insert(copy.path.clone());
            }
        }
        records.commits.sort_by_key(|commit| Reverse(commit.stamp));
        Ok(records)
    }

    fn add(&mut self, commit: Commit, copy: &NodeCopy) {
        let holders = self.holders.entry(commit.signed.signature.clone());
        let holders = holders.or_default();
        if holders.is_empty() {
            self.commits.push(commit);
        }
        holders.insert(copy.path.clone());
    }

    pub fn holders(&self, commit: &Commit) -> &BTreeSet<PathBuf> {
        &self.holders[&commit.signed.signature]
    }

    pub fn roster_of(&self, commit: &Commit) -> Option<&Roster> {
        let mut rosters = self.rosters.iter();
        rosters.find(|roster| roster.stamp() == commit.roster)
    }
}
