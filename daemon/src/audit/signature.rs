//! Signing checkpoints with the key of a daemon's certificate, and checking who signed one.

use super::line::{Hash, from_hex};
use dmuss_proto::certificate::{Certificate, Principal, read_chain};
use dmuss_proto::{Error, Result, identity::Identity, tls};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::{WebPkiClientVerifier, danger::ClientCertVerifier};
use rustls::{RootCertStore, SignatureScheme, sign::CertifiedKey};
use std::{io, path::PathBuf, sync::Arc, time::Duration};

/// One for each kind of key that TLS 1.3 can use.
const SCHEMES: &[SignatureScheme] = &[
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ECDSA_NISTP521_SHA512,
    SignatureScheme::ED25519,
    SignatureScheme::RSA_PSS_SHA256,
];

/// What TLS 1.3 signs with the same key starts with 64 spaces, so neither can pass for the other.
fn message(hash: &Hash) -> Vec<u8> {
    [&b"dmuss/audit checkpoint\0"[..], hash].concat()
}

/// The certificate and key that a daemon has at one moment.
pub struct Key(Arc<CertifiedKey>);

impl Key {
    pub fn of(identity: &Identity) -> io::Result<Self> {
        let resolver = &identity.credentials().client.client_auth_cert_resolver;
        resolver.resolve(&[], SCHEMES).map(Self).ok_or_else(unfit)
    }

    pub fn certificates(&self) -> Vec<String> {
        self.0.cert.iter().map(hex::encode).collect()
    }

    pub fn sign(&self, hash: &Hash) -> io::Result<Vec<u8>> {
        let signer = self.0.key.choose_scheme(SCHEMES).ok_or_else(unfit)?;
        signer.sign(&message(hash)).map_err(io::Error::other)
    }
}

fn unfit() -> io::Error {
    io::Error::other("key.pem holds a kind of key that cannot sign checkpoints")
}

/// Whose signatures count: one daemon's, under these authorities.
pub struct Trust {
    daemon: Principal,
    authorities: Arc<dyn ClientCertVerifier>,
}

/// A certificate that a trusted authority issued to the daemon.
pub struct Trusted(CertificateDer<'static>);

impl Trust {
    pub fn read(daemon: Principal, authorities: &[PathBuf]) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        for path in authorities {
            for root in read_chain(path)? {
                let unusable = |cause| Error::bad_input(cause).context(path.display());
                roots.add(root).map_err(unusable)?;
            }
        }
        let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), tls::provider());
        Ok(Self {
            daemon,
            authorities: builder.build().map_err(Error::bad_input)?,
        })
    }

    /// A log outlives its certificates, so it is enough that the chain was valid at some time: at
    /// the checkpoint's, or, if the daemon's clock was off or it ran on too long, at its own end.
    pub fn admit(&self, certificates: &[String], time: &str) -> Option<Trusted> {
        let chain = certificates.iter().map(|der| Some(from_hex(der)?.into()));
        let chain: Vec<CertificateDer<'static>> = chain.collect::<Option<_>>()?;
        let (own, intermediates) = chain.split_first()?;
        let certificate = Certificate::parse(own).ok()?;
        let valid_at = |seconds: i64| {
            let time = UnixTime::since_unix_epoch(Duration::from_secs(seconds.max(0) as u64));
            let verified = self
                .authorities
                .verify_client_cert(own, intermediates, time);
            verified.is_ok()
        };
        let written = time.parse::<jiff::Timestamp>().ok()?.as_second();
        let valid = valid_at(written) || valid_at(certificate.lifetime.expires_at);
        (valid && certificate.principal == self.daemon).then(|| Trusted(own.clone()))
    }
}

impl Trusted {
    pub fn signed(&self, hash: &Hash, signature: &[u8]) -> bool {
        let (known, message) = (
            tls::provider().signature_verification_algorithms,
            message(hash),
        );
        let ours = known
            .mapping
            .iter()
            .filter(|(scheme, _)| SCHEMES.contains(scheme));
        // TLS 1.3 uses only the first algorithm of each scheme.
        let mut algorithms = ours.filter_map(|(_, algorithms)| algorithms.first());
        webpki::EndEntityCert::try_from(&self.0).is_ok_and(|certificate| {
            algorithms.any(|&algorithm| {
                certificate
                    .verify_signature(algorithm, &message, signature)
                    .is_ok()
            })
        })
    }
}
