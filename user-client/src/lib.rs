//! Reads a user's secrets from a dmuss cluster.
//!
//! The client talks only to the nodes in its user's access set, verifies every chunk against the
//! master's signature, and decodes locally. It needs no master, and runs on any tokio runtime.
//!
//! ```no_run
//! # async fn run() -> Result<(), dmuss_user_client::Error> {
//! let client = dmuss_user_client::Client::open("cluster/users/alice")?;
//! let password = client.get("db/password").await?;
//! assert!(!password.is_empty());
//! # Ok(())
//! # }
//! ```
//!
//! # Errors
//!
//! Every read can fail with these [`ErrorKind`]s:
//!
//! | Kind | When |
//! |---|---|
//! | `BadInput` | the name or prefix is not a valid one |
//! | `NotFound` | the secret or version does not exist, or is deleted |
//! | `TooFewNodes` | more nodes are down, slow or wrong than the policy allows; the message names them |
//! | `Denied` | the certificate is expired or revoked, or the user was removed |
//! | `Format` | a later release wrote the data |

mod backoff;
mod download;
mod follower;
mod head;
mod saved;
mod shared;
mod snapshot;
mod view;
mod watch;

pub use dmuss_proto::{Error, ErrorKind};
pub use download::{Download, Downloads, Secret};
#[doc(hidden)]
pub use snapshot::Snapshot;
pub use watch::Watch;

use dmuss_fetch::{Nodes, Reader};
use dmuss_input::{SecretName, parse_prefix};
use dmuss_proto::{Result, certificate::Role, identity::Identity, lock, timing::Timing};
use futures_util::future::join;
use head::Heads;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, path::Path};
use view::{Found, Query, View};

/// A value up to this size is read together with the check that the client's view is current.
const SPECULATIVE_BYTES: u64 = 64 * 1024;
/// How often a read starts again because a rewrite moved what it was reading.
const ATTEMPTS: usize = 32;

/// One user's way into a cluster. Clones share their connections and caches, and every method is
/// safe to cancel.
#[derive(Clone)]
pub struct Client {
    heads: Arc<Heads>,
    checks: Arc<shared::Shared<Result<snapshot::Checked>>>,
    follower: Arc<Mutex<Weak<follower::Follower>>>,
    /// How long the slowest of the last few `get`s took.
    slowest_read: Arc<Mutex<Duration>>,
    on_bad_node: Option<BadNodeHandler>,
}

type BadNodeHandler = Arc<dyn Fn(&BadNode) + Send + Sync>;

/// One version of a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The name, in Unicode's composed form.
    pub name: String,
    /// Counts from 1.
    pub version: u64,
    /// The length of the value in bytes.
    pub size: u64,
    /// When it was stored, by the master's clock.
    pub created: SystemTime,
    /// It cannot be read, because the secret is deleted or this version was lost.
    pub deleted: bool,
}

impl Info {
    #[doc(hidden)]
    pub fn of(name: &str, version: u64, size: u64, created: SystemTime) -> Self {
        Self {
            name: name.into(),
            version,
            size,
            created,
            deleted: false,
        }
    }
}

/// A node that failed during a read that succeeded without it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BadNode {
    /// Its name in the topology.
    pub node: String,
    /// What it did.
    pub problem: String,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("user", &self.user())
            .finish_non_exhaustive()
    }
}

