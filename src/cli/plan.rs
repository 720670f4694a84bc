//! `plan` and `design`, which need no cluster.

use super::args::{DesignArgs, PlanArgs, Privacy};
use super::output::{emit, say};
use dmuss_input::{Topology, parse_size, suggest};
use dmuss_proto::{Error, Result};
use dmuss_scheme::{Access, Planner, Policy};
use std::{path::Path, process::ExitCode};

const DEFAULT_BYTES: u64 = 1 << 20;

fn user(access: &Access, name: &str) -> Result<usize> {
    let (users, name) = (access.users(), name.trim());
    users.iter().position(|user| user == name).ok_or_else(|| {
        let hint = suggest(name, users.iter().map(String::as_str))
            .map(|near| format!("; did you mean {near}?"));
        Error::bad_input(format!(
            "the topology has no user {name}{}",
            hint.unwrap_or_default()
        ))
    })
}

/// Splits each `USER=VALUE`.
fn assignments(access: &Access, flag: &str, texts: &[String]) -> Result<Vec<(usize, String)>> {
    let mut all: Vec<(usize, String)> = Vec::new();
    for text in texts {
        let (name, value) = text.split_once('=').ok_or_else(|| {
            Error::bad_input(format!(
                "--{flag} takes USER={}, not {text}",
                flag.to_uppercase()
            ))
        })?;
        let user = user(access, name)?;
        if all.iter().any(|(other, _)| *other == user) {
            return Err(Error::bad_input(format!(
                "--{flag} names {name} twice; keep one"
            )));
        }
        all.push((user, value.into()));
    }
    Ok(all)
}

fn save(path: &Path, picture: String) -> Result<()> {
    std::fs::write(path, picture).map_err(Error::file("write", path))
}

pub fn plan(args: &PlanArgs) -> Result<ExitCode> {
    let topology = Topology::read(&args.topology)?;
    topology
        .warnings()
        .iter()
        .for_each(|warning| say!("warning: {warning}"));
    let access = topology.access()?;
    if !args.rate.is_empty() {
        let rates = assignments(&access, "rate", &args.rate)?;
        let verdict = dmuss_report::rate_verdict(&access, &topology.policy, &rates)
            .map_err(Error::bad_input)?;
        emit(verdict.text.trim_end().to_owned() + "\n")?;
        return Ok(if verdict.inside {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        });
    }
    let mut sizes = vec![
        if args.size.is_empty() {
            DEFAULT_BYTES
        } else {
            0
        };
        access.users().len()
    ];
    for (user, size) in assignments(&access, "size", &args.size)? {
        sizes[user] = parse_size(&size)?;
    }
    let planner = Planner::new(access, topology.policy).map_err(Error::bad_input)?;

    if let Some(pair) = &args.region {
        let users: Vec<_> = pair
            .split(',')
            .map(|name| user(planner.access(), name))
            .collect::<Result<_>>()?;
        let picture = match users[..] {
            [first, second] if first != second => dmuss_report::region_svg(&planner, first, second),
            _ => {
                return Err(Error::bad_input(
                    "--region takes two different users, as in alice,bob",
                ));
            }
        };
        match &args.svg {
            Some(path) => save(path, picture)?,
            None => emit(picture)?,
        }
        return Ok(ExitCode::SUCCESS);
    }
    let plan = planner.plan(&sizes).map_err(Error::bad_input)?;
    if let Some(path) = &args.svg {
        save(path, dmuss_report::plan_svg(&planner, &plan, &sizes))?;
    }
    let text = if args.json {
        dmuss_report::plan_json(&planner, &plan)
    } else {
        dmuss_report::plan_table(&planner, &plan, &sizes)
    };
    emit(text.trim_end().to_owned() + "\n").map(|()| ExitCode::SUCCESS)
}

pub fn design(args: &DesignArgs) -> Result<()> {
    let mut policy = Policy::default();
    policy.privacy = match args.privacy {
        Privacy::Perfect => dmuss_scheme::Privacy::Perfect,
        Privacy::Pairwise => dmuss_scheme::Privacy::Pairwise,
    };
    policy.colluding_users = args.colluding_users;
    policy.colluding_nodes = args.colluding_nodes;
    policy.down_nodes = args.down_nodes;
    policy.lost_nodes = args.lost_nodes.unwrap_or(args.down_nodes);
    emit(dmuss_report::design_toml(args.nodes, args.users, &policy).map_err(Error::bad_input)?)
}
