//! Listing and revoking certificates.

use crate::masters::Attempt;
use crate::{Client, Outcome};
use dmuss_input::limits::MAX_LISTED_IDENTITIES;
use dmuss_proto::certificate::Certificate;
use dmuss_proto::v1::{self, CertificateId};
use dmuss_proto::{Error, Result, peer_text, timing};
use serde::Serialize;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tonic::Code;

/// What [`Client::revoke_identity`] is told beside the name.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RevokeOptions {
    /// A PEM file with one of the identity's certificates. Daemons of the first release refuse only this one.
    pub certificate: Option<PathBuf>,
    /// A PEM file with a certificate of the identity that stays valid.
    pub spare: Option<PathBuf>,
}

/// The certificates of a cluster's identities.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Certificates {
    /// By identity, and the newest first.
    pub certificates: Vec<CertificateStatus>,
    /// Nodes that did not tell which users' certificates they have seen.
    pub unheard_nodes: Vec<String>,
}

/// One certificate, or an identity of which none is known. Times are in seconds since 1970.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CertificateStatus {
    /// `master`, or `ROLE/NAME`.
    pub identity: String,
    /// In hex.
    pub serial: Option<String>,
    /// When it or one of its intermediates expires.
    pub expires_at: Option<i64>,
    /// When a daemon last accepted it.
    pub last_use: Option<i64>,
    /// `valid`, `expiring`, `expired` or `revoked`; `removed` if the topology lacks the identity;
    /// `unseen` if no certificate is known. Later releases may add others.
    pub state: String,
}

impl From<v1::CertificateStatus> for CertificateStatus {
    fn from(status: v1::CertificateStatus) -> Self {
        let (certificate, known) = (status.certificate.unwrap_or_default(), |time| {
            Some(time).filter(|&time| time != 0)
        });
        Self {
            identity: peer_text::line(&certificate.identity),
            serial: certificate.chain.first().map(|id| hex::encode(&id.serial)),
            expires_at: known(certificate.expires_at),
            last_use: known(certificate.last_use),
            state: peer_text::line(&status.state),
        }
    }
}

impl Client {
    /// Has every daemon refuse the certificate in a PEM file from now on. If it is a CA's, they also
    /// refuse all that it has issued.
    pub async fn revoke(&self, certificate: impl AsRef<Path>) -> Result<Outcome> {
        self.revoke_id(CertificateId::read(certificate.as_ref())?)
            .await
    }

    /// As [`Self::revoke`], given the big-endian serial number. It is refused from every issuer.
    pub async fn revoke_serial(&self, serial: &[u8]) -> Result<Outcome> {
        self.revoke_id(CertificateId {
            serial: serial.to_vec().into(),
            ..Default::default()
        })
        .await
    }

    /// As [`Self::revoke_serial`], but only from the CA whose certificate is in the PEM file `issuer`.
    pub async fn revoke_issued(&self, issuer: impl AsRef<Path>, serial: &[u8]) -> Result<Outcome> {
        self.revoke_id(CertificateId::issued_by(issuer.as_ref(), serial)?)
            .await
    }

    async fn revoke_id(&self, id: CertificateId) -> Result<Outcome> {
        let revoke = |mut attempt: Attempt| {
            let CertificateId { issuer, serial } = id.clone();
            let request = attempt.request(v1::RevokeRequest { serial, issuer });
            async move { Ok(attempt.master.revoke(request).await?.into_inner().into()) }
        };
        self.masters.call(revoke).await
    }

    /// Has every daemon refuse all certificates issued until now to `identity`, which is `master` or
    /// `ROLE/NAME`. Those that this client and the active master are using stay valid, with a note.
    pub async fn revoke_identity(&self, identity: &str, options: RevokeOptions) -> Result<Outcome> {
        let asked_at = timing::now();
        let id = |file: &Option<PathBuf>| file.as_deref().map(CertificateId::read).transpose();
        let request = v1::RevokeIdentityRequest {
            identity: identity.trim().into(),
            certificate: id(&options.certificate)?,
            spared: id(&options.spare)?,
            now: Some(asked_at.as_secs() as i64),
        };
        let revoke = |mut attempt: Attempt| {
            let request = attempt.request(request.clone());
            async move {
                match attempt.master.revoke_identity(request).await {
                    Err(status) if status.code() == Code::Unimplemented => Ok(None),
                    reply => Ok(Some(reply?.into_inner().into())),
                }
            }
        };
        const TOO_OLD: &str = "this master is too old to revoke every certificate of an identity";
        match (self.masters.call(revoke).await?, request.certificate) {
            (Some(outcome), _) => {
                // Certificates are dated in whole seconds, and the next one must be of a later second.
                let next = Duration::from_secs(asked_at.as_secs() + 1);
                tokio::time::sleep(next.saturating_sub(timing::now().max(asked_at))).await;
                Ok(outcome)
            }
            (None, Some(id)) => {
                let mut outcome = self.revoke_id(id).await?;
                outcome.notes.push(format!(
                    "{TOO_OLD}, and has revoked only this one; upgrade it, and revoke again"
                ));
                Ok(outcome)
            }
            (None, None) => Err(Error::bad_input(format!("{TOO_OLD}; upgrade it"))),
        }
    }

    /// Each identity with the certificates that the daemons have seen it use, and with those in the
    /// PEM `files`. A file that cannot be read, or is of another cluster, is passed over.
    pub async fn certificates(&self, files: &[PathBuf]) -> Result<Certificates> {
        let at_hand = files.iter().filter_map(|file| Certificate::read(file).ok());
        let at_hand = at_hand.filter(|one| {
            one.principal
                .is_of(&self.masters.identity.principal.cluster)
        });
        let mut known = Vec::from_iter(at_hand.map(|certificate| certificate.to_use(0)));
        known.sort_by(|a, b| a.identity.cmp(&b.identity));
        let (mut certificates, mut unheard, mut after) =
            (Vec::new(), BTreeSet::new(), String::new());
        loop {
            let later = known.iter().filter(|one| one.identity > after);
            let request = v1::CertificatesRequest {
                known: later.take(MAX_LISTED_IDENTITIES).cloned().collect(),
                after: after.clone(),
            };
            let ask = |mut attempt: Attempt| {
                let request = request.clone();
                async move {
                    match attempt.master.certificates(request).await {
                        Err(status) if status.code() == Code::Unimplemented => {
                            Err(Error::bad_input(
                                "this master is too old to list certificates; upgrade it",
                            ))
                        }
                        reply => Ok(reply?.into_inner()),
                    }
                }
            };
            let page = self.masters.call(ask).await?;
            certificates.extend(page.certificates.into_iter().map(Into::into));
            unheard.extend(page.unheard_nodes);
            if page.next <= after {
                return Ok(Certificates {
                    certificates,
                    unheard_nodes: unheard.into_iter().collect(),
                });
            }
            after = page.next;
        }
    }
}
