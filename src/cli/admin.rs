//! The commands of admins and writers.

use super::args::AdminCommand;
use super::output::{Bar, counted, emit, say};
use super::{Limits, exit_code, status};
use dmuss::admin::{Client, Outcome, Receipt, RepairOptions, provision};
use dmuss_input::format_size;
use dmuss_proto::{ErrorKind, Result};
use std::{path::Path, process::ExitCode};

pub struct Session<'a> {
    pub identity: &'a Path,
    pub admin: Client,
    pub bar: Bar,
}

pub async fn run(identity: &Path, command: AdminCommand, limits: &Limits) -> Result<ExitCode> {
    let bar = Bar::new();
    let session = Session {
        identity,
        admin: Client::open(identity)?.on_progress(bar.follower()),
        bar,
    };
    let admin = &session.admin;
    match command {
        AdminCommand::Status { json, wait } => {
            return status::status(admin, identity, json, wait).await;
        }
        AdminCommand::Audit { json } => return status::audit(admin, json).await,
        AdminCommand::Repair {
            drop_lost,
            erase_unknown,
        } => {
            let mut options = RepairOptions::default();
            (options.drop_lost, options.erase_unknown) = (drop_lost, erase_unknown);
            return session.repair(options).await;
        }
        AdminCommand::Put(args) => session.put(args, limits).await?,
        AdminCommand::Import(args) => session.import(&args).await?,
        AdminCommand::Apply(args) => session.apply(&args).await?,
        AdminCommand::Rollback { secret, version } => session.rollback(&secret, version).await?,
        AdminCommand::Cp(args) => session.copy(&args).await?,
        AdminCommand::Mv(args) => session.rename(&args).await?,
        AdminCommand::Rm(args) => session.delete(&args).await?,
        AdminCommand::Undelete(args) => session.undelete(&args).await?,
        AdminCommand::Destroy(args) => session.destroy(&args).await?,
        AdminCommand::KeepHistory { id } => {
            let status = admin.keep_history(&id).await?;
            say!("kept history {}", id.trim());
            status
                .warnings
                .iter()
                .for_each(|warning| say!("note: {warning}"));
        }
        AdminCommand::Compact => session.rewritten(admin.compact().await)?,
        AdminCommand::Refresh => session.rewritten(admin.refresh().await)?,
        AdminCommand::RotateKey => session.rotate_key().await?,
    }
    admin
        .warnings()
        .iter()
        .for_each(|warning| say!("warning: {warning}"));
    Ok(ExitCode::SUCCESS)
}

pub fn mention_missed(nodes: &[String]) {
    if !nodes.is_empty() {
        say!(
            "warning: these nodes missed the write, and are repaired when they return: {}",
            nodes.join(", ")
        );
    }
}

/// Passes on what a job left undone.
pub fn mention(outcome: &Outcome, owed: &str) {
    outcome.notes.iter().for_each(|note| say!("note: {note}"));
    if !outcome.owing_nodes.is_empty() {
        say!(
            "warning: these nodes could not be reached, and {owed} when they return: {}",
            outcome.owing_nodes.join(", ")
        );
    }
}

impl Session<'_> {
    pub fn written(&self, result: Result<Receipt>) -> Result<Receipt> {
        self.bar.clear();
        result.inspect(|receipt| mention_missed(&receipt.degraded_nodes))
    }

    pub fn rewritten(&self, result: Result<Outcome>) -> Result<()> {
        self.bar.clear();
        let outcome = result?;
        say!("rewrote {}", format_size(outcome.bytes));
        mention(&outcome, "erase their old shares");
        Ok(())
    }

    async fn repair(&self, options: RepairOptions) -> Result<ExitCode> {
        let result = self.admin.repair(options).await;
        self.bar.clear();
        let outcome = result?;
        say!("rebuilt {}", format_size(outcome.bytes));
        mention(&outcome, "are repaired");
        if outcome.lost.is_empty() {
            return Ok(ExitCode::SUCCESS);
        }
        say!(
            "{}",
            if options.drop_lost {
                "gave up on these secrets:"
            } else {
                "these secrets cannot be rebuilt; restore a node's data, or give them up with --drop-lost:"
            }
        );
        emit(outcome.lost.join("\n") + "\n")?;
        Ok(if options.drop_lost {
            ExitCode::SUCCESS
        } else {
            exit_code(ErrorKind::TooFewNodes)
        })
    }

    async fn rotate_key(&self) -> Result<()> {
        let result = self.admin.rotate_key().await;
        self.bar.clear();
        let outcome = result?;
        let status = self.admin.status().await?;
        let key = status.signing_keys.last().map_or("", String::as_str);
        say!(
            "rewrote {}, and retired the old key; the new one is",
            format_size(outcome.bytes)
        );
        emit(format!("{key}\n"))?;
        mention(&outcome, "learn of it");
        let mut folders = provision::folders(super::cluster_folder(self.identity));
        folders.push(self.identity.into());
        let pinned = folders
            .iter()
            .filter(|folder| provision::pin_key(folder, &status.cluster, key).unwrap_or(false));
        say!(
            "note: wrote it into the config.toml of {}; all others learn it as they read",
            counted(pinned.count(), "folder")
        );
        say!(
            "note: back up the master's signing.pem, copy it to each standby, and take a new backup of the nodes"
        );
        Ok(())
    }
}
