//! The master's signatures. Its signing key is apart from its TLS key, so renewals change no data.

use crate::{Error, Result};
use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use std::path::Path;

pub const KEY_FILE: &str = "signing.pem";

/// What a signature is for. One made for one kind is worthless for another.
#[derive(Clone, Copy)]
pub enum Kind {
    Commit,
    Roster,
    Share,
    Catalog,
    Claim,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Commit => "commit",
            Self::Roster => "roster",
            Self::Share => "share",
            Self::Claim => "claim",
            Self::Catalog => "catalog row",
        }
    }

    fn message(self, body: &[u8]) -> Vec<u8> {
        [b"dmuss/", self.name().as_bytes(), b"\0", body].concat()
    }
}

pub struct Signer {
    pub cluster: String,
    key: Ed25519KeyPair,
}

impl Signer {
    pub fn from_pkcs8(cluster: &str, der: &[u8]) -> Result<Self> {
        let key = Ed25519KeyPair::from_pkcs8(der)
            .map_err(|_| Error::bad_input("the signing key is not an Ed25519 key"))?;
        Ok(Self {
            cluster: cluster.into(),
            key,
        })
    }

    pub fn read(cluster: &str, folder: &Path) -> Result<Self> {
        let path = folder.join(KEY_FILE);
        let der = PrivatePkcs8KeyDer::from_pem_slice(dmuss_input::text::read(&path)?.as_bytes())
            .map_err(|_| Error::bad_input(format!("{} holds no PEM key", path.display())))?;
        Self::from_pkcs8(cluster, zeroize::Zeroizing::new(der).secret_pkcs8_der())
    }

    /// A signer whose key anyone can know, for tests of the formats.
    pub fn for_tests() -> Self {
        let key = Ed25519KeyPair::from_seed_unchecked(&[7; 32]).expect("32 bytes are a seed");
        Self {
            cluster: "test".into(),
            key,
        }
    }

    pub fn sign(&self, kind: Kind, body: &[u8]) -> Vec<u8> {
        self.key.sign(&kind.message(body)).as_ref().to_vec()
    }

    pub fn verifier(&self) -> Verifier {
        Verifier {
            cluster: self.cluster.clone(),
            key: self.key.public_key().as_ref().to_vec(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verifier {
    pub cluster: String,
    key: Vec<u8>,
}

impl Verifier {
    pub fn new(cluster: &str, key_hex: &str) -> Result<Self> {
        let key = hex::decode(key_hex.trim())
            .ok()
            .filter(|key| key.len() == 32)
            .ok_or_else(|| {
                Error::bad_input(
                    "config.toml: `master_key` must be 64 hex digits, as `dmuss init` wrote it",
                )
            })?;
        Ok(Self {
            cluster: cluster.into(),
            key,
        })
    }

    pub fn key_hex(&self) -> String {
        hex::encode(&self.key)
    }

    pub fn verify(&self, kind: Kind, body: &[u8], signature: &[u8]) -> Result<()> {
        UnparsedPublicKey::new(&ED25519, &self.key)
            .verify(&kind.message(body), signature)
            .map_err(|_| Error::format(format!("a {} lacks the master's signature", kind.name())))
    }
}
