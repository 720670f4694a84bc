//! One operation's reads, and what they showed about the nodes.

use crate::{Link, Message, Nodes, Window, round};
use bytes::Bytes;
use dmuss_input::limits::{MAX_READ_BYTES, MAX_READ_RANGES};
use dmuss_proto::format::index::{self, Entry, Root};
use dmuss_proto::format::layout::{Layout, MAX_BLOCK_SHARE_BYTES};
use dmuss_proto::format::{Digest, Fields, records::Listing, share::span};
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::{
    ChunkRange, HeadRequest, HeadResponse, Piece, ReadLayoutRequest, ReadRequest, Stamp,
};
use dmuss_proto::{Error, ErrorKind, Result, lock};
use futures_util::stream::{self, FuturesUnordered, StreamExt, TryStreamExt};
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::{iter::Peekable, ops::Range};

/// Rounds in flight for one read.
pub(crate) const DEPTH: usize = 4;
/// Single chunks that one operation keeps.
const KEPT_CHUNKS: usize = 256;

#[derive(Clone, Debug)]
pub struct Fault {
    pub node: String,
    pub error: Error,
}

#[derive(Default)]
struct Findings {
    faults: BTreeMap<String, Error>,
    /// The commit that each node said was its newest. Unsigned.
    claims: BTreeMap<String, Stamp>,
    /// What came with the last of each node's claims. It is decoded one at a time, as it may be huge then.
    news: BTreeMap<String, Bytes>,
    /// By node. A small value often lies in the chunk that was just read for its index.
    chunks: HashMap<(String, Chunks), Bytes>,
}

/// Some chunks of the share of a layout.
pub(crate) type Chunks = (Digest, Range<u64>);

/// Clones share their findings. Every method is safe to cancel.
#[derive(Clone)]
pub struct Reader {
    pub nodes: Arc<Nodes>,
    findings: Arc<Mutex<Findings>>,
    known: Option<HeadRequest>,
}

impl Reader {
    pub fn new(nodes: &Arc<Nodes>) -> Self {
        Self {
            nodes: nodes.clone(),
            findings: Arc::default(),
            known: None,
        }
    }

    /// Has nodes send with each read the [news](Self::take_news) since the `known` records.
    pub fn asking_for_news(self, known: HeadRequest) -> Self {
        Self {
            known: Some(known),
            ..self
        }
    }

    /// Unverified.
    pub fn take_news(&self) -> impl Iterator<Item = Result<HeadResponse>> + use<> {
        let news = std::mem::take(&mut lock(&self.findings).news);
        news.into_values()
            .map(|bytes| Ok(dmuss_proto::codec::decode(bytes)?))
    }

    pub fn blame(&self, link: &Link, error: &Error) {
        link.suspect();
        lock(&self.findings)
            .faults
            .entry(link.name.clone())
            .or_insert_with(|| error.clone());
    }

    /// Takes over the faults of an earlier try that no change of the store can explain.
    pub fn blame_liars_of(&self, earlier: &Self) {
        for Fault { node, error } in earlier.faults() {
            if error.kind() == ErrorKind::Format {
                lock(&self.findings).faults.entry(node).or_insert(error);
            }
        }
    }

    pub fn faults(&self) -> Vec<Fault> {
        let findings = lock(&self.findings);
        findings
            .faults
            .iter()
            .map(|(node, error)| Fault {
                node: node.clone(),
                error: error.clone(),
            })
            .collect()
    }

    /// Whether a read has failed on shares that are missing or damaged, and on nothing else.
    pub fn met_only_bad_shares(&self) -> bool {
        !self.faults().is_empty() && !self.met_silence()
    }

    /// Whether a node failed to answer at all, so that a later try might succeed.
    fn met_silence(&self) -> bool {
        let answered = [
            ErrorKind::TooFewNodes,
            ErrorKind::Format,
            ErrorKind::NotFound,
        ];
        lock(&self.findings)
            .faults
            .values()
            .any(|error| !answered.contains(&error.kind()))
    }

    /// One piece for each range, unverified.
    pub(crate) async fn pieces(&self, link: &Link, ranges: Vec<ChunkRange>) -> Result<Vec<Piece>> {
        let (count, head) = (ranges.len(), self.known);
        let reply = link.channel.read(ReadRequest { ranges, head }).await?;
        if reply.pieces.len() != count {
            return Err(Error::format("sent a malformed reply"));
        }
        let mut findings = lock(&self.findings);
        let claim = findings.claims.entry(link.name.clone()).or_default();
        *claim = reply.commit.unwrap_or_default().max(*claim);
        if head.is_some() && !reply.head.is_empty() {
            findings.news.insert(link.name.clone(), reply.head);
        }
        Ok(reply.pieces)
    }

    /// Verified chunks that this node has given before.
    pub(crate) fn kept(&self, link: &Link, chunks: &Chunks) -> Option<Bytes> {
        lock(&self.findings)
            .chunks
            .get(&(link.name.clone(), chunks.clone()))
            .cloned()
    }

    pub(crate) fn keep(&self, link: &Link, chunks: Chunks, data: &[u8]) {
        let kept = &mut lock(&self.findings).chunks;
        if span(&chunks.1) == 1 && kept.len() < KEPT_CHUNKS {
            kept.insert((link.name.clone(), chunks), Bytes::copy_from_slice(data));
        }
    }

