//! `cert ls`: asking the nodes which certificates they have seen.

use crate::fleet::{Fleet, call::within};
use crate::ledger::Ledger;
use crate::model::{certificates::Listing, fault::Fault};
use dmuss_daemon::Call;
use dmuss_fetch::Link;
use dmuss_proto::v1::{CertificatesRequest, CertificatesResponse, InventoryRequest};
use futures_util::future::join_all;

pub async fn certificates(
    ledger: &Ledger,
    fleet: &Fleet,
    call: &Call,
    request: CertificatesRequest,
) -> CertificatesResponse {
    let (state, links, term) = (ledger.state(), fleet.nodes.all(), &fleet.term);
    let ask = async |link: &Link| {
        let request = InventoryRequest {
            epoch: term.epoch,
            certificates_after: Some(request.after.clone()),
            ..InventoryRequest::default()
        };
        let inventory = within(
            term.timing.status_probe(),
            link.channel.node().inventory(request),
        )
        .await?;
        Ok::<_, Fault>((link.channel.peer().await.map_err(Fault::unwell)?, inventory))
    };
    let answers = join_all(links.iter().map(|link| ask(link))).await;

    let (mut listing, mut unheard_nodes) = (Listing::new(&state, &request.after), Vec::new());
    let now = term.now().as_secs() as i64;
    listing.add([fleet.nodes.identity.credentials().certificate.to_use(now)]);
    listing.add(call.last_use.after(&request.after));
    listing.add(answers.iter().flatten().map(|(shown, _)| shown.to_use(now)));
    listing.add(request.known);
    for (link, answer) in links.iter().zip(answers) {
        match answer {
            Ok((_, inventory)) if inventory.follows_keys => {
                listing.add_from_node(&link.name, inventory.certificates)
            }
            _ => unheard_nodes.push(link.name.clone()),
        }
    }
    CertificatesResponse {
        unheard_nodes,
        ..listing.finish(now)
    }
}
