//! `ls` and `history`, for users and for admins. Neither shows a value.

use super::args::ListCommand;
use super::output::{emit, emit_json, say, table};
use super::suggest::{self, Wanted};
use super::verbs::{owner_and_name, owner_and_prefix};
use dmuss::{admin, user};
use dmuss_input::format_size;
use dmuss_proto::{Error, Result, certificate::Role, config::Config};
use std::io::{self, IsTerminal};
use std::{path::Path, time::SystemTime};

#[derive(serde::Serialize)]
struct Row {
    /// Only an admin is shown it.
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<String>,
    name: String,
    version: u64,
    size: u64,
    created: String,
    /// It cannot be read.
    deleted: bool,
    /// Only an admin is told that this is why.
    #[serde(skip_serializing_if = "Option::is_none")]
    lost: Option<bool>,
}

fn time(at: SystemTime) -> String {
    jiff::Timestamp::try_from(at)
        .map(|time| format!("{time:.0}"))
        .unwrap_or_default()
}

impl From<user::Info> for Row {
    fn from(info: user::Info) -> Self {
        Self {
            user: None,
            name: info.name,
            version: info.version,
            size: info.size,
            created: time(info.created),
            deleted: info.deleted,
            lost: None,
        }
    }
}

impl From<admin::SecretInfo> for Row {
    fn from(info: admin::SecretInfo) -> Self {
        Self {
            user: Some(info.user),
            name: info.name,
            version: info.version,
            size: info.size,
            created: time(info.created),
            deleted: info.deleted || info.lost,
            lost: Some(info.lost),
        }
    }
}

impl Row {
    fn path(&self) -> String {
        self.user
            .as_ref()
            .map_or_else(|| self.name.clone(), |user| format!("{user}/{}", self.name))
    }
}

pub async fn run(identity: &Path, command: ListCommand) -> Result<()> {
    let (rows, warnings) = match Config::read(identity)?.principal()?.role {
        Role::Admin | Role::Writer => {
            let admin = admin::Client::open(identity)?;
            (as_admin(&admin, &command).await?, admin.warnings())
        }
        _ => {
            let client = super::user::open(identity)?;
            (
                as_user(&client, &command).await?,
                Vec::from_iter(client.expiry_warning()),
            )
        }
    };
    match command {
        ListCommand::Ls { json: true, .. } | ListCommand::History { json: true, .. } => {
            emit_json(&rows)
        }
        ListCommand::Ls { .. } if !io::stdout().is_terminal() => {
            emit(String::from_iter(rows.iter().map(|row| row.path() + "\n")))
        }
        _ => emit(table(
            &[">VERSION", ">SIZE", "CREATED", "NAME"],
            rows.iter().map(cells),
        )),
    }?;
    warnings
        .iter()
        .for_each(|warning| say!("warning: {warning}"));
    Ok(())
}

fn cells(row: &Row) -> Vec<String> {
    let state = match (row.lost, row.deleted) {
        (Some(true), _) => " (lost)",
        (_, true) => " (deleted)",
        _ => "",
    };
    vec![
        row.version.to_string(),
        format_size(row.size),
        row.created.clone(),
        row.path() + state,
    ]
}

/// An empty list is no failure, and only a person is told what may have been meant.
async fn advise(is_empty: bool, advice: impl Future<Output = Option<String>>) {
    if is_empty && io::stderr().is_terminal() {
        advice
            .await
            .inspect(|advice| say!("note: nothing is under that prefix; {advice}"));
    }
}

async fn as_user(client: &user::Client, command: &ListCommand) -> Result<Vec<Row>> {
    let secrets = match command {
        ListCommand::Ls { deleted: true, .. } => {
            return Err(Error::denied(
                "only an admin lists deleted secrets; leave out --deleted",
            ));
        }
        ListCommand::Ls { prefix, .. } => {
            let prefix = prefix.as_deref().unwrap_or_default();
            let secrets = client.list(prefix).await?;
            advise(
                secrets.is_empty() && !prefix.is_empty(),
                suggest::of_own(client, prefix, Wanted::Prefix),
            )
            .await;
            secrets
        }
        ListCommand::History { name, .. } => {
            suggest::own_name(client, name, Wanted::Secret, client.history(name).await).await?
        }
    };
    Ok(secrets.into_iter().map(Row::from).collect())
}

async fn as_admin(admin: &admin::Client, command: &ListCommand) -> Result<Vec<Row>> {
    let secrets = match command {
        ListCommand::Ls {
            prefix, deleted, ..
        } => {
            let (user, prefix) = prefix
                .as_deref()
                .map(owner_and_prefix)
                .transpose()?
                .unwrap_or_default();
            let mut secrets = admin.list(&user, &prefix).await?;
            advise(
                secrets.is_empty() && !prefix.is_empty(),
                suggest::of_user(admin, &user, &prefix, Wanted::Prefix),
            )
            .await;
            secrets.retain(|secret| secret.deleted == *deleted);
            secrets
        }
        ListCommand::History { name, .. } => {
            let (user, name) = owner_and_name(name)?;
            suggest::users_name(
                admin,
                (&user, &name),
                Wanted::Secret,
                admin.history(&user, &name).await,
            )
            .await?
        }
    };
    Ok(secrets.into_iter().map(Row::from).collect())
}
