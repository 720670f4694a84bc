//! Placing: streaming a batch through its stripes into durable shares, in bounded memory.

mod job;
mod payload;
mod sink;
mod tolerance;

pub use job::Shape;
pub use payload::{Slots, Source, Span};
pub use sink::{Sink, least_time};

use crate::active::Active;
use crate::cluster::Rules;
use crate::placed::Placed;
use crate::quorum::{self, Failures};
use dmuss_proto::format::index::{self, Entry};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::{PlacementId, share::Run};
use dmuss_proto::secrecy::{Key, Keystream, Plain, Random, os_random};
use dmuss_proto::v1::{self, Section};
use dmuss_proto::{Error, Result, blocking, lock};
use dmuss_scheme::{CheckedCode, Privacy};
use futures_util::future::{BoxFuture, FutureExt};
use job::Job;
use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use tolerance::tolerates;

/// Jobs in flight for one placement. More would cost memory before the network could use them.
static DEPTH: LazyLock<usize> = LazyLock::new(|| {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8))
});

pub fn superseded() -> Error {
    Error::no_master("the topology changed during the write; run it again")
}

/// The payload stripes of a batch: each a shape and a width.
pub type Stripes = Vec<(Arc<Shape>, u64)>;

type Running = BoxFuture<'static, Vec<Option<Run>>>;

/// Shares that are durable on enough nodes, and safe from collection while this lives.
pub struct Staged {
    pub placed: Arc<Placed>,
    pub rules: Arc<Rules>,
    pub missed: Vec<String>,
    _guard: Guard,
}

struct Guard(Arc<Active>, PlacementId);

