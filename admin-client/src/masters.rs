//! Finding the active master, and repeating a call until one answers.

use crate::link::{Link, Load};
use crate::revoked::Revoked;
use dmuss_proto::channel::{Channel, REQUEST_ID};
use dmuss_proto::v1::admin_client::AdminClient;
use dmuss_proto::{Error, ErrorKind, Result, identity::Identity, timing::Timing};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{collections::BTreeMap, sync::Arc};
use tokio::time::{Instant, sleep};

pub struct Masters {
    pub identity: Arc<Identity>,
    pub revoked: Revoked,
    links: Vec<Link>,
    /// The one that answered last.
    current: AtomicUsize,
    timing: Timing,
}

/// One try at a call.
pub struct Attempt {
    pub master: AdminClient<Channel>,
    /// The same for every try.
    pub id: [u8; 16],
}

impl Attempt {
    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        if let Ok(id) = hex::encode(self.id).parse() {
            request.metadata_mut().insert(REQUEST_ID, id);
        }
        request
    }
}

impl Masters {
    pub fn new(identity: Arc<Identity>, timing: Timing) -> Result<Self> {
        let addresses = &identity.config.masters;
        if addresses.is_empty() {
            return Err(Error::bad_input(
                "config.toml lists no address under `masters`",
            ));
        }
        // With a standby to turn to, a frozen master is given up on about when its lease ends.
        let patience = if addresses.len() > 1 {
            timing.lease / 2
        } else {
            timing.call
        };
        let links = addresses
            .iter()
            .map(|address| Link::new(&identity, address.trim(), patience, timing))
            .collect();
        Ok(Self {
            revoked: Revoked::open(&identity)?,
            identity,
            links,
            current: AtomicUsize::new(0),
            timing,
        })
    }

    /// A light call needs no watching, as its own connection notices a silent master.
    async fn watched<T>(
        &self,
        link: &Link,
        load: Load,
        answer: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            answer = answer => answer,
            gone = link.gone(&self.links), if load == Load::Heavy => Err(gone),
        }
    }

    pub async fn call<T, F>(&self, attempt: impl Fn(Attempt) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.call_with(Load::Light, attempt).await
    }

    pub async fn call_with<T, F>(&self, load: Load, attempt: impl Fn(Attempt) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let id = dmuss_proto::secrecy::os_random();
        let (mut index, mut failing_since) = (self.current.load(Ordering::Relaxed), None);
        // Why the last try that reached a master failed. That try may have taken effect.
        let mut unanswered: Option<Error> = None;
        // Why each master that could not be trusted was not. One bad standby must not stop the call.
        let mut distrusted = BTreeMap::new();
        loop {
            let link = &self.links[index];
            let channel = link.channel(load);
            let error = match channel.connect().await.map_err(Error::from) {
                Err(error) if error.kind() != ErrorKind::NoMaster => {
                    distrusted.insert(index, error.clone());
                    if distrusted.len() == self.links.len() {
                        return Err(unanswered.unwrap_or(error));
                    }
                    error
                }
                Err(error) => error,
                Ok(()) => match self
                    .watched(
                        link,
                        load,
                        attempt(Attempt {
                            master: channel.admin(),
                            id,
                        }),
                    )
                    .await
                {
                    Err(error) if error.kind() == ErrorKind::NoMaster => {
                        unanswered.insert(error).clone()
                    }
                    // These say nothing of whether an earlier try was committed.
                    Err(error)
                        if matches!(error.kind(), ErrorKind::TooFewNodes | ErrorKind::Io)
                            && unanswered.is_some() =>
                    {
                        return Err(Error::no_master(format!(
                            "an earlier try got no answer, and may have taken effect; then: {error}"
                        )));
                    }
                    answered => {
                        self.current.store(index, Ordering::Relaxed);
                        self.revoked
                            .follow(&self.identity, channel, self.timing.call)
                            .await;
                        return answered;
                    }
                },
            };
            // A lone master that is not even listening is not about to answer.
            let hopeful = unanswered.is_some() || self.links.len() > 1;
            let patience = if hopeful {
                self.timing.failover
            } else {
                self.timing.failover / 10
            };
            if failing_since.get_or_insert_with(Instant::now).elapsed() > patience {
                let distrust = distrusted.into_values().next();
                return Err(unanswered.or(distrust).unwrap_or_else(|| {
                    Error::no_master(format!(
                        "no master: {error}; start it with `dmuss master` or `dmuss up`"
                    ))
                }));
            }
            index = (index + 1) % self.links.len();
            sleep(self.timing.hedge).await;
        }
    }
}
