//! The listener's certificate. It follows its files, as programs that renew certificates replace them.

use dmuss_proto::certificate::read_chain;
use dmuss_proto::folder::{FileStamp, exposed_file, file_stamp};
use dmuss_proto::{Error, Result, lock, tls::provider};
use rustls::ServerConfig;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use tokio_rustls::TlsAcceptor;

pub struct Tls {
    chain: PathBuf,
    key: PathBuf,
    /// The files as they were last tried, and the last pair of them that went together.
    state: Mutex<([FileStamp; 2], Arc<Loaded>)>,
}

struct Loaded {
    config: Arc<ServerConfig>,
    leaf: CertificateDer<'static>,
}

impl Tls {
    pub fn open(chain: PathBuf, key: PathBuf) -> Result<Self> {
        let state = (
            [file_stamp(&chain), file_stamp(&key)],
            read(&chain, &key)?.into(),
        );
        exposed_file("the key", &key).inspect(|warning| tracing::warn!("{warning}"));
        Ok(Self {
            chain,
            key,
            state: Mutex::new(state),
        })
    }

    /// With the certificate that is on disk now.
    pub fn acceptor(&self) -> TlsAcceptor {
        let (now, mut state) = (
            [file_stamp(&self.chain), file_stamp(&self.key)],
            lock(&self.state),
        );
        if std::mem::replace(&mut state.0, now) != now {
            match read(&self.chain, &self.key) {
                Ok(loaded) => state.1 = loaded.into(),
                Err(error) => {
                    tracing::warn!("keeping the listener's previous certificate: {error}")
                }
            }
        }
        state.1.config.clone().into()
    }

    pub fn reload(&self) {
        lock(&self.state).0 = Default::default();
        self.acceptor();
    }

    pub fn is_for(&self, host: &str) -> bool {
        let loaded = lock(&self.state).1.clone();
        match (
            webpki::EndEntityCert::try_from(&loaded.leaf),
            ServerName::try_from(host),
        ) {
            (Ok(leaf), Ok(name)) => leaf.verify_is_valid_for_subject_name(&name).is_ok(),
            _ => false,
        }
    }
}

fn read(chain_path: &Path, key_path: &Path) -> Result<Loaded> {
    let chain = read_chain(chain_path)?;
    let key = PrivateKeyDer::from_pem_slice(dmuss_input::text::read(key_path)?.as_bytes())
        .map_err(|_| {
            Error::bad_input(format!(
                "{} holds no PEM key without a passphrase",
                key_path.display()
            ))
        })?;
    let leaf = chain[0].clone();
    let config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let mut config = config.map_err(|cause| {
        let (chain, key) = (chain_path.display(), key_path.display());
        Error::bad_input(format!(
            "{chain} and {key} do not go together ({cause}); give a certificate and its own key"
        ))
    })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Loaded {
        config: config.into(),
        leaf,
    })
}
