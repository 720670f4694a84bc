//! An identity folder in use. It follows renewed certificates and knows the revoked ones.

use crate::certificate::{Certificate, Principal, Role};
use crate::config::Config;
use crate::folder::{FileStamp, file_stamp};
use crate::format::signing::Verifier;
use crate::revocation::{Refusal, Revocations};
use crate::tls::{self, Credentials};
use crate::{Error, Result, lock};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::watch;

/// Between two looks at a new certificate that was not taken. It may merely not be valid yet.
const RETRY_TIME: Duration = Duration::from_secs(1);

pub struct Identity {
    pub folder: PathBuf,
    pub config: Config,
    pub principal: Principal,
    pub verifier: Verifier,
    loaded: Mutex<Loaded>,
    /// It is also marked as changed when the CAs change.
    revoked: watch::Sender<Arc<Revocations>>,
}

struct Loaded {
    fingerprint: Fingerprint,
    credentials: Arc<Credentials>,
    /// When the certificate on disk was last found unfit.
    declined_at: Option<Instant>,
}

/// Changes whenever one of the TLS files does.
type Fingerprint = [FileStamp; 3];

fn fingerprint(folder: &Path) -> Fingerprint {
    tls::FILES.map(|file| file_stamp(&folder.join(file)))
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
        let loaded = Loaded {
            fingerprint: fingerprint(folder),
            credentials: read_credentials(folder, &principal)?,
            declined_at: None,
        };
        Ok(Arc::new(Self {
            folder: folder.into(),
            config,
            principal,
            verifier,
            loaded: Mutex::new(loaded),
            revoked: watch::Sender::default(),
        }))
    }

    /// The credentials on disk now. The last good ones stay while a renewal is half written, or
    /// would be refused.
    pub fn credentials(&self) -> Arc<Credentials> {
        let (current, revoked) = (fingerprint(&self.folder), self.revocations());
        let mut loaded = lock(&self.loaded);
        let is_changed = std::mem::replace(&mut loaded.fingerprint, current) != current;
        if !is_changed
            && loaded
                .declined_at
                .is_none_or(|at| at.elapsed() < RETRY_TIME)
        {
            return loaded.credentials.clone();
        }
        let (next, declined) = match read_credentials(&self.folder, &self.principal) {
            Ok(new) => succeed(&loaded.credentials, new, &revoked),
            Err(error) => (loaded.credentials.clone(), Some(error)),
        };
        if let Some(error) = declined.as_ref().filter(|_| is_changed) {
            tracing::warn!("keeping the previous certificate: {error}");
        }
        if is_changed || declined.is_none() {
            loaded.credentials = next;
        }
        loaded.declined_at = declined.map(|_| Instant::now());
        let credentials = loaded.credentials.clone();
        drop(loaded);
        self.revoked.send_if_modified(|_| is_changed);
        credentials
    }

    /// As [`Self::credentials`], but reads the files even if they look unchanged.
    pub fn reload(&self) -> Arc<Credentials> {
        lock(&self.loaded).fingerprint = Fingerprint::default();
        self.credentials()
    }

    /// The credentials as they were last read.
    pub fn in_use(&self) -> Arc<Credentials> {
        lock(&self.loaded).credentials.clone()
    }

    pub fn revocations(&self) -> Arc<Revocations> {
        self.revoked.borrow().clone()
    }

    pub fn set_revoked(&self, revocations: Revocations) {
        self.revoked.send_replace(revocations.into());
    }

    /// Runs before every call, since a connection can outlive its certificate.
    pub fn check_peer(&self, peer: &Certificate) -> Result<()> {
        let who = &peer.principal;
        if !who.is_of(&self.principal.cluster) {
            let (theirs, ours) = (&who.cluster, &self.principal.cluster);
            return Err(Error::denied(format!(
                "{who} belongs to cluster {theirs}, not {ours}"
            )));
        }
        self.check_not_revoked(peer)?;
        match peer.is_expired() {
            true => Err(Error::denied(format!(
                "the certificate of {who} has expired; {RENEW}"
            ))),
            false => Ok(()),
        }
    }

    /// For work that was begun while the certificate was valid, and may outlast its end.
    pub fn check_not_revoked(&self, peer: &Certificate) -> Result<()> {
        if peer
            .root
            .is_some_and(|root| !self.in_use().roots.has(&root))
        {
            return Err(Error::denied(format!(
                "the certificate of {} is from a CA that is no longer in ca.pem; {RENEW}",
                peer.principal
            )));
        }
        check_revocations(&self.revocations(), peer)
    }

    /// Completes once [`Self::check_not_revoked`] fails.
    pub async fn revocation_of(&self, peer: &Certificate) -> Error {
        let mut changes = self.revoked.subscribe();
        loop {
            if let Err(refusal) = self.check_not_revoked(peer) {
                return refusal;
            }
            // The sender is ours, so this cannot fail.
            changes.changed().await.ok();
        }
    }
}

const RENEW: &str = "an admin can issue another with `dmuss cert renew`";

pub fn check_revocations(revocations: &Revocations, peer: &Certificate) -> Result<()> {
    let who = &peer.principal;
    Err(Error::denied(match revocations.refusal(peer) {
        None => return Ok(()),
        Some(Refusal::Revoked) => format!("the certificate of {who} is revoked; {RENEW}"),
        Some(Refusal::IssuerRevoked) => {
            format!("the certificate of {who} is from a CA that is revoked; {RENEW}")
        }
        Some(Refusal::Removed) => format!(
            "the certificate of {who} was revoked when that name was removed, also if it is added again; {RENEW}"
        ),
        Some(Refusal::Unlisted) => {
            format!("{who} is not among the `admins` of the topology; one of those can add it")
        }
    }))
}

/// What to use once `new` has been read, and why that is not its certificate. The CAs are always
/// the new ones, so that one can be withdrawn whatever else is wrong.
fn succeed(
    old: &Credentials,
    new: Arc<Credentials>,
    revoked: &Revocations,
) -> (Arc<Credentials>, Option<Error>) {
    let check = |credentials: &Credentials| {
        credentials.check_own()?;
        check_revocations(revoked, &credentials.certificate)
    };
    let Err(refusal) = check(&new) else {
        return (new, None);
    };
    match old.with_roots_of(&new) {
        Ok(kept) if check(&kept).is_ok() => (
            kept.into(),
            Some(refusal.context("peers would refuse the new one")),
        ),
        _ => (new, None),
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
