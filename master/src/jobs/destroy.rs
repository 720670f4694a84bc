//! Removing every version of some secrets, and erasing every share that held one.
//!
//! A secret that has leaked cannot wait, so this goes ahead of every other job.

use super::progress::Progress;
use super::rewrite::{Redundancy, Rewrite, Rewriter};
use crate::model::receipts::{Refusal, RequestId};
use crate::model::{compaction, scope::Scope, selection::Omit};
use dmuss_daemon::Call;
use dmuss_proto::{Error, ErrorKind, Result, v1::Outcome};

/// With a `count`, only if the secrets are just so many. Not safe to cancel.
pub async fn destroy(
    rewriter: &Rewriter,
    call: &Call,
    id: RequestId,
    doomed: Scope,
    count: Option<u64>,
    progress: &Progress,
) -> Result<Outcome> {
    let (
        Rewriter {
            ledger,
            claims,
            fleet,
        },
        user,
    ) = (rewriter, doomed.user.as_str());
    let _alone = call.unless_revoked(claims.destroying.hold(&[user])).await?;
    let (mut turn, mut writing) = (call.unless_revoked(ledger.turn()).await?, None);
    // Only a write of these very secrets is let finish first.
    if turn.judged.touch(&doomed) {
        drop(turn);
        writing = Some(call.unless_revoked(ledger.writing.hold(&[user])).await?);
        turn = call.unless_revoked(ledger.turn()).await?;
    }
    if turn.receipts.version(&id).is_some() {
        drop((turn, writing));
        fleet.announce(fleet.concerning([user]), "").await?;
        return Ok(rewriter.finish(0).await);
    }
    ledger.state().rules.find_user(user)?;
    ledger.state().check_known([user])?;
    turn.receipts.check_not_refused(&id)?;
    let names = ledger.names(|names| names.within(&doomed));
    if !names.is_empty() {
        let counted = doomed.check_count(names.len(), count);
        counted.map_err(|error| turn.receipts.refuse(id, Refusal::Lasting(error)))?;
    }
    if doomed.is_prefix {
        call.about(names.iter().map(|name| format!("{user}/{name}")));
        call.starts();
    }
    turn.destroying.push(doomed.clone());
    drop((turn, writing));

    let claim = claims.seize(&doomed).await;
    let how = Rewrite {
        omit: Omit::Secrets(doomed.clone()),
        request: Some(id),
        coding: compaction::coding(&claim.placements),
        // A leaked secret cannot wait for a node to return.
        redundancy: Redundancy::Trade,
        ..Rewrite::default()
    };
    let rewritten = match call.check_caller() {
        Ok(()) => rewriter.rewrite(&claim, how, progress).await,
        Err(refusal) => Err(refusal),
    };
    let (held, mut nodes) = (
        claim.placements.len(),
        ledger.state().news_for([user]).nodes,
    );
    nodes.extend(
        claim
            .placements
            .iter()
            .flat_map(|placed| placed.layout.nodes.clone()),
    );
    drop(claim);
    ledger
        .turn()
        .await
        .destroying
        .retain(|scope| *scope != doomed);
    // Also when nothing is found: this may repeat a destroy that was cut short before its sweep.
    let outcome = rewriter.outcome(rewritten?, fleet.sweep_for(&nodes).await);
    let advice = ledger.names(|names| names.prefix_advice(user, &doomed.name, "destroy"));
    let found = match advice {
        Some(advice) if names.is_empty() && !doomed.is_prefix => Err(Error::new(
            ErrorKind::NotFound,
            format!("{doomed} {advice}"),
        )),
        _ => doomed.check_count(held, None),
    };
    match found {
        Ok(()) => Ok(outcome),
        Err(absent) => Err(ledger
            .turn()
            .await
            .receipts
            .refuse(id, Refusal::Lasting(absent))),
    }
}
