//! The lines of the audit log, and the chain of hashes that runs through them.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub const FORMAT: u32 = 1;
/// The `action` of the lines that the daemon signs.
pub const CHECKPOINT: &str = "Checkpoint";

pub type Hash = [u8; 32];

/// How far a chain has come. The default is its beginning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub line: u64,
    pub hash: Hash,
}

impl Position {
    /// The position after one more line, of which the hash covers `text`.
    pub fn then(self, text: &[u8]) -> Self {
        let hash = Sha256::new().chain_update(self.hash).chain_update(text);
        Self {
            line: self.line.saturating_add(1),
            hash: hash.finalize().into(),
        }
    }
}

/// What every line has, whichever release wrote it.
#[derive(Deserialize, Serialize)]
pub struct Heading {
    pub time: String,
    pub who: String,
    pub action: String,
    pub outcome: String,
    /// Of checkpoints.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<u32>,
    /// Of a kept line that no checkpoint covered where it came from.
    #[serde(default, skip_serializing)]
    pub unsigned: bool,
}

/// Why a checkpoint was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    /// The daemon took up what it found on disk, and cannot know who wrote that.
    Start,
    /// The last file was full.
    Rotate,
    /// Something else moved or changed the file.
    Reopen,
    Periodic,
    Stop,
}

impl Reason {
    /// Such a checkpoint can be checked without the lines before it, so a file may begin with it.
    pub fn opens(self) -> bool {
        matches!(self, Self::Start | Self::Rotate | Self::Reopen)
    }
}

/// What a checkpoint has beyond its [`Heading`].
#[derive(Deserialize, Serialize)]
pub struct Checkpoint {
    pub reason: Reason,
    /// The hash of the line before, if the reason opens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<String>,
    /// Whether it was written as the first line of a file.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub first: bool,
    /// The signer's chain as DER in hex, if the reason opens or the certificate is new.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub certificates: Vec<String>,
    /// Lines that could not be written since the last checkpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost: Option<u64>,
}

pub fn now() -> String {
    format!("{:.3}", jiff::Timestamp::now())
}

/// A JSON object without its closing brace, so that more fields can follow.
pub fn fields(object: &impl Serialize) -> String {
    let mut text = serde_json::to_string(object).unwrap_or_default();
    text.pop();
    text
}

/// A line that is about to join a chain.
pub struct Draft {
    covered: String,
    pub position: Position,
}

impl Draft {
    pub fn new(fields: &str, previous: Position) -> Self {
        let covered = format!("{fields},\"line\":{}", previous.line.saturating_add(1));
        let position = previous.then(covered.as_bytes());
        Self { covered, position }
    }

    /// The whole line, with its end.
    pub fn text(&self, signature: Option<&[u8]>) -> String {
        let (covered, hash) = (&self.covered, hex::encode(self.position.hash));
        match signature.map(hex::encode) {
            None => format!("{covered},\"hash\":\"{hash}\"}}\n"),
            Some(signature) => {
                format!("{covered},\"hash\":\"{hash}\",\"signature\":\"{signature}\"}}\n")
            }
        }
    }
}

/// A line as a [`Draft`] left it. Nothing in it is checked yet.
pub struct Chained<'a> {
    pub fields: &'a str,
    pub covered: &'a str,
    pub position: Position,
    pub signature: Option<Vec<u8>>,
}

impl<'a> Chained<'a> {
    /// Quotes inside JSON strings are escaped, so no name can pass for one of these fields.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?.strip_suffix("\"}")?;
        let (covered, seal) = text.rsplit_once(",\"hash\":\"")?;
        let (fields, line) = covered.rsplit_once(",\"line\":")?;
        let (hash, signature) = match seal.split_once("\",\"signature\":\"") {
            Some((hash, signature)) => (hash, Some(from_hex(signature)?)),
            None => (seal, None),
        };
        let position = Position {
            line: line.parse().ok().filter(|&line| line > 0)?,
            hash: parse_hash(hash)?,
        };
        Some(Self {
            fields,
            covered,
            position,
            signature,
        })
    }
}

/// Only lower case, so that a line has one spelling.
pub fn from_hex(text: &str) -> Option<Vec<u8>> {
    let lower = !text.bytes().any(|byte| byte.is_ascii_uppercase());
    hex::decode(text).ok().filter(|_| lower)
}

pub fn parse_hash(text: &str) -> Option<Hash> {
    from_hex(text)?.try_into().ok()
}

/// The lines of a file, without their ends.
pub fn split(file: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = file.split_inclusive(|&byte| byte == b'\n');
    lines.map(|line| line.strip_suffix(b"\n").unwrap_or(line))
}