impl Client {
    /// Opens a user's identity folder. Connections are made on first use.
    ///
    /// # Errors
    ///
    /// `BadInput` if the folder is not an identity folder, and `Denied` if it is not a user's.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(folder.as_ref(), Timing::default())
    }

    #[doc(hidden)]
    pub fn open_with(folder: &Path, timing: Timing) -> Result<Self> {
        let nodes = Nodes::new(Identity::open(folder, &[Role::User])?, timing);
        Ok(Self {
            heads: Heads::new(nodes).into(),
            checks: Arc::default(),
            follower: Arc::default(),
            slowest_read: Arc::default(),
            on_bad_node: None,
        })
    }

    /// Calls `report` for each node that a successful read had to do without.
    #[must_use]
    pub fn on_bad_node(mut self, report: impl Fn(&BadNode) + Send + Sync + 'static) -> Self {
        self.on_bad_node = Some(Arc::new(report));
        self
    }

    #[doc(hidden)]
    pub fn identity(&self) -> &Arc<Identity> {
        &self.heads.nodes.identity
    }

    /// The user's name.
    pub fn user(&self) -> &str {
        &self.heads.nodes.identity.principal.name
    }

    /// A warning, if the certificate expires within 30 days. For an outside CA's, that is only in
    /// the last fifth of its life.
    pub fn expiry_warning(&self) -> Option<String> {
        self.heads
            .nodes
            .identity
            .credentials()
            .certificate
            .expiry_warning()
    }

    /// The current value of a secret, in memory. [`Self::download`] streams a large one.
    pub async fn get(&self, name: &str) -> Result<Secret> {
        self.fetch(name, None).await
    }

    /// One of the kept versions of a secret, in memory.
    pub async fn get_version(&self, name: &str, version: u64) -> Result<Secret> {
        self.fetch(name, Some(version)).await
    }

    /// Streams a secret in bounded memory: its current value, or that of `version`.
    pub async fn download(&self, name: &str, version: Option<u64>) -> Result<Download> {
        let name = SecretName::parse(name)?;
        let find = |view: Arc<View>, reader| {
            let name = name.as_str();
            async move { Ok((view.find(&reader, name, version).await?, view)) }
        };
        let ((found, view), reader) = self.consistently(find).await?;
        Ok(Download::new(Downloads::new(
            self.clone(),
            view,
            reader,
            vec![found],
        )))
    }

    /// Streams the secrets that [`Self::list`] would give, all as of one commit.
    pub async fn download_all(&self, prefix: &str) -> Result<Downloads> {
        let prefix = parse_prefix(prefix)?;
        let find = |view: Arc<View>, reader| {
            let prefix = prefix.as_str();
            async move { Ok((view.current(&reader, prefix).await?, view)) }
        };
        let ((found, view), reader) = self.consistently(find).await?;
        Ok(Downloads::new(self.clone(), view, reader, found))
    }

    /// The secrets named `prefix` or `prefix/...` that are not deleted, sorted by name. An empty
    /// prefix gives all.
    pub async fn list(&self, prefix: &str) -> Result<Vec<Info>> {
        let prefix = &parse_prefix(prefix)?;
        let (found, reader) = self
            .consistently(|view, reader| async move { view.current(&reader, prefix).await })
            .await?;
        self.report(&reader);
        Ok(found.into_iter().map(Found::into_info).collect())
    }

    /// The kept versions of a secret, deleted or not, oldest first.
    pub async fn history(&self, name: &str) -> Result<Vec<Info>> {
        let name = &SecretName::parse(name)?.into_string();
        let versions = |view: Arc<View>, reader| async move {
            view.versions(&reader, Query::Name(name)).await
        };
        let (found, reader) = self.consistently(versions).await?;
        self.report(&reader);
        if found.is_empty() {
            return Err(view::absent(name));
        }
        Ok(found.into_iter().map(Found::into_info).collect())
    }

    async fn fetch(&self, name: &str, version: Option<u64>) -> Result<Secret> {
        let (name, began) = (SecretName::parse(name)?, Instant::now());
        // Under load every read is slow, and to begin again would only add to it.
        let timing = self.heads.nodes.timing;
        let patience = (4 * *lock(&self.slowest_read))
            .min(timing.call / 2)
            .max(timing.straggler);
        let secret = self.fetch_within(name.as_str(), version, patience).await?;
        let mut slowest = lock(&self.slowest_read);
        *slowest = began.elapsed().max(*slowest * 7 / 8);
        Ok(secret)
    }

    /// `patience` is for a first try that takes the known view to be current.
    async fn fetch_within(
        &self,
        name: &str,
        version: Option<u64>,
        patience: Duration,
    ) -> Result<Secret> {
        let (mut guess, mut newest, mut first) = (None, None, None);
        if let Some(view) = self.heads.known() {
            // Nodes say with every read what their newest commit is, so one round trip can do.
            let reader = self.reader().asking_for_news(self.heads.request());
            let links = self.heads.nodes.all();
            let read = async {
                let found = view
                    .find(&reader, name, version)
                    .await
                    .ok()
                    .filter(|found| found.entry.size <= SPECULATIVE_BYTES)?;
                let asked = found.index.payload.nodes(found.entry.range());
                let beside = self.heads.ask_beside(asked, &reader);
                let (secret, ()) = join(found.read(&reader), beside).await;
                Some((secret.ok()?, found))
            };
            if let Ok(Some((secret, found))) = tokio::time::timeout(patience, read).await {
                if self.heads.is_confirmed(&view, &reader) {
                    self.report(&reader);
                    return Ok(secret);
                }
                // If a node failed, the read is repeated so that the report names it.
                guess = reader.faults().is_empty().then_some((secret, found));
            }
            // Shares that are gone may have been replaced. Any other fault is for a refresh to name.
            let is_sound = reader.faults().is_empty() || reader.met_only_bad_shares();
            newest = self.heads.catch_up(&reader, &links).filter(|_| is_sound);
            first = Some(reader);
        }
        let guess = &guess;
        let read = |view: Arc<View>, reader| async move {
            let found = view.find(&reader, name, version).await?;
            match guess {
                // The newer commit was about something else, and placements never change.
                Some((secret, old)) if old.is_same(&found) => Ok(secret.clone()),
                _ => found.read(&reader).await,
            }
        };
        let (secret, reader) = self.consistently_from(newest, read).await?;
        // The second try has gone around the nodes that failed the first.
        first.inspect(|first| reader.blame_liars_of(first));
        self.report(&reader);
        Ok(secret)
    }

    /// Runs `read` on the newest view, and again if a rewrite erased its shares meanwhile.
    async fn consistently<T, F>(&self, read: impl Fn(Arc<View>, Reader) -> F) -> Result<(T, Reader)>
    where
        F: Future<Output = Result<T>>,
    {
        self.consistently_from(None, read).await
    }

    /// The same, where the `newest` view may be known.
    async fn consistently_from<T, F>(
        &self,
        newest: Option<Arc<View>>,
        read: impl Fn(Arc<View>, Reader) -> F,
    ) -> Result<(T, Reader)>
    where
        F: Future<Output = Result<T>>,
    {
        let (mut reader, patience) = (self.reader(), self.heads.nodes.timing.call);
        let mut view = match newest {
            Some(view) => view,
            None => self.heads.refresh(&reader, patience).await?,
        };
        for _ in 1..ATTEMPTS {
            match read(view.clone(), reader.clone()).await {
                Ok(value) => return Ok((value, reader)),
                Err(error) => (view, reader) = self.moved_on(&view, error).await?,
            }
        }
        Ok((read(view, reader.clone()).await?, reader))
    }

    /// A newer view, if there is one that explains `error`. Otherwise that error.
    async fn moved_on(&self, view: &View, error: Error) -> Result<(Arc<View>, Reader)> {
        if !matches!(error.kind(), ErrorKind::TooFewNodes | ErrorKind::Denied) {
            return Err(error);
        }
        // The read may already have waited its full time for nodes that hang.
        let reader = self.reader();
        match self
            .heads
            .refresh(&reader, self.heads.nodes.timing.call / 6)
            .await
        {
            Ok(newer) if !newer.is_like(view) => Ok((newer, reader)),
            _ => Err(error),
        }
    }

    fn reader(&self) -> Reader {
        Reader::new(&self.heads.nodes)
    }

    fn report(&self, reader: &Reader) {
        if let Some(report) = &self.on_bad_node {
            for fault in reader.faults() {
                report(&BadNode {
                    node: fault.node,
                    problem: fault.error.to_string(),
                });
            }
        }
    }
}

impl Found {
    fn into_info(self) -> Info {
        let entry = self.entry;
        let created = SystemTime::UNIX_EPOCH + Duration::from_nanos(entry.time);
        Info {
            name: entry.name,
            version: entry.version,
            size: entry.size,
            created,
            deleted: self.deleted,
        }
    }
}
