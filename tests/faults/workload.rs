//! Writers and readers that contend for a few secrets, and record what they are told.

use crate::clock::ms;
use crate::history::{Change, Event, History, Key, Sight, Value};
use crate::world::{USERS, World};
use dmuss::admin::Batch;
use dmuss::{Error, ErrorKind, user};
use dmuss_input::limits::MAX_WRITE_BYTES;
use dmuss_proto::lock;
use rand::{RngExt, rngs::StdRng};
use std::collections::HashMap;
use std::sync::Mutex;
use tokio::time::sleep;

pub const NAMES: [&str; 3] = ["a", "b", "c"];

/// Which failures the faults of the moment justify. Wrong answers never are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Excuses {
    pub writes: bool,
    pub reads: bool,
    /// A stream cannot be sent again after the topology changed under it.
    pub streams: bool,
    /// Users wait while their data moves, and may give up.
    pub moving: bool,
}

pub struct Workload<'a> {
    pub world: &'a World,
    pub history: History,
    pub excuses: Mutex<Excuses>,
    warm: [user::Client; 3],
    /// The version last acknowledged, as the guess of a check-and-set.
    versions: Mutex<HashMap<Key, u64>>,
    unexcused: Mutex<Vec<String>>,
}

pub fn pick<T: Copy>(random: &mut StdRng, items: &[T]) -> T {
    items[random.random_range(0..items.len())]
}

/// Bytes that are cheap to make, and that differ from themselves at any shift by whole chunks.
pub fn bytes(random: &mut StdRng, size: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..size.min(251)).map(|_| random.random()).collect();
    let mut bytes = period.repeat(size.div_ceil(251));
    bytes.truncate(size);
    bytes
}

pub async fn think(random: &mut StdRng) {
    let most = pick(random, &[0, 20, 60, 200]);
    sleep(ms(random.random_range(0..=most))).await;
}

impl<'a> Workload<'a> {
    pub fn new(world: &'a World) -> Self {
        Self {
            world,
            history: History::default(),
            excuses: Mutex::default(),
            warm: USERS.map(|user| world.user(user)),
            versions: Mutex::default(),
            unexcused: Mutex::default(),
        }
    }

    /// Reads everything back, and checks the whole history.
    pub async fn verdict(&self) -> Result<(), String> {
        *lock(&self.excuses) = Excuses::default();
        self.read_all().await;
        crate::model::check(&self.history.calls())?;
        lock(&self.unexcused).pop().map_or(Ok(()), Err)
    }

    pub async fn read_all(&self) {
        for user in USERS {
            let (start, client) = (self.history.now(), self.world.user(user));
            self.saw(start, start + 2, download_all(&client, user).await);
        }
    }

    pub fn failed(&self, what: &str, error: &Error, excused: bool) {
        self.history.note(format_args!("{what} failed: {error}"));
        if !excused {
            lock(&self.unexcused).push(format!("{what} failed within the tolerance: {error}"));
        }
    }

    pub async fn write_some(&self, mut random: StdRng, count: usize) {
        for _ in 0..count {
            think(&mut random).await;
            let key = (pick(&mut random, &USERS), pick(&mut random, &NAMES));
            self.write(&mut random, key).await;
            // A stale node is most likely to be believed just after a write.
            if random.random_bool(0.4) {
                self.read(&mut random, key).await;
            }
        }
    }

    pub async fn read_some(&self, mut random: StdRng, count: usize) {
        for _ in 0..count {
            think(&mut random).await;
            let key = (pick(&mut random, &USERS), pick(&mut random, &NAMES));
            self.read(&mut random, key).await;
        }
    }

    async fn write(&self, random: &mut StdRng, key: Key) {
        let guess = lock(&self.versions).get(&key).copied().unwrap_or(0);
        let put = |random: &mut StdRng, key, cas| {
            let most = pick(random, &[40, 40, 3000, 40_000]);
            let size = random.random_range(8..most);
            let bytes = bytes(random, size);
            (key, Change::Put(Value::of(&bytes), cas), bytes)
        };
        let other = (pick(random, &USERS), NAMES[usize::from(key.1 == NAMES[0])]);
        let changes = match random.random_range(0..40) {
            0 => {
                let size = MAX_WRITE_BYTES + random.random_range(0..50_000);
                let bytes = bytes(random, size);
                return self
                    .stream(key, Value::of(&bytes), std::io::Cursor::new(bytes))
                    .await;
            }
            1..5 => return self.destroy(key).await,
            5..14 => vec![put(random, key, None)],
            14..21 => vec![put(random, key, Some(guess))],
            21..26 => vec![put(random, key, None), put(random, other, None)],
            26..30 => USERS.map(|user| put(random, (user, key.1), None)).into(),
            30..33 => vec![put(random, other, None), (key, Change::Delete, Vec::new())],
            33..37 => vec![(key, Change::Delete, Vec::new())],
            _ => vec![(key, Change::Undelete, Vec::new())],
        };
        self.batch(changes).await;
    }

