//! The commands of users.

use super::Limits;
use super::args::{ExportFormat, UserCommand};
use super::environment::{exec, load};
use super::output::{self, Bar, counted, emit, emit_json, say, table};
use dmuss::user::{Client, Info, Secret};
use dmuss_input::output::{AtomicFile, Tree};
use dmuss_input::{SecretName, environment, format_size, parse_prefix};
use dmuss_proto::{Result, blocking};
use std::io::{self, IsTerminal};
use std::{path::Path, process::ExitCode};
use tokio::sync::mpsc;

pub async fn run(identity: &Path, command: UserCommand, limits: &Limits) -> Result<ExitCode> {
    let client = Client::open(identity)?
        .on_bad_node(|bad| say!("warning: read without node {}: {}", bad.node, bad.problem));
    let prefix = |prefix: Option<String>| parse_prefix(&prefix.unwrap_or_default());
    let warn_of_expiry = || {
        client
            .expiry_warning()
            .inspect(|warning| say!("warning: {warning}"))
    };
    match command {
        UserCommand::Get {
            tree: Some(folder), ..
        } => get_tree(&client, &folder).await,
        UserCommand::Get {
            name,
            output,
            version,
            ..
        } => {
            get(
                &client,
                &name.unwrap_or_default(),
                version,
                output.as_deref(),
            )
            .await
        }
        UserCommand::Ls {
            prefix: given,
            json,
        } => {
            let secrets = client.list(&prefix(given)?).await?;
            match (json, io::stdout().is_terminal()) {
                (false, false) => emit(
                    secrets
                        .iter()
                        .flat_map(|secret| [&secret.name, "\n"])
                        .collect::<String>(),
                ),
                _ => show(&secrets, json),
            }
        }
        UserCommand::History { name, json } => show(&client.history(&name).await?, json),
        UserCommand::Export {
            prefix: given,
            format,
        } => {
            let prefix = prefix(given)?;
            let secrets = load(&client, &prefix, |_| true).await?;
            emit(match format {
                ExportFormat::Env => environment::export_env(&prefix, &secrets)?,
                ExportFormat::Json => environment::export_json(&prefix, &secrets)?,
            })
        }
        UserCommand::Exec {
            prefix: given,
            only,
            command,
        } => {
            warn_of_expiry();
            return exec(&client, &prefix(given)?, &only, &command, limits).await;
        }
    }?;
    warn_of_expiry();
    Ok(ExitCode::SUCCESS)
}

fn show(secrets: &[Info], json: bool) -> Result<()> {
    let created = |secret: &Info| {
        jiff::Timestamp::try_from(secret.created)
            .map(|time| format!("{time:.0}"))
            .unwrap_or_default()
    };
    if json {
        #[derive(serde::Serialize)]
        struct Row<'a> {
            name: &'a str,
            version: u64,
            size: u64,
            created: String,
            deleted: bool,
        }
        let rows = secrets.iter().map(|info| Row {
            name: &info.name,
            version: info.version,
            size: info.size,
            created: created(info),
            deleted: info.deleted,
        });
        return emit_json(&rows.collect::<Vec<_>>());
    }
    let row = |secret: &Info| {
        let name = if secret.deleted {
            format!("{} (deleted)", secret.name)
        } else {
            secret.name.clone()
        };
        vec![
            secret.version.to_string(),
            format_size(secret.size),
            created(secret),
            name,
        ]
    };
    emit(table(
        &[">VERSION", ">SIZE", "CREATED", "NAME"],
        secrets.iter().map(row),
    ))
}

/// Runs `consume` on a thread that may block, on what `produce` sends. A slow disk or pipe must not
/// stall the connections, or the nodes would seem to hang.
async fn pipe<T: Send + 'static, R: Send + 'static>(
    produce: impl AsyncFnOnce(mpsc::Sender<T>) -> Result<()>,
    consume: impl FnOnce(mpsc::Receiver<T>) -> Result<R> + Send + 'static,
    depth: usize,
) -> Result<R> {
    let (sender, receiver) = mpsc::channel(depth);
    let consumed = blocking(move || consume(receiver));
    let produced = produce(sender).await;
    let consumed = consumed.await?;
    produced.map(|()| consumed)
}

