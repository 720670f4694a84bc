//! Removing every version of a secret, and erasing every share that held one.

use super::progress::Progress;
use super::rewrite::{Redundancy, Rewrite, Rewriter};
use crate::model::receipts::{Refusal, RequestId};
use crate::model::{selection::Omit, state::SecretKey};
use dmuss_daemon::Call;
use dmuss_proto::{Error, ErrorKind, Result, v1::Outcome};

/// Not safe to cancel.
pub async fn destroy(
    rewriter: &Rewriter,
    call: &Call,
    id: RequestId,
    doomed: SecretKey,
) -> Result<Outcome> {
    let (
        Rewriter {
            ledger,
            claims,
            fleet,
            ..
        },
        (user, name),
    ) = (rewriter, &doomed);
    let foreground = call.unless_revoked(claims.foreground()).await?;
    let mut turn = call.unless_revoked(ledger.turn()).await?;
    if turn.receipts.version(&id).is_some() {
        drop(turn);
        fleet
            .announce(fleet.concerning([user.as_str()]), "")
            .await?;
        return Ok(rewriter.finish(0).await);
    }
    ledger.state().rules.find_user(user)?;
    ledger.state().check_known([user.as_str()])?;
    turn.receipts.check_not_refused(&id)?;
    turn.destroying = Some(doomed.clone());
    drop(turn);

    let claim = foreground.claim(|placed| placed.mentions(user, name)).await;
    let how = Rewrite {
        omit: Omit::Secret(doomed.clone()),
        request: Some(id),
        // A leaked secret cannot wait for a node to return.
        redundancy: Redundancy::Trade,
        ..Rewrite::default()
    };
    let rewritten = match call.check_caller() {
        Ok(()) => rewriter.rewrite(&claim, how, &Progress::default()).await,
        Err(refusal) => Err(refusal),
    };
    ledger.turn().await.destroying = None;
    // Also when nothing is found: this may repeat a destroy that was cut short before its sweep.
    let outcome = rewriter.finish(rewritten?).await;
    if claim.placements.is_empty() {
        let absent = Error::new(ErrorKind::NotFound, format!("{user}/{name} does not exist"));
        return Err(ledger
            .turn()
            .await
            .receipts
            .refuse(id, Refusal::Lasting(absent)));
    }
    Ok(outcome)
}
