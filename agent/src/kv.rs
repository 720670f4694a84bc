//! How secrets, which are bytes under names, appear as Vault's, which are maps. No I/O.

use crate::reply::{Refusal, enveloped};
use base64::{Engine, engine::general_purpose::STANDARD};
use dmuss_input::format_size;
use dmuss_input::limits::{MAX_AGENT_FOLDER_BYTES, MAX_AGENT_VALUE_BYTES};
use dmuss_proto::{format::digest, secrecy::Plain};
use dmuss_user_client::Info;
use serde::Serialize;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{SystemTime, UNIX_EPOCH};

/// The one field of a single secret.
const VALUE: &str = "value";

/// What a path stands for.
pub enum Subject {
    /// The kept versions of one secret, oldest first.
    Secret(Vec<Info>),
    /// The secrets directly in a folder, by name.
    Folder(Vec<Info>),
}

/// One version of a map, before its values are read.
pub struct Map {
    version: u64,
    created: SystemTime,
    /// Each with its name in the map.
    pub fields: Vec<(String, Info)>,
    warnings: Vec<String>,
}

/// What follows a folder's name in a name below it.
fn below<'a>(folder: &str, name: &'a str) -> Option<&'a str> {
    match folder {
        "" => Some(name),
        _ => name.strip_prefix(folder)?.strip_prefix('/'),
    }
}

/// The names in a folder. One that holds secrets of its own can be read and listed, and is given in both ways.
pub fn keys(folder: &str, listing: &[Info]) -> Result<Plain, Refusal> {
    let mut keys = BTreeSet::new();
    for name in listing
        .iter()
        .filter_map(|secret| below(folder, &secret.name))
    {
        match name.split_once('/') {
            None => _ = keys.insert(name),
            Some((inner, rest)) => {
                keys.insert(&name[..=inner.len()]);
                keys.extend((!rest.contains('/')).then_some(inner));
            }
        }
    }
    #[derive(Serialize)]
    struct Data<'a> {
        keys: BTreeSet<&'a str>,
    }
    match keys.is_empty() {
        true => Err(Refusal::ABSENT),
        false => Ok(enveloped(Data { keys }, &[])),
    }
}

impl Subject {
    pub fn folder(path: &str, mut listing: Vec<Info>) -> Result<Self, Refusal> {
        listing.retain(|secret| below(path, &secret.name).is_some_and(|name| !name.contains('/')));
        match listing.is_empty() {
            true => Err(Refusal::ABSENT),
            false => Ok(Self::Folder(listing)),
        }
    }

    /// The newest version, or the one that is `wanted`.
    pub fn map(self, wanted: Option<u64>) -> Result<Map, Refusal> {
        let too_large = |secret: &Info| {
            let (size, most) = (format_size(secret.size), format_size(MAX_AGENT_VALUE_BYTES));
            format!(
                "{} has {size}, and the agent serves at most {most}; fetch it with `dmuss get`",
                secret.name
            )
        };
        match self {
            Self::Secret(versions) => {
                let found = versions
                    .into_iter()
                    .rfind(|kept| wanted.is_none_or(|wanted| wanted == kept.version));
                let secret = found
                    .filter(|secret| !secret.deleted)
                    .ok_or(Refusal::ABSENT)?;
                if secret.size > MAX_AGENT_VALUE_BYTES {
                    return Err(Refusal::bad(too_large(&secret)));
                }
                Ok(Map {
                    version: secret.version,
                    created: secret.created,
                    fields: vec![(VALUE.into(), secret)],
                    warnings: Vec::new(),
                })
            }
            Self::Folder(secrets) => {
                let (version, created) = folder_version(&secrets);
                if wanted.is_some_and(|wanted| wanted != version) {
                    return Err(Refusal::bad(
                        "this path is a folder, which keeps no old versions; read it without a version, or read a version of one secret in it",
                    ));
                }
                let (fitting, large): (Vec<_>, Vec<_>) = secrets
                    .into_iter()
                    .partition(|secret| secret.size <= MAX_AGENT_VALUE_BYTES);
                let field = |secret: Info| {
                    (
                        secret.name.rsplit('/').next().unwrap_or_default().into(),
                        secret,
                    )
                };
                let map = Map {
                    version,
                    created,
                    fields: fitting.into_iter().map(field).collect(),
                    warnings: large
                        .iter()
                        .map(|secret| format!("left out: {}", too_large(secret)))
                        .collect(),
                };
                if map.value_bytes() > MAX_AGENT_FOLDER_BYTES {
                    let (size, most) = (
                        format_size(map.value_bytes()),
                        format_size(MAX_AGENT_FOLDER_BYTES),
                    );
                    return Err(Refusal::bad(format!(
                        "this folder's secrets have {size}, and the agent serves at most {most} at once; read them one by one"
                    )));
                }
                Ok(map)
            }
        }
    }

