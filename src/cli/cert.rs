//! `cert ls`, `cert renew` and `cert revoke`.

use super::args::CertCommand;
use super::output::{emit, emit_json, say, table};
use dmuss::admin::{CertificateStatus, Client, Outcome, RevokeOptions, provision};
use dmuss_proto::{Error, Result, certificate::Certificate};
use std::path::{Path, PathBuf};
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
        CertCommand::Ls { json } => list(&identity()?, json).await?,
        CertCommand::Revoke {
            certificate,
            name,
            serial,
            issuer,
        } => {
            let identity = identity()?;
            let admin = Client::open(&identity)?;
            let serial = || parse_serial(serial.as_deref().unwrap_or_default());
            let outcome = match (certificate, name, issuer) {
                (Some(folder), ..) if folder.is_dir() => {
                    revoke_folder(&admin, &identity, &folder).await?
                }
                (Some(file), ..) => admin.revoke(file).await?,
                (_, Some(name), _) => {
                    admin
                        .revoke_identity(&name, RevokeOptions::default())
                        .await?
                }
                (.., Some(issuer)) => admin.revoke_issued(issuer, &serial()?).await?,
                _ => admin.revoke_serial(&serial()?).await?,
            };
            say!("revoked");
            super::admin::mention(&outcome, "learn of it");
        }
    }
    Ok(())
}

/// The certificates' files in the cluster's folder that holds an identity.
pub fn certificate_files(dir: &Path) -> Vec<PathBuf> {
    let folders = provision::folders(dir).into_iter();
    folders.map(|folder| folder.join("cert.pem")).collect()
}

/// Revoking a copy that was put aside before a renewal does not undo the renewal.
async fn revoke_folder(admin: &Client, identity: &Path, folder: &Path) -> Result<Outcome> {
    let (file, mut options) = (folder.join("cert.pem"), RevokeOptions::default());
    let given = Certificate::read(&file)?;
    let is_renewal = |other: &PathBuf| {
        Certificate::read(other).is_ok_and(|other| {
            other.principal == given.principal
                && other.id() != given.id()
                && other.issued_at >= given.issued_at
        })
    };
    let spare = certificate_files(&super::cluster_folder(identity))
        .into_iter()
        .find(is_renewal);
    (options.certificate, options.spare) = (Some(file), spare.clone());
    let mut outcome = admin
        .revoke_identity(&given.principal.to_string(), options)
        .await?;
    outcome.notes.extend(spare.map(|file| {
        format!(
            "the newer certificate in {} stays valid, unless you revoke that folder too",
            file.display()
        )
    }));
    Ok(outcome)
}

async fn list(identity: &Path, json: bool) -> Result<()> {
    let files = certificate_files(&super::cluster_folder(identity));
    let all = Client::open(identity)?.certificates(&files).await?;
    if !all.unheard_nodes.is_empty() {
        say!(
            "warning: later uses may be missing, as these nodes are down or too old to say: {}",
            all.unheard_nodes.join(", ")
        );
    }
    if json {
        return emit_json(&all);
    }
    let time = |seconds: Option<i64>| {
        let time = seconds.and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
        time.map_or("-".into(), |time| time.to_string())
    };
    let row = |one: CertificateStatus| {
        vec![
            one.identity,
            one.serial.unwrap_or("-".into()),
            time(one.expires_at),
            time(one.last_use),
            one.state,
        ]
    };
    emit(table(
        &["IDENTITY", "SERIAL", "EXPIRES", "LAST USE", "STATE"],
        all.certificates.into_iter().map(row),
    ))
}

/// Takes OpenSSL's spelling too.
fn parse_serial(text: &str) -> Result<Vec<u8>> {
    let digits = text.trim().trim_start_matches("0x").replace(':', "");
    let padded = format!("{}{digits}", "0".repeat(digits.len() % 2));
    hex::decode(padded).map_err(|_| {
        Error::bad_input("--serial takes hex digits, as `openssl x509 -serial` prints them")
    })
}
