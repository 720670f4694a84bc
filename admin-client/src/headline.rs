//! The sentence that a status begins with.

use crate::{Reading, Status};

/// Names in one list. The rest are counted.
const SHOWN: usize = 5;

pub fn of(status: &Status) -> String {
    let is_split = status
        .histories
        .iter()
        .skip(1)
        .any(|other| !other.nodes.is_empty());
    let state = match status {
        Status { healthy: true, .. } => "healthy",
        _ if is_split => "split between histories",
        Status { applying: true, .. } => "applying a topology change",
        _ => "degraded",
    };
    let clauses = readers(status).into_iter().chain(remedy(status, is_split));
    match Vec::from_iter(clauses).join("; ") {
        rest if rest.is_empty() => format!("cluster {} is {state}", status.cluster),
        rest => format!("cluster {} is {state}: {rest}", status.cluster),
    }
}

fn readers(status: &Status) -> Option<String> {
    let who = |reading| {
        Vec::from_iter(
            status
                .users
                .iter()
                .filter(|user| user.reading == Some(reading))
                .map(|user| user.name.as_str()),
        )
    };
    let (unable, at_risk) = (who(Reading::Unable), who(Reading::AtRisk));
    let risk = format!(
        "{} {} one fault from",
        listed(&at_risk),
        if at_risk.len() == 1 { "is" } else { "are" }
    );
    Some(match (&unable[..], &at_risk[..]) {
        _ if status.users.iter().all(|user| user.reading.is_none()) => return None,
        ([], []) => "every user can read, and still could after one more fault".into(),
        ([], _) => format!("every user can read, but {risk} being unable to"),
        (_, []) => format!("{} cannot read", listed(&unable)),
        _ => format!("{} cannot read, and {risk} that", listed(&unable)),
    })
}

fn remedy(status: &Status, is_split: bool) -> Option<String> {
    let down = Vec::from_iter(
        status
            .nodes
            .iter()
            .filter(|node| !node.up)
            .map(|node| node.name.as_str()),
    );
    let troubled = Vec::from_iter(
        status
            .nodes
            .iter()
            .filter(|node| node.problem.is_some())
            .map(|node| node.name.as_str()),
    );
    Some(match status {
        Status { healthy: true, .. } => {
            let is_bare = status
                .users
                .iter()
                .any(|user| user.reading == Some(Reading::AtRisk));
            return is_bare.then(|| "the policy allows that, until you raise down_nodes".into());
        }
        _ if is_split => "choose one with `dmuss keep-history`".into(),
        _ if !down.is_empty() => format!(
            "start {}, or replace {}",
            listed(&down),
            if down.len() == 1 { "it" } else { "them" }
        ),
        _ if !status.lost.is_empty() => {
            "restore a node's data, or give up what is lost with `dmuss repair --drop-lost`".into()
        }
        _ if !troubled.is_empty() => format!("mend what the table says of {}", listed(&troubled)),
        Status { applying: true, .. } => {
            "wait for it, or undo it with `dmuss apply --abort`".into()
        }
        _ => "wait for the repair, which needs nothing from you".into(),
    })
}

fn listed(names: &[&str]) -> String {
    match names {
        [] => String::new(),
        [only] => (*only).into(),
        _ if names.len() > SHOWN => format!(
            "{} and {} more",
            names[..SHOWN - 1].join(", "),
            names.len() + 1 - SHOWN
        ),
        [first @ .., last] => format!("{} and {last}", first.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use crate::Status;
    use dmuss_proto::v1;

    /// Of users a, b, c and so on.
    fn headline(readings: &str, down: &[&str], edit: fn(&mut v1::StatusResponse)) -> String {
        let user = |(name, reading): (char, &str)| v1::UserStatus {
            name: name.into(),
            reading: reading.into(),
            ..Default::default()
        };
        let mut status = v1::StatusResponse {
            cluster: "x".into(),
            users: ('a'..).zip(readings.split(' ')).map(user).collect(),
            nodes: down
                .iter()
                .map(|&name| v1::NodeStatus {
                    name: name.into(),
                    ..Default::default()
                })
                .collect(),
            ..Default::default()
        };
        edit(&mut status);
        Status::from(status).headline
    }

    #[test]
    fn it_says_who_cannot_read_who_is_close_and_what_to_do() {
        for (found, expected) in [
            (
                headline("safe safe", &[], |status| status.healthy = true),
                "healthy: every user can read, and still could after one more fault",
            ),
            (headline("", &[], |status| status.healthy = true), "healthy"),
            (
                headline("at_risk safe", &["n1"], |_| {}),
                "degraded: every user can read, but a is one fault from being unable to; start n1, or replace it",
            ),
            (
                headline("unable at_risk at_risk safe", &["n1", "n2"], |_| {}),
                "degraded: a cannot read, and b and c are one fault from that; start n1 and n2, or replace them",
            ),
            (
                headline(&["unable"; 7].join(" "), &[], |status| {
                    status.lost = vec!["a/key".into()]
                }),
                "degraded: a, b, c, d and 3 more cannot read; restore a node's data, or give up what is lost with `dmuss repair --drop-lost`",
            ),
        ] {
            assert_eq!(found, format!("cluster x is {expected}"));
        }
    }
}
