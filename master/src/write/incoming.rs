//! The caller's side of an upload: the list of secrets, and then their bytes.

use super::batch::Batch;
use crate::ledger::Ledger;
use crate::place::Source;
use bytes::{Buf, Bytes};
use dmuss_daemon::Call;
use dmuss_input::limits::UPLOAD_IDLE_TIME;
use dmuss_proto::secrecy::Plain;
use dmuss_proto::v1::{Action, Change, UploadRequest};
use dmuss_proto::{Error, Result, bulk::Messages};
use std::sync::Arc;
use tokio::sync::OwnedSemaphorePermit;

pub struct Incoming {
    stream: Messages<UploadRequest>,
    data: Bytes,
    ended: bool,
    /// There is one secret, whose size is known only at its end.
    pub open_ended: bool,
}

impl Incoming {
    pub fn new(stream: Messages<UploadRequest>) -> Self {
        Self {
            stream,
            data: Bytes::new(),
            ended: false,
            open_ended: false,
        }
    }

    async fn message(&mut self) -> Result<UploadRequest> {
        let message = tokio::time::timeout(UPLOAD_IDLE_TIME, self.stream.message())
            .await
            .map_err(|_| {
                Error::bad_input(format!(
                    "no data came for {} seconds, so nothing was stored",
                    UPLOAD_IDLE_TIME.as_secs()
                ))
            })?;
        let mut message = message?
            .ok_or_else(|| Error::bad_input("the upload was abandoned, so nothing was stored"))?;
        (self.data, self.ended) = (std::mem::take(&mut message.data), message.last);
        Ok(message)
    }

    /// Appends up to `count` bytes. Fewer means that the data has ended.
    pub async fn fill(&mut self, count: usize, out: &mut Plain) -> Result<usize> {
        let mut left = count;
        while left > 0 && !(self.data.is_empty() && self.ended) {
            if self.data.is_empty() {
                self.message().await?;
            }
            let taken = left.min(self.data.len());
            out.push(&self.data[..taken]);
            self.data.advance(taken);
            left -= taken;
        }
        Ok(count - left)
    }

    /// Reads the list of secrets.
    pub async fn listing(
        &mut self,
        ledger: &Ledger,
        call: Arc<Call>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Result<Batch> {
        let mut message = self.message().await?;
        let mut batch = Batch::new(call, &message.request_id, permit)?;
        self.open_ended = message.open_ended;
        let misshapen = || {
            Error::bad_input(
                "an upload lists its changes without values, sizes only for puts, and just one put if it is open-ended",
            )
        };
        let open_ended = self.open_ended;
        let is_fit = |change: &Change| {
            change.value.is_empty()
                && (change.action() == Action::Put || change.size == 0 && !open_ended)
        };
        loop {
            if !message.changes.iter().all(is_fit) || message.changes.is_empty() && !message.listed
            {
                return Err(misshapen());
            }
            // Even an empty value would keep the buffer of its whole message alive.
            message
                .changes
                .iter_mut()
                .for_each(|change| change.value = Bytes::new());
            batch.extend(&ledger.state().rules, message.changes)?;
            if self.open_ended && batch.changes.len() != 1 {
                return Err(misshapen());
            } else if message.listed {
                return batch.close();
            }
            message = self.message().await?;
        }
    }

    pub async fn expect_end(&mut self) -> Result<()> {
        match self.fill(1, &mut Plain::with_capacity(1)).await? {
            0 => Ok(()),
            _ => Err(Error::bad_input("the upload has more bytes than it listed")),
        }
    }
}

impl Source for Incoming {
    async fn read(&mut self, _: usize, count: usize, out: &mut Plain) -> Result<()> {
        if self.fill(count, out).await? < count {
            return Err(Error::bad_input(
                "the upload has fewer bytes than it listed",
            ));
        }
        Ok(())
    }
}
