//! The `dmuss.v1.Admin` service: the checking of what callers send.

use crate::epoch::Epoch;
use crate::jobs::{
    audit::audit,
    certificates::certificates,
    choose::keep_history,
    compare::{compare, rehearse},
    destroy::destroy,
    list::list,
    progress::Progress,
    refresh,
    repair::repair,
    revoke::revoke,
    rotate::rotate_key,
};
use crate::master::Master;
use crate::model::{revoking::InUse, scope::Scope, transfer::Transfer};
use crate::term::stepped_down;
use crate::write::{Batch, Incoming, request_id, transfer, upload};
use bytes::Bytes;
use dmuss_daemon::Call;
use dmuss_input::limits;
use dmuss_proto::certificate::{Principal, Role};
use dmuss_proto::v1::{self, Action, Outcome, admin_server::Admin};
use dmuss_proto::{Result, blocking, lock};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, StreamExt};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tonic::{Request, Response, Status, Streaming};

type Reply<T> = std::result::Result<Response<T>, Status>;
type Stream<T> = BoxStream<'static, std::result::Result<T, Status>>;

pub struct Service {
    master: Arc<Master>,
    /// For each identity and limit: the batches that it may yet have in the master.
    quotas: Mutex<HashMap<(Principal, usize), Arc<Semaphore>>>,
}

impl Service {
    pub fn new(master: Arc<Master>) -> Self {
        Self {
            master,
            quotas: Mutex::default(),
        }
    }

    async fn permit(&self, call: &Call, limit: usize) -> Option<OwnedSemaphorePermit> {
        let key = (call.caller().clone(), limit);
        let quota = lock(&self.quotas)
            .entry(key)
            .or_insert_with(|| Semaphore::new(limit).into())
            .clone();
        quota.acquire_owned().await.ok()
    }

    async fn mark(
        &self,
        request: Request<v1::PrefixRequest>,
        action: Action,
        verb: &'static str,
    ) -> Reply<v1::Receipt> {
        let (epoch, call, request) = self.open(request)?;
        let prefix = Scope::prefix(request.user, &request.prefix)?;
        call.about([format!("{verb} {prefix}")]);
        self.transfer(
            epoch,
            call,
            request.request_id,
            Transfer::Mark(prefix, action, request.count),
            verb,
        )
        .await
    }

    async fn transfer(
        &self,
        epoch: Arc<Epoch>,
        call: Arc<Call>,
        id: Bytes,
        what: Transfer,
        verb: &'static str,
    ) -> Reply<v1::Receipt> {
        let permit = self.permit(&call, limits::MAX_UPLOADS).await;
        let (_, receipt) = start(epoch, verb, |epoch, progress| async move {
            let _permit = permit;
            transfer(&epoch.placer, call, &id, what, &progress).await
        });
        Ok(Response::new(receipt.await?))
    }

    /// The epoch that serves a call.
    fn open<T>(&self, request: Request<T>) -> Result<(Arc<Epoch>, Arc<Call>, T)> {
        let (epoch, call) = self.admit(&request)?;
        Ok((epoch, call, request.into_inner()))
    }

    fn admit<T>(&self, request: &Request<T>) -> Result<(Arc<Epoch>, Arc<Call>)> {
        let (epoch, call) = (self.master.epoch()?, Call::of(request));
        // The revoked certificates may have become known only since the gate let this call in.
        self.master.identity.check_peer(&call.peer)?;
        if call.caller().role == Role::Admin {
            call.may_change();
        }
        Ok((epoch, call))
    }
}

/// Runs a job to its end, whether or not its caller stays. `status` lists it meanwhile.
fn start<T, F>(
    epoch: Arc<Epoch>,
    name: &'static str,
    job: impl FnOnce(Arc<Epoch>, Progress) -> F,
) -> (Progress, BoxFuture<'static, Result<T>>)
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let running = epoch.workers.enlist(name);
    let progress = running.progress.clone();
    let job = job(epoch.clone(), progress.clone());
    let outcome = epoch.term.detach(async move {
        let _running = running;
        job.await
    });
    (progress, Box::pin(outcome))
}

