//! Carrying out a [`Transfer`]: its values go from old shares to new ones, and never leave the master.
//!
//! It claims no placement, so that it waits for no rewrite. If one takes its shares away, or a write
//! changes its secrets, it begins again.

use super::batch::Batch;
use super::unfinished::{Unfinished, acknowledge, judge, turn_for};
use crate::jobs::{old_shares::OldShares, progress::Progress};
use crate::model::listing;
use crate::model::receipts::Refusal;
use crate::model::transfer::{Transfer, Worklist};
use crate::place::Placer;
use dmuss_daemon::Call;
use dmuss_input::limits::MAX_COPY_ATTEMPTS;
use dmuss_proto::{Error, ErrorKind, Result};
use dmuss_proto::{format::index::Entry, v1::Receipt};
use std::sync::Arc;

/// Not safe to cancel.
pub async fn transfer(
    placer: &Placer,
    call: Arc<Call>,
    id: &[u8],
    transfer: Transfer,
    progress: &Progress,
) -> Result<Receipt> {
    for _ in 0..MAX_COPY_ATTEMPTS {
        let mut batch = Batch::new(call.clone(), id, None)?;
        let Some(outcome) = attempt(placer, &mut batch, &transfer, progress)
            .await
            .transpose()
        else {
            continue;
        };
        return outcome.map(|receipt| match transfer {
            Transfer::Rollback(..) => receipt,
            _ => Receipt {
                count: receipt.version,
                version: 0,
                ..receipt
            },
        });
    }
    let scope = transfer.scope();
    Err(Error::new(
        ErrorKind::Conflict,
        format!("{scope} keeps changing, so nothing was done; run it again when its writers pause"),
    ))
}

/// `None` if it must begin again.
async fn attempt(
    placer: &Placer,
    batch: &mut Batch,
    transfer: &Transfer,
    progress: &Progress,
) -> Result<Option<Receipt>> {
    let (Placer { ledger, fleet, .. }, call) = (placer, batch.call.clone());
    let worklist = || ledger.look(|state, names| transfer.worklist(state, names));
    let mut turn = call.unless_revoked(ledger.turn()).await?;
    // First, as after a move there is nothing left to move.
    if let Some(number) = batch.repeats(turn.receipts.version(&batch.id)) {
        drop(turn);
        return acknowledge(
            fleet,
            transfer.users(),
            &call.request_id,
            number,
            Vec::new(),
        )
        .await
        .map(Some);
    }
    turn.receipts.check_not_refused(&batch.id)?;
    let list = worklist().map_err(|error| match error.kind() {
        ErrorKind::TooFewNodes => error,
        _ => turn.receipts.refuse(batch.id, Refusal::Lasting(error)),
    })?;
    let rules = ledger.state().rules.clone();
    drop(turn);
    batch.changes.extend(list.changes.clone())?;
    if !is_acceptable(placer, batch, &list, &worklist).await? {
        return Ok(None);
    }

    let mut unfinished = Unfinished::begin(placer, &rules, batch, false).await?;
    progress.begin(
        "copying",
        list.values.iter().map(|kept| kept.entry.size).sum(),
    );
    // All puts are for one user, so no other is asked for a value.
    let sources = unfinished
        .users
        .iter()
        .map(|_| listing::sources(&list.values));
    let mut old = OldShares::new(fleet, sources.collect(), progress);
    let payloads = unfinished.take_in(&mut old);
    if let Err(error) = call
        .unless_revoked(ledger.under(&rules, payloads))
        .await??
    {
        let has_moved = list
            .values
            .iter()
            .any(|kept| !ledger.state().commit.lists(kept.placed.id()));
        return if has_moved { Ok(None) } else { Err(error) };
    }

    let (users, is_current) = (transfer.users(), || {
        worklist().is_ok_and(|now| now.is_like(&list))
    });
    let turn = call.unless_revoked(turn_for(ledger, batch, &users)).await?;
    if !is_current() {
        return Ok(None);
    }
    // Its caller may have left, and with that the line that the call itself gets.
    batch.describe();
    call.starts();
    let number = |entries: &[Entry]| match transfer {
        Transfer::Rollback(..) => entries[0].version,
        _ => list.count,
    };
    unfinished.commit(turn, batch, number, is_current).await
}

/// Spares the copying of what would be refused. False if the list is outdated already, or the copy is done.
async fn is_acceptable(
    placer: &Placer,
    batch: &Batch,
    list: &Worklist,
    now: &impl Fn() -> Result<Worklist>,
) -> Result<bool> {
    let (_, mut turn) = turn_for(&placer.ledger, batch, &[]).await;
    Ok(now().is_ok_and(|now| now.is_like(list)) && judge(&mut turn, batch)?.done().is_none())
}
