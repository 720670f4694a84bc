//! What every client asked for and was told, in the order in which it happened.

use dmuss::ErrorKind;
use dmuss_proto::lock;
use std::fmt;
use std::sync::Mutex;

/// A user and a secret's name.
pub type Key = (&'static str, &'static str);

/// Stands for a value: no two that the tests store have the same.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Value {
    pub size: u64,
    /// `None` if only the size was seen.
    pub digest: Option<u64>,
}

impl Value {
    pub fn of(bytes: &[u8]) -> Self {
        let digest = dmuss_proto::format::digest(bytes)[..8].try_into().unwrap();
        Self {
            size: bytes.len() as u64,
            digest: Some(u64::from_le_bytes(digest)),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}B#{:04x}", self.size, self.digest.unwrap_or(0) as u16)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// With the version that it expects, for a check-and-set.
    Put(Value, Option<u64>),
    Delete,
    Undelete,
    Destroy,
}

/// A secret's version and value, or `None` if it is absent or deleted.
pub type Sight = Option<(u64, Value)>;

#[derive(Clone, Debug)]
pub enum Event {
    /// An acknowledgement gives the version of the first change, or 0 for a destroy.
    Write(Vec<(Key, Change)>, Result<u64, ErrorKind>),
    /// Secrets of one user, as one call of this client showed them.
    Read(u64, Vec<(Key, Sight)>),
    /// The master lost its catalog, or went back to an old one.
    Amnesia,
}

/// Moments count the starts and ends of all calls.
#[derive(Clone, Debug)]
pub struct Call {
    pub start: u64,
    pub end: u64,
    pub event: Event,
}

#[derive(Default)]
pub struct History(Mutex<Log>);

#[derive(Default)]
struct Log {
    moment: u64,
    calls: Vec<Call>,
    lines: Vec<String>,
}

impl History {
    pub fn now(&self) -> u64 {
        let mut log = lock(&self.0);
        log.moment += 1;
        log.moment
    }

    /// Records a call that ends now.
    pub fn record(&self, start: u64, event: Event) {
        self.note(format_args!("since {start}: {event:?}"));
        let mut log = lock(&self.0);
        let end = log.moment;
        log.calls.push(Call { start, end, event });
    }

    /// Adds a line for the reader of a failure.
    pub fn note(&self, line: impl fmt::Display) {
        let line = format!("{:>4} {line}", self.now());
        lock(&self.0).lines.push(line);
    }

    pub fn calls(&self) -> Vec<Call> {
        lock(&self.0).calls.clone()
    }

    pub fn transcript(&self) -> String {
        lock(&self.0).lines.join("\n")
    }
}
