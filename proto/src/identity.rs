//! An identity folder in use. It follows renewed certificates and knows the revoked ones.

use crate::certificate::{Certificate, Principal, Role};
use crate::config::Config;
use crate::format::signing::Verifier;
use crate::tls::{self, Credentials};
use crate::{Error, Result, lock};
use bytes::Bytes;
use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

pub struct Identity {
    pub folder: PathBuf,
    pub config: Config,
    pub principal: Principal,
    pub verifier: Verifier,
    loaded: Mutex<(Fingerprint, Arc<Credentials>)>,
    revoked: Mutex<HashSet<Bytes>>,
}

/// Changes whenever one of the TLS files does.
type Fingerprint = [Option<(u64, i64, i64, u64)>; 3];

fn fingerprint(folder: &Path) -> Fingerprint {
    tls::FILES.map(|file| {
        let file = std::fs::metadata(folder.join(file)).ok()?;
        Some((file.ino(), file.mtime(), file.mtime_nsec(), file.len()))
    })
}

impl Identity {
    /// Opens a folder, which must belong to one of `roles`.
    pub fn open(folder: &Path, roles: &[Role]) -> Result<Arc<Self>> {
        let config = Config::read(folder)?;
        let principal = config.principal()?;
        if !roles.contains(&principal.role) {
            let roles: Vec<_> = roles.iter().map(|role| role.as_str()).collect();
            return Err(Error::denied(format!(
                "{} is the identity of {principal}, but this needs the role {}",
                folder.display(),
                roles.join(" or ")
            )));
        }
        let verifier = Verifier::new(&principal.cluster, &config.master_key)?;
        let loaded = (fingerprint(folder), read_credentials(folder, &principal)?);
        Ok(Arc::new(Self {
            folder: folder.into(),
            config,
            principal,
            verifier,
            loaded: Mutex::new(loaded),
            revoked: Mutex::default(),
        }))
    }

    /// The credentials on disk now, or the last good ones while a renewal is half written.
    pub fn credentials(&self) -> Arc<Credentials> {
        let current = fingerprint(&self.folder);
        let mut loaded = lock(&self.loaded);
        if loaded.0 != current {
            loaded.0 = current;
            match read_credentials(&self.folder, &self.principal) {
                Ok(credentials) => loaded.1 = credentials,
                Err(error) => tracing::warn!("keeping the previous certificate: {error}"),
            }
        }
        loaded.1.clone()
    }

    /// As [`Self::credentials`], but reads the files even if they look unchanged.
    pub fn reload(&self) -> Arc<Credentials> {
        lock(&self.loaded).0 = Fingerprint::default();
        self.credentials()
    }

    pub fn set_revoked(&self, serials: &[Bytes]) {
        *lock(&self.revoked) = serials.iter().cloned().collect();
    }

    /// Runs before every call, since a connection can outlive its certificate.
    pub fn check_peer(&self, peer: &Certificate) -> Result<()> {
        let who = &peer.principal;
        if who.cluster != self.principal.cluster {
            let (theirs, ours) = (&who.cluster, &self.principal.cluster);
            return Err(Error::denied(format!(
                "{who} belongs to cluster {theirs}, not {ours}"
            )));
        }
        let state = if lock(&self.revoked).contains(&peer.serial[..]) {
            "is revoked"
        } else if peer.is_expired() {
            "has expired"
        } else {
            return Ok(());
        };
        Err(Error::denied(format!(
            "the certificate of {who} {state}; an admin can issue another with `dmuss cert renew`"
        )))
    }
}

fn read_credentials(folder: &Path, expected: &Principal) -> Result<Arc<Credentials>> {
    let credentials = Credentials::read(folder)?;
    if credentials.certificate.principal != *expected {
        return Err(Error::denied(format!(
            "{}: cert.pem names {}, but config.toml describes {}",
            folder.display(),
            credentials.certificate.principal.uri(),
            expected.uri()
        )));
    }
    Ok(Arc::new(credentials))
}
