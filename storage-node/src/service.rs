//! The `dmuss.v1.Node` service. The gate has admitted every call that reaches it.

use crate::layouts::{self, Due};
use crate::pieces::Wanted;
use crate::scrub;
use crate::share::Speed;
use crate::staging::Staging;
use crate::store::{Reserve, Store, UnknownShares};
use dmuss_daemon::{Call, Gate, Tasks};
use dmuss_input::limits::{MAX_READ_BYTES, MAX_STREAM_BYTES, STAGE_IDLE_TIME};
use dmuss_proto::certificate::Role;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::hashing::NEWEST_SHARE_FORMAT;
use dmuss_proto::v1::{self, node_server::Node};
use dmuss_proto::{Error, Result, bulk, timing::Timing};
use futures_util::stream::{self, BoxStream, StreamExt};
use prost::Message;
use std::collections::HashSet;
use std::sync::Arc;
use tonic::{Request, Response, Status, Streaming};

/// A read this small is first tried on the async thread, which saves two thread switches.
const INLINE_CHUNKS: usize = 16;

type Reply<T> = std::result::Result<Response<T>, Status>;

#[derive(Clone)]
pub struct Service {
    pub store: Arc<Store>,
    pub tasks: Tasks,
    pub timing: Timing,
}

impl Service {
    fn on_disk<T, F>(&self, work: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&Arc<Store>) -> T + Send + 'static,
    {
        let store = self.store.clone();
        self.tasks.blocking(move || work(&store))
    }

    async fn next_piece(
        self,
        call: Arc<Call>,
        range: Wanted,
    ) -> std::result::Result<v1::Piece, Status> {
        self.store.activity.note();
        let piece = match range.read(&self.store, Speed::CachedOnly) {
            Err(_) => {
                self.on_disk(move |store| range.read(store, Speed::Blocking))
                    .await
            }
            cached => cached,
        };
        // The caller sets the pace, and what counts is its right when the piece was read.
        readmit(&self.store, &call, "ReadStream")?;
        piece.map_err(|_| unreadable())
    }

    /// Adds to `reply` the records that are newer than the `known` ones, and their layouts.
    async fn add_news(
        &self,
        mut reply: v1::HeadResponse,
        call: Arc<Call>,
        known: v1::HeadRequest,
        with_excerpt: Due,
    ) -> Result<v1::HeadResponse> {
        let Some(records) = self.store.records() else {
            return Ok(reply);
        };
        let (has_commit, has_roster) = (
            Some(records.commit.stamp) > known.commit,
            Some(records.roster.stamp()) > known.roster,
        );
        if known.takes_excerpt && call.caller().role == Role::User && (has_commit || has_roster) {
            let (records, call) = (records.clone(), call.clone());
            let is_quick = self.store.excerpts.is_quick(&records);
            let excerpt =
                move |store: &Arc<Store>| store.excerpts.of(&records, &call.caller().name);
            reply.excerpt = if is_quick {
                excerpt(&self.store)
            } else {
                self.on_disk(excerpt).await
            };
        }
        let due = reply.excerpt.as_ref().map_or(Due::All, |_| with_excerpt);
        if reply.excerpt.is_none() {
            reply.roster = has_roster.then(|| records.roster.signed.clone());
            reply.commit = has_commit.then(|| records.commit.signed.clone());
        }
        if has_commit {
            let read = move |store: &Store, speed| {
                layouts::of_user(store, &records, &call.caller().name, due, speed)
            };
            reply.layouts = match read(&self.store, Speed::CachedOnly) {
                Ok(layouts) => layouts,
                Err(_) => {
                    self.on_disk(move |store| read(store, Speed::Blocking))
                        .await?
                }
            };
        }
        Ok(reply)
    }
}

fn unreadable() -> Status {
    Status::not_found("lacks a share, or cannot read it")
}

/// For a call that lasts long enough for its caller's rights to end.
fn readmit(store: &Store, call: &Call, method: &str) -> std::result::Result<(), Status> {
    store.identity.check_peer(&call.peer)?;
    store.admit(call.caller(), method)
}

