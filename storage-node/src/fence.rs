//! Which master this node obeys: the one with the highest epoch that it has heard of.

use crate::disk::Disk;
use dmuss_proto::format::claim::Claim;
use dmuss_proto::format::signing::Verifier;
use dmuss_proto::node_data::slot;
use dmuss_proto::{Error, ErrorKind, Result};
use std::{io, path::Path, time::Duration};
use tokio::time::Instant;

const FILE: &str = "claim";

#[derive(Clone, Default)]
pub struct Fence {
    epoch: u64,
    pub claim: Option<Claim>,
    /// When the master of that epoch last compared this node with its catalog.
    heard_at: Option<Instant>,
}

impl Fence {
    /// Takes in the claim that a data folder holds. A torn one was never acknowledged.
    pub fn read(&mut self, data: &Path, verifier: &Verifier) {
        let signed = slot::read(&data.join(FILE)).ok().flatten();
        let claim = signed.and_then(|signed| Claim::verify(verifier, &signed).ok());
        if let Some(claim) = claim.filter(|claim| claim.epoch >= self.epoch) {
            self.grant(claim);
        }
    }

    pub fn write(disk: &dyn Disk, data: &Path, claim: &Claim) -> io::Result<()> {
        let file = disk.open(&data.join(FILE))?;
        disk.write(&file, 0, &slot::frame(&claim.signed))?;
        disk.sync(&file)?;
        disk.sync_folder(data)
    }

    /// Refuses a master that another has replaced.
    pub fn check(&self, epoch: u64) -> Result<()> {
        if epoch < self.epoch {
            Err(self.refusal(epoch))
        } else {
            Ok(())
        }
    }

    /// Also refuses the second of two masters that have picked the same epoch.
    pub fn check_claim(&self, claim: &Claim) -> Result<()> {
        match &self.claim {
            Some(granted) if granted.epoch == claim.epoch && granted != claim => {
                Err(self.refusal(claim.epoch))
            }
            _ => self.check(claim.epoch),
        }
    }

    fn refusal(&self, epoch: u64) -> Error {
        let message = format!(
            "the master of epoch {epoch} was replaced by that of epoch {}",
            self.epoch
        );
        Error::new(ErrorKind::Conflict, message)
    }

    pub fn grant(&mut self, claim: Claim) {
        self.raise(claim.epoch);
        self.claim = Some(claim);
    }

    pub fn raise(&mut self, epoch: u64) {
        self.epoch = self.epoch.max(epoch);
    }

    pub fn note_master(&mut self) {
        self.heard_at = Some(Instant::now());
    }

    pub fn silence(&self) -> Option<Duration> {
        self.heard_at.map(|at| at.elapsed())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use dmuss_proto::format::signing::Signer;

    #[test]
    fn of_two_claims_to_one_epoch_only_the_first_is_granted() {
        let [first, twin, later] = [5, 5, 6].map(|epoch| Claim::sign(&Signer::for_tests(), epoch));
        let mut fence = Fence::default();
        fence.grant(first.clone());
        assert_eq!(
            [&first, &twin, &later].map(|claim| fence.check_claim(claim).is_ok()),
            [true, false, true]
        );
        fence.grant(later);
        assert!(fence.check(5).is_err() && fence.check_claim(&first).is_err());
    }
}