    /// Gives every secret a new value in one batch.
    pub async fn put_all(&self, random: &mut StdRng) {
        let put = |key| {
            let bytes = bytes(random, 2000);
            (key, Change::Put(Value::of(&bytes), None), bytes)
        };
        let keys = USERS
            .into_iter()
            .flat_map(|user| NAMES.map(|name| (user, name)));
        self.batch(keys.map(put).collect()).await;
    }

    async fn batch(&self, changes: Vec<(Key, Change, Vec<u8>)>) {
        let mut batch = Batch::new();
        for ((user, name), change, bytes) in &changes {
            batch = match change {
                Change::Put(_, None) => batch.put(user, name, bytes),
                Change::Put(_, Some(cas)) => batch
                    .put(user, name, bytes)
                    .map(|batch| batch.if_version(*cas)),
                Change::Delete => batch.delete(user, name),
                Change::Undelete => batch.undelete(user, name),
                Change::Destroy => unreachable!("a batch cannot destroy"),
            }
            .unwrap();
        }
        let start = self.history.now();
        let outcome = self.world.admin.write(batch).await;
        let changes = changes.into_iter().map(|(key, change, _)| (key, change));
        self.wrote(
            start,
            changes.collect(),
            outcome.map(|receipt| receipt.version),
            false,
        );
    }

    pub async fn stream(
        &self,
        key: Key,
        value: Value,
        source: impl std::io::Read + Send + 'static,
    ) {
        let start = self.history.now();
        let outcome = self
            .world
            .admin
            .put_stream(key.0, key.1, None, source)
            .await;
        let (changes, excused) = (
            vec![(key, Change::Put(value, None))],
            lock(&self.excuses).streams,
        );
        self.wrote(
            start,
            changes,
            outcome.map(|receipt| receipt.version),
            excused,
        );
    }

    pub async fn destroy(&self, key: Key) {
        let start = self.history.now();
        let outcome = self.world.admin.destroy(key.0, key.1).await;
        self.wrote(
            start,
            vec![(key, Change::Destroy)],
            outcome.map(|_| 0),
            false,
        );
    }

    fn wrote(
        &self,
        start: u64,
        changes: Vec<(Key, Change)>,
        outcome: Result<u64, Error>,
        excused: bool,
    ) {
        match &outcome {
            Ok(version) => _ = lock(&self.versions).insert(changes[0].0, *version),
            Err(error) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::NotFound) => {}
            Err(error) => self.failed("a write", error, excused || lock(&self.excuses).writes),
        }
        self.history.record(
            start,
            Event::Write(changes, outcome.map_err(|error| error.kind())),
        );
    }

    async fn read(&self, random: &mut StdRng, (user, name): Key) {
        let start = self.history.now();
        let warm = USERS.iter().position(|other| *other == user).unwrap();
        let (id, client) = match random.random_bool(0.25) {
            true => (start + 2, self.world.user(user)),
            false => (warm as u64, self.warm[warm].clone()),
        };
        let sights = match random.random_range(0..4) {
            0 => list(&client, user).await,
            1 => download_all(&client, user).await,
            _ => match client.get(name).await {
                Ok(secret) => Ok(vec![(
                    (user, name),
                    Some((secret.version(), Value::of(&secret))),
                )]),
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(vec![((user, name), None)]),
                Err(error) => Err(error),
            },
        };
        self.saw(start, id, sights);
    }

    fn saw(&self, start: u64, client: u64, sights: Result<Vec<(Key, Sight)>, Error>) {
        let error = match sights {
            Ok(sights) => return self.history.record(start, Event::Read(client, sights)),
            Err(error) => error,
        };
        let (excuses, text) = (*lock(&self.excuses), error.to_string());
        let excused = match error.kind() {
            ErrorKind::TooFewNodes => excuses.reads || excuses.moving && text.contains("moving"),
            ErrorKind::NotFound => text.contains("replaced or destroyed while"),
            _ => false,
        };
        self.failed(&format!("the read since {start}"), &error, excused);
    }
}

/// Every name, absent unless it is among those `found`.
pub fn sights(user: &'static str, mut found: HashMap<String, (u64, Value)>) -> Vec<(Key, Sight)> {
    let sights = NAMES.map(|name| ((user, name), found.remove(name)));
    assert!(
        found.is_empty(),
        "{user} has secrets that nobody stored: {found:?}"
    );
    sights.into()
}

async fn list(client: &user::Client, user: &'static str) -> Result<Vec<(Key, Sight)>, Error> {
    let sight = |info: user::Info| {
        (
            info.name,
            (
                info.version,
                Value {
                    size: info.size,
                    digest: None,
                },
            ),
        )
    };
    Ok(sights(
        user,
        client.list("").await?.into_iter().map(sight).collect(),
    ))
}

async fn download_all(
    client: &user::Client,
    user: &'static str,
) -> Result<Vec<(Key, Sight)>, Error> {
    let (mut downloads, mut found) = (client.download_all("").await?, HashMap::new());
    while let Some(info) = downloads.next_secret() {
        let mut bytes = Vec::new();
        while let Some(chunk) = downloads.next_chunk().await? {
            bytes.extend_from_slice(&chunk);
        }
        found.insert(info.name, (info.version, Value::of(&bytes)));
    }
    Ok(sights(user, found))
}
