//! Checking the PostgreSQL server's certificate, and saying why one was refused.

use dmuss_proto::{Error, Result, certificate::read_chain};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject};
use rustls::{AlertDescription, CertificateError, DigitallySignedStruct, SignatureScheme};
use rustls::{RootCertStore, crypto::WebPkiSupportedAlgorithms};
use std::{path::PathBuf, sync::Arc};

const CA_FILE: &str = "postgres-ca.pem";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    Issuer,
    IssuerAndName,
}

pub struct Tls {
    /// The master's identity folder.
    pub folder: PathBuf,
    /// The CA file that the connection string names.
    pub authority: Option<PathBuf>,
    pub check: Check,
    /// The certificate and the key to log in with.
    pub client: Option<(PathBuf, PathBuf)>,
}

impl Tls {
    /// Reads the files. Each connection does so afresh, so that renewing one takes no restart.
    pub fn config(&self) -> Result<rustls::ClientConfig> {
        let usual = Some(self.folder.join(CA_FILE)).filter(|path| path.exists());
        let (authority, check) = match self.authority.clone().or(usual) {
            Some(path) => (path, self.check),
            // The cluster's CA also signs for every node, and only the name tells those apart.
            None => (self.folder.join("ca.pem"), Check::IssuerAndName),
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(read_chain(&authority)?);
        let provider = dmuss_proto::tls::provider();
        let (roots, signatures) = (Arc::new(roots), provider.signature_verification_algorithms);
        let config = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(Error::bad_input)?;
        let config = match check {
            Check::IssuerAndName => config.with_root_certificates(roots),
            Check::Issuer => config
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(AnyName { roots, signatures })),
        };
        let Some((certificate, key)) = &self.client else {
            return Ok(config.with_no_client_auth());
        };
        let unusable = |why: &str| Error::bad_input(format!("{} {why}", key.display()));
        let key = PrivateKeyDer::from_pem_slice(dmuss_input::text::read(key)?.as_bytes())
            .map_err(|_| unusable("holds no PEM key without a passphrase"))?;
        let config = config.with_client_auth_cert(read_chain(certificate)?, key);
        config.map_err(|error| match error {
            rustls::Error::InvalidCertificate(cause) if is(&cause, VERSION_1) => unusable(
                "belongs to a certificate of X.509 version 1; issue one with an extension, such as extendedKeyUsage=clientAuth",
            ),
            _ => unusable(&format!("does not go with the sslcert: {error}")),
        })
    }

    /// What to do about a failed handshake.
    pub fn remedy(&self, error: &rustls::Error) -> Option<String> {
        const REISSUE: &str = "give the server a certificate with basicConstraints=CA:FALSE and its host name as a subjectAltName";
        use CertificateError::*;
        let cause = match error {
            rustls::Error::InvalidCertificate(cause) => cause,
            rustls::Error::AlertReceived(AlertDescription::ProtocolVersion)
            | rustls::Error::PeerIncompatible(_) => {
                return Some("the server must allow TLS 1.3".into());
            }
            rustls::Error::AlertReceived(
                AlertDescription::CertificateRequired | AlertDescription::UnknownCA,
            ) => {
                return Some(
                    "the server wants a client certificate of its CA; give sslcert and sslkey"
                        .into(),
                );
            }
            _ => return None,
        };
        Some(match cause {
            UnknownIssuer | BadSignature => match &self.authority {
                Some(path) => format!("put the server's CA in {}", path.display()),
                None => format!("put the server's CA in {CA_FILE} in the master's folder"),
            },
            NotValidForName | NotValidForNameContext { .. } => format!(
                "only a subjectAltName counts as a name: connect by one that the certificate has, or say sslmode=verify-ca and put its CA in {CA_FILE}"
            ),
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => {
                "renew the server's certificate, or set this host's clock".into()
            }
            _ if is(cause, VERSION_1) => {
                format!("it is of X.509 version 1, which is no longer trusted; {REISSUE}")
            }
            _ if is(cause, "CaUsedAsEndEntity") => {
                format!("it is marked as a CA, which cannot be a server as well; {REISSUE}")
            }
            _ => return None,
        })
    }
}

const VERSION_1: &str = "UnsupportedCertVersion";

/// rustls has no variants for the rarer refusals of its verifier, and passes them on by name.
fn is(cause: &CertificateError, name: &str) -> bool {
    matches!(cause, CertificateError::Other(other) if other.to_string().contains(name))
}

/// `sslmode=verify-ca`: the chain and its dates are checked as usual, but not the host name.
#[derive(Debug)]
struct AnyName {
    roots: Arc<RootCertStore>,
    signatures: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &end_entity.try_into()?,
            &self.roots,
            intermediates,
            now,
            self.signatures.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls12_signature(message, certificate, signature, &self.signatures)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.signatures)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.signatures.supported_schemes()
    }
}
