//! The commits that the master has lately announced, from which its next deltas may start.

use bytes::Bytes;
use dmuss_proto::format::{delta, records::Commit};
use dmuss_proto::lock;
use dmuss_proto::v1::{CommitDelta, Signed, Stamp};
use std::{collections::VecDeque, sync::Mutex};

/// Announcements overlap, so the master's base may be a few commits old.
const KEPT: usize = 8;

#[derive(Default)]
pub struct Bases(Mutex<VecDeque<(Stamp, Bytes)>>);

impl Bases {
    pub fn note(&self, commit: &Commit) {
        let mut bases = lock(&self.0);
        bases.retain(|(stamp, _)| *stamp != commit.stamp);
        bases.push_front((commit.stamp, commit.signed.body.clone()));
        bases.truncate(KEPT);
    }

    /// The commit that a delta stands for, not yet verified, unless its base is gone.
    pub fn expand(&self, delta: &CommitDelta) -> Option<Signed> {
        let (_, base) = lock(&self.0)
            .iter()
            .find(|(stamp, _)| Some(*stamp) == delta.base)
            .cloned()?;
        delta::apply(&base, delta)
    }
}
