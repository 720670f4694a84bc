//! Which nodes a placement can do without.

use crate::active::Active;
use crate::cluster::Rules;
use crate::quorum::{self, Failures};
use dmuss_proto::{Error, Result, lock};

/// Whether each of `users` can read without these nodes.
pub fn tolerates(rules: &Rules, users: &[usize], failures: &Failures) -> bool {
    let down = |user: usize| {
        rules
            .nodes_of(user)
            .filter(|node| failures.contains_key(*node))
            .count()
    };
    failures.is_empty()
        || users
            .iter()
            .all(|&user| down(user) <= rules.planner.policy().down_nodes)
}

pub fn check(rules: &Rules, users: &[usize], failures: &Failures) -> Result<()> {
    if tolerates(rules, users, failures) {
        return Ok(());
    }
    let nodes = quorum::describe(failures);
    Err(Error::too_few_nodes(format!(
        "too few good nodes, so nothing was stored; mend these and try again{nodes}"
    )))
}

impl Active {
    /// The nodes of these users that can take no share now, unless they are too many.
    pub async fn absentees(&self, rules: &Rules, users: &[usize]) -> Result<Failures> {
        let known = || -> Failures {
            let (roster, health) = (self.state().roster.stamp(), lock(&self.health));
            let nodes = users.iter().flat_map(|&user| rules.nodes_of(user));
            nodes
                .filter_map(|node| {
                    health
                        .obstacle(node, roster)
                        .map(|cause| (node.into(), cause))
                })
                .collect()
        };
        let mut failures = known();
        if !tolerates(rules, users, &failures) {
            // One may have come back since it was last probed.
            let links: Vec<_> = failures
                .keys()
                .filter_map(|node| self.nodes.link(node))
                .collect();
            self.probe_all(&links, Default::default(), self.timing.call / 2)
                .await;
            failures = known();
        }
        check(rules, users, &failures).map(|()| failures)
    }
}
