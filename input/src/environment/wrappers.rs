//! What other tools put around secrets: envelopes, which are taken off, and encryption, which is refused.

use std::collections::HashSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::node::{Member, Node, get, take};
use super::{Batch, Format, Value, json};
use crate::{Error, Result};

const SOPS_VALUE: &[u8] = b"ENC[AES256_GCM,";

/// How whole files begin that are encrypted, and what decrypts each.
const ENCIPHERED: [(&str, &str); 5] = [
    ("$ANSIBLE_VAULT;", "ansible-vault view"),
    ("age-encryption.org/v1\n", "age --decrypt"),
    ("-----BEGIN AGE ENCRYPTED FILE-----", "age --decrypt"),
    ("-----BEGIN PGP MESSAGE-----", "gpg --decrypt"),
    ("\0GITCRYPT\0", "git-crypt smudge <"),
];

fn still_encrypted(origin: &str, command: &str) -> Error {
    Error::bad(format!(
        "{origin} is still encrypted; decrypt it on the way in: {command} FILE | dmuss import USER/PREFIX -"
    ))
}

pub(super) fn check_not_enciphered(bytes: &[u8], origin: &str) -> Result<()> {
    let mut known = ENCIPHERED.iter();
    match known.find(|(start, _)| bytes.starts_with(start.as_bytes())) {
        Some((_, command)) => Err(still_encrypted(origin, command)),
        None => Ok(()),
    }
}

pub(super) fn check_tree_is_plain(batch: &Batch, members: &[Member]) -> Result<()> {
    let mac = get(members, "sops").and_then(|sops| get(sops.members()?, "mac"));
    match mac
        .and_then(Node::text)
        .is_some_and(|mac| mac.as_bytes().starts_with(SOPS_VALUE))
    {
        true => Err(still_encrypted(batch.origin, "sops --decrypt")),
        false => Ok(()),
    }
}

/// A value that only looks encrypted may be meant so, as long as the file does not say that it is.
pub(super) fn check_secrets_are_plain(batch: &mut Batch) -> Result<()> {
    let any_starts = |start: &[u8]| {
        batch
            .secrets
            .iter()
            .find(|(_, value)| value.starts_with(start))
    };
    if batch
        .find("sops_mac")
        .is_some_and(|(_, mac)| mac.starts_with(SOPS_VALUE))
    {
        return Err(still_encrypted(batch.origin, "sops --decrypt"));
    }
    let has_dotenvx_key = batch
        .secrets
        .iter()
        .any(|(name, _)| name.as_str().starts_with("DOTENV_PUBLIC_KEY"));
    if has_dotenvx_key && any_starts(b"encrypted:").is_some() {
        return Err(still_encrypted(batch.origin, "dotenvx decrypt --stdout -f"));
    }
    if let Some((offset, _)) =
        any_starts(SOPS_VALUE).and_then(|(name, _)| batch.find(name.as_str()))
    {
        batch.warn(offset, "the value looks as if sops had encrypted it, and is stored so; `sops --decrypt` gives the real one");
    }
    Ok(())
}

/// The secrets inside an envelope, or all the members if there is none.
pub(super) fn unwrap(
    batch: &mut Batch,
    mut members: Vec<Member>,
    format: Format,
) -> Result<Vec<Member>> {
    let has = |key| get(&members, key).is_some();
    let kind = get(&members, "kind")
        .filter(|_| has("apiVersion"))
        .and_then(Node::text);
    let is_map = |key| get(&members, key).and_then(Node::members).is_some();
    let plainly = format!(
        "--format {} reads the file as it is",
        if format == Format::Json {
            "json"
        } else {
            "yaml"
        }
    );
    let (what, inside) = match kind {
        Some("Secret") if is_map("data") || is_map("stringData") || is_map("metadata") => (
            "a Kubernetes Secret",
            kubernetes(batch, members, "data", "stringData")?,
        ),
        Some("ConfigMap") if is_map("data") || is_map("binaryData") => (
            "a Kubernetes ConfigMap",
            kubernetes(batch, members, "binaryData", "data")?,
        ),
        Some("SealedSecret") if is_map("spec") => {
            return Err(Error::bad("this SealedSecret is still encrypted; import the Secret that it makes, from `kubectl get secret NAME -o json`").within(batch.origin));
        }
        Some("List" | "SecretList") if matches!(get(&members, "items"), Some(Node::List(_))) => {
            return Err(Error::bad(format!("this is a list of Kubernetes objects; name one, as in `kubectl get secret NAME -o json`, or else {plainly}")).within(batch.origin));
        }
        _ if has("lease_duration") && (has("request_id") || has("lease_id")) && is_map("data") => {
            ("a reply of Vault's", vault(batch, members)?)
        }
        _ if has("ARN") && has("Name") && (has("SecretString") || has("SecretBinary")) => {
            ("a reply of AWS Secrets Manager", aws(batch, &mut members)?)
        }
        _ => return Ok(members),
    };
    if inside.is_empty() {
        return Err(Error::bad(format!(
            "this is {what} with no secret in it; check the command that wrote it"
        ))
        .within(batch.origin));
    }
    batch.note_of_file(&format!(
        "this is {what}, so only the secrets in it are taken; {plainly}"
    ));
    Ok(inside)
}

