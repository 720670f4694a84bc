//! A committed placement as the master knows it: its layout and its entries, but no key or value.

use super::scope::Scope;
use dmuss_proto::Result;
use dmuss_proto::format::index::{self, Entry};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::records::Listing;
use dmuss_proto::format::signing::{Kind, Signer, Verifier};
use dmuss_proto::format::{Fields, PlacementId, digest};
use dmuss_proto::v1::{self, Section};
use dmuss_scheme::Code;
use std::{ops::Range, sync::Arc};

#[derive(Clone)]
pub struct Placed {
    pub layout: Arc<Layout>,
    /// For each user of the layout.
    pub indexes: Vec<Index>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Index {
    /// Sorted by name.
    Known(Vec<Entry>),
    /// The catalog was lost, and the nodes have not given it back.
    Unknown,
    /// The commit does not list this user, whose secrets have moved out, or come from another history.
    Dropped,
}

impl Placed {
    /// Of which only the layout is known yet.
    pub fn unindexed(layout: Arc<Layout>, listing: &Listing) -> Self {
        let indexes = vec![Index::Unknown; layout.users.len()];
        Self { layout, indexes }.listed_as(listing)
    }

    pub fn listed_as(mut self, listing: &Listing) -> Self {
        if listing.users.len() < self.indexes.len() {
            for (user, index) in self.layout.users.iter().zip(&mut self.indexes) {
                if !listing.has(&user.name) {
                    *index = Index::Dropped;
                }
            }
        }
        self
    }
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

    /// Each listed user's position and name, and the entries that are known.
    pub fn tenants(&self) -> impl Iterator<Item = (usize, &str, &[Entry])> {
        let tenants = self.layout.users.iter().zip(&self.indexes).enumerate();
        tenants.filter_map(|(tenant, (user, index))| match index {
            Index::Known(entries) => Some((tenant, user.name.as_str(), &entries[..])),
            Index::Unknown => Some((tenant, user.name.as_str(), &[][..])),
            Index::Dropped => None,
        })
    }

    pub fn has(&self, index: &Index) -> bool {
        self.indexes.contains(index)
    }

    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.tenants().map(|(_, user, _)| user)
    }

    /// The entries of one secret that are known.
    pub fn entries_of(&self, user: &str, name: &str) -> &[Entry] {
        let Some(Index::Known(entries)) =
            self.layout.user(user).map(|tenant| &self.indexes[tenant])
        else {
            return &[];
        };
        let later = &entries[entries.partition_point(|entry| entry.name.as_str() < name)..];
        &later[..later.partition_point(|entry| entry.name == name)]
    }

    /// Whether its shares may hold a version of these secrets.
    pub fn may_hold(&self, scope: &Scope) -> bool {
        self.layout
            .user(&scope.user)
            .is_some_and(|tenant| match &self.indexes[tenant] {
                Index::Known(entries) => scope.among(entries).next().is_some(),
                Index::Unknown | Index::Dropped => true,
            })
    }

    #[cfg(test)]
    pub fn mentions(&self, user: &str, name: &str) -> bool {
        self.may_hold(&(user.into(), name.into()).into())
    }

    /// Whether the shares of these nodes determine all of a user's part.
    pub fn is_readable(&self, user: &str, has_share: impl Fn(&str) -> bool) -> bool {
        self.layout.user(user).is_none_or(|tenant| {
            let is_whole = |section| self.undecodable(tenant, section, &has_share).is_empty();
            is_whole(Section::Index) && is_whole(Section::Payload)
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
        for index in &self.indexes {
            let (known, entries) = match index {
                Index::Known(entries) => (1, &entries[..]),
                Index::Unknown | Index::Dropped => (0, &[][..]),
            };
            row.push(known);
            row.extend_from_slice(&index::write_page(entries));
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
            entries.shrink_to_fit();
            Ok(if known {
                Index::Known(entries)
            } else {
                Index::Unknown
            })
        };
        let indexes = layout.users.iter().map(page).collect::<Result<_>>()?;
        Ok(Self {
            layout: layout.into(),
            indexes,
        }
        .listed_as(listing))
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
