//! One placement, from its first stripe to its sealed shares.

use super::job::{Job, Shape};
use super::payload::{self, Slots, Source, Span};
use super::placer::{Order, PlaceError, Placer, check};
use super::sink::Sink;
use crate::claims::Staging;
use crate::fleet::quorum::gather;
use crate::model::compaction::{Coding, is_worth_a_plan};
use crate::model::detour;
use crate::model::fault::{Failures, Fault};
use crate::model::health::Lack;
use crate::model::placed::{self, Index, Placed};
use crate::model::quorum::Quorum;
use crate::model::rules::{Rules, SECTIONS, solo};
use crate::model::state::{Space, superseded};
use dmuss_proto::format::index::{self, Entry};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::{PlacementId, share::Run};
use dmuss_proto::secrecy::{Key, Keystream, Plain, Random, os_random};
use dmuss_proto::v1::{self, Section};
use dmuss_proto::{Error, blocking};
use dmuss_scheme::{CheckedCode, Planner, Privacy};
use futures_util::future::{BoxFuture, FutureExt};
use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};

type Result<T> = std::result::Result<T, PlaceError>;

/// Jobs in flight for one placement. More would cost memory before the network could use them.
static DEPTH: LazyLock<usize> = LazyLock::new(|| {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8))
});

/// The own stripes of more users than this are drawn and checked on another thread.
const INLINE_USERS: usize = 4;

/// The payload stripes of a batch: each a shape and a width.
pub type Stripes = Vec<(Arc<Shape>, u64)>;

type Running = BoxFuture<'static, Vec<Option<Run>>>;

/// Shares that are durable on enough nodes, and safe from collection while this lives.
pub struct Staged {
    placed: Arc<Placed>,
    rules: Arc<Rules>,
    pub missed: Vec<String>,
    _staging: Staging,
}

impl Staged {
    /// What a step needs to commit it.
    pub fn addition(&self) -> (Arc<Placed>, Arc<Rules>) {
        (self.placed.clone(), self.rules.clone())
    }
}

struct Tenant {
    key: Key,
    cipher: Option<Arc<Keystream>>,
    payload_offset: u64,
}

struct Share {
    /// Its position in the planner.
    node: usize,
    bytes: u64,
    /// `None` once the node has dropped out.
    sink: Option<Sink>,
    was_sent: bool,
}

/// A placement being written. Dropping it abandons the shares.
pub struct Placing {
    placer: Placer,
    staging: Staging,
    rules: Arc<Rules>,
    quorum: Quorum,
    /// It takes the place of the rules' planner.
    detour: Option<Arc<Planner>>,
    layout: v1::Layout,
    /// Positions in the planner.
    users: Vec<usize>,
    tenants: Vec<Tenant>,
    shares: Vec<Share>,
    failures: Failures,
    /// Each with the shares that it extends.
    jobs: VecDeque<(Vec<usize>, Running)>,
    space: Space,
    request_ids: String,
    pub random: Random,
}

impl Placing {
    /// Fails at once if too many of the users' nodes are down.
    pub async fn begin(placer: &Placer, order: Order<'_>) -> Result<Self> {
        let Order {
            rules,
            users,
            space,
            gaps,
            request_ids,
        } = order;
        let id = PlacementId::fresh(placer.ledger.term.epoch);
        let staging = placer.claims.stage(id, rules);
        let state = placer.ledger.state();
        if !Arc::ptr_eq(&state.rules, rules) {
            return Err(superseded().into());
        }
        let enciphered = rules.planner.policy().privacy != Privacy::Perfect;
        let tenant = |_| {
            let key = if enciphered {
                Key::new(os_random())
            } else {
                Key::default()
            };
            Tenant {
                cipher: enciphered.then(|| Keystream::new(&key).into()),
                key,
                payload_offset: 0,
            }
        };
        let mut quorum = rules.quorum(users.iter().copied());
        if let Some(gaps) = gaps {
            quorum.require_all_but(gaps);
        }
        if users.len() > INLINE_USERS {
            let (rules, users) = (rules.clone(), users.to_vec());
            blocking(move || {
                users.into_iter().for_each(|user| {
                    _ = SECTIONS.map(|section| solo(&rules.planner, user, section))
                })
            })
            .await;
        }
        let failures = placer.absentees(&quorum).await?;
        placer.fleet.health(|health| {
            failures
                .keys()
                .for_each(|node| health.note_missed(node, id, Lack::NeverSent))
        });
        Ok(Self {
            failures,
            quorum,
            detour: None,
            placer: placer.clone(),
            staging,
            rules: rules.clone(),
            layout: v1::Layout {
                id: id.to_bytes(),
                roster: Some(state.roster.stamp()),
                enciphered,
                ..Default::default()
            },
            users: users.into(),
            tenants: users.iter().map(tenant).collect(),
            shares: Vec::new(),

            jobs: VecDeque::new(),
            space,
            request_ids: request_ids.into(),
            random: Random::default(),
        })
    }

