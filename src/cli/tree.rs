//! `get --tree`: every secret as a file, once or for as long as it watches.

use super::follow;
use super::output::{self, Bar, counted, say};
use super::user::pipe;
use dmuss::user::{Client, Downloads, Info, Secret, Snapshot};
use dmuss_input::output::{AtomicFile, Mirror, Tree};
use dmuss_input::{SecretName, format_size};
use dmuss_proto::{Result, lock};
use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};
use tokio::sync::mpsc;

pub async fn get(client: &Client, folder: &Path) -> Result<()> {
    let downloads = client.download_all("").await?;
    write(downloads, Tree::open(folder)?, None, folder).await
}

pub async fn keep_current(client: &Client, folder: &Path) -> Result<()> {
    let own = &client.identity().principal;
    let kept = Arc::new(Mutex::new(Kept {
        mirror: Mirror::open(
            &Tree::open(folder)?,
            &format!("{}/{}", own.cluster, own.name),
        ),
        versions: HashMap::new(),
    }));
    follow::until_interrupted(client, async |snapshot| {
        update(&kept, snapshot, folder).await
    })
    .await
}

struct Kept {
    mirror: Mirror,
    /// What each file holds.
    versions: HashMap<String, Info>,
}

async fn update(kept: &Arc<Mutex<Kept>>, snapshot: &Snapshot, folder: &Path) -> Result<()> {
    let secrets = snapshot.list("").await?.into_iter();
    let mut secrets: HashMap<_, _> = secrets
        .map(|secret| (secret.name.clone(), secret))
        .collect();
    // Such a secret's file may be its last copy.
    let (lost, tree) = (snapshot.lost().await?, Tree::open(folder)?);
    {
        let Kept { mirror, versions } = &mut *lock(kept);
        // First, as a file may have to take the name of a folder.
        let (removed, left) = mirror.prune(&tree, |name| {
            secrets.contains_key(name) || lost.contains(name)
        })?;
        if removed > 0 {
            say!(
                "removed {} from {}",
                counted(removed, "secret"),
                folder.display()
            );
        }
        for name in left {
            say!(
                "note: left {}, as it was changed after it was written",
                folder.join(name.as_str()).display()
            );
        }
        let is_intact =
            |name: &str| SecretName::parse(name).is_ok_and(|name| mirror.is_intact(&tree, &name));
        versions.retain(|name, written| secrets.get(name) == Some(written) && is_intact(name));
        secrets.retain(|name, _| !versions.contains_key(name));
    }
    if secrets.is_empty() {
        return Ok(());
    }
    let downloads = snapshot
        .download("", |name| secrets.contains_key(name))
        .await?;
    write(downloads, tree, Some(kept.clone()), folder).await
}

enum Piece {
    Begin(Info),
    Bytes(Secret),
    End,
}

async fn write(
    mut downloads: Downloads,
    tree: Tree,
    kept: Option<Arc<Mutex<Kept>>>,
    folder: &Path,
) -> Result<()> {
    let (bar, total) = (Bar::new(), downloads.total_bytes());
    let produce = async |pieces: mpsc::Sender<Piece>| {
        let mut done = 0;
        // If the writer has stopped, its error is the one that is reported.
        while let Some(secret) = downloads.next_secret().filter(|_| !pieces.is_closed()) {
            pieces.send(Piece::Begin(secret)).await.ok();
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
        let mut kept = kept.as_deref().map(lock);
        let (mut open, mut count, mut skipped) = (None::<(Info, AtomicFile)>, 0_u64, Ok(()));
        while let Some(piece) = pieces.blocking_recv() {
            match (piece, open.take(), &mut kept) {
                (Piece::Begin(secret), _, None) => {
                    open = Some((secret.clone(), tree.create(&secret.name.parse()?)?))
                }
                // What is in one secret's way must not hold back the rotation of another.
                (Piece::Begin(secret), _, Some(kept)) => {
                    match kept.mirror.create(&tree, &secret.name.parse()?) {
                        Ok(file) => open = Some((secret, file)),
                        Err(error) => skipped = skipped.and(Err(error)),
                    }
                }
                (Piece::Bytes(chunk), Some((secret, mut file)), _) => {
                    output::write_all(&mut file, &chunk)?;
                    open = Some((secret, file));
                }
                (Piece::End, Some((_, file)), None) => count += file.commit().map(|()| 1)?,
                (Piece::End, Some((secret, file)), Some(kept)) => {
                    kept.mirror.commit(secret.name.parse()?, file)?;
                    kept.versions.insert(secret.name.clone(), secret);
                    count += 1;
                }
                (_, None, _) => {}
            }
        }
        Ok(tree.finish().and(skipped).map(|()| count)?)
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
