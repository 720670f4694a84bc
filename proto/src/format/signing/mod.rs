//! The master's signatures. Its signing key is apart from its TLS key, so renewals change no data.

mod signer;
mod verifier;

pub use signer::Signer;
pub use verifier::Verifier;

const KEY_CHANGE_FORMAT: u32 = 1;

pub const KEY_FILE: &str = "signing.pem";

/// What a signature is for. One made for one kind is worthless for another.
#[derive(Clone, Copy)]
pub enum Kind {
    Commit,
    Roster,
    Share,
    Catalog,
    Claim,
    KeyChange,
    Heads,
    Delta,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Commit => "commit",
            Self::Roster => "roster",
            Self::Share => "share",
            Self::Claim => "claim",
            Self::Catalog => "catalog row",
            Self::KeyChange => "key change",
            Self::Heads => "heads",
            Self::Delta => "delta",
        }
    }

    fn message(self, body: &[u8]) -> Vec<u8> {
        [b"dmuss/", self.name().as_bytes(), b"\0", body].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::super::records::Roster;
    use super::*;

    /// Whether a verifier takes a share that `signer` has sealed.
    fn accepts(verifier: &Verifier, signer: &Signer) -> bool {
        verifier
            .verify(Kind::Share, b"x", &signer.sign(Kind::Share, b"x"))
            .is_ok()
    }

    /// Whether a verifier takes a roster of `signer`, from which it learns.
    fn follows(verifier: &Verifier, signer: &Signer) -> bool {
        let roster = Roster::sign(signer, Default::default(), Default::default());
        Roster::verify(verifier, &roster.signed).is_ok()
    }

    #[test]
    fn an_old_key_counts_until_it_is_retired_and_never_again() {
        let first = Signer::for_tests();
        let (reader, second) = (first.verifier(), first.replaced().unwrap());
        assert!(!accepts(&reader, &second));
        assert!(follows(&reader, &second) && accepts(&reader, &first));
        assert!(!accepts(&reader.newest(), &first));

        let alone = second.retiring_others();
        assert!(follows(&reader, &alone) && accepts(&reader, &alone));
        assert!(!accepts(&reader, &first) && !follows(&reader, &first));
        // Neither an older roster nor a successor that the thief has named brings it back.
        assert!(follows(&reader, &second) && !accepts(&reader, &first));
        assert!(!follows(&reader, &first.replaced().unwrap()));
        assert!(first.check_current(&reader).is_err() && second.check_current(&reader).is_err());
        alone.check_current(&reader).unwrap();
    }

    #[test]
    fn a_reader_may_begin_at_any_key_of_the_chain() {
        let mut signers = vec![Signer::for_tests()];
        for _ in 0..3 {
            let next = signers.last().unwrap().replaced().unwrap();
            signers.push(next.retiring_others());
        }
        let folder = tempfile::tempdir().unwrap();
        signers[3].write(folder.path()).unwrap();
        let last = Signer::read("test", folder.path()).unwrap();
        for begin in &signers {
            let reader = Verifier::new("test", &begin.key_hex()).unwrap();
            assert!(follows(&reader, &last));
            assert_eq!(reader.accepted_keys(), [last.key_hex()]);
        }
    }

    #[test]
    fn a_change_that_the_newest_key_has_not_signed_teaches_nothing() {
        let first = Signer::for_tests();
        let mut changes = first.replaced().unwrap().key_changes().to_vec();
        changes[0].signature = first.sign(Kind::Roster, &changes[0].body).into();
        let reader = first.verifier();
        reader.learn(&changes).unwrap();
        assert_eq!(reader.accepted_keys(), [first.key_hex()]);
    }
}
