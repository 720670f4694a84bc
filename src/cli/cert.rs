//! `cert renew` and `cert revoke`.

use super::args::CertCommand;
use super::output::say;
use dmuss::admin::{Client, provision};
use dmuss_proto::{Error, Result};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

pub async fn run(command: CertCommand, identity: impl Fn() -> Result<PathBuf>) -> Result<()> {
    match command {
        CertCommand::Renew { folders, days, dir } => {
            let lifetime = days.map_or(provision::CERTIFICATE_LIFETIME, |days| {
                Duration::from_secs(u64::from(days) * 86_400)
            });
            let expand = |given: PathBuf| {
                Some(provision::folders(&given))
                    .filter(|all| !all.is_empty())
                    .unwrap_or_else(|| vec![given])
            };
            for folder in folders.into_iter().flat_map(expand) {
                let dir = dir
                    .clone()
                    .unwrap_or_else(|| super::cluster_folder(&folder));
                let old = provision::renew(&folder, dir, SystemTime::now() + lifetime)?;
                let old = old.map(|serial| {
                    format!("; the old certificate's serial is {}", hex::encode(serial))
                });
                say!("renewed {}{}", folder.display(), old.unwrap_or_default());
            }
        }
        CertCommand::Revoke {
            certificate,
            serial,
        } => {
            let admin = Client::open(identity()?)?;
            let outcome = match certificate {
                Some(folder) if folder.is_dir() => admin.revoke(folder.join("cert.pem")).await?,
                Some(file) => admin.revoke(file).await?,
                None => {
                    admin
                        .revoke_serial(&parse_serial(&serial.unwrap_or_default())?)
                        .await?
                }
            };
            say!("revoked");
            super::admin::mention(&outcome, "learn of it");
        }
    }
    Ok(())
}

/// Takes OpenSSL's spelling too.
fn parse_serial(text: &str) -> Result<Vec<u8>> {
    let digits = text.trim().trim_start_matches("0x").replace(':', "");
    let padded = format!("{}{digits}", "0".repeat(digits.len() % 2));
    hex::decode(padded).map_err(|_| {
        Error::bad_input("--serial takes hex digits, as `openssl x509 -serial` prints them")
    })
}