/// The same, and streams how far it has come.
fn with_progress<F>(
    epoch: Arc<Epoch>,
    name: &'static str,
    job: impl FnOnce(Arc<Epoch>, Progress) -> F,
) -> Reply<Stream<v1::Progress>>
where
    F: Future<Output = Result<Outcome>> + Send + 'static,
{
    let (progress, outcome) = start(epoch, name, job);
    let updates = stream::unfold(Some((progress, outcome)), |running| async move {
        let (progress, mut outcome) = running?;
        let Ok(ended) = tokio::time::timeout(limits::PROGRESS_TIME, &mut outcome).await else {
            return Some((Ok(progress.now()), Some((progress, outcome))));
        };
        let last = ended.map(|outcome| {
            let outcome = Outcome {
                lost: crate::status::listed(outcome.lost),
                ..outcome
            };
            v1::Progress {
                outcome: Some(outcome),
                ..progress.now()
            }
        });
        Some((last.map_err(Status::from), None))
    });
    Ok(Response::new(updates.boxed()))
}

#[tonic::async_trait]
impl Admin for Service {
    type UploadStream = Stream<v1::UploadResponse>;
    type RepairStream = Stream<v1::Progress>;
    type CompactStream = Stream<v1::Progress>;
    type RefreshStream = Stream<v1::Progress>;
    type ApplyStream = Stream<v1::Progress>;
    type AbortApplyStream = Stream<v1::Progress>;
    type RotateKeyStream = Stream<v1::Progress>;
    type ListStream = Stream<v1::ListResponse>;

    async fn write(&self, request: Request<v1::WriteRequest>) -> Reply<v1::Receipt> {
        let (epoch, call, mut request) = self.open(request)?;
        if prost::Message::encoded_len(&request) > 2 * limits::MAX_WRITE_BYTES {
            return Err(Status::invalid_argument(
                "this batch is too large for Write; use Upload",
            ));
        }
        for change in &mut request.changes {
            if change.action() != Action::Put {
                change.value.clear();
            }
            change.size = change.value.len() as u64;
        }
        let permit = self.permit(&call, limits::MAX_WRITER_CALLS).await;
        let mut batch = Batch::new(call, &request.request_id, permit)?;
        batch.extend(&epoch.ledger.state().rules, request.changes)?;
        Ok(Response::new(epoch.writes.write(batch.close()?).await?))
    }

    async fn upload(
        &self,
        request: Request<Streaming<v1::UploadRequest>>,
    ) -> Reply<Self::UploadStream> {
        // Before the reply begins: a client sends nothing until then, so a waiting upload takes
        // none of the connection's window from those that run.
        let permit = self.permit(&Call::of(&request), limits::MAX_UPLOADS).await;
        let (epoch, call) = self.admit(&request)?;
        let stream = dmuss_proto::bulk::incoming(request)?;
        let (replies, receiver) = mpsc::channel(2);
        epoch.term.tasks.clone().spawn(async move {
            let mut incoming = Incoming::new(stream);
            let listing = incoming.listing(&epoch.ledger, call.clone(), permit);
            let receipt = match call.unless_revoked(listing).await.flatten() {
                Ok(batch) => upload(&epoch.placer, batch, incoming, &replies).await,
                Err(error) => Err(error),
            };
            let last = receipt.map(|receipt| v1::UploadResponse {
                wants: Vec::new(),
                receipt: Some(receipt),
            });
            replies
                .send_timeout(last.map_err(Status::from), limits::STALL_TIME)
                .await
                .ok();
        });
        // A task that is cancelled sends no receipt, and the call must not then end as a success.
        let replies = stream::unfold(Some(receiver), |receiver| async move {
            let mut receiver = receiver?;
            let reply = receiver
                .recv()
                .await
                .unwrap_or_else(|| Err(stepped_down().into()));
            let more = reply.as_ref().is_ok_and(|reply| reply.receipt.is_none());
            Some((reply, more.then_some(receiver)))
        });
        Ok(Response::new(replies.boxed()))
    }

    async fn destroy(&self, request: Request<v1::DestroyRequest>) -> Reply<Outcome> {
        let (epoch, call, request) = self.open(request)?;
        let doomed = Scope::secret(request.user, &request.name)?;
        destroy_scope(epoch, call, &request.request_id, doomed, None).await
    }

    async fn destroy_prefix(&self, request: Request<v1::PrefixRequest>) -> Reply<Outcome> {
        let (epoch, call, request) = self.open(request)?;
        let doomed = Scope::prefix(request.user, &request.prefix)?;
        destroy_scope(epoch, call, &request.request_id, doomed, request.count).await
    }

    async fn delete_prefix(&self, request: Request<v1::PrefixRequest>) -> Reply<v1::Receipt> {
        self.mark(request, Action::Delete, "rm -r").await
    }

