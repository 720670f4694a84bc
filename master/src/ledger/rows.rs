//! Which rows the catalog has, and what they hold.

use super::catalog::{Edits, Rows};
use crate::model::history::History;
use crate::model::placed::Placed;
use crate::model::receipts::Receipts;
use crate::model::state::State;
use dmuss_proto::Result;
use dmuss_proto::format::records::Listing;
use dmuss_proto::format::signing::{Signer, Verifier};
use dmuss_proto::v1::Signed;
use prost::Message;

const COMMIT: &str = "commit";
const ROSTER: &str = "roster";
const REFRESHED: &str = "refreshed";

/// The catalog as a new master finds it.
pub struct Stored(pub Rows);

impl Stored {
    pub fn history(&self, verifier: &Verifier) -> Option<Result<History>> {
        let signed = |key| Signed::decode(&self.0.get(key)?[..]).ok();
        Some(History::verify(
            verifier,
            &signed(COMMIT)?,
            &signed(ROSTER)?,
        ))
    }

    /// Takes a placement's row, if it is there and sound.
    pub fn take_placement(&mut self, verifier: &Verifier, listing: &Listing) -> Option<Placed> {
        Placed::from_row(
            verifier,
            listing,
            &self.0.remove(&Placed::row_key(listing.id))?,
        )
        .ok()
    }

    /// When everything was last rewritten, in seconds since 1970.
    pub fn refreshed_at(&self) -> Option<u64> {
        Some(u64::from_le_bytes(
            self.0.get(REFRESHED)?[..].try_into().ok()?,
        ))
    }

    /// Gives the receipts, and deletes the rows of the placements that were not taken.
    pub fn finish(self, edits: &mut Edits) -> Receipts {
        let mut receipts = Receipts::default();
        for (key, row) in self.0 {
            if key.starts_with(Receipts::ROW_PREFIX) {
                receipts.learn(key, &row);
            } else if key.starts_with(Placed::ROW_PREFIX) {
                edits.push((key, None));
            }
        }
        receipts
    }
}

type Edit = (String, Option<Vec<u8>>);

pub fn commit(state: &State) -> Edit {
    (COMMIT.into(), Some(state.commit.signed.encode_to_vec()))
}

pub fn roster(state: &State) -> Edit {
    (ROSTER.into(), Some(state.roster.signed.encode_to_vec()))
}

pub fn placement(placed: &Placed, signer: &Signer) -> Edit {
    (Placed::row_key(placed.id()), Some(placed.to_row(signer)))
}

pub fn refreshed(at: u64) -> Edit {
    (REFRESHED.into(), Some(at.to_le_bytes().into()))
}
