//! A commit as its difference from an earlier one, so that what a write sends does not grow with the store.
//!
//! It is about bytes, and the master signs what they come to. So a node ends up with just what it would
//! have been sent, and trusts no more than it would have.

use super::records::{Commit, PROVENANCE_TAG};
use super::signing::{Kind, Signer, Verifier};
use super::wire::{fields, key};
use crate::Result;
use crate::v1::{CommitDelta, Signed, Splice};
use dmuss_input::limits::MAX_RECORD_BYTES;
use foldhash::HashMap;
use std::ops::Range;

/// A body cut into its fields, and those of its provenance.
fn pieces(body: &[u8]) -> Vec<Range<usize>> {
    let mut pieces = Vec::new();
    for field in fields(body, 0..body.len()).unwrap_or_default() {
        let inner = field.value.filter(|_| field.tag == PROVENANCE_TAG);
        match inner.and_then(|value| Some((value.start, fields(body, value)?))) {
            Some((start, inner)) => {
                pieces.push(field.whole.start..start);
                pieces.extend(inner.into_iter().map(|field| field.whole));
            }
            None => pieces.push(field.whole),
        }
    }
    pieces
}

fn fingerprint(commit: &Signed) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&commit.signature).update(&commit.body);
    hasher.finalize().into()
}

pub fn between(signer: &Signer, base: &Commit, next: &Commit) -> CommitDelta {
    let (old, new) = (&base.signed.body, &next.signed.body);
    let known: HashMap<_, _> = pieces(old)
        .into_iter()
        .map(|piece| (key(&old[piece.clone()]), piece))
        .collect();
    let (mut splices, mut done) = (Vec::<Splice>::new(), 0);
    for piece in pieces(new) {
        let bytes = &new[piece.clone()];
        let end = splices
            .last()
            .map(|last| (last.offset + last.length) as usize);
        let goes_on = done == piece.start && end.is_some_and(|end| old[end..].starts_with(bytes));
        let found = known
            .get(key(bytes))
            .filter(|&found| old[found.clone()] == *bytes);
        match (splices.last_mut(), found) {
            (Some(last), _) if goes_on => last.length += bytes.len() as u32,
            (_, Some(found)) => splices.push(Splice {
                literal: new.slice(done..piece.start),
                offset: found.start as u32,
                length: bytes.len() as u32,
            }),
            _ => continue,
        }
        done = piece.end;
    }
    splices.push(Splice {
        literal: new.slice(done..),
        ..Splice::default()
    });
    CommitDelta {
        base: Some(base.stamp),
        splices,
        signature: next.signed.signature.clone(),
        voucher: signer.sign(Kind::Delta, &fingerprint(&next.signed)).into(),
    }
}

/// The commit that a delta stands for, not yet verified. `None` if it does not fit the base's body.
pub fn apply(base: &[u8], delta: &CommitDelta) -> Option<Signed> {
    let mut body = Vec::with_capacity(base.len() + 4096);
    for splice in &delta.splices {
        body.extend_from_slice(&splice.literal);
        body.extend_from_slice(
            base.get(splice.offset as usize..)?
                .get(..splice.length as usize)?,
        );
        if body.len() > MAX_RECORD_BYTES {
            return None;
        }
    }
    Some(Signed {
        body: body.into(),
        signature: delta.signature.to_vec().into(),
    })
}

/// As [`Commit::verify_after`], for what [`apply`] has made of `delta`.
pub fn verify(
    verifier: &Verifier,
    applied: Signed,
    delta: &CommitDelta,
    earlier: Option<&Commit>,
) -> Result<Commit> {
    // The length keeps the two parts of the fingerprint apart.
    if delta.voucher.is_empty() || applied.signature.len() != delta.voucher.len() {
        return Commit::verify_after(verifier, &applied, earlier);
    }
    verifier.verify(Kind::Delta, &fingerprint(&applied), &delta.voucher)?;
    Commit::decode_after(verifier, applied, earlier)
}

#[cfg(test)]
mod tests {
    use super::super::{listing::sample, provenance::Provenance};
    use super::*;
    use crate::v1::Stamp;
    use prost::Message;

    fn commit(sequence: u64, ids: impl Iterator<Item = u8>) -> Commit {
        let stamp = |sequence| Stamp { epoch: 1, sequence };
        let mut provenance = Provenance::default();
        provenance
            .users
            .extend((0..200).map(|user| (format!("user{user}"), stamp(1))));
        provenance.users.insert("user7".into(), stamp(sequence));
        let listings = ids.map(|id| sample(id, "alice bob carol")).collect();
        Commit::sign(
            &Signer::for_tests(),
            stamp(sequence),
            stamp(1),
            listings,
            Vec::new(),
            Some(provenance),
        )
    }

    /// One listing differs, but begins with the same bytes as before.
    fn with_other_users(commit: Commit) -> Commit {
        let mut listings = commit.placements;
        listings[5].users[2] = "carla".into();
        Commit::sign(
            &Signer::for_tests(),
            commit.stamp,
            commit.roster,
            listings,
            Vec::new(),
            Some(commit.provenance),
        )
    }

    #[test]
    fn a_delta_gives_the_same_bytes_and_takes_room_only_for_what_has_changed() {
        let base =
            Commit::verify(&Signer::for_tests().verifier(), &commit(2, 0..200).signed).unwrap();
        for (next, most) in [
            (commit(3, 0..201), 370),
            (commit(3, (0..200).filter(|id| id % 50 != 7)), 370),
            (commit(3, (0..200).rev()), 2000),
            (commit(3, 0..0), 370),
            (with_other_users(commit(3, 0..200)), 470),
        ] {
            let delta = between(&Signer::for_tests(), &base, &next);
            assert_eq!(
                apply(&base.signed.body, &delta).as_ref(),
                Some(&next.signed)
            );
            assert!(delta.encoded_len() < most, "{}", delta.encoded_len());
            assert_eq!(apply(&base.signed.body[..100], &delta), None);
            let verified = verify(
                &Signer::for_tests().verifier(),
                next.signed,
                &delta,
                Some(&base),
            );
            assert_eq!(verified.unwrap().placements, next.placements);
        }
    }

    #[test]
    fn a_delta_counts_only_for_the_bytes_that_the_master_has_signed() {
        let (signer, base, next) = (Signer::for_tests(), commit(2, 0..20), commit(3, 0..21));
        let is_taken = |base: &Commit, delta: &CommitDelta| {
            let applied = apply(&base.signed.body, delta).unwrap();
            verify(&signer.verifier(), applied, delta, Some(base)).is_ok()
        };
        let sound = between(&signer, &base, &next);
        let bare = CommitDelta {
            voucher: Default::default(),
            ..sound.clone()
        };
        for delta in [sound, bare] {
            assert!(is_taken(&base, &delta));
            assert!(!is_taken(&with_other_users(commit(2, 0..20)), &delta));
            let signature = base.signed.signature.clone();
            assert!(!is_taken(&base, &CommitDelta { signature, ..delta }));
        }
        assert!(!is_taken(
            &base,
            &between(&signer.replaced().unwrap(), &base, &next)
        ));
    }
}
