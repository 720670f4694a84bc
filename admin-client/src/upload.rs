//! Sending writes: small ones in one message, large ones as the master asks for their bytes.

use crate::batch::{self, Batch, Item};
use crate::{Client, Progress, Receipt};
use crate::{link::Load, masters::Attempt};
use bytes::Bytes;
use dmuss_input::limits::{MAX_QUICK_WRITE_BYTES, MAX_WRITE_BYTES};
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::{Action, Change, UploadRequest, Want, WriteRequest};
use dmuss_proto::{Error, ErrorKind, Result, blocking, bulk, lock};
use std::collections::{HashMap, VecDeque};
use std::io::{self, Read};
use std::sync::{Arc, Mutex};
use tokio::sync::mpsc;

const MESSAGE_BYTES: usize = 256 * 1024;
/// Changes in one message of an upload's list.
const LIST_COUNT: usize = 1000;

/// Whether an upload's list gives the sizes of its values.
#[derive(Clone, Copy, PartialEq)]
enum Sizes {
    Listed,
    /// One value, which ends when its stream does.
    OpenEnded,
}

impl Client {
    /// Commits a batch. Returns once it is durable and every reader will see it.
    pub async fn write(&self, batch: Batch) -> Result<Receipt> {
        let wire_bytes = batch.bytes()
            + batch
                .items
                .iter()
                .map(|item| 100 + item.change.name.len() as u64)
                .sum::<u64>();
        let items: Arc<[Item]> = batch.items.into();
        let only_puts = items.iter().all(|item| item.change.action() == Action::Put);
        let large = wire_bytes > MAX_WRITE_BYTES as u64;
        let is_joint = only_puts
            && items
                .iter()
                .any(|item| item.change.user != items[0].change.user);
        if large || is_joint {
            let upload = |attempt| {
                let (changes, items) = (
                    items.iter().map(|item| item.change.clone()).collect(),
                    items.clone(),
                );
                self.upload(attempt, changes, Sizes::Listed, move |pump| {
                    pump.send_wanted(&items)
                })
            };
            return self.masters.call_with(Load::Heavy, upload).await;
        }
        let in_memory = items
            .iter()
            .all(|item| matches!(item.value, batch::Value::Memory(_)));
        let load = move || items.iter().map(loaded).collect::<Result<Vec<_>>>();
        self.write_small(if in_memory {
            load()
        } else {
            blocking(load).await
        }?)
        .await
    }

    /// Stores all that `source` yields as a new version, in bounded memory. With `if_version` it
    /// is a check-and-set. `source` is read on a thread that may block.
    pub async fn put_stream(
        &self,
        user: &str,
        name: &str,
        if_version: Option<u64>,
        mut source: impl Read + Send + 'static,
    ) -> Result<Receipt> {
        let change = Change {
            cas: if_version,
            ..batch::change(user, name, Action::Put, 0)?
        };
        let (start, source) =
            blocking(move || (read_up_to(&mut source, MAX_WRITE_BYTES), source)).await;
        let start = start?;
        if start.len() < MAX_WRITE_BYTES {
            return self
                .write_small(vec![Change {
                    value: start,
                    ..change
                }])
                .await;
        }
        let source = Arc::new(Mutex::new(Some(bytes::Buf::reader(start).chain(source))));
        let upload = |attempt| {
            let (source, spent) = (source.clone(), lock(&source).is_none());
            let send = move |pump: &mut Pump| {
                // A stream cannot be read twice. Sent no data, the master gives the receipt of the
                // first try if that was committed, and else says that nothing was stored.
                let source = lock(&source).take();
                source.map_or(Ok(()), |source| pump.send_all(source))
            };
            let answer = self.upload(attempt, vec![change.clone()], Sizes::OpenEnded, send);
            async move {
                answer.await.map_err(|error| match error.kind() {
                    // The first try may yet be committed. After a try that got no answer, an
                    // error of this kind ends the call as undecided.
                    ErrorKind::BadInput if spent => {
                        Error::new(ErrorKind::Io, "a stream cannot be sent again")
                    }
                    _ => error,
                })
            }
        };
        self.masters.call_with(Load::Heavy, upload).await
    }

    async fn write_small(&self, changes: Vec<Change>) -> Result<Receipt> {
        let write = |mut attempt: Attempt| {
            let request = attempt.request(WriteRequest {
                request_id: attempt.id.to_vec().into(),
                changes: changes.clone(),
            });
            async move { Ok(attempt.master.write(request).await?.into_inner().into()) }
        };
        let bytes: usize = changes
            .iter()
            .map(|change| change.name.len() + change.value.len())
            .sum();
        let load = if bytes > MAX_QUICK_WRITE_BYTES {
            Load::Heavy
        } else {
            Load::Light
        };
        self.masters.call_with(load, write).await
    }