    pub fn metadata(&self) -> Plain {
        let versions = match self {
            Self::Secret(kept) => Vec::from_iter(
                kept.iter()
                    .map(|one| (one.version, one.created, one.deleted)),
            ),
            Self::Folder(secrets) => {
                let (version, created) = folder_version(secrets);
                vec![(version, created, false)]
            }
        };
        let (oldest, newest) = (versions[0], versions[versions.len() - 1]);
        let describe = |(version, created, is_lost): (u64, SystemTime, bool)| {
            let about =
                json!({"created_time": time(created), "deletion_time": "", "destroyed": is_lost});
            (version.to_string(), about)
        };
        let data = json!({
            "cas_required": false,
            "created_time": time(oldest.1),
            "updated_time": time(newest.1),
            "current_version": newest.0,
            "oldest_version": oldest.0,
            "max_versions": 0,
            "delete_version_after": "0s",
            "custom_metadata": null,
            "versions": serde_json::Map::from_iter(versions.into_iter().map(describe)),
        });
        enveloped(data, &[])
    }
}

/// A number that changes with any field, and the time of the newest.
///
/// Nothing stored counts a folder's changes, and a sum of its versions comes round again after a
/// `destroy`. So this is a hash, of names and times and not of values. It is the same for every
/// agent, and fits the 32-bit integer in which Java's clients keep it.
fn folder_version(secrets: &[Info]) -> (u64, SystemTime) {
    let line = |secret: &Info| {
        let created = secret
            .created
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        format!(
            "{} {} {}\n",
            secret.name,
            secret.version,
            created.as_nanos()
        )
    };
    let [a, b, c, d, ..] = digest(String::from_iter(secrets.iter().map(line)).as_bytes());
    let newest = secrets.iter().map(|secret| secret.created).max();
    (
        (u32::from_be_bytes([a, b, c, d]) >> 1).max(1).into(),
        newest.unwrap_or(UNIX_EPOCH),
    )
}

fn time(at: SystemTime) -> String {
    jiff::Timestamp::try_from(at)
        .unwrap_or_default()
        .to_string()
}

impl Map {
    pub fn value_bytes(&self) -> u64 {
        self.fields.iter().map(|(_, secret)| secret.size).sum()
    }

    /// `values` has one for each field. What is not text goes in base64, under a name that says so.
    pub fn reply(mut self, values: &[impl AsRef<[u8]>]) -> Plain {
        let (mut data, mut encoded) = (BTreeMap::new(), Vec::new());
        for ((field, secret), value) in self.fields.iter().zip(values) {
            match str::from_utf8(value.as_ref()) {
                Ok(text) => _ = data.insert(field.as_str(), text),
                Err(_) => encoded.push((
                    format!("{field}_base64"),
                    &secret.name,
                    base64_of(value.as_ref()),
                )),
            }
        }
        for (field, name, text) in &encoded {
            // Not by `data`, which lacks a secret of that name that is itself not text.
            let is_taken = self.fields.iter().any(|(other, _)| other == field);
            self.warnings.push(match is_taken {
                true => format!("left out: {name} is not UTF-8 text, and another secret is named {field}; read it by its own path"),
                false => format!("{name} is not UTF-8 text, and is given as {field}"),
            });
            data.extend(
                (!is_taken).then(|| (field.as_str(), str::from_utf8(text).unwrap_or_default())),
            );
        }
        #[derive(Serialize)]
        struct Data<'a> {
            data: BTreeMap<&'a str, &'a str>,
            metadata: serde_json::Value,
        }
        let metadata = json!({
            "created_time": time(self.created),
            "deletion_time": "",
            "destroyed": false,
            "version": self.version,
            "custom_metadata": null,
        });
        enveloped(Data { data, metadata }, &self.warnings)
    }
}

