//! The calls that only an admin may make.

use crate::masters::Attempt;
use crate::{Audit, Client, Outcome, Status};
use dmuss_input::{SecretName, limits};
use dmuss_proto::{Error, ErrorKind, Result, v1};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::{Response, Streaming};

/// How [`Client::repair`] deals with what it cannot mend.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RepairOptions {
    /// Give up on secrets that cannot be rebuilt, so that their users can read the rest.
    pub drop_lost: bool,
    /// Erase the shares that nodes keep although the catalog does not know them.
    pub erase_unknown: bool,
}

/// How [`Client::apply`] goes about a change.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ApplyOptions {
    /// Only say how many bytes would be rewritten.
    pub dry_run: bool,
    /// Allow removing users that still have secrets, which are destroyed.
    pub destroy_secrets: bool,
}

impl Client {
    /// Removes every version of a secret for good. Returns once no reachable node holds a share of
    /// it; [`Outcome::owing_nodes`] erase theirs when they return.
    pub async fn destroy(&self, user: &str, name: &str) -> Result<Outcome> {
        let request = v1::DestroyRequest {
            user: user.into(),
            name: SecretName::parse(name)?.into_string(),
            ..Default::default()
        };
        let destroy = |mut attempt: Attempt| {
            let request = attempt.request(v1::DestroyRequest {
                request_id: attempt.id.to_vec().into(),
                ..request.clone()
            });
            async move { Ok(attempt.master.destroy(request).await?.into_inner().into()) }
        };
        self.masters.call(destroy).await
    }

    /// The state of the cluster, after asking every node.
    pub async fn status(&self) -> Result<Status> {
        let ask = |mut attempt: Attempt| async move {
            Ok(attempt
                .master
                .status(v1::StatusRequest {})
                .await?
                .into_inner())
        };
        let mut status = Status::from(self.masters.call(ask).await?);
        status.warnings.extend(self.warnings());
        Ok(status)
    }

    /// Waits until the cluster is healthy, and gives the last status seen: check [`Status::healthy`].
    /// It is an error only if no master answered in that time.
    pub async fn wait_healthy(&self, patience: Duration) -> Result<Status> {
        let deadline = Instant::now() + patience.min(limits::MAX_DURATION);
        let mut last = self.status().await;
        while last.as_ref().map_or_else(
            |error| error.kind() == ErrorKind::NoMaster,
            |status| !status.healthy,
        ) {
            let again = async {
                sleep(limits::STATUS_POLL_TIME).await;
                self.status().await
            };
            match timeout_at(deadline, again).await {
                Ok(status) => last = status,
                Err(_) => break,
            }
        }
        last
    }

    /// Runs the privacy check on the codes that the nodes hold, against every node on which a user
    /// could ever have read them. It has passed only if [`Audit::unchecked`] is empty too.
    pub async fn audit(&self) -> Result<Audit> {
        let ask = |mut attempt: Attempt| async move {
            Ok(attempt
                .master
                .audit(v1::AuditRequest {})
                .await?
                .into_inner()
                .into())
        };
        self.masters.call(ask).await
    }

    /// Has every node verify its shares now, and rebuilds those that are missing or damaged.
    pub async fn repair(&self, options: RepairOptions) -> Result<Outcome> {
        let request = v1::RepairRequest {
            drop_lost: options.drop_lost,
            erase_unknown: options.erase_unknown,
        };
        self.follow(
            |mut attempt| async move { attempt.master.repair(attempt.request(request)).await },
        )
        .await
    }

    /// Rewrites the store into one jointly coded placement, unless it is one already. What has a
    /// share on a node that is down is left as it is, with a note.
    pub async fn compact(&self) -> Result<Outcome> {
        self.follow(|mut attempt| async move {
            attempt
                .master
                .compact(attempt.request(v1::CompactRequest {}))
                .await
        })
        .await
    }

    /// Rewrites everything with fresh randomness, so that shares stolen before are worthless. What
    /// has a share on a node that is down is left as it is, and the call then fails as `TooFewNodes`.
    pub async fn refresh(&self) -> Result<Outcome> {
        self.follow(|mut attempt| async move {
            attempt
                .master
                .refresh(attempt.request(v1::RefreshRequest {}))
                .await
        })
        .await
    }

