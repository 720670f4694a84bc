//! Running the privacy check again, on the codes that the nodes hold rather than on the catalog's.

use crate::active::{Active, within};
use crate::cluster::{Rules, stripe_policy, translate};
use dmuss_fetch::Link;
use dmuss_proto::format::layout::Layout;
use dmuss_proto::format::{Digest, PlacementId};
use dmuss_proto::v1::{self, AuditResponse, InventoryRequest, ReadLayoutRequest, ShareState};
use dmuss_proto::{Error, Result, blocking};
use dmuss_scheme::Policy;
use futures_util::future::join_all;
use std::collections::BTreeMap;
use std::sync::Mutex;

impl Active {
    pub async fn audit(&self) -> Result<AuditResponse> {
        let (links, layouts) = (self.nodes.all(), Mutex::default());
        let mut reads = Vec::new();
        for link in &links {
            let read = self.read_layouts(link, &layouts);
            reads.push(async move { Some(format!("node {}: {}", link.name, read.await.err()?)) });
        }
        let mut report = AuditResponse {
            unchecked: join_all(reads).await.into_iter().flatten().collect(),
            ..Default::default()
        };
        let (state, layouts) = (self.state(), layouts.into_inner().unwrap_or_default());
        blocking(move || {
            for layout in layouts.values() {
                check(
                    &state.roster,
                    state.rules.topology.policy,
                    layout,
                    &mut report,
                )?;
            }
            Ok(report)
        })
        .await
    }

    async fn read_layouts(
        &self,
        link: &Link,
        layouts: &Mutex<BTreeMap<Digest, Layout>>,
    ) -> Result<()> {
        let (mut node, state) = (link.channel.node(), self.state());
        let inventory = within(
            self.timing.call,
            node.inventory(InventoryRequest {
                epoch: self.epoch,
                scrub: false,
            }),
        )
        .await?;
        let held = |id: PlacementId| {
            inventory
                .shares
                .iter()
                .any(|share| share.placement == id.to_bytes())
        };
        // Only what the master signed is believed, so a lying node cannot fill its memory.
        for listing in state
            .commit
            .placements
            .iter()
            .filter(|listing| held(listing.id))
        {
            let reply = within(
                self.timing.call,
                node.read_layout(ReadLayoutRequest {
                    placement: listing.id.to_bytes(),
                }),
            )
            .await;
            match reply.and_then(|reply| Layout::listed(listing, &reply.layout)) {
                Ok(layout) => _ = dmuss_proto::lock(layouts).insert(layout.digest, layout),
                Err(error) if self.state().commit.lists(listing.id) => return Err(error),
                Err(_) => {}
            }
        }
        if inventory
            .shares
            .iter()
            .any(|share| share.state() == ShareState::Unknown)
        {
            return Err(Error::format("holds shares that the catalog does not know"));
        }
        Ok(())
    }
}

fn check(
    roster: &v1::Roster,
    policy: Policy,
    layout: &Layout,
    report: &mut AuditResponse,
) -> Result<()> {
    let access = Rules::granted(roster, layout)?;
    let mut exposed = BTreeMap::<_, u64>::new();
    for stripe in &layout.stripes {
        let code = translate(layout, stripe, &access)
            .ok_or_else(|| Error::format("a layout names an unknown node"))?;
        for exposure in code.exposures(&access, &stripe_policy(policy, layout, stripe)) {
            *exposed
                .entry((exposure.observer, exposure.users))
                .or_default() += exposure.symbols as u64 * stripe.cut.width;
        }
    }
    report.placements += 1;
    report.stripes += layout.stripes.len() as u64;
    let exposures = exposed
        .into_iter()
        .map(|((observer, users), bytes)| v1::Exposure {
            placement: layout.id.to_string(),
            observer,
            users,
            bytes,
        });
    report.exposures.extend(exposures);
    Ok(())
}
