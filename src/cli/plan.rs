//! `plan` and `design`, which need no cluster.

use super::args::{DesignArgs, PlanArgs, Privacy};
use super::output::{emit, say};
use dmuss_input::{Topology, parse_size, suggest};
use dmuss_proto::{Error, Result};
use dmuss_scheme::{Access, Planner, Policy, limits::MAX_DESIGN_USERS};
use std::{collections::HashSet, path::Path, process::ExitCode};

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
        let table = dmuss_report::plan_table(&planner, &plan, &sizes);
        table + "\n" + &dmuss_report::privacy_table(&planner, &plan, &sizes)
    };
    emit(text.trim_end().to_owned() + "\n").map(|()| ExitCode::SUCCESS)
}

/// The names that `--users` gives. A number stands for as many of `u1`, `u2`, … as are not `taken`.
fn user_names(words: &[String], taken: &[(String, Vec<String>)]) -> Result<Vec<String>> {
    let names: Vec<_> = words
        .iter()
        .map(|word| word.trim())
        .filter(|word| !word.is_empty())
        .collect();
    let is_number = |word: &str| word.parse::<f64>().is_ok() && !word.contains(char::is_alphabetic);
    match names[..] {
        [word] if is_number(word) => {
            let count = word
                .parse()
                .ok()
                .filter(|count| (1..=MAX_DESIGN_USERS).contains(count));
            let count = count.ok_or_else(|| {
                Error::bad_input(format!(
                    "--users takes a whole number from 1 to {MAX_DESIGN_USERS}, or names such as web,api,db"
                ))
            })?;
            let taken: HashSet<_> = taken.iter().map(|(name, _)| name.to_lowercase()).collect();
            let names = (1..).map(|number| format!("u{number}"));
            Ok(names
                .filter(|name| !taken.contains(name))
                .take(count)
                .collect())
        }
        _ => Ok(names.into_iter().map(String::from).collect()),
    }
}

fn extend(path: &Path, users: &[String]) -> Result<()> {
    let (text, origin) = (dmuss_input::text::read(path)?, path.display().to_string());
    let names = user_names(users, &Topology::parse(&text, &origin)?.users)?;
    let extension = dmuss_report::extend_toml(&text, &origin, &names).map_err(Error::bad_input)?;
    extension.notes.iter().for_each(|note| say!("{note}"));
    emit(extension.text)
}

pub fn design(args: &DesignArgs) -> Result<()> {
    if let Some(path) = &args.extend {
        return extend(path, &args.users);
    }
    let mut policy = Policy::default();
    policy.privacy = match args.privacy {
        Privacy::Perfect => dmuss_scheme::Privacy::Perfect,
        Privacy::Pairwise => dmuss_scheme::Privacy::Pairwise,
        Privacy::Cipher => dmuss_scheme::Privacy::Cipher,
    };
    policy.colluding_users = args.colluding_users;
    policy.colluding_nodes = args.colluding_nodes;
    policy.down_nodes = args.down_nodes;
    policy.lost_nodes = args.lost_nodes.unwrap_or(args.down_nodes);
    let sites = usize::from(args.sites.unwrap_or(0));
    policy.colluding_sites = args.colluding_sites.unwrap_or(sites.min(1));
    policy.down_sites = args.down_sites.unwrap_or(sites.min(1));
    let (nodes, names) = (args.nodes.unwrap_or(0), user_names(&args.users, &[])?);
    emit(dmuss_report::design_toml_for(sites, nodes, &names, &policy).map_err(Error::bad_input)?)
}
