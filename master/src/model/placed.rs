//! A committed placement as the master knows it: its layout and its entries, but no key or value.

use dmuss_proto::Result;
use dmuss_proto::format::index::{self, Entry};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::records::Listing;
use dmuss_proto::format::signing::{Kind, Signer, Verifier};
use dmuss_proto::format::{Fields, PlacementId, digest};
use dmuss_proto::v1::{self, Section};
use dmuss_scheme::Code;
use std::{ops::Range, sync::Arc};

pub struct Placed {
    pub layout: Arc<Layout>,
    /// For each user of the layout, sorted by name. `None` if the index and the catalog were both lost.
    pub entries: Vec<Option<Vec<Entry>>>,
}

impl Placed {
    pub fn id(&self) -> PlacementId {
        self.layout.id
    }

    /// Bytes before coding.
    pub fn weight(&self) -> u64 {
        self.layout
            .users
            .iter()
            .map(|user| user.payload_bytes + user.index_bytes)
            .sum()
    }

    /// Each user's position and name, and the entries that are known.
    pub fn tenants(&self) -> impl Iterator<Item = (usize, &str, &[Entry])> {
        let tenants = self.layout.users.iter().zip(&self.entries).enumerate();
        tenants.map(|(index, (user, entries))| {
            (
                index,
                user.name.as_str(),
                entries.as_deref().unwrap_or_default(),
            )
        })
    }

    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.tenants().map(|(_, user, _)| user)
    }

    pub fn mentions(&self, user: &str, name: &str) -> bool {
        let mut tenants = self.tenants().filter(|tenant| tenant.1 == user);
        tenants.any(|(_, _, entries)| {
            entries
                .binary_search_by(|entry| entry.name.as_str().cmp(name))
                .is_ok()
        })
    }

    /// The ranges of a user's section that the nodes which have their share do not determine.
    pub fn undecodable(
        &self,
        tenant: usize,
        section: Section,
        has_share: impl Fn(&str) -> bool,
    ) -> Vec<Range<u64>> {
        let layout = &self.layout;
        let hole = |(stripe, part): (usize, usize)| {
            let stripe = &layout.stripes[stripe];
            let columns = stripe.code.columns().iter();
            let available: Vec<_> = columns
                .map(|&node| has_share(&layout.nodes[node]))
                .collect();
            let decodes =
                !available.contains(&false) || stripe.code.decoder(part, &available).is_some();
            (!decodes).then(|| stripe.part_range(part))
        };
        layout.parts_of(tenant, section).filter_map(hole).collect()
    }

    pub const ROW_PREFIX: &str = "placement/";

    pub fn row_key(id: PlacementId) -> String {
        format!("{}{id}", Self::ROW_PREFIX)
    }

    /// The row is signed because a rewrite trusts its offsets, and a database can be damaged.
    pub fn to_row(&self, signer: &Signer) -> Vec<u8> {
        let mut row = (self.layout.encoded.len() as u32).to_le_bytes().to_vec();
        row.extend_from_slice(&self.layout.encoded);
        for entries in &self.entries {
            row.push(entries.is_some().into());
            row.extend_from_slice(&index::write_page(entries.as_deref().unwrap_or_default()));
        }
        row.extend(signer.sign(Kind::Catalog, &digest(&row)));
        row
    }

    pub fn from_row(verifier: &Verifier, listing: &Listing, row: &[u8]) -> Result<Self> {
        let (body, signature) = row.split_at(row.len().saturating_sub(64));
        verifier.verify(Kind::Catalog, &digest(body), signature)?;
        let mut fields = Fields::new("a catalog row", body);
        let length = fields.u32()?;
        let layout = Layout::listed(listing, fields.take(length as usize)?)?;
        let page = |_| {
            let (known, mut entries) = (fields.take(1)? == [1], Vec::new());
            index::read_page(&mut fields, |_| true, &mut entries)?;
            Ok(known.then_some(entries))
        };
        let entries = layout.users.iter().map(page).collect::<Result<_>>()?;
        Ok(Self {
            layout: layout.into(),
            entries,
        })
    }
}

/// A code as a layout describes it, with no width yet. The planner's users and nodes get their
/// positions in the layout from `tenant_of` and `share_of`.
pub fn stripe(
    code: &Code,
    section: Section,
    tenant_of: impl Fn(usize) -> usize,
    mut share_of: impl FnMut(usize) -> usize,
) -> v1::Stripe {
    let parts = code.parts().iter().map(|part| v1::StripePart {
        user: tenant_of(part.user()) as u32,
        columns: part.columns().iter().map(|&column| column as u32).collect(),
        decode: part.decode().to_vec().into(),
        parity: part.parity().to_vec().into(),
    });
    v1::Stripe {
        section: section.into(),
        columns: code
            .columns()
            .iter()
            .map(|&node| share_of(node) as u32)
            .collect(),
        parts: parts.collect(),
        parity: code.parity().to_vec().into(),
        ..Default::default()
    }
}
