//! What dmuss reads from certificates.

mod lifetime;
mod principal;
mod roots;

pub use lifetime::Lifetime;
pub use principal::{Principal, Role};
pub use roots::{Roots, Usage};

use crate::format::digest;
use crate::v1::{CertificateId, CertificateUse};
use crate::{Error, Result};
use dmuss_input::limits::{CLOCK_SKEW, MAX_CHAIN_CERTIFICATES};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::path::Path;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

/// The name of a CA that `dmuss init` has made is this, and then the cluster's.
pub const OWN_CA_PREFIX: &str = "dmuss CA of ";
/// The most bytes of a serial number. RFC 5280 allows 20.
const SERIAL_BYTES: usize = 32;

/// An identity's certificate, with the CAs above it.
#[derive(Clone, Debug)]
pub struct Certificate {
    pub principal: Principal,
    /// Its own id first. It is never empty.
    pub chain: Vec<CertificateId>,
    /// In seconds since 1970. An outside CA may have dated it back.
    pub issued_at: i64,
    /// It ends with the first of its intermediates, if that is sooner.
    pub lifetime: Lifetime,
    /// The hash of the key in `ca.pem` by which it was accepted, if it was checked.
    pub root: Option<[u8; 32]>,
}

fn parse<'a>(der: &'a [u8]) -> Result<X509Certificate<'a>> {
    let parsed = X509Certificate::from_der(der);
    Ok(parsed
        .map_err(|_| Error::denied("the certificate is not valid X.509"))?
        .1)
}

fn id_of(certificate: &X509Certificate) -> CertificateId {
    CertificateId {
        issuer: digest(certificate.issuer().as_raw()).to_vec().into(),
        serial: canonical_serial(certificate.raw_serial()).to_vec().into(),
    }
}

fn is_of_own_ca(certificate: &X509Certificate) -> bool {
    let mut names = certificate.issuer().iter_common_name();
    names.any(|name| {
        name.as_str()
            .is_ok_and(|name| name.starts_with(OWN_CA_PREFIX))
    })
}

fn lifetime_of(certificate: &X509Certificate) -> Lifetime {
    let validity = certificate.validity();
    match is_of_own_ca(certificate) {
        true => Lifetime::until(validity.not_after.timestamp()),
        false => Lifetime::between(
            validity.not_before.timestamp(),
            validity.not_after.timestamp(),
        ),
    }
}

impl Certificate {
    /// One certificate alone.
    pub fn parse(der: &[u8]) -> Result<Self> {
        let parsed = parse(der)?;
        let names = parsed.subject_alternative_name().ok().flatten();
        let mut uris = names
            .iter()
            .flat_map(|names| &names.value.general_names)
            .filter_map(|name| match name {
                GeneralName::URI(uri) if uri.starts_with("spiffe://") => Some(*uri),
                _ => None,
            });
        // With two names, two ends could disagree on who this is.
        let (Some(Some(principal)), None) = (uris.next().map(Principal::from_uri), uris.next())
        else {
            return Err(Error::denied(
                "the certificate needs exactly one URI name of the form spiffe://CLUSTER/ROLE/NAME",
            ));
        };
        let dated_back = if is_of_own_ca(&parsed) {
            CLOCK_SKEW.as_secs()
        } else {
            0
        };
        Ok(Self {
            principal,
            chain: vec![id_of(&parsed)],
            issued_at: parsed.validity().not_before.timestamp() + dated_back as i64,
            lifetime: lifetime_of(&parsed),
            root: None,
        })
    }

    /// The first of a chain, which the others are taken to have issued.
    fn of_chain(chain: &[CertificateDer]) -> Result<Self> {
        let (own, above) = chain
            .split_first()
            .ok_or_else(|| Error::denied("no certificate was shown"))?;
        let mut certificate = Self::parse(own)?;
        for der in above.iter().take(MAX_CHAIN_CERTIFICATES - 2) {
            let intermediate = parse(der)?;
            certificate.chain.push(id_of(&intermediate));
            certificate.lifetime = certificate.lifetime.and(lifetime_of(&intermediate));
        }
        Ok(certificate)
    }

