//! Mutual TLS 1.3 in which a peer is known by its URI name, whatever host it runs on.

use crate::certificate::{Certificate, Role, Roots, Usage, read_chain};
use crate::{Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};
use std::{path::Path, sync::Arc};

/// The files that [`Credentials`] are made of.
pub const FILES: [&str; 3] = ["ca.pem", "cert.pem", "key.pem"];

/// One reading of an identity folder's certificates and key.
pub struct Credentials {
    pub certificate: Certificate,
    pub server: Arc<ServerConfig>,
    /// Accepts any server that the CA signed. The caller must check its name before sending.
    pub client: Arc<ClientConfig>,
    pub roots: Arc<Roots>,
    key: Arc<CertifiedKey>,
}

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// What the peers of each role check its certificate for.
fn usages(role: Role) -> &'static [Usage] {
    match role {
        Role::Master => &[Usage::Server, Usage::Client],
        Role::Node => &[Usage::Server],
        Role::Admin | Role::Writer | Role::User => &[Usage::Client],
    }
}

impl Credentials {
    pub fn read(folder: &Path) -> Result<Self> {
        let [ca_path, cert_path, key_path] = FILES.map(|file| folder.join(file));
        let unusable = |cause: &dyn std::fmt::Display| {
            Error::bad_input(format!(
                "the certificates and key in {} do not go together ({cause}); run `dmuss cert renew`",
                folder.display()
            ))
        };
        let (roots, chain) = (Roots::read(&ca_path)?, read_chain(&cert_path)?);
        Certificate::parse(&chain[0]).map_err(|e| unusable(&e))?;
        let key = PrivateKeyDer::from_pem_slice(dmuss_input::text::read(&key_path)?.as_bytes())
            .map_err(|_| Error::bad_input(format!("{} holds no PEM key", key_path.display())))?;
        let key = CertifiedKey::from_der(chain, key, &provider()).map_err(|e| unusable(&e))?;
        Self::new(roots.into(), key.into()).map_err(|error| error.context(cert_path.display()))
    }

    /// This certificate and key, with the CAs of `other`.
    pub fn with_roots_of(&self, other: &Self) -> Result<Self> {
        Self::new(other.roots.clone(), self.key.clone())
    }

    /// Fails if peers with the same CAs would refuse the certificate now.
    pub fn check_own(&self) -> Result<()> {
        let mut usages = usages(self.certificate.principal.role).iter();
        usages.try_for_each(|&usage| self.roots.verify(&self.key.cert, usage).map(drop))
    }

    /// The certificate of the other end of a finished handshake.
    pub fn peer(&self, connection: &rustls::CommonState, usage: Usage) -> Result<Certificate> {
        self.roots
            .accepted(connection.peer_certificates().unwrap_or_default(), usage)
    }

    fn new(own_roots: Arc<Roots>, own_key: Arc<CertifiedKey>) -> Result<Self> {
        let unusable = |cause: &dyn std::fmt::Display| Error::bad_input(cause);
        let role = Certificate::parse(&own_key.cert[0])?.principal.role;
        let certificate = own_roots.own(&own_key.cert, usages(role)[0])?;
        let (provider, roots) = (provider(), own_roots.store.clone());
        let key = Arc::new(SingleCertAndKey::from(own_key.clone()));

        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(|e| unusable(&e))?
            .with_client_cert_verifier(clients.build().map_err(|e| unusable(&e))?)
            .with_cert_resolver(key.clone());
        server.alpn_protocols = vec![b"h2".to_vec()];
        // A resumed session would skip the check of the certificate.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(|e| unusable(&e))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(SignedByCa { roots, provider }))
            .with_client_cert_resolver(key);
        client.alpn_protocols = vec![b"h2".to_vec()];
        client.resumption = rustls::client::Resumption::disabled();
        client.enable_sni = false;
        Ok(Self {
            certificate,
            server: Arc::new(server),
            client: Arc::new(client),
            roots: own_roots,
            key: own_key,
        })
    }
}

/// Verifies the chain and its dates as usual, but not the host name.
#[derive(Debug)]
struct SignedByCa {
    roots: Arc<RootCertStore>,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for SignedByCa {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(end_entity)?,
            &self.roots,
            intermediates,
            now,
            self.provider.signature_verification_algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        rustls::crypto::verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider
            .signature_verification_algorithms
            .supported_schemes()
    }
}
