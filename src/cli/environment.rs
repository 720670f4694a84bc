//! Secrets as a whole environment: loading them, and `exec`.

use super::args::ExecArgs;
use super::output::say;
use super::{Limits, child, follow};
use dmuss::user::{Client, Snapshot};
use dmuss_input::environment::{self, Value, can_run_code, variable_of};
use dmuss_input::{format_size, limits::MAX_TEXT_BYTES};
use dmuss_proto::{Error, ErrorKind, Result};
use std::ffi::OsStr;
use std::os::unix::{ffi::OsStrExt, process::CommandExt};
use std::process::{Command, ExitCode};

pub type Variables = Vec<(String, Value)>;

/// The `wanted` secrets under a prefix, in memory and by name.
pub async fn load(
    snapshot: &Snapshot,
    prefix: &str,
    wanted: impl Fn(&str) -> bool,
) -> Result<Vec<(String, Value)>> {
    let mut downloads = snapshot.download(prefix, |_| true).await?;
    let (mut secrets, mut bytes, mut found) = (Vec::new(), 0, false);
    while let Some(secret) = downloads.next_secret() {
        found = true;
        if !wanted(&secret.name) {
            continue;
        }
        bytes += secret.size;
        if bytes > MAX_TEXT_BYTES as u64 {
            let (size, limit) = (
                format_size(downloads.total_bytes()),
                format_size(MAX_TEXT_BYTES as u64),
            );
            return Err(Error::bad_input(format!(
                "these secrets take {size}, and an environment at most {limit}; give a PREFIX, or use `dmuss get --tree`"
            )));
        }
        let mut value = Value::new(Vec::with_capacity(secret.size as usize));
        while let Some(chunk) = downloads.next_chunk().await? {
            value.extend_from_slice(&chunk);
        }
        secrets.push((secret.name, value));
    }
    // A mistyped prefix must not start a program without its secrets.
    if !found && !prefix.is_empty() {
        return Err(nothing_under(prefix));
    }
    secrets.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(secrets)
}

pub fn nothing_under(prefix: &str) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("there are no secrets under {prefix}; `dmuss ls` lists yours"),
    )
}

/// Every secret under the prefix as a variable, with a warning for each that is a way to run code.
async fn all_variables(snapshot: &Snapshot, prefix: &str) -> Result<Vec<(String, Value)>> {
    let variables = environment::variables(prefix, &load(snapshot, prefix, |_| true).await?)?;
    for (name, _) in variables.iter().filter(|(name, _)| can_run_code(name)) {
        say!(
            "warning: a secret sets {name}, so whoever can write it can run code in this command; \
             name the variables that you expect with --only"
        );
    }
    Ok(variables)
}

/// Just the variables in `only`. No other secret can add one, or make this fail.
async fn named_variables(
    snapshot: &Snapshot,
    prefix: &str,
    only: &[String],
) -> Result<Vec<(String, Value)>> {
    let only: Vec<_> = only.iter().map(|name| name.trim()).collect();
    if let Some(name) = only
        .iter()
        .find(|&&name| variable_of("", name).is_none_or(|valid| valid != name))
    {
        return Err(Error::bad_input(format!(
            "{name:?} is not the name of a variable; give --only names such as DB_URL, with commas between them"
        )));
    }
    let wanted = |name: &str| variable_of(prefix, name).is_some_and(|name| only.contains(&&*name));
    let variables = environment::variables(prefix, &load(snapshot, prefix, wanted).await?)?;
    let mut missing = only;
    missing.retain(|wanted| !variables.iter().any(|(name, _)| name == wanted));
    if !missing.is_empty() {
        let missing = missing.join(", ");
        return Err(Error::new(
            ErrorKind::NotFound,
            format!("no secret gives {missing}; check the prefix and --only against `dmuss ls`"),
        ));
    }
    Ok(variables)
}

/// Those in `only`, or without any, all.
pub async fn variables(snapshot: &Snapshot, prefix: &str, only: &[String]) -> Result<Variables> {
    match only {
        [] => all_variables(snapshot, prefix).await,
        only => named_variables(snapshot, prefix, only).await,
    }
}

pub fn set_variables<'a>(command: &'a mut Command, variables: &Variables) -> &'a mut Command {
    command.envs(
        variables
            .iter()
            .map(|(name, value)| (name, OsStr::from_bytes(value))),
    )
}

/// Returns only if the command cannot be run, with the exit code that a shell would give.
pub async fn exec(
    client: &Client,
    prefix: &str,
    args: &ExecArgs,
    limits: &Limits,
) -> Result<ExitCode> {
    let variables = follow::once(client, async |snapshot| {
        variables(snapshot, prefix, &args.only).await
    })
    .await?;
    let mut next = Command::new(&args.command[0]);
    set_variables(next.args(&args.command[1..]), &variables);
    limits.restore();
    Ok(child::not_started(&args.command, &next.exec()))
}
