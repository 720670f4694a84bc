//! `keep-history`: an admin's choice between histories that disagree.

use crate::fleet::Fleet;
use crate::ledger::Ledger;
use crate::model::choice;
use dmuss_daemon::Call;
use dmuss_proto::Result;

/// Records the choice and ends the epoch. The next one begins from it. Not safe to cancel.
pub async fn keep_history(ledger: &Ledger, fleet: &Fleet, call: &Call, id: &str) -> Result<()> {
    fleet.probe_all(fleet.term.timing.recheck()).await;
    let turn = call.unless_revoked(ledger.turn()).await?;
    let chosen =
        fleet.health(|health| choice::keep(&ledger.state(), health, id, &ledger.signer))?;
    turn.supersede(chosen, &format!("an admin has kept history {id}"))
        .await
}