#[tonic::async_trait]
impl Node for Service {
    type ReadStreamStream = BoxStream<'static, std::result::Result<v1::Piece, Status>>;
    type WatchStream = BoxStream<'static, std::result::Result<v1::WatchResponse, Status>>;

    async fn head(&self, request: Request<v1::HeadRequest>) -> Reply<v1::HeadResponse> {
        let (call, known) = (Call::of(&request), request.into_inner());
        let mut reply = v1::HeadResponse::default();
        if call.caller().role == Role::Master {
            let fence = self.store.fence();
            reply.master_silence = fence.silence().map(|silence| silence.as_millis() as u64);
            reply.claim = fence.claim.map(|claim| claim.signed);
            reply.clock = Some(self.timing.clock());
        }
        Ok(Response::new(
            self.add_news(reply, call, known, Due::Share).await?,
        ))
    }

    async fn read(&self, request: Request<v1::ReadRequest>) -> Reply<v1::ReadResponse> {
        let (call, v1::ReadRequest { ranges, head }) = (Call::of(&request), request.into_inner());
        let ranges = Wanted::parse(&call, &ranges, MAX_READ_BYTES)?;
        let chunks: usize = ranges.iter().map(Wanted::chunk_count).sum();
        let cached = || {
            ranges
                .iter()
                .map(|range| range.read(&self.store, Speed::CachedOnly).ok())
                .collect()
        };
        let pieces = match (chunks <= INLINE_CHUNKS).then(cached).flatten() {
            Some(pieces) => pieces,
            None => {
                let all = move |store: &Arc<Store>| {
                    ranges
                        .iter()
                        .map(|range| range.read(store, Speed::Blocking).unwrap_or_default())
                        .collect()
                };
                self.on_disk(all).await
            }
        };
        // Read last: a reader that finds a share erased then also sees the commit that replaced it.
        let commit = self.store.records().map(|records| records.commit.stamp);
        let head = match head.filter(|known| commit > known.commit) {
            Some(known) => (self
                .add_news(Default::default(), call, known, Due::ShareAndNewest)
                .await)
                .ok(),
            None => None,
        };
        Ok(bulk::response(v1::ReadResponse {
            commit,
            pieces,
            head: head
                .map(|head| head.encode_to_vec().into())
                .unwrap_or_default(),
        }))
    }

    async fn read_stream(
        &self,
        request: Request<v1::ReadRequest>,
    ) -> Reply<Self::ReadStreamStream> {
        let call = Call::of(&request);
        let ranges = Wanted::parse(&call, &request.get_ref().ranges, MAX_STREAM_BYTES)?;
        let service = self.clone();
        let pieces =
            stream::iter(ranges).then(move |range| service.clone().next_piece(call.clone(), range));
        Ok(bulk::streamed(pieces))
    }

    async fn read_layout(
        &self,
        request: Request<v1::ReadLayoutRequest>,
    ) -> Reply<v1::ReadLayoutResponse> {
        let id = PlacementId::parse(&request.get_ref().placement)?;
        Call::of(&request).about([id.to_string()]);
        let layout = self
            .on_disk(move |store| store.open_share(id, Speed::Blocking)?.layout())
            .await;
        let layout = layout.map_err(|_| unreadable())?;
        Ok(Response::new(v1::ReadLayoutResponse { layout }))
    }

    async fn watch(&self, request: Request<v1::WatchRequest>) -> Reply<Self::WatchStream> {
        let call = Call::of(&request);
        let mut bell = self.store.bells.listen(&call.caller().name);
        bell.mark_changed();
        let state = (bell, call, self.store.clone());
        let news = stream::unfold(state, |(mut bell, call, store)| async move {
            bell.changed().await.ok()?;
            let commit = store.records().map(|records| records.commit.stamp);
            let message = readmit(&store, &call, "Watch").map(|()| v1::WatchResponse { commit });
            Some((message, (bell, call, store)))
        });
        Ok(Response::new(news.boxed()))
    }

