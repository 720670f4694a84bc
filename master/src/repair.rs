//! Rebuilding missing shares, byte for byte, and finding out what is lost when that fails.

use crate::active::{Active, Claim};
use crate::place::{Sink, least_time};
use crate::placed::Placed;
use crate::progress::Progress;
use crate::rewrite::{Rewrite, Spot, payload};
use crate::sync::Probe;
use dmuss_fetch::{Cursor, Reader, Window};
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::format::share::Run;
use dmuss_proto::v1::{Outcome, RepairRequest, Section};
use dmuss_proto::{Error, Result, blocking, lock};
use futures_util::stream::{self, StreamExt};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::{ops::Range, sync::Arc};
use tokio::time::{Instant, sleep};

/// What one step of a rebuild takes from each node.
const WINDOW_BYTES: u64 = 512 * 1024;

/// A disk is read at least this many times faster than the least pace of a transfer.
const SCRUB_PACE: u32 = 16;

/// Which side of a rebuild failed.
enum Failure {
    Reading(Error),
    Writing(Error),
}

impl Active {
    /// The nodes that are up and lack their share of a placement, as positions in its layout.
    fn lacking(&self, placed: &Placed) -> Vec<usize> {
        let health = lock(&self.health);
        let lacks = |name: &String| {
            health
                .nodes
                .get(name)
                .is_some_and(|node| node.down.is_none() && node.missing.contains_key(&placed.id()))
        };
        (0..placed.layout.nodes.len())
            .filter(|&node| lacks(&placed.layout.nodes[node]))
            .collect()
    }

    pub async fn repair_forever(self: Arc<Self>) {
        // A repair that failed is tried again after as long as it has been failing, within reason.
        let mut failing = HashMap::<PlacementId, (Instant, Instant)>::new();
        loop {
            self.work.repair_needed.notified().await;
            let state = self.state();
            failing.retain(|&id, _| state.commit.lists(id));
            for placed in state
                .placements
                .iter()
                .filter(|placed| !self.lacking(placed).is_empty())
            {
                let id = placed.id();
                if failing
                    .get(&id)
                    .is_some_and(|(_, next)| Instant::now() < *next)
                {
                    continue;
                }
                let Some(claim) = self
                    .try_claim(|free| free.into_iter().filter(|other| other.id() == id).collect())
                else {
                    continue;
                };
                let since = failing
                    .remove(&id)
                    .map_or_else(Instant::now, |(since, _)| since);
                if self
                    .mend(&claim, false, &Progress::default())
                    .await
                    .is_err()
                {
                    failing.insert(
                        id,
                        (
                            since,
                            Instant::now() + since.elapsed().min(20 * self.timing.probe),
                        ),
                    );
                }
            }
            sleep(self.timing.probe / 2).await;
        }
    }

    /// Scrubs every node now, and repairs all that can be.
    pub async fn repair(
        self: &Arc<Self>,
        request: RepairRequest,
        progress: Progress,
    ) -> Result<Outcome> {
        progress.begin("scrubbing", 0);
        let largest = |placed: &Arc<Placed>| placed.layout.share_bytes.iter().max().copied();
        let fullest = self.state().placements.iter().filter_map(largest).sum();
        let down = self
            .probe_all(&self.nodes.all(), Probe::default(), self.timing.call)
            .await;
        let up: Vec<_> = self
            .nodes
            .all()
            .into_iter()
            .filter(|link| !down.contains_key(&link.name))
            .collect();
        self.probe_all(
            &up,
            Probe {
                scrub: true,
                erase_unknown: request.erase_unknown,
            },
            self.timing.stall + least_time(fullest) / SCRUB_PACE,
        )
        .await;

        let foreground = self.work.foreground.lock().await;
        let state = self.state();
        let needs =
            |placed: &Placed| !self.lacking(placed).is_empty() || placed.entries.contains(&None);
        let share_bytes = |placed: &Placed| {
            self.lacking(placed)
                .iter()
                .map(|&node| placed.layout.share_bytes[node])
                .sum::<u64>()
        };
        progress.begin(
            "rebuilding",
            state
                .placements
                .iter()
                .map(|placed| share_bytes(placed))
                .sum(),
        );
        let (mut bytes, mut lost, mut failure) = (0, BTreeSet::new(), None);
        for id in state
            .placements
            .iter()
            .filter(|placed| needs(placed))
            .map(|placed| placed.id())
        {
            let claim = self.claim(&foreground, |placed| placed.id() == id).await;
            let mended = self.mend(&claim, request.drop_lost, &progress).await;
            let names = lock(&self.health).lost.get(&id).cloned();
            match (mended, names) {
                (Ok(rebuilt), names) => {
                    bytes += rebuilt;
                    lost.extend(names.into_iter().flatten());
                }
                (Err(_), Some(names)) => lost.extend(names),
                (Err(error), None) => failure = Some(error),
            }
        }
        let owing = self.sweep().await;
        match failure {
            Some(error) if lost.is_empty() => Err(error),
            _ => {
                let mut outcome = self.outcome(bytes, owing);
                outcome.notes.extend(failure.map(|error| error.to_string()));
                Ok(Outcome {
                    lost: lost.into_iter().collect(),
                    ..outcome
                })
            }
        }
    }

