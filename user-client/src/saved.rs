//! What a user's folder keeps of the roster, so that the next process starts from it.
//!
//! `grant` holds an excerpt. `roster` holds a whole one, from nodes or a master of the first release,
//! and is the only one that a reader of that release knows.

use dmuss_proto::format::signing::{Kind, Verifier};
use dmuss_proto::format::{excerpt::Excerpt, records::Roster};
use dmuss_proto::{identity::Identity, v1};
use prost::Message;
use std::path::Path;

const WHOLE: &str = "roster";
const OWN: &str = "grant";

/// The signed record that something was learnt from.
#[derive(Clone, PartialEq)]
pub enum Evidence {
    Roster(v1::Signed),
    Commit(v1::Signed),
    Excerpt(Box<v1::Excerpt>),
}

impl Evidence {
    /// False once its key is retired.
    pub fn holds(&self, verifier: &Verifier) -> bool {
        let (kind, signed) = match self {
            Self::Roster(signed) => (Kind::Roster, Some(signed)),
            Self::Commit(signed) => (Kind::Commit, Some(signed)),
            Self::Excerpt(excerpt) => (Kind::Heads, excerpt.heads.as_ref()),
        };
        signed.is_some_and(|signed| {
            verifier
                .verify(kind, &signed.body, &signed.signature)
                .is_ok()
        })
    }

    /// In a read-only folder this does nothing, and the roster is learnt from the nodes each time.
    pub fn save(&self, folder: &Path) {
        let (file, bytes) = match self {
            Self::Roster(signed) => (WHOLE, signed.encode_to_vec()),
            Self::Excerpt(excerpt) => (OWN, excerpt.encode_to_vec()),
            Self::Commit(_) => return,
        };
        dmuss_proto::folder::write_private(&folder.join(file), &bytes).ok();
    }
}

pub fn exists(folder: &Path) -> bool {
    [WHOLE, OWN].iter().any(|file| folder.join(file).exists())
}

/// The rosters that a folder holds. An error is one that fails its check, as after a new `master_key`.
pub fn read(identity: &Identity) -> Vec<Result<(Roster, Evidence), Box<v1::Roster>>> {
    let (verifier, user) = (&identity.verifier, &identity.principal.name);
    let bytes = |file| std::fs::read(identity.folder.join(file)).ok();
    let whole = bytes(WHOLE).and_then(|bytes| v1::Signed::decode(&bytes[..]).ok());
    let own = bytes(OWN).and_then(|bytes| v1::Excerpt::decode(&bytes[..]).ok());
    // Either may tell that the other's key is retired.
    let bodies = whole
        .iter()
        .map(|signed| &signed.body)
        .chain(own.iter().map(|own| &own.common));
    for body in bodies {
        verifier
            .learn(
                &v1::KeyChanges::decode(body.clone())
                    .unwrap_or_default()
                    .key_changes,
            )
            .ok();
    }
    let unverified = |bytes: &[u8]| Box::new(v1::Roster::decode(bytes).unwrap_or_default());
    let whole = whole.map(|signed| match Roster::verify(verifier, &signed) {
        Ok(roster) => Ok((roster, Evidence::Roster(signed))),
        Err(_) => Err(unverified(&signed.body)),
    });
    let own = own.map(|own| match Excerpt::verify(verifier, user, &own) {
        Ok(excerpt) => Ok((excerpt.roster, Evidence::Excerpt(own.into()))),
        Err(_) => Err(unverified(&own.own)),
    });
    whole.into_iter().chain(own).collect()
}