    async fn stage(
        &self,
        request: Request<Streaming<v1::StageRequest>>,
    ) -> Reply<v1::StageResponse> {
        let (call, mut stream) = (Call::of(&request), bulk::incoming(request)?);
        let mut next = async |patience| {
            let message = tokio::time::timeout(patience, stream.message()).await;
            message
                .map_err(|_| Status::deadline_exceeded("the share stopped arriving"))??
                .ok_or_else(|| Status::cancelled("the share was abandoned"))
        };
        let mut message = next(self.timing.stall).await?;
        let (epoch, id) = (message.epoch, PlacementId::parse(&message.placement)?);
        let reserve = if message.urgent {
            Reserve::Spend
        } else {
            Reserve::Keep
        };
        call.about([id.to_string()]);
        let mut staging = None;
        loop {
            let last = message.last;
            let written = self.on_disk(move |store| {
                let mut staging =
                    staging.map_or_else(|| Staging::begin(store, epoch, id, reserve), Ok)?;
                staging.write(&message.data)?;
                if last {
                    staging.finish().map(|()| None)
                } else {
                    Ok::<_, Error>(Some(staging))
                }
            });
            if last {
                written.await?;
                return Ok(Response::new(v1::StageResponse {}));
            }
            let written = async { written.await.map_err(Status::from) };
            (staging, message) = tokio::try_join!(written, next(STAGE_IDLE_TIME))?;
        }
    }

    async fn announce(&self, request: Request<v1::AnnounceRequest>) -> Reply<v1::AnnounceResponse> {
        let v1::AnnounceRequest {
            commit,
            roster,
            heard,
            delta,
        } = request.into_inner();
        let reply = self.on_disk(move |store| {
            let mut reply = v1::AnnounceResponse {
                takes_deltas: true,
                ..Default::default()
            };
            match store.verify_commit(&commit.unwrap_or_default(), delta.as_ref())? {
                Some(commit) => {
                    reply.needs_roster = !store.announce(commit, roster.as_ref(), heard)?
                }
                None => reply.needs_commit = true,
            }
            Ok::<_, Error>(reply)
        });
        Ok(Response::new(reply.await?))
    }

    async fn inventory(
        &self,
        request: Request<v1::InventoryRequest>,
    ) -> Reply<v1::InventoryResponse> {
        let last_use = Call::of(&request).last_use.clone();
        let (
            v1::InventoryRequest {
                epoch,
                scrub,
                claim,
                revocations,
                certificates_after,
            },
            timing,
        ) = (request.into_inner(), self.timing);
        let obey = move |store: &Arc<Store>| {
            store.obey(epoch, claim.as_ref())?;
            revocations
                .iter()
                .try_for_each(|roster| store.also_revoke(roster))
        };
        self.on_disk(obey).await?;
        if scrub {
            scrub::pass(&self.store, &self.tasks, scrub::Pace::Full).await?;
        }
        let inventory = self.on_disk(move |store| {
            let lifetime = store.identity.credentials().certificate.lifetime;
            Ok::<_, Error>(v1::InventoryResponse {
                commit: store.records().map(|records| records.commit.stamp),
                shares: store.inventory()?,
                certificate_expires_at: lifetime.expires_at,
                certificate_warn_at: Some(lifetime.warn_at),
                certificates: certificates_after.map_or(Vec::new(), |after| last_use.after(&after)),
                follows_keys: true,
                share_format: NEWEST_SHARE_FORMAT,
                has_retired_commit: store.has_retired_commit(),
                clock: Some(timing.clock()),
            })
        });
        Ok(Response::new(inventory.await?))
    }

    async fn erase(&self, request: Request<v1::EraseRequest>) -> Reply<v1::EraseResponse> {
        let (call, request) = (Call::of(&request), request.into_inner());
        let ids: HashSet<_> = request
            .placements
            .iter()
            .map(|id| PlacementId::parse(id))
            .collect::<Result<_>>()?;
        call.about(ids.iter().map(PlacementId::to_string));
        let unknown = if request.unknown {
            UnknownShares::Erase
        } else {
            UnknownShares::Keep
        };
        self.on_disk(move |store| store.erase(request.epoch, &ids, unknown))
            .await?;
        Ok(Response::new(v1::EraseResponse {}))
    }
}