    /// Makes the one claimed placement whole on the nodes that are up. Gives the bytes rebuilt.
    async fn mend(
        self: &Arc<Self>,
        claim: &Claim<'_>,
        drop_lost: bool,
        progress: &Progress,
    ) -> Result<u64> {
        let [placed] = &claim.placements[..] else {
            return Ok(0);
        };
        let (mut bytes, mut unwritable) = (0, None);
        let mut unreadable = placed
            .entries
            .contains(&None)
            .then(|| Error::too_few_nodes("an index is lost"));
        for node in self.lacking(placed) {
            let name = &placed.layout.nodes[node];
            let rebuilt = tokio::select! {
                rebuilt = self.rebuild(placed, node, progress) => rebuilt,
                () = claim.preempted() => return Err(Error::too_few_nodes("an admin's job goes first")),
            };
            let error = match rebuilt {
                Ok(()) => {
                    tracing::info!("rebuilt share {} on node {name}", placed.id());
                    lock(&self.health).note_rebuilt(name, placed.id());
                    bytes += placed.layout.share_bytes[node];
                    continue;
                }
                Err(Failure::Reading(error)) => unreadable.insert(error),
                Err(Failure::Writing(error)) => unwritable.insert(Error::too_few_nodes(format!(
                    "cannot repair {name}: {error}"
                ))),
            };
            lock(&self.health).node(name).unrepaired = Some(error.clone());
        }
        let Some(cause) = unreadable else {
            lock(&self.health).lost.remove(&placed.id());
            return unwritable.map_or(Ok(bytes), Err);
        };

        let (spots, names) = self.survey(placed).await;
        if names.is_empty() {
            lock(&self.health).lost.remove(&placed.id());
        } else if lock(&self.health)
            .lost
            .insert(placed.id(), names.clone())
            .is_none()
        {
            tracing::error!(
                "{} secrets cannot be rebuilt; `dmuss status` names them",
                names.len()
            );
        }
        if !names.is_empty() && !drop_lost {
            return Err(cause);
        }
        // The shares are beyond repair, but what matters in them can still be decoded.
        self.rewrite(
            claim,
            Rewrite {
                give_up: drop_lost.then_some(spots),
                ..Rewrite::default()
            },
        )
        .await
    }

    async fn rebuild(
        &self,
        placed: &Placed,
        node: usize,
        progress: &Progress,
    ) -> Result<(), Failure> {
        let (layout, reader) = (&placed.layout, Reader::new(&self.nodes));
        let link = self
            .nodes
            .link(&layout.nodes[node])
            .ok_or_else(|| Failure::Writing(Error::too_few_nodes("it has left")))?;
        let mut sink = Sink::new(self, link, layout.id, false, "");
        let solve = |window: Window| {
            let reader = reader.clone();
            async move {
                let (offset, solved) = (window.offset, reader.window(window).await?);
                Ok((
                    solved.len(),
                    blocking(move || Run::new(offset, bytes::Bytes::from_owner(solved))).await,
                ))
            }
        };
        let mut runs = stream::iter(Window::of_share(layout, node, WINDOW_BYTES))
            .map(solve)
            .buffered(4)
            .boxed();
        while let Some(run) = runs.next().await {
            let (bytes, run) = run.map_err(Failure::Reading)?;
            sink.push(run);
            sink.flush_at_pace(self.timing.stall)
                .await
                .map_err(Failure::Writing)?;
            progress.advance(bytes);
        }
        sink.finish(&self.signer, &layout.encoded, self.timing.stall)
            .await
            .map_err(Failure::Writing)
    }

