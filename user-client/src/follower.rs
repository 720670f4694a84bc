//! Listening to all of a user's nodes, and checking whenever one of them tells of a newer commit.
//!
//! An acknowledged write is on more nodes than may be bad, so a good one tells of it. What a node
//! says is never believed, and one that cries wolf is made to wait.

use crate::Client;
use crate::backoff::{Backoff, jittered};
use dmuss_fetch::Link;
use dmuss_input::limits::{WATCH_CHECK_TIME, WATCH_LONGEST_REST_TIME, WATCH_POLL_TIME};
use dmuss_proto::Result;
use dmuss_proto::v1::{ReadRequest, Stamp, WatchRequest};
use futures_util::future::join_all;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

/// How often a node is polled before it is asked again whether it can be watched.
const POLL_COUNT: usize = 60;
/// After a message that is no news. It bounds the work that a flood of them causes.
const IDLE_MESSAGE_REST: Duration = Duration::from_millis(1);

/// The outcome of the last check: the newest commit, or why it is not known.
pub type News = Result<Stamp>;

/// All watches of a client share one. It stops with the last of them.
pub struct Follower {
    pub news: watch::Receiver<News>,
    task: AbortOnDropHandle<()>,
}

impl Follower {
    pub fn start(client: Client) -> Self {
        let (sender, news) = watch::channel(Ok(Stamp::default()));
        let task = tokio::spawn(
            Task {
                client,
                news: sender,
            }
            .run(),
        );
        Self {
            news,
            task: AbortOnDropHandle::new(task),
        }
    }

    /// False once the runtime that it was started on has gone.
    pub fn is_running(&self) -> bool {
        !self.task.is_finished()
    }
}

struct Task {
    client: Client,
    news: watch::Sender<News>,
}

impl Task {
    async fn run(self) {
        loop {
            let links = self.client.heads.nodes.all();
            let mut news = self.news.subscribe();
            let moved = async {
                while news.changed().await.is_ok() && self.client.heads.nodes.are(&links) {}
            };
            let listening = join_all(links.iter().map(|link| self.listen(link)));
            tokio::select! {
                () = moved => {}
                _ = async { tokio::join!(self.keep_checking(), listening) } => {}
            }
        }
    }

    /// Checks at once, soon again while that fails, and else seldom.
    async fn keep_checking(&self) {
        let (mut backoff, mut news) = (Backoff::default(), self.news.subscribe());
        loop {
            self.check(None).await;
            if self.news.borrow().is_ok() {
                backoff = Backoff::default();
                let failed = async { news.wait_for(Result::is_err).await.is_ok() };
                timeout(jittered(WATCH_CHECK_TIME), failed).await.ok();
            }
            sleep(backoff.next()).await;
        }
    }

    async fn check(&self, enough: Option<Stamp>) {
        let snapshot = self.client.snapshot_from(enough).await;
        self.news
            .send_modify(|news| *news = snapshot.map(|snapshot| snapshot.stamp()));
    }

    fn knows(&self, stamp: Stamp) -> bool {
        self.news
            .borrow()
            .as_ref()
            .is_ok_and(|known| *known >= stamp)
    }

    /// Never ends.
    async fn listen(&self, link: &Arc<Link>) {
        let mut backoff = Backoff::default();
        loop {
            let (mut has_heard, began) = (false, Instant::now());
            match link.channel.node().watch(WatchRequest {}).await {
                Ok(reply) => {
                    let mut messages = reply.into_inner();
                    while let Ok(Some(message)) = messages.message().await {
                        has_heard = true;
                        self.hear(message.commit, &mut backoff).await;
                    }
                }
                // It is of the first release, or has no room for another watch.
                Err(_) => {
                    for _ in 0..POLL_COUNT {
                        let Ok(reply) = link.channel.node().read(ReadRequest::default()).await
                        else {
                            break;
                        };
                        has_heard = true;
                        self.hear(reply.into_inner().commit, &mut backoff).await;
                        sleep(jittered(WATCH_POLL_TIME)).await;
                    }
                }
            }
            if has_heard && began.elapsed() > WATCH_LONGEST_REST_TIME {
                backoff = Backoff::default();
            }
            sleep(backoff.next()).await;
            if has_heard {
                // It may have been one node too many, or this user's rights may have ended.
                self.check(None).await;
            }
        }
    }

    /// Acts on a node's word that its newest commit is this one.
    async fn hear(&self, stamp: Option<Stamp>, backoff: &mut Backoff) {
        let stamp = stamp.unwrap_or_default();
        if self.knows(stamp) {
            return sleep(IDLE_MESSAGE_REST).await;
        }
        self.check(Some(stamp)).await;
        match self.knows(stamp) {
            true => *backoff = Backoff::default(),
            false => sleep(backoff.next()).await,
        }
    }
}