fn members_of(member: Option<Member>) -> Vec<Member> {
    match member {
        Some(Member {
            node: Node::Map(members),
            ..
        }) => members,
        _ => Vec::new(),
    }
}

/// What is given in the `plain` field wins, as in Kubernetes.
fn kubernetes(
    batch: &Batch,
    mut members: Vec<Member>,
    encoded: &str,
    plain: &str,
) -> Result<Vec<Member>> {
    let (mut encoded, plain) = (
        members_of(take(&mut members, encoded)),
        members_of(take(&mut members, plain)),
    );
    let keys: HashSet<_> = plain.iter().map(|member| &member.key).collect();
    encoded.retain(|member| !keys.contains(&member.key));
    encoded
        .iter_mut()
        .try_for_each(|member| decode(batch, member))?;
    encoded.extend(plain);
    Ok(encoded)
}

fn decode(batch: &Batch, member: &mut Member) -> Result<()> {
    let decoded = member
        .node
        .text()
        .and_then(|text| from_base64(text.as_bytes()));
    member.node = Node::Scalar(decoded.ok_or_else(|| {
        batch.error(
            member.offset,
            "this value should be base64, and is not; plain text belongs under stringData",
        )
    })?);
    Ok(())
}

/// Line breaks are passed over, as tools wrap long values.
pub(super) fn from_base64(text: &[u8]) -> Option<Value> {
    let mut compact = Value::new(Vec::with_capacity(text.len()));
    compact.extend(text.iter().filter(|byte| !b"\r\n".contains(byte)));
    let mut bytes = Value::new(vec![0; compact.len()]);
    let length = STANDARD.decode_slice(&compact, &mut bytes).ok()?;
    bytes.truncate(length);
    Some(bytes)
}

/// Version 2 has its fields one level deeper than version 1, beside their metadata.
fn vault(batch: &Batch, mut members: Vec<Member>) -> Result<Vec<Member>> {
    let mut data = members_of(take(&mut members, "data"));
    let is_versioned = get(&data, "metadata")
        .and_then(|metadata| get(metadata.members()?, "version"))
        .is_some();
    match get(&data, "data").filter(|_| is_versioned && data.len() == 2) {
        Some(Node::Map(_)) => Ok(members_of(take(&mut data, "data"))),
        Some(Node::Null) => Err(Error::bad(
            "this version is deleted in Vault; undelete it there, or read another",
        )
        .within(batch.origin)),
        _ => Ok(data),
    }
}

/// A value that is a JSON object gives its members. Any other is one secret, under the last part of its name.
fn aws(batch: &Batch, members: &mut Vec<Member>) -> Result<Vec<Member>> {
    let name = get(members, "Name")
        .and_then(Node::text)
        .and_then(|name| name.rsplit('/').next());
    let key = name.unwrap_or_default().to_owned();
    let Some(secret) = take(members, "SecretString").filter(|secret| secret.node.text().is_some())
    else {
        let mut binary =
            Vec::from_iter(take(members, "SecretBinary").map(|secret| Member { key, ..secret }));
        return binary
            .iter_mut()
            .try_for_each(|secret| decode(batch, secret))
            .map(|()| binary);
    };
    let text = secret
        .node
        .text()
        .filter(|text| text.trim_start().starts_with('{'));
    match text.and_then(|text| json::parse(&Batch::new(text, batch.origin)).ok()) {
        Some(mut inside) => {
            relocate(&mut inside, secret.offset);
            Ok(inside)
        }
        None => Ok(vec![Member { key, ..secret }]),
    }
}

fn relocate(members: &mut [Member], offset: usize) {
    for member in members {
        member.offset = offset;
        if let Node::Map(inner) = &mut member.node {
            relocate(inner, offset);
        }
    }
}
