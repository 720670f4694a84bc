//! Which commit a request is answered from, and what is remembered of that commit.

use crate::answer::{self, Answer, Values, Workshop};
use dmuss_daemon::metrics::{Level, Metrics};
use dmuss_input::limits::{
    AGENT_CACHE_BYTES, AGENT_CHECK_TIME, AGENT_HEALTH_TIME, MAX_AGENT_VALUE_BYTES,
    WATCH_FIRST_REST_TIME,
};
use dmuss_input::request::Question;
use dmuss_proto::{Error, ErrorKind, Result, lock};
use dmuss_user_client::{Client, Info, Snapshot};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// What a kept reply or value costs beyond its own bytes and its name.
const ENTRY_BYTES: usize = 256;

pub struct Source {
    pub client: Client,
    max_stale: Duration,
    state: Mutex<State>,
    workshop: Workshop,
    can_read: Level,
}

#[derive(Default)]
struct State {
    /// Only ever replaced by a later one, so that no answer goes back.
    latest: Option<Memory>,
    /// Under `max_stale`, the smallest current values, whether or not anyone has asked for them.
    values: Arc<Values>,
    is_failing: bool,
}

#[derive(Clone)]
struct Memory {
    snapshot: Snapshot,
    /// They stay for as long as the user's placements do.
    answers: Arc<Mutex<Answers>>,
}

#[derive(Default)]
struct Answers {
    known: HashMap<Question, Answer>,
    bytes: usize,
}

impl Answers {
    fn keep(&mut self, question: &Question, answer: &Answer) {
        let bytes = ENTRY_BYTES
            + question.name().len()
            + answer.as_ref().map_or(ENTRY_BYTES, |body| body.len());
        if bytes > AGENT_CACHE_BYTES {
            return;
        } else if self.bytes + bytes > AGENT_CACHE_BYTES {
            *self = Self::default();
        }
        if self
            .known
            .insert(question.clone(), answer.clone())
            .is_none()
        {
            self.bytes += bytes;
        }
    }
}

impl Source {
    pub fn new(client: Client, max_stale: Duration, metrics: &Metrics) -> Self {
        Self {
            client,
            max_stale,
            state: Mutex::default(),
            workshop: Workshop::default(),
            can_read: metrics.level(
                "agent_can_read",
                "1 if the agent's last check of the nodes succeeded",
            ),
        }
    }

    pub async fn answer(&self, question: &Question) -> Answer {
        // One that waits must not keep the replies of an outdated commit, whose room it waits for.
        let mut snapshot = {
            let memory = self.recent(self.max_stale).await?;
            if let Some(known) = lock(&memory.answers).known.get(question) {
                return known.clone();
            }
            memory.snapshot
        };
        let turn = self.workshop.turn().await;
        loop {
            let answers = {
                let memory = self.newest(snapshot);
                if let Some(known) = lock(&memory.answers).known.get(question) {
                    return known.clone();
                }
                snapshot = memory.snapshot;
                Arc::downgrade(&memory.answers)
            };
            let values = lock(&self.state).values.clone();
            match turn.answer(&snapshot, question, &values).await {
                Ok(answer) => {
                    answers
                        .upgrade()
                        .inspect(|answers| lock(answers).keep(question, &answer));
                    return answer;
                }
                Err(error) => {
                    let later = snapshot.moved_on(error).await;
                    snapshot = self
                        .adopt(later.inspect_err(|error| self.note_failure(error))?)
                        .snapshot;
                }
            }
        }
    }

    /// Fails if the agent cannot read, or could not a moment ago.
    pub async fn probe(&self) -> Result<()> {
        self.recent(self.max_stale.max(AGENT_HEALTH_TIME))
            .await
            .map(drop)
    }

    /// What is remembered, which is no older than `snapshot`, or else that.
    fn newest(&self, snapshot: Snapshot) -> Memory {
        let latest = lock(&self.state).latest.clone();
        latest
            .filter(|latest| !snapshot.is_ahead_of(&latest.snapshot))
            .unwrap_or_else(|| Memory {
                snapshot,
                answers: Arc::default(),
            })
    }

    /// With every write that was acknowledged longer ago than `age`.
    async fn recent(&self, age: Duration) -> Result<Memory> {
        let latest = lock(&self.state).latest.clone();
        match latest.filter(|memory| memory.snapshot.age() < age) {
            Some(memory) => Ok(memory),
            None => Ok(self.adopt(self.check().await?)),
        }
    }

