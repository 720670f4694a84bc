//! The cluster's certificate authority.

use dmuss_input::limits::{CA_LIFETIME, CLOCK_SKEW};
use dmuss_proto::certificate::{OWN_CA_PREFIX, Principal, Role};
use dmuss_proto::folder::write_private;
use dmuss_proto::{Error, Result};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SanType,
};
use std::path::Path;
use std::time::SystemTime;
use zeroize::Zeroizing;

pub struct Authority {
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

fn params(common_name: &str, expires: SystemTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params.not_before = (SystemTime::now().min(expires) - CLOCK_SKEW).into();
    params.not_after = expires.into();
    let mut serial: [u8; 16] = dmuss_proto::secrecy::os_random();
    serial[0] = serial[0] & 0x3f | 0x40;
    params.serial_number = Some(serial.to_vec().into());
    params
}

fn failed(error: rcgen::Error) -> Error {
    Error::bad_input(format!("cannot issue a certificate: {error}"))
}

/// P-256 makes a handshake several times cheaper than P-384, and every gRPC library takes it.
fn fresh_key() -> Result<KeyPair> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(failed)
}

pub fn write_key(path: &Path, key: &KeyPair) -> Result<()> {
    write_private(path, Zeroizing::new(key.serialize_pem()).as_bytes())
}

impl Authority {
    pub fn create(cluster: &str, folder: &Path) -> Result<Self> {
        let key = fresh_key()?;
        let mut params = params(
            &format!("{OWN_CA_PREFIX}{cluster}"),
            SystemTime::now() + CA_LIFETIME,
        );
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate = params.self_signed(&key).map_err(failed)?.pem();
        write_key(&folder.join("key.pem"), &key)?;
        write_private(&folder.join("ca.pem"), certificate.as_bytes())?;
        Ok(Self {
            certificate,
            issuer: Issuer::new(params, key),
        })
    }

    pub fn read(folder: &Path) -> Result<Self> {
        if !folder.join("key.pem").exists() {
            let folder = folder.display();
            return Err(Error::bad_input(format!(
                "the CA's key is not in {folder}; give the folder that `dmuss init` wrote with --dir"
            )));
        }
        let key =
            KeyPair::from_pem(&dmuss_input::text::read(folder.join("key.pem"))?).map_err(failed)?;
        let certificate = dmuss_input::text::read(folder.join("ca.pem"))?.to_string();
        Ok(Self {
            issuer: Issuer::from_ca_cert_pem(&certificate, key).map_err(failed)?,
            certificate,
        })
    }

    /// Whether an identity folder trusts this authority.
    pub fn is_trusted_by(&self, folder: &Path) -> Result<bool> {
        Ok(dmuss_input::text::read(folder.join("ca.pem"))?.contains(self.certificate.trim()))
    }

    /// Writes a fresh key and its certificate, and `ca.pem` if the folder has none.
    pub fn issue(&self, principal: &Principal, expires: SystemTime, folder: &Path) -> Result<()> {
        let key = fresh_key()?;
        let mut params = params(&principal.to_string(), expires);
        params.subject_alt_names = vec![SanType::URI(principal.uri().try_into().map_err(failed)?)];
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        if matches!(principal.role, Role::Master | Role::Node) {
            params
                .extended_key_usages
                .push(ExtendedKeyUsagePurpose::ServerAuth);
            // For gRPC libraries that can check only a host name.
            let host = if principal.role == Role::Node {
                format!("{}.node.dmuss", principal.name)
            } else {
                "master.dmuss".into()
            };
            params
                .subject_alt_names
                .push(SanType::DnsName(host.try_into().map_err(failed)?));
        }
        let certificate = params.signed_by(&key, &self.issuer).map_err(failed)?;
        if !folder.join("ca.pem").exists() {
            write_private(&folder.join("ca.pem"), self.certificate.as_bytes())?;
        }
        write_key(&folder.join("key.pem"), &key)?;
        write_private(&folder.join("cert.pem"), certificate.pem().as_bytes())
    }
}