    /// Changes the cluster to the topology file whose text is given. New nodes must be running:
    /// [`crate::provision::extend`] issues their folders. A change that has begun goes on by
    /// itself, also if this call fails.
    pub async fn apply(&self, topology: &str, options: ApplyOptions) -> Result<Outcome> {
        let request = &v1::ApplyRequest {
            topology: topology.into(),
            dry_run: options.dry_run,
            destroy_secrets: options.destroy_secrets,
        };
        let outcome = self.follow(|mut attempt| async move {
            attempt.master.apply(attempt.request(request.clone())).await
        });
        Ok(self.after_change(outcome.await?).await)
    }

    /// Undoes the change of topology that is under way, and does nothing if there is none. Users and
    /// writers that it has removed stay removed. An [`apply`](Self::apply) that is still waiting
    /// for it fails as `Conflict`.
    ///
    /// # Errors
    ///
    /// `BadInput` if going back would destroy the secrets of a user that the change has added, and
    /// `TooFewNodes` if it needs nodes that are down. The message says how to go on.
    pub async fn abort_apply(&self) -> Result<Outcome> {
        let by_name = |status: tonic::Status| match status.code() {
            tonic::Code::Unimplemented => tonic::Status::unimplemented(
                "this master is too old to abort a change (it has no AbortApply); upgrade it",
            ),
            _ => status,
        };
        let outcome = self.follow(|mut attempt| async move {
            let request = attempt.request(v1::AbortApplyRequest {});
            attempt.master.abort_apply(request).await.map_err(by_name)
        });
        Ok(self.after_change(outcome.await?).await)
    }

    /// Chooses one of [`Status::histories`], and gives the status once it is in force. What the
    /// others hold is set aside, not erased.
    pub async fn keep_history(&self, id: &str) -> Result<Status> {
        let keep = |mut attempt: Attempt| async move {
            let request = attempt.request(v1::KeepHistoryRequest { id: id.into() });
            Ok(attempt.master.keep_history(request).await?)
        };
        self.masters.call(keep).await?;
        self.status().await
    }

    /// Replaces the master's signing key, rewrites everything under the new one, and retires the old.
    /// Users follow by themselves. If an earlier rotation was cut short, this ends that one.
    /// [`Status::signing_keys`] then gives the new key.
    ///
    /// # Errors
    ///
    /// `BadInput` if a daemon is too old, `TooFewNodes` if some secrets cannot be rewritten now, and
    /// `Io` if the master cannot write to its identity folder.
    pub async fn rotate_key(&self) -> Result<Outcome> {
        let keys = self.status().await?.signing_keys;
        let key = keys.first().ok_or_else(|| {
            Error::bad_input("this master is too old to replace its key; upgrade it")
        })?;
        let step = async || {
            let start = |mut attempt: Attempt| async move {
                let request = attempt.request(v1::RotateKeyRequest { key: key.clone() });
                attempt.master.rotate_key(request).await
            };
            self.follow(start).await
        };
        // One brings the new key in, one retires the old, and the last learns which nodes have heard.
        let bytes = step().await?.bytes + step().await?.bytes;
        let last = step().await?;
        Ok(Outcome {
            bytes: bytes + last.bytes,
            ..last
        })
    }

    async fn follow<F>(&self, start: impl Fn(Attempt) -> F) -> Result<Outcome>
    where
        F: Future<Output = Result<Response<Streaming<v1::Progress>>, tonic::Status>>,
    {
        let follow = |attempt| {
            let started = start(attempt);
            async move {
                let mut updates = started.await?.into_inner();
                while let Some(update) = updates.message().await? {
                    if let Some(outcome) = update.outcome {
                        return Ok(outcome.into());
                    }
                    (self.on_progress)(&update.into());
                }
                Err(Error::no_master(
                    "the master ended the job without an answer",
                ))
            }
        };
        self.masters.call(follow).await
    }
}
