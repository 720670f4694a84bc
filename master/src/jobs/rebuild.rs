//! Computing one missing share from the parity, byte for byte.

use super::progress::Progress;
use crate::fleet::Fleet;
use crate::model::{fault::Fault, formats, state::Space};
use crate::place::Sink;
use dmuss_fetch::{Reader, Window};
use dmuss_proto::format::{layout::Layout, share::Run, signing::Signer};
use dmuss_proto::{Error, blocking};
use futures_util::stream::{self, StreamExt};
use std::sync::Arc;

/// What one step of a rebuild takes from each node.
const WINDOW_BYTES: u64 = 512 * 1024;
/// Steps in flight.
const DEPTH: usize = 4;

/// Which side of a rebuild failed.
pub enum Failure {
    Reading(Error),
    Writing(Fault),
}

/// `node` is a position in the layout.
pub async fn rebuild(
    fleet: &Fleet,
    signer: &Signer,
    layout: &Arc<Layout>,
    node: usize,
    progress: &Progress,
) -> Result<(), Failure> {
    let (reader, patience) = (Reader::new(&fleet.nodes), fleet.term.timing.stall);
    let link = fleet.nodes.link(&layout.nodes[node]);
    let link = link.ok_or_else(|| Failure::Writing(Fault::unwell("it has left")))?;
    // With a roster older than the placement, it might serve a user that the check left out.
    if let Some(fault) = fleet.health(|health| health.obstacle(&link.name, layout.roster)) {
        return Err(Failure::Writing(fault));
    }
    let (hash, knows) = (
        layout.hash,
        fleet.health(|health| health.get(&link.name)?.share_format),
    );
    knows
        .map_or(Ok(()), |knows| formats::check_share(hash, knows))
        .map_err(Failure::Writing)?;
    let mut sink = Sink::new(fleet.term.epoch, link, layout.id, hash, Space::Free, "");
    let solve = |window: Window| {
        let reader = reader.clone();
        async move {
            let (offset, solved) = (window.offset, reader.window(window).await?);
            let bytes = solved.len();
            let run = blocking(move || Run::new(hash, offset, bytes::Bytes::from_owner(solved)));
            Ok((bytes, run.await))
        }
    };
    let windows = stream::iter(Window::of_share(layout, node, WINDOW_BYTES));
    let mut runs = windows.map(solve).buffered(DEPTH).boxed();
    while let Some(run) = runs.next().await {
        let (bytes, run) = run.map_err(Failure::Reading)?;
        sink.push(run);
        sink.flush_at_pace(patience)
            .await
            .map_err(Failure::Writing)?;
        progress.advance(bytes);
    }
    let sealed = sink.finish(signer, &layout.encoded, patience);
    sealed.await.map_err(Failure::Writing)
}
