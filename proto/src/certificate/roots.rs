//! The CAs of a `ca.pem`, and the path from a certificate to one of them.

use super::{Certificate, id_of, parse, read_chain};
use crate::format::digest;
use crate::v1::CertificateId;
use crate::{Error, Result};
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, UnixTime};
use std::{path::Path, sync::Arc};
use x509_parser::prelude::GeneralName;

/// The end of a connection for which a certificate is shown.
#[derive(Clone, Copy)]
pub enum Usage {
    Client,
    Server,
}

pub struct Roots {
    pub store: Arc<RootCertStore>,
    /// In the order of the store: each one's certificate, its id, and the hash of its key.
    roots: Vec<(CertificateDer<'static>, CertificateId, [u8; 32])>,
}

impl Roots {
    pub fn read(path: &Path) -> Result<Self> {
        let (mut store, mut roots) = (RootCertStore::empty(), Vec::new());
        let unusable = |cause: &dyn std::fmt::Display| {
            Error::bad_input(format!(
                "{} holds a certificate that cannot be used ({cause})",
                path.display()
            ))
        };
        for der in read_chain(path)? {
            store.add(der.clone()).map_err(|e| unusable(&e))?;
            let id = id_of(&parse(&der).map_err(|e| unusable(&e))?);
            roots.push((
                der,
                id,
                digest(&store.roots[roots.len()].subject_public_key_info),
            ));
        }
        Ok(Self {
            store: store.into(),
            roots,
        })
    }

    /// Whether one of them has the key with this hash.
    pub fn has(&self, key: &[u8; 32]) -> bool {
        self.roots.iter().any(|root| root.2 == *key)
    }

    /// Describes a chain that TLS has just verified.
    pub fn accepted(&self, chain: &[CertificateDer], usage: Usage) -> Result<Certificate> {
        match (chain, &self.roots[..]) {
            ([_], [_]) => self.describe(chain, 0),
            // A peer may show more certificates than its path has.
            _ => self.verify(chain, usage),
        }
    }

    /// Judges a chain as a peer with these roots would.
    pub fn verify(&self, chain: &[CertificateDer], usage: Usage) -> Result<Certificate> {
        let (path, root) = self.find_path(chain, usage).map_err(|error| {
            Error::denied(match error {
                webpki::Error::UnknownIssuer => {
                    "no CA in ca.pem has issued it, or it lacks an intermediate".into()
                }
                webpki::Error::CertNotValidYet { .. } => {
                    "it or an intermediate is not valid yet".into()
                }
                webpki::Error::CertExpired { .. } => "it or an intermediate has expired".into(),
                webpki::Error::RequiredEkuNotFoundContext(_) => match usage {
                    Usage::Client => "it is not for clientAuth".into(),
                    Usage::Server => "it is not for serverAuth".into(),
                },
                error => error.to_string(),
            })
        })?;
        self.describe(&path, root)
    }

    /// As [`Self::verify`], but a chain that fails is taken as it stands. Peers may have other roots.
    pub fn own(&self, chain: &[CertificateDer], usage: Usage) -> Result<Certificate> {
        match self.find_path(chain, usage) {
            Ok((path, root)) => Ok(Certificate {
                root: None,
                ..self.describe(&path, root)?
            }),
            Err(
                webpki::Error::NameConstraintViolation | webpki::Error::MalformedNameConstraint,
            ) => Err(Error::denied(self.constraint_refusal(chain))),
            Err(_) => Certificate::of_chain(chain),
        }
    }

    /// The certificates below the root, and the root's position.
    fn find_path(
        &self,
        chain: &[CertificateDer],
        usage: Usage,
    ) -> Result<(Vec<CertificateDer<'static>>, usize), webpki::Error> {
        let (own, above) = chain.split_first().ok_or(webpki::Error::BadDer)?;
        let usage = match usage {
            Usage::Client => webpki::KeyUsage::client_auth(),
            Usage::Server => webpki::KeyUsage::server_auth(),
        };
        let (parsed, algorithms) = (
            webpki::EndEntityCert::try_from(own)?,
            crate::tls::provider().signature_verification_algorithms,
        );
        let path = parsed.verify_for_usage(
            algorithms.all,
            &self.store.roots,
            above,
            UnixTime::now(),
            usage,
            None,
            None,
        )?;
        let root = self
            .store
            .roots
            .iter()
            .position(|root| root == path.anchor());
        let above = path
            .intermediate_certificates()
            .map(|link| link.der().into_owned());
        let below = std::iter::once(own.clone().into_owned()).chain(above);
        Ok((below.collect(), root.ok_or(webpki::Error::UnknownIssuer)?))
    }

    fn describe(&self, path: &[CertificateDer], root: usize) -> Result<Certificate> {
        let (mut certificate, (_, id, key)) = (Certificate::of_chain(path)?, &self.roots[root]);
        certificate.chain.push(id.clone());
        certificate.root = Some(*key);
        Ok(certificate)
    }

    /// rustls checks constraints on host names and addresses, and refuses all under any other kind.
    fn constraint_refusal(&self, chain: &[CertificateDer]) -> String {
        let unchecked = |der: &CertificateDer| {
            let authority = parse(der).ok()?;
            let constraints = authority.name_constraints().ok()??.value;
            let subtrees = [
                &constraints.permitted_subtrees,
                &constraints.excluded_subtrees,
            ];
            let kind =
                subtrees
                    .into_iter()
                    .flatten()
                    .flatten()
                    .find_map(|subtree| match subtree.base {
                        GeneralName::URI(_) => Some("URI"),
                        GeneralName::DirectoryName(_) => Some("directory"),
                        _ => None,
                    })?;
            let name = crate::peer_text::line(&authority.subject().to_string());
            Some(format!(
                "the CA \"{name}\" has a {kind} name constraint, which rustls cannot check"
            ))
        };
        let cause = (chain[1..].iter().find_map(unchecked))
            .or_else(|| self.roots.iter().find_map(|root| unchecked(&root.0)))
            .unwrap_or_else(|| "it breaks a name constraint of a CA above it".into());
        format!(
            "every peer would refuse this certificate: {cause}; have a CA without that constraint issue it"
        )
    }
}
