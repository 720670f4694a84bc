//! Recording revocations, and telling the nodes.

use crate::fleet::Fleet;
use crate::ledger::Ledger;
use crate::model::state::{Space, Step};
use dmuss_daemon::Call;
use dmuss_proto::v1::{Outcome, Revocation};
use dmuss_proto::{Result, blocking};
use std::time::Duration;

/// Not safe to cancel.
pub async fn revoke(
    ledger: &Ledger,
    fleet: &Fleet,
    call: &Call,
    revoke: Vec<Revocation>,
) -> Result<Outcome> {
    let step = Step {
        revoke,
        space: Space::Reserve,
        ..Step::default()
    };
    let owing_nodes = fleet
        .commit(call.unless_revoked(ledger.turn()).await?, step)
        .await?;
    let state = ledger.state();
    let nodes = state.roster.addresses().map(|(node, _)| node);
    let old = fleet.health(|health| {
        Vec::from_iter(nodes.filter(|node| {
            health.is_admitted(node) && health.get(node).is_some_and(|node| !node.follows_keys)
        }))
    });
    let mut notes = Vec::from_iter((!old.is_empty()).then(|| {
        format!("until they are upgraded, these nodes refuse only the serial numbers that were revoked one by one: {}", old.join(", "))
    }));
    notes.extend((!ledger.is_remembered()).then(|| {
        "the master cannot write to its identity folder, so only its catalog and the nodes know of this; \
         keep the catalog if you ever restore the nodes".into()
    }));
    outlast_revocations(ledger).await;
    Ok(Outcome {
        owing_nodes,
        notes,
        ..Outcome::default()
    })
}

/// Certificates are dated in whole seconds. One that is issued after this returns is not taken for
/// one of those that were just revoked.
pub async fn outlast_revocations(ledger: &Ledger) {
    let (state, now) = (ledger.state(), ledger.term.now());
    if state
        .roster
        .revocations
        .iter()
        .any(|one| one.until == now.as_secs() as i64)
    {
        let rest = Duration::from_secs(now.as_secs() + 1) - now;
        // By the clock that dates certificates, which a runtime's timers need not follow.
        blocking(move || std::thread::sleep(rest)).await;
    }
}
