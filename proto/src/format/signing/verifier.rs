//! Which of the master's keys are accepted. It begins with one, and follows the signed changes.

use super::{KEY_CHANGE_FORMAT, Kind};
use crate::format::check_version;
use crate::v1::{KeyChange, KeyChanges, Signed};
use crate::{Error, Result, lock};
use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use dmuss_input::limits::MAX_KEY_CHANGES;
use prost::Message;
use std::sync::{Arc, Mutex};

const KEY_BYTES: usize = 32;

/// Clones share what they learn.
#[derive(Clone, Debug)]
pub struct Verifier {
    pub cluster: String,
    keys: Arc<Mutex<Arc<Keys>>>,
}

#[derive(Clone, Debug, Default)]
struct Keys {
    /// Oldest first, and never empty.
    all: Vec<Vec<u8>>,
    /// So many of the oldest are retired.
    retired: usize,
    /// The first is accepted even when it is retired.
    keeps_first: bool,
    last_change: Option<Signed>,
}

impl Keys {
    fn newest(&self) -> &[u8] {
        &self.all[self.all.len() - 1]
    }
}

fn has_signed(key: &[u8], message: &[u8], signature: &[u8]) -> bool {
    UnparsedPublicKey::new(&ED25519, key)
        .verify(message, signature)
        .is_ok()
}

impl Verifier {
    pub fn new(cluster: &str, key_hex: &str) -> Result<Self> {
        let key = hex::decode(key_hex.trim())
            .ok()
            .filter(|key| key.len() == KEY_BYTES);
        let key = key.ok_or_else(|| {
            Error::bad_input(
                "config.toml: `master_key` must be 64 hex digits, as `dmuss init` wrote it",
            )
        })?;
        Ok(Self::of(cluster, &key))
    }

    pub(super) fn of(cluster: &str, key: &[u8]) -> Self {
        Self::with(
            cluster,
            Keys {
                all: vec![key.into()],
                ..Keys::default()
            },
        )
    }

    fn with(cluster: &str, keys: Keys) -> Self {
        Self {
            cluster: cluster.into(),
            keys: Arc::new(Mutex::new(keys.into())),
        }
    }

    fn keys(&self) -> Arc<Keys> {
        lock(&self.keys).clone()
    }

    /// A copy that accepts only the newest key.
    pub fn newest(&self) -> Self {
        let keys = Keys::clone(&self.keys());
        Self::with(
            &self.cluster,
            Keys {
                retired: keys.all.len() - 1,
                ..keys
            },
        )
    }

    /// A copy that learns by itself.
    pub fn apart(&self) -> Self {
        Self::with(&self.cluster, Keys::clone(&self.keys()))
    }

    /// A copy that goes on accepting the key that it began with, for data from before a rotation.
    pub fn keeping_first_key(&self) -> Self {
        Self::with(
            &self.cluster,
            Keys {
                keeps_first: true,
                ..Keys::clone(&self.keys())
            },
        )
    }

    /// The newest key.
    pub fn key_hex(&self) -> String {
        hex::encode(self.keys().newest())
    }

    /// In hex, the newest last.
    pub fn accepted_keys(&self) -> Vec<String> {
        let keys = self.keys();
        keys.all[keys.retired..].iter().map(hex::encode).collect()
    }

    /// Whether it has met this key, which may be retired.
    pub fn knows(&self, key_hex: &str) -> bool {
        self.keys()
            .all
            .iter()
            .any(|key| hex::encode(key) == key_hex)
    }

    /// What was verified while this was lower must be verified again.
    pub fn retired_count(&self) -> usize {
        self.keys().retired
    }

    pub(super) fn last_change(&self) -> Option<Signed> {
        self.keys().last_change.clone()
    }

    /// Follows the changes in a roster or a claim. They are signed apart from it.
    pub fn learn_from(&self, record: &Signed) -> Result<()> {
        self.learn(
            &KeyChanges::decode(record.body.clone())
                .unwrap_or_default()
                .key_changes,
        )
    }

    /// Follows each change that the newest key has signed, and passes over the others.
    pub fn learn(&self, changes: &[Signed]) -> Result<()> {
        let mut keys = lock(&self.keys);
        for signed in changes.iter().take(MAX_KEY_CHANGES) {
            let change = KeyChange::decode(signed.body.clone()).unwrap_or_default();
            let retires = change.to == change.from;
            let is_news = match retires {
                true => keys.retired + 1 < keys.all.len(),
                false => {
                    keys.all.len() <= MAX_KEY_CHANGES
                        && !keys.all.iter().any(|key| *key == change.to)
                }
            };
            if !is_news
                || change.from != keys.newest()
                || !has_signed(
                    &change.from,
                    &Kind::KeyChange.message(&signed.body),
                    &signed.signature,
                )
            {
                continue;
            }
            check_version(
                &"a change of the signing key",
                change.format,
                KEY_CHANGE_FORMAT,
            )?;
            let keys = Arc::make_mut(&mut keys);
            match retires {
                true => keys.retired = keys.all.len() - 1,
                false => keys.all.push(change.to.to_vec()),
            }
            keys.last_change = Some(Signed {
                body: signed.body.to_vec().into(),
                signature: signed.signature.to_vec().into(),
            });
        }
        Ok(())
    }

    pub fn verify(&self, kind: Kind, body: &[u8], signature: &[u8]) -> Result<()> {
        let (keys, message) = (self.keys(), kind.message(body));
        let mut accepted = keys.all[keys.retired..]
            .iter()
            .rev()
            .chain(keys.keeps_first.then(|| &keys.all[0]));
        if accepted.any(|key| has_signed(key, &message, signature)) {
            return Ok(());
        }
        Err(Error::format(
            match self.is_retired(kind, body, signature) {
                true => format!(
                    "a {} is signed with a key that `dmuss rotate-key` has replaced",
                    kind.name()
                ),
                false => format!("a {} lacks the master's signature", kind.name()),
            },
        ))
    }

    /// Whether one of the last few retired keys has made this signature.
    pub fn is_retired(&self, kind: Kind, body: &[u8], signature: &[u8]) -> bool {
        const TRIED: usize = 16;
        let (keys, message) = (self.keys(), kind.message(body));
        let mut retired = keys.all[..keys.retired].iter().rev().take(TRIED);
        retired.any(|key| has_signed(key, &message, signature))
    }
}

/// Equal ones are of one cluster, and have come to the same key.
impl PartialEq for Verifier {
    fn eq(&self, other: &Self) -> bool {
        self.cluster == other.cluster && self.keys().newest() == other.keys().newest()
    }
}
