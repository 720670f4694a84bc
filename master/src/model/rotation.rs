//! Whether the signing key can be replaced now.

use super::{choice, health::Health, placed::Index, stand_ins, state::State};
use dmuss_proto::{Error, Result};

/// Once the old key is retired, nothing that it has signed can be brought back. So all that may
/// still be wanted must be in the history in force, and every node must be able to follow.
pub fn check(state: &State, health: &Health) -> Result<()> {
    let nodes = || state.roster.addresses().map(|(node, _)| node);
    let old = nodes().filter(|node| {
        health
            .get(node)
            .is_some_and(|node| node.answers() && !node.follows_keys)
    });
    let old = Vec::from_iter(old).join(", ");
    let is_unknown = state.unread().next().is_some()
        || state
            .placements
            .iter()
            .any(|placed| placed.has(&Index::Unknown));
    let is_lost = health.lost.keys().any(|&id| state.commit.lists(id));
    if !old.is_empty() {
        Err(Error::bad_input(format!(
            "these nodes are too old to follow a new signing key; upgrade them first: {old}"
        )))
    } else if !choice::histories(state, health).is_empty()
        || stand_ins::endanger_anyone(&health.stand_ins, state)
    {
        Err(Error::bad_input(
            "another history or a missing volume may still be wanted, and could not come back under a new key; \
             settle what `dmuss status` shows, then run `dmuss repair --erase-unknown`",
        ))
    } else if is_unknown || is_lost || nodes().any(|node| health.hold(node).is_some()) {
        Err(Error::too_few_nodes(
            "some secrets cannot be read now; mend what `dmuss status` shows, or give them up with `dmuss repair --drop-lost`",
        ))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::super::{health::Hold, history::Scope};
    use super::*;

    #[test]
    fn old_nodes_other_histories_and_losses_each_stop_a_rotation() {
        let old = sample::state(APART);
        let state = sample::stored(&old, "alice");
        let verdict = |upset: &dyn Fn(&mut Health)| {
            let mut health = sample::health(&[("n2", &old)], &[("n1", &state)]);
            ["n1", "n2"]
                .iter()
                .for_each(|node| health.node(node).follows_keys = true);
            upset(&mut health);
            check(&state, &health)
                .err()
                .map(|error| error.to_string())
                .unwrap_or_default()
        };
        assert_eq!(verdict(&|_| {}), "");
        assert!(verdict(&|health| health.node("n1").follows_keys = false).ends_with("first: n1"));
        assert!(
            verdict(&|health| _ = health.note_hold("n2", Hold::Older(Scope::Whole)))
                .contains("another history")
        );
        assert!(
            verdict(&|health| health.note_lost(state.placements[0].id(), vec!["alice/a".into()]))
                .contains("--drop-lost")
        );
    }
}