    /// The chain in a PEM file, unverified.
    pub fn read(path: &Path) -> Result<Self> {
        Self::of_chain(&read_chain(path)?).map_err(|e| Error::bad_input(e.context(path.display())))
    }

    pub fn id(&self) -> &CertificateId {
        &self.chain[0]
    }

    pub fn is_expired(&self) -> bool {
        self.lifetime.expires_at < crate::timing::now().as_secs() as i64
    }

    /// A warning, if it expires soon.
    pub fn expiry_warning(&self) -> Option<String> {
        match self.principal.role {
            Role::Master => self.lifetime.warning(&"the master"),
            _ => self.lifetime.warning(&self.principal),
        }
    }

    /// `last_use` is in seconds since 1970, or 0.
    pub fn to_use(&self, last_use: i64) -> CertificateUse {
        CertificateUse {
            identity: self.principal.to_string(),
            chain: self.chain.clone(),
            issued_at: self.issued_at,
            expires_at: self.lifetime.expires_at,
            warn_at: self.lifetime.warn_at,
            last_use,
        }
    }

    /// `None` if the record is malformed, as a lying node's may be.
    pub fn from_use(cluster: &str, record: &CertificateUse) -> Option<Self> {
        let is_sound = (1..=MAX_CHAIN_CERTIFICATES).contains(&record.chain.len())
            && record.chain.iter().all(CertificateId::is_sound);
        let principal = Principal::parse(cluster, &record.identity).filter(|_| is_sound)?;
        Some(Self {
            principal,
            chain: record.chain.clone(),
            issued_at: record.issued_at,
            lifetime: Lifetime {
                expires_at: record.expires_at,
                warn_at: record.warn_at,
            },
            root: None,
        })
    }
}

impl CertificateId {
    /// Of the first certificate in a PEM file, which may be a CA's.
    pub fn read(path: &Path) -> Result<Self> {
        first_in(path, id_of)
    }

    /// Of the certificate with this serial number from the CA whose own is in a PEM file.
    pub fn issued_by(authority: &Path, serial: &[u8]) -> Result<Self> {
        first_in(authority, |authority| Self {
            issuer: digest(authority.subject().as_raw()).to_vec().into(),
            serial: serial.to_vec().into(),
        })
    }

    pub fn is_sound(&self) -> bool {
        self.serial.len() <= SERIAL_BYTES && [0, 32].contains(&self.issuer.len())
    }

    /// Whether a revocation of this one refuses `other`.
    pub fn covers(&self, other: &Self) -> bool {
        self.serial == other.serial && (self.issuer.is_empty() || self.issuer == other.issuer)
    }
}

fn first_in<T>(path: &Path, read: impl FnOnce(&X509Certificate) -> T) -> Result<T> {
    let chain = read_chain(path)?;
    let first = parse(&chain[0]).map_err(|e| Error::bad_input(e.context(path.display())))?;
    Ok(read(&first))
}

/// Whether the first certificate in a PEM file is from a CA that `dmuss init` has made.
pub fn is_from_own_ca(path: &Path) -> Result<bool> {
    first_in(path, is_of_own_ca)
}

pub fn canonical_serial(serial: &[u8]) -> &[u8] {
    &serial[serial.iter().take_while(|&&byte| byte == 0).count()..]
}

/// The certificates in a PEM file: at least one.
pub fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = dmuss_input::text::read(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(Error::bad_input(format!(
            "{} holds no PEM certificate",
            path.display()
        ))),
    }
}

/// That of the certificate in a PEM file which ends first.
pub fn shortest_lifetime(path: &Path) -> Option<Lifetime> {
    let chain = read_chain(path).ok()?;
    let parsed = chain.iter().filter_map(|der| parse(der).ok());
    parsed
        .map(|certificate| lifetime_of(&certificate))
        .reduce(Lifetime::and)
}