    /// Keeps the shares off the nodes that are down, for each user that has enough others.
    pub async fn avoid_absentees(&mut self) {
        // Parity may be borrowed from nodes outside the users' sets.
        let mut down = self.rules.planner.access().nodes().to_vec();
        self.placer.fleet.health(|health| {
            down.retain(|node| self.failures.contains_key(node) || health.is_down(node))
        });
        if !down.is_empty() {
            let (rules, users) = (self.rules.clone(), self.users.clone());
            let is_down = move |node: &str| down.iter().any(|other| other == node);
            let planner = blocking(move || detour::planner(&rules, &users, is_down));
            self.detour = planner.await.map(Arc::new);
        }
    }

    /// Stripes for payloads of these sizes.
    pub async fn plan(&mut self, slots: &[Slots], coding: Coding) -> Result<Stripes> {
        let sizes: Vec<_> = self
            .users
            .iter()
            .zip(slots)
            .map(|(&user, slots)| (user, slots.bytes()))
            .collect();
        // A plan may do without a node that is down, and could then not be merged until it returns.
        let has_gaps = self.detour.is_none() && !self.failures.is_empty();
        if coding == Coding::Separate
            || has_gaps
            || !is_worth_a_plan(sizes.iter().map(|size| size.1))
        {
            let mut stripes = Vec::new();
            for (user, size) in sizes.into_iter().filter(|&(_, size)| size > 0) {
                let (shape, rate) = self.solo(user, Section::Payload)?;
                stripes.push((shape, size.div_ceil(rate)));
            }
            return Ok(stripes);
        }
        let (rules, detour) = (self.rules.clone(), self.detour.clone());
        blocking(move || {
            let mut all = vec![0; rules.planner.access().users().len()];
            sizes.into_iter().for_each(|(user, size)| all[user] = size);
            let plan = detour
                .as_deref()
                .unwrap_or(&rules.planner)
                .plan(&all)
                .map_err(Error::bad_input)?;
            let stripes = plan.stripes().iter().filter(|stripe| stripe.width() > 0);
            Ok(stripes
                .map(|stripe| (Shape::new(stripe.code()).into(), stripe.width()))
                .collect())
        })
        .await
    }

    /// A user's own stripe for a section, and its rate.
    pub fn solo(&self, user: usize, section: Section) -> Result<(Arc<Shape>, u64)> {
        let planner = self.detour.as_deref().unwrap_or(&self.rules.planner);
        let code = solo(planner, user, section)?;
        Ok((
            Shape::new(&code).into(),
            code.code().parts()[0].rate() as u64,
        ))
    }

    /// For each part of a code: its user's place in the batch, and its rate.
    pub fn parts(&self, code: &CheckedCode) -> Vec<(usize, u64)> {
        let place = |user| {
            self.users
                .iter()
                .position(|&other| other == user)
                .expect("a plan has only its batch's users")
        };
        code.code()
            .parts()
            .iter()
            .map(|part| (place(part.user()), part.rate() as u64))
            .collect()
    }