    async fn undelete_prefix(&self, request: Request<v1::PrefixRequest>) -> Reply<v1::Receipt> {
        self.mark(request, Action::Undelete, "undelete -r").await
    }

    async fn copy(&self, request: Request<v1::CopyRequest>) -> Reply<v1::Receipt> {
        let (epoch, call, request) = self.open(request)?;
        let (id, verb) = (
            request.request_id.clone(),
            if request.delete { "mv" } else { "cp" },
        );
        let to = format!("{}/{}", request.to_user, request.to);
        let copy = Transfer::copy(request)?;
        call.about([format!("{verb} from {} to {to}", copy.scope())]);
        self.transfer(epoch, call, id, copy, verb).await
    }

    async fn rollback(&self, request: Request<v1::RollbackRequest>) -> Reply<v1::Receipt> {
        let (epoch, call, request) = self.open(request)?;
        let secret = Scope::secret(request.user, &request.name)?;
        call.about([format!("rollback {secret} to version {}", request.version)]);
        let rollback = Transfer::Rollback(secret, request.version);
        self.transfer(epoch, call, request.request_id, rollback, "rollback")
            .await
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<Self::ListStream> {
        let (epoch, _, request) = self.open(request)?;
        let all = blocking(move || list(&epoch.ledger, request)).await?;
        let pages = stream::iter(all).chunks(limits::MAX_PAGE_SECRETS);
        Ok(Response::new(
            pages
                .map(|secrets| Ok(v1::ListResponse { secrets }))
                .boxed(),
        ))
    }

    async fn compare(&self, request: Request<v1::CompareRequest>) -> Reply<v1::CompareResponse> {
        let (
            epoch,
            call,
            v1::CompareRequest {
                candidates,
                rehearsal,
            },
        ) = self.open(request)?;
        if candidates.len().max(rehearsal.len()) > limits::MAX_PAGE_SECRETS {
            return Err(Status::invalid_argument(format!(
                "one call compares at most {} values",
                limits::MAX_PAGE_SECRETS
            )));
        }
        let _permit = self.permit(&call, limits::MAX_UPLOADS).await;
        rehearse(&epoch.ledger, rehearsal)?;
        let comparisons = tokio::select! {
            compared = compare(&epoch.ledger, &epoch.fleet, &candidates) => compared?,
            () = epoch.term.tasks.stopped() => return Err(stepped_down().into()),
        };
        call.about(
            candidates
                .iter()
                .map(|candidate| format!("{}/{}", candidate.user, candidate.name)),
        );
        Ok(Response::new(v1::CompareResponse { comparisons }))
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        Ok(Response::new(
            crate::status::status(self.open(request)?.0).await,
        ))
    }

    async fn audit(&self, request: Request<v1::AuditRequest>) -> Reply<v1::AuditResponse> {
        let epoch = self.open(request)?.0;
        Ok(Response::new(audit(&epoch.ledger, &epoch.fleet).await?))
    }

    async fn repair(&self, request: Request<v1::RepairRequest>) -> Reply<Self::RepairStream> {
        let (epoch, call, request) = self.open(request)?;
        call.about(request.drop_lost.then(|| "drop lost secrets".into()));
        call.about(request.erase_unknown.then(|| "erase unknown shares".into()));
        with_progress(epoch, "repair", |epoch, progress| async move {
            repair(&epoch.rewriter, &call, request, &progress).await
        })
    }

    async fn compact(&self, request: Request<v1::CompactRequest>) -> Reply<Self::CompactStream> {
        let (epoch, call, _) = self.open(request)?;
        with_progress(epoch, "compact", |epoch, progress| async move {
            refresh::compact(&epoch.rewriter, &call, &progress).await
        })
    }

    async fn refresh(&self, request: Request<v1::RefreshRequest>) -> Reply<Self::RefreshStream> {
        let (epoch, call, _) = self.open(request)?;
        with_progress(epoch, "refresh", |epoch, progress| async move {
            refresh::refresh(&epoch.rewriter, &call, &progress).await
        })
    }

    async fn apply(&self, request: Request<v1::ApplyRequest>) -> Reply<Self::ApplyStream> {
        let (epoch, call, request) = self.open(request)?;
        call.about(request.dry_run.then(|| "dry run".into()));
        call.about(
            request
                .destroy_secrets
                .then(|| "destroy the secrets of removed users".into()),
        );
        with_progress(epoch, "apply", |epoch, progress| async move {
            epoch.applier.apply(request, &call, &progress).await
        })
    }

    async fn abort_apply(
        &self,
        request: Request<v1::AbortApplyRequest>,
    ) -> Reply<Self::AbortApplyStream> {
        let (epoch, call, _) = self.open(request)?;
        with_progress(epoch, "apply --abort", |epoch, progress| async move {
            epoch.applier.abort(&call, &progress).await
        })
    }

    async fn keep_history(&self, request: Request<v1::KeepHistoryRequest>) -> Reply<Outcome> {
        let (epoch, call, request) = self.open(request)?;
        let id = request
            .id
            .trim()
            .escape_debug()
            .take(limits::MAX_IDENTIFIER_BYTES)
            .collect::<String>();
        call.about([format!("history {id}")]);
        let (ledger, fleet) = (epoch.ledger.clone(), epoch.fleet.clone());
        epoch
            .term
            .detach(async move { keep_history(&ledger, &fleet, &call, &id).await })
            .await?;
        Ok(Response::new(Outcome::default()))
    }

    async fn revoke(&self, request: Request<v1::RevokeRequest>) -> Reply<Outcome> {
        let (epoch, call, v1::RevokeRequest { serial, issuer }) = self.open(request)?;
        let own = self.master.identity.credentials();
        let in_use = InUse {
            caller: &call.peer,
            master: &own.certificate,
        };
        let revocation = in_use.revoke(v1::CertificateId { issuer, serial })?;
        Ok(Response::new(record(epoch, call, vec![revocation]).await?))
    }

    async fn revoke_identity(&self, request: Request<v1::RevokeIdentityRequest>) -> Reply<Outcome> {
        let (epoch, call, request) = self.open(request)?;
        let own = self.master.identity.credentials();
        let in_use = InUse {
            caller: &call.peer,
            master: &own.certificate,
        };
        let (rules, now) = (
            epoch.ledger.state().rules.clone(),
            epoch.term.now().as_secs(),
        );
        let (revocations, notes) = in_use.revoke_identity(request, &rules, now as i64)?;
        let mut outcome = record(epoch, call, revocations).await?;
        outcome.notes.extend(notes);
        Ok(Response::new(outcome))
    }

    async fn revocations(&self, _: Request<v1::RevocationsRequest>) -> Reply<v1::RevocationList> {
        Ok(Response::new(
            self.master.identity.revocations().for_clients().clone(),
        ))
    }

    async fn certificates(
        &self,
        request: Request<v1::CertificatesRequest>,
    ) -> Reply<v1::CertificatesResponse> {
        let (epoch, call, request) = self.open(request)?;
        Ok(Response::new(
            certificates(&epoch.ledger, &epoch.fleet, &call, request).await,
        ))
    }

    async fn rotate_key(
        &self,
        request: Request<v1::RotateKeyRequest>,
    ) -> Reply<Self::RotateKeyStream> {
        let (epoch, call, request) = self.open(request)?;
        if !self.master.identity.verifier.knows(&request.key) {
            return Err(Status::invalid_argument(
                "that has never been this master's signing key",
            ));
        }
        call.about([format!("retire the key {}", request.key)]);
        call.starts();
        with_progress(epoch, "rotate-key", |epoch, progress| async move {
            rotate_key(&epoch, &call, &request.key, &progress).await
        })
    }
}

async fn destroy_scope(
    epoch: Arc<Epoch>,
    call: Arc<Call>,
    id: &[u8],
    doomed: Scope,
    count: Option<u64>,
) -> Reply<Outcome> {
    call.about([format!(
        "{}{doomed}",
        if doomed.is_prefix { "all under " } else { "" }
    )]);
    let id = match id {
        [] => dmuss_proto::secrecy::os_random(),
        id => request_id(&call, id)?,
    };
    let (_, outcome) = start(epoch, "destroy", |epoch, progress| async move {
        destroy(&epoch.rewriter, &call, id, doomed, count, &progress).await
    });
    Ok(Response::new(outcome.await?))
}

/// Names revocations in the audit log, and puts them in force.
async fn record(
    epoch: Arc<Epoch>,
    call: Arc<Call>,
    revocations: Vec<v1::Revocation>,
) -> Result<Outcome> {
    call.about(revocations.iter().map(|one| match &one.certificate {
        Some(id) => format!("serial {}", hex::encode(&id.serial)),
        None => format!("every certificate of {}", one.identity),
    }));
    let term = epoch.term.clone();
    term.detach(async move { revoke(&epoch.ledger, &epoch.fleet, &call, revocations).await })
        .await
}
