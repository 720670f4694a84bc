//! A batch that gets a placement of its own. Its payload is placed first, and only its index waits
//! for the turn.

use super::batch::{Batch, merged};
use crate::fleet::Fleet;
use crate::ledger::{Ledger, Turn};
use crate::model::{names::Draft, rules::Rules, state::Step};
use crate::place::{Order, Placer, Placing, Slots};
use dmuss_proto::Result;
use dmuss_proto::format::index::Entry;
use dmuss_proto::v1::{Action, Receipt};
use std::sync::Arc;

pub struct Unfinished {
    pub placing: Placing,
    /// Positions in the planner, in rising order.
    pub users: Vec<usize>,
    /// For each change, its user's place among those.
    places: Vec<usize>,
}

pub enum Verdict {
    /// An earlier try stored it, and was given this number.
    Done(u64),
    Accepted(Vec<Entry>),
}

impl Unfinished {
    pub async fn begin(placer: &Placer, rules: &Arc<Rules>, batch: &Batch) -> Result<Self> {
        let (owners, users) = (batch.changes.owners(rules)?, batch.changes.users(rules)?);
        let order = Order {
            gaps: None,
            rules,
            users: &users,
            space: batch.changes.space(),
            request_ids: &batch.call.request_id,
        };
        Ok(Self {
            placing: Placing::begin(placer, order).await?,
            places: owners
                .iter()
                .map(|owner| users.partition_point(|user| user < owner))
                .collect(),
            users,
        })
    }

    /// Each user's payload.
    pub fn slots(&self, batch: &Batch) -> Vec<Slots> {
        let mut sizes = vec![Vec::new(); self.users.len()];
        for (&place, change) in self.places.iter().zip(&*batch.changes) {
            sizes[place].extend((change.action() == Action::Put).then_some(change.size));
        }
        sizes.into_iter().map(Slots::new).collect()
    }

    /// Commits the batch once its payload is placed. `number` gives the receipt's, which a repeat
    /// of the call gets too. Not safe to cancel.
    pub async fn commit(
        self,
        fleet: &Fleet,
        mut turn: Turn<'_>,
        batch: &Batch,
        number: impl FnOnce(&[Entry]) -> u64,
    ) -> Result<Receipt> {
        let (number, missed) = match judge(&mut turn, batch)? {
            Verdict::Done(number) => (number, Vec::new()),
            Verdict::Accepted(accepted) => {
                let (number, mut entries) = (number(&accepted), vec![Vec::new(); self.users.len()]);
                for (place, entry) in self.places.into_iter().zip(accepted) {
                    entries[place].push(entry);
                }
                batch.call.may_change();
                let staged = self.placing.finish(entries).await?;
                let step = Step {
                    add: Some(staged.addition()),
                    receipts: vec![(batch.id, number)],
                    space: batch.changes.space(),
                    ..Step::default()
                };
                turn.record(step).await?;
                (number, staged.missed)
            }
        };
        drop(turn);
        acknowledge(
            fleet,
            batch.changes.user_names(),
            &batch.call.request_id,
            number,
            missed,
        )
        .await
    }
}

pub fn judge(turn: &mut Turn, batch: &Batch) -> Result<Verdict> {
    if let Some(version) = batch.repeats(turn.receipts.version(&batch.id)) {
        return Ok(Verdict::Done(version));
    }
    let accepted = batch.accept(turn, &mut Draft::default());
    accepted
        .map(Verdict::Accepted)
        .map_err(|refusal| turn.receipts.refuse(batch.id, refusal))
}

/// Waits out a destroy of one of the batch's secrets, as a stream cannot be sent again.
pub async fn turn_for<'a>(ledger: &'a Ledger, batch: &Batch) -> Turn<'a> {
    loop {
        let turn = ledger.turn().await;
        if batch.being_destroyed(&turn).is_none() {
            return turn;
        }
        drop(turn);
        tokio::time::sleep(ledger.term.timing.quick_poll()).await;
    }
}

/// Returns once the readers of these users are sure to see the newest commit.
pub async fn acknowledge<'a>(
    fleet: &Fleet,
    users: impl IntoIterator<Item = &'a str>,
    request_id: &str,
    version: u64,
    missed: Vec<String>,
) -> Result<Receipt> {
    let unheard = fleet.announce(fleet.concerning(users), request_id).await?;
    Ok(Receipt {
        version,
        degraded_nodes: merged(missed, unheard),
        count: 0,
    })
}