    pub async fn write_payloads(
        &mut self,
        stripes: &Stripes,
        mut slots: Vec<Slots>,
        source: &mut impl Source,
    ) -> Result<()> {
        for (shape, width) in stripes {
            self.open_stripe(Section::Payload, shape);
            let parts = self.parts(&shape.code);
            for step in shape.steps(*width) {
                let mut messages = Vec::new();
                for &(user, rate) in &parts {
                    let mut message = Plain::with_capacity((rate * step) as usize);
                    for span in slots[user].take(rate * step) {
                        match span {
                            Span::Value(count) => source.read(user, count, &mut message).await?,
                            Span::Padding(count) => message.pad(count, &mut self.random),
                        }
                    }
                    messages.push(message);
                }
                self.extend_stripe(shape, step, messages).await?;
            }
        }
        // Other placements of the batch may come between this and its end.
        self.send_until(0).await
    }

    pub fn open_stripe(&mut self, section: Section, shape: &Shape) {
        let users = self.users.clone();
        let tenant_of = |user| users.partition_point(|&other| other < user);
        let mut stripe = placed::stripe(shape.code.code(), section, tenant_of, |node| {
            self.share_of(node)
        });
        stripe.block = shape.block as u32;
        self.layout.stripes.push(stripe);
    }

    fn share_of(&mut self, node: usize) -> usize {
        self.shares
            .iter()
            .position(|share| share.node == node)
            .unwrap_or_else(|| {
                let (fleet, name) = (
                    &self.placer.fleet,
                    &self.rules.planner.access().nodes()[node],
                );
                // It may be a node that the stripe borrows for parity, outside its users' sets.
                let roster = self.layout.roster.unwrap_or_default();
                let obstacle = fleet.health(|health| health.obstacle(name, roster));
                self.failures
                    .extend(obstacle.map(|cause| (name.clone(), cause)));
                let link = fleet
                    .nodes
                    .link(name)
                    .filter(|_| !self.failures.contains_key(name));
                let sink = link.map(|link| {
                    Sink::new(
                        fleet.term.epoch,
                        link,
                        self.staging.id,
                        self.rules.hash(),
                        self.space,
                        &self.request_ids,
                    )
                });
                self.layout.nodes.push(name.clone());
                self.shares.push(Share {
                    node,
                    bytes: 0,
                    was_sent: sink.is_some(),
                    sink,
                });
                self.shares.len() - 1
            })
    }

    /// Widens the open stripe. Each part's message has `width` bytes for each of its rows.
    pub async fn extend_stripe(
        &mut self,
        shape: &Arc<Shape>,
        width: u64,
        messages: Vec<Plain>,
    ) -> Result<()> {
        let stripe = self.layout.stripes.last_mut().expect("a stripe is open");
        stripe.width += width;
        let is_payload = stripe.section() == Section::Payload;
        let messages = stripe.parts.iter().zip(messages).map(|(part, message)| {
            let tenant = &mut self.tenants[part.user as usize];
            let cipher = tenant
                .cipher
                .clone()
                .filter(|_| is_payload)
                .map(|cipher| (cipher, tenant.payload_offset));
            tenant.payload_offset += if is_payload { message.len() as u64 } else { 0 };
            (message, cipher)
        });
        let mut job = Job {
            shape: shape.clone(),
            hash: self.rules.hash(),
            width,
            messages: messages.collect(),
            offsets: Vec::new(),
        };
        let mut shares = Vec::new();
        for columns in shape.holders.values() {
            let index = stripe.columns[columns[0]] as usize;
            let share = &mut self.shares[index];
            job.offsets.push(share.sink.as_ref().map(|_| share.bytes));
            share.bytes += width * columns.len() as u64;
            shares.push(index);
        }
        let runs = if job.is_small() {
            std::future::ready(job.run()).boxed()
        } else {
            blocking(|| job.run()).boxed()
        };
        self.jobs.push_back((shares, runs));
        self.send_until(*DEPTH).await
    }

    /// Sends finished jobs until at most `left` are in flight.
    async fn send_until(&mut self, left: usize) -> Result<()> {
        while self.jobs.len() > left
            && let Some((shares, runs)) = self.jobs.pop_front()
        {
            for (index, run) in shares.into_iter().zip(runs.await) {
                if let (Some(sink), Some(run)) = (&mut self.shares[index].sink, run) {
                    sink.push(run);
                    self.flush(index).await?;
                }
            }
        }
        Ok(())
    }

