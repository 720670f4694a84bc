//! The commands of users.

use super::args::{ExportFormat, UserCommand};
use super::environment::{exec, load};
use super::output::{self, Bar, emit, say};
use super::suggest::{Wanted, own_name};
use super::{Limits, follow, render, supervise, tree};
use dmuss::user::{Client, Secret};
use dmuss_input::output::AtomicFile;
use dmuss_input::{environment, parse_prefix};
use dmuss_proto::{Result, blocking, lock};
use std::{collections::HashSet, path::Path, process::ExitCode, sync::Mutex};
use tokio::sync::mpsc;

pub fn open(identity: &Path) -> Result<Client> {
    // A command that watches would meet the same node with every read.
    let named = Mutex::new(HashSet::new());
    let client = Client::open(identity)?.on_bad_node(move |bad| {
        if lock(&named).insert(bad.node.clone()) {
            say!("warning: read without node {}: {}", bad.node, bad.problem);
        }
    });
    Ok(client)
}

pub async fn run(identity: &Path, command: UserCommand, limits: &Limits) -> Result<ExitCode> {
    let client = open(identity)?;
    let prefix = |prefix: Option<String>| parse_prefix(&prefix.unwrap_or_default());
    let warn_of_expiry = || {
        client
            .expiry_warning()
            .inspect(|warning| say!("warning: {warning}"))
    };
    match command {
        UserCommand::Get {
            tree: Some(folder),
            watch,
            ..
        } => match watch {
            true => tree::keep_current(&client, &folder).await,
            false => tree::get(&client, &folder).await,
        },
        UserCommand::Get {
            name,
            output,
            version,
            ..
        } => {
            let name = name.unwrap_or_default();
            own_name(
                &client,
                &name,
                Wanted::Secret,
                get(&client, &name, version, output.as_deref()).await,
            )
            .await
        }
        UserCommand::Export {
            prefix: given,
            format,
        } => {
            let prefix = prefix(given)?;
            let secrets = follow::once(&client, async |snapshot| {
                load(snapshot, &prefix, |_| true).await
            })
            .await;
            let secrets = own_name(&client, &prefix, Wanted::Prefix, secrets).await?;
            emit(match format {
                ExportFormat::Env => environment::export_env(&prefix, &secrets)?,
                ExportFormat::Json => environment::export_json(&prefix, &secrets)?,
                ExportFormat::Dotenv => environment::export_dotenv(&prefix, &secrets)?,
                ExportFormat::Docker => environment::export_docker(&prefix, &secrets)?,
            })
        }
        UserCommand::Exec(args) => {
            warn_of_expiry();
            let prefix = prefix(args.prefix.clone())?;
            let ended = match args.watch {
                true => supervise::run(&client, &prefix, &args, limits).await,
                false => exec(&client, &prefix, &args, limits).await,
            };
            return own_name(&client, &prefix, Wanted::Prefix, ended).await;
        }
        UserCommand::Render(args) => render::run(&client, &args, limits).await,
    }?;
    warn_of_expiry();
    Ok(ExitCode::SUCCESS)
}

/// Runs `consume` on a thread that may block, on what `produce` sends. A slow disk or pipe must not
/// stall the connections, or the nodes would seem to hang.
pub async fn pipe<T: Send + 'static, R: Send + 'static>(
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
