//! Taking a change of topology from the phase in force to its end.

use super::progress::Progress;
use super::rewrite::{Redundancy, Rewrite, Rewriter};
use crate::claims::Foreground;
use crate::ledger::Turn;
use crate::model::fault::{Failures, Fault};
use crate::model::fitness::Fitness;
use crate::model::hindrance::{self, Outlook};
use crate::model::state::{Step, superseded};
use crate::model::{placed::Placed, revoking, route, rules::Rules, selection::Omit};
use dmuss_proto::v1::{Outcome, Phase};
use dmuss_proto::{Error, ErrorKind, Result, blocking};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Why a change has not come to its end.
pub enum Halt {
    /// It was turned round, and whoever did that takes it from here.
    Aborted,
    HeldUp(Error),
}

impl Halt {
    /// `subject` is what the admin has asked for.
    pub fn explain(self, subject: &str) -> Error {
        match self {
            Self::Aborted => Error::new(ErrorKind::Conflict, format!("{subject} was aborted")),
            Self::HeldUp(error) => {
                error.context(format_args!("{subject} has begun, but is held up"))
            }
        }
    }
}

/// Goes on while the change has been turned round `turns` times. Only one may run at a time. Not
/// safe to cancel.
pub async fn carry_through(
    rewriter: &Rewriter,
    turns: u32,
    progress: &Progress,
) -> Result<Outcome, Halt> {
    let mut carrier = Carrier {
        rewriter,
        progress,
        bytes: 0,
        owing: Failures::new(),
    };
    loop {
        let rules = rewriter.ledger.state().rules.clone();
        if rules.phase == Phase::Settled {
            return Ok(rewriter.outcome(carrier.bytes, carrier.owing));
        } else if rules.turns != turns {
            return Err(Halt::Aborted);
        }
        if let Err(error) = carrier.end_phase(&rules).await
            && rewriter.ledger.state().rules.turns <= turns
        {
            return Err(Halt::HeldUp(hindrance::held_up(error, &rules)));
        }
    }
}

pub fn entering(rules: Arc<Rules>) -> Step {
    Step {
        rules: Some(rules),
        ..Step::default()
    }
}

/// Commits a new roster, unless `rules` have given way. Gives the nodes that missed it.
pub async fn commit(
    Rewriter { ledger, fleet, .. }: &Rewriter,
    turn: Turn<'_>,
    rules: &Arc<Rules>,
    mut step: Step,
) -> Result<Vec<String>> {
    let before = ledger.state();
    if !Arc::ptr_eq(&before.rules, rules) {
        return Err(superseded());
    }
    if let Some(next) = &step.rules {
        step.revoke = revoking::by_change(
            &before.roster,
            rules,
            next,
            ledger.term.now().as_secs() as i64,
        );
    }
    let nodes = before.roster.addresses().map(|(node, _)| node.to_owned());
    let (down, up): (Vec<_>, Vec<_>) =
        fleet.health(|health| nodes.partition(|node| health.is_down(node)));
    let committed = fleet.commit(turn, step).await;
    // Here, since a change that is held up may be undone at once, with new keys for those it removed.
    super::revoke::outlast_revocations(ledger).await;
    // One user's outage keeps a quorum of its nodes from hearing. That must not stop the others.
    let roster = ledger.state().roster.stamp();
    let has_heard = |node: &String| fleet.health(|health| health.roster_of(node)) >= Some(roster);
    match committed {
        Err(_) if roster != before.roster.stamp() && !up.is_empty() && up.iter().all(has_heard) => {
            Ok(down)
        }
        committed => committed,
    }
}

struct Carrier<'a> {
    rewriter: &'a Rewriter,
    progress: &'a Progress,
    bytes: u64,
    /// The nodes that still have old shares or an old roster.
    owing: Failures,
}