    async fn upload(
        &self,
        mut attempt: Attempt,
        changes: Vec<Change>,
        sizes: Sizes,
        send: impl FnOnce(&mut Pump) -> Result<()> + Send + 'static,
    ) -> Result<Receipt> {
        let (requests, outgoing) = mpsc::channel(2);
        let request = bulk::request(
            attempt.request(()),
            tokio_stream::wrappers::ReceiverStream::new(outgoing),
        );
        let mut replies = attempt.master.upload(request).await?.into_inner();

        let (wanted, wants) = mpsc::channel(2);
        let progress = Progress {
            step: "uploading".into(),
            done_bytes: 0,
            total_bytes: changes.iter().map(|change| change.size).sum(),
        };
        let mut pump = Pump {
            requests,
            wants,
            progress,
            client: self.clone(),
        };
        let header = UploadRequest {
            request_id: attempt.id.to_vec().into(),
            open_ended: sizes == Sizes::OpenEnded,
            ..Default::default()
        };
        // The pump comes back with its result, so that the stream stays open until its error is seen.
        let pumping = blocking(move || {
            (
                pump.send_list(header, changes)
                    .and_then(|()| send(&mut pump)),
                pump.requests,
            )
        });
        let answer = async {
            while let Some(reply) = replies.message().await? {
                match reply.receipt {
                    Some(receipt) => return Ok(receipt.into()),
                    None => _ = wanted.send(reply.wants).await,
                }
            }
            Err(Error::no_master(
                "the master ended the upload without an answer",
            ))
        };
        let mut answer = std::pin::pin!(answer);
        tokio::select! {
            answer = &mut answer => answer,
            (sent, requests) = pumping => match sent {
                Err(error) if error.kind() != ErrorKind::NoMaster => Err(error),
                _ => {
                    drop(requests);
                    answer.await
                }
            },
        }
    }
}

fn loaded(item: &Item) -> Result<Change> {
    let value = match &item.value {
        batch::Value::Memory(bytes) => bytes.clone(),
        // Asking for a byte more has even an empty file checked for changes.
        file => read_up_to(&mut file.open()?, item.change.size as usize + 1)?,
    };
    Ok(Change {
        value,
        ..item.change.clone()
    })
}

/// Fewer than `count` bytes means the end.
pub(crate) fn read_up_to(source: &mut impl Read, count: usize) -> Result<Bytes> {
    let (mut buffer, mut filled) = (Plain::zeroed(count), 0);
    while filled < count {
        match source.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(unreadable(error)),
        }
    }
    Ok(Bytes::from_owner(buffer).slice(..filled))
}

pub(crate) fn unreadable(error: io::Error) -> Error {
    let error = match error.downcast::<Error>() {
        Ok(own) => return own,
        Err(error) => error,
    };
    error.downcast::<dmuss_input::Error>().map_or_else(
        |error| Error::from(error).context("cannot read the value"),
        Error::from,
    )
}

/// Feeds an upload from a thread that may block.
struct Pump {
    requests: mpsc::Sender<UploadRequest>,
    wants: mpsc::Receiver<Vec<Want>>,
    progress: Progress,
    client: Client,
}

/// What is left of one user's values.
#[derive(Default)]
struct Values<'a> {
    items: VecDeque<&'a Item>,
    open: Option<io::Take<Box<dyn Read + Send>>>,
}

impl Values<'_> {
    fn fill(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let open = match &mut self.open {
                Some(open) if open.limit() > 0 => open,
                spent => {
                    let item = self.items.pop_front().ok_or_else(|| {
                        Error::format("the master asked for more than was listed")
                    })?;
                    spent.insert(item.value.open()?.take(item.change.size))
                }
            };
            let (part, rest) = buffer.split_at_mut(open.limit().min(buffer.len() as u64) as usize);
            open.read_exact(part).map_err(unreadable)?;
            buffer = rest;
        }
        Ok(())
    }
}

fn closed() -> Error {
    Error::no_master("the upload was cut off")
}

impl Pump {
    fn send(&mut self, request: UploadRequest) -> Result<()> {
        self.progress.done_bytes += request.data.len() as u64;
        (self.client.on_progress)(&self.progress);
        self.requests.blocking_send(request).map_err(|_| closed())
    }

    fn send_list(&mut self, mut header: UploadRequest, changes: Vec<Change>) -> Result<()> {
        let mut changes = changes.into_iter();
        while changes.len() > 0 {
            let part = changes.by_ref().take(LIST_COUNT).collect();
            self.send(UploadRequest {
                changes: part,
                listed: changes.len() == 0,
                ..std::mem::take(&mut header)
            })?;
        }
        Ok(())
    }

    fn send_wanted(&mut self, items: &[Item]) -> Result<()> {
        let mut users = HashMap::<&str, Values<'_>>::new();
        for item in items {
            match item.change.size {
                0 => drop(loaded(item)?),
                _ => users
                    .entry(&item.change.user)
                    .or_default()
                    .items
                    .push_back(item),
            }
        }
        while self.progress.done_bytes < self.progress.total_bytes {
            for want in self.wants.blocking_recv().ok_or_else(closed)? {
                let values = users
                    .get_mut(want.user.as_str())
                    .ok_or_else(|| Error::format("the master asked for another user"))?;
                for start in (0..want.bytes).step_by(MESSAGE_BYTES) {
                    let mut data =
                        Plain::zeroed((want.bytes - start).min(MESSAGE_BYTES as u64) as usize);
                    values.fill(&mut data)?;
                    self.send(UploadRequest {
                        data: Bytes::from_owner(data),
                        ..Default::default()
                    })?;
                }
            }
        }
        self.send(UploadRequest {
            last: true,
            ..Default::default()
        })
    }

    fn send_all(&mut self, mut source: impl Read) -> Result<()> {
        loop {
            let data = read_up_to(&mut source, MESSAGE_BYTES)?;
            let last = data.len() < MESSAGE_BYTES;
            self.send(UploadRequest {
                data,
                last,
                ..Default::default()
            })?;
            if last {
                return Ok(());
            }
        }
    }
}