    /// Asks a node for no share, and so only for its [claim](Self::claims). True if it gave one.
    pub async fn ask_for_claim(&self, link: &Link) -> bool {
        self.pieces(link, Vec::new()).await.is_ok()
    }

    /// The newest commit that each node which answered a read claimed to have.
    pub fn claims(&self) -> BTreeMap<String, Stamp> {
        lock(&self.findings).claims.clone()
    }

    /// The error for an operation that the faults so far made impossible, of `asked` nodes.
    pub fn failure(&self, asked: usize) -> Error {
        let faults = self.faults();
        let refusals: Vec<_> = faults
            .iter()
            .filter(|fault| fault.error.kind() == ErrorKind::Denied)
            .collect();
        if 2 * refusals.len() > asked {
            return refusals[0]
                .error
                .clone()
                .context(format_args!("node {}", refusals[0].node));
        }
        let lines: String = faults
            .iter()
            .map(|fault| format!("\n  {}: {}", fault.node, fault.error))
            .collect();
        Error::too_few_nodes(format!(
            "too few good nodes; start those that are down, or ask an admin to run `dmuss repair`{lines}"
        ))
    }

    /// Gets a layout from whichever of `links` has it first.
    pub async fn layout(&self, listing: &Listing, links: &[Arc<Link>]) -> Result<Layout> {
        let ask = async |link: &Link| {
            let request = ReadLayoutRequest {
                placement: listing.id.to_bytes(),
            };
            let mut node = link.channel.node();
            let reply =
                tokio::time::timeout(self.nodes.timing.call, node.read_layout(request)).await;
            let reply = reply.map_err(|_| Error::no_master("did not answer in time"))??;
            Layout::listed(listing, &reply.into_inner().layout)
        };
        let mut calls = FuturesUnordered::new();
        for link in links {
            calls.push(async move { (link, ask(link).await) });
        }
        let mut errors = Vec::new();
        while let Some((link, reply)) = calls.next().await {
            match reply {
                Ok(layout) => return Ok(layout),
                Err(error) => errors.push((link, error)),
            }
        }
        errors
            .iter()
            .for_each(|(link, error)| self.blame(link, error));
        Err(self.failure(links.len()))
    }

    /// The result of one window.
    pub async fn window(&self, window: Window) -> Result<Plain> {
        Ok(round::run(self, vec![window]).await?.remove(0))
    }

    /// Reads ranges of messages, in as few round trips as the limits allow.
    pub async fn read(&self, wants: &[(Message, Range<u64>)]) -> Result<Vec<Plain>> {
        let mut windows = Vec::new();
        for (message, range) in wants {
            windows.extend(message.windows(range.clone(), MAX_BLOCK_SHARE_BYTES));
        }
        let mut windows = windows.into_iter().peekable();
        let mut rounds = Vec::new();
        while let Some(batch) = next_batch(&mut windows, MAX_READ_BYTES as u64) {
            rounds.push(round::run(self, batch));
        }
        let pieces: Vec<Vec<Plain>> = stream::iter(rounds).buffered(DEPTH).try_collect().await?;
        let mut pieces = pieces.into_iter().flatten();
        let join = |(_, range): &(Message, Range<u64>)| {
            let mut whole = Plain::default();
            while whole.len() < span(range) {
                let piece = pieces
                    .next()
                    .ok_or_else(|| Error::format("an index points outside its placement"))?;
                if piece.len() == span(range) {
                    return Ok(piece);
                } else if whole.is_empty() {
                    whole = Plain::with_capacity(span(range));
                }
                whole.push(&piece);
            }
            Ok(whole)
        };
        wants.iter().map(join).collect()
    }

    /// The root of each user's index.
    pub async fn roots(&self, indexes: &[(Arc<Layout>, usize)]) -> Result<Vec<Root>> {
        let want = |(layout, user): &(Arc<Layout>, usize)| {
            (Message::index(layout, *user), layout.root_range(*user))
        };
        let wants: Vec<_> = indexes.iter().map(want).collect();
        self.read(&wants)
            .await?
            .iter()
            .map(|bytes| Root::parse(bytes))
            .collect()
    }

    /// Every entry of one index.
    pub async fn entries(&self, layout: &Arc<Layout>, user: usize) -> Result<Vec<Entry>> {
        let want = (
            Message::index(layout, user),
            0..layout.users[user].index_bytes,
        );
        let bytes = self.read(&[want]).await?.remove(0);
        let Root {
            pages,
            inline: mut entries,
            ..
        } = Root::parse(&bytes[layout.root_range(user).start as usize..])?;
        let mut fields = Fields::new("an index", &bytes);
        pages
            .iter()
            .try_for_each(|_| index::read_page(&mut fields, |_| true, &mut entries))?;
        Ok(entries)
    }
}

/// As many windows as fit one call that takes `node_bytes` from a node; at least one.
pub(crate) fn next_batch(
    windows: &mut Peekable<impl Iterator<Item = Window>>,
    node_bytes: u64,
) -> Option<Vec<Window>> {
    let mut batch = vec![windows.next()?];
    let mut bytes = batch[0].node_bytes();
    while batch.len() < MAX_READ_RANGES
        && let Some(window) = windows.next_if(|window| bytes + window.node_bytes() <= node_bytes)
    {
        bytes += window.node_bytes();
        batch.push(window);
    }
    Some(batch)
}