    /// A node that stalls is dropped soon if the placement can do without it, and late if not.
    async fn flush(&mut self, index: usize) -> Result<()> {
        let (timing, name) = (self.placer.fleet.term.timing, &self.layout.nodes[index]);
        let Some(sink) = self.shares[index]
            .sink
            .as_mut()
            .filter(|sink| sink.is_due())
        else {
            return Ok(());
        };
        let mut without = self.failures.clone();
        without.insert(name.clone(), Fault::timeout());
        let flushed = match self.quorum.holds_despite(&without) {
            true => sink.flush_at_pace(timing.spare_share()).await,
            false => sink.flush(timing.stall).await,
        };
        if let Err(error) = flushed {
            self.failures.insert(name.clone(), error);
            self.shares[index].sink = None;
        }
        check(&self.quorum, &self.failures)
    }

    /// Writes the indexes, and waits for the nodes. Each user's entries are in the order of their values.
    pub async fn finish(mut self, mut entries: Vec<Vec<Entry>>) -> Result<Staged> {
        for (tenant, entries) in entries.iter_mut().enumerate() {
            self.write_index(tenant, entries).await?;
        }
        self.send_until(0).await?;
        let layout = Layout::encode(std::mem::take(&mut self.layout), self.rules.hash())?;
        let (Placer { ledger, fleet, .. }, timing) = (&self.placer, self.placer.fleet.term.timing);
        let mut calls = Vec::new();
        for (name, share) in layout.nodes.iter().zip(&mut self.shares) {
            if let Some(sink) = share.sink.take() {
                calls.push((
                    name.clone(),
                    sink.finish(&ledger.signer, &layout.encoded, timing.stall),
                ));
            }
        }
        let known_before = self.failures.clone();
        let enough = |failures: &Failures| self.quorum.holds_despite(failures);
        gather(
            calls,
            &mut self.failures,
            enough,
            |_| true,
            timing.straggler,
        )
        .await;
        let mut fresh = self.failures.clone();
        fresh.retain(|node, _| !known_before.contains_key(node));
        fleet.health(|health| health.note_failures(&fresh));
        check(&self.quorum, &self.failures)?;
        fleet.health(|health| {
            for (node, share) in layout
                .nodes
                .iter()
                .zip(&self.shares)
                .filter(|(node, _)| self.failures.contains_key(*node))
            {
                health.note_missed(
                    node,
                    layout.id,
                    if share.was_sent && !matches!(self.failures[node], Fault::Disk(_)) {
                        Lack::Gone
                    } else {
                        Lack::NeverSent
                    },
                );
            }
        });
        let placed = Placed {
            layout: layout.into(),
            indexes: entries.into_iter().map(Index::Known).collect(),
        };
        Ok(Staged {
            placed: placed.into(),
            rules: self.rules,
            missed: self.failures.into_keys().collect(),
            _staging: self.staging,
        })
    }

    async fn write_index(&mut self, tenant: usize, entries: &mut Vec<Entry>) -> Result<()> {
        entries.shrink_to_fit();
        let payload_bytes = payload::assign_offsets(entries);
        entries.sort_unstable_by(|a, b| (&a.name, a.turn).cmp(&(&b.name, b.turn)));
        let (user, key) = (self.users[tenant], &self.tenants[tenant].key);
        let (bytes, root_bytes) = index::write(key, entries, &mut self.random);
        let name = self.rules.planner.access().users()[user].clone();
        let (shape, rate) = self.solo(user, Section::Index)?;
        self.layout.users.push(v1::Tenant {
            name,
            payload_bytes,
            index_bytes: bytes.len() as u64,
            root_bytes,
        });
        self.open_stripe(Section::Index, &shape);
        for piece in bytes.chunks((shape.step * rate) as usize) {
            let mut message = Plain::with_capacity(piece.len().next_multiple_of(rate as usize));
            message.push(piece);
            self.pad_and_extend(&shape, rate, message).await?;
        }
        Ok(())
    }

    /// Widens a one-user stripe by a message that need not fill its rows evenly.
    pub async fn pad_and_extend(
        &mut self,
        shape: &Arc<Shape>,
        rate: u64,
        mut message: Plain,
    ) -> Result<()> {
        let width = (message.len() as u64).div_ceil(rate);
        message.pad((width * rate) as usize - message.len(), &mut self.random);
        self.extend_stripe(shape, width, vec![message]).await
    }
}
