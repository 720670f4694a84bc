//! The master's signing key, and its file.

use super::{KEY_CHANGE_FORMAT, KEY_FILE, Kind, Verifier};
use crate::format::records::seal;
use crate::v1::{KeyChange, KeyChanges, Signed};
use crate::{Error, Result};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use dmuss_input::limits::MAX_KEY_CHANGES;
use prost::Message;
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use std::{path::Path, sync::Arc};
use zeroize::Zeroizing;

/// The label of the PEM block that holds the [`KeyChanges`].
const CHANGES_LABEL: &str = "DMUSS KEY CHANGES";

pub struct Signer {
    pub cluster: String,
    key: Arc<Ed25519KeyPair>,
    /// From the cluster's first key to this one.
    changes: Vec<Signed>,
}

impl Signer {
    fn new(cluster: &str, key: Ed25519KeyPair) -> Self {
        Self {
            cluster: cluster.into(),
            key: key.into(),
            changes: Vec::new(),
        }
    }

    pub fn read(cluster: &str, folder: &Path) -> Result<Self> {
        let path = folder.join(KEY_FILE);
        let damaged = |what| Error::bad_input(format!("{} {what}", path.display()));
        let text = dmuss_input::text::read(&path)?;
        let der = PrivatePkcs8KeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| damaged("holds no PEM key"))?;
        let key = Ed25519KeyPair::from_pkcs8(Zeroizing::new(der).secret_pkcs8_der());
        let mut signer = Self::new(cluster, key.map_err(|_| damaged("holds no Ed25519 key"))?);
        if let Some(start) = text.find(&format!("-----BEGIN {CHANGES_LABEL}")) {
            let block = pem::parse(&text[start..]).ok();
            let changes = block.and_then(|block| KeyChanges::decode(block.contents()).ok());
            signer.changes = changes
                .ok_or_else(|| damaged("has damaged key changes"))?
                .key_changes;
        }
        Ok(signer)
    }

    /// Replaces the file whole and durably.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let der = self.key.to_pkcs8v1().map_err(Error::format)?;
        let changes = KeyChanges {
            key_changes: self.changes.clone(),
        };
        let blocks = [
            pem::Pem::new("PRIVATE KEY", der.as_ref()),
            pem::Pem::new(CHANGES_LABEL, changes.encode_to_vec()),
        ];
        let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
        let text = Zeroizing::new(pem::encode_many_config(&blocks, config));
        drop(blocks.map(|block| Zeroizing::new(block.into_contents())));
        crate::folder::write_private(&folder.join(KEY_FILE), text.as_bytes())
    }

    /// A signer whose key anyone can know, for tests of the formats.
    pub fn for_tests() -> Self {
        Self::new(
            "test",
            Ed25519KeyPair::from_seed_unchecked(&[7; 32]).expect("32 bytes are a seed"),
        )
    }

    pub fn sign(&self, kind: Kind, body: &[u8]) -> Vec<u8> {
        self.key.sign(&kind.message(body)).as_ref().to_vec()
    }

    /// The public half.
    pub fn key_hex(&self) -> String {
        hex::encode(self.key.public_key())
    }

    pub fn key_changes(&self) -> &[Signed] {
        &self.changes
    }

    /// One that accepts this key, and each earlier one that is not retired.
    pub fn verifier(&self) -> Verifier {
        let first = self
            .changes
            .first()
            .and_then(|first| KeyChange::decode(first.body.clone()).ok());
        let own = self.key.public_key().as_ref();
        let verifier = Verifier::of(
            &self.cluster,
            first.as_ref().map_or(own, |first| &first.from),
        );
        verifier.learn(&self.changes).ok();
        verifier
    }

    /// Fails unless this is the newest key that `verifier` knows of, with all its changes.
    pub fn check_current(&self, verifier: &Verifier) -> Result<()> {
        verifier.learn(&self.changes)?;
        let is_complete = verifier
            .last_change()
            .is_none_or(|last| self.changes.contains(&last));
        if is_complete && verifier.key_hex() == self.key_hex() {
            return Ok(());
        }
        Err(Error::bad_input(match verifier.last_change() {
            None => format!("{KEY_FILE} is not the key that config.toml names as `master_key`"),
            Some(_) => format!(
                "this master's {KEY_FILE} is from before a `dmuss rotate-key`; copy that file from the master that ran it"
            ),
        }))
    }

    /// A fresh key, which this one vouches for. Both are accepted.
    pub fn replaced(&self) -> Result<Self> {
        if self.changes.len() + 2 > MAX_KEY_CHANGES {
            return Err(Error::bad_input(format!(
                "the signing key can be replaced {} times; move the secrets to a new cluster",
                MAX_KEY_CHANGES / 2
            )));
        }
        Ok(self.changed_to(Ed25519KeyPair::generate().map_err(Error::format)?.into()))
    }

    /// This key, as the only one that is accepted.
    pub fn retiring_others(&self) -> Self {
        self.changed_to(self.key.clone())
    }

    fn changed_to(&self, key: Arc<Ed25519KeyPair>) -> Self {
        let change = KeyChange {
            format: KEY_CHANGE_FORMAT,
            from: self.key.public_key().as_ref().to_vec().into(),
            to: key.public_key().as_ref().to_vec().into(),
        };
        let changes = [&self.changes[..], &[seal(self, Kind::KeyChange, &change)]].concat();
        Self {
            cluster: self.cluster.clone(),
            key,
            changes,
        }
    }
}
