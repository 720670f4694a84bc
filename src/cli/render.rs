//! `render`: a template filled from one commit, and a file that changes only when that does.

use super::args::RenderArgs;
use super::environment::nothing_under;
use super::output::{emit, say};
use super::template::{self, Secrets};
use super::{Limits, child, follow};
use dmuss::user::{Client, Snapshot};
use dmuss_input::{format_size, limits::MAX_TEXT_BYTES};
use dmuss_proto::folder::write_private;
use dmuss_proto::{Error, ErrorKind, Result, blocking, secrecy::Plain};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use tokio::runtime::Handle;
use zeroize::Zeroizing;

pub async fn run(client: &Client, args: &RenderArgs, limits: &Limits) -> Result<()> {
    let text = dmuss_input::text::read(&args.template)?;
    let output = args.output.as_deref().filter(|&path| path != "-");
    let real = |path: &Path| path.canonicalize().ok();
    if output.is_some_and(|output| real(output).is_some() && real(output) == real(&args.template)) {
        return Err(Error::bad_input(
            "-o names the template, which would be lost; give another file",
        ));
    }
    let mut last = None;
    let update = async |snapshot: &Snapshot| {
        let rendered = fill(snapshot, &text, &args.template).await?;
        let is_new = match output.filter(|path| path.is_file() || !path.exists()) {
            Some(file) => !holds(file, rendered.as_bytes())?,
            None => last.as_ref() != Some(&rendered),
        };
        if !is_new {
            return Ok(());
        }
        match output {
            Some(path) => write_private(path, rendered.as_bytes())
                .inspect(|()| say!("wrote {}", path.display()))?,
            None => emit(rendered.as_bytes())?,
        }
        last = Some(rendered);
        match afterwards(args, limits).await {
            // The service that it reloads may not be running yet.
            Err(error) if args.watch => say!("warning: {error}"),
            outcome => outcome?,
        }
        Ok(())
    };
    match args.watch {
        true => follow::until_interrupted(client, update).await,
        false => follow::once(client, update).await,
    }
}

async fn fill(snapshot: &Snapshot, text: &str, path: &Path) -> Result<Zeroizing<String>> {
    let secrets = AtOneCommit(snapshot.clone(), Handle::current());
    let (text, origin) = (text.to_owned(), path.display().to_string());
    blocking(move || template::render(&text, &origin, secrets)).await
}

/// Whether a file has just these bytes. If so, it is made owner-only in place.
fn holds(path: &Path, bytes: &[u8]) -> Result<bool> {
    let Some(found) = path
        .metadata()
        .ok()
        .filter(|found| found.len() == bytes.len() as u64)
    else {
        return Ok(false);
    };
    let is_same = fs::read(path).is_ok_and(|old| *Zeroizing::new(old) == bytes);
    if is_same && found.permissions().mode() & 0o077 != 0 {
        fs::set_permissions(path, Permissions::from_mode(0o600))
            .map_err(Error::file("restrict", path))?;
    }
    Ok(is_same)
}

async fn afterwards(args: &RenderArgs, limits: &Limits) -> Result<()> {
    let Some(program) = args.command.first() else {
        return Ok(());
    };
    let ended = tokio::process::Command::from(child::command(&args.command, limits))
        .status()
        .await;
    let cause = match ended {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    Err(Error::new(
        ErrorKind::Io,
        format!(
            "the output is written, but {} failed: {cause}",
            program.display()
        ),
    ))
}

/// For a thread that may block.
struct AtOneCommit(Snapshot, Handle);

impl AtOneCommit {
    fn check_size(what: &str, bytes: u64) -> Result<()> {
        if bytes <= MAX_TEXT_BYTES as u64 {
            return Ok(());
        }
        let (size, most) = (format_size(bytes), format_size(MAX_TEXT_BYTES as u64));
        Err(Error::bad_input(format!(
            "{what} has {size}, and a template takes at most {most}; use `dmuss get`"
        )))
    }
}

impl Secrets for AtOneCommit {
    fn one(&self, name: &str) -> Result<Plain> {
        self.1.block_on(async {
            Self::check_size(
                name,
                self.0
                    .history(name)
                    .await?
                    .last()
                    .map_or(0, |newest| newest.size),
            )?;
            Ok(Plain::copy_of(&self.0.get(name, None).await?))
        })
    }

    fn under(&self, prefix: &str) -> Result<Vec<(String, Plain)>> {
        self.1.block_on(async {
            let (mut downloads, mut all) = (self.0.download(prefix, |_| true).await?, Vec::new());
            Self::check_size(&format!("{prefix}/"), downloads.total_bytes())?;
            while let Some(secret) = downloads.next_secret() {
                all.push((secret.name, downloads.whole(secret.size).await?));
            }
            if all.is_empty() && !prefix.is_empty() {
                return Err(nothing_under(prefix));
            }
            all.sort_by(|a, b| a.0.cmp(&b.0));
            Ok(all)
        })
    }
}