impl Drop for Guard {
    fn drop(&mut self) {
        lock(&self.0.work.staging).remove(&self.1);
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
}

/// A placement being written. Dropping it abandons the shares.
pub struct Placing {
    guard: Guard,
    rules: Arc<Rules>,
    layout: v1::Layout,
    /// Positions in the planner.
    users: Vec<usize>,
    tenants: Vec<Tenant>,
    shares: Vec<Share>,
    failures: Failures,
    /// Each with the shares that it extends.
    jobs: VecDeque<(Vec<usize>, Running)>,
    urgent: bool,
    request_ids: String,
    pub random: Random,
}

impl Placing {
    /// `users` are positions in the planner. Fails at once if too many of their nodes are down.
    pub async fn begin(
        active: &Arc<Active>,
        rules: &Arc<Rules>,
        users: &[usize],
        urgent: bool,
        request_ids: &str,
    ) -> Result<Self> {
        let id = PlacementId::fresh(active.epoch);
        lock(&active.work.staging).insert(id, rules.clone());
        let guard = Guard(active.clone(), id);
        let state = active.state();
        if !Arc::ptr_eq(&state.rules, rules) {
            return Err(superseded());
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
        let mut placing = Self {
            guard,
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
            failures: Failures::new(),
            jobs: VecDeque::new(),
            urgent,
            request_ids: request_ids.into(),
            random: Random::default(),
        };
        placing.failures = active.absentees(rules, users).await?;
        Ok(placing)
    }

    fn check(&self) -> Result<()> {
        tolerance::check(&self.rules, &self.users, &self.failures)
    }

    /// Stripes for payloads of these sizes: one plan for all, or with `joint` false one stripe each.
    pub async fn plan(&mut self, slots: &[Slots], joint: bool) -> Result<Stripes> {
        let sizes: Vec<_> = self
            .users
            .iter()
            .zip(slots)
            .map(|(&user, slots)| (user, slots.bytes()))
            .collect();
        if !joint || sizes.len() == 1 {
            let mut stripes = Vec::new();
            for (user, size) in sizes.into_iter().filter(|&(_, size)| size > 0) {
                let (shape, rate) = self.solo(user)?;
                stripes.push((shape, size.div_ceil(rate)));
            }
            return Ok(stripes);
        }
        let rules = self.rules.clone();
        blocking(move || {
            let mut all = vec![0; rules.planner.access().users().len()];
            sizes.into_iter().for_each(|(user, size)| all[user] = size);
            let plan = rules.planner.plan(&all).map_err(Error::bad_input)?;
            let stripes = plan.stripes().iter().filter(|stripe| stripe.width() > 0);
            Ok(stripes
                .map(|stripe| (Shape::new(stripe.code()).into(), stripe.width()))
                .collect())
        })
        .await
    }

    /// A user's own stripe, and its rate.
    pub fn solo(&self, user: usize) -> Result<(Arc<Shape>, u64)> {
        let code = self.rules.planner.solo(user).map_err(Error::bad_input)?;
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
        Ok(())
    }

    pub fn open_stripe(&mut self, section: Section, shape: &Shape) {
        let code = shape.code.code();
        let columns = code
            .columns()
            .iter()
            .map(|&node| self.share_of(node) as u32)
            .collect();
        let parts = code
            .parts()
            .iter()
            .zip(self.parts(&shape.code))
            .map(|(part, (user, _))| v1::StripePart {
                user: user as u32,
                columns: part.columns().iter().map(|&column| column as u32).collect(),
                decode: part.decode().to_vec().into(),
                parity: part.parity().to_vec().into(),
            });
        let (block, parity) = (shape.block as u32, code.parity().to_vec().into());
        self.layout.stripes.push(v1::Stripe {
            section: section.into(),
            width: 0,
            block,
            columns,
            parts: parts.collect(),
            parity,
        });
    }

    fn share_of(&mut self, node: usize) -> usize {
        self.shares
            .iter()
            .position(|share| share.node == node)
            .unwrap_or_else(|| {
                let (Guard(active, id), name) =
                    (&self.guard, &self.rules.planner.access().nodes()[node]);
                // It may be a node that the stripe borrows for parity, outside its users' sets.
                let roster = self.layout.roster.unwrap_or_default();
                let obstacle = lock(&active.health).obstacle(name, roster);
                self.failures
                    .extend(obstacle.map(|cause| (name.clone(), cause)));
                let link = active
                    .nodes
                    .link(name)
                    .filter(|_| !self.failures.contains_key(name));
                let sink =
                    link.map(|link| Sink::new(active, link, *id, self.urgent, &self.request_ids));
                self.layout.nodes.push(name.clone());
                self.shares.push(Share {
                    node,
                    bytes: 0,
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
        let (timing, name) = (self.guard.0.timing, &self.layout.nodes[index]);
        let Some(sink) = &mut self.shares[index].sink else {
            return Ok(());
        };
        let mut without = self.failures.clone();
        without.insert(name.clone(), Error::no_master(""));
        let flushed = match tolerates(&self.rules, &self.users, &without) {
            true => sink.flush_at_pace(3 * timing.straggler).await,
            false => sink.flush(timing.stall).await,
        };
        if let Err(error) = flushed {
            self.failures.insert(name.clone(), error);
            self.shares[index].sink = None;
        }
        self.check()
    }

    /// Writes the indexes, and waits for the nodes. Each user's entries are in the order of their values.
    pub async fn finish(mut self, mut entries: Vec<Vec<Entry>>) -> Result<Staged> {
        for (tenant, entries) in entries.iter_mut().enumerate() {
            self.write_index(tenant, entries).await?;
        }
        self.send_until(0).await?;
        let Self {
            guard,
            rules,
            layout,
            users,
            shares,
            failures,
            ..
        } = &mut self;
        let (active, layout) = (&guard.0, Layout::encode(std::mem::take(layout))?);
        let mut calls = Vec::new();
        for (name, share) in layout.nodes.iter().zip(shares) {
            if let Some(sink) = share.sink.take() {
                calls.push((
                    name.clone(),
                    sink.finish(&active.signer, &layout.encoded, active.timing.stall),
                ));
            }
        }
        let known_before: Vec<_> = failures.keys().cloned().collect();
        quorum::gather(
            calls,
            failures,
            |failures| tolerates(rules, users, failures),
            |_| true,
            active.timing.straggler,
        )
        .await;
        let fresh = failures
            .iter()
            .filter(|(node, _)| !known_before.contains(node));
        lock(&active.health).note_failures(
            &fresh
                .map(|(node, error)| (node.clone(), error.clone()))
                .collect(),
        );
        self.check()?;
        let placed = Placed {
            layout: layout.into(),
            entries: entries.into_iter().map(Some).collect(),
        };
        Ok(Staged {
            placed: placed.into(),
            rules: self.rules,
            missed: self.failures.into_keys().collect(),
            _guard: self.guard,
        })
    }

    async fn write_index(&mut self, tenant: usize, entries: &mut [Entry]) -> Result<()> {
        let payload_bytes = payload::assign_offsets(entries);
        entries.sort_unstable_by(|a, b| (&a.name, a.turn).cmp(&(&b.name, b.turn)));
        let (user, key) = (self.users[tenant], &self.tenants[tenant].key);
        let (bytes, root_bytes) = index::write(key, entries, &mut self.random);
        let name = self.rules.planner.access().users()[user].clone();
        let (shape, rate) = self.solo(user)?;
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
