//! Reading back from the nodes the layouts and indexes that the catalog has lost.

use crate::fleet::Fleet;
use crate::ledger::Ledger;
use crate::model::loss;
use crate::model::placed::{Index, Placed};
use dmuss_fetch::Reader;
use dmuss_proto::format::records::Listing;
use dmuss_proto::v1::Section;
use std::sync::Arc;

/// Learns all that the nodes can give now. The rest stays unknown, and holds up only its own
/// users. Not safe to cancel.
pub async fn reread(ledger: &Ledger, fleet: &Fleet) {
    let state = ledger.state();
    for listing in &state.commit.placements {
        let known = state.placed(listing.id);
        let mut placed = match known {
            Some(placed) if !placed.has(&Index::Unknown) => continue,
            Some(placed) => Placed::clone(placed),
            None => match layout(fleet, listing).await {
                Some(placed) => placed,
                None => {
                    let history = state.history();
                    let nodes = loss::may_hold(listing, &history);
                    fleet.health(|health| {
                        health.note_lost(listing.id, loss::of_unread(listing, &nodes, health))
                    });
                    continue;
                }
            },
        };
        if indexes(fleet, &mut placed).await || known.is_none() {
            tracing::info!("read placement {} back from the nodes", listing.id);
            ledger.turn().await.learn(placed.into()).await;
            fleet.health(|health| {
                health.note_lost(listing.id, Vec::new());
                health.returns += 1;
            });
        }
    }
}

async fn layout(fleet: &Fleet, listing: &Listing) -> Option<Placed> {
    let mut holders = fleet.nodes.all();
    fleet.health(|health| holders.retain(|link| health.shows(&link.name, listing.id)));
    let layout = Reader::new(&fleet.nodes)
        .layout(listing, &holders)
        .await
        .ok()?;
    Some(Placed::unindexed(Arc::new(layout), listing))
}

/// True if any was read.
async fn indexes(fleet: &Fleet, placed: &mut Placed) -> bool {
    let (id, mut any) = (placed.id(), false);
    for tenant in 0..placed.indexes.len() {
        // No time is spent on nodes that hang.
        let is_in_reach = || {
            fleet.health(|health| {
                placed
                    .undecodable(tenant, Section::Index, |node| health.shows(node, id))
                    .is_empty()
            })
        };
        if placed.indexes[tenant] == Index::Unknown
            && is_in_reach()
            && let Ok(entries) = Reader::new(&fleet.nodes)
                .entries(&placed.layout, tenant)
                .await
        {
            (placed.indexes[tenant], any) = (Index::Known(entries), true);
        }
    }
    any
}