impl Carrier<'_> {
    /// Does all of a phase that can be done now, and enters the next if that was everything.
    async fn end_phase(&mut self, rules: &Arc<Rules>) -> Result<()> {
        let Rewriter {
            ledger,
            claims,
            fleet,
        } = self.rewriter;
        let present = rules.clone();
        let next = Arc::new(blocking(move || route::next(&present)).await?);
        if next.phase == Phase::Narrowed {
            return self.commit(rules, entering(next)).await;
        }
        let foreground = claims.foreground().await;
        // From here on nothing is staged under earlier rules, so whatever appears is fit.
        ledger
            .under(rules, claims.staging_only_under(rules))
            .await?;
        self.drop_unread_orphans(rules).await?;
        let judged = ledger.state();
        let fitness = blocking(move || Fitness::of(&judged)).await;
        let moved = self.move_data(&foreground, rules, &fitness).await;
        if moved.is_err() && rules.phase != Phase::Narrowed {
            return moved;
        }

        self.progress.begin("erasing", 0);
        let state = ledger.state();
        self.owing = fleet.sweep().await;
        let unclean = fleet.health(|health| hindrance::unclean(&state, self.owing.clone(), health));
        let standing = fitness.standing(&state, &unclean);
        if standing.is_over {
            return self.commit(rules, entering(next)).await;
        } else if !standing.grants.is_empty() {
            let step = Step {
                grants: standing.grants,
                ..Step::default()
            };
            self.commit(rules, step).await?;
        }
        moved?;
        hindrance::check_clean(&standing.unclean)?;
        hindrance::check_heard(&standing.misleading)?;
        Err(Error::too_few_nodes("some secrets have yet to move"))
    }

    /// A placement whose layout is not known can go unread if all its users are removed.
    async fn drop_unread_orphans(&self, rules: &Rules) -> Result<()> {
        let state = self.rewriter.ledger.state();
        let is_removed = |user: &String| rules.user(user).is_none();
        let orphans = state
            .unread()
            .filter(|listing| listing.users.iter().all(is_removed));
        let step = Step {
            remove: orphans.map(|listing| listing.id).collect(),
            ..Step::default()
        };
        match step.remove.is_empty() {
            true => Ok(()),
            false => self.rewriter.commit(step, Vec::new(), None).await,
        }
    }

    /// Rewrites the unfit placements. A user that cannot move stays, and is named in the error.
    async fn move_data(
        &mut self,
        foreground: &Foreground<'_>,
        rules: &Rules,
        fitness: &Fitness,
    ) -> Result<()> {
        let Rewriter { ledger, fleet, .. } = self.rewriter;
        if !fitness.unfit.is_empty() {
            fleet.probe_all(fleet.term.timing.recheck()).await;
        }
        let state = ledger.state();
        let stuck = fleet.health(|health| {
            Outlook::new(&state, health, &rules.target).stuck(rules, &fitness.unfit)
        });
        let unfit = (state.placements.iter()).filter(|placed| fitness.unfit.contains(&placed.id()));
        let users = unfit.flat_map(|placed| placed.users());
        let users: BTreeSet<_> = users
            .filter(|user| !stuck.has(user))
            .map(String::from)
            .collect();
        let Err(failure) = self.rewrite(foreground, fitness, users.clone()).await else {
            return stuck.check();
        };
        // Damage shows only in reading, and nobody who waits should wait for another's.
        if users.len() > 1 {
            let is_waiting =
                |user: &&String| state.roster.grant(user).is_some_and(|grant| grant.moving);
            for user in users.iter().filter(is_waiting) {
                if ledger.state().rules.turns == rules.turns {
                    self.rewrite(foreground, fitness, [user.clone()].into())
                        .await
                        .ok();
                }
            }
        }
        let mend = "mend the nodes, or see what is lost with `dmuss repair`";
        Err(failure.context(format_args!("some secrets could not be moved ({mend})")))
    }

    /// Moves some users out of the unfit placements.
    async fn rewrite(
        &mut self,
        foreground: &Foreground<'_>,
        fitness: &Fitness,
        users: BTreeSet<String>,
    ) -> Result<()> {
        let rules = self.rewriter.ledger.state().rules.clone();
        let omit = Omit::AllBut(users.clone());
        let wanted =
            |placed: &Placed| fitness.unfit.contains(&placed.id()) && omit.changes(placed, &rules);
        let (rewriter, reserved) = (self.rewriter, foreground.reserve(wanted).await);
        let how = || Rewrite {
            omit: Omit::AllBut(users.clone()),
            redundancy: Redundancy::Trade,
            ..Rewrite::default()
        };
        let rounds = rewriter.rounds(reserved.placements.clone()).await;
        let (bytes, rewritten) = rewriter
            .rewrite_rounds(&reserved, rounds, how, self.progress)
            .await;
        self.bytes += bytes;
        rewritten
    }

    async fn commit(&mut self, rules: &Arc<Rules>, step: Step) -> Result<()> {
        let turn = self.rewriter.ledger.turn().await;
        for node in commit(self.rewriter, turn, rules, step).await? {
            self.owing.insert(node, Fault::unwell("missed the change"));
        }
        Ok(())
    }
}
