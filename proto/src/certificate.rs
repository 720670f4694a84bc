//! Who a certificate names: `spiffe://CLUSTER/ROLE/NAME`.

use crate::{Error, Result};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::{fmt, path::Path};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Master,
    Node,
    Admin,
    Writer,
    User,
}

impl Role {
    pub fn parse(text: &str) -> Option<Self> {
        let all = [
            Self::Master,
            Self::Node,
            Self::Admin,
            Self::Writer,
            Self::User,
        ];
        all.into_iter().find(|role| role.as_str() == text)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Node => "node",
            Self::Admin => "admin",
            Self::Writer => "writer",
            Self::User => "user",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Principal {
    pub cluster: String,
    pub role: Role,
    /// Empty for the master.
    pub name: String,
}

impl Principal {
    pub fn new(cluster: &str, role: Role, name: &str) -> Self {
        Self {
            cluster: cluster.into(),
            role,
            name: name.into(),
        }
    }

    pub fn uri(&self) -> String {
        format!("spiffe://{}/{self}", self.cluster)
    }

    fn from_uri(uri: &str) -> Option<Self> {
        // Messages quote it.
        if crate::peer_text::line(uri) != uri {
            return None;
        }
        let segments: Vec<_> = uri.strip_prefix("spiffe://")?.split('/').collect();
        match segments[..] {
            [cluster, "master"] => Some(Self::new(cluster, Role::Master, "")),
            [cluster, role, name] if role != "master" => {
                dmuss_input::check_identifier(role, name).ok()?;
                Some(Self::new(cluster, Role::parse(role)?, name))
            }
            _ => None,
        }
    }
}

/// `master`, or `ROLE/NAME`.
impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.role {
            Role::Master => f.write_str("master"),
            role => write!(f, "{role}/{}", self.name),
        }
    }
}

/// What dmuss reads from a certificate.
#[derive(Clone, Debug)]
pub struct Certificate {
    pub principal: Principal,
    /// Big-endian, without leading zeros.
    pub serial: Vec<u8>,
    /// Seconds since 1970.
    pub expires_at: i64,
}

impl Certificate {
    pub fn parse(der: &[u8]) -> Result<Self> {
        let unreadable = |_| Error::denied("the certificate is not valid X.509");
        let (_, parsed) = X509Certificate::from_der(der).map_err(unreadable)?;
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
        Ok(Self {
            principal,
            serial: canonical_serial(parsed.raw_serial()).to_vec(),
            expires_at: parsed.validity().not_after.timestamp(),
        })
    }

    /// The first certificate in a PEM file.
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&read_chain(path)?[0]).map_err(|e| Error::bad_input(e.context(path.display())))
    }

    pub fn is_expired(&self) -> bool {
        self.expires_at < crate::timing::now().as_secs() as i64
    }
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

/// When the first of the certificates in a PEM file expires, in seconds since 1970.
pub fn earliest_expiry(path: &Path) -> Option<i64> {
    let chain = read_chain(path).ok()?;
    let parsed = chain
        .iter()
        .filter_map(|der| X509Certificate::from_der(der).ok());
    parsed
        .map(|(_, certificate)| certificate.validity().not_after.timestamp())
        .min()
}

/// A warning, if a certificate expires soon.
pub fn expiry_warning(owner: &dyn fmt::Display, expires_at: i64) -> Option<String> {
    let left = expires_at.saturating_sub(crate::timing::now().as_secs() as i64);
    let days = left.saturating_add(43_200) / 86_400;
    (left < dmuss_input::limits::EXPIRY_WARNING_TIME.as_secs() as i64).then(|| match left {
        ..0 => format!("the certificate of {owner} has expired; run `dmuss cert renew`"),
        _ => format!("the certificate of {owner} expires in {days} days; run `dmuss cert renew`"),
    })
}
