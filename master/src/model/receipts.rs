//! The outcomes of recent writes, so that one repeated after a lost reply is not stored twice.

use dmuss_input::limits::MAX_RECEIPTS;
use dmuss_proto::{Error, Result};
use std::collections::{HashMap, VecDeque};

/// Why a batch was not accepted.
#[derive(Clone, Debug)]
pub enum Refusal {
    /// It rests on the secrets as they stand, and must be given again to every repeat.
    Lasting(Error),
    /// A repeat may fare better.
    Passing(Error),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let (Refusal::Lasting(error) | Refusal::Passing(error)) = refusal;
        error
    }
}

pub type RequestId = [u8; 16];

/// Each holds a message, so fewer are kept than receipts.
const MAX_REFUSALS: usize = MAX_RECEIPTS / 10;

#[derive(Default)]
pub struct Receipts {
    versions: HashMap<RequestId, u64>,
    /// Oldest first: each catalog row, and the requests in it.
    rows: VecDeque<(String, Vec<RequestId>)>,
    /// A try that the network held up must not succeed after a later one was refused. It cannot
    /// outlive its connection, so these need no catalog.
    refusals: HashMap<RequestId, Error>,
    /// Oldest first.
    refused: VecDeque<RequestId>,
}

impl Receipts {
    pub const ROW_PREFIX: &str = "receipts/";

    pub fn version(&self, request: &RequestId) -> Option<u64> {
        self.versions.get(request).copied()
    }

    /// Fails again, if this request was refused before.
    pub fn check_not_refused(&self, request: &RequestId) -> Result<()> {
        self.refusals.get(request).cloned().map_or(Ok(()), Err)
    }

    /// Remembers a refusal if it lasts, and gives it back.
    pub fn refuse(&mut self, request: RequestId, refusal: Refusal) -> Error {
        let Refusal::Lasting(error) = refusal else {
            return refusal.into();
        };
        if self.refused.len() >= MAX_REFUSALS
            && let Some(oldest) = self.refused.pop_front()
        {
            self.refusals.remove(&oldest);
        }
        self.refused.push_back(request);
        self.refusals.insert(request, error.clone());
        error
    }

    pub fn row(sequence: u64, receipts: &[(RequestId, u64)]) -> (String, Vec<u8>) {
        let bytes = receipts
            .iter()
            .flat_map(|(request, version)| request.iter().copied().chain(version.to_le_bytes()));
        (
            format!("{}{sequence:020}", Self::ROW_PREFIX),
            bytes.collect(),
        )
    }

    /// The sequence number of the commit that a row is for.
    pub fn sequence(key: &str) -> Option<u64> {
        key.strip_prefix(Self::ROW_PREFIX)?.parse().ok()
    }

    pub fn row_keys(&self) -> impl Iterator<Item = &str> {
        self.rows.iter().map(|(key, _)| key.as_str())
    }

    pub fn learn(&mut self, key: String, row: &[u8]) {
        let mut fields = dmuss_proto::format::Fields::new("a receipt", row);
        let mut requests = Vec::new();
        while let (Ok(request), Ok(version)) = (fields.array(), fields.u64()) {
            self.versions.insert(request, version);
            requests.push(request);
        }
        self.rows.push_back((key, requests));
    }

    /// Forgets the oldest past the limit, and gives the keys of their rows.
    pub fn expire(&mut self) -> Vec<String> {
        let mut keys = Vec::new();
        while self.versions.len() > MAX_RECEIPTS
            && let Some((key, requests)) = self.rows.pop_front()
        {
            requests
                .iter()
                .for_each(|request| _ = self.versions.remove(request));
            keys.push(key);
        }
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lasting_refusal_is_given_again() {
        let mut receipts = Receipts::default();
        receipts.refuse([1; 16], Refusal::Lasting(Error::bad_input("no")));
        receipts.refuse([2; 16], Refusal::Passing(Error::no_master("later")));
        assert!(receipts.check_not_refused(&[1; 16]).is_err());
        assert!(receipts.check_not_refused(&[2; 16]).is_ok());
    }

    #[test]
    fn the_oldest_rows_expire_past_the_limit() {
        let id = |number: usize| (number as u128).to_le_bytes();
        let mut receipts = Receipts::default();
        for (sequence, numbers) in [(1, 0..1), (2, 1..MAX_RECEIPTS + 1)] {
            assert!(receipts.expire().is_empty());
            let (key, row) = Receipts::row(sequence, &Vec::from_iter(numbers.map(|n| (id(n), 7))));
            receipts.learn(key, &row);
        }
        assert_eq!(receipts.expire(), [Receipts::row(1, &[]).0]);
        assert_eq!([0, 1].map(|n| receipts.version(&id(n))), [None, Some(7)]);
    }
}
