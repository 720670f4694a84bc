//! Connections to storage nodes, and what is remembered of each between reads.

use crate::Window;
use bytes::Bytes;
use dmuss_input::limits::{MAX_CACHED_SEALS, SUSPICION_TIME};
use dmuss_proto::certificate::Role;
use dmuss_proto::channel::Channel;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::share::{Seal, VerifiedSeal};
use dmuss_proto::format::signing::Verifier;
use dmuss_proto::{Error, Result, identity::Identity, lock, timing::Timing, v1::Piece};
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// The nodes that one identity may read.
pub struct Nodes {
    pub identity: Arc<Identity>,
    pub timing: Timing,
    links: Mutex<BTreeMap<String, Arc<Link>>>,
}

impl Nodes {
    pub fn new(identity: Arc<Identity>, timing: Timing) -> Arc<Self> {
        Arc::new(Self {
            identity,
            timing,
            links: Mutex::default(),
        })
    }

    /// Replaces the set of nodes. Connections to those that stay are kept.
    pub fn set<'a>(&self, addresses: impl IntoIterator<Item = (&'a str, &'a str)>) {
        let mut links = lock(&self.links);
        let mut old = std::mem::take(&mut *links);
        for (name, address) in addresses {
            let address = self
                .identity
                .config
                .routes
                .get(name)
                .map_or(address, |route| route.trim());
            let kept = old
                .remove(name)
                .filter(|link| link.channel.address() == address);
            let link = kept.unwrap_or_else(|| {
                Arc::new(Link {
                    name: name.into(),
                    channel: Channel::new(
                        &self.identity,
                        Role::Node,
                        name,
                        address,
                        self.timing.stall,
                    ),
                    failed_at: Mutex::default(),
                    seals: Mutex::default(),
                })
            });
            links.insert(name.into(), link);
        }
    }

    pub fn link(&self, name: &str) -> Option<Arc<Link>> {
        lock(&self.links).get(name).cloned()
    }

    /// Whether [`Self::all`] would still give these.
    pub fn are(&self, links: &[Arc<Link>]) -> bool {
        let now = lock(&self.links);
        now.values()
            .map(Arc::as_ptr)
            .eq(links.iter().map(Arc::as_ptr))
    }

    pub fn all(&self) -> Vec<Arc<Link>> {
        lock(&self.links).values().cloned().collect()
    }
}

pub struct Link {
    pub name: String,
    pub channel: Channel,
    failed_at: Mutex<Option<Instant>>,
    /// Each with the number of keys that were retired when it was checked.
    seals: Mutex<HashMap<PlacementId, (VerifiedSeal, usize)>>,
}

impl Link {
    pub fn is_suspect(&self) -> bool {
        lock(&self.failed_at).is_some_and(|at| at.elapsed() < SUSPICION_TIME)
    }

    pub(crate) fn suspect(&self) {
        *lock(&self.failed_at) = Some(Instant::now());
    }

    /// The data of `piece`, if it is just what `window` needs of this node, which has that position in its layout.
    pub(crate) fn verify(
        &self,
        verifier: &Verifier,
        window: &Window,
        node: usize,
        piece: Piece,
    ) -> Result<Bytes> {
        if piece.seal.is_empty() {
            return Err(Error::too_few_nodes("lacks a share, or cannot read it"));
        }
        let seal = self.verify_seal(verifier, window.layout.id, &piece.seal);
        let checked = seal.and_then(|seal| {
            // Chunks that were coded for another layout would decode to wrong bytes, unnoticed.
            if seal.seal().layout_digest != window.layout.digest {
                return Err(Error::format("its share was sealed for another layout"));
            }
            seal.check(window.chunks(node), &piece.data, &piece.proof)
        });
        checked
            .map(|()| piece.data)
            .map_err(|error| error.context("sent corrupt data"))
    }

    /// Checks a seal's signature, once for each share.
    fn verify_seal(
        &self,
        verifier: &Verifier,
        id: PlacementId,
        bytes: &[u8],
    ) -> Result<VerifiedSeal> {
        let (seal, retired) = (Seal::parse(bytes)?, verifier.retired_count());
        if let Some((known, _)) = lock(&self.seals)
            .get(&id)
            .filter(|known| *known.0.seal() == seal && known.1 == retired)
        {
            return Ok(known.clone());
        }
        let seal = seal.verify(verifier, id, &self.name)?;
        let mut seals = lock(&self.seals);
        if seals.len() >= MAX_CACHED_SEALS {
            seals.clear();
        }
        seals.insert(id, (seal.clone(), retired));
        Ok(seal)
    }
}
