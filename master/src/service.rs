//! The `dmuss.v1.Admin` service: who may call what, and the checking of what they send.

use crate::activate::Master;
use crate::active::Active;
use crate::batch::Batch;
use crate::commit::Step;
use crate::progress::Progress;
use crate::upload::Incoming;
use dmuss_daemon::{Audit, Call, Gate, INTROSPECT, Method};
use dmuss_input::{SecretName, limits};
use dmuss_proto::certificate::{Principal, Role, canonical_serial};
use dmuss_proto::v1::{self, Action, Outcome, admin_server::Admin};
use dmuss_proto::{Error, Result, lock};
use futures_util::stream::{self, BoxStream, StreamExt};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tonic::{Request, Response, Status, Streaming};

type Reply<T> = std::result::Result<Response<T>, Status>;
type Stream<T> = BoxStream<'static, std::result::Result<T, Status>>;

impl Gate for Master {
    const SERVICE: &'static str = v1::admin_server::SERVICE_NAME;
    const METHODS: &'static [Method] = &[
        Method {
            name: "Write",
            audit: Audit::Change,
        },
        Method {
            name: "Upload",
            audit: Audit::Change,
        },
        Method {
            name: "Destroy",
            audit: Audit::Change,
        },
        Method {
            name: "Status",
            audit: Audit::Read,
        },
        Method {
            name: "Audit",
            audit: Audit::Read,
        },
        Method {
            name: "Repair",
            audit: Audit::Change,
        },
        Method {
            name: "Compact",
            audit: Audit::Change,
        },
        Method {
            name: "Refresh",
            audit: Audit::Change,
        },
        Method {
            name: "Apply",
            audit: Audit::Change,
        },
        Method {
            name: "Revoke",
            audit: Audit::Change,
        },
    ];

    fn admit(&self, caller: &Principal, method: &str) -> std::result::Result<(), Status> {
        match (caller.role, method) {
            (Role::Admin, _)
            | (Role::Master | Role::Writer, INTROSPECT)
            | (Role::Writer, "Write" | "Upload") => Ok(()),
            _ => Err(Status::permission_denied(format!(
                "{caller} may not call {method} on the master"
            ))),
        }
    }
}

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

    /// The epoch that serves a call.
    fn open<T>(&self, request: Request<T>) -> Result<(Arc<Active>, Arc<Call>, T)> {
        let (active, call) = (self.master.active()?, Call::of(&request));
        // The revoked certificates may have become known only since the gate let this call in.
        self.master.identity.check_peer(&call.peer)?;
        if call.caller().role == Role::Admin {
            call.may_change();
        }
        Ok((active, call, request.into_inner()))
    }
}

