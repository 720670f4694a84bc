//! `put` and `import`.

use super::admin::{Session, mention_missed};
use super::args::{CompareArgs, ImportArgs, ImportFormat, PutArgs};
use super::output::{counted, emit, say};
use super::verbs::{owner_and_name, owner_and_prefix};
use super::{Limits, child, prompt::prompt};
use dmuss::admin::{Batch, Format, ImportOptions, Source, WriteOptions, Written};
use dmuss_input::format_size;
use dmuss_proto::{Error, Result};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::unix::{fs::PermissionsExt, io::AsFd};
use std::path::Path;

/// 190 bits.
const GENERATED_CHARACTERS: usize = 32;

impl From<CompareArgs> for WriteOptions {
    fn from(args: CompareArgs) -> Self {
        let mut options = Self::default();
        (options.if_changed, options.dry_run) = (args.if_changed, args.dry_run);
        options
    }
}

/// Sorts out the arguments that the parser cannot tell apart.
fn settle(mut args: PutArgs) -> Result<PutArgs> {
    // In `put --generate USER/NAME`, the name was taken for the length.
    if let (None, Some(length)) = (&args.secret, &mut args.generate) {
        args.secret = length.take();
    }
    // `--` also ends the options, as in `put -- USER/NAME FILE` and `put USER/NAME -- FILE`.
    if args.secret.is_none() && args.tree.is_none() {
        if args.command.len() > 2 || args.command.is_empty() {
            return Err(Error::bad_input(
                "give USER/NAME first, such as alice/db/password",
            ));
        }
        args.secret = Some(args.command.remove(0).to_string_lossy().into());
        args.file = args.command.pop().map(Into::into);
    } else if let [word] = &args.command[..] {
        let is_path = word.as_encoded_bytes().contains(&b'/');
        let is_program = |found: &std::fs::Metadata| {
            found.is_dir() || is_path && found.is_file() && found.permissions().mode() & 0o111 != 0
        };
        if word == "-"
            || Path::new(word)
                .metadata()
                .is_ok_and(|found| !is_program(&found))
        {
            say!(
                "warning: the word after -- names a file that is no program, so that file is stored; to run a command of that name, put `env` before it"
            );
            args.file = args.command.pop().map(Into::into);
        }
    }
    Ok(args)
}

