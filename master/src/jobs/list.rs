//! What is stored, without the values.

use crate::ledger::Ledger;
use crate::model::listing::{self, Kept};
use crate::model::scope::Scope;
use dmuss_input::{check_identifier, parse_prefix};
use dmuss_proto::Result;
use dmuss_proto::v1::{ListRequest, SecretVersion};

/// It blocks, for a time that grows with the answer.
pub fn list(
    ledger: &Ledger,
    ListRequest {
        user,
        prefix,
        history,
    }: ListRequest,
) -> Result<Vec<SecretVersion>> {
    let found = ledger.look(|state, names| {
        if history {
            let scope = Scope::secret(user, &prefix)?;
            let kept = listing::versions(state, names, &scope)?;
            return scope.check_count(kept.len(), None).map(|()| kept);
        }
        let mut users = match user.as_str() {
            "" => state.rules.planner.access().users().to_vec(),
            _ => check_identifier("user", &user).map(|()| vec![user])?,
        };
        users.sort();
        let (name, mut all) = (parse_prefix(&prefix)?, Vec::new());
        for user in users {
            all.extend(listing::current(
                state,
                names,
                &Scope {
                    user,
                    name: name.clone(),
                    is_prefix: true,
                },
            )?);
        }
        Ok(all)
    });
    Ok(found?.into_iter().map(Kept::describe).collect())
}
