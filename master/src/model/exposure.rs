//! Who can learn what from a stored placement.

use super::rules::{Rules, stripe_policy, translate};
use dmuss_proto::format::layout::Layout;
use dmuss_proto::v1::{self, AuditResponse};
use dmuss_proto::{Error, Result};
use dmuss_scheme::Policy;
use std::collections::BTreeMap;

/// Adds one placement to a report, judged by what `roster` grants.
pub fn check(
    roster: &v1::Roster,
    policy: Policy,
    layout: &Layout,
    report: &mut AuditResponse,
) -> Result<()> {
    let access = Rules::granted(roster, layout)?;
    let mut exposed = BTreeMap::<_, u64>::new();
    for stripe in &layout.stripes {
        let code = translate(layout, stripe, &access)
            .ok_or_else(|| Error::format("a layout names an unknown node"))?;
        for exposure in code.exposures(&access, &stripe_policy(policy, layout, stripe)) {
            *exposed
                .entry((exposure.observer, exposure.users))
                .or_default() += exposure.symbols as u64 * stripe.cut.width;
        }
    }
    report.placements += 1;
    report.stripes += layout.stripes.len() as u64;
    let exposures = exposed
        .into_iter()
        .map(|((observer, users), bytes)| v1::Exposure {
            placement: layout.id.to_string(),
            observer,
            users,
            bytes,
        });
    report.exposures.extend(exposures);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::sample::{self, APART};
    use super::*;

    #[test]
    fn a_placement_is_exposed_to_a_user_that_is_granted_its_nodes() {
        let state = sample::state(APART);
        let step = sample::put(&state, "alice", "a");
        let exposed_under = |roster: &v1::Roster| {
            let (mut report, policy) = (AuditResponse::default(), state.rules.topology.policy);
            check(roster, policy, &step.added().unwrap().layout, &mut report).unwrap();
            Vec::from_iter(report.exposures.into_iter().flat_map(|found| found.users))
        };
        assert!(exposed_under(&state.roster).is_empty());
        let wider = sample::state("alice: n1 n2 n3 n4, bob: n3 n4 n5 n6 n7 n8");
        assert_eq!(exposed_under(&wider.roster), ["alice"]);
    }
}
