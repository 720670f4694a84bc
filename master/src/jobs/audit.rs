//! Running the privacy check again, on the codes that the nodes hold rather than on the catalog's.

use crate::fleet::{Fleet, call::within};
use crate::ledger::Ledger;
use crate::model::{exposure, fault::Fault, state::State};
use dmuss_fetch::Link;
use dmuss_proto::format::{PlacementId, layout::Layout};
use dmuss_proto::v1::{AuditResponse, InventoryRequest, ReadLayoutRequest, ShareState};
use dmuss_proto::{Result, blocking, lock};
use futures_util::future::join_all;
use std::collections::HashMap;
use std::sync::Mutex;

pub async fn audit(ledger: &Ledger, fleet: &Fleet) -> Result<AuditResponse> {
    let (state, links, layouts) = (ledger.state(), fleet.nodes.all(), Mutex::default());
    let mut reads = Vec::new();
    for link in &links {
        let read = read_layouts(ledger, &state, link, &layouts);
        reads.push(async move { Some(format!("node {}: {}", link.name, read.await.err()?)) });
    }
    let mut report = AuditResponse {
        unchecked: join_all(reads).await.into_iter().flatten().collect(),
        ..Default::default()
    };
    let (now, layouts) = (ledger.state(), layouts.into_inner().unwrap_or_default());
    blocking(move || {
        for id in state.commit.placements.iter().map(|listing| listing.id) {
            match layouts.get(&id) {
                Some(layout) => exposure::audit(&state.roster, &state.rules, layout, &mut report)?,
                None if now.commit.lists(id) => report
                    .unchecked
                    .push(format!("placement {id}: no node that answers has it")),
                None => {}
            }
        }
        Ok(report)
    })
    .await
}

async fn read_layouts(
    ledger: &Ledger,
    state: &State,
    link: &Link,
    layouts: &Mutex<HashMap<PlacementId, Layout>>,
) -> Result<(), Fault> {
    let (mut node, patience) = (link.channel.node(), ledger.term.timing.call);
    let request = InventoryRequest {
        epoch: ledger.term.epoch,
        ..Default::default()
    };
    let inventory = within(patience, node.inventory(request)).await?;
    let shares = inventory.shares;
    // Only what the master signed is believed, so a lying node cannot fill its memory.
    for listing in &state.commit.placements {
        let placement = listing.id.to_bytes();
        if !shares.iter().any(|share| share.placement == placement) {
            continue;
        }
        let reply = within(patience, node.read_layout(ReadLayoutRequest { placement })).await;
        match reply.and_then(|reply| Ok(Layout::listed(listing, &reply.layout)?)) {
            Ok(layout) => _ = lock(layouts).insert(listing.id, layout),
            Err(fault) if ledger.state().commit.lists(listing.id) => return Err(fault),
            Err(_) => {}
        }
    }
    if shares
        .iter()
        .any(|share| share.state() == ShareState::Unknown)
    {
        return Err(Fault::unwell("holds shares that the catalog does not know"));
    }
    if (inventory.commit).is_some_and(|stamp| !ledger.state().commit.descends_from(stamp)) {
        return Err(Fault::unwell("holds another history than the master"));
    }
    Ok(())
}