    async fn check(&self) -> Result<Snapshot> {
        self.client
            .snapshot()
            .await
            .inspect_err(|error| self.note_failure(error))
    }

    fn note_failure(&self, error: &Error) {
        let mut state = lock(&self.state);
        if error.kind() == ErrorKind::Denied {
            (state.latest, state.values) = Default::default();
        }
        self.can_read.set(0.0);
        if !std::mem::replace(&mut state.is_failing, true) {
            tracing::warn!("cannot read: {error}");
        }
    }

    fn adopt(&self, snapshot: Snapshot) -> Memory {
        let mut state = lock(&self.state);
        self.can_read.set(1.0);
        if std::mem::take(&mut state.is_failing) {
            tracing::info!("can read again");
        }
        let memory = match state.latest.take() {
            Some(known) if !snapshot.is_ahead_of(&known.snapshot) => known,
            Some(known) if snapshot.is_like(&known.snapshot) => Memory { snapshot, ..known },
            _ => Memory {
                snapshot,
                answers: Arc::default(),
            },
        };
        state.latest.insert(memory).clone()
    }

    /// Under `max_stale`, takes each change into memory as soon as it is made. An outage then finds
    /// the memory fresh, and no request waits for the nodes. Otherwise it checks once, for the log.
    pub async fn keep_warm(&self) {
        let (Ok(mut watch), false) = (self.client.watch(""), self.max_stale.is_zero()) else {
            self.probe().await.ok();
            return;
        };
        let period = (self.max_stale / 4).clamp(WATCH_FIRST_REST_TIME, AGENT_CHECK_TIME);
        let mut loaded = None;
        loop {
            if let Ok(snapshot) = self.check().await {
                let is_loaded = loaded
                    .as_ref()
                    .is_some_and(|loaded| snapshot.is_like(loaded));
                match is_loaded && !lock(&self.state).values.is_empty() {
                    true => drop(self.adopt(snapshot)),
                    false => {
                        loaded = self
                            .load(snapshot)
                            .await
                            .inspect_err(|error| self.note_failure(error))
                            .ok()
                    }
                }
            }
            tokio::time::timeout(period, watch.next()).await.ok();
        }
    }

    /// The old commit is served until the new one's values are here, so that an outage in between
    /// finds one of them whole.
    async fn load(&self, snapshot: Snapshot) -> Result<Snapshot> {
        let (wanted, old) = (
            smallest(snapshot.list("").await?),
            lock(&self.state).values.clone(),
        );
        let unread = Vec::from_iter(
            wanted
                .iter()
                .filter(|secret| answer::recall(&old, secret).is_none()),
        );
        let mut values = answer::fetch(&snapshot, "", &unread).await?;
        for secret in wanted {
            if let Some(value) = answer::recall(&old, &secret).cloned() {
                values.insert(secret.name.clone(), (secret, value));
            }
        }
        lock(&self.state).values = values.into();
        self.adopt(snapshot.clone());
        Ok(snapshot)
    }
}

/// As many secrets as the memory for values holds.
fn smallest(mut secrets: Vec<Info>) -> Vec<Info> {
    secrets.sort_by_key(|secret| secret.size);
    let mut bytes = 0;
    let fitting = secrets.into_iter().take_while(|secret| {
        bytes += secret.size + (ENTRY_BYTES + 2 * secret.name.len()) as u64;
        secret.size <= MAX_AGENT_VALUE_BYTES && bytes <= AGENT_CACHE_BYTES as u64
    });
    fitting.collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reply::Refusal;

    #[test]
    fn what_is_kept_stays_within_its_bound() {
        let (mut answers, body) = (Answers::default(), bytes::Bytes::from(vec![0; 1 << 20]));
        for number in 0..100_000 {
            let answer = if number % 5000 == 0 {
                Ok(body.clone())
            } else {
                Err(Refusal::ABSENT)
            };
            answers.keep(&Question::Data(number.to_string(), None), &answer);
            assert!(
                answers.bytes <= AGENT_CACHE_BYTES
                    && answers.known.len() <= AGENT_CACHE_BYTES / ENTRY_BYTES
            );
        }
        let secret = |size| Info::of("a", 1, size, std::time::UNIX_EPOCH);
        let sizes = [
            vec![MAX_AGENT_VALUE_BYTES; 20],
            vec![MAX_AGENT_VALUE_BYTES + 1, 7],
        ]
        .concat();
        let kept = smallest(sizes.into_iter().map(secret).collect());
        assert_eq!((kept[0].size, kept.len()), (7, 16));
    }
}