fn base64_of(bytes: &[u8]) -> Plain {
    let mut text = Plain::zeroed(bytes.len().div_ceil(3) * 4);
    STANDARD
        .encode_slice(bytes, &mut text)
        .expect("it has room");
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use http::StatusCode;
    use serde_json::Value;
    use std::time::Duration;

    fn info(name: &str, version: u64, size: u64, seconds: u64) -> Info {
        Info::of(
            name,
            version,
            size,
            UNIX_EPOCH + Duration::from_secs(seconds),
        )
    }

    fn parsed(body: Plain) -> Value {
        serde_json::from_slice(&body).unwrap()
    }

    #[test]
    fn a_folder_is_listed_as_a_secret_too_if_it_has_fields() {
        let listing =
            ["a/deep/x/y", "a/key", "a/map/x", "a/map/y/z"].map(|name| info(name, 1, 1, 1));
        let listed =
            |folder| keys(folder, &listing).map(|body| parsed(body)["data"]["keys"].take());
        assert_eq!(listed("a"), Ok(json!(["deep/", "key", "map", "map/"])));
        assert_eq!(listed(""), Ok(json!(["a", "a/"])));
        assert_eq!(
            (listed("a/key"), listed("a/ma")),
            (Err(Refusal::ABSENT), Err(Refusal::ABSENT))
        );
        assert!(Subject::folder("a/deep", listing.into()).is_err());
    }

    #[test]
    fn a_folders_version_changes_with_every_field_and_only_the_newest_is_served() {
        let (a, b) = (info("f/a", 1, 1, 1), info("f/b", 1, 1, 2));
        let folders = [
            vec![a.clone(), b.clone()],
            vec![b.clone()],
            vec![a.clone(), info("f/b", 2, 1, 3)],
            // Destroyed, and stored again.
            vec![info("f/a", 1, 1, 4), b.clone()],
            vec![a.clone(), info("f/c", 1, 1, 2)],
        ];
        let versions = BTreeSet::from_iter(folders.iter().map(|folder| folder_version(folder).0));
        assert_eq!(versions.len(), folders.len());
        assert!(
            versions
                .iter()
                .all(|&version| i32::try_from(version).is_ok())
        );
        let with_deeper =
            || Subject::folder("f", vec![a.clone(), b.clone(), info("f/g/h", 1, 1, 9)]).unwrap();
        let current = folder_version(&folders[0]).0;
        assert_eq!(with_deeper().map(Some(current)).unwrap().version, current);
        let refusal = with_deeper().map(Some(current - 1)).err().unwrap();
        assert!(
            refusal.status == StatusCode::BAD_REQUEST
                && refusal.message.unwrap().contains("no old versions")
        );
    }

    #[test]
    fn bytes_that_json_cannot_hold_are_never_altered() {
        let names = ["a", "b", "b_base64", "text"].map(|name| info(name, 1, 1, 1));
        let large = info("large", 1, MAX_AGENT_VALUE_BYTES + 1, 1);
        let map = Subject::Folder([&names[..], std::slice::from_ref(&large)].concat())
            .map(None)
            .unwrap();
        let reply = parsed(map.reply(&[&b"\xff\0"[..], b"\xfe", b"own", b"\0\"\n\xc3\xa9"]));
        assert_eq!(
            reply["data"]["data"],
            json!({"a_base64": "/wA=", "b_base64": "own", "text": "\0\"\né"})
        );
        let warnings = reply["warnings"].to_string();
        assert!(
            ["left out: large", "as a_base64", "left out: b "]
                .iter()
                .all(|words| warnings.contains(words))
        );

        let many = vec![info("a", 1, MAX_AGENT_VALUE_BYTES, 1); 5];
        for subject in [Subject::Secret(vec![large]), Subject::Folder(many)] {
            assert_eq!(
                subject.map(None).err().unwrap().status,
                StatusCode::BAD_REQUEST
            );
        }
    }
}
