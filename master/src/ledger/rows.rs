//! Which rows the catalog has, and what they hold.

use super::catalog::{Edits, Rows};
use crate::model::history::History;
use crate::model::placed::Placed;
use crate::model::receipts::Receipts;

use dmuss_proto::Result;
use dmuss_proto::format::records::Listing;
use dmuss_proto::format::signing::{Signer, Verifier};
use dmuss_proto::v1::Signed;
use prost::Message;

const COMMIT: &str = "commit";
pub const ROSTER: &str = "roster";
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

    /// When the first release last rewrote everything. Commits now say that, under their signature.
    pub fn refreshed_at(&self) -> Option<u64> {
        Some(u64::from_le_bytes(
            self.0.get(REFRESHED)?[..].try_into().ok()?,
        ))
    }

    /// Gives the receipts of the commits up to a sequence number. Deletes the later ones, and the
    /// rows of the placements that were not taken.
    pub fn finish(self, receipts_until: u64, edits: &mut Edits) -> Receipts {
        let mut receipts = Receipts::default();
        for (key, row) in self.0 {
            if Receipts::sequence(&key).is_some_and(|sequence| sequence <= receipts_until) {
                receipts.learn(key, &row);
            } else if key.starts_with(Placed::ROW_PREFIX) || key.starts_with(Receipts::ROW_PREFIX) {
                edits.push((key, None));
            }
        }
        receipts
    }
}

type Edit = (String, Option<Vec<u8>>);

pub fn commit(history: &History) -> Edit {
    (COMMIT.into(), Some(history.commit.signed.encode_to_vec()))
}

pub fn roster(history: &History) -> Edit {
    (ROSTER.into(), Some(history.roster.signed.encode_to_vec()))
}

pub fn placement(placed: &Placed, signer: &Signer) -> Edit {
    (Placed::row_key(placed.id()), Some(placed.to_row(signer)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::adoption::Evidence;
    use crate::model::sample::{self, APART};
    use crate::model::state::Step;

    #[test]
    fn an_edited_catalog_row_is_not_believed() {
        let (state, signer) = (
            sample::stored(&sample::state(APART), "alice"),
            Signer::for_tests(),
        );
        let (key, row) = placement(&state.placements[0], &signer);
        let is_taken = |row: Vec<u8>| {
            let mut stored = Stored([(key.clone(), row)].into_iter().collect());
            stored
                .take_placement(&signer.verifier(), &state.commit.placements[0])
                .is_some()
        };
        let row = row.unwrap();
        assert!(is_taken(row.clone()));
        for at in (0..row.len()).step_by(7) {
            let mut edited = row.clone();
            edited[at] ^= 1;
            assert!(!is_taken(edited), "{at}");
        }
    }

    #[test]
    fn no_unsigned_row_puts_off_the_scheduled_refresh() {
        let state = sample::after(
            &sample::state(APART),
            &Step {
                refreshed_at: Some(100),
                ..Step::default()
            },
        );
        let stored = Stored(
            [(REFRESHED.into(), 5000u64.to_le_bytes().into())]
                .into_iter()
                .collect(),
        );
        let evidence = Evidence {
            catalog: Some(&state.history()),
            last_known: None,
            reports: &Default::default(),
            refreshed_at: stored.refreshed_at().unwrap(),
        };
        let adopted = evidence.adopt(2, &Signer::for_tests()).unwrap();
        assert_eq!(adopted.history.commit.provenance.refreshed_at, Some(100));
    }
}
