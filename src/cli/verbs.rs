//! What an admin does with stored secrets: `rollback`, `cp`, `mv`, `rm`, `undelete` and `destroy`.

use super::admin::{Session, mention, mention_missed};
use super::args::{CopyArgs, SecretArgs};
use super::output::{counted, say};
use super::prompt::{can_ask, confirm};
use super::suggest::{Wanted, users_name};
use dmuss::admin::{Affected, SecretInfo};
use dmuss_input::split_user;
use dmuss_proto::{Error, Result};

pub fn owner_and_name(text: &str) -> Result<(String, String)> {
    let (user, name) = split_user(text)?;
    let name = name
        .ok_or_else(|| Error::bad_input(format!("give USER/NAME, such as {user}/db/password")))?;
    Ok((user, name.into_string()))
}

/// The prefix may be empty.
pub fn owner_and_prefix(text: &str) -> Result<(String, String)> {
    let (user, prefix) = split_user(text.strip_suffix('/').unwrap_or(text))?;
    Ok((
        user,
        prefix
            .map(|prefix| prefix.into_string())
            .unwrap_or_default(),
    ))
}

impl Session<'_> {
    pub async fn rollback(&self, secret: &str, version: u64) -> Result<()> {
        let (user, name) = owner_and_name(secret)?;
        let receipt = self.admin.rollback(&user, &name, version).await;
        let receipt =
            self.written(users_name(&self.admin, (&user, &name), Wanted::Secret, receipt).await)?;
        say!(
            "stored {user}/{name}, version {}, with the value of version {version}",
            receipt.version
        );
        Ok(())
    }

    pub async fn copy(&self, args: &CopyArgs) -> Result<()> {
        let count = self
            .transfer(args, async |from, to| self.admin.copy(from, to).await)
            .await?;
        say!("copied {count} from {} to {}", args.from, args.to);
        Ok(())
    }

    pub async fn rename(&self, args: &CopyArgs) -> Result<()> {
        let count = self
            .transfer(args, async |from, to| self.admin.rename(from, to).await)
            .await?;
        say!(
            "moved {count} from {} to {}; the old versions stay hidden there until `dmuss destroy` erases them",
            args.from,
            args.to
        );
        Ok(())
    }

    async fn transfer(
        &self,
        args: &CopyArgs,
        call: impl AsyncFnOnce((&str, &str), (&str, &str)) -> Result<Affected>,
    ) -> Result<String> {
        let ((user, prefix), (to_user, _)) =
            (owner_and_prefix(&args.from)?, owner_and_prefix(&args.to)?);
        // As it was typed, since a final slash counts.
        let to = args.to.split_once('/').map_or("", |(_, name)| name);
        let affected = call((&user, &prefix), (&to_user, to)).await;
        self.affected((&user, &prefix), affected).await
    }

    pub async fn delete(&self, args: &SecretArgs) -> Result<()> {
        let (user, name) = target(args, "rm")?;
        if !args.recursive {
            let receipt = self.admin.delete(&user, &name).await;
            self.written(users_name(&self.admin, (&user, &name), Wanted::Secret, receipt).await)?;
            say!(
                "deleted {user}/{name}; `dmuss undelete` brings it back, and `dmuss destroy` erases it"
            );
            return Ok(());
        }
        let (hidden, shown): (Vec<_>, Vec<_>) = self
            .admin
            .list(&user, &name)
            .await?
            .into_iter()
            .partition(|secret| secret.deleted);
        let count = agreed(args, "Delete", &shown).await?;
        let count = self
            .affected(
                (&user, &name),
                self.admin.delete_prefix(&user, &name, count).await,
            )
            .await?;
        say!(
            "deleted {count} under {user}/{name}; `dmuss undelete -r` brings them back, and `dmuss destroy -r` erases them"
        );
        if !hidden.is_empty() {
            say!(
                "note: both would also take what was deleted there before:\n{}",
                listed(&hidden)
            );
        }
        Ok(())
    }

    pub async fn undelete(&self, args: &SecretArgs) -> Result<()> {
        let (user, name) = target(args, "undelete")?;
        if !args.recursive {
            let receipt = self.admin.undelete(&user, &name).await;
            let receipt = self
                .written(users_name(&self.admin, (&user, &name), Wanted::Secret, receipt).await)?;
            say!("restored {user}/{name}, version {}", receipt.version);
            return Ok(());
        }
        let mut hidden = self.admin.list(&user, &name).await?;
        hidden.retain(|secret| secret.deleted);
        let count = agreed(args, "Bring back", &hidden).await?;
        let count = self
            .affected(
                (&user, &name),
                self.admin.undelete_prefix(&user, &name, count).await,
            )
            .await?;
        say!("restored {count} under {user}/{name}:\n{}", listed(&hidden));
        Ok(())
    }

    pub async fn destroy(&self, args: &SecretArgs) -> Result<()> {
        let (user, name) = target(args, "destroy")?;
        let (outcome, wanted, what) = if args.recursive {
            let all = self.admin.list(&user, &name).await?;
            let (found, count) = (counted(all.len(), "secret"), Some(all.len() as u64));
            if agreed(args, "Destroy for good", &all).await?.is_none() && !args.yes {
                return Err(Error::bad_input(format!(
                    "this would destroy {found} under {user}/{name} for good, and there is no terminal to ask at; give --yes"
                )));
            }
            (
                self.admin.destroy_prefix(&user, &name, count).await,
                Wanted::Prefix,
                format!("{found} under "),
            )
        } else {
            (
                self.admin.destroy(&user, &name).await,
                Wanted::Secret,
                String::new(),
            )
        };
        let outcome = users_name(&self.admin, (&user, &name), wanted, outcome).await?;
        say!("destroyed {what}{user}/{name}");
        mention(&outcome, "erase their shares");
        Ok(())
    }

    /// How many secrets it was, in words.
    async fn affected(&self, prefix: (&str, &str), result: Result<Affected>) -> Result<String> {
        let affected = users_name(&self.admin, prefix, Wanted::Prefix, result).await?;
        mention_missed(&affected.degraded_nodes);
        Ok(counted(affected.count, "secret"))
    }
}