    /// The live values of a placement that no node's return can bring back, and their names.
    async fn survey(&self, placed: &Placed) -> (HashSet<Spot>, Vec<String>) {
        let (mut spots, mut names) = (HashSet::new(), Vec::new());
        for (index, user, entries) in placed.tenants() {
            if placed.entries[index].is_none() {
                names.push(format!("{user}/* (some secrets, whose names are lost too)"));
            }
            let mut values = self.live_entries(user, entries);
            values.retain(|entry| entry.kind == Kind::Value && entry.size > 0);
            for entry in self.lost_among(placed, index, values).await {
                spots.insert((placed.id(), index, entry.offset));
                let current = lock(&self.names)
                    .head(user, &entry.name)
                    .is_some_and(|head| head.version == entry.version);
                let version = if current {
                    String::new()
                } else {
                    format!(" (version {})", entry.version)
                };
                names.push(format!("{user}/{}{version}", entry.name));
            }
        }
        (spots, names)
    }

    async fn lost_among(&self, placed: &Placed, user: usize, values: Vec<Entry>) -> Vec<Entry> {
        if placed.layout.enciphered && !self.undecodable(placed, user, Section::Index).is_empty() {
            return values;
        }
        let holes = self.undecodable(placed, user, Section::Payload);
        let in_hole = |entry: &Entry| {
            holes
                .iter()
                .any(|hole| hole.start < entry.range().end && entry.offset < hole.end)
        };
        let (mut lost, rest): (Vec<_>, Vec<_>) = values.into_iter().partition(in_hole);

        // Which chunks of a damaged share are bad shows only in reading them.
        let reader = Reader::new(&self.nodes);
        let message = match payload(&reader, placed, user).await {
            Ok(message) => message,
            Err(_) if reader.met_silence() => return lost,
            Err(_) => return [lost, rest].concat(),
        };
        let open = |entries: &[Entry]| {
            Cursor::new(
                &reader,
                message.clone(),
                entries.iter().map(Entry::range),
                1,
            )
        };
        let mut cursor = open(&rest);
        for (index, entry) in rest.iter().enumerate() {
            if !reads(&mut cursor, entry.range()).await {
                // The cursor read ahead, so the fault may lie in a later value.
                let readable = reads(&mut open(&rest[index..=index]), entry.range()).await;
                if reader.met_silence() {
                    break;
                }
                lost.extend((!readable).then(|| entry.clone()));
                cursor = open(&rest[index + 1..]);
            }
        }
        lost
    }

    /// The ranges of a user's section that cannot be decoded without the shares known to be gone.
    fn undecodable(&self, placed: &Placed, user: usize, section: Section) -> Vec<Range<u64>> {
        let (layout, health) = (&placed.layout, lock(&self.health));
        let gone = |name: &String| {
            health
                .nodes
                .get(name)
                .is_some_and(|node| node.missing.get(&layout.id) == Some(&false))
        };
        let hole = |(stripe, part): (usize, usize)| {
            let stripe = &layout.stripes[stripe];
            let available: Vec<_> = stripe
                .code
                .columns()
                .iter()
                .map(|&node| !gone(&layout.nodes[node]))
                .collect();
            stripe
                .code
                .decoder(part, &available)
                .is_none()
                .then(|| stripe.part_range(part))
        };
        layout.parts_of(user, section).filter_map(hole).collect()
    }
}

async fn reads(cursor: &mut Cursor, mut range: Range<u64>) -> bool {
    while !range.is_empty() {
        if cursor.take(&mut range).await.is_err() {
            return false;
        }
    }
    true
}
