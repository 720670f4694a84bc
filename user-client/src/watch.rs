//! Waiting for the secrets under a prefix to change.

use crate::backoff::Backoff;
use crate::follower::{Follower, News};
use crate::{Client, Info, Snapshot};
use dmuss_input::parse_prefix;
use dmuss_proto::{Error, ErrorKind, Result, lock};
use std::{fmt, sync::Arc};
use tokio::sync::watch::Receiver;
use tokio::time::{Instant, sleep_until};

/// Follows the secrets under one prefix. [`Client::watch`] makes one.
pub struct Watch {
    client: Client,
    prefix: String,
    /// Started on first use, as that needs a runtime.
    following: Option<(Arc<Follower>, Receiver<News>)>,
    /// The last snapshot that was looked through, and the secrets that the caller knows of.
    seen: Option<(Snapshot, Vec<Info>)>,
    next_step: Step,
    backoff: Backoff,
    on_outage: Box<dyn Fn(&Error) + Send + Sync>,
    in_outage: bool,
}

/// It is kept between calls, so that one which is cancelled loses nothing.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// Ask the nodes, and look.
    Check,
    /// Wait for the follower.
    Wait,
    /// Look at what the follower has found.
    Look,
    /// Rest until then after a look that failed, and check.
    Rest(Instant),
}

impl Client {
    /// Follows the secrets named `prefix` or `prefix/...`. An empty prefix gives all.
    ///
    /// ```no_run
    /// # async fn run(client: dmuss_user_client::Client) -> Result<(), dmuss_user_client::Error> {
    /// let mut watch = client.watch("db")?;
    /// loop {
    ///     watch.next().await?;
    ///     let password = client.get("db/password").await?;
    /// }
    /// # }
    /// ```
    ///
    /// The watches of a client and its clones share one stream from each node.
    pub fn watch(&self, prefix: &str) -> Result<Watch> {
        Ok(Watch {
            client: self.clone(),
            prefix: parse_prefix(prefix)?,
            following: None,
            seen: None,
            next_step: Step::Check,
            backoff: Backoff::default(),
            on_outage: Box::new(|_| {}),
            in_outage: false,
        })
    }

    fn follower(&self) -> Arc<Follower> {
        let mut shared = lock(&self.follower);
        let running = shared.upgrade().filter(|follower| follower.is_running());
        let follower = running.unwrap_or_else(|| Follower::start(self.clone()).into());
        *shared = Arc::downgrade(&follower);
        follower
    }
}

impl Watch {
    /// Calls `report` when an outage begins that [`Self::next`] waits out.
    #[must_use]
    pub fn on_outage(mut self, report: impl Fn(&Error) + Send + Sync + 'static) -> Self {
        self.on_outage = Box::new(report);
        self
    }

    /// What [`Client::list`] would give for the prefix: at once the first time, and from then on
    /// as soon as it differs from the last answer. Changes in quick succession may give one answer,
    /// and no answer is older than the one before. It is safe to cancel.
    ///
    /// # Errors
    ///
    /// `Denied` or `Format`, after which the watch can still be used. With too few nodes it waits.
    pub async fn next(&mut self) -> Result<Vec<Info>> {
        loop {
            match self.step().await {
                Ok(Some(secrets)) => return Ok(secrets),
                Ok(None) => {}
                Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Format) => {
                    return Err(error);
                }
                Err(error) if !std::mem::replace(&mut self.in_outage, true) => {
                    (self.on_outage)(&error)
                }
                Err(_) => {}
            }
        }
    }

    /// The newest snapshot, from which [`Self::next`] then counts changes. What is read apart from
    /// the watch may hold a change that is undone before the watch looks, and so never wakes it.
    #[doc(hidden)]
    pub async fn catch_up(&mut self) -> Result<Snapshot> {
        self.look(self.client.snapshot().await?).await?;
        Ok(self.seen.as_ref().expect("it has looked").0.clone())
    }

    async fn step(&mut self) -> Result<Option<Vec<Info>>> {
        let (_, news) = self.following.get_or_insert_with(|| {
            let follower = self.client.follower();
            (follower.clone(), follower.news.clone())
        });
        let enough = match self.next_step {
            Step::Wait => {
                self.next_step = match news.changed().await {
                    Ok(()) => Step::Look,
                    Err(_) => {
                        self.following = None;
                        Step::Check
                    }
                };
                return Ok(None);
            }
            Step::Rest(until) => {
                sleep_until(until).await;
                self.next_step = Step::Check;
                return Ok(None);
            }
            Step::Check => None,
            Step::Look => {
                let found = news.borrow_and_update().clone();
                Some(found.inspect_err(|_| self.next_step = Step::Wait)?)
            }
        };
        let looked = async { self.look(self.client.snapshot_from(enough).await?).await }.await;
        let changed = looked
            .inspect_err(|_| self.next_step = Step::Rest(Instant::now() + self.backoff.next()))?;
        (self.next_step, self.backoff, self.in_outage) = (Step::Wait, Backoff::default(), false);
        Ok(changed)
    }

    /// The secrets, unless the caller knows them as they are.
    async fn look(&mut self, mut snapshot: Snapshot) -> Result<Option<Vec<Info>>> {
        if let Some((seen, _)) = &self.seen
            && (seen.is_like(&snapshot) || seen.is_ahead_of(&snapshot))
        {
            return Ok(None);
        }
        let secrets = loop {
            match snapshot.list(&self.prefix).await {
                Ok(secrets) => break secrets,
                Err(error) => snapshot = snapshot.moved_on(error).await?,
            }
        };
        let is_new = self
            .seen
            .as_ref()
            .is_none_or(|(_, known)| *known != secrets);
        let answer = is_new.then(|| secrets.clone());
        self.seen = Some((snapshot, secrets));
        Ok(answer)
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch")
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
