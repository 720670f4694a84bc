//! Which of a node's shares are garbage, and which of the live ones it lacks.

use super::health::{Lack, Stock};
use super::state::State;
use dmuss_proto::Result;
use dmuss_proto::format::PlacementId;
use dmuss_proto::v1::{InventoryResponse, ShareState};
use std::collections::{HashMap, HashSet};

/// What becomes of the shares that a node has set aside as unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unknown {
    #[default]
    Keep,
    Erase,
}

/// The master's side of a comparison with one node.
pub struct Review<'a> {
    /// The state before the node was asked. It must hold the shares of this one.
    pub before: &'a State,
    pub now: &'a State,
    /// Placements that are being staged, or that were replaced only a moment ago.
    pub busy: &'a HashSet<PlacementId>,
    pub unknown: Unknown,
}

impl Review<'_> {
    /// Gives what the node keeps, and what it is to erase.
    pub fn of(
        &self,
        node: &str,
        inventory: &InventoryResponse,
    ) -> Result<(Stock, Vec<PlacementId>)> {
        let live: HashSet<_> = self
            .now
            .placements
            .iter()
            .map(|placed| placed.id())
            .collect();
        let mut stock = Stock {
            certificate_expires_at: inventory.certificate_expires_at,
            ..Stock::default()
        };
        let (mut garbage, mut whole, mut damaged) = (Vec::new(), HashMap::new(), HashSet::new());
        for share in &inventory.shares {
            let id = PlacementId::parse(&share.placement)?;
            match share.state() {
                ShareState::Unknown if self.unknown == Unknown::Erase => continue,
                ShareState::Unknown => stock.unknown += 1,
                _ if !live.contains(&id) && !self.busy.contains(&id) => {
                    garbage.push(id);
                    continue;
                }
                ShareState::Whole => _ = whole.insert(id, share.bytes),
                ShareState::Damaged => _ = damaged.insert(id),
                ShareState::Staging => {}
            }
            stock.stored_bytes = stock.stored_bytes.saturating_add(share.bytes);
        }
        for placed in &self.before.placements {
            let (id, layout) = (placed.id(), &placed.layout);
            let is_whole = |at| whole.get(&id) == Some(&layout.file_bytes(at));
            if live.contains(&id) && !layout.node(node).is_none_or(is_whole) {
                let lack = if damaged.contains(&id) {
                    Lack::Damaged
                } else {
                    Lack::Gone
                };
                stock.missing.insert(id, lack);
            }
        }
        Ok((stock, garbage))
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;
    use dmuss_proto::v1::ShareFile;

    #[test]
    fn only_what_is_neither_live_nor_busy_nor_unknown_is_garbage() {
        let first = sample::state(APART);
        let state = sample::after(&first, &sample::put(&first, "alice", "a"));
        let [live, staged, unknown, garbage] = [
            state.placements[0].id(),
            PlacementId::fresh(1),
            PlacementId::fresh(1),
            PlacementId::fresh(1),
        ];
        let share = |id: PlacementId, state: ShareState| ShareFile {
            placement: id.to_bytes(),
            state: state.into(),
            bytes: 1,
        };
        let inventory = InventoryResponse {
            shares: vec![
                share(live, ShareState::Damaged),
                share(staged, ShareState::Whole),
                share(unknown, ShareState::Unknown),
                share(garbage, ShareState::Whole),
            ],
            ..Default::default()
        };
        let review = Review {
            before: &state,
            now: &state,
            busy: &[staged].into(),
            unknown: Unknown::Keep,
        };
        let (stock, doomed) = review.of("n1", &inventory).unwrap();
        assert_eq!(
            (doomed, stock.unknown, stock.stored_bytes),
            (vec![garbage], 1, 3)
        );
        assert_eq!(stock.missing, [(live, Lack::Damaged)].into());
    }
}