/// Runs a job to its end, whether or not its caller stays, and streams how far it has come.
fn with_progress<F>(
    active: Arc<Active>,
    job: impl FnOnce(Arc<Active>, Progress) -> F,
) -> Reply<Stream<v1::Progress>>
where
    F: Future<Output = Result<Outcome>> + Send + 'static,
{
    let (progress, (done, outcome)) = (Progress::default(), oneshot::channel());
    let job = job(active.clone(), progress.clone());
    active.tasks.spawn(async move { done.send(job.await).ok() });
    let updates = stream::unfold(Some((progress, outcome)), |running| async move {
        let (progress, mut outcome) = running?;
        let Ok(ended) = tokio::time::timeout(Duration::from_millis(200), &mut outcome).await else {
            return Some((Ok(progress.now()), Some((progress, outcome))));
        };
        let last = ended
            .unwrap_or_else(|_| Err(crate::active::stepped_down()))
            .map(|outcome| {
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

    async fn write(&self, request: Request<v1::WriteRequest>) -> Reply<v1::Receipt> {
        let (active, call, mut request) = self.open(request)?;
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
        batch.extend(&active, request.changes)?;
        Ok(Response::new(active.write(batch.close()?).await?))
    }

    async fn upload(
        &self,
        request: Request<Streaming<v1::UploadRequest>>,
    ) -> Reply<Self::UploadStream> {
        // Before the reply begins: a client sends nothing until then, so a waiting upload takes
        // none of the connection's window from those that run.
        let permit = self.permit(&Call::of(&request), limits::MAX_UPLOADS).await;
        let (active, call, stream) = self.open(request)?;
        let (replies, receiver) = mpsc::channel(2);
        active.tasks.clone().spawn(async move {
            let mut incoming = Incoming::new(stream);
            let receipt = match incoming.listing(&active, call, permit).await {
                Ok((batch, open_ended)) => {
                    active.upload(batch, open_ended, incoming, &replies).await
                }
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
                .unwrap_or_else(|| Err(crate::active::stepped_down().into()));
            let more = reply.as_ref().is_ok_and(|reply| reply.receipt.is_none());
            Some((reply, more.then_some(receiver)))
        });
        Ok(Response::new(replies.boxed()))
    }

    async fn destroy(&self, request: Request<v1::DestroyRequest>) -> Reply<Outcome> {
        let (active, call, request) = self.open(request)?;
        let name = SecretName::parse(&request.name)
            .map_err(Error::from)?
            .into_string();
        dmuss_input::check_identifier("user", &request.user).map_err(Error::from)?;
        call.about([format!("{}/{name}", request.user)]);
        let id = match &request.request_id[..] {
            [] => dmuss_proto::secrecy::os_random(),
            id => crate::batch::request_id(&call, id)?,
        };
        let job = active.clone();
        Ok(Response::new(
            active
                .detached(async move { job.destroy(id, request.user, name).await })
                .await?,
        ))
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        Ok(Response::new(self.open(request)?.0.status().await))
    }

    async fn audit(&self, request: Request<v1::AuditRequest>) -> Reply<v1::AuditResponse> {
        Ok(Response::new(self.open(request)?.0.audit().await?))
    }

    async fn repair(&self, request: Request<v1::RepairRequest>) -> Reply<Self::RepairStream> {
        let (active, call, request) = self.open(request)?;
        call.about(request.drop_lost.then(|| "drop lost secrets".into()));
        call.about(request.erase_unknown.then(|| "erase unknown shares".into()));
        with_progress(active, |active, progress| async move {
            active.repair(request, progress).await
        })
    }

    async fn compact(&self, request: Request<v1::CompactRequest>) -> Reply<Self::CompactStream> {
        with_progress(self.open(request)?.0, |active, progress| async move {
            active.refresh(progress, true).await
        })
    }

    async fn refresh(&self, request: Request<v1::RefreshRequest>) -> Reply<Self::RefreshStream> {
        with_progress(self.open(request)?.0, |active, progress| async move {
            active.refresh(progress, false).await
        })
    }

    async fn apply(&self, request: Request<v1::ApplyRequest>) -> Reply<Self::ApplyStream> {
        let (active, call, request) = self.open(request)?;
        call.about(request.dry_run.then(|| "dry run".into()));
        with_progress(active, |active, progress| async move {
            active.apply(request, progress).await
        })
    }

    async fn revoke(&self, request: Request<v1::RevokeRequest>) -> Reply<Outcome> {
        let (active, call, request) = self.open(request)?;
        let serial = canonical_serial(&request.serial).to_vec();
        if !(1..=32).contains(&serial.len()) {
            return Err(Status::invalid_argument(
                "that is not a certificate's serial number",
            ));
        }
        call.about([format!("serial {}", hex::encode(&serial))]);
        // The cluster could never recover from either of these.
        for (certificate, whose) in [
            (&*call.peer, "your own"),
            (
                &self.master.identity.credentials().certificate,
                "the master's",
            ),
        ] {
            if certificate.serial == serial {
                return Err(Status::invalid_argument(format!(
                    "that is {whose} certificate in use; renew it first, then revoke the old one"
                )));
            }
        }
        let job = active.clone();
        let owing_nodes = active
            .detached(async move {
                job.commit(Step {
                    revoke: Some(serial),
                    urgent: true,
                    ..Step::default()
                })
                .await
            })
            .await?;
        Ok(Response::new(Outcome {
            owing_nodes,
            ..Outcome::default()
        }))
    }
}
