//! The commands of admins and writers.

use super::args::{AdminCommand, ApplyArgs};
use super::output::{Bar, counted, emit, say};
use super::{exit_code, prompt::prompt, status};
use dmuss::admin::{
    ApplyOptions, Batch, Client, Outcome, Receipt, RepairOptions, Status, provision,
};
use dmuss_input::{SecretName, environment, format_size, split_user, tree::SourceFile};
use dmuss_proto::{Error, ErrorKind, Result};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::{fs::File, path::Path, process::ExitCode};

struct Session<'a> {
    identity: &'a Path,
    admin: Client,
    bar: Bar,
}

pub async fn run(identity: &Path, command: AdminCommand) -> Result<ExitCode> {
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
        AdminCommand::Put {
            tree: Some(folder), ..
        } => session.write_many(Batch::from_tree(folder)?).await?,
        AdminCommand::Put {
            secret, file, cas, ..
        } => {
            session
                .put(&secret.unwrap_or_default(), file.as_deref(), cas)
                .await?
        }
        AdminCommand::Import { target, file } => {
            session.write_many(imported(&target, &file)?).await?
        }
        AdminCommand::Apply(args) => session.apply(&args).await?,
        AdminCommand::Rm(arg) => {
            let (user, name) = owner_and_name(&arg.secret)?;
            session.written(admin.delete(&user, name.as_str()).await)?;
            say!(
                "deleted {user}/{name}; `dmuss undelete` brings it back, and `dmuss destroy` erases it"
            );
        }
        AdminCommand::Undelete(arg) => {
            let (user, name) = owner_and_name(&arg.secret)?;
            say!(
                "restored {user}/{name}, version {}",
                session
                    .written(admin.undelete(&user, name.as_str()).await)?
                    .version
            );
        }
        AdminCommand::Destroy(arg) => {
            let (user, name) = owner_and_name(&arg.secret)?;
            let outcome = admin.destroy(&user, name.as_str()).await?;
            say!("destroyed {user}/{name}");
            mention(&outcome, "erase their shares");
        }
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

fn owner_and_name(text: &str) -> Result<(String, SecretName)> {
    let (user, name) = split_user(text)?;
    let name = name
        .ok_or_else(|| Error::bad_input(format!("give USER/NAME, such as {user}/db/password")))?;
    Ok((user, name))
}

fn imported(target: &str, file: &Path) -> Result<Batch> {
    let (user, prefix) = split_user(target.strip_suffix('/').unwrap_or(target))?;
    let prefix = prefix
        .map(|prefix| format!("{prefix}/"))
        .unwrap_or_default();
    let mut pairs = environment::read(file)?.into_iter();
    pairs.try_fold(Batch::new(), |batch, (name, value)| {
        batch.put(&user, &format!("{prefix}{name}"), value)
    })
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
    fn written(&self, result: Result<Receipt>) -> Result<Receipt> {
        self.bar.clear();
        let receipt = result?;
        if !receipt.degraded_nodes.is_empty() {
            say!(
                "warning: these nodes missed the write, and are repaired when they return: {}",
                receipt.degraded_nodes.join(", ")
            );
        }
        Ok(receipt)
    }

    fn rewritten(&self, result: Result<Outcome>) -> Result<()> {
        self.bar.clear();
        let outcome = result?;
        say!("rewrote {}", format_size(outcome.bytes));
        mention(&outcome, "erase their old shares");
        Ok(())
    }

    async fn write_many(&self, batch: Batch) -> Result<()> {
        batch.notes().iter().for_each(|note| say!("note: {note}"));
        let (count, bytes) = (batch.len(), batch.bytes());
        self.written(self.admin.write(batch).await)?;
        say!(
            "stored {}, {}",
            counted(count, "secret"),
            format_size(bytes)
        );
        Ok(())
    }

    async fn put(&self, secret: &str, file: Option<&Path>, cas: Option<u64>) -> Result<()> {
        let (user, name) = owner_and_name(secret)?;
        let write = async |batch: Batch| {
            self.admin
                .write(cas.into_iter().fold(batch, Batch::if_version))
                .await
        };
        let stream = async |source: File| {
            self.admin
                .put_stream(&user, name.as_str(), cas, source)
                .await
        };
        let result = match file.filter(|&file| file != "-") {
            // What was typed here may be the value itself, so the message does not repeat it.
            Some(path)
                if !path.exists()
                    && path.components().count() == 1
                    && path.extension().is_none() =>
            {
                Err(Error::bad_input(
                    "the FILE argument names no file. A value is never an argument, as others could see it: pipe it in, or leave FILE out to be asked",
                ))
            }
            Some(path) if SourceFile::single(&user, name.clone(), path)?.is_some() => {
                write(Batch::new().put_file(&user, name.as_str(), path)?).await
            }
            Some(path) => stream(File::open(path).map_err(Error::file("open", path))?).await,
            None if io::stdin().is_terminal() => {
                write(Batch::new().put(&user, name.as_str(), prompt(secret).await?)?).await
            }
            None => stream(io::stdin().as_fd().try_clone_to_owned()?.into()).await,
        };
        say!(
            "stored {user}/{name}, version {}",
            self.written(result)?.version
        );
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

    async fn apply(&self, args: &ApplyArgs) -> Result<()> {
        let Some(file) = &args.topology else {
            return self.rewritten(self.admin.abort_apply().await);
        };
        let target = super::read_topology(file)?;
        let mut options = ApplyOptions::default();
        (options.dry_run, options.destroy_secrets) = (true, args.destroy_secrets);
        // Also before a real run, so that no identity is issued for a change that the master refuses.
        let preview = self.admin.apply(&target, options).await?;
        if args.dry_run {
            emit(format!(
                "would rewrite {} ({} bytes)\n",
                format_size(preview.bytes),
                preview.bytes
            ))?;
            mention(&preview, "");
            return Ok(());
        }
        let dir = args
            .dir
            .clone()
            .unwrap_or_else(|| super::cluster_folder(self.identity));
        let Status {
            topology: current,
            target: under_way,
            ..
        } = self.admin.status().await?;
        if !args.no_issue {
            let certificate = |file: &Path| std::fs::read(file).ok();
            let before = Vec::from_iter(
                super::cert::certificate_files(&dir)
                    .iter()
                    .filter_map(|file| certificate(file)),
            );
            for folder in provision::extend_during(
                &current,
                under_way.as_deref(),
                &target,
                self.identity,
                &dir,
            )? {
                if certificate(&folder.join("cert.pem")).is_some_and(|now| before.contains(&now)) {
                    say!(
                        "kept the certificate in {}; if that name was removed since it was issued, it needs a new one",
                        folder.display()
                    );
                    continue;
                }
                let start = if folder.starts_with(dir.join("nodes")) {
                    "; start it with `dmuss node`, unless `dmuss up` is running"
                } else {
                    ""
                };
                say!("issued {}{start}", folder.display());
            }
        }
        for folder in provision::readdress(&current, &target, &dir)? {
            say!(
                "wrote the new address into {}; a daemon uses it once restarted",
                folder.display()
            );
        }
        options.dry_run = false;
        self.rewritten(self.admin.apply(&target, options).await)
    }
}
