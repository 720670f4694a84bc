//! A committed placement as the master knows it: its layout and its entries, but no key or value.

use dmuss_proto::Result;
use dmuss_proto::format::index::{self, Entry};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::records::Listing;
use dmuss_proto::format::signing::{Kind, Signer, Verifier};
use dmuss_proto::format::{Fields, PlacementId, digest};
use std::sync::Arc;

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

    pub fn mentions(&self, user: &str, name: &str) -> bool {
        let mut tenants = self.tenants().filter(|tenant| tenant.1 == user);
        tenants.any(|(_, _, entries)| {
            entries
                .binary_search_by(|entry| entry.name.as_str().cmp(name))
                .is_ok()
        })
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
