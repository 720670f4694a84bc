//! The share files of all copies, sorted by placement and by the node that their seals name.

use crate::folders::NodeCopy;
use crate::report::Listener;
use crate::trust::Trust;
use crate::words::counted;
use bytes::Bytes;
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::records::Listing;
use dmuss_proto::format::share::VerifiedSeal;
use dmuss_proto::format::{PlacementId, digest};
use dmuss_proto::node_data::share::{ShareFile, Speed};
use dmuss_proto::node_data::{Held, share_name};
use dmuss_proto::{Error, Result, v1::ShareState};
use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::{cell::Cell, ops::Range, sync::Arc};

pub struct Shares(BTreeMap<PlacementId, Placement>);

/// A placement of which at least one share has a good seal, and so whose layout is the master's.
pub struct Placement {
    pub layout: Arc<Layout>,
    /// For each node of the layout, every file that holds its share.
    pub files: Vec<Vec<Sealed>>,
}

pub struct Sealed {
    pub copy: PathBuf,
    pub state: ShareState,
    path: PathBuf,
    seal: VerifiedSeal,
    damaged: Cell<bool>,
}

/// A share file, and the position of its copy.
type Candidate<'a> = (usize, &'a Held);

struct Sorter<'a> {
    copies: &'a [NodeCopy],
    trust: &'a Trust,
    /// For each copy, the node whose share it last held.
    likely_nodes: Vec<String>,
    /// How many files of each copy were of no use, for each cause.
    unusable: BTreeMap<(usize, String), usize>,
}

impl Shares {
    pub fn verify(copies: &[NodeCopy], trust: &Trust, listener: &mut dyn Listener) -> Self {
        let mut by_id = BTreeMap::<_, Vec<Candidate>>::new();
        for (number, copy) in copies.iter().enumerate() {
            for held in &copy.shares {
                by_id.entry(held.id).or_default().push((number, held));
            }
        }
        let mut sorter = Sorter {
            copies,
            trust,
            likely_nodes: copies.iter().map(|copy| copy.likely_node.clone()).collect(),
            unusable: BTreeMap::new(),
        };
        let placements = by_id.into_iter();
        let placements = placements.filter_map(|(id, files)| Some((id, sorter.sort(id, &files)?)));
        let shares = Self(placements.collect());
        for ((copy, cause), count) in sorter.unusable {
            let (count, copy) = (counted(count, "share"), copies[copy].path.display());
            listener.warn(format!("ignoring {count} in {copy}: {cause}"));
        }
        shares
    }

    pub fn all(&self) -> impl Iterator<Item = &Placement> {
        self.0.values()
    }

    pub fn listed(&self, listing: &Listing) -> Option<&Placement> {
        let placement = self.0.get(&listing.id);
        placement.filter(|placement| placement.layout.digest == listing.layout_digest)
    }

    /// The files in which a read has met a bad chunk.
    pub fn found_damaged(&self) -> impl Iterator<Item = &Path> {
        let files = self.all().flat_map(Placement::sealed);
        files
            .filter(|file| file.damaged.get())
            .map(|file| file.path.as_path())
    }
}

