//! `rotate-key`: one step towards retiring a signing key. Each step ends the epoch.

use super::progress::Progress;
use super::rewrite::{Redundancy, Rewrite, Rewriter};
use crate::epoch::Epoch;
use crate::model::rotation;
use dmuss_daemon::Call;
use dmuss_proto::{Error, Result, v1::Outcome};

/// `key` is the one to retire, in hex. Not safe to cancel.
pub async fn rotate_key(
    epoch: &Epoch,
    call: &Call,
    key: &str,
    progress: &Progress,
) -> Result<Outcome> {
    let (
        rewriter @ Rewriter {
            ledger,
            claims,
            fleet,
        },
        term,
    ) = (&epoch.rewriter, &epoch.term);
    let foreground = call.unless_revoked(claims.foreground()).await?;
    let accepted = fleet.nodes.identity.verifier.accepted_keys();
    let Some(position) = accepted.iter().position(|known| known == key) else {
        return Ok(rewriter.finish(0).await);
    };
    fleet.probe_all(term.timing.recheck()).await;
    let check = || fleet.health(|health| rotation::check(&ledger.state(), health));

    if position + 1 == accepted.len() {
        let unchanged = |error: Error| error.context("nothing has changed");
        check().map_err(unchanged)?;
        let (state, rules) = (ledger.state(), ledger.state().rules.clone());
        let users = state.placements.iter().flat_map(|placed| placed.users());
        let users =
            std::collections::BTreeSet::from_iter(users.filter_map(|user| rules.user(user)));
        (epoch.placer.absentees(&rules.quorum(users)).await)
            .map_err(|error| unchanged(error.into()))?;
        let turn = call.unless_revoked(ledger.turn()).await?;
        turn.change_key(ledger.signer.replaced()?).await?;
        return Ok(Outcome::default());
    }

    let held_up = |error: Error| {
        error.context("the new key is in use, but the old one is accepted until `dmuss rotate-key` is run again")
    };
    check().map_err(held_up)?;
    // All that this epoch has placed is sealed with the new key.
    let reserved = foreground
        .reserve(|placed| placed.id().epoch() != term.epoch)
        .await;
    let how = || Rewrite {
        // A stolen key cannot wait for a node to return.
        redundancy: Redundancy::Trade,
        ..Rewrite::default()
    };
    let rounds = rewriter.rounds(reserved.placements.clone()).await;
    let (bytes, rewritten) = rewriter
        .rewrite_rounds(&reserved, rounds, how, progress)
        .await;
    rewritten.map_err(held_up)?;
    let outcome = rewriter.finish(bytes).await;
    let turn = ledger.turn().await;
    check().map_err(held_up)?;
    turn.change_key(ledger.signer.retiring_others())
        .await
        .map_err(held_up)?;
    Ok(outcome)
}
