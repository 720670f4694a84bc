//! Whether a commit may take the place of the node's own, and which shares then change their names.

use dmuss_proto::format::{PlacementId, records::Commit};
use dmuss_proto::v1::{ShareState, Stamp};
use dmuss_proto::{Error, Result};

/// `heard` is the newest commit that the master knows this node to have stored.
pub fn check(own: Option<&Commit>, next: &Commit, heard: Option<Stamp>) -> Result<()> {
    match own {
        Some(own) if Some(own.stamp) < heard => {
            Err(Error::too_few_nodes("it has gone back to an older commit"))
        }
        // A master of the first release cannot choose between histories; see `new_state`.
        Some(own) if next.states_provenance && !next.covers(own) => Err(Error::too_few_nodes(
            "it holds changes that this commit does not know",
        )),
        _ => Ok(()),
    }
}

/// Whether [`new_state`] can differ from the present state of any share.
pub fn moves_shares(own: Option<&Commit>, next: &Commit) -> bool {
    own.is_none_or(|own| {
        own.stamp.epoch != next.stamp.epoch || own.provenance.aside != next.provenance.aside
    })
}

/// A share that is `Unknown` is neither served nor erased unasked.
pub fn new_state(
    own: Option<&Commit>,
    next: &Commit,
    id: PlacementId,
    state: ShareState,
) -> ShareState {
    let is_forgotten = || match own {
        Some(own) => own.lists(id) && !next.covers(own),
        None => !next.knows_epoch(id.epoch()),
    };
    match state {
        ShareState::Unknown if next.lists(id) => ShareState::Whole,
        ShareState::Whole | ShareState::Damaged
            if !next.lists(id) && (next.provenance.is_aside(id) || is_forgotten()) =>
        {
            ShareState::Unknown
        }
        state => state,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use dmuss_proto::format::provenance::{Aside, Provenance};
    use dmuss_proto::format::{records::Listing, signing::Signer};

    fn stamp(epoch: u64, sequence: u64) -> Stamp {
        Stamp { epoch, sequence }
    }

    #[test]
    fn a_commit_is_replaced_only_by_one_that_knows_its_changes() {
        let (signer, roster, id) = (Signer::for_tests(), stamp(1, 1), PlacementId::fresh(1));
        let listing = Listing {
            id,
            layout_digest: [0; 32],
            users: vec!["alice".into()].into(),
            nodes: Default::default(),
        };
        let own = Commit::sign(
            &signer,
            stamp(1, 5),
            roster,
            vec![listing.clone()],
            vec![],
            None,
        );
        let next = |seen, provenance| {
            Commit::sign(
                &signer,
                stamp(2, 9),
                roster,
                vec![],
                vec![stamp(1, seen)],
                provenance,
            )
        };
        let state = |next: &Commit| new_state(Some(&own), next, id, ShareState::Whole);

        let heir = next(5, Some(Provenance::default()));
        assert!(check(Some(&own), &heir, Some(stamp(1, 5))).is_ok());
        assert!(check(Some(&own), &heir, Some(stamp(1, 6))).is_err());
        assert_eq!(state(&heir), ShareState::Whole);
        assert!(check(Some(&own), &next(4, Some(Provenance::default())), None).is_err());

        let first_release = next(4, None);
        assert!(check(Some(&own), &first_release, None).is_ok());
        assert_eq!(state(&first_release), ShareState::Unknown);

        let aside = vec![Aside {
            stamp: own.stamp,
            users: Vec::new(),
            placements: vec![listing],
            topology: None,
            roster: None,
        }];
        assert_eq!(
            state(&next(
                5,
                Some(Provenance {
                    aside,
                    ..Provenance::default()
                })
            )),
            ShareState::Unknown
        );
        assert_eq!(
            new_state(Some(&heir), &own, id, ShareState::Unknown),
            ShareState::Whole
        );
    }
}