impl Sorter<'_> {
    fn sort(&mut self, id: PlacementId, candidates: &[Candidate]) -> Option<Placement> {
        let mut opened = Vec::new();
        for &candidate in candidates {
            match open(&candidate.1.path) {
                Ok(file) => opened.push((candidate, file)),
                Err(error) => self.reject(candidate, &error),
            }
        }
        let files: Vec<_> = opened.iter().map(|(_, file)| file).collect();
        let mut layouts = layouts(&files);
        let mut cause = Error::format("the layout is damaged in every copy");
        let unsigned = Error::format("the seal is damaged, or another cluster's");
        // Any file's layout will do, once any file's seal vouches for it.
        let (layout, owners) = loop {
            match layouts.next() {
                Some(Ok(layout)) => {
                    let owner = |(candidate, file): &(Candidate, _)| {
                        self.owner(id, &layout, candidate.0, file)
                    };
                    let owners: Vec<_> = opened.iter().map(owner).collect();
                    if owners.iter().any(Option::is_some) {
                        break (layout, owners);
                    }
                    cause = unsigned.clone();
                }
                Some(Err(error)) => cause = error,
                None => {
                    opened
                        .iter()
                        .for_each(|(file, _)| self.reject(*file, &cause));
                    return None;
                }
            }
        };
        let mut files: Vec<_> = layout.nodes.iter().map(|_| Vec::new()).collect();
        for (&((copy, held), _), owner) in opened.iter().zip(owners) {
            match owner {
                Some((node, seal)) => files[node].push(Sealed {
                    copy: self.copies[copy].path.clone(),
                    state: held.state,
                    path: held.path.clone(),
                    seal,
                    damaged: Cell::new(false),
                }),
                None => self.reject((copy, held), &unsigned),
            }
        }
        let layout = layout.into();
        Some(Placement { layout, files })
    }

    /// The node for which the master sealed this file. The folder's name plays no part.
    fn owner(
        &mut self,
        id: PlacementId,
        layout: &Layout,
        copy: usize,
        file: &ShareFile,
    ) -> Option<(usize, VerifiedSeal)> {
        if file.seal.layout_digest != layout.digest {
            return None;
        }
        let likely = layout.node(&self.likely_nodes[copy]);
        let (node, seal) = (likely.into_iter().chain(0..layout.nodes.len()))
            .filter(|&node| layout.share_bytes[node] == file.seal.data_bytes)
            .find_map(|node| Some((node, self.trust.seal(&file.seal, id, &layout.nodes[node])?)))?;
        self.likely_nodes[copy].clone_from(&layout.nodes[node]);
        Some((node, seal))
    }

    fn reject(&mut self, (copy, held): Candidate, cause: &Error) {
        // A file that was still being written is expected to be incomplete.
        if held.state != ShareState::Staging {
            *self.unusable.entry((copy, cause.to_string())).or_default() += 1;
        }
    }
}

/// Opens a share file. If its node is running, it may have set the share aside since the listing.
fn open(path: &Path) -> Result<ShareFile> {
    let opened = ShareFile::open(path, Speed::Blocking);
    if opened.is_ok() || path.exists() {
        return opened;
    }
    let id = path
        .file_stem()
        .and_then(|id| PlacementId::from_hex(id.to_str()?));
    let states = [ShareState::Damaged, ShareState::Unknown, ShareState::Whole];
    let mut renamed = states.into_iter().filter_map(|state| {
        let path = path.with_file_name(share_name(id?, state));
        ShareFile::open(&path, Speed::Blocking).ok()
    });
    renamed.next().map_or(opened, Ok)
}

/// The different layouts in these files that have the hash which some seal gives.
fn layouts(files: &[&ShareFile]) -> impl Iterator<Item = Result<Layout>> {
    let mut claimed: HashSet<_> = files.iter().map(|file| file.seal.layout_digest).collect();
    let stored = files.iter().filter_map(|file| file.layout().ok());
    stored
        .filter(move |bytes| claimed.remove(&digest(bytes)))
        .map(|bytes| Layout::parse(&bytes))
}

impl Placement {
    pub fn sealed(&self) -> impl Iterator<Item = &Sealed> {
        self.files.iter().flatten()
    }

    pub fn has(&self, node: usize) -> bool {
        !self.files[node].is_empty()
    }

    /// For each column of a stripe, whether its node's share is here, sound or not.
    pub fn columns_at_hand(&self, stripe: usize) -> Vec<bool> {
        let columns = self.layout.stripes[stripe].code.columns();
        columns.iter().map(|&node| self.has(node)).collect()
    }

    /// These chunks of a node's share, verified, from the first of its files in which all are sound.
    pub fn chunks(&self, node: usize, chunks: Range<u64>) -> Option<Bytes> {
        self.files[node].iter().find_map(|file| {
            let read = file.read(chunks.clone());
            read.inspect_err(|_| file.damaged.set(true)).ok()
        })
    }
}

impl Sealed {
    /// The file is opened for each read, as there may be more of them than can be open at once.
    fn read(&self, chunks: Range<u64>) -> Result<Bytes> {
        let piece = open(&self.path)?.piece(chunks.clone())?;
        self.seal.check(chunks, &piece.data, &piece.proof)?;
        Ok(piece.data)
    }
}
