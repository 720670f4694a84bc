//! Counts the shares of each secret on the disks, without asking the cluster anything.

use crate::files;
use crate::rig::Rig;
use dmuss_proto::format::index::{Kind, Root};
use dmuss_proto::format::{PlacementId, layout::Layout};
use dmuss_proto::node_data::share::{ShareFile, Speed};
use dmuss_proto::v1::Section;
use std::collections::{BTreeMap, HashMap};

/// Each value of a placement as `USER/NAME VERSION`, with the nodes of its user's stripe.
type Contents = Vec<(String, Vec<String>)>;

/// Remembers what each placement holds, since it may later have too few shares to tell.
#[derive(Default)]
pub struct Census(HashMap<PlacementId, Contents>);

impl Census {
    /// For each value: how many shares its most complete placement lacks. Volumes count whether or
    /// not they are mounted, and so do shares that were set aside.
    pub fn missing_shares(&mut self, rig: &Rig) -> BTreeMap<String, usize> {
        let (nodes, mut found) = (rig.nodes(), HashMap::<_, BTreeMap<_, _>>::new());
        for node in nodes.split(' ') {
            for path in [rig.data(node), rig.volume(node)]
                .iter()
                .flat_map(|data| files::under(&data.join("shares")))
            {
                let id = PlacementId::from_hex(&files::name(&path)[..32]).unwrap();
                if let Ok(share) = ShareFile::open(&path, Speed::Blocking) {
                    found.entry(id).or_default().insert(node, share);
                }
            }
        }
        let mut missing = BTreeMap::new();
        for (id, shares) in &found {
            if !self.0.contains_key(id) {
                self.0
                    .extend(contents(shares).map(|contents| (*id, contents)));
            }
            for (value, nodes) in self.0.get(id).into_iter().flatten() {
                let count = nodes
                    .iter()
                    .filter(|node| !shares.contains_key(node.as_str()))
                    .count();
                let least = missing.entry(value.clone()).or_insert(count);
                *least = count.min(*least);
            }
        }
        missing
    }
}

/// Decodes the indexes, which in these tests are one block each, with all entries in the root.
fn contents(shares: &BTreeMap<&str, ShareFile>) -> Option<Contents> {
    let layout = Layout::parse(&shares.values().next()?.layout().ok()?).ok()?;
    let mut contents = Contents::new();
    for (tenant, user) in layout.users.iter().enumerate() {
        let (stripe, part) = layout.parts_of(tenant, Section::Index).next()?;
        let (stripe, code) = (&layout.stripes[stripe], &layout.stripes[stripe].code);
        let nodes: Vec<_> = code
            .columns()
            .iter()
            .map(|&node| layout.nodes[node].clone())
            .collect();
        let available: Vec<_> = nodes
            .iter()
            .map(|node| shares.contains_key(node.as_str()))
            .collect();
        let (decoder, width) = (code.decoder(part, &available)?, stripe.cut.width as usize);
        let column = |&column: &usize| {
            let share = &shares[nodes[column].as_str()];
            let data = share
                .piece(0..share.seal.geometry().chunk_count())
                .unwrap()
                .data;
            data.slice(stripe.share_offset(column, 0) as usize..)
                .slice(..width)
        };
        let inputs: Vec<_> = decoder.inputs().iter().map(column).collect();
        let mut index = vec![0; code.parts()[part].rate() * width];
        let inputs: Vec<_> = inputs.iter().map(|input| &input[..]).collect();
        decoder.apply(&inputs, &mut index.chunks_mut(width).collect::<Vec<_>>());
        let range = layout.root_range(tenant);
        let root = Root::parse(&index[range.start as usize..range.end as usize]).unwrap();
        assert!(root.pages.is_empty());
        let values = root.inline.iter().filter(|entry| entry.kind == Kind::Value);
        contents.extend(values.map(|entry| {
            (
                format!("{}/{} {}", user.name, entry.name, entry.version),
                nodes.clone(),
            )
        }));
    }
    Some(contents)
}