fn target(args: &SecretArgs, verb: &str) -> Result<(String, String)> {
    match (args.recursive, owner_and_prefix(&args.secret)?) {
        (true, (user, prefix)) if prefix.is_empty() => Err(Error::bad_input(format!(
            "give USER/PREFIX, such as {user}/app; a user's name alone is not taken for all its secrets"
        ))),
        (true, both) => Ok(both),
        (false, (user, prefix)) if args.secret.ends_with('/') && !prefix.is_empty() => {
            Err(Error::bad_input(format!(
                "with its final slash, that is a prefix; `dmuss {verb} -r {user}/{prefix}` takes all under it"
            )))
        }
        (false, _) => owner_and_name(&args.secret),
    }
}

/// At a terminal, asks whether to go on, and gives the count that was agreed to.
async fn agreed(args: &SecretArgs, verb: &str, secrets: &[SecretInfo]) -> Result<Option<u64>> {
    if args.yes || !can_ask() {
        return Ok(None);
    }
    // With none there is nothing to ask, and the master says so.
    if !secrets.is_empty() {
        let (count, prefix) = (
            counted(secrets.len(), "secret"),
            args.secret.trim_end_matches('/'),
        );
        confirm(&format!(
            "{}\n{verb} {count} under {prefix}?",
            listed(secrets)
        ))
        .await?;
    }
    Ok(Some(secrets.len() as u64))
}

fn listed(secrets: &[SecretInfo]) -> String {
    const SHOWN: usize = 20;
    let lines = secrets
        .iter()
        .take(SHOWN)
        .map(|secret| format!("  {}/{}", secret.user, secret.name));
    let rest = (secrets.len() > SHOWN).then(|| format!("  and {} more", secrets.len() - SHOWN));
    Vec::from_iter(lines.chain(rest)).join("\n")
}
