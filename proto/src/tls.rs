//! Mutual TLS 1.3 in which a peer is known by its URI name, whatever host it runs on.

use crate::certificate::{Certificate, read_chain};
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
}

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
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
        let mut roots = RootCertStore::empty();
        for root in read_chain(&ca_path)? {
            roots.add(root).map_err(|e| unusable(&e))?;
        }
        let roots = Arc::new(roots);
        let chain = read_chain(&cert_path)?;
        let certificate = Certificate::parse(&chain[0]).map_err(|e| unusable(&e))?;
        let key = PrivateKeyDer::from_pem_slice(dmuss_input::text::read(&key_path)?.as_bytes())
            .map_err(|_| Error::bad_input(format!("{} holds no PEM key", key_path.display())))?;
        let provider = provider();
        let key = CertifiedKey::from_der(chain, key, &provider).map_err(|e| unusable(&e))?;
        let key = Arc::new(SingleCertAndKey::from(key));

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

/// The certificate of the other end of a finished handshake.
pub fn peer(connection: &rustls::CommonState) -> Result<Certificate> {
    let chain = connection.peer_certificates().unwrap_or_default();
    Certificate::parse(
        chain
            .first()
            .ok_or_else(|| Error::denied("no certificate was shown"))?,
    )
}