/// Where `get` writes a value.
enum Destination {
    Stdout(std::fs::File),
    File(AtomicFile),
}

impl Destination {
    fn open(path: Option<&Path>) -> Result<Self> {
        Ok(match path.filter(|&path| path != "-") {
            Some(path) => Self::File(AtomicFile::create(path)?),
            None => Self::Stdout(output::stdout()?),
        })
    }

    fn write(&mut self, chunk: &[u8]) -> Result<()> {
        match self {
            Self::Stdout(stdout) => output::write_all(stdout, chunk),
            Self::File(file) => output::write_all(file, chunk),
        }
    }

    fn finish(self) -> Result<()> {
        match self {
            Self::Stdout(_) => Ok(()),
            Self::File(file) => Ok(file.commit()?),
        }
    }
}

async fn get(client: &Client, name: &str, version: Option<u64>, path: Option<&Path>) -> Result<()> {
    let mut download = client.download(name, version).await?;
    let mut out = Destination::open(path)?;
    let (size, mut next) = (download.info().size, download.next_chunk().await?);
    if let Some(whole) = next.take_if(|chunk| chunk.len() as u64 == size) {
        out.write(&whole)?;
        download.next_chunk().await?;
        return out.finish();
    }
    let bar = Bar::new();
    let produce = async |chunks: mpsc::Sender<Secret>| {
        let mut done = 0;
        while let Some(chunk) = next.take() {
            done += chunk.len() as u64;
            if chunks.send(chunk).await.is_err() {
                break;
            }
            bar.update(name, done, size);
            next = download.next_chunk().await?;
        }
        Ok(())
    };
    let consume = move |mut chunks: mpsc::Receiver<Secret>| {
        std::iter::from_fn(|| chunks.blocking_recv())
            .try_for_each(|chunk| out.write(&chunk))
            .map(|()| out)
    };
    let out = pipe(produce, consume, 2).await;
    bar.clear();
    out?.finish()
}

enum Piece {
    Begin(SecretName),
    Bytes(Secret),
    End,
}

async fn get_tree(client: &Client, folder: &Path) -> Result<()> {
    let mut downloads = client.download_all("").await?;
    let (tree, bar, total) = (Tree::open(folder)?, Bar::new(), downloads.total_bytes());
    let produce = async |pieces: mpsc::Sender<Piece>| {
        let mut done = 0;
        // If the writer has stopped, its error is the one that is reported.
        while let Some(secret) = downloads.next_secret().filter(|_| !pieces.is_closed()) {
            pieces
                .send(Piece::Begin(SecretName::parse(&secret.name)?))
                .await
                .ok();
            while let Some(chunk) = downloads
                .next_chunk()
                .await?
                .filter(|_| !pieces.is_closed())
            {
                done += chunk.len() as u64;
                pieces.send(Piece::Bytes(chunk)).await.ok();
                bar.update("reading", done, total);
            }
            pieces.send(Piece::End).await.ok();
        }
        Ok(())
    };
    let consume = move |mut pieces: mpsc::Receiver<Piece>| {
        let (mut file, mut count) = (None, 0_u64);
        while let Some(piece) = pieces.blocking_recv() {
            match piece {
                Piece::Begin(name) => file = Some(tree.create(&name)?),
                Piece::Bytes(chunk) => file
                    .iter_mut()
                    .try_for_each(|file| output::write_all(file, &chunk))?,
                Piece::End => {
                    count += file
                        .take()
                        .map(AtomicFile::commit)
                        .transpose()?
                        .map_or(0, |()| 1)
                }
            }
        }
        Ok(tree.finish().map(|()| count)?)
    };
    let count = pipe(produce, consume, 12).await;
    bar.clear();
    say!(
        "wrote {}, {}, to {}",
        counted(count?, "secret"),
        format_size(total),
        folder.display()
    );
    Ok(())
}