impl Session<'_> {
    pub async fn put(&self, args: PutArgs, limits: &Limits) -> Result<()> {
        let args = settle(args)?;
        let options = self.options(args.compare, false)?;
        if let Some(folder) = &args.tree {
            let batch = Batch::from_tree(folder)?;
            batch.notes().iter().for_each(|note| say!("note: {note}"));
            let size = (batch.len(), batch.bytes());
            return self.tell(self.admin.write_with(batch, options).await, options, size);
        }
        let secret = args.secret.as_deref().unwrap_or_default();
        let (owners, name) = secret.split_once('/').unwrap_or((secret, ""));
        let targets = owners
            .split(',')
            .map(|user| owner_and_name(&format!("{}/{name}", user.trim())));
        let (users, names): (Vec<_>, Vec<_>) = targets.collect::<Result<_>>()?;
        let (users, name) = (Vec::from_iter(users.iter().map(String::as_str)), &names[0]);
        let source = source(&args, secret, limits).await?;
        let written = self
            .admin
            .put_from(&users, name, source, args.cas, options)
            .await;
        self.bar.clear();
        let written = written?;
        written
            .warnings
            .iter()
            .for_each(|warning| say!("warning: {warning}"));
        match (&written.receipt, &users[..]) {
            _ if options.dry_run => return tell_dry_run(&written, options),
            (None, _) => say!(
                "{}/{name} is unchanged, so no version was made",
                users.join(",")
            ),
            (Some(receipt), [user]) => say!("stored {user}/{name}, version {}", receipt.version),
            (Some(_), _) => {
                let stored = users
                    .iter()
                    .filter(|user| !written.unchanged.contains(&format!("{user}/{name}")));
                say!(
                    "stored {name} for {}",
                    Vec::from_iter(stored.copied()).join(", ")
                );
            }
        }
        written
            .receipt
            .inspect(|receipt| mention_missed(&receipt.degraded_nodes));
        Ok(())
    }

    pub async fn import(&self, args: &ImportArgs) -> Result<()> {
        let options = self.options(args.compare, args.sync)?;
        let (user, prefix) = owner_and_prefix(&args.target)?;
        // As `alice/$STAGE` comes out when the variable is unset.
        if args.sync && prefix.is_empty() && args.target.ends_with('/') {
            return Err(Error::bad_input(format!(
                "the prefix after the slash is missing; give one, or just {user} to sync all that user's secrets"
            )));
        }
        let mut reading = ImportOptions::default();
        reading.expand = args.expand;
        reading.format = args.format.map(|format| match format {
            ImportFormat::Env => Format::Env,
            ImportFormat::Json => Format::Json,
            ImportFormat::Yaml => Format::Yaml,
        });
        let batch = Batch::import(&user, &prefix, &args.file, reading)?;
        batch.notes().iter().for_each(|note| say!("note: {note}"));
        batch
            .warnings()
            .iter()
            .for_each(|warning| say!("warning: {warning}"));
        let size = (batch.len(), batch.bytes());
        let written = match args.sync {
            true => self.admin.sync(&user, &prefix, batch, options).await,
            false => self.admin.write_with(batch, options).await,
        };
        self.tell(written, options, size)
    }

    /// The master refuses a writer too. This says so before a command has run or a value was typed.
    fn options(&self, mut args: CompareArgs, sync: bool) -> Result<WriteOptions> {
        args.if_changed |= sync;
        match (args.if_changed || args.dry_run) && !self.admin.may_manage() {
            true => Err(Error::denied(
                "--if-changed, --sync and --dry-run are for admins, as they would let a writer test a guess of a value",
            )),
            false => Ok(args.into()),
        }
    }

    /// Of a batch that had so many secrets and bytes.
    fn tell(
        &self,
        written: Result<Written>,
        options: WriteOptions,
        (count, bytes): (usize, u64),
    ) -> Result<()> {
        self.bar.clear();
        let written = written?;
        if options.dry_run {
            return tell_dry_run(&written, options);
        }
        written
            .receipt
            .as_ref()
            .inspect(|receipt| mention_missed(&receipt.degraded_nodes));
        written
            .removed
            .iter()
            .for_each(|name| say!("deleted {name}; `dmuss undelete` brings it back"));
        let [added, changed, removed, unchanged] = counts(&written);
        match options.if_changed {
            true => say!(
                "added {added}, changed {changed} and removed {removed}; left {unchanged} unchanged"
            ),
            false => say!(
                "stored {}, {}",
                counted(count, "secret"),
                format_size(bytes)
            ),
        }
        Ok(())
    }
}

fn counts(written: &Written) -> [usize; 4] {
    [
        &written.added,
        &written.changed,
        &written.removed,
        &written.unchanged,
    ]
    .map(Vec::len)
}

fn tell_dry_run(written: &Written, options: WriteOptions) -> Result<()> {
    let lists = [
        ("add", &written.added),
        ("change", &written.changed),
        ("remove", &written.removed),
    ];
    emit(String::from_iter(lists.iter().flat_map(|(verb, names)| {
        names.iter().map(move |name| format!("{verb} {name}\n"))
    })))?;
    let [added, changed, removed, unchanged] = counts(written);
    let rest = match options.if_changed || unchanged == 0 {
        true => format!("leave {unchanged} unchanged"),
        false => format!("store {unchanged} again unchanged, which --if-changed avoids"),
    };
    say!("would add {added}, change {changed}, remove {removed} and {rest}; nothing was done");
    Ok(())
}

async fn source(args: &PutArgs, secret: &str, limits: &Limits) -> Result<Source> {
    if let Some(length) = &args.generate {
        let length = length
            .as_ref()
            .map_or(Ok(GENERATED_CHARACTERS), |length| length.trim().parse());
        return Source::generated(length.map_err(|_| {
            Error::bad_input("--generate takes a number of characters, such as 32")
        })?);
    }
    Ok(match args.file.as_deref().filter(|&file| file != "-") {
        _ if !args.command.is_empty() => Source::output_of(child::unbound(&args.command, limits)),
        // What was typed here may be the value itself, so the message does not repeat it.
        Some(path)
            if !path.exists() && path.components().count() == 1 && path.extension().is_none() =>
        {
            return Err(Error::bad_input(
                "the FILE argument names no file. A value is never an argument, as others could see it: pipe it in, or leave FILE out to be asked",
            ));
        }
        Some(path) => Source::file(path),
        None if io::stdin().is_terminal() => {
            let line = prompt(secret).await?;
            if line.is_empty() {
                say!("warning: the value is empty");
            }
            Source::bytes(line)
        }
        None => Source::stream(File::from(io::stdin().as_fd().try_clone_to_owned()?)),
    })
}
