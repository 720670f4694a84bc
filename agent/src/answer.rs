//! Making the answer to one question out of one commit, within a bound on memory.

use crate::kv::{self, Map, Subject};
use crate::reply::Refusal;
use bytes::Bytes;
use dmuss_input::limits::{AGENT_CACHE_BYTES, AGENT_REPLY_BYTES, MAX_AGENT_LOOKUPS};
use dmuss_input::request::Question;
use dmuss_proto::{Error, Result, secrecy::Plain};
use dmuss_user_client::{Info, Snapshot};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

/// The body of a success, or the refusal that the commit gives every time.
pub type Answer = Result<Bytes, Refusal>;

/// Values that are in memory, by name, each with the version that it is.
pub type Values = HashMap<String, (Info, Arc<Plain>)>;

pub struct Workshop {
    turns: Semaphore,
    /// One permit for each byte.
    room: Arc<Semaphore>,
}

/// A reply holds its room for as long as anything keeps it, a cache or a slow client.
struct Body {
    bytes: Plain,
    _room: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Body {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Default for Workshop {
    fn default() -> Self {
        Self {
            turns: Semaphore::new(MAX_AGENT_LOOKUPS),
            room: Semaphore::new(AGENT_REPLY_BYTES).into(),
        }
    }
}

/// What the indexes say of a question.
enum Lookup {
    Done(Plain),
    Unread(Map),
}

/// The right to make an answer. There are few, which bounds the memory of those in the making.
pub struct Turn<'a> {
    room: &'a Arc<Semaphore>,
    _turn: Option<SemaphorePermit<'a>>,
}

impl Workshop {
    pub async fn turn(&self) -> Turn<'_> {
        Turn {
            room: &self.room,
            _turn: self.turns.acquire().await.ok(),
        }
    }
}

impl Turn<'_> {
    /// An error says nothing of the commit, and the next try may succeed.
    pub async fn answer(
        &self,
        snapshot: &Snapshot,
        question: &Question,
        known: &Values,
    ) -> Result<Answer> {
        let bytes = match look_up(snapshot, question).await? {
            Err(refusal) => return Ok(Err(refusal)),
            Ok(Lookup::Done(bytes)) => bytes,
            Ok(Lookup::Unread(map)) => {
                let values = read(snapshot, question, &map, known).await?;
                map.reply(&Vec::from_iter(values.iter().map(|value| &value[..])))
            }
        };
        // It would wait for good, as the cache does not give way.
        if bytes.len() > AGENT_REPLY_BYTES - AGENT_CACHE_BYTES {
            return Ok(Err(Refusal::bad(
                "the reply would be too large; ask for a smaller folder",
            )));
        }
        let room = self
            .room
            .clone()
            .acquire_many_owned(bytes.len() as u32)
            .await;
        Ok(Ok(Bytes::from_owner(Body {
            bytes,
            _room: room.ok(),
        })))
    }
}

async fn look_up(snapshot: &Snapshot, question: &Question) -> Result<Result<Lookup, Refusal>> {
    let path = question.name();
    let listing = snapshot.list(path).await?;
    let subject = match (question, listing.first()) {
        (Question::List(_), _) => return Ok(kv::keys(path, &listing).map(Lookup::Done)),
        (Question::Data(_, None), Some(first)) if first.name == path => {
            Ok(Subject::Secret(vec![first.clone()]))
        }
        (_, Some(first)) if first.name == path => {
            Ok(Subject::Secret(snapshot.history(path).await?))
        }
        _ => Subject::folder(path, listing),
    };
    Ok(subject.and_then(|subject| match question {
        Question::Data(_, version) => subject.map(*version).map(Lookup::Unread),
        _ => Ok(Lookup::Done(subject.metadata())),
    }))
}

/// A value for each field.
async fn read(
    snapshot: &Snapshot,
    question: &Question,
    map: &Map,
    known: &Values,
) -> Result<Vec<Arc<Plain>>> {
    let secrets = || map.fields.iter().map(|(_, secret)| secret);
    let unread = Vec::from_iter(secrets().filter(|secret| recall(known, secret).is_none()));
    let fetched = match unread[..] {
        [] => Values::new(),
        [only] => {
            let value = Plain::copy_of(&snapshot.get(&only.name, Some(only.version)).await?);
            [(only.name.clone(), (only.clone(), value.into()))].into()
        }
        _ => fetch(snapshot, question.name(), &unread).await?,
    };
    let value = |secret| {
        recall(known, secret)
            .or_else(|| recall(&fetched, secret))
            .cloned()
    };
    let values: Option<_> = secrets().map(value).collect();
    values.ok_or_else(|| Error::format("a value that the index lists was not read"))
}

pub fn recall<'a>(values: &'a Values, secret: &Info) -> Option<&'a Arc<Plain>> {
    values
        .get(&secret.name)
        .filter(|(known, _)| known == secret)
        .map(|(_, value)| value)
}

/// Reads some of the current secrets under a prefix.
pub async fn fetch(snapshot: &Snapshot, prefix: &str, secrets: &[&Info]) -> Result<Values> {
    let names: HashSet<_> = secrets.iter().map(|secret| secret.name.as_str()).collect();
    let mut downloads = snapshot
        .download(prefix, |name| names.contains(name))
        .await?;
    let mut values = Values::new();
    while let Some(secret) = downloads.next_secret() {
        let value = downloads.whole(secret.size).await?;
        values.insert(secret.name.clone(), (secret, value.into()));
    }
    Ok(values)
}
